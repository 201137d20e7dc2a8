"""Gives a quotient the domain that its formula lacks.

A logarithm is NaN beyond its edge, which turns a step back. But `1 / u` goes on beyond its pole, and is lower
there, or as convex again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import Op, run, split
from pdsolve.tracing.structure import REARRANGING, degrees_in

_MULTIPLYING = REARRANGING | {"convert_element_type", "integer_pow", "mul", "square"}


class Poles:
    """The operations of a function that have a pole where something that depends on its argument is zero.

    Attributes:
        divisors: the slot of that, by the slot of the operation's result.
    """

    def __init__(self, fn: Callable[[PyTree], PyTree], x: PyTree) -> None:
        jaxpr, self._structure = trace(fn, x)
        self._program, self._data = program, _ = split(jaxpr)
        self._degrees = degrees = degrees_in(program, program.arguments)
        products = [op for op in program.ops if op.name in _MULTIPLYING and degrees[op.outputs[0]] > 1]
        self._polynomials = {slot for slot, degree in degrees.items() if degree <= 2}
        for op in products:
            if self._polynomials.issuperset(op.inputs):
                self._polynomials.update(op.outputs)
        self.divisors = {
            op.outputs[0]: op.inputs[op.name == "div"] for op in filter(self._has_pole, program.ops)
        }

        within = set(self.divisors.values())  # the divisors, their factors, and the products between
        for op in reversed(products):
            if not within.isdisjoint(op.outputs):
                within.update(op.inputs)
        self._products = {slot for op in products for slot in op.outputs} & within

    def _has_pole(self, op: Op) -> bool:
        if op.name not in ("div", "integer_pow", "lgamma", "pow") or not self._is_real(op.outputs[0]):
            return False
        degrees = [self._degrees[slot] for slot in op.inputs]
        if op.name == "div":  # other functions may cancel the pole, as in sinh(u) / u
            return degrees[1] > 0 and (degrees[0] == 0 or self._polynomials.issuperset(op.inputs))
        if op.name == "pow":
            return degrees[0] > 0 and degrees[1] == 0 and op.inputs[1] not in self._program.fixed
        return degrees[0] > 0 and (op.name == "lgamma" or op.params["y"] < 0)

    def _is_real(self, slot: int) -> bool:
        return bool(jnp.issubdtype(self._program.avals[slot].dtype, jnp.floating))

    def fenced(self, start: PyTree) -> Callable[[PyTree], PyTree]:
        """The function, but NaN where a divisor has a negative factor that was positive at the `start`."""
        program, slots = self._program, lambda x: self._program.slots(self._data, jax.tree.leaves(x))
        first = run(program.ops, slots(start))

        def fn(x: PyTree) -> PyTree:
            values, products = slots(x), dict[int, Array]()

            def marked(slot: int) -> Array:
                if slot in products or not (self._degrees[slot] and self._is_real(slot)):
                    return products.get(slot, values[slot])
                return jnp.where((first[slot] > 0) & (values[slot] < 0), jnp.nan, values[slot])

            for op in program.ops:
                run([op], values)
                if op.outputs and (slot := op.outputs[0]) in self.divisors:
                    is_beyond = jnp.isnan(marked(self.divisors[slot])) & (values[slot] != 0)
                    is_beyond &= op.name != "pow" or values[op.inputs[1]] < 0
                    # Marking the result keeps NaN from the derivatives where a `where` leaves it unused.
                    values[slot] = jnp.where(is_beyond, jnp.nan, values[slot])
                elif not self._products.isdisjoint(op.outputs):
                    products.update(zip(op.outputs, op.apply(*map(marked, op.inputs))))
            return self._structure.unflatten([values[slot] for slot in program.results])

        return fn
