"""Decides what becomes of each kink.

A convex kink may give way to a variable that is at least as large, if the function only grows with it, along
convex paths. The reading is conservative but for weights whose sign is not known yet, which are checked after
the solve.
"""

import functools
from collections.abc import Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.arrays import at_once, is_traced, probe
from pdsolve.tracing.kinks.finding import Kink, find
from pdsolve.tracing.kinks.graph import ORDERING, SUSPECTS, Graph, Swap, graph_of, names_in
from pdsolve.tracing.kinks.hinges import as_excess, is_hinge, soft_limits
from pdsolve.tracing.kinks.limits import limited
from pdsolve.tracing.kinks.masks import SIDES
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.kinks.twins import twins
from pdsolve.tracing.kinks.uses import (
    BLOCKED,
    CURVED,
    NESTED,
    NORMED,
    SHARP,
    UP,
    Use,
    allows,
    likely_bend,
    magnitudes,
    through,
    times,
    uses_of_inputs,
)
from pdsolve.tracing.program import Program
from pdsolve.tracing.structure import REARRANGING

_MONOTONE = {"group max", "largest", "max", "running", "sorted", "where"}
_ROUND = {"group norm", "norm", "power", "square"}
_EVEN = _ROUND | {"abs", "peak"}
_UNREAD = ORDERING | {"cond", "select_n"}
_PROBES = 3

NOT_MONOTONE = "the function is not known to grow with it along convex paths"
NOT_AFFINE = "its argument is not affine"
MAY_CANCEL = "it may cancel against another kink of the same argument"
NOT_READ = "its spelling is not read; write it with max, maximum or abs"
NO_MEETING = "its pieces do not meet where the choice changes"


@functools.lru_cache(maxsize=256)
def may_have_kinks(program: Program) -> bool:
    return bool(names_in(program) & SUSPECTS.union(SIDES))


def read(
    program: Program, inputs: Sequence[Any], variables: int, homes: list[str] | None
) -> tuple[Kink, ...]:
    """The kinks that the results depend on, with their roles.

    Args:
        program: a function whose results are to be small.
        inputs: its data and its arguments, of which the first few are `variables`.
        variables: how many.
        homes: for an objective, the regularizer that each variable can take: "any", "abs" or "none".
    """
    graph = graph_of(program)
    facts = Facts(graph, inputs[: len(graph.captured)], variables)
    kinks = {kink.slot: kink for kink in find(facts)}
    reasons = dict.fromkeys(_curved_choices(facts, kinks), NOT_AFFINE)
    reasons |= _orient_choices(program, kinks, reasons.keys(), inputs, variables)
    while True:  # a kink that is left may take others with it
        taken = {slot: kink for slot, kink in kinks.items() if slot not in reasons}
        uses = uses_with(facts, taken)
        live = {slot: _as_used(facts, kink, uses[slot]) for slot, kink in taken.items() if slot in uses}
        gone = [kink for kink in live.values() if kink.role != "smooth" and kink.kind != "square"]
        degrees = facts.degrees({kink.slot: kink.operands if kink.kind == "same" else () for kink in gone})
        stuck = [kinks[slot] for slot, why in reasons.items() if slot in uses and why == NOT_MONOTONE]
        suspect = set[int]().union(*(facts.roots(kink.operands) for kink in stuck))
        merged = twins(facts, [kink for kink in gone if _is_plain_pair(kink, uses, degrees)], uses)
        as_used = uses | dict.fromkeys(merged, Use())  # only their net weight needs a sign
        objections = {
            k.slot: _objection(facts, kinks[k.slot], as_used[k.slot], degrees, suspect) for k in gone
        }
        if not any(objections.values()):
            break
        reasons |= {slot: why for slot, why in objections.items() if why}
    left = [kinks[slot]._replace(bend=1, reason=why) for slot, why in reasons.items() if slot in uses]
    restated = {slot: kink for slot, kink in merged.items() if kink.role == "rewritten"}
    for slot, kink in restated.items():  # within another kink, a twin needs the first to be a variable
        uses[kink.home] |= uses[slot]
    placed = {
        slot: restated.get(slot) or _placed(facts, kink, uses[slot], degrees, homes)
        for slot, kink in live.items()
    }
    placed |= soft_limits(facts, live, uses, degrees)
    for slot, home in limited(graph, placed, degrees, graph.results if homes is None else ()).items():
        placed[slot] = placed[slot]._replace(role="set", home=home)
    found = sorted([*left, *placed.values()], key=lambda kink: list(kinks).index(kink.slot))
    return *found, *_unread(facts, kinks, uses)


