"""A sparse matrix that JAX functions can capture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import unwrapped
from pdsolve.tracing.node import Node
from pdsolve.tracing.sparse_product import sparse_product, triplets

_BAND = 2**16  # entries of a vector that one core's own cache holds


def is_sparse(matrix: Any) -> bool:
    """Whether this is a `Sparse`, a SciPy sparse matrix or a `BCOO`."""
    return isinstance(matrix, Sparse) or hasattr(matrix, "tocoo") or hasattr(matrix, "n_sparse")


class Sparse(Node):
    """A `scipy.sparse` or `BCOO` matrix for use in a problem's functions: `A @ x`, `y @ A`, `A.T`.

    It never becomes dense. It is a pytree, so its `values` can be batched and differentiated.

    Attributes:
        values: the entries; those at one position add up.
        rows: their row indices.
        columns: their column indices.
        shape: the matrix's shape.
    """

    static_fields = ("shape",)
    __array_ufunc__ = None  # so that NumPy leaves `y @ A` to this class
    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int]

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix) or len(matrix.shape) != 2 or getattr(matrix, "n_sparse", 2) != 2:
            raise TypeError(
                f"matrix must be a two-dimensional scipy.sparse or BCOO matrix, not {type(matrix).__name__}. "
                "A dense array needs no wrapper."
            )
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        if max(self.shape) >= 2**31:
            raise ValueError(f"matrix has shape {self.shape}, but its indices must fit in 32 bits.")
        if isinstance(matrix, Sparse):
            values, rows, columns = matrix.values, matrix.rows, matrix.columns
        elif hasattr(matrix, "tocoo"):
            values, rows, columns = _in_bands(matrix)
        else:
            listed = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            values, rows, columns = triplets(listed.data, listed.indices, self.shape)
        self.values, self.rows, self.columns = (_on_device(part) for part in (values, rows, columns))

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        """The transpose."""
        return self._with(shape=self.shape[::-1], rows=self.columns, columns=self.rows)

    def __matmul__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"A sparse matrix of shape {self.shape} cannot multiply an array of shape {x.shape}."
            )
        return sparse_product(self.values, self.rows, self.columns, self.shape[0], x)

    def __rmatmul__(self, y: Any) -> Array:
        return (self.T @ jnp.asarray(y).T).T

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, entries={jnp.shape(self.values)})"


def _in_bands(matrix: Any) -> tuple[Any, Any, Any]:
    """A SciPy matrix's entries, in the order in which a product is quickest.

    It sweeps the longer vector once for each band of the shorter, and jumps about only within the band.
    """
    if matrix.dtype.kind in "iu" and matrix.dtype.itemsize < 8:
        matrix = matrix.tocoo(copy=True)  # entries at one position are about to be added up
        matrix.data = matrix.data.astype(np.int64)
    is_tall = matrix.shape[0] >= matrix.shape[1]
    entries = (matrix.tocsr() if is_tall else matrix.tocsc()).tocoo()
    rows, columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
    order = np.argsort((columns if is_tall else rows) // _BAND, kind="stable")
    return entries.data[order], rows[order], columns[order]


def _on_device(part: Any) -> Array:
    """One copy, which every problem that captures the matrix shares."""
    return part if isinstance(part, jax.Array) else jax.device_put(unwrapped(np.array(part)))
