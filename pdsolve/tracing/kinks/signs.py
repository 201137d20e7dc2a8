"""What is known of the signs of a graph's values, and of how its results follow each of them."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdsolve.tracing.arrays import known
from pdsolve.tracing.kinks.graph import Graph, rule_name
from pdsolve.tracing.program import Op
from pdsolve.tracing.structure import BILINEAR, COPYING, ELEMENTWISE, REARRANGING, SUMMING, degree_of

Sign = int | None  # 1 for no negative entry, -1, 0, MIXED for data known to have both, or None
MIXED = 2

# How the results follow a slot, as a set of these.
UP, DOWN = "up", "down"
EITHER = "either"  # through a weight whose sign shows only at run time
BLOCKED = "blocked"  # through something that is not known to be monotone, or that bends the wrong way
CURVED, NESTED = "curved", "nested"  # through a smooth function, or through another kink
SHARP = "sharp"  # through neither a square, which would smooth a corner at zero, nor a norm
NORMED = "normed"  # as an entry of a p-norm, for a finite p above 1
UNEVEN = "uneven"  # through a power that is not convex below zero
Use = frozenset[str]

_MOVING = REARRANGING | COPYING | {"link"}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "link", "reshape", "squeeze", "transpose"}
_JOINING = {"broadcast_in_dim", "concatenate", "reshape", "stack"}
_MAXIMA = {"cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}
_TERMS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_MOST_OPENED = 16  # sums; after a loop in Python, each would be as long as the program
_CONVEX, _CONCAVE = {"exp", "exp2", "expm1", "logaddexp", "_logaddexp"}, {"log", "log1p", "sqrt"}


class Facts:
    """The signs of a graph's slots, from those of its `data` that are concrete."""

    def __init__(self, graph: Graph, data: Sequence[Any], variables: int) -> None:
        self.graph, self.variables = graph, graph.arguments[:variables]
        self._data = {slot: known(value) for slot, value in graph.slots(data).items()}
        self.moves = {slot for slot, degree in self.degrees({}).items() if degree}
        self.signs: dict[int, Sign] = dict.fromkeys(graph.arguments)
        self.signs |= {slot: _sign_of(value) for slot, value in self._data.items()}
        self._names: dict[Any, int] = {}
        self.identity = {slot: self._name(self.number(slot), slot) for slot in self.signs}
        for op in graph.ops:
            key = op.name, str(op.params), tuple(self.identity.get(slot, object()) for slot in op.inputs)
            self.identity |= {slot: self._name((key, k), slot) for k, slot in enumerate(op.outputs)}
            if op.name == "link":  # a call passes a value on, but a loop makes another of it
                is_call = len({graph.turns[slot] for slot in op.inputs + op.outputs}) == 1
                self.identity[op.outputs[0]] = self.identity[op.inputs[0]] if is_call else op.outputs[0]
        while True:  # a loop's carry starts with the sign of its first value
            before = dict(self.signs)
            for op in graph.ops:
                self.signs |= dict.fromkeys(op.outputs, self._sign(op))
            if self.signs == before:
                break

    def _name(self, key: Any, slot: int) -> int:
        """The first slot with this key, so that what is computed twice is known to be the same."""
        return slot if key is None else self._names.setdefault(key, slot)

    def number(self, slot: int) -> float | None:
        """The value of a slot that holds one concrete real number."""
        while (op := self.graph.maker.get(slot)) and op.name in _RESHAPING and len(op.inputs) == 1:
            slot = op.inputs[0]
        value = self._data.get(slot)
        return value.item() if value is not None and value.size == 1 and value.dtype.kind in "iuf" else None

    def terms(self, slots: Sequence[int], weights: Sequence[int]) -> dict[int, int]:
        """Their weighted sum, as multiples of slots that are no sums, so that its spellings compare equal."""
        found, maker, opened = Counter[int](), self.graph.maker, 0
        while True:
            for slot, weight in zip(slots, weights):
                found[self.identity[slot]] += weight
            last = max((slot for slot in found if slot in maker and maker[slot].name in _TERMS), default=None)
            if last is None or opened >= _MOST_OPENED:
                return {slot: weight for slot, weight in found.items() if weight and self.number(slot) != 0}
            op, factor = maker[last], found.pop(last)
            slots, weights = op.inputs, [factor * sign for sign in _TERMS[op.name]]
            opened += op.name != "neg"

    def root(self, slot: int, *, with_shifts: bool = False) -> int:
        """What it is an entrywise function of. Adding an array of data makes a new value, unless told."""
        while op := self.graph.maker.get(slot):
            moving = [inner for inner in op.inputs if inner in self.moves]
            is_copy = op.name == "link" and len(op.inputs) == 1
            is_shifted = op.name in ("add", "sub") and any(
                self.graph.avals[inner].size > 1 for inner in op.inputs if inner not in moving
            )
            if (
                len(moving) != 1
                or not (is_copy or op.name in ELEMENTWISE)
                or (is_shifted and not with_shifts)
            ):
                break
            slot = moving[0]
        return self.identity[slot]

    def roots(self, slots: Sequence[int]) -> set[int]:
        return {self.root(slot) for slot in slots if slot in self.moves}

    def degrees(self, needs: Mapping[int, Sequence[int]]) -> dict[int, int]:
        """Of each slot, if those in `needs` were variables, or copies of the slot named there."""
        degrees = dict.fromkeys(self.variables, 1)
        while True:
            before = dict(degrees)
            for op in self.graph.ops:
                given = [degrees.get(slot, 0) for slot in op.inputs]
                if any(given):
                    found = max(given) if op.name == "link" else degree_of(self.graph, op, given)
                    degrees |= {
                        s: max((degrees[n] for n in needs[s]), default=1) if s in needs else found
                        for s in op.outputs
                    }
            if degrees == before:
                return degrees

    def power(self, op: Op) -> float | None:
        """The exponent, if the operation is a known power of its first operand."""
        if op.name == "square" or (op.name == "mul" and len({self.identity[s] for s in op.inputs}) == 1):
            return 2
        if op.name == "pow":
            return self.number(op.inputs[1])
        return op.params["y"] if op.name == "integer_pow" else 0.5 if op.name == "sqrt" else None

    def operands(self, op: Op) -> list[int]:
        """Its inputs without indices and masks."""
        is_number = lambda slot: jnp.issubdtype(self.graph.avals[slot].dtype, jnp.inexact)
        return list(op.inputs) if op.name in _RESHAPING else list(filter(is_number, op.inputs))

    def _sign(self, op: Op) -> Sign:
        signs, name = [self.signs.get(slot, 0) for slot in self.operands(op)], rule_name(op)
        if not signs:
            return None
        if (
            name in ("abs", "exp", "exp2", "sqrt")
            or (name == "svd" and len(op.outputs) == 1)
            or self.power(op) in (2, 4)
        ):
            return 1
        if name in BILINEAR or name in ("div", "neg"):
            return functools.reduce(_times, [-1 if name == "neg" else 1, *signs])
        if name in ("max", "min") and (side := 1 if name == "max" else -1) and {0, side} & set(signs):
            return side
        if name in ("pow", "integer_pow"):
            return 1 if signs[0] == 1 else None
        if name in _MOVING or name in SUMMING or name in _MAXIMA or name == "sub":
            found = {*signs[:-1], _times(signs[-1], -1 if name == "sub" else 1)} - {0} or {0}
            return found.pop() if len(found) == 1 and (MIXED not in found or name in _RESHAPING) else None
        return None

    def is_log_convex(self, slot: int) -> bool:
        """Whether it is a sum of exponentials, whose logarithm is convex."""
        op = self.graph.maker.get(slot)
        if op is None or slot not in self.moves:
            return self.signs[slot] in (0, 1)
        is_sum = (
            op.name in SUMMING or op.name in BILINEAR or op.name in _RESHAPING or op.name in ("abs", "div")
        )
        return op.name == "exp" or (is_sum and op.name != "link" and all(map(self.is_log_convex, op.inputs)))

    def multiplies_entries(self, op: Op) -> bool:
        """Whether it is a product entry by entry, or the sum of one over two vectors."""
        inputs, outputs = self.graph.types(op)
        return op.name == "mul" or (op.name == "dot_general" and inputs[0].ndim == 1 and not outputs[0].ndim)

    def scalings(self, slot: int) -> Iterator[tuple[Op, int]]:
        """The products with constants that lead to a slot, the last first, each with its other factor."""
        while (op := self.graph.maker.get(slot)) and op.name in ("mul", "div"):
            moving = [inner for inner in op.inputs if inner in self.moves]
            if len(moving) != 1 or not _is_weighing(op, moving[0]):
                return
            yield op, (slot := moving[0])

    def side(self, slot: int) -> Sign:
        """1, -1 or MIXED, if the weights on the way there are positive unless known otherwise."""
        side: Sign = 1
        while self.signs[slot] is None and (op := self.graph.maker.get(slot)):
            moving = [inner for inner in op.inputs if inner in self.moves]
            is_unary = len(op.inputs) == 1 and (op.name in SUMMING or op.name in _MOVING)
            if len(moving) != 1 or not (is_unary or _is_weighing(op, moving[0])):
                break
            weights = [self.signs[inner] or 1 for inner in op.inputs if inner not in moving]
            side, slot = functools.reduce(_times, weights, side), moving[0]
        return _times(side, self.signs[slot]) or MIXED

    def magnitudes(self, slots: Sequence[int], use: Use) -> dict[int, Use]:
        """The uses of the parts that these are scaled and joined from, if their magnitudes have this use."""
        found, todo = {}, list(slots)
        while todo:
            op = self.graph.maker.get(slot := todo.pop())
            if scaled := next(self.scalings(slot), None):
                todo.append(scaled[1])
            elif op and op.name in _JOINING and self.identity[slot] == slot:  # a repeat may be replaced whole
                todo += op.inputs
            else:
                found[slot] = times(use, self.side(slot))
        return found

    def weighted_square(self, op: Op) -> tuple[list[int], Sign] | None:
        """For `w * v * v`, `(w * v) ** 2` and the like: the slots of v, and the sign of the weight."""
        factors = (
            op.inputs[:1] * 2 if self.power(op) == 2 else op.inputs if self.multiplies_entries(op) else ()
        )
        bases, signs = list(factors), list[Sign]([1])
        for index, factor in enumerate(factors):
            for scaling, bases[index] in self.scalings(factor):
                signs += [self.signs[slot] for slot in scaling.inputs if slot not in self.moves]
        if len({self.identity[slot] for slot in bases}) != 1:
            return None
        is_square = len({self.identity[slot] for slot in factors}) == 1
        return bases, 1 if is_square else functools.reduce(_times, signs)

    def rising_product(self, op: Op) -> tuple[list[int], Sign] | None:
        """Likewise for `v * (price + slope * sqrt(v))` and its kin, with no negative entry in v."""
        if not (self.multiplies_entries(op) and self.moves.issuperset(op.inputs)):
            return None
        for (a, first), (b, second) in itertools.product(*map(self._rising_with, op.inputs)):
            if self.identity[a] == self.identity[b] and self.signs[a] == 1:
                return [a, b], _times(first, second)
        return None

    def _rising_with(self, slot: int) -> Iterator[tuple[int, Sign]]:
        """What it follows through powers and positive constants; with None after one that may be negative."""
        sign: Sign = 1
        while True:
            yield slot, sign
            op = self.graph.maker.get(slot)
            moving = [inner for inner in op.inputs if inner in self.moves] if op else []
            if op is None or len(moving) != 1:
                return
            constants = {self.signs[inner] for inner in op.inputs if inner not in moving}
            is_linear = op.name == "add" or (op.name in ("div", "mul") and _is_weighing(op, moving[0]))
            if not (is_linear or (self.power(op) or 0) > 0) or constants & {-1, MIXED}:
                return
            slot, sign = moving[0], None if None in constants else sign

    def uses(self, op: Op, use: Use) -> dict[int, Use]:
        """How the results follow the inputs that move, if they follow the output by `use`."""
        moving, name = [slot for slot in op.inputs if slot in self.moves], rule_name(op)
        first, power = op.inputs[0], self.power(op)
        if name == "stop_gradient":
            return {}
        if factors := self.weighted_square(op):
            bases, weight = factors
            return self.magnitudes(bases, through(times(use, weight), 1) - {SHARP})
        if factors := self.rising_product(op):
            return dict.fromkeys(factors[0], times(through(use, 1), factors[1]) | {UNEVEN})
        if power and power > 0 and set(moving) <= {first}:
            side = 1 if power < 1 or self.side(first) == 1 else self.side(first) if power == 4 else MIXED
            inner = times(through(use, 1 if power >= 1 else -1), side)
            inner = inner if power == 4 else inner | {UNEVEN}
            return dict.fromkeys(moving, inner - {SHARP} if power >= 2 else inner)
        if name in _CONVEX or name in _CONCAVE:
            is_convex = name in _CONVEX or self.is_log_convex(first)
            return dict.fromkeys(moving, through(use, 1 if is_convex else -1))
        if len(moving) == 1 and _is_weighing(op, moving[0]):
            use = use if name in ("div", "mul") else use | {SHARP}
            return {moving[0]: times(use, *(self.signs[slot] for slot in op.inputs if slot not in moving))}
        if name == "neg" or (name == "abs" and self.signs[first] == 1):
            return {first: times(use, -1 if name == "neg" else 1)}
        if name == "sub":
            found = {slot: times(use, side) | {SHARP} for slot, side in zip(op.inputs, (1, -1))}
            return found if len(found) == 2 else {}
        is_linear = name == "link" or degree_of(self.graph, op, [int(s in moving) for s in op.inputs]) == 1
        if (name in _MOVING or name in SUMMING) and is_linear and set(moving) <= set(self.operands(op)):
            return dict.fromkeys(moving, use | {SHARP} if name in SUMMING else use)
        return dict.fromkeys(moving, frozenset({BLOCKED, SHARP}))


