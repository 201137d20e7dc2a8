"""Restates the distance to an interval, written as the size of `u - clip(u, low, high)`, with two hinges.

That difference is neither convex nor concave. But at most one of its two sides is nonzero in each entry, so
its magnitude or its square is the sum of theirs.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from pdsolve.tracing.kinks.graph import graph_of
from pdsolve.tracing.kinks.products import is_weighing, weighted_square
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.program import Op, Program, Traced, run

_CLIPS = {"clamp", "max", "min"}
_KEEPING = {"convert_element_type", "neg", "reshape", "slice", "squeeze", "transpose"}


class _Gap(NamedTuple):
    """How far `u` lies beyond its `limits`: pairs of "max" or "min" and a slot, the first applied first."""

    u: int
    limits: tuple[tuple[str, int], ...]

    def sides(self, values: dict[int, Any]) -> list[Any]:
        u, (last, limit) = values[self.u], self.limits[-1]
        within_last = functools.partial(jnp.maximum if last == "max" else jnp.minimum, values[limit])
        ends = {way: within_last(values[slot]) for way, slot in self.limits}  # the limits may cross
        return [jnp.maximum(end - u if way == "max" else u - end, 0) for way, end in ends.items()]


def _gap(facts: Facts, u: int, clipped: int) -> _Gap | None:
    limits: list[tuple[str, int]] = []
    while facts.identity[clipped] != facts.identity[u]:
        op = facts.graph.maker.get(clipped)
        if op is None or op.name not in _CLIPS or len(moving := facts.moving(op)) != 1:
            return None
        ends = [slot for slot in op.inputs if slot not in moving]
        if op.name == "clamp" and moving != [op.inputs[1]]:
            return None
        limits[:0], clipped = zip(("max", "min") if op.name == "clamp" else (op.name,), ends), moving[0]
    return _Gap(u, tuple(limits)) if 0 < len(limits) == len(dict(limits)) else None


@functools.lru_cache(maxsize=256)
def _subtracts_a_clip(program: Program) -> bool:
    clipped = {op.outputs[0] for op in program.ops if op.name in _CLIPS}
    return any(op.name == "sub" and clipped.intersection(op.inputs) for op in program.ops)


def with_distances(fn: Traced, variables: int) -> Traced | None:
    """The same function with its distances as hinges, or None. Its first leaves are `variables`."""
    if not _subtracts_a_clip(fn.program):
        return None
    facts = Facts(graph_of(fn.program), fn.captured, variables)
    gaps, carried, sizes = dict[int, _Gap](), set[int](), set[int]()
    for op in fn.program.ops:
        moving = facts.moving(op)
        if op.name == "sub" and len(moving) == 2:
            if gap := _gap(facts, *moving) or _gap(facts, *moving[::-1]):
                gaps[op.outputs[0]] = gap
        elif moving and all(slot in gaps or slot in carried for slot in moving):
            is_scaling = op.name in ("div", "mul") and len(moving) == 1 and is_weighing(op, moving[0])
            if is_scaling or op.name in _KEEPING:
                carried.add(op.outputs[0])
            elif op.name == "abs" or weighted_square(facts, op):
                sizes.add(op.outputs[0])
    if not sizes:
        return None

    sides = dict[int, list[Any]]()

    def take(op: Op, values: dict[int, Any]) -> None:
        run([op], values)
        slot = next(iter(op.outputs), -1)
        if slot in gaps:
            sides[slot] = [jnp.broadcast_to(v, jnp.shape(values[slot])) for v in gaps[slot].sides(values)]
        elif slot in carried or slot in sizes:
            split = [inner for inner in op.inputs if inner in sides]
            each = (values | dict(zip(split, side)) for side in zip(*map(sides.get, split)))
            parts = [op.apply(*map(own.get, op.inputs))[0] for own in each]
            if slot in sizes:
                values[slot] = sum(parts[1:], parts[0])
            else:
                sides[slot] = parts

    return fn.restated(take)
