"""A matrix that is held as its entries."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pdsolve.linalg.operators import Operator
from pdsolve.linalg.sparse.indexed import RUN, add, add_terms, take
from pdsolve.tracing.node import Node


class SparseMatrix(Operator, Node):
    """A pytree. Its entries are at distinct places, but for zeros; a symmetric one lists only a triangle.

    The first of them fill a dense `block` of this shape, row by row.
    """

    static_fields = ("shape", "block", "is_symmetric")

    def __init__(
        self,
        values: Array,
        rows: ArrayLike,
        columns: ArrayLike,
        shape: tuple[int, int],
        block: tuple[int, int],
        *,
        is_symmetric: bool = False,
    ) -> None:
        whole_runs = lambda part: jnp.pad(part, (0, (block[0] * block[1] - values.size) % RUN))
        self.values, self.rows, self.columns = map(whole_runs, (values, rows, columns))
        self.shape, self.block, self.is_symmetric = shape, block, is_symmetric

    def _times(self, values: Array, v: Array, *, transposed: bool = False) -> Array:
        total = self._added(jnp.zeros(self.shape[transposed], values.dtype), values, v, transposed)
        if self.is_symmetric:
            return self._added(total, jnp.where(self.rows == self.columns, 0, values), v, not transposed)
        return total

    def _added(self, total: Array, values: Array, v: Array, transposed: bool) -> Array:
        """`total`, plus the product of the listed entries with `v`."""
        (height, width), way = self.block, slice(None, None, -1 if transposed else 1)
        area = height * width
        if area:
            into, out_of = (self.rows[:area:width], self.columns[:width])[way]
            block, part = values[:area].reshape(height, width), take(v, out_of)
            total = add(total, into, part @ block if transposed else block @ part)
        term, runs = lambda _, source, value: value * take(v, source), (values.size - area) // RUN
        lists = [part[area:].reshape(runs, RUN) for part in (*(self.rows, self.columns)[way], values)]
        return add_terms(total, term, lists, (0, runs), runs) if runs else total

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
