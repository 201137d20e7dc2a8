"""A cone program whose data are sparse affine functions of a vector of parameters, as a JAX function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from pdsolve.cvxpy.cones import blocks_of
from pdsolve.model.problem import Problem
from pdsolve.model.sparse import Sparse

_FEW_ENTRIES, _DENSE_SHARE = 2**12, 0.1


class _Vector:
    """`tensor @ (parameters, 1)`. It stays a NumPy array if no parameter enters."""

    def __init__(self, tensor: Any) -> None:
        tensor = scipy.sparse.csc_array(tensor)
        self.constant, self.rest = tensor[:, [-1]].toarray().ravel(), tensor[:, :-1].tocsr()
        self.rest.eliminate_zeros()

    def __call__(self, parameters: Array) -> Any:
        constant, rest = self.constant.astype(parameters.dtype), self.rest
        if not rest.nnz:
            return constant
        if np.diff(rest.indptr).max() > 1:
            return constant + Sparse(rest.astype(parameters.dtype)) @ parameters
        is_used, first = np.diff(rest.indptr) > 0, np.minimum(rest.indptr[:-1], rest.nnz - 1)
        picked = rest.data[first].astype(parameters.dtype) * parameters[rest.indices[first]]
        return constant + jnp.where(is_used, picked, 0)


class _Matrix:
    """A matrix whose entry at (row, column) gains `value` times one of the parameters, or times 1."""

    def __init__(
        self, rows: Any, columns: Any, which: Any, values: Any, shape: tuple[int, int], width: int
    ) -> None:
        places, size = rows.astype(np.int64) * shape[1] + columns, shape[0] * shape[1]
        distinct, index = np.unique(places, return_inverse=True)
        self.shape, self.is_dense = shape, size <= max(_FEW_ENTRIES, len(distinct) / _DENSE_SHARE)
        index, count = (places, size) if self.is_dense else (index, len(distinct))
        self.entries = _Vector(scipy.sparse.coo_array((values, (index, which)), (count, width)))
        self.rows, self.columns = (part.astype(np.int32) for part in np.divmod(distinct, shape[1]))

    def __call__(self, parameters: Array) -> Callable[[Array], Array]:
        matrix = self.entries(parameters)
        if self.is_dense:
            matrix = matrix.reshape(self.shape)
        else:
            blank = Sparse(scipy.sparse.coo_array(self.shape))
            matrix = blank._with(values=matrix, rows=self.rows, columns=self.columns)
        return lambda x: matrix @ x


class ParametricProgram:
    """From CVXPY's `ParamConeProg`, whose tensors have a row for each entry of the data, column by column."""

    def __init__(self, program: Any) -> None:
        self.n, self.m, self.blocks = program.x.size, program.constr_size, blocks_of(program)
        n, m, width = self.n, self.m, program.q.shape[1]
        self.cost, self.curvature = _Vector(program.q), None
        if program.P is not None:
            P = scipy.sparse.coo_array(program.P)
            columns, rows = np.divmod(P.row, n)
            both = (
                np.append(rows, columns),
                np.append(columns, rows),
                np.tile(P.col, 2),
                np.tile(P.data / 2, 2),
            )
            self.curvature = _Matrix(*both, (n, n), width)
        self.bounds = [
            fixed if tensor is None else _Vector(tensor)
            for fixed, tensor in [
                (program.lower_bounds, program.lb_tensor),
                (program.upper_bounds, program.ub_tensor),
            ]
        ]
        self.rows = []
        if self.blocks:
            # A column for each pair of a variable and a parameter that occurs, so that rows can be picked.
            A = scipy.sparse.coo_array(program.A)
            columns, rows = np.divmod(A.row.astype(np.int64), m)
            pairs, index = np.unique(columns * width + A.col, return_inverse=True)
            whole = scipy.sparse.csr_array((A.data, (rows, index)), (m, max(len(pairs), 1)))
            self.rows = [self._split((block.select @ whole).tocoo(), pairs, width) for block in self.blocks]

    def _split(self, part: Any, pairs: np.ndarray, width: int) -> tuple[_Matrix, _Vector]:
        """The last column is the offset."""
        columns, which = np.divmod(pairs[part.col], width)
        last, count = columns == self.n, part.shape[0]
        matrix = _Matrix(
            part.row[~last], columns[~last], which[~last], part.data[~last], (count, self.n), width
        )
        return matrix, _Vector(
            scipy.sparse.coo_array((part.data[last], (part.row[last], which[last])), (count, width))
        )

    def problem(self, parameters: Array) -> Problem:
        cost, bend = self.cost(parameters), self.curvature and self.curvature(parameters)
        linear, constant = cost[:-1], cost[-1]
        within = [block.within(G(parameters), h(parameters)) for block, (G, h) in zip(self.blocks, self.rows)]
        return Problem(
            lambda x: linear @ x + constant + (x @ bend(x) / 2 if bend else 0),
            np.zeros(self.n, parameters.dtype),
            within=within or None,
            bounds=tuple(limit(parameters) if callable(limit) else limit for limit in self.bounds),
        )

    def duals(self, multipliers: Any, dtype: Any) -> Array:
        """Those of CVXPY's rows, from the problem's."""
        parts = [y.ravel() @ Sparse(b.select.astype(dtype)) for b, y in zip(self.blocks, multipliers or ())]
        return -sum(parts, jnp.zeros(self.m, dtype))
