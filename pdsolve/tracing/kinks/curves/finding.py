"""Finds the values that are piecewise linear in each entry of another, however their pieces are chosen."""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pdsolve.tracing.kinks.graph import graph_of
from pdsolve.tracing.kinks.signs import COMPARISONS, Facts
from pdsolve.tracing.program import Op, Program
from pdsolve.tracing.sparsity import graph as sparsity
from pdsolve.tracing.sparsity.indexing import MOVES
from pdsolve.tracing.sparsity.rules import Value, dependence
from pdsolve.tracing.structure import COPYING, ELEMENTWISE

_MOST_COPIES = 32  # of an entry, as for the tiers of a tariff; more are taken for values of their own
_CORNERS = {"abs", "clamp", "max", "min", "sign", *COMPARISONS}
_SUMS = {"dot_general", "reduce_sum"}
_LINEAR = {*MOVES, *COPYING, *_SUMS, "add", "add_any", "cumsum", "link", "neg", "stop_gradient", "sub"}


class Corner(NamedTuple):
    """A piece may end where the `operands` are equal, or a single one is zero.

    Attributes:
        depth: how many corners in a row the operands have passed.
        crossings: how often they may be equal.
        slot: the value that bends there.
        is_table: whether the second operand is the table of an `interp`, all of whose points count.
    """

    depth: int
    crossings: int
    slot: int
    operands: tuple[int, ...]
    is_table: bool = False


class Curve(NamedTuple):
    """A value that is piecewise linear in its `base`.

    Attributes:
        sources: the slots that hold the base, which may have been written more than once.
        owners: for each entry, the one of the base that it follows; None for a scalar that sums over all.
        degree: that of the pieces.
        is_monotone: whether each entry is known only to rise, or only to fall.
    """

    base: int
    sources: frozenset[int]
    owners: np.ndarray | None
    degree: int = 1
    is_monotone: bool = True
    corners: frozenset[Corner] = frozenset()

    @property
    def depth(self) -> int:
        return max((corner.depth + 1 for corner in self.corners), default=0)


@functools.lru_cache(maxsize=16)
def curves_in(program: Program, variables: int) -> dict[int, Curve]:
    """Each slot that moves. At worst it is its own base."""
    graph = graph_of(program)
    facts = Facts(graph, [None] * len(graph.captured), variables)

    def itself(slot: int) -> Curve:
        owners = np.arange(graph.avals[slot].size, dtype=np.int32).reshape(graph.avals[slot].shape)
        return Curve(facts.identity[slot], frozenset({slot}), owners)

    compared = graph.needed([slot for op in graph.ops if op.name in _CORNERS for slot in op.inputs], {})
    readers = defaultdict[int, set[int]](set)
    for op in graph.ops:
        for slot in op.inputs:
            readers[facts.identity[slot]].update(facts.identity[own] for own in op.outputs)

    def starts_anew(op: Op, curve: Curve) -> bool:
        """At a total that is compared, and at a residual, so that its data do not enter the knots."""
        if curve.owners is None:
            return op.outputs[0] in compared
        is_shift = op.name in ("add", "sub") and curve.owners.shape == graph.avals[curve.base].shape
        return is_shift and readers[curve.base] == {facts.identity[op.outputs[0]]}

    curves = {slot: itself(slot) for slot in facts.variables}
    for op in graph.ops:
        for slot in facts.moves.intersection(op.outputs):
            found = None
            if slot in program.tables:
                found = _looked_up(program, curves, slot)
            elif len(op.outputs) == 1 and not any(graph.turns[s] for s in (slot, *op.inputs)):
                found = _continued(facts, curves, op)
            curves[slot] = found if found and not starts_anew(op, found) else itself(slot)
    return curves


