"""A matrix that is held as its entries."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pdsolve.linalg.operators import Operator
from pdsolve.linalg.sparse.indexed import RUN, add, add_terms, take
from pdsolve.tracing.node import Node


class SparseMatrix(Operator, Node):
    """A pytree. Its entries are at distinct places, but for zeros; a symmetric one lists only a triangle."""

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
        whole_runs = lambda part: jnp.pad(part, (0, -values.size % RUN))
        self.values, self.rows, self.columns = map(whole_runs, (values, rows, columns))
        self.shape, self.is_symmetric = shape, is_symmetric

    def _times(self, values: Array, v: Array, *, transposed: bool = False) -> Array:
        def added(total: Array, *parts: Array) -> Array:
            term, runs = lambda _, source, value: value * take(v, source), values.size // RUN
            return add_terms(total, term, [part.reshape(runs, RUN) for part in parts], (0, runs), runs)

        into, out_of = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        total = jnp.zeros(self.shape[transposed], values.dtype)
        if not values.size:
            return total
        total = added(total, into, out_of, values)
        return (
            added(total, out_of, into, jnp.where(into == out_of, 0, values)) if self.is_symmetric else total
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
