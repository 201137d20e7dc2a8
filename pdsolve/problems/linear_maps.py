"""States a template's linear maps in the form that a block or an incremental method can use."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.drivers.options import checked_count
from pdsolve.model.arguments import as_array, strong_dtype
from pdsolve.model.functions import Composite
from pdsolve.model.sparse import Sparse, is_sparse
from pdsolve.problems.quadratic import times
from pdsolve.tracing.arrays import PyTree, known


def dtype_of(*data: PyTree) -> Any:
    """The dtype of the floating arrays among the data, sparse ones included, or else JAX's default."""
    leaves = jax.tree.leaves(data, is_leaf=is_sparse)
    arrays = [np.zeros(0, a.dtype) if is_sparse(a) else a for a in leaves if hasattr(a, "dtype")]
    return strong_dtype(arrays) or jnp.result_type(float)


def width(name: str, M: Any, size: int | None) -> int:
    """The number of variables: `size` if it is given, or else the number of columns of the matrix."""
    if size is not None:
        return checked_count("size", size, 1)
    if callable(M):
        raise ValueError(f"{name} is a function, which does not tell the number of variables. Pass size.")
    shape = M.shape if hasattr(M, "shape") else np.shape(M)
    if len(shape) != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {shape}.")
    return shape[1]


def right_side(name: str, b: Any, M: Any, columns: int, dtype: Any) -> Any:
    """A vector with one entry for each row of `M`; a scalar is repeated."""
    rows = jax.eval_shape(lambda x: times(M, x), jax.ShapeDtypeStruct((columns,), dtype)).shape
    b = as_array(name, b, dtype)
    if len(rows) != 1 or b.shape not in ((), rows):
        raise ValueError(f"{name} must be a vector shaped like the product, {rows}, but has shape {b.shape}.")
    return _module(b).broadcast_to(b, rows)


def of_product(fn: Callable[[Array, Array], Any], M: Any) -> Callable[[Array], Any]:
    """`x -> fn(M @ x, x)`, declared as a `Composite` if the matrix is dense."""
    if callable(M) or isinstance(M, Sparse):
        return lambda x: fn(times(M, x), x)
    return Composite(fn, M)


def row_blocks(M: Any, b: Any, count: int, fill: float = 0) -> tuple[Callable[[Array, Any], Array], PyTree]:
    """`M @ x - b` in `count` consecutive blocks, as the function and the data of a `Sum` or a `Stack`.

    Short blocks are filled up with rows whose value is `-fill`. A function, or a sparse matrix whose
    pattern is traced, cannot be cut: each block then costs a whole product.
    """
    parts = np.array_split(np.arange(b.shape[0]), count)
    height = len(parts[0])
    index = np.full((count, height), b.shape[0], np.int32)
    for row, part in zip(index, parts):
        row[: len(part)] = part
    offsets = _take(b, index, fill)
    if not (callable(M) or isinstance(M, Sparse)):
        return (lambda x, block: block[0] @ x - block[1]), (_take(M, index, 0), offsets)
    rows = None if callable(M) else known(M.rows)
    if rows is None:
        return (lambda x, block: _take(times(M, x), block[0], 0) - block[1]), (index, offsets)

    firsts = np.cumsum([0, *map(len, parts)])
    order = np.argsort(rows, kind="stable")
    edges = np.searchsorted(rows[order], firsts)
    slots = edges[:-1, None] + np.arange(max(np.diff(edges).max(), 1))
    entries = np.append(order, rows.size)[np.where(slots < edges[1:, None], slots, rows.size)]
    local = np.maximum(_take(rows, entries, 0) - firsts[:-1, None], 0).astype(np.int32)

    def residual(x: Array, block: Any) -> Array:
        values, rows, columns, offset = block
        return jax.ops.segment_sum(values * x[columns], rows, height) - offset

    return residual, (_take(M.values, entries, 0), local, _take(M.columns, entries, 0), offsets)


def _take(array: Any, index: Any, fill: float) -> Any:
    """`array[index]`, where the index one past the end gives `fill`."""
    xp = _module(array)
    return xp.concatenate([array, xp.full((1, *array.shape[1:]), fill, array.dtype)])[index]


def _module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
