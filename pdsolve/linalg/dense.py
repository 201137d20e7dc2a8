"""Dense linear algebra. For small matrices on a CPU, `tracing/kernels/` turns it into loops."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

COLUMNS_AT_ONCE = 128  # bounds the memory that forming a matrix from products takes
_PIECE = 2**15  # columns; a product of much longer rows leaves the cache


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which fuses with what follows."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def matrix_of(product: Callable[[Array], Array], size: int, dtype: object) -> Array:
    """The products with each unit vector, as rows."""
    index = jnp.arange(size, dtype=jnp.int32)
    column = lambda j: product((index == j).astype(dtype))  # type: ignore[arg-type]
    blocks = -(-size // COLUMNS_AT_ONCE)
    width = -(-size // blocks)  # equal blocks, so that the product is compiled once
    return lax.map(column, jnp.arange(blocks * width, dtype=jnp.int32), batch_size=width)[:size]


def gram(rows: Array) -> Array:
    """`rows @ rows.T`."""
    pieces = rows.shape[1] // _PIECE
    if pieces < 4:
        return jnp.inner(rows, rows)

    def add_piece(k: Array, total: Array) -> Array:
        piece = lax.dynamic_slice_in_dim(rows, k * _PIECE, _PIECE, 1, allow_negative_indices=False)
        return total + piece @ piece.T

    rest = rows[:, pieces * _PIECE :]
    return lax.fori_loop(0, pieces, add_piece, rest @ rest.T)


def definite_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factors a symmetric matrix, and returns `rhs -> solution`. If it is not definite, that is NaN."""
    # LAPACK stores columns, hence the transposes. To clear the unread triangle would add a third to the time.
    upper = lax.linalg.cholesky_p.bind(matrix.T).T
    return lambda rhs: cho_solve((upper, False), rhs)
