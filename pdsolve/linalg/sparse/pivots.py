"""Elimination in a fixed order, which replaces a pivot that rounding has destroyed."""

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import entry


def repaired(pivot: Array, terms: Array, sign: Array) -> Array:
    """The pivot, unless it has the wrong sign or is lost in the rounding of the terms that it sums."""
    eps = float(jnp.finfo(pivot.dtype).eps)
    sign = lax.select(sign == 0, jnp.where(pivot < 0, -1, jnp.ones_like(sign)), sign)
    substitute = lax.select(terms == 0, lax.full_like(terms, eps**0.5), eps**0.75 * terms)
    return lax.select(sign * pivot <= eps * terms, sign * lax.max(lax.abs(pivot), substitute), pivot)


def dense_factors(blocks: Array, terms: Array, signs: Array) -> tuple[Array, Array]:
    """The inverse of `L`, and `D`, from the lower triangles of a stack of matrices.

    Elimination turns `[A, I]` into `[D L', inverse of L]`. Each column of the inverse takes the place of the
    one that has just been eliminated. A turn begins with the update by the pivot before, so it is in place.
    """
    index = jnp.arange(blocks.shape[1], dtype=jnp.int32)

    def turn(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, terms, pivots, multipliers, row = state
        rows = jnp.where(index == k - 1, 0, rows) - multipliers[:, :, None] * row[:, None]
        row = entry(rows, k, 1)
        pivot = repaired(*(entry(part, k, 1) for part in (row, terms, signs)))[:, None]
        multipliers = jnp.where(index > k, row / pivot, 0)
        terms += jnp.abs(multipliers * row)
        return rows, terms, jnp.where(index == k, pivot, pivots), multipliers, jnp.where(index == k, 1, row)

    start = blocks.mT, terms, *[jnp.zeros_like(terms)] * 3
    rows, _, pivots, *_ = lax.fori_loop(jnp.int32(0), jnp.int32(len(index)), turn, start)
    return jnp.where(index < index[:, None], rows, index == index[:, None]), pivots
