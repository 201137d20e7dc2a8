"""Follows values that are in order, from `sort`, `top_k` or a spectrum, through slices and reversals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.kinks.graph import Graph
from pdsolve.tracing.kinks.signs import Facts
from pdsolve.tracing.program import Op


class Weighted(NamedTuple):
    """Along the last axis, values and the weights of their ranks, that of the largest first."""

    values: Array
    weights: Array

    def astype(self, dtype: Any) -> "Weighted":
        return Weighted(self.values.astype(dtype), self.weights.astype(dtype))

    @property
    def all_weights(self) -> Array:
        """With one zero for all the ranks that have none."""
        return self.weights if self.weights.shape == self.values.shape else then_zero(self.weights)


def then_zero(v: Array) -> Array:
    return jnp.concatenate([v, jnp.zeros_like(v[..., :1])], -1)


class Ranks(NamedTuple):
    """The entries, eigenvalues or singular values of `sign * source` along an axis, the largest ranked 0."""

    kind: str
    source: int
    form: Any
    axis: int
    ranks: range
    total: int
    sign: int = 1

    @property
    def bend(self) -> int:
        """That of their sum: 1 if they are the largest, -1 the smallest, and 0 if it has none."""
        bend = 1 if 0 in self.ranks else -1 if self.total - 1 in self.ranks else 0
        return 0 if abs(self.ranks.step) > 1 or (self.kind == "singular" and bend != self.sign) else bend


def in_order(graph: Graph, op: Op, given: Ranks | None) -> tuple[int, Ranks] | None:
    """The output that is in order, if there is one."""
    source, params = op.inputs[0], op.params
    aval, last = graph.avals[source], graph.avals[op.outputs[0]].ndim - 1
    if aval.dtype.kind != "f":
        return None
    if op.name == "sort" and len(op.inputs) == 1:
        axis, size = params["dimension"], aval.shape[params["dimension"]]
        return op.outputs[0], Ranks("largest", source, (axis,), axis, range(size)[::-1], size)
    if op.name == "top_k":
        axis = params.get("axis", last)
        return op.outputs[0], Ranks("largest", source, (axis,), axis, range(params["k"]), aval.shape[axis])
    if op.name == "eigh" and not params.get("subset_by_index"):
        size = aval.shape[-1]
        return op.outputs[1], Ranks("eigen", source, params["lower"], last - 1, range(size)[::-1], size)
    if op.name == "svd" and not params.get("subset_by_index"):
        size = min(aval.shape[-2:])
        return op.outputs[0], Ranks("singular", source, None, last, range(size), size)
    if given is None:
        return None
    axis, ranks, top = given.axis, given.ranks, given.total - 1
    if op.name == "neg":
        ranks = range(top - ranks.start, top - ranks.stop, -ranks.step)
        return op.outputs[0], given._replace(ranks=ranks, sign=-given.sign)
    if op.name == "rev" and tuple(params["dimensions"]) == (axis,):
        return op.outputs[0], given._replace(ranks=ranks[::-1])
    if op.name == "slice":
        stride = params["strides"][axis] if params["strides"] else 1
        cut = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
        is_whole = graph.avals[op.outputs[0]].size * len(ranks) == aval.size * len(ranks[cut])
        return (op.outputs[0], given._replace(ranks=ranks[cut])) if is_whole and ranks[cut] else None
    return None


def weighted_sum(facts: Facts, op: Op, ordered: Mapping[int, Ranks]) -> tuple[Ranks, int] | None:
    """For `sort(u) @ weights`, or the sum of `sort(u) * weights`: the ranks and the slot of the weights."""
    product = facts.graph.maker.get(op.inputs[0]) if op.name == "reduce_sum" else op
    if not product or (op.name, product.name) not in (("dot_general",) * 2, ("reduce_sum", "mul")):
        return None
    values, weights = sorted(product.inputs, key=lambda slot: slot not in facts.moves)
    if values not in ordered or weights in facts.moves:
        return None
    given, avals = ordered[values], facts.graph.avals
    if op.name == "reduce_sum":
        is_summed = given.axis in op.params["axes"] and avals[op.inputs[0]].shape == avals[values].shape
    else:
        summed = op.params["dimension_numbers"][0][op.inputs.index(values)]
        is_summed = tuple(summed) == (given.axis,) and avals[weights].ndim == 1
    return (given, weights) if is_summed else None
