"""A cone program whose data are sparse affine functions of a vector of parameters, as a JAX function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.scipy.special import rel_entr

from pdsolve.cvxpy.cones import blocks_of, selection
from pdsolve.cvxpy.presolve import Entries, Presolve
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Multipliers
from pdsolve.model.sparse import Sparse

_FEW_ENTRIES, _DENSE_SHARE = 2**14, 0.1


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


class _Rows:
    """The program's `Gx + h`, in the variables that remain."""

    def __init__(self, program: Any, place: np.ndarray, count: int) -> None:
        # A column for each pair of a variable and a parameter that occurs, so that rows can be picked.
        m, self.width, self.count = program.constr_size, program.q.shape[1], count
        A = scipy.sparse.coo_array(program.A if m else (0, 1))
        columns, rows = np.divmod(A.row.astype(np.int64), max(m, 1))
        pairs, index = np.unique(np.append(place, -1)[columns] * self.width + A.col, return_inverse=True)
        self.whole = scipy.sparse.csr_array((A.data, (rows, index)), (m, max(len(pairs), 1)))
        self.columns, self.which = np.divmod(pairs, self.width)

    def split(self, select: Any) -> tuple[_Matrix, _Vector]:
        """`select @ G` and `select @ h`."""
        part = (select @ self.whole).tocoo()
        columns, which, shape = self.columns[part.col], self.which[part.col], (part.shape[0], self.count)
        inner, last = (columns >= 0) & (columns < self.count), columns < 0
        matrix = _Matrix(part.row[inner], columns[inner], which[inner], part.data[inner], shape, self.width)
        offset = scipy.sparse.coo_array(
            (part.data[last], (part.row[last], which[last])), (shape[0], self.width)
        )
        return matrix, _Vector(offset)

    def scaled(self, entries: Entries) -> Any:
        """What picks these rows, and divides them by the negatives of their coefficients."""
        return selection(entries.rows, self.whole.shape[0]).multiply(-1 / entries.values[:, None]).tocsr()


class _Side:
    """The lower bounds, for the sign 1, or the upper: the variables' own, and rows on one variable."""

    def __init__(self, sign: int, fixed: Any, tensor: Any, found: Presolve, rows: _Rows) -> None:
        if tensor is None:
            fixed = np.full(found.size, -sign * np.inf) if fixed is None else fixed
            tensor = scipy.sparse.hstack(
                [scipy.sparse.coo_array((found.size, rows.width - 1)), fixed[:, None]]
            )
        limits = found.limits.at(sign * found.limits.values > 0)
        self.sign, self.given = sign, _Vector(scipy.sparse.csr_array(tensor)[found.kept])
        self.spread = selection(np.searchsorted(found.kept, limits.columns), rows.count).T @ rows.scaled(
            limits
        )
        self.is_row, self.of_rows = np.isin(found.kept, limits.columns), rows.split(self.spread)[1]

    def __call__(self, parameters: Array) -> Any:
        given = self.given(parameters)
        if self.is_row.any():
            return jnp.where(self.is_row, self.of_rows(parameters), given)
        return None if isinstance(given, np.ndarray) and (given == -self.sign * np.inf).all() else given

    def duals(self, multipliers: Array) -> Array | int:
        pushes = jnp.where(self.sign * multipliers < 0, multipliers, 0)
        return pushes @ Sparse(self.spread.astype(pushes.dtype)) if self.is_row.any() else 0


class _Argument:
    """Rows `a * (x - edge)` that must not be negative, or else rows with no variable."""

    def __init__(self, entries: Entries, rows: _Rows, place: np.ndarray) -> None:
        self.columns, self.values = place[entries.columns], entries.values
        select = rows.scaled(entries) if self.values.any() else selection(entries.rows, rows.whole.shape[0])
        self.edge = rows.split(select)[1]

    def __call__(self, parameters: Array, x: Array) -> Array:
        edge = self.edge(parameters)
        return self.values.astype(x.dtype) * (_take(x, self.columns) - edge) if self.values.any() else edge

    def confine(self, parameters: Array, bounds: list[Any], size: int) -> list[Any]:
        """The bounds, tightened to the edges."""
        for side, sign in enumerate((1, -1)):
            if (is_here := sign * self.values > 0).any():
                edges = sign * self.edge(parameters)[is_here]
                edges = jnp.full(size, -jnp.inf, parameters.dtype).at[self.columns[is_here]].max(edges)
                old = bounds[side]
                bounds[side] = (
                    sign * edges if old is None else jnp.where(sign * old > edges, old, sign * edges)
                )
        return bounds


