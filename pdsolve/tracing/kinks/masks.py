"""Restates the product of a value and a mask on its own sign with a maximum or a minimum.

That is how the check loss `e * (tau - (e < 0))` and a tariff `where(g > 0, buy, sell) @ g` are written.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from pdsolve.tracing.kinks.graph import graph_of
from pdsolve.tracing.kinks.products import multiplies_entries, scalings
from pdsolve.tracing.kinks.signs import COMPARISONS, Facts
from pdsolve.tracing.program import Op, Program, Traced, run
from pdsolve.tracing.structure import BILINEAR, ELEMENTWISE, degrees_in

SIDES = COMPARISONS | {"sign": 1}  # of its first operand, where a mask holds


class _Product(NamedTuple):
    """Of a `mask` and a `value`: the `scalings` of a `base`, which has this `sign` where the mask holds."""

    mask: int
    value: int
    base: int
    scalings: list[Op]
    sign: int


@functools.lru_cache(maxsize=256)
def _masks(program: Program, variables: int) -> dict[int, Op]:
    """The slots that move only with one comparison, and that comparison."""
    if not any(op.name in SIDES for op in program.ops):
        return {}
    degrees, found = degrees_in(program, program.arguments[:variables]), dict[int, Op]()
    for op in program.ops:
        sources = [found.get(slot) for slot in op.inputs if degrees[slot]]
        if sources and op.name in SIDES:
            found[op.outputs[0]] = op
        elif sources and sources[0] and op.name in ELEMENTWISE and all(s is sources[0] for s in sources):
            found[op.outputs[0]] = sources[0]
    return found


def _product(facts: Facts, masks: dict[int, Op], op: Op) -> _Product | None:
    if not multiplies_entries(facts, op) or sum(slot in masks for slot in op.inputs) != 1:
        return None
    mask, value = sorted(op.inputs, key=lambda slot: slot not in masks)
    side = SIDES[masks[mask].name]
    compared, steps = facts.terms(masks[mask].inputs, (side, -side)), list(scalings(facts, value))
    for count, base in enumerate([value, *(slot for _, slot in steps)]):
        for sign in (1, -1):
            if facts.terms([base], [sign]) == compared:
                return _Product(mask, value, base, [scaling for scaling, _ in reversed(steps[:count])], sign)
    return None


def unmasked(fn: Traced, variables: int) -> Traced | None:
    """The same function without masks, or None. Its first leaves are `variables`.

    All go or none: one that stayed could cancel a corner, as in `(u > 0) * u + (u <= 0) * expm1(u)`.
    """
    program, masks = fn.program, _masks(fn.program, variables)
    users = [op for op in program.ops if masks.keys() & op.inputs and op.outputs - masks.keys()]
    if not users or any(op.name not in BILINEAR for op in users):
        return None
    facts = Facts(graph_of(program), fn.captured, variables)
    products = {op.outputs[0]: _product(facts, masks, op) for op in users}
    if not all(products.values()):
        return None

    on, off = dict[int, Any](), dict[int, Any]()  # the masks where their comparisons hold, and where not

    def take(op: Op, values: dict[int, Any]) -> None:
        run([op], values)
        slot = next(iter(op.outputs), -1)
        if slot in masks and op.name in SIDES:
            on[slot], off[slot] = (jnp.full_like(values[slot], v) for v in (1, -(op.name == "sign")))
        elif slot in masks:
            for side in (on, off):
                (side[slot],) = op.apply(*(side.get(s, values[s]) for s in op.inputs))
        elif found := products.get(slot):
            hinge = (jnp.maximum if found.sign > 0 else jnp.minimum)(values[found.base], 0)
            part = run(found.scalings, values | {found.base: hinge})[found.value]
            whole = off[found.mask] * values[found.value] + (on[found.mask] - off[found.mask]) * part
            values[slot] = (whole if op.name == "mul" else whole.sum()).astype(values[slot].dtype)

    return fn.restated(take)
