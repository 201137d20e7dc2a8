"""Finds what CVXPY's cone program spells at length, and pdsolve takes as it was written.

A row on one of the user's variables is a bound. A variable that CVXPY added for an atom of the objective
gives way to that atom: the argument of a square, or the value of an entropy or a logarithm.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

_FILL = 4  # how many times the program's entries the Hessian may hold once squares are substituted


class Entries(NamedTuple):
    """Some of the program's rows, each with one of its variables and that one's constant coefficient."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def at(self, index: Any) -> "Entries":
        return Entries(*(part[index] for part in self))


class Presolve:
    """Reads a `ParamConeProg`, given which of its variables are CVXPY's own.

    Attributes:
        defined: equalities that each give a variable of the quadratic term, and that variable.
        entropies: the three rows of exponential cones whose first is a variable that only has a cost. Each
            of the others has one variable, or none and the coefficient zero.
        limits: rows that are bounds, at most one for each side of a variable.
        size: the number of variables.
        kept: those that remain.
        is_row: whether each row does.
    """

    def __init__(self, program: Any, is_added: np.ndarray) -> None:
        n, m, dims = program.x.size, program.constr_size, program.cone_dims
        A = scipy.sparse.coo_array(program.A if m else (0, 1))
        A.eliminate_zeros()
        columns, rows = np.divmod(A.row.astype(np.int64), max(m, 1))
        is_offset, is_constant = columns == n, A.col == A.shape[1] - 1
        widths = np.bincount(rows[~is_offset], minlength=m)
        plain = Entries(rows, columns, A.data).at(is_constant & ~is_offset)
        # By row: its only entry, if that is constant, and otherwise zero.
        lone, found = Entries(np.arange(m), np.zeros(m, int), np.zeros(m)), plain.at(widths[plain.rows] == 1)
        lone.columns[found.rows], lone.values[found.rows] = found.columns, found.values

        has_lower = _is_bounded(program.lower_bounds, program.lb_tensor, n)
        has_upper = _is_bounded(program.upper_bounds, program.ub_tensor, n)
        is_loose = is_added & (np.bincount(columns, minlength=n + 1)[:n] == 1)
        is_curved = np.zeros(n, bool)
        if program.P is not None:
            is_curved[np.concatenate(np.divmod(scipy.sparse.coo_array(program.P).row, n))] = True

        is_squared = is_loose & is_curved & ~has_lower & ~has_upper
        defined = plain.at((plain.rows < dims.zero) & is_squared[plain.columns])
        defined = defined.at(np.unique(defined.rows, return_index=True)[1])
        fill = min(np.sum(widths[defined.rows] ** 2.0), (n - len(defined.rows)) ** 2)
        self.defined = defined.at(slice(None if 0 < fill <= _FILL * A.nnz else 0))

        cones = m - 3 * (dims.exp + len(dims.p3d)) + np.arange(3 * dims.exp).reshape(-1, 3).T
        is_multiple = (lone.values > 0) & (np.bincount(rows[is_offset], minlength=m) == 0)
        is_priced = is_multiple[cones[0]] & (is_loose & ~is_curved)[lone.columns[cones[0]]]
        is_simple = ((lone.values != 0) | (widths == 0))[cones[1:]].all(0) & widths[cones[1:]].any(0)
        # An entropy's argument can be exponentially small, which floats resolve only beside zero.
        is_resolved = (is_multiple | (widths == 0))[cones[1]]
        is_smooth = np.all(is_priced & is_simple & is_resolved)  # one cone that stays sets the pace
        self.entropies = [lone.at(part) for part in cones[:, : None if is_smooth else 0]]
        for part in self.entropies[1:]:
            has_lower[part.columns[part.values > 0]] = has_upper[part.columns[part.values < 0]] = True

        limits = lone.at(slice(dims.zero, dims.zero + dims.nonneg))
        is_taken = np.where(limits.values > 0, has_lower[limits.columns], has_upper[limits.columns])
        limits = limits.at((limits.values != 0) & ~is_taken & ~is_added[limits.columns])
        self.limits = limits.at(np.unique(2 * limits.columns + (limits.values > 0), return_index=True)[1])

        self.size = n
        self.kept = np.setdiff1d(np.arange(n), np.append(self.defined.columns, self.entropies[0].columns))
        gone = np.concatenate([part.rows for part in (self.defined, self.limits, *self.entropies)])
        self.is_row = ~np.isin(np.arange(m), gone)


def _is_bounded(fixed: Any, tensor: Any, n: int) -> np.ndarray:
    if tensor is not None:
        tensor = scipy.sparse.csr_array(tensor)
        return np.isfinite(tensor @ np.ones(tensor.shape[1]))
    return np.zeros(n, bool) if fixed is None else np.isfinite(fixed)
