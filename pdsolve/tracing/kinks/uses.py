"""How a graph's results follow each of its values: which way, and along what kind of path."""

import functools
from collections.abc import Sequence

from pdsolve.tracing.kinks.graph import rule_name
from pdsolve.tracing.kinks.products import is_weighing, rising_product, scalings, weighted_square
from pdsolve.tracing.kinks.signs import MIXED, MOVING, RESHAPING, Facts, Sign, sign_times
from pdsolve.tracing.program import Op
from pdsolve.tracing.structure import BILINEAR, SUMMING, degree_of

# How the results follow a slot, as a set of these.
UP, DOWN = "up", "down"
EITHER = "either"  # through a weight whose sign shows only at run time
LIKELY_UP, LIKELY_DOWN = "likely up", "likely down"  # the way that it then goes if the weight is positive
BLOCKED = "blocked"  # through something that is not known to be monotone, or that bends the wrong way
CURVED, NESTED = "curved", "nested"  # through a smooth function, or through another kink
SHARP = "sharp"  # through neither a square, which would smooth a corner at zero, nor a norm
NORMED = "normed"  # as an entry of a p-norm, for a finite p above 1
UNEVEN = "uneven"  # through a power that is not convex below zero
Use = frozenset[str]

_OPPOSITE = {UP: DOWN, DOWN: UP, LIKELY_UP: LIKELY_DOWN, LIKELY_DOWN: LIKELY_UP}
_LIKELY = {UP: LIKELY_UP, DOWN: LIKELY_DOWN}
_JOINING = {"broadcast_in_dim", "concatenate", "reshape", "stack"}
_CONVEX, _CONCAVE = {"exp", "exp2", "expm1", "logaddexp", "_logaddexp"}, {"log", "log1p", "sqrt"}


def uses_of_inputs(facts: Facts, op: Op, use: Use) -> dict[int, Use]:
    """How the results follow the inputs that move, if they follow the output by `use`."""
    moving, name = facts.moving(op), rule_name(op)
    first, power = op.inputs[0], facts.power(op)
    if name == "stop_gradient":
        return {}
    if factors := weighted_square(facts, op):
        bases, weight = factors
        return magnitudes(facts, bases, through(times(use, weight), 1) - {SHARP})
    if factors := rising_product(facts, op):
        return dict.fromkeys(factors[0], times(through(use, 1), factors[1]) | {UNEVEN})
    if power and power > 0 and set(moving) <= {first}:
        side = 1 if power < 1 else _side(facts, first)
        inner = times(through(use, 1 if power >= 1 else -1), side if side == 1 or power == 4 else MIXED)
        inner = inner if power == 4 else inner | {UNEVEN}
        return dict.fromkeys(moving, inner - {SHARP} if power >= 2 else inner)
    if name in _CONVEX or name in _CONCAVE:
        is_convex = name in _CONVEX or _is_log_convex(facts, first)
        return dict.fromkeys(moving, through(use, 1 if is_convex else -1))
    if len(moving) == 1 and is_weighing(op, moving[0]):
        use = use if name in ("div", "mul") else use | {SHARP}
        (weight,) = (slot for slot in op.inputs if slot not in moving)
        return {moving[0]: times(times(use, facts.signs[weight]), -1 if weight in facts.negated else 1)}
    if name == "neg":
        return {first: times(use, -1)}
    if name == "sub":
        found = {slot: times(use, side) | {SHARP} for slot, side in zip(op.inputs, (1, -1))}
        return found if len(found) == 2 else {}
    is_linear = name == "link" or degree_of(facts.graph, op, [int(s in moving) for s in op.inputs]) == 1
    if (name in MOVING or name in SUMMING) and is_linear and set(moving) <= set(facts.operands(op)):
        return dict.fromkeys(moving, use | {SHARP} if name in SUMMING else use)
    return dict.fromkeys(moving, frozenset({BLOCKED, SHARP}))


def magnitudes(facts: Facts, slots: Sequence[int], use: Use) -> dict[int, Use]:
    """The uses of the parts that these are scaled and joined from, if their magnitudes have this use."""
    found, todo = {}, list(slots)
    while todo:
        op = facts.graph.maker.get(slot := todo.pop())
        if scaled := next(scalings(facts, slot), None):
            todo.append(scaled[1])
        elif op and op.name in _JOINING and facts.identity[slot] == slot:  # a repeat may be replaced whole
            todo += op.inputs
        else:
            found[slot] = times(use, _side(facts, slot))
    return found


def _side(facts: Facts, slot: int) -> Sign:
    """1, -1 or MIXED, if the weights on the way there are positive unless known otherwise."""
    side: Sign = 1
    while facts.signs[slot] is None and (op := facts.graph.maker.get(slot)):
        moving = facts.moving(op)
        is_unary = len(op.inputs) == 1 and (op.name in SUMMING or op.name in MOVING)
        if len(moving) != 1 or not (is_unary or is_weighing(op, moving[0])):
            break
        weights = [facts.signs[inner] or 1 for inner in op.inputs if inner not in moving]
        side, slot = functools.reduce(sign_times, weights, side), moving[0]
    return sign_times(side, facts.signs[slot]) or MIXED


def _is_log_convex(facts: Facts, slot: int) -> bool:
    """Whether it is a sum of exponentials, whose logarithm is convex."""
    op = facts.graph.maker.get(slot)
    if op is None or slot not in facts.moves:
        return facts.signs[slot] in (0, 1)
    is_sum = op.name in SUMMING or op.name in BILINEAR or op.name in RESHAPING or op.name in ("abs", "div")
    parts = (_is_log_convex(facts, inner) for inner in op.inputs)
    return op.name == "exp" or (is_sum and op.name != "link" and all(parts))


def times(use: Use, sign: Sign) -> Use:
    """The use of a value that is multiplied by a weight of this sign."""
    if sign == MIXED:
        return use | {BLOCKED}
    turned = {1: {}, -1: _OPPOSITE}.get(sign or 0, _LIKELY)
    is_assumed = not sign and not use.isdisjoint(_LIKELY)
    return frozenset(turned.get(word, word) for word in use) | ({EITHER} if is_assumed else set())


def likely_bend(use: Use) -> int:
    """Whether a convex (1) or a concave (-1) function belongs there, if the weights are positive."""
    return -1 if DOWN in use or (LIKELY_DOWN in use and use.isdisjoint({UP, LIKELY_UP})) else 1


def allows(use: Use, bend: int) -> bool:
    """Whether a convex (1) or concave (-1) function may stand there.

    Next to a smooth function no weight is assumed negative. There a term that bends the wrong way is more
    often part of a convex whole, as is the maximum that a `logsumexp` subtracts.
    """
    wrong = DOWN if bend > 0 else UP
    return use.isdisjoint({BLOCKED, wrong, _LIKELY[wrong]} if CURVED in use else {BLOCKED, wrong})


def through(use: Use, bend: int, way: str = CURVED) -> Use:
    """The use of the argument of an increasing function that is convex (1) or concave (-1)."""
    direction = (UP if bend > 0 else DOWN) if allows(use | {way}, bend) else BLOCKED
    return frozenset({direction, way, SHARP}) | (use & {CURVED, EITHER, NESTED})
