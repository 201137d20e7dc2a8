"""The argument of a kink over groups of any sizes, as `segment_max` and `segment_sum` make them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.kinks.graph import Graph


class Groups(NamedTuple):
    """Along the last axis, values and the flat index of the result that each belongs to."""

    values: Array
    owners: Array

    def astype(self, dtype: Any) -> "Groups":
        return self._replace(values=self.values.astype(dtype))

    def of_owners(self, results: Array) -> Array:
        """For each value, its group's entry."""
        return jnp.take_along_axis(results, self.owners, -1, mode="promise_in_bounds")

    def pooled(self, way: str, first: float, count: int) -> Array:
        """The values of each of so many groups, joined to `first` by "add" or "max"."""

        def pool(values: Array, owners: Array) -> Array:
            return getattr(jnp.full(count, first, values.dtype).at[owners], way)(values)

        return jnp.vectorize(pool, signature="(n),(n)->(m)")(*self)


def along_last_axis(values: Array) -> Groups:
    owners = jnp.arange(math.prod(values.shape[:-1]), dtype=jnp.int32)
    return Groups(values.ravel(), jnp.repeat(owners, values.shape[-1]))


def joined(parts: Sequence[Groups]) -> Groups:
    return Groups(*map(jnp.concatenate, zip(*parts)))


def scattered(updates: Groups, graph: Graph, slot: int, indices: Array, neutral: float) -> Groups:
    """The groups after the scatter that gives this slot. What it drops becomes `neutral`."""
    op = graph.maker[slot]
    whole, given, axes = (
        graph.avals[slot].shape,
        graph.avals[op.inputs[2]].shape,
        op.params["dimension_numbers"],
    )
    windows, single = iter(axes.update_window_dims), (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = [1 if axis in single else given[next(windows)] for axis in range(len(whole))]
    places = jnp.arange(math.prod(whole), dtype=jnp.int32).reshape(whole)
    mode = "clip" if op.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    targets = lax.gather(places, indices, lax.GatherDimensionNumbers(*axes), sizes, mode=mode, fill_value=-1)
    owners = updates.of_owners(targets.ravel())
    return Groups(jnp.where(owners < 0, neutral, updates.values), jnp.maximum(owners, 0))
