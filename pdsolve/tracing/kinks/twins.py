"""Finds maxima, minima and magnitudes that have their corners in the same place.

Each is a straight part and a multiple of one hinge. So `buy * maximum(g, 0) + sell * minimum(g, 0)` is convex
if the net weight of that hinge is positive, although one of its terms is concave.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.kinks.uses import DOWN, EITHER, UP, Use, times


def twins(facts: Facts, kinks: Iterable[Kink], uses: Mapping[int, Use]) -> dict[int, Kink]:
    """Those whose weights may differ in sign, where all but the first are restated with the first."""
    groups, sides = defaultdict[Hashable, list[Kink]](list), {}
    for kink in kinks:
        if terms := facts.terms(kink.operands, (kink.bend, -kink.bend)):  # an `abs` has only the first
            sides[kink.slot] = side = 1 if terms[min(terms)] > 0 else -1
            corner = frozenset((slot, side * weight) for slot, weight in terms.items())
            groups[kink.kind, corner, facts.graph.avals[kink.slot].shape].append(kink)
    found = {}
    for first, *others in groups.values():
        ways = {way for kink in (first, *others) for way in times(uses[kink.slot], kink.bend)}
        if others and (EITHER in ways or {UP, DOWN} <= ways):
            found[first.slot] = first
            for kink in others:
                restated = _restated(kink, first, sides[kink.slot] == sides[first.slot])
                found[kink.slot] = restated._replace(role="rewritten", home=first.slot)
    return found


def _restated(kink: Kink, first: Kink, is_same_side: bool) -> Kink:
    if kink.kind == "abs":
        return Kink(kink.slot, "twin", (first.slot,))
    operands = kink.operands[is_same_side], first.slot, first.operands[1]
    return Kink(kink.slot, "twin", operands, kink.bend, first.bend)
