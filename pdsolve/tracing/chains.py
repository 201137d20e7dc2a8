"""Opens the affine parts of a function that make its derivatives dense, by taking their states as arguments.

As a map, a long `cumsum` or `scan` is dense. With its states given, each link involves only its neighbours.
Likewise the square of a few long sums, as in a factor model of risk, couples all of their terms.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.capture import pruned, trace
from pdsolve.tracing.program import Op, run, scan_counts, split, without_repeats
from pdsolve.tracing.structure import degrees_in

_SHORTEST = 16  # chain or sum
_NARROW = 16  # times fewer entries than a full Hessian has, in the links of the sums
_MOST_SUMS = 32  # operations; more come from a loop in Python, and are not narrow together


class Opened:
    """A function of x and of `states`, which equals `fn(x)` where all of its links are zero.

    It is at most quadratic in each state, so no value of theirs is outside its domain.

    Attributes:
        states: the type of each, with any chain along its first axis. There may be none.
    """

    def __init__(self, fn: Callable[[Array], PyTree], x: Array) -> None:
        jaxpr, self._structure = trace(pruned(fn), x)
        self._program, self._data = program, data = split(jaxpr)
        without_repeats(program, data)
        self._opened: dict[int, slice] = {}
        self.states: list[Any] = []
        degrees = degrees_in(program, program.arguments)
        affine = {k: op for k, op in enumerate(program.ops) if op.outputs and degrees[op.outputs[0]] == 1}
        sums = {k for k, op in affine.items() if self._is_narrow_sum(op, x.size)}
        for index, op in affine.items():
            is_sum = index in sums and len(sums) <= _MOST_SUMS
            states = program.types(op)[1] if is_sum and self._degree_in(op) >= 2 else self._chain(op)
            if states and all(state.dtype == x.dtype for state in states):
                self._opened[index] = slice(len(self.states), len(self.states) + len(states))
                self.states += states

    def _degree_in(self, op: Op) -> int:
        """Of the function, in the operation's results."""
        degrees = degrees_in(self._program, op.outputs)
        return max(degrees[slot] for slot in self._program.results)

    def _is_narrow_sum(self, op: Op, variables: int) -> bool:
        if op.name not in ("dot_general", "reduce_sum", "scatter-add"):
            return False
        inputs, (sums,) = self._program.types(op)
        if op.name == "scatter-add":
            length = inputs[2].size // max(sums.size, 1)
        else:
            axes = op.params["axes"] if op.name == "reduce_sum" else op.params["dimension_numbers"][0][0]
            length = math.prod(inputs[0].shape[axis] for axis in axes)
        return length >= _SHORTEST and _NARROW * sums.size * length <= variables**2

    def _chain(self, op: Op) -> list[Any]:
        """The states, if the operation is a chain to open."""
        inputs, outputs = self._program.types(op)
        if op.name == "cumsum":
            states = [jax.eval_shape(lambda v: jnp.moveaxis(v, op.params["axis"], 0), outputs[0])]
        else:
            carried = outputs[: scan_counts(op, inputs, outputs)[1]] if op.name == "scan" else []
            states = [jax.ShapeDtypeStruct((op.params["length"], *a.shape), a.dtype) for a in carried]
        return states if states and states[0].shape[0] >= _SHORTEST else []

    def __call__(self, x: Array, states: Sequence[Array]) -> tuple[PyTree, list[Array]]:
        """The value and the links."""
        values, links = self._program.slots(self._data, [x]), list[Array]()
        rules = {"cumsum": _running_sum, "scan": self._scan}
        for index, op in enumerate(self._program.ops):
            if index not in self._opened:
                run([op], values)
                continue
            given, operands = states[self._opened[index]], [values[slot] for slot in op.inputs]
            outputs, following = rules.get(op.name, _whole)(op, operands, given)
            values.update(zip(op.outputs, outputs))
            links += [state - implied for state, implied in zip(given, following)]
        return self._structure.unflatten([values[slot] for slot in self._program.results]), links

    def states_at(self, x: Array) -> list[Array]:
        """Those at which all links are zero."""
        values, states = run(self._program.ops, self._program.slots(self._data, [x])), list[Array]()
        for op in (self._program.ops[index] for index in self._opened):
            if op.name == "scan":
                states += self._carries(op, [values[slot] for slot in op.inputs])
            elif op.name == "cumsum":
                states.append(jnp.moveaxis(values[op.outputs[0]], op.params["axis"], 0))
            else:
                states.append(values[op.outputs[0]])
        return states

    def _carries(self, op: Op, operands: list[Array]) -> list[Array]:
        shared, carried = scan_counts(op, *self._program.types(op))
        body = partial(jaxpr_as_fun(op.params["jaxpr"]), *operands[:shared])
        turn = lambda carry, own: (body(*carry, *own)[:carried],) * 2
        firsts, stacked = operands[shared : shared + carried], operands[shared + carried :]
        return lax.scan(turn, firsts, stacked, op.params["length"], op.params["reverse"])[1]

    def _scan(
        self, op: Op, operands: list[Array], states: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        shared, carried = scan_counts(op, *self._program.types(op))
        firsts, reverse = operands[shared : shared + carried], op.params["reverse"]
        before = [_shifted(state, first, reverse) for state, first in zip(states, firsts)]
        turn = lambda *parts: jaxpr_as_fun(op.params["jaxpr"])(*operands[:shared], *parts)
        results = jax.vmap(turn)(*before, *operands[shared + carried :])
        # A recorded state is its own variable, which is sparser than the turn that leads to it.
        names = op.params["jaxpr"].jaxpr.outvars
        state_of = {id(name): state for name, state in zip(names, states)}
        recorded = [state_of.get(id(name), result) for name, result in zip(names, results)][carried:]
        return [state[0 if reverse else -1] for state in states] + recorded, results[:carried]


def _whole(op: Op, operands: list[Array], states: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    return list(states), op.apply(*operands)


def _running_sum(op: Op, operands: list[Array], states: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    (sums,), axis = states, op.params["axis"]
    before = _shifted(sums, jnp.zeros_like(sums[0]), op.params["reverse"])
    return [jnp.moveaxis(sums, 0, axis)], [before + jnp.moveaxis(operands[0], axis, 0)]


def _shifted(states: Array, first: Array, reverse: bool) -> Array:
    """The state before each turn."""
    first = jnp.asarray(first, states.dtype)[None]
    return lax.concatenate([states[1:], first] if reverse else [first, states[:-1]], 0)
