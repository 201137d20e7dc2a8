"""Opens the affine parts of a function that make its derivatives dense, by taking their states as arguments.

As a map, a long `cumsum` or `scan` is dense. With its states given, each link involves only its neighbours.
Likewise a function of a few long sums, as in a factor model or a market, couples all of their terms.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.capture import pruned, trace
from pdsolve.tracing.program import Op, Program, run, split_without_repeats
from pdsolve.tracing.scans import Arrays, Scan, shifted
from pdsolve.tracing.structure import degrees_in, degrees_of

_SHORTEST = 16  # chain or sum
_NARROW = 16  # times fewer entries than a full Hessian has, in the links of the sums
_MOST_SUMS = 32  # operations; more come from a loop in Python, and are not narrow together


class Opened:
    """A function of x and of `states`, which equals `fn(x)` where all of its links are zero.

    Elsewhere it need not be convex, and a state may be outside its domain.

    Attributes:
        states: the type of each, with any chain along its first axis. There may be none.
    """

    def __init__(self, fn: Callable[[Array], PyTree], x: Array) -> None:
        # Functions that share a loop may each need other results of it, and pruning would tell those apart.
        jaxpr, self._structure = trace(fn, x)
        whole, data = split_without_repeats(jaxpr)
        needed, _ = trace(pruned(lambda x: whole.evaluate(data, [x])), x)
        program, self._data = split_without_repeats(needed)
        self._program = program
        degrees = degrees_in(program, program.arguments)
        parts = _chains(program, degrees) | _sums(program, degrees, x.size)
        self._parts = {k: parts[k] for k in sorted(parts) if all(s.dtype == x.dtype for s in parts[k].types)}
        self.states = [state for part in self._parts.values() for state in part.types]

    def __call__(self, x: Array, states: Sequence[Array]) -> tuple[PyTree, Arrays]:
        """The value and the links."""
        values, links, unused = self._program.slots(self._data, [x]), list[Array](), iter(states)
        for index, op in enumerate(self._program.ops):
            if index not in self._parts:
                run([op], values)
                continue
            given = [next(unused) for _ in self._parts[index].types]
            outputs, following = self._parts[index].opened([values[slot] for slot in op.inputs], given)
            values.update(zip(op.outputs, outputs))
            links += [state - implied for state, implied in zip(given, following)]
        return self._structure.unflatten([values[slot] for slot in self._program.results]), links

    def states_at(self, x: Array) -> Arrays:
        """Those at which all links are zero."""
        values = run(self._program.ops, self._program.slots(self._data, [x]))
        parts = self._parts.values()
        return [state for part in parts for state in part.states([values[slot] for slot in part.op.inputs])]


class _Sum:
    """An operation whose result is its state.

    Attributes:
        types: those of the states.
    """

    def __init__(self, program: Program, op: Op) -> None:
        self.op, self.types = op, program.types(op)[1]

    def states(self, operands: Arrays) -> Arrays:
        return self.op.apply(*operands)

    def opened(self, operands: Arrays, states: Arrays) -> tuple[Arrays, Arrays]:
        """The results with these states, and the states that they imply."""
        return states, self.op.apply(*operands)


class _RunningSum:
    def __init__(self, program: Program, op: Op) -> None:
        self.op, self.axis = op, op.params["axis"]
        self.types = [jax.eval_shape(lambda v: jnp.moveaxis(v, self.axis, 0), program.avals[op.outputs[0]])]

    def states(self, operands: Arrays) -> Arrays:
        return [jnp.moveaxis(self.op.apply(*operands)[0], self.axis, 0)]

    def opened(self, operands: Arrays, states: Arrays) -> tuple[Arrays, Arrays]:
        (sums,), terms = states, jnp.moveaxis(operands[0], self.axis, 0)
        before = shifted(sums, jnp.zeros_like(sums[0]), self.op.params["reverse"])
        return [jnp.moveaxis(sums, 0, self.axis)], [before + terms]


def _chains(program: Program, degrees: dict[int, int]) -> dict[int, Any]:
    """The long affine ones, by the index of their operation."""
    found: dict[int, Any] = {}
    for index, op in enumerate(program.ops):
        if op.name == "scan":
            found[index] = Scan(program, op, degrees_of(program, op, [degrees[slot] for slot in op.inputs]))
        elif op.name == "cumsum" and degrees[op.outputs[0]] == 1:
            found[index] = _RunningSum(program, op)
    return {k: chain for k, chain in found.items() if chain.types and chain.types[0].shape[0] >= _SHORTEST}


def _sums(program: Program, degrees: dict[int, int], variables: int) -> dict[int, Any]:
    """The long affine ones that the function bends, if they are few."""

    def is_narrow(op: Op) -> bool:
        length = _terms(program, op) if op.outputs and degrees[op.outputs[0]] == 1 else 0
        return length >= _SHORTEST and _NARROW * program.avals[op.outputs[0]].size * length <= variables**2

    def is_bent(op: Op) -> bool:
        in_sums = degrees_in(program, op.outputs)
        return any(in_sums[slot] > 1 for slot in program.results)

    narrow = {index: op for index, op in enumerate(program.ops) if is_narrow(op)}
    if len(narrow) > _MOST_SUMS:
        return {}
    return {index: _Sum(program, op) for index, op in narrow.items() if is_bent(op)}


def _terms(program: Program, op: Op) -> int:
    """Of each result on average, or zero if the operation is no sum."""
    inputs, outputs = program.types(op)
    if op.name == "scatter-add":
        return int(inputs[2].size // max(outputs[0].size, 1))
    if op.name not in ("dot_general", "reduce_sum"):
        return 0
    axes = op.params["axes"] if op.name == "reduce_sum" else op.params["dimension_numbers"][0][0]
    return math.prod(inputs[0].shape[axis] for axis in axes)
