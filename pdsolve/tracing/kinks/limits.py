"""Finds the kinks that are limited entry by entry, and so need no variables of their own.

The limit is an inequality, as in `norm(u, axis=1) - most`, or the variable of a maximum around the kink.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.graph import Graph
from pdsolve.tracing.program import Op

_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}
_ARITHMETIC = {"add", "div", "mul", "neg", "sub"}
_HOMOGENEOUS = {"abs", "eigen", "largest", "max", "norm", "peak", "singular", "where"}  # and with no helpers


def limited(
    graph: Graph, kinks: Mapping[int, Kink], degrees: Mapping[int, int], rows: Sequence[int]
) -> dict[int, int]:
    """For such kinks, the slot that is limited: the kink times a weight, plus an affine function.

    Args:
        graph: a function.
        kinks: those that are lifted, by slot and in the order of the program.
        degrees: of the slots, if those kinks were variables.
        rows: the results that must not be positive.
    """
    readers = Counter([*graph.results, *(slot for op in graph.ops for slot in op.inputs)])
    readers.update(slot for kink in kinks.values() if kink.kind == "twin" for slot in kink.operands)
    free = {
        slot for slot, k in kinks.items() if k.role == "variable" and k.kind in _HOMOGENEOUS and k.count == 1
    }

    def terms(slot: int) -> Sequence[int]:
        """The inputs that the slot follows entry by entry, if nothing else reads it."""
        op, kink = graph.maker.get(slot), kinks.get(slot)
        if op is None or not is_own(slot) or (kink and kink.kind != "same"):
            return ()
        is_link = op.name == "link" and len(op.inputs) == 1
        if not (kink or is_link or op.name in _ARITHMETIC or _is_join(graph, op)):
            return ()
        return [inner for inner in op.inputs if _entries(graph, inner) == _entries(graph, slot)]

    def is_own(slot: int) -> bool:
        return readers[slot] == 1 and degrees.get(slot) == 1

    def kinks_in(slot: int) -> list[int]:
        return [end for end in _ends([slot], terms) if end in free and is_own(end)]

    def parts(slot: int) -> Sequence[int]:
        op = graph.maker.get(slot)
        return op.inputs if op and readers[slot] == 1 and _is_join(graph, op) else ()

    homes: dict[int, int] = {}
    for slot, kink in kinks.items():
        if slot in free and _is_over_last_axes(graph, kink) and (inner := kinks_in(kink.operands[0])):
            homes[inner[0]] = kink.operands[0]
            free.remove(slot)
    return homes | {kink: home for home in _ends(rows, parts) for kink in kinks_in(home)[:1]}


def pieces(graph: Graph, slots: Sequence[int], wanted: Collection[int]) -> list[int]:
    """Slots with the same entries in the same order, of which each of the `wanted` is one."""
    opened: dict[int, Sequence[int]] = {}
    for op in graph.ops:
        if any(slot in wanted or slot in opened for slot in op.inputs) and _is_join(graph, op):
            opened[op.outputs[0]] = op.inputs
    return _ends(slots, lambda slot: opened.get(slot, ()))


def _ends(slots: Sequence[int], below: Callable[[int], Sequence[int]]) -> list[int]:
    """The leaves of the trees at these slots, in order. A loop in Python makes them too deep to recurse."""
    found, todo = [], list(reversed(slots))
    while todo:
        if inner := below(slot := todo.pop()):
            todo += reversed(inner)
        else:
            found.append(slot)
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
