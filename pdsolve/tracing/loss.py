"""Reads a function as a loss of residuals: affine values on which nonlinear parts act entry by entry."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.arrays import divide, finite_part
from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import split_without_repeats
from pdsolve.tracing.snapshot import CUSTOM_RULES
from pdsolve.tracing.structure import ELEMENTWISE, NONPOLYNOMIAL, REARRANGING, degrees_in

_ENTRYWISE = ELEMENTWISE.union(CUSTOM_RULES) - {"select_n"}
_FLOOR = 1e-3  # no residual counts as smaller than this share of their mean


class Loss:
    """A scalar function of a vector.

    Attributes:
        residuals: their slots in its program. There may be none; the variables themselves do not count.
    """

    def __init__(self, fn: Callable[[Array], Array], x: Array) -> None:
        self._program, self._data = program, data = split_without_repeats(trace(fn, x)[0])
        degrees = degrees_in(program, program.arguments)
        copies, curved = set(program.arguments), set[int]()
        for op in program.ops:
            if op.name in REARRANGING and op.inputs[0] in copies:
                copies.update(op.outputs)
            if op.name in _ENTRYWISE and degrees[op.outputs[0]] == NONPOLYNOMIAL:
                shape = program.avals[op.outputs[0]].shape
                curved.update(s for s in op.inputs if degrees[s] == 1 and program.avals[s].shape == shape)
        self.residuals = sorted(slot for slot in curved - copies if program.avals[slot].dtype == x.dtype)

    def _run(self, x: Array, shifts: Mapping[int, Array]) -> tuple[Array, dict[int, Array]]:
        """The value, if the residuals are shifted, and the residuals."""
        values = self._program.slots(self._data, [x])
        for op in self._program.ops:
            operands = [values[s] + shifts[s] if s in shifts else values[s] for s in op.inputs]
            values.update(zip(op.outputs, op.apply(*operands)))
        return values[self._program.results[0]], {slot: values[slot] for slot in self.residuals}

    def reweighted(self, x: Array, share: Array) -> Callable[[Array], Array]:
        """The function, plus a `share` of the squares that iteratively reweighted least squares takes at `x`.

        Each has the slope of its residual's loss there, and so curves even where that is straight, as Huber's
        is far from zero. Only the sum's Hessian is of use.
        """
        zeros = {slot: jnp.zeros(self._program.avals[slot].shape, x.dtype) for slot in self.residuals}
        slopes, here = jax.grad(self._run, 1, has_aux=True)(x, zeros)
        sizes = {slot: jnp.abs(u) + _FLOOR * jnp.abs(u).mean() for slot, u in here.items()}
        weights = {slot: share * finite_part(divide(jnp.abs(slopes[slot]), sizes[slot])) for slot in sizes}

        def with_squares(x: Array) -> Array:
            value, residuals = self._run(x, {})
            return value + sum(jnp.sum(weights[slot] * u**2) / 2 for slot, u in residuals.items())

        return with_squares
