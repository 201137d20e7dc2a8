"""Decides which curves to restate: those with kinks that cannot be read one by one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pdsolve.tracing.capture import written_at
from pdsolve.tracing.kinks.curves.finding import Curve, curves_in
from pdsolve.tracing.kinks.curves.hinges import as_hinges, may_have_ends
from pdsolve.tracing.kinks.curves.knots import Pieces, pieces_of
from pdsolve.tracing.kinks.finding import Kink, find
from pdsolve.tracing.kinks.graph import Graph, graph_of
from pdsolve.tracing.kinks.reading import MAY_CANCEL, uses_with
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.kinks.uses import allows, likely_bend
from pdsolve.tracing.program import Op, Program, Traced, run

NOT_CONVEX = "it has a jump or bends the wrong way, or its argument is not affine"
_MOST_HINGES = 2**20  # for the points of a table, at each of its arguments

Kinks = tuple[Kink, ...]


class _Found(NamedTuple):
    """A curve that has to be convex (1) or concave (-1), as its `bend` says.

    Attributes:
        needs: the slots that it is worked out from, the data included, but not its base.
    """

    curve: Curve
    needs: set[int]
    bend: int


def read_with_curves(fn: Traced, variables: int, read: Callable[[Traced], Kinks]) -> tuple[Traced, Kinks]:
    """The function, with its curves restated if all of them can then be read, and its kinks."""
    kinks = read(fn)
    if not (unread := _unread(fn.program, kinks, variables)):
        return fn, kinks
    program, facts = fn.program, Facts(graph_of(fn.program), fn.captured, variables)
    curves = curves_in(program, variables)
    if not (found := _outermost(program, facts, kinks, unread)):
        return fn, kinks
    inside = set[int]().union(*(own.needs for own in found.values()))
    left_outside = {kink.slot for kink in kinks if kink.role == "left"} - inside
    rivals = {slot: _rivals(facts, curves, kinks, slot, own) for slot, own in found.items()}
    if any(own & left_outside for own in rivals.values()):
        return fn, _named(kinks, found, MAY_CANCEL)

    def pieces(slot: int, values: Mapping[int, Any]) -> Pieces:
        inputs = [values[s] if s in found[slot].needs else None for s in program.captured + program.arguments]
        return pieces_of(program, variables, slot, inputs)

    # Pieces that do not depend on `params` are worked out once, and become the function's data.
    data = program.slots(fn.captured)
    known = {slot: pieces(slot, data) for slot in found if found[slot].needs.isdisjoint(program.arguments)}
    if any(rivals[slot] and may_have_ends(known.get(slot), own.bend) for slot, own in found.items()):
        return fn, _named(kinks, found, MAY_CANCEL)

    def take(op: Op, values: dict[int, Any]) -> None:
        run([op], values)
        for slot in found.keys() & op.outputs:
            (curve, _, bend), own = found[slot], known.get(slot) or pieces(slot, values)
            with written_at(facts.graph.maker[min(curve.corners).slot].source):
                hinges = as_hinges(values[curve.base], curve.owners, own, bend)
            values[slot] = hinges.astype(values[slot].dtype)

    anew = read(restated := fn.restated(take))
    are_read = sum(kink.role == "left" for kink in anew) <= len(left_outside)
    return (restated, anew) if are_read else (fn, _named(kinks, found, NOT_CONVEX))


def _unread(program: Program, kinks: Kinks, variables: int) -> set[int]:
    """The kinks that were left, and the choices that are more than one between two pieces."""
    graph, roles = graph_of(program), {kink.slot: kink.role for kink in kinks}
    left = {slot for slot, role in roles.items() if role == "left"}
    choices = [op for op in graph.ops if op.name in ("clamp", "select_n")]
    decider = lambda op: op.outputs[0] if op.name == "clamp" else op.inputs[0]
    if graph.needed(map(decider, choices), {}).isdisjoint(graph.arguments[:variables]):
        return left  # data alone choose, as in every gather, and finding curves takes memory for each entry
    curves = curves_in(program, variables)
    is_pair = lambda op, slot: slot in roles and curves[slot].corners <= curves[op.inputs[0]].corners
    return left | {op.outputs[0] for op in choices if decider(op) in curves and not is_pair(op, *op.outputs)}


def _outermost(program: Program, facts: Facts, kinks: Kinks, unread: set[int]) -> dict[int, _Found]:
    """The widest curves around the unread slots, outside loops, that nothing else reaches into."""
    graph, curves, found = facts.graph, curves_in(program, len(facts.variables)), {}
    taken = {kink.slot for kink in kinks if kink.role != "left"}
    uses = uses_with(facts, {kink.slot: kink for kink in find(facts) if kink.slot in taken})
    seen, todo = set[int](), list(graph.results)
    while todo:
        if (slot := todo.pop()) in seen or slot not in facts.moves or slot not in graph.maker:
            continue
        seen.add(slot)
        curve, base = curves[slot], graph.avals[curves[slot].base]
        is_entrywise = curve.owners is None or curve.owners.size == base.size
        is_outside_calls = max(slot, curve.base) < len(program.avals)
        if not (curve.corners and curve.degree and is_entrywise and is_outside_calls):
            todo += graph.maker[slot].inputs
            continue
        todo.append(curve.base)
        needs = graph.needed([slot], dict.fromkeys(curve.sources, ())) - curve.sources
        is_monotone = slot in uses and allows(uses[slot], likely_bend(uses[slot]))
        is_fit = is_monotone and _can_be_restated(graph, curve, needs)
        if is_fit and needs & unread and needs & unread & graph.needed(graph.results, {slot: ()}) <= {slot}:
            found[slot] = _Found(curve, needs, likely_bend(uses[slot]))
    return found


def _can_be_restated(graph: Graph, curve: Curve, needs: set[int]) -> bool:
    """Knots are joined and sorted, which values that are sharded over an explicit axis cannot be."""
    base = graph.avals[curve.base]
    points = sum(max(graph.avals[corner.operands[1]].shape) for corner in curve.corners if corner.is_table)
    is_sharded = any(any(graph.avals[slot].sharding.spec) for slot in needs)
    return base.dtype.kind == "f" and points * base.size <= _MOST_HINGES and not is_sharded


def _rivals(facts: Facts, curves: Mapping[int, Curve], kinks: Kinks, slot: int, own: _Found) -> set[int]:
    """The others with corners in the same entries, itself included if its base repeats entries.

    A corner that stays in place could cancel one that is lifted, and a solution there would be false.
    """
    graph, origin = facts.graph, _origin(facts, curves, own.curve.base)
    is_repeated = graph.avals[own.curve.base].size > graph.avals[origin].size
    results = [result for result in graph.results if slot in graph.needed([result], {})]
    beside = graph.needed(results, {}) - own.needs
    return ({slot} if is_repeated else set()) | {
        kink.slot
        for kink in kinks
        if kink.slot in beside
        and any(_origin(facts, curves, inner) == origin for inner in facts.moves.intersection(kink.operands))
        and slot not in graph.needed(kink.operands, {})
    }


def _origin(facts: Facts, curves: Mapping[int, Curve], slot: int) -> int:
    """The earliest value of which each entry of this one is a function of one entry, by copying too."""
    while True:
        earlier = facts.root(curves[slot].base, with_shifts=True)
        if (op := facts.graph.maker.get(earlier)) and op.name == "broadcast_in_dim":
            earlier = op.inputs[0]
        if earlier == slot:
            return slot
        slot = earlier


def _named(kinks: Sequence[Kink], found: Mapping[int, _Found], reason: str) -> Kinks:
    """With each curve in place of the kinks that were left in it, for a failed solve to name."""
    for curve, needs, _ in found.values():
        if len(curve.corners) > 1 or min(curve.corners).is_table:
            kinks = [kink for kink in kinks if kink.role != "left" or kink.slot not in needs]
            kinks.append(Kink(min(curve.corners).slot, "curve", (), reason=reason))
    return tuple(kinks)