def _continued(facts: Facts, curves: dict[int, Curve], op: Op) -> Curve | None:
    """The result of an operation, if it is a curve of the same base as its inputs."""
    slot, given = op.outputs[0], [curves[inner] for inner in facts.moving(op)]
    degree = _degree(facts, op, [curves[s].degree if s in curves else None for s in op.inputs])
    if degree is None or len({curve.base for curve in given}) > 1:
        return None
    base, corners = given[0].base, frozenset[Corner]().union(*(curve.corners for curve in given))
    is_monotone = len(given) == 1 and given[0].is_monotone
    if op.name in _CORNERS and any(curve.degree for curve in given):
        pairs = [op.inputs[:2], op.inputs[1:]] if op.name == "clamp" else [op.inputs]
        depth = max(curve.depth for curve in given)
        corners |= {Corner(depth, 1 if is_monotone else 2, slot, pair) for pair in pairs}
    is_monotone &= op.name not in (*_SUMS, "abs", "cumsum")
    sources = frozenset[int]().union(*(curve.sources for curve in given))
    curve = Curve(base, sources, None, degree, is_monotone, corners)
    is_scalar = not facts.graph.avals[slot].shape
    if any(curve.owners is None for curve in given):
        return curve if is_scalar and all(c.degree for c in given) else None
    size = facts.graph.avals[base].size
    owners = _owners(facts, curves, op, size)
    counts = np.bincount(owners[owners >= 0], minlength=size)
    if counts.size > size:  # some entry follows several
        return curve if is_scalar and op.name in _SUMS and len(given) == degree == 1 else None
    is_even = size and 0 < counts.min() == counts.max() <= _MOST_COPIES
    return curve._replace(owners=owners) if is_even else None


def _degree(facts: Facts, op: Op, degrees: list[int | None]) -> int | None:
    """That of the result's pieces if it is 0 or 1, from those of the inputs that move."""
    name, is_float = op.name, facts.graph.avals[op.outputs[0]].dtype.kind == "f"
    if not any(degrees):
        return 0 if name in ELEMENTWISE or name in _LINEAR or name == "argmax" else None
    if name in COMPARISONS or name == "sign" or (name == "ne" and len(set(op.inputs)) == 1):  # `isnan`
        return 0
    is_scaling = (name in ("dot_general", "mul") and not all(degrees)) or (name == "div" and not degrees[1])
    is_straight = name in _CORNERS or (name in _LINEAR and name != "dot_general")
    return 1 if is_float and (is_scaling or is_straight) else None


def _owners(facts: Facts, curves: dict[int, Curve], op: Op, size: int) -> np.ndarray:
    """As a Jacobian's pattern is read: -1 for an entry that follows none, and from `size` up for several."""
    avals, links = facts.graph.avals, sparsity.Graph(size, np.inf)
    given = [Value(avals[slot], curves[slot].owners if slot in curves else None) for slot in op.inputs]
    shape, first = avals[op.outputs[0]].shape, given[0].all_nodes
    if op.name in ("link", "select_n", "stop_gradient"):  # a choice counts, though it has no derivative
        return np.broadcast_to(links.union(*(value.all_nodes for value in given)), shape)
    if op.name == "argmax":
        return links.reduced(first, op.params["axes"]).reshape(shape)
    if op.name == "cumsum":
        return links.smeared(first, [op.params["axis"]])
    return dependence(links, op, given, [shape])[0]


def _looked_up(program: Program, curves: dict[int, Curve], slot: int) -> Curve | None:
    """The result of `interp`. Under `vmap` its entries lie in the order in which it searches for them."""
    first, x, points, *others = program.tables[slot]
    if x not in curves or curves.keys() & {points, *others}:
        return None
    sought = x
    for op in program.ops[first:]:
        if sought in op.inputs:
            if op.name == "rem":  # it has a period
                return None
            if op.name not in (*MOVES, *COPYING):
                break
            sought = op.outputs[0]
    given = curves[sought]
    is_entrywise = given.owners is not None and given.owners.shape == program.avals[slot].shape
    if not is_entrywise or given.base != curves[x].base or not given.degree:
        return None
    corner = Corner(given.depth, 1 if given.is_monotone else 2, slot, (sought, points), is_table=True)
    return given._replace(is_monotone=False, corners=given.corners | {corner})
