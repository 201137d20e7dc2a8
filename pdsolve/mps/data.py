"""What an MPS or QPS file holds, and its `Problem`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy  # it loads scipy.sparse on first use

if TYPE_CHECKING:
    from pdsolve import Problem


@dataclass(frozen=True, eq=False, repr=False)
class MPSData:
    """A file's arrays and names, in float64 and in the file's own order and sense.

        minimize or maximize   x'Px/2 + q'x + constant
        subject to             l <= Ax <= u,   bounds[0] <= x <= bounds[1]

    Attributes:
        name: The text of the NAME line.
        sense: `"minimize"` or `"maximize"`.
        P: The whole symmetric matrix. A linear program has no entry in it.
        q: The objective's row.
        constant: Minus the right-hand side of the objective's row.
        A: Every other row. A second `N` row is among them, with infinite limits.
        l: The lower limits of the rows.
        u: The upper limits of the rows.
        bounds: The lower and upper bounds of the columns.
        row_names: The names of the rows of `A`, which also label `solution.multipliers.within`.
        column_names: The names of the columns, which also label `solution.x`.
    """

    name: str
    sense: Literal["minimize", "maximize"]
    P: scipy.sparse.csr_array
    q: np.ndarray
    constant: float
    A: scipy.sparse.csr_array
    l: np.ndarray
    u: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]

    @property
    def sign(self) -> int:
        """1 or -1: `sign * solution.objective` is the objective in the file's own sense."""
        return -1 if self.sense == "maximize" else 1

    def problem(self) -> Problem:
        """Builds the sparse `Problem`, which minimizes `sign` times the file's objective.

        It is in float64 if JAX's 64-bit mode is on, and in float32 otherwise.

        Raises:
            ValueError: If the objective is not convex (concave, for a maximization), or if a
                coefficient is too large for float32.
        """
        # Imported here so that reading a file, or refusing it, does not wait for JAX.
        import jax

        from pdsolve import problems

        largest = max(np.abs(v).max(initial=0) for v in (self.P.data, self.q, self.A.data, self.constant))
        if largest > float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max):
            raise ValueError(
                f"a coefficient of size {largest:g} overflows float32: "
                "call `jax.config.update('jax_enable_x64', True)` before reading the file"
            )
        q, constant = self.sign * self.q, self.sign * self.constant
        if self.P.nnz == 0:
            return problems.lp(q, self.A, self.l, self.u, bounds=self.bounds, constant=constant)
        try:
            return problems.qp(
                self.sign * self.P, q, self.A, self.l, self.u, bounds=self.bounds, constant=constant
            )
        except ValueError as error:
            if "semidefinite" not in str(error):
                raise
            shape, side = ("convex", "positive") if self.sign > 0 else ("concave", "negative")
            raise ValueError(
                f"the objective to {self.sense} is not {shape}: its matrix must be {side} semidefinite"
            ) from None

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        kind = "QP" if self.P.nnz else "LP"
        return f"<MPSData {self.name!r}: {kind} to {self.sense}, {rows} x {columns}, {self.A.nnz} nonzeros>"
