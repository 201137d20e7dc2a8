"""Finds the hinges whose variable needs only one row, since a power or a norm keeps it from being negative.

A squared hinge is smooth, and gets a variable anyway: no Hessian shows a soft limit that is not yet reached.
"""

from collections.abc import Mapping

from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.kinks.uses import EITHER, UNEVEN, Use, allows
from pdsolve.tracing.structure import degree_of

_MOST_DATA = 2**21  # entries of an array; with more, a row for each squared hinge makes the factors too dear


def is_hinge(facts: Facts, kink: Kink) -> bool:
    return kink.kind in ("max", "where") and 0 in map(facts.signs.get, kink.operands[:2])


def as_excess(facts: Facts, hinge: Kink, use: Use) -> Kink:
    operands = sorted(hinge.operands, key=lambda slot: facts.signs[slot] == 0)
    role = "bounded variable" if UNEVEN in use else "variable"
    return hinge._replace(kind="excess", operands=tuple(operands), role=role)


def soft_limits(
    facts: Facts, live: Mapping[int, Kink], uses: Mapping[int, Use], degrees: Mapping[int, int]
) -> dict[int, Kink]:
    """The smooth hinges that can get a variable.

    A convex whole may have concave parts, as in `relu(u)**2 - relu(u - 1)**2`, and would not stay convex
    without the others. So a weight of unknown sign is trusted only if nothing could make up for it.
    """
    smooth = [kink for kink in live.values() if kink.role == "smooth" and kink.kind == "max"]
    hinges = {kink.slot: as_excess(facts, kink, uses[kink.slot]) for kink in smooth}
    are_added = all(allows(uses[kink.slot], kink.bend) for kink in smooth)
    if not (hinges and are_added) or max(aval.size for aval in facts.graph.avals) > _MOST_DATA:
        return {}
    bent = _bent(facts, uses.keys() - hinges.keys(), degrees)
    is_assumed = any(EITHER in uses[slot] for slot in hinges)
    if is_assumed and (bent or _repeat_entries(facts, [kink.operands[0] for kink in hinges.values()])):
        return {}
    is_free = lambda u: degrees.get(u) == 1 and bent.isdisjoint(facts.roots([u]))
    return {slot: kink for slot, kink in hinges.items() if is_free(kink.operands[0])}


def _bent(facts: Facts, slots: set[int], degrees: Mapping[int, int]) -> set[int]:
    """The roots of the affine values of which these slots are nonlinear functions."""
    found = set[int]()
    for op in facts.graph.ops:
        given = [min(degrees.get(slot, 0), 1) for slot in op.inputs]
        is_curved = op.name != "link" and any(degrees.get(s, 0) > 1 and s in slots for s in op.outputs)
        if is_curved and degree_of(facts.graph, op, given) > 1:
            found |= facts.roots([slot for slot in op.inputs if degrees.get(slot) == 1])
    return found


def _repeat_entries(facts: Facts, slots: list[int]) -> bool:
    """Whether two of their entries may be shifted copies of one value, as in a spline."""
    avals, roots = facts.graph.avals, [facts.root(slot, with_shifts=True) for slot in slots]
    return len(set(roots)) < len(roots) or any(avals[a].size > avals[b].size for a, b in zip(slots, roots))
