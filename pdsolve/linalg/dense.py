"""Dense linear algebra that, for small matrices, is written as loops.

Calling a library takes longer than such a loop, and splits the kernel that would hold a whole solve.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

_SMALL_PRODUCT = 2**16  # multiply-adds
_SMALL_ORDER = 32
_PIECE = 2**15  # columns; a product of much longer rows leaves the cache


def _entry(a: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, k, axis, keepdims=False, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which fuses with what follows."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def product(left: Array, right: Array) -> Array:
    """`left @ right` for two matrices."""
    if len(left) * right.size > _SMALL_PRODUCT:
        return left @ right
    return lax.map(lambda row: row @ right, left)


def gram(rows: Array) -> Array:
    """`rows @ rows.T`."""
    if len(rows) * rows.size <= _SMALL_PRODUCT:
        return lax.map(lambda row: rows @ row, rows)
    pieces = rows.shape[1] // _PIECE
    if pieces < 4:
        return rows @ rows.T

    def add_piece(k: Array, total: Array) -> Array:
        piece = lax.dynamic_slice_in_dim(rows, k * _PIECE, _PIECE, 1, allow_negative_indices=False)
        return total + piece @ piece.T

    rest = rows[:, pieces * _PIECE :]
    return lax.fori_loop(0, pieces, add_piece, rest @ rest.T)


def definite_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factors a symmetric matrix, and returns `rhs -> solution`. If it is not definite, that is NaN."""
    size = len(matrix)
    if size > _SMALL_ORDER:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lambda rhs: cho_solve((lower, True), rhs)
    index = jnp.arange(size, dtype=jnp.int32)

    def add_row(k: Array, upper: Array) -> Array:
        row = _entry(matrix, k) - _entry(upper, k, 1) @ upper
        row = jnp.where(index >= k, row * lax.rsqrt(_entry(row, k)), 0)
        return lax.dynamic_update_index_in_dim(upper, row, k, 0, allow_negative_indices=False)

    upper = lax.fori_loop(jnp.int32(0), jnp.int32(size), add_row, jnp.zeros_like(matrix))
    pivots = diagonal(upper)

    def substitute(triangle: Array, rhs: Array, backwards: bool) -> Array:
        """Solves with the transpose of `triangle`."""
        eliminators = jnp.where(index[:, None] == index, 0, triangle / pivots[:, None])
        eliminate = lambda v, row: (v - _entry(v, row[0]) * row[1], None)
        return lax.scan(eliminate, rhs, (index, eliminators), reverse=backwards)[0] / pivots

    return lambda rhs: substitute(upper.T, substitute(upper, rhs, False), True)
