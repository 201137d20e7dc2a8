"""A sparse Jacobian or Hessian: its places from the program, and its values from a few products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.linalg.sparse import ragged
from pdsolve.linalg.sparse.block import dense_block
from pdsolve.linalg.sparse.colouring import colour
from pdsolve.linalg.sparse.indexed import RUN, take
from pdsolve.tracing.node import Node
from pdsolve.tracing.sparsity.reading import jacobian_pattern

LinearMap = Callable[[Array], Array]


class _Sweep(Node):
    """Products with one linear map, whose results give consecutive runs of the entries.

    Attributes:
        colours: product `k` is with the vector that marks the places at which some row of this is `k`.
        firsts: the first entry that each product gives.
        picks: where each entry lies in its product, and then room for a last run of the longest length.
    """

    static_fields = ("longest",)

    def __init__(self, colours: np.ndarray, products: np.ndarray, picks: np.ndarray) -> None:
        """`products` is sorted, and holds the colour with which each entry is read."""
        used, counts = np.unique(products, return_counts=True)
        self.colours = np.where(np.isin(colours, used), np.searchsorted(used, colours), -1).astype(np.int32)
        self.longest, self.firsts = int(counts.max(initial=0)), ragged.starts(counts)[:-1].astype(np.int32)
        self.picks = np.pad(picks, (0, self.longest)).astype(np.int32)

    def values(self, apply: LinearMap, dtype: Any) -> Array:
        """Each run is written at the longest length, and the next overwrites its excess."""

        def read(values: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            k, first = turn
            product = apply((self.colours == k).any(axis=0).astype(dtype)).astype(dtype)
            picks = lax.dynamic_slice(self.picks, (first,), (self.longest,), allow_negative_indices=False)
            run = take(product, picks)
            return lax.dynamic_update_slice(values, run, (first,), allow_negative_indices=False), None

        if not self.longest:
            return jnp.zeros(0, dtype)
        turns: Any = jnp.arange(len(self.firsts), dtype=jnp.int32), self.firsts
        return lax.scan(read, jnp.zeros(len(self.picks), dtype), turns)[0][: -self.longest]


class Pattern(Node):
    """The places at which a matrix can have entries, and how to read them. Its leaves are NumPy arrays.

    Attributes:
        rows: of the entries, which are distinct.
        columns: of the entries.
        block: the shape of a dense block, which the first entries fill row by row.
        products: how many products `values` takes.
    """

    static_fields = ("block", "products", "dtype")

    def __init__(self, rows: np.ndarray, columns: np.ndarray, sweeps: tuple[_Sweep, ...], dtype: Any) -> None:
        block = dense_block(rows, columns)
        rest = np.setdiff1d(np.arange(len(rows)), block, assume_unique=True)
        # Neighbours often share a row or a column, and a product would wait for each sum in turn.
        rest = rest[np.argsort(np.arange(len(rest)) % (len(rest) // RUN + 1), kind="stable")]
        self.order, self.block = np.append(block, rest).astype(np.int32), block.shape
        self.rows, self.columns = (part[self.order].astype(np.int32) for part in (rows, columns))
        self.sweeps = sweeps
        self.products, self.dtype = sum(len(sweep.firsts) for sweep in sweeps), np.dtype(dtype)

    def values(self, apply: LinearMap, transposed: LinearMap) -> Array:
        """The entries of the matrix with these products. Each map is traced at most once."""
        parts = [sweep.values(own, self.dtype) for sweep, own in zip(self.sweeps, (apply, transposed))]
        return take(jnp.concatenate(parts), self.order)


def jacobian(fn: Callable[[Array], Array], x: Any, *, most_entries: float) -> Pattern | None:
    """The pattern of the Jacobian of a function of vectors like `x`, or None if it has too many entries."""
    found = jacobian_pattern(fn, x, most_entries)
    if found is None:
        return None
    rows, columns = found.tocoo().coords
    of_columns, of_rows, is_by_column = colour(rows, columns, found.shape)
    products = np.where(is_by_column, of_columns[columns], of_rows[rows])
    order = np.lexsort((products, ~is_by_column))
    forward, backward = np.split(order, [np.count_nonzero(is_by_column)])
    sweeps = (
        _Sweep(of_columns[None], products[forward], rows[forward]),
        _Sweep(of_rows[None], products[backward], columns[backward]),
    )
    return Pattern(rows[order], columns[order], sweeps, x.dtype)


def hessian(gradient: Callable[[Array], Array], x: Any, *, most_entries: float) -> Pattern | None:
    """The pattern of the lower triangle of a gradient's Jacobian, or None if that has too many entries."""
    found = jacobian_pattern(gradient, x, 2 * most_entries)
    if found is None:
        return None
    # The reading errs only towards too many entries, so one whose mirror image is missing is zero.
    rows, columns = found.multiply(found.T).tocoo().coords
    if np.count_nonzero(rows >= columns) > most_entries:
        return None
    of_columns, of_rows, is_by_column = colour(rows, columns, found.shape)
    of_rows = np.where(of_rows < 0, -1, of_rows + of_columns.max(initial=-1) + 1)
    products = np.where(is_by_column, of_columns[columns], of_rows[rows])
    lower = np.flatnonzero(rows >= columns)
    order = lower[np.argsort(products[lower], kind="stable")]
    sweep = _Sweep(
        np.stack([of_columns, of_rows]), products[order], np.where(is_by_column, rows, columns)[order]
    )
    return Pattern(rows[order], columns[order], (sweep,), x.dtype)
