"""Takes a loop apart, so that its turns can run apart from what sets it up."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import lax

from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import Op, run, split_without_repeats

Held = dict[int, Any]  # what the functions need of one instance, by its slots


class Phases:
    """`prepare(instance)` gives a carry and some functions of it, by name, which may capture anything.

    Here what they capture is data, so that carries of different instances can be stacked and swapped. What
    does not depend on the instance is computed at once, and held by none.
    """

    def __init__(self, prepare: Callable[[PyTree], tuple[PyTree, Mapping[str, Any]]], types: PyTree) -> None:
        def whole(instance: PyTree) -> PyTree:
            first, functions = prepare(instance)
            # A copy for each function, which shows the operations that are its own.
            apart = lambda number: lax.optimization_barrier((first, instance, number))[0]
            carries = {name: apart(np.float32(number)) for number, name in enumerate(functions)}
            return first, carries, {name: fn(*carries[name]) for name, fn in functions.items()}

        jaxpr, structure = trace(whole, types)
        self._program, data = split_without_repeats(jaxpr)  # or a lane would hold a matrix for each use
        self._first, self._carries, self._results = structure.unflatten(self._program.results)
        self._shared, ops = self._program.partly(data)

        owner = {slot: name for name, carry in self._carries.items() for slot in jax.tree.leaves(carry)}
        self._ops: dict[str | None, list[Op]] = {name: [] for name in (None, *self._carries)}
        for op in (op for op in ops if owner.keys().isdisjoint(op.outputs)):
            name = next((owner[slot] for slot in op.inputs if slot in owner), None)
            self._ops[name].append(op)
            if name is not None:
                owner.update(dict.fromkeys(op.outputs, name))
        read = {slot for name in self._carries for op in self._ops[name] for slot in op.inputs}
        self._held = (read | set(jax.tree.leaves(self._results))) - owner.keys() - self._shared.keys()
        self.held_types = self._types({slot: slot for slot in self._held})
        self.carry_types = self._types(self._first)

    def _types(self, slots: PyTree) -> PyTree:
        return jax.tree.map(self._program.avals.__getitem__, slots)

    def result_types(self, name: str) -> PyTree:
        return self._types(self._results[name])

    def begin(self, instance: PyTree) -> tuple[Held, PyTree]:
        """What to hold, and the first carry."""
        arguments = dict(zip(self._program.arguments, jax.tree.leaves(instance)))
        values = run(self._ops[None], self._shared | arguments)
        return {slot: values[slot] for slot in self._held}, jax.tree.map(values.get, self._first)

    def call(self, name: str, held: Held, *carry: PyTree) -> PyTree:
        arguments = dict(zip(jax.tree.leaves(self._carries[name]), jax.tree.leaves(carry)))
        return jax.tree.map(run(self._ops[name], self._shared | held | arguments).get, self._results[name])
