"""Opens the long affine recursions of a function, `cumsum` and `scan`, by taking their states as arguments.

As a map such a chain is dense. With its states given, each link involves only its neighbours.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from pdsolve.tracing.capture import pruned, trace
from pdsolve.tracing.program import Op, run, scan_counts, split
from pdsolve.tracing.structure import degree_of

_SHORTEST = 16


class Opened:
    """A function of x and of `states`, which equals `fn(x)` where all of its links are zero.

    Attributes:
        states: the type of each, with the chain along its first axis. It is empty if `fn` has no chain.
    """

    def __init__(self, fn: Callable[[Array], Array], x: Array) -> None:
        self._program, self._data = program, _ = split(trace(pruned(fn), x)[0])
        self._chains: dict[int, slice] = {}
        self.states: list[Any] = []
        degrees = dict.fromkeys(program.arguments, 1)
        for index, op in enumerate(program.ops):
            given = [degrees.get(slot, 0) for slot in op.inputs]
            degree = degree_of(program, op, given) if any(given) and op.outputs else 0
            degrees.update(dict.fromkeys(op.outputs, degree))
            states = self._states(op) if degree == 1 else []
            if states and all(state.dtype == x.dtype and state.shape[0] >= _SHORTEST for state in states):
                self._chains[index] = slice(len(self.states), len(self.states) + len(states))
                self.states += states

    def _states(self, op: Op) -> list[Any]:
        inputs, outputs = self._program.types(op)
        if op.name == "cumsum":
            return [jax.eval_shape(lambda v: jnp.moveaxis(v, op.params["axis"], 0), outputs[0])]
        carried = outputs[: scan_counts(op, inputs, outputs)[1]] if op.name == "scan" else []
        return [jax.ShapeDtypeStruct((op.params["length"], *aval.shape), aval.dtype) for aval in carried]

    def __call__(self, x: Array, states: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The value and the links."""
        values, links = self._program.slots(self._data, [x]), list[Array]()
        for index, op in enumerate(self._program.ops):
            if index not in self._chains:
                run([op], values)
                continue
            given, operands = states[self._chains[index]], [values[slot] for slot in op.inputs]
            outputs, following = (_running_sum if op.name == "cumsum" else self._scan)(op, operands, given)
            values.update(zip(op.outputs, outputs))
            links += [state - implied for state, implied in zip(given, following)]
        return values[self._program.results[0]], links

    def _scan(
        self, op: Op, operands: list[Array], states: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        shared, carried = scan_counts(op, *self._program.types(op))
        firsts, reverse = operands[shared : shared + carried], op.params["reverse"]
        before = [_shifted(state, first, reverse) for state, first in zip(states, firsts)]
        turn = lambda *parts: jaxpr_as_fun(op.params["jaxpr"])(*operands[:shared], *parts)
        results = jax.vmap(turn)(*before, *operands[shared + carried :])
        return [state[0 if reverse else -1] for state in states] + results[carried:], results[:carried]


def _running_sum(op: Op, operands: list[Array], states: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    (sums,), axis = states, op.params["axis"]
    before = _shifted(sums, jnp.zeros_like(sums[0]), op.params["reverse"])
    return [jnp.moveaxis(sums, 0, axis)], [before + jnp.moveaxis(operands[0], axis, 0)]


def _shifted(states: Array, first: Array, reverse: bool) -> Array:
    """The state before each turn."""
    first = jnp.asarray(first, states.dtype)[None]
    return lax.concatenate([states[1:], first] if reverse else [first, states[:-1]], 0)