class _Entropy:
    """`weight @ rel_entr(b, c)`, for cones that all have a variable in b or none has, and likewise in c."""

    def __init__(self, entries: list[Entries], rows: _Rows, place: np.ndarray, cost: Any) -> None:
        self.weight = _Vector(cost[entries[0].columns].multiply(-1 / entries[0].values[:, None]))
        self.arguments = [_Argument(part, rows, place) for part in entries[1:]]

    def __call__(self, parameters: Array, x: Array) -> Array:
        return self.weight(parameters) @ rel_entr(*(argument(parameters, x) for argument in self.arguments))


def _take(x: Array, index: np.ndarray) -> Array:
    """As a slice if it is one, which keeps a function separable."""
    return x[index[0] : index[-1] + 1] if (np.diff(index) == 1).all() else x[index]


class ParametricProgram:
    """From CVXPY's `ParamConeProg`, whose tensors have a row for each entry of the data, column by column.

    Attributes:
        place: where each of its variables is in the problem's x, or beyond it if `Presolve` removed it.
    """

    def __init__(self, program: Any, is_added: np.ndarray) -> None:
        n, self.m, found = program.x.size, program.constr_size, Presolve(program, is_added)
        order = np.append(found.kept, found.defined.columns)
        self.n, self.place, self.blocks = len(found.kept), np.full(n, n), blocks_of(program, found.is_row)
        self.place[order] = np.arange(order.size)
        cost, rows = scipy.sparse.csr_array(program.q), _Rows(program, self.place, self.n)
        self.rows = [rows.split(block.select) for block in self.blocks]
        self.cost, self.curvature = _Vector(cost[np.append(order, n)]), None
        if program.P is not None:
            P = scipy.sparse.coo_array(program.P)
            i, j = (self.place[part] for part in np.divmod(P.row, n))
            both = np.append(i, j), np.append(j, i), np.tile(P.col, 2), np.tile(P.data / 2, 2)
            self.curvature = _Matrix(*both, (order.size, order.size), rows.width)
        self.defined = rows.split(rows.scaled(found.defined)) if found.defined.rows.size else None
        _, b, c = found.entropies
        kinds = 3 * np.sign(b.values) + np.sign(c.values)
        self.entropies = [
            _Entropy([part.at(kinds == kind) for part in found.entropies], rows, self.place, cost)
            for kind in np.unique(kinds)
        ]

        self.sides = [
            _Side(1, program.lower_bounds, program.lb_tensor, found, rows),
            _Side(-1, program.upper_bounds, program.ub_tensor, found, rows),
        ]

    def problem(self, parameters: Array) -> Problem:
        cost, bend = self.cost(parameters), self.curvature and self.curvature(parameters)
        defined = self.defined and (self.defined[0](parameters), self.defined[1](parameters))

        def objective(x: Array) -> Array:
            z = jnp.concatenate([x, defined[0](x) + defined[1]]) if defined else x
            value = cost[:-1] @ z + cost[-1] + (z @ bend(z) / 2 if bend else 0)
            return sum((entropy(parameters, x) for entropy in self.entropies), value)

        within = [block.within(G(parameters), h(parameters)) for block, (G, h) in zip(self.blocks, self.rows)]
        bounds = [side(parameters) for side in self.sides]
        for argument in (argument for entropy in self.entropies for argument in entropy.arguments):
            bounds = argument.confine(parameters, bounds, self.n)
        # Bounds that cross are an instance's status, and no error.
        problem = Problem(objective, np.zeros(self.n, parameters.dtype), within=within or None)
        return problem._with(lower=bounds[:1], upper=bounds[1:])

    def duals(self, multipliers: Multipliers, dtype: Any) -> Array:
        """Those of CVXPY's rows, from the problem's. Rows that CVXPY added may have none."""
        parts = [
            -y.ravel() @ Sparse(b.select.astype(dtype)) for b, y in zip(self.blocks, multipliers.within or ())
        ]
        return sum(parts + [side.duals(multipliers.bounds) for side in self.sides], jnp.zeros(self.m, dtype))
