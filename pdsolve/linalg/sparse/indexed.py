"""Reads and updates the entries of a vector by index: many at once or, in a CPU kernel, one by one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import entry, with_entry
from pdsolve.tracing.kernels.lowering import if_in_a_kernel

UNCHECKED: dict[str, Any] = dict(mode="promise_in_bounds", wrap_negative_indices=False)
RUN = 8  # entries in one turn of a kernel's loop, whose own bookkeeping takes as long as four


def take(v: Any, indices: Any) -> Array:
    return v.at[indices].get(**UNCHECKED) if indices.ndim else entry(v, indices)


def add(v: Array, indices: Any, terms: Array) -> Array:
    return v.at[indices].add(terms, **UNCHECKED)


def window(runs: Any, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(runs, first, count, allow_negative_indices=False)


def set_runs(
    vectors: list[Array], parts_at: Callable[[Array, int], list[Array]], span: Any, most: int
) -> Any:
    """Sets a `span` of each vector's runs to `parts_at(start, count)`. Up to `most` runs may change."""

    def set_from(run: Array, vectors: list[Array], runs: int = 1) -> list[Array]:
        put = lambda v, part: lax.dynamic_update_slice(v, part, (RUN * run,), allow_negative_indices=False)
        return list(map(put, vectors, parts_at(RUN * run, RUN * runs)))

    return if_in_a_kernel(
        lambda: lax.fori_loop(span[0], span[1], set_from, vectors), lambda: set_from(span[0], vectors, most)
    )


def add_terms(v: Array, term: Callable[..., Array], lists: Sequence[Any], span: Any, most: int) -> Array:
    """`v[targets] += term(v, *others)`, for `targets, *others = lists`. No term may read a target.

    Each list has a row for each run of entries. The `span` is the first row and the end of those that
    count, which are at `most` so many; the lists must be long enough for that.
    """

    def at_once() -> Array:
        targets, *others = (window(runs, span[0], most).ravel() for runs in lists)
        counts = lax.iota(jnp.int32, most * RUN) < RUN * (span[1] - span[0])
        return add(v, targets, jnp.where(jnp.expand_dims(counts, range(1, v.ndim)), term(v, *others), 0))

    def add_run(k: Array, v: Array) -> Array:
        def add_one(v: Array, parts: Any) -> tuple[Array, None]:
            return with_entry(v, parts[0], entry(v, parts[0]) + term(v, *parts[1:])), None

        return lax.scan(add_one, v, [entry(runs, k) for runs in lists], unroll=True)[0]

    return if_in_a_kernel(lambda: lax.fori_loop(span[0], span[1], add_run, v), at_once)