def _unread(facts: Facts, kinks: dict[int, Kink], uses: dict[int, Use]) -> list[Kink]:
    """The orders and branches that follow the variables and belong to no kink, for a failed solve to name."""
    graph, found = facts.graph, []
    # One that reads booleans is a `where`, or a part of one.
    is_number = lambda slot: slot in facts.moves and graph.avals[slot].dtype != bool
    corners = [op for op in graph.ops if op.name in _UNREAD and is_number(op.inputs[0])]
    inside = graph.needed(kinks, {}) if corners else set()
    for op in corners:
        if used := [slot for slot in op.outputs if slot in uses and slot not in inside]:
            found.append(Kink(used[0], op.name, (), reason=NOT_READ))
    return found


def uses_with(facts: Facts, taken: dict[int, Kink]) -> dict[int, Use]:
    """How the results follow each slot, if these kinks are taken over."""
    uses = {slot: frozenset({UP, SHARP}) for slot in facts.graph.results}
    while True:
        before = dict(uses)
        for op in reversed(facts.graph.ops):
            for slot in filter(uses.__contains__, op.outputs):
                if slot in facts.moves:
                    found = (
                        _inside(facts, taken[slot], uses[slot])
                        if slot in taken
                        else uses_of_inputs(facts, op, uses[slot])
                    )
                    uses |= {inner: use | uses.get(inner, use) for inner, use in found.items()}
        if uses == before:
            return uses


def _inside(facts: Facts, kink: Kink, use: Use) -> dict[int, Use]:
    """How the results follow a kink's operands."""
    if kink.kind == "same":
        return {kink.operands[0]: times(use, kink.bend)}
    inner = through(use, _bend(kink, use), CURVED if kink.kind == "square" else NESTED)
    if kink.kind == "sorted":
        u, weights = kink.operands
        return {u: times(times(inner, kink.form[1]), facts.signs[weights])}
    if kink.kind in _MONOTONE:
        sign = kink.form[1] if kink.kind == "largest" else 1
        return dict.fromkeys(kink.operands[:2], times(inner, sign))
    if kink.kind not in _EVEN:
        return dict.fromkeys(kink.operands, inner | {BLOCKED})
    return magnitudes(facts, kink.operands, inner - {SHARP} | {NORMED} if kink.kind in _ROUND else inner)


def _bend(kink: Kink, use: Use) -> int:
    """A weighted `sort`, or a `where` whose data are traced, is taken to bend the way that is convex."""
    return kink.bend or likely_bend(use)


def _as_used(facts: Facts, kink: Kink, use: Use) -> Kink:
    is_smooth = (kink.kind == "abs" or is_hinge(facts, kink)) and not use & {NORMED, SHARP}
    return kink._replace(bend=_bend(kink, use), role="smooth" if is_smooth else kink.role)


def _is_plain_pair(kink: Kink, uses: dict[int, Use], degrees: dict[int, int]) -> bool:
    """Whether it chooses between two affine pieces, and passes through no curve."""
    is_affine = all(degrees.get(slot, 0) <= 1 for slot in kink.operands)
    return kink.kind in ("abs", "max") and is_affine and not uses[kink.slot] & {BLOCKED, CURVED}


def _objection(facts: Facts, kink: Kink, use: Use, degrees: dict[int, int], suspect: set[int]) -> str:
    if kink.kind == "same":
        return ""
    straight = kink.operands[:2] if kink.kind == "where" else () if kink.kind in _MONOTONE else kink.operands
    if any(degrees.get(slot, 0) > 1 for slot in straight):
        return NOT_AFFINE
    if not allows(use, _bend(kink, use)) or (not kink.bend and CURVED in use):
        return NOT_MONOTONE
    return MAY_CANCEL if facts.roots(kink.operands) & suspect else ""


def _placed(facts: Facts, kink: Kink, use: Use, degrees: dict[int, int], homes: list[str] | None) -> Kink:
    """A kink that the objective merely adds needs no new variable."""
    if kink.role == "smooth" or kink.kind in ("logdet", "same", "square"):
        return kink if kink.role == "smooth" else kink._replace(role="rewritten")
    if kink.kind == "max" and is_hinge(facts, kink) and SHARP not in use:
        return as_excess(facts, kink, use)
    shape = facts.graph.avals[kink.operands[0]].shape
    is_nuclear = kink.kind == "singular" and kink.bend == 1 and kink.count == min(shape[-2:])
    is_pair = kink.kind in ("max", "where") and all(degrees.get(s, 0) <= 1 for s in kink.operands[:2])
    if homes is None or use & {CURVED, NESTED} or not (kink.kind in ("abs", "norm") or is_nuclear or is_pair):
        is_bounded = CURVED in use and facts.signs[kink.slot] == kink.bend
        return kink._replace(role="bounded variable" if is_bounded else "variable")
    slot = _scaled_copy_of(facts, kink.operands[0]) if kink.kind == "abs" else kink.operands[0]
    is_whole = (
        kink.kind == "abs" or is_nuclear or (kink.kind == "norm" and _is_along_last_axis(facts.graph, kink))
    )
    leaf = facts.variables.index(slot) if slot in facts.variables else None
    if (
        is_whole
        and leaf is not None
        and homes[leaf] in ("any", kink.kind)
        and not facts.graph.turns[kink.slot]
    ):
        homes[leaf] = kink.kind
        return kink._replace(role="regularizer", home=leaf)
    return kink._replace(role="penalty")


