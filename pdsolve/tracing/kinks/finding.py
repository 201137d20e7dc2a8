"""Recognizes kinks, and gives the argument of each in one of a few standard forms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.kinks.graph import Graph, rule_name
from pdsolve.tracing.kinks.groups import along_last_axis, joined, scattered
from pdsolve.tracing.kinks.products import rising_product, weighted_square
from pdsolve.tracing.kinks.ranks import Ranks, Weighted, in_order, weighted_sum
from pdsolve.tracing.kinks.signs import COMPARISONS, Facts
from pdsolve.tracing.kinks.squares import square_of, squares
from pdsolve.tracing.program import Op

_MOST_PAIRS = 2**18  # of a rank and an entry; each takes a row


class Kink(NamedTuple):
    """The slot's value is `bend * f(bend * u)` for a convex f, which acts on the last axes of u.

    kind                        f
    abs, peak                   the magnitude; the largest magnitude
    max, where                  the larger of a pair; the same, if the pieces meet where the choice changes
    excess                      the larger of a value and zero, where only a power or a norm of it is used
    largest, eigen, singular    the sum of the `count` largest entries, eigenvalues or singular values
    running                     the largest so far
    sorted                      the sum of the `count` largest times falling weights; u is `Weighted`
    group max, group norm       the largest, and the norm, in each of `count` groups; u is `Groups`
    norm, power                 the Euclidean norm; the p-norm for p = `count`
    square, logdet, same        the squared norm; -log det; the identity, times `bend`
    twin                        the identity, of another abs, or a straight part plus another kink's hinge

    Attributes:
        operands: the slots that u is made of.
        form: how it is made of them.
        role: what the solver makes of it: "regularizer", "penalty", "set", "variable", "bounded variable"
            or "rewritten". Otherwise it is "smooth", or "left" for the `reason` given.
        home: the variable that a regularizer acts on, the slot of the rows that a set stands for, or that
            of the kink with which a twin is restated.
    """

    slot: int
    kind: str
    operands: tuple[int, ...]
    bend: int = 1
    form: Any = None
    count: Any = 1  # type: ignore[assignment]
    role: str = "left"
    reason: str = ""
    home: int = -1

    def argument(self, graph: Graph, values: Mapping[int, Any]) -> Any:
        """`bend * u`. A "where" has a third entry, which is positive where the first is chosen."""
        if self.kind in ("norm", "square"):
            return self.form.roots(graph, values)
        if self.kind == "group norm":
            return self.form.groups(graph, values, graph.avals[self.slot].shape)
        u, *others = (jnp.asarray(values[slot]) for slot in self.operands)
        if self.kind == "group max":
            *given, indices = u, *others
            updates, *first = (along_last_axis(self.bend * v[..., None]) for v in given)
            return joined([scattered(updates, graph, self.slot, indices, -jnp.inf), *first])
        if self.kind == "twin" and others:
            return self.bend * u + self.form * (others[0] - others[1])
        if self.kind in ("excess", "max", "where"):
            parts = [self.bend * u, self.bend * others[0]]
            parts += [self.form * (others[1] - others[2])] if others[1:] else []
            return jnp.stack([jnp.broadcast_to(part, graph.avals[self.slot].shape) for part in parts], -1)
        if self.kind in ("largest", "peak", "power", "running"):
            axes, sign = self.form
            u = jnp.moveaxis(u, axes, range(-len(axes), 0))
            u = self.bend * sign * u.reshape(*u.shape[: u.ndim - len(axes)], -1)
            return u[..., ::-1] if self.kind == "running" and graph.maker[self.slot].params["reverse"] else u
        if self.kind == "sorted":
            (axis, sign, step), (weights,) = self.form, others
            u = self.bend * sign * jnp.moveaxis(u, axis, -1)
            weights = jnp.moveaxis(weights, axis, -1) if weights.ndim > 1 else weights
            weights = jnp.broadcast_to(weights, (*u.shape[:-1], self.count))
            return Weighted(u, weights[..., :: self.bend * step])
        if self.kind == "eigen":  # only one triangle is read
            is_lower, sign = self.form
            u = self.bend * sign * (u if is_lower else u.mT)
            return jnp.tril(u) + jnp.tril(u, -1).mT
        return u

    def result(self, graph: Graph, f: Array) -> Array:
        """The slot's value, from that of f."""
        aval = graph.avals[self.slot]
        if self.kind == "sorted":
            f = jnp.expand_dims(f, self.form[0]).sum(graph.maker[self.slot].params.get("axes", ()))
        if self.kind == "running":
            f = f[..., ::-1] if graph.maker[self.slot].params["reverse"] else f
            f = jnp.moveaxis(f, -1, self.form[0][0])
        return (f if self.bend > 0 else -f).reshape(aval.shape).astype(aval.dtype)


def _sum(slot: int, of: Ranks) -> Kink | None:
    return Kink(slot, of.kind, (of.source,), of.bend, (of.form, of.sign), len(of.ranks)) if of.bend else None


def _weighted(slot: int, of: Ranks, weights: int) -> Kink | None:
    """A sum over all ranks bends either way, as its weights rise or fall."""
    count, form = len(of.ranks), (of.axis, of.sign, of.ranks.step)
    if not (of.bend and of.kind == "largest" and 1 < count <= _MOST_PAIRS / of.total):
        return None
    return Kink(slot, "sorted", (of.source, weights), of.bend * (count < of.total), form, count)


