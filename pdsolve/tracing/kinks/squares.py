"""Reads a value as a sum of squares, whose root is then a norm."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.kinks.graph import Graph
from pdsolve.tracing.kinks.groups import Groups, along_last_axis, joined, scattered
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.program import Op

_SHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_DEEPEST = 100


class Squares(NamedTuple):
    """How a slot is made of squares.

    Attributes:
        way: "square" of the slot `other`, "constant", "product" of `other` with itself, "joined" from the
            parts, or the name of the operation that makes the slot from the parts and the constant `other`.
    """

    way: str
    slot: int
    parts: tuple["Squares", ...] = ()
    other: Any = None

    def needs(self) -> list[int]:
        return [slot for part in self.parts for slot in part.needs()] + [self.other] * (
            self.other is not None
        )  # type: ignore[list-item]

    @property
    def is_ragged(self) -> bool:
        """Whether its entries have different numbers of squares."""
        return self.way == "scatter-add" or any(part.is_ragged for part in self.parts)

    def groups(self, graph: Graph, values: Mapping[int, Any], shape: tuple[int, ...]) -> Groups:
        """Its `roots`, ragged or not, for a result of this shape."""
        if not self.is_ragged:
            roots = self.roots(graph, values)
            return along_last_axis(jnp.broadcast_to(roots, (*shape, roots.shape[-1])))
        if self.way == "joined":
            return joined([part.groups(graph, values, shape) for part in self.parts])
        other, (*first, last) = values[self.other], self.parts
        if self.way in ("mul", "div"):
            u, weight = last.groups(graph, values, shape), _root(other if self.way == "mul" else 1 / other)
            return u._replace(values=u.values * u.of_owners(jnp.broadcast_to(weight, shape).ravel()))
        updates = last.groups(graph, values, graph.avals[graph.maker[self.slot].inputs[2]].shape)
        added = scattered(updates, graph, self.slot, other, 0)
        return joined([added, *(part.groups(graph, values, shape) for part in first)])

    def roots(self, graph: Graph, values: Mapping[int, Any]) -> Array:
        """An array with one more axis, along which its squares sum to the slot's value."""
        aval, op = graph.avals[self.slot], graph.maker.get(self.slot)
        parts, other = [part.roots(graph, values) for part in self.parts], values.get(self.other, 1)  # type: ignore[arg-type]
        spread = lambda part: jnp.broadcast_to(part, (*aval.shape, part.shape[-1]))
        if self.way in ("square", "product"):
            u = jnp.asarray(other)
            u = jnp.stack([u.real, u.imag], -1) if jnp.iscomplexobj(u) else u[..., None]
            if self.way == "square":
                return u
            (summed, _), (paired, _) = op.params["dimension_numbers"]  # type: ignore[union-attr]
            return u.transpose(*paired, *summed, -1).reshape(*aval.shape, -1)
        if self.way == "constant":
            return _root(other)[..., None]
        if self.way in ("mul", "div"):
            return spread(parts[0] * _root(other if self.way == "mul" else 1 / other)[..., None])
        if self.way == "select_n":
            parts = [jnp.where(jnp.asarray(other)[..., None] == k, part, 0) for k, part in enumerate(parts)]
        if self.way in ("joined", "select_n"):
            return jnp.concatenate(list(map(spread, parts)), -1)
        assert op is not None
        if self.way == "dot_general":
            summed = op.params["dimension_numbers"][0][op.inputs.index(self.other)]
            return (parts[0] * jnp.moveaxis(_root(other), summed, -1)[..., None]).reshape(*aval.shape, -1)
        if self.way == "reduce_sum":
            axes = op.params["axes"]
            return jnp.moveaxis(parts[0], axes, range(-len(axes) - 1, -1)).reshape(*aval.shape, -1)
        return jax.vmap(lambda part: op.apply(part)[0], -1, -1)(parts[0])


def _root(weight: Any) -> Array:
    """With a derivative that is finite at zero."""
    return jnp.where(weight == 0, 0, jnp.sqrt(jnp.where(weight == 0, 1, weight)))


