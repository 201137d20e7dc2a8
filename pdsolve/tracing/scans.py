"""Runs the turns of a `scan` side by side, where the states between them are given."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.program import Op, Program, run, scan_counts, split

Arrays = list[Array]
Values = dict[int, Array]

_WRITES = ("dynamic_update_slice", "scatter", "scatter-add")


class Scan:
    """Its states are the affine parts of the carry, and not such as a counter or a sum of squares.

    Nor is a table that the turns fill in, which has an entry for each of them already.
    """

    def __init__(self, program: Program, op: Op, degrees: list[int]) -> None:
        """`degrees` are those of its results."""
        self.op, self.length, self.reverse = op, op.params["length"], op.params["reverse"]
        self.body, self.data = split(op.params["jaxpr"])
        inputs, outputs = program.types(op)
        self.shared, self.carried = scan_counts(op, inputs, outputs)
        written = {inner.outputs[0] for inner in self.body.ops if inner.name in _WRITES}
        is_table = lambda k: self.body.results[k] in written and max(outputs[k].shape) >= self.length
        parts = [k for k in range(self.carried) if not (outputs[k].shape and is_table(k))]
        self.constant, self.affine = ([k for k in parts if degrees[k] == degree] for degree in (0, 1))
        self.types = [
            jax.ShapeDtypeStruct((self.length, *outputs[k].shape), outputs[k].dtype) for k in self.affine
        ]

    def states(self, operands: Arrays) -> Arrays:
        _, paths = self._turns(operands, {}, self.affine)
        return [paths[k] for k in self.affine]

    def opened(self, operands: Arrays, states: Arrays) -> tuple[Arrays, Arrays]:
        """The results with these states, and the states that they imply."""
        names, records = self.body.results, list(range(self.carried, len(self.body.results)))
        given = dict(zip(self.affine, states))
        given |= self._turns(operands, {}, self.constant)[1] if self.constant else {}
        ends, paths = self._turns(operands, given, self.affine + records)
        ends |= {k: path[0 if self.reverse else -1] for k, path in given.items()}
        # A recorded state is its own variable, which is sparser than the turn that leads to it.
        path_of = {names[k]: path for k, path in given.items()}
        results = [ends[k] for k in range(self.carried)] + [path_of.get(names[k], paths[k]) for k in records]
        return results, [paths[k] for k in self.affine]

    def _turns(self, operands: Arrays, given: Values, wanted: list[int]) -> tuple[Values, Values]:
        """The rest of the carry at the end, and the `wanted` results of every turn.

        Some parts of the carry are `given` after each turn. Only what waits for the others stays in a loop.
        """
        body, own = self.body, operands[self.shared :]
        constants, ops = body.partly(self.data, operands[: self.shared])
        slots, rest = body.arguments[self.shared :], [k for k in range(self.carried) if k not in given]
        early, late, waiting = _partition(ops, {slots[k] for k in rest})
        picked = lambda values, indices: {k: values[body.results[k]] for k in indices}

        def ahead(values: Values) -> tuple[Values, Values]:
            values = run(early, constants | values)
            moving = {slot: value for slot, value in values.items() if slot not in constants}
            return moving, picked(values, [k for k in wanted if body.results[k] not in waiting])

        def turn(carry: Values, values: Values) -> tuple[Values, Any]:
            values = run(late, constants | values | {slots[k]: carry[k] for k in rest})
            return picked(values, rest), picked(values, [k for k in wanted if k not in paths])

        stacked = dict(zip(slots[self.carried :], own[self.carried :]))
        stacked |= {slots[k]: shifted(path, own[k], self.reverse) for k, path in given.items()}
        stacked, paths = jax.vmap(ahead, axis_size=self.length)(stacked)
        if not rest:
            return {}, paths
        ends, others = lax.scan(turn, {k: own[k] for k in rest}, stacked, self.length, self.reverse)
        return ends, paths | others


def _partition(ops: list[Op], waiting: set[int]) -> tuple[list[Op], list[Op], set[int]]:
    """The operations that need none of these slots, the others, and all slots that wait for them."""
    early, late = list[Op](), list[Op]()
    for op in ops:
        if waiting.isdisjoint(op.inputs):
            early.append(op)
        else:
            late.append(op)
            waiting = waiting.union(op.outputs)
    return early, late, waiting


def shifted(states: Array, first: Array, reverse: bool) -> Array:
    """The state before each turn."""
    first = jnp.asarray(first, states.dtype)[None]
    return lax.concatenate([states[1:], first] if reverse else [first, states[:-1]], 0)