def find(facts: Facts) -> list[Kink]:
    """Every kink, in the order of the program. One may lie inside another's spelling."""
    graph, ordered, found = facts.graph, dict[int, Ranks](), dict[int, Kink]()
    for op in graph.ops:
        if not op.outputs or op.outputs[0] not in facts.moves or not graph.avals[op.outputs[0]].size:
            continue
        slot, given, kink = op.outputs[0], ordered.get(op.inputs[0]), None
        if ranked := in_order(graph, op, given):
            slot, own = ranked
            ordered[slot] = own
            kink = _sum(slot, own) if len(own.ranks) == 1 and op.name != "neg" else None
        elif given and tuple(op.params.get("axes", ())) == (given.axis,) and len(given.ranks) > 1:
            ends = {"reduce_max": min(given.ranks), "reduce_min": max(given.ranks)}
            ranks = range(ends[op.name], ends[op.name] + 1) if op.name in ends else given.ranks
            kink = _sum(slot, given._replace(ranks=ranks)) if op.name in (*ends, "reduce_sum") else None
        elif weighted := weighted_sum(facts, op, ordered):
            kink = _weighted(slot, *weighted)
        if kink := kink or _plain(facts, op):
            found[kink.slot] = kink
    return list((found | _repeated_factors(facts)).values()) if found else []


def _repeated_factors(facts: Facts) -> dict[int, Kink]:
    """Written twice, a factor would get two variables, whose product is not convex."""
    products = (weighted_square(facts, op) or rising_product(facts, op) for op in facts.graph.ops)
    pairs = (sorted(product[0]) for product in products if product)
    return {b: Kink(b, "same", (a,)) for a, b in pairs if a != b and b in facts.moves}


def _plain(facts: Facts, op: Op) -> Kink | None:
    graph, slot, name, first = facts.graph, op.outputs[0], rule_name(op), op.inputs[0]
    bend, inner = -1 if name.endswith("min") else 1, graph.maker.get(first)
    if "slogdet" in name and graph.avals[first].dtype.kind == "f":
        return Kink(op.outputs[1], "logdet", (first,), -1)
    if graph.avals[slot].dtype.kind != "f":
        return None
    if name in ("max", "min"):
        # A norm's maximum starts from zero, and a clip may end at infinity. Neither changes anything.
        is_idle = {(facts.signs[s], s in facts.moves) for s in op.inputs} == {(0, False), (bend, True)}
        is_idle |= -bend * jnp.inf in map(facts.number, op.inputs)
        moving = tuple(
            s for s in op.inputs if s in facts.moves and graph.avals[s].shape == graph.avals[slot].shape
        )
        return Kink(slot, "same", moving) if is_idle and moving else Kink(slot, "max", op.inputs, bend)
    if (
        name == "reduce_max"
        and inner
        and inner.name == "abs"
        and graph.avals[inner.inputs[0]].dtype.kind == "f"
    ):
        return Kink(slot, "peak", inner.inputs, form=(tuple(op.params["axes"]), 1))
    if name in ("reduce_max", "reduce_min", "cummax", "cummin"):
        axes = tuple(op.params["axes"]) if "axes" in op.params else (op.params["axis"],)
        return Kink(slot, "largest" if "axes" in op.params else "running", (first,), bend, (axes, 1))
    if name in ("scatter-max", "scatter-min") and op.inputs[1] not in facts.moves:
        kept = () if facts.number(first) == -bend * jnp.inf else (first,)
        return Kink(
            slot, "group max", (op.inputs[2], *kept, op.inputs[1]), bend, count=graph.avals[slot].size
        )
    if name == "abs" and graph.avals[first].dtype.kind == "f":
        side = facts.signs[first]
        return Kink(slot, "same", (first,), side) if side in (1, -1) else Kink(slot, "abs", (first,))
    if name == "abs" or slot in graph.hypots or (facts.power(op) == 0.5 and squares(facts, first)):
        form = square_of(facts, slot)
        kind, count = ("group norm", graph.avals[slot].size) if form.is_ragged else ("norm", 1)
        return Kink(slot, kind, tuple(form.needs()), form=form, count=count)
    if facts.power(op) == 2 and (form := square_of(facts, first)).other != first and not form.is_ragged:
        return Kink(slot, "square", tuple(form.needs()), form=form)
    if side := facts.extreme(op):
        return Kink(slot, "max", op.inputs[:0:-1], side)
    if name == "select_n" and inner and inner.name in COMPARISONS and first in facts.moves:
        return Kink(slot, "where", (op.inputs[2], op.inputs[1], *inner.inputs), form=COMPARISONS[inner.name])
    if (
        name == "pow"
        and inner
        and inner.name == "reduce_sum"
        and (raised := graph.maker.get(inner.inputs[0]))
    ):
        p, base = facts.power(raised) or 0, graph.maker.get(raised.inputs[0])
        if p > 1 and abs(p * (facts.power(op) or 0) - 1) < 1e-6 and base and base.name == "abs":
            return Kink(slot, "power", base.inputs, form=(tuple(inner.params["axes"]), 1), count=p)
    return None