def square_of(facts: Facts, slot: int, depth: int = 0) -> Squares:
    """The square of a slot's value, looking through a root or a modulus."""
    op = facts.graph.maker.get(slot)
    if slot in facts.graph.hypots:
        return Squares("joined", slot, tuple(square_of(facts, leg) for leg in facts.graph.hypots[slot]))
    if op and op.name == "abs" and (pair := facts.graph.maker.get(op.inputs[0])) and pair.name == "complex":
        return Squares("joined", slot, tuple(square_of(facts, part) for part in pair.inputs))
    if op and facts.power(op) == 0.5 and (inner := squares(facts, op.inputs[0], depth + 1)):
        return inner
    return Squares("square", slot, other=op.inputs[0] if op and op.name == "abs" else slot)


def squares(facts: Facts, slot: int, depth: int = 0) -> Squares | None:
    """None unless the slot is a sum of squares, with weights that are not known to be negative."""
    graph, is_weight = facts.graph, lambda slot: slot not in facts.moves and facts.signs[slot] in (None, 0, 1)
    if slot not in facts.moves:
        return Squares("constant", slot, other=slot) if is_weight(slot) else None
    op = graph.maker.get(slot)
    if op is None or depth > _DEEPEST:
        return None
    if facts.power(op) == 2:
        return square_of(facts, op.inputs[0], depth)
    if op.name == "abs" or (op.name == "max" and 0 in map(facts.number, op.inputs)):  # it guards the root
        guarded = facts.moving(op)[0]
        return squares(facts, guarded, depth + 1) if graph.avals[guarded] == graph.avals[slot] else None
    if op.name == "real" and (product := graph.maker.get(op.inputs[0])) and product.name == "mul":
        mirror = graph.maker.get(product.inputs[1])
        is_modulus = mirror and mirror.name == "conj" and mirror.inputs[0] == product.inputs[0]
        return Squares("square", slot, other=product.inputs[0]) if is_modulus else None
    if op.name == "dot_general" and len({facts.identity[s] for s in op.inputs}) == 1:
        (left, right), (left_batch, right_batch) = op.params["dimension_numbers"]
        is_paired = left == right and left_batch == right_batch and graph.avals[slot].ndim == len(left_batch)
        return Squares("product", slot, other=op.inputs[0]) if is_paired else None

    weights = [s for s in op.inputs[op.name == "div" :] if is_weight(s)]
    if (op.name in ("mul", "div") or _sums_a_vector(facts, op)) and len(weights) == 1:
        way, other = op.name, weights[0]
    elif op.name == "scatter-add" and op.inputs[1] not in facts.moves:
        way, other = op.name, op.inputs[1]
    elif op.name == "select_n" and op.inputs[0] not in facts.moves:
        way, other = op.name, op.inputs[0]
    elif op.name in _SHAPING or op.name in ("add", "reduce_sum"):
        way, other = "joined" if op.name == "add" else op.name, None
    else:
        return None
    is_blank = lambda s: way == "scatter-add" and s == op.inputs[0] and facts.signs[s] == 0
    parts = tuple(squares(facts, s, depth + 1) for s in op.inputs if s != other and not is_blank(s))
    is_read = all(part and (not part.is_ragged or _keeps_groups(graph, way, slot, part)) for part in parts)
    return Squares(way, slot, parts, other) if is_read else None  # type: ignore[arg-type]


def _sums_a_vector(facts: Facts, op: Op) -> bool:
    """Whether it is a product whose moving factors are vectors that it sums over."""
    is_sum = op.name == "dot_general" and len(op.params["dimension_numbers"][0][0]) == 1
    return is_sum and all(facts.graph.avals[slot].ndim == 1 for slot in facts.moving(op))


def _keeps_groups(graph: Graph, way: str, slot: int, part: Squares) -> bool:
    is_entrywise = way in ("div", "joined", "mul") and graph.avals[part.slot].shape == graph.avals[slot].shape
    return is_entrywise or way == "scatter-add"