def _scaled_copy_of(facts: Facts, slot: int) -> int:
    """The earliest slot such that each entry of this one is a multiple of one of its entries."""
    while op := facts.graph.maker.get(slot):
        moving = facts.moving(op)
        is_copy = (op.name in REARRANGING or op.name == "link") and facts.operands(op) == moving
        if len(moving) != 1 or not (
            is_copy or op.name in ("mul", "neg") or (op.name == "div" and op.inputs[0] in moving)
        ):
            break
        slot = moving[0]
    return slot


def _is_along_last_axis(graph: Graph, kink: Kink) -> bool:
    form, last = kink.form, graph.avals[kink.operands[0]].ndim - 1
    is_sum = form.way == "reduce_sum" and form.parts[0].way == "square"
    return is_sum and tuple(graph.maker[form.slot].params["axes"]) == (last,)


def _curved_choices(facts: Facts, kinks: dict[int, Kink]) -> set[int]:
    """The `where`s with a piece that stays curved whatever is lifted. Checking one would compile it."""
    found, pending = set[int](), {slot for slot, kink in kinks.items() if kink.kind == "where"}
    while pending:
        degrees = facts.degrees(dict.fromkeys(kinks.keys() - found, ()))
        curved = {slot for slot in pending if any(degrees.get(s, 0) > 1 for s in kinks[slot].operands[:2])}
        found, pending = found | curved, pending - curved if curved else set()
    return found


def _orient_choices(
    program: Program, kinks: dict[int, Kink], left: Container[int], inputs: Sequence[Any], variables: int
) -> dict[int, str]:
    """Sets the bend of each `where`, to zero if the data are traced. Returns why some are no kinks."""
    graph, reasons = graph_of(program), dict[int, str]()
    for kink in [kink for kink in kinks.values() if kink.kind == "where" and kink.slot not in left]:
        needed = graph.needed(kink.operands, {}) - set(graph.arguments[:variables])
        own = [v if slot in needed else None for slot, v in zip(graph.captured + graph.arguments, inputs)]
        bend = 0
        if not is_traced(own):
            larger, smaller = map(bool, choices(program, kink, own, variables))
            bend = 1 if larger else -1
            reasons |= {} if larger or smaller else {kink.slot: NO_MEETING}
        kinks[kink.slot] = kink._replace(bend=bend)
    return reasons


@at_once(0, 1, 3)
def choices(program: Program, kink: Kink, inputs: Sequence[Any], variables: int) -> tuple[Array, Array]:
    """Whether a `where` always takes the larger piece, and whether the smaller.

    The difference of its pieces must be a multiple of what it compares, which a few scattered points show.
    """
    graph, kink, first = graph_of(program), kink._replace(bend=1), len(program.captured)
    swap = Swap(kink.operands, lambda values, _: (values[kink.operands[0]], kink.argument(graph, values)))

    def sample(seed: Array) -> Array:
        avals = [graph.avals[slot] for slot in graph.arguments[:variables]]
        point = [
            10 * probe(a.size, a.dtype, seed * variables + k).reshape(a.shape) for k, a in enumerate(avals)
        ]
        moved = [*inputs[:first], *point, *inputs[first + variables :]]
        return graph.run(moved, {kink.slot: swap}, [], [kink.slot])[1][kink.slot]

    p, q, compared = jnp.moveaxis(jax.lax.map(sample, jnp.arange(_PROBES, dtype="u4")), -1, 0)
    noise = 1e3 * float(jnp.finfo(p.dtype).eps) * (jnp.abs(p) + jnp.abs(q)).max(0) * jnp.abs(compared).max(0)
    meets = jnp.all(jnp.abs((p - q) * jnp.roll(compared, 1, 0) - jnp.roll(p - q, 1, 0) * compared) <= noise)
    return meets & jnp.all((p - q) * compared >= -noise), meets & jnp.all((p - q) * compared <= noise)
