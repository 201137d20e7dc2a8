"""What is known of a graph's values: their signs and degrees, and which of them are the same."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdsolve.tracing.arrays import known
from pdsolve.tracing.kinks.graph import Graph, rule_name
from pdsolve.tracing.program import Op
from pdsolve.tracing.structure import BILINEAR, COPYING, ELEMENTWISE, REARRANGING, SUMMING, degree_of

Sign = int | None  # 1 for no negative entry, -1, 0, MIXED for data known to have both, or None
MIXED = 2

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
MOVING = REARRANGING | COPYING | {"link"}
RESHAPING = {"broadcast_in_dim", "convert_element_type", "link", "reshape", "squeeze", "transpose"}
_MAXIMA = {"cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}
_TERMS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_MOST_OPENED = 16  # sums; after a loop in Python, each would be as long as the program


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

    @functools.cached_property
    def negated(self) -> set[int]:
        """The slots of unknown sign that are negative if the data are positive, as `-price` is."""
        found = set[int]()
        for op in self.graph.ops:
            factors = self.operands(op)
            if op.name in ("div", "mul", "neg") or (op.name in MOVING and len(factors) == 1):
                count = (op.name == "neg") + sum(slot in found or self.signs[slot] == -1 for slot in factors)
                found |= {slot for slot in op.outputs if count % 2 and self.signs[slot] is None}
        return found

    @functools.cached_property
    def _has_nan(self) -> bool:
        """Whether the data hold a NaN, which a `where` drops and a maximum would keep."""
        return any(v is not None and v.dtype.kind == "f" and np.isnan(v).any() for v in self._data.values())

    def moving(self, op: Op) -> list[int]:
        """Its inputs that depend on the variables."""
        return [slot for slot in op.inputs if slot in self.moves]

    def number(self, slot: int) -> float | None:
        """The value of a slot that holds one concrete real number."""
        while (op := self.graph.maker.get(slot)) and op.name in RESHAPING and len(op.inputs) == 1:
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
            moving = self.moving(op)
            is_entrywise = op.name in ELEMENTWISE or (op.name == "link" and len(op.inputs) == 1)
            is_shifted = op.name in ("add", "sub") and any(
                self.graph.avals[inner].size > 1 for inner in op.inputs if inner not in moving
            )
            if len(moving) != 1 or not is_entrywise or (is_shifted and not with_shifts):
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

    def extreme(self, op: Op) -> int:
        """1 for a `where` that compares its own pieces and takes the larger, -1 the smaller, or else 0."""
        test = self.graph.maker.get(op.inputs[0]) if op.name == "select_n" else None
        if test is None or test.name not in COMPARISONS or op.inputs[0] not in self.moves or self._has_nan:
            return 0
        compared = self.terms(test.inputs, (COMPARISONS[test.name], -COMPARISONS[test.name]))
        return next((side for side in (1, -1) if self.terms(op.inputs[1:], (-side, side)) == compared), 0)

    def operands(self, op: Op) -> list[int]:
        """Its inputs without indices and masks."""
        is_number = lambda slot: jnp.issubdtype(self.graph.avals[slot].dtype, jnp.inexact)
        return list(op.inputs) if op.name in RESHAPING else list(filter(is_number, op.inputs))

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
            return functools.reduce(sign_times, [-1 if name == "neg" else 1, *signs])
        if (side := {"max": 1, "min": -1}.get(name) or self.extreme(op)) and {0, side} & set(signs):
            return side
        if name in ("pow", "integer_pow"):
            return 1 if signs[0] == 1 else None
        if name in MOVING or name in SUMMING or name in _MAXIMA or name == "sub":
            found = {*signs[:-1], sign_times(signs[-1], -1 if name == "sub" else 1)} - {0} or {0}
            return found.pop() if len(found) == 1 and (MIXED not in found or name in RESHAPING) else None
        return None


def _sign_of(value: np.ndarray | None) -> Sign:
    if value is None or value.dtype.kind not in "biuf":
        return None
    has_negative, has_positive = bool((value < 0).any()), bool((value > 0).any())
    return MIXED if has_negative and has_positive else has_positive - has_negative


def sign_times(a: Sign, b: Sign) -> Sign:
    if 0 in (a, b):
        return 0
    if a is None or b is None or a == b == MIXED:
        return None
    return MIXED if MIXED in (a, b) else a * b