def _is_weighing(op: Op, slot: int) -> bool:
    return op.name in BILINEAR or (op.name == "div" and slot == op.inputs[0])


def _sign_of(value: np.ndarray | None) -> Sign:
    if value is None or value.dtype.kind not in "biuf":
        return None
    has_negative, has_positive = bool((value < 0).any()), bool((value > 0).any())
    return MIXED if has_negative and has_positive else has_positive - has_negative


def _times(a: Sign, b: Sign) -> Sign:
    if 0 in (a, b):
        return 0
    if a is None or b is None or a == b == MIXED:
        return None
    return MIXED if MIXED in (a, b) else a * b


def times(use: Use, sign: Sign) -> Use:
    """The use of a value that is multiplied by a weight of this sign."""
    if sign == MIXED:
        return use | {BLOCKED}
    turned = {1: {}, -1: {UP: DOWN, DOWN: UP}}.get(sign or 0, {UP: EITHER, DOWN: EITHER})
    return frozenset(turned.get(word, word) for word in use)


def allows(use: Use, bend: int) -> bool:
    """Whether a convex (1) or concave (-1) function may stand there."""
    return not use & {BLOCKED, DOWN if bend > 0 else UP}


def through(use: Use, bend: int, way: str = CURVED) -> Use:
    """The use of the argument of an increasing function that is convex (1) or concave (-1)."""
    direction = (UP if bend > 0 else DOWN) if allows(use, bend) else BLOCKED
    return frozenset({direction, way, SHARP}) | (use & {CURVED, EITHER, NESTED})
