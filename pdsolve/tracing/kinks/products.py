"""Sees through constant weights, and finds the products whose two factors follow one value."""

import functools
import itertools
from collections.abc import Iterator

from pdsolve.tracing.kinks.signs import MIXED, Facts, Sign, sign_times
from pdsolve.tracing.program import Op
from pdsolve.tracing.structure import BILINEAR


def is_weighing(op: Op, slot: int) -> bool:
    return op.name in BILINEAR or (op.name == "div" and slot == op.inputs[0])


def multiplies_entries(facts: Facts, op: Op) -> bool:
    """Whether it is a product entry by entry, or the sum of one over two vectors."""
    inputs, outputs = facts.graph.types(op)
    return op.name == "mul" or (op.name == "dot_general" and inputs[0].ndim == 1 and not outputs[0].ndim)


def scalings(facts: Facts, slot: int) -> Iterator[tuple[Op, int]]:
    """The products with constants that lead to a slot, the last first, each with its other factor."""
    while (op := facts.graph.maker.get(slot)) and op.name in ("mul", "div"):
        moving = facts.moving(op)
        if len(moving) != 1 or not is_weighing(op, moving[0]):
            return
        yield op, (slot := moving[0])


def weighted_square(facts: Facts, op: Op) -> tuple[list[int], Sign] | None:
    """For `w * v * v`, `(w * v) ** 2` and the like: the slots of v, and the sign of the weight."""
    if not (multiplies_entries(facts, op) or facts.power(op) == 2):
        return None
    factors = op.inputs if multiplies_entries(facts, op) else op.inputs[:1] * 2
    bases, signs = list(factors), list[Sign]([1])
    for index, factor in enumerate(factors):
        for scaling, bases[index] in scalings(facts, factor):
            signs += [facts.signs[slot] for slot in scaling.inputs if slot not in facts.moves]
    if len({facts.identity[slot] for slot in bases}) != 1:
        return None
    is_square = len({facts.identity[slot] for slot in factors}) == 1
    return bases, 1 if is_square else functools.reduce(sign_times, signs)


def rising_product(facts: Facts, op: Op) -> tuple[list[int], Sign] | None:
    """Likewise for `v * (price + slope * sqrt(v))` and its kin, with no negative entry in v."""
    if not (multiplies_entries(facts, op) and facts.moves.issuperset(op.inputs)):
        return None
    for (a, first), (b, second) in itertools.product(*(_rising_with(facts, slot) for slot in op.inputs)):
        if facts.identity[a] == facts.identity[b] and facts.signs[a] == 1:
            return [a, b], sign_times(first, second)
    return None


def _rising_with(facts: Facts, slot: int) -> Iterator[tuple[int, Sign]]:
    """What it follows through powers and positive constants; with None after one that may be negative."""
    sign: Sign = 1
    while True:
        yield slot, sign
        op = facts.graph.maker.get(slot)
        if op is None or len(moving := facts.moving(op)) != 1:
            return
        constants = {facts.signs[inner] for inner in op.inputs if inner not in moving}
        is_linear = op.name == "add" or (op.name in ("div", "mul") and is_weighing(op, moving[0]))
        if not (is_linear or (facts.power(op) or 0) > 0) or constants & {-1, MIXED}:
            return
        slot, sign = moving[0], None if None in constants else sign
