"""A matrix that is held as its entries."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pdsolve.linalg.operators import Operator
from pdsolve.linalg.sparse.ldl import add, take
from pdsolve.tracing.node import Node


class SparseMatrix(Operator, Node):
    """A pytree. Its entries are at distinct places; a symmetric one lists only a triangle."""

    static_fields = ("shape", "is_symmetric")

    def __init__(
        self,
        values: Array,
        rows: ArrayLike,
        columns: ArrayLike,
        shape: tuple[int, int],
        *,
        is_symmetric: bool = False,
    ) -> None:
        self.values, self.rows, self.columns = values, jnp.asarray(rows), jnp.asarray(columns)
        self.shape, self.is_symmetric = shape, is_symmetric

    def _times(self, values: Array, v: Array, *, transposed: bool = False) -> Array:
        into, out_of = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        total = jnp.zeros(self.shape[transposed], values.dtype)
        if not values.size:
            return total
        total = add(total, into, values * take(v, out_of))
        return (
            add(total, out_of, jnp.where(into == out_of, 0, values) * take(v, into))
            if self.is_symmetric
            else total
        )

    def apply(self, v: Array) -> Array:
        return self._times(self.values, v)

    def transposed(self, w: Array) -> Array:
        return self._times(self.values, w, transposed=True)

    def row_squares(self, weights: Array) -> Array:
        return self._times(self.values**2, weights)

    def column_squares(self, weights: Array) -> Array:
        return self._times(self.values**2, weights, transposed=True)

    def diagonal(self, guess: Array) -> Array:
        own = jnp.where(self.rows == self.columns, jnp.abs(self.values), 0)
        return add(jnp.zeros_like(guess), self.rows, own)
