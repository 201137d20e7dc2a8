"""Quadratic and linear programs from arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdsolve.model.arguments import as_array, strong_dtype
from pdsolve.model.problem import Problem
from pdsolve.model.sets import Box
from pdsolve.model.sparse import Sparse, is_sparse
from pdsolve.tracing.arrays import known

_LARGEST_DENSE_CHECK = 500
_INDEFINITE = 1e-4  # public data rounded to a few digits is indefinite by about 1e-5 of its diagonal


def qp(
    P: Any, q: Any, A: Any = None, l: Any = None, u: Any = None, *, bounds: Any = None, constant: Any = 0
) -> Problem:
    """Minimize `x @ P @ x / 2 + q @ x + constant` subject to `l <= A @ x <= u` and the bounds.

    The rows are the problem's `within`, so their multipliers are `solution.multipliers.within`.

    Args:
        P: symmetric and positive semidefinite, with both triangles given; None for zero. A matrix may
            be dense, `scipy.sparse`, `BCOO`, or a linear function `x -> P @ x`.
        q: the linear cost.
        A: the matrix of the rows, if there are any.
        l: their lower limits: None, a scalar or a vector, with infinities where there is none.
        u: their upper limits. A row with `l == u` is an equality.
        bounds: `(lower, upper)`, as in `Problem`.
        constant: added to the objective.
    """
    P, A = (Sparse(M) if is_sparse(M) else M for M in (P, A))
    dtype = strong_dtype(
        [leaf for leaf in jax.tree.leaves((P, q, A)) if hasattr(leaf, "dtype")]
    ) or jnp.result_type(float)
    q, constant = as_array("q", q, dtype), as_array("constant", constant, dtype)
    if q.ndim != 1:
        raise ValueError(f"q must be a vector, but has shape {q.shape}.")
    n = q.shape[0]
    P, A = (None if M is None else matrix(name, M, n, dtype) for name, M in [("P", P), ("A", A)])
    if P is None:
        objective = lambda x: q @ x + constant
    else:
        require_convex("P", P, n)
        objective = lambda x: x @ (times(P, x) / 2 + q) + constant
    if A is None:
        if l is not None or u is not None:
            raise ValueError("l and u limit the rows of A, but A is None. Limits on x itself go in bounds.")
        return Problem(objective, np.zeros(n, dtype), bounds=bounds)
    rows = jax.eval_shape(lambda x: times(A, x), q).shape
    l, u = (
        as_array(name, side, dtype)
        for name, side in [("l", -np.inf if l is None else l), ("u", np.inf if u is None else u)]
    )
    for name, side in [("l", l), ("u", u)]:
        if side.shape not in ((), (1,), rows):
            raise ValueError(
                f"{name} must have one entry for each of the {rows[0]} rows of A, but has shape {side.shape}."
            )
    if known(l) is not None and known(u) is not None and not np.all(known(l) <= known(u)):  # type: ignore[operator]
        raise ValueError("l exceeds u in some row, or one of them holds NaN. Each row needs l <= u.")
    return Problem(objective, np.zeros(n, dtype), within=(lambda x: times(A, x), Box(l, u)), bounds=bounds)


def lp(
    c: Any, A: Any = None, l: Any = None, u: Any = None, *, bounds: Any = None, constant: Any = 0
) -> Problem:
    """Minimize `c @ x + constant` subject to `l <= A @ x <= u` and the bounds; see `qp`."""
    if np.ndim(c) != 1:
        raise ValueError(f"c must be a vector, but has shape {np.shape(c)}.")
    return qp(None, c, A, l, u, bounds=bounds, constant=constant)


def matrix(name: str, M: Any, columns: int, dtype: Any) -> Any:
    """A dense array or a `Sparse` in the given dtype; a linear function stays as it is."""
    if callable(M):
        return M
    if is_sparse(M):
        M = Sparse(M)
        M = M._with(values=M.values.astype(dtype))
    else:
        M = as_array(name, M, dtype)
    if len(M.shape) != 2 or M.shape[1] != columns:
        raise ValueError(f"{name} must be a matrix with {columns} columns, but has shape {M.shape}.")
    return M


def times(M: Any, x: jax.Array) -> jax.Array:
    """The product with a result of `matrix`."""
    return M(x) if callable(M) else M @ x


def require_convex(name: str, P: Any, n: int) -> None:
    """Refuses a P that is known to be lopsided or indefinite. A traced one is left to the solve."""
    if callable(P):
        return
    if P.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, but has shape {P.shape}.")
    parts = [known(leaf) for leaf in jax.tree.leaves(P)]
    if any(part is None for part in parts) or not np.isfinite(parts[0]).all():  # type: ignore[arg-type]
        return
    import scipy.sparse as sp

    host: Any = sp.csr_array((parts[0], (parts[1], parts[2])), P.shape) if isinstance(P, Sparse) else parts[0]
    host = host.astype(np.float64)
    diagonal = host.diagonal()
    # With a unit diagonal, neither check depends on the variables' units.
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.finfo(P.dtype).eps * abs(host).max() or 1))
    scaled = host * unit * unit[:, None]
    if abs(scaled - scaled.T).max() > np.finfo(P.dtype).eps ** 0.5:
        raise ValueError(f"{name} must be symmetric. If it holds one triangle, add the other.")
    if not _is_definite(scaled + _INDEFINITE * (sp.eye_array(n) if sp.issparse(scaled) else np.eye(n))):
        raise ValueError(
            f"{name} must be positive semidefinite, or the problem is not convex. To maximize, negate."
        )


def _is_definite(M: Any) -> bool:
    """By factoring; a sparse matrix that is too large for that is searched for a negative direction."""
    if not isinstance(M, np.ndarray) and M.shape[0] > _LARGEST_DENSE_CHECK:
        from scipy.linalg import eigvalsh_tridiagonal

        v, previous = np.random.default_rng(0).standard_normal(M.shape[0]), np.zeros(M.shape[0])
        alphas, betas = list[float](), [0.0]
        v /= np.linalg.norm(v)
        while len(alphas) < 50 and (not alphas or betas[-1] > 1e-10):  # Lanczos
            w = M @ v - betas[-1] * previous
            alphas.append(v @ w)
            w -= alphas[-1] * v
            betas.append(float(np.linalg.norm(w)))
            previous, v = v, w / max(betas[-1], 1e-300)
        return bool(M.diagonal().min() > 0 and eigvalsh_tridiagonal(alphas, betas[1:-1])[0] > 0)
    try:
        np.linalg.cholesky(M if isinstance(M, np.ndarray) else M.toarray())
    except np.linalg.LinAlgError:
        return False
    return True
