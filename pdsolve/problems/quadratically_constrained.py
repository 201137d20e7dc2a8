"""Quadratically constrained quadratic programs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.model.arguments import as_array
from pdsolve.model.functions import Composite, Stack
from pdsolve.model.problem import Problem
from pdsolve.model.sparse import is_sparse
from pdsolve.problems.linear_maps import dtype_of, of_product, right_side
from pdsolve.problems.quadratic import matrix, require_convex, times
from pdsolve.tracing.arrays import known


def qcqp(
    P: Any,
    q: Any,
    Q: Any,
    c: Any,
    d: Any,
    *,
    A: Any = None,
    b: Any = None,
    bounds: Any = None,
    constant: Any = 0,
    stacked: bool = False,
) -> Problem:
    """Minimize `x @ P @ x / 2 + q @ x + constant` under quadratic inequalities, `A @ x == b` and the bounds.

    Inequality j is `x @ Q[j] @ x / 2 + c[j] @ x + d[j] <= 0`. Each function of dense matrices is a
    `Composite`, so `BLALM` updates a block cheaply.

    Args:
        P: symmetric and positive semidefinite; None for zero. Any matrix here may be dense,
            `scipy.sparse`, `BCOO`, or a linear function.
        q: the linear cost.
        Q: a list of m matrices like `P`, or one array of shape (m, n, n).
        c: of shape (m, n).
        d: of shape (m,).
        A: the matrix of the equalities, if there are any.
        b: their right-hand side.
        bounds: `(lower, upper)`, as in `Problem`.
        constant: added to the objective.
        stacked: makes the inequalities a `Stack` instead, for the incremental methods.
    """
    dtype = dtype_of(P, q, Q, c, d, A, b)
    q, c, d, constant = (as_array(*named, dtype) for named in dict(q=q, c=c, d=d, constant=constant).items())
    if q.ndim != 1 or d.ndim != 1 or not d.size or c.shape != d.shape + q.shape:
        raise ValueError(
            f"q, c and d must have shapes (n,), (m, n) and (m,), but have {q.shape}, {c.shape} and {d.shape}."
        )
    n = q.size
    if P is None:
        objective: Any = lambda x: q @ x + constant
    else:
        objective = of_product(lambda Px, x: x @ (Px / 2 + q) + constant, _convex("P", P, n, dtype))
    if (A is None) != (b is None):
        raise ValueError("A and b state the equalities together. Pass both, or neither.")
    equality = None
    if A is not None:
        A = matrix("A", A, n, dtype)
        b = right_side("b", b, A, n, dtype)
        equality = of_product(lambda Ax, x: Ax - b, A)
    inequality = _quadratics(Q, c, d, stacked)
    return Problem(objective, np.zeros(n, dtype), inequality=inequality, equality=equality, bounds=bounds)


def _convex(name: str, M: Any, n: int, dtype: Any) -> Any:
    M = matrix(name, M, n, dtype)
    require_convex(name, M, n)
    return M


def _quadratics(Q: Any, c: Any, d: Any, stacked: bool) -> Callable[[Array], Array]:
    (m, n), is_list = c.shape, isinstance(Q, list | tuple)
    if not (is_list or (not is_sparse(Q) and np.ndim(Q) == 3)) or len(Q) != m:
        raise ValueError(
            f"Q must be a list of {m} matrices, one for each entry of d, or have shape {(m, n, n)}."
        )
    quadratic = lambda Qx, x, c, d: (Qx / 2 + c) @ x + d

    if is_list and any(callable(M) or is_sparse(M) for M in Q):
        matrices = [_convex(f"Q[{j}]", M, n, c.dtype) for j, M in enumerate(Q)]
        products = [lambda x, M=M: jnp.asarray(times(M, x), x.dtype) for M in matrices]
        if stacked:
            data = np.arange(m, dtype=np.int32), c, d
            return Stack(lambda x, row: quadratic(jax.lax.switch(row[0], products, x), x, *row[1:]), data)
        return lambda x: quadratic(jnp.stack([product(x) for product in products]), x, c, d)

    Q = as_array("Q", Q, c.dtype)
    if Q.shape != (m, n, n):
        raise ValueError(f"Q must have shape {(m, n, n)}, like c, but has shape {Q.shape}.")
    if (host := known(Q)) is not None:
        for j, M in enumerate(host):
            _convex(f"Q[{j}]", M, n, c.dtype)
    if stacked:
        return Stack(lambda x, row: quadratic(row[0] @ x, x, *row[1:]), (Q, c, d))
    return Composite(lambda Qx, x: quadratic(Qx, x, c, d), Q)
