"""Finds the kinks that are limited entry by entry, and so need no variables of their own.

The limit is an inequality, as in `norm(u, axis=1) - most`, or the variable of a maximum around the kink.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping

from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.graph import Graph
from pdsolve.tracing.program import Op

_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}
_ARITHMETIC = {"add", "div", "mul", "neg", "sub"}
_HOMOGENEOUS = {"abs", "eigen", "largest", "max", "norm", "peak", "singular", "where"}  # and with no helpers


def limited(
    graph: Graph, kinks: Mapping[int, Kink], degrees: Mapping[int, int], rows: Collection[int]
) -> dict[int, int]:
    """For such kinks, the slot that is limited: the kink times a weight, plus an affine function.

    Args:
        graph: a function.
        kinks: those that are lifted, by slot and in the order of the program.
        degrees: of the slots, if those kinks were variables.
        rows: the results that must not be positive.
    """
    readers = Counter([*graph.results, *(slot for op in graph.ops for slot in op.inputs)])
    free = {
        slot for slot, k in kinks.items() if k.role == "variable" and k.kind in _HOMOGENEOUS and k.count == 1
    }

    def kinks_in(slot: int) -> list[int]:
        op, kink = graph.maker.get(slot), kinks.get(slot)
        if op is None or readers[slot] > 1 or degrees.get(slot) != 1:
            return []
        if kink and kink.kind != "same":
            return [slot] if slot in free else []
        is_link = op.name == "link" and len(op.inputs) == 1
        if not (kink or is_link or op.name in _ARITHMETIC or _is_join(graph, op)):
            return []
        alike = [inner for inner in op.inputs if _entries(graph, inner) == _entries(graph, slot)]
        return [found for inner in alike for found in kinks_in(inner)]

    def in_rows(slot: int) -> dict[int, int]:
        op = graph.maker.get(slot)
        if op and readers[slot] == 1 and _is_join(graph, op):
            return {kink: home for inner in op.inputs for kink, home in in_rows(inner).items()}
        return dict.fromkeys(kinks_in(slot)[:1], slot)

    homes: dict[int, int] = {}
    for slot, kink in kinks.items():
        if slot in free and _is_over_last_axes(graph, kink) and (inner := kinks_in(kink.operands[0])):
            homes[inner[0]] = kink.operands[0]
            free.remove(slot)
    return homes | {kink: home for slot in rows for kink, home in in_rows(slot).items()}


def pieces(graph: Graph, slots: Collection[int], wanted: Collection[int]) -> list[int]:
    """Slots with the same entries in the same order, of which each of the `wanted` is one."""
    found: list[int] = []
    for slot in slots:
        op = graph.maker.get(slot)
        inner = pieces(graph, op.inputs, wanted) if op and _is_join(graph, op) else []
        found += inner if any(piece in wanted for piece in inner) else [slot]
    return found


def _entries(graph: Graph, slot: int) -> int:
    return graph.avals[slot].size * math.prod(graph.turns[slot])


def _is_over_last_axes(graph: Graph, kink: Kink) -> bool:
    """Whether it is a plain maximum or minimum, whose argument has its operand's order."""
    is_plain = kink.kind == "largest" and graph.maker[kink.slot].inputs == kink.operands
    is_plain &= graph.maker[kink.slot].name.startswith("reduce")
    ndim = graph.avals[kink.operands[0]].ndim
    return is_plain and kink.form[0] == tuple(range(ndim - len(kink.form[0]), ndim))


def _is_join(graph: Graph, op: Op) -> bool:
    """Whether the output holds the floats of its inputs, each once and in their order."""
    inputs, outputs = graph.types(op)
    if op.name in ("concatenate", "stack"):
        return op.params.get("dimension", op.params.get("axis")) == 0
    if op.name not in _RESHAPES or inputs[0].size != outputs[0].size or inputs[0].dtype.kind != "f":
        return False
    order = list(op.params.get("broadcast_dimensions", op.params.get("dimensions")) or ())
    return order == sorted(order)
