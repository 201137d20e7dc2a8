"""Basis pursuit denoising, and the constrained and fused lasso."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.drivers.options import checked_count
from pdsolve.model.functions import Stack, Sum
from pdsolve.model.problem import Problem
from pdsolve.model.prox import L1
from pdsolve.model.sets import SecondOrderCone
from pdsolve.model.sparse import Sparse
from pdsolve.model.term import parameter
from pdsolve.problems.linear_maps import dtype_of, of_product, right_side, row_blocks, width
from pdsolve.problems.quadratic import matrix, times
from pdsolve.tracing.arrays import full_precision, known


def basis_pursuit(
    A: Any, b: Any, radius: Any = 0, *, dictionary: Any = None, bounds: Any = None, size: int | None = None
) -> Problem:
    """Minimize `|x|_1` subject to `|A @ dictionary @ x - b|^2 <= radius^2`.

    With dense matrices the constraint is a `Composite`, so `BLALM` updates a block cheaply.

    Args:
        A: the measurements: dense, `scipy.sparse`, `BCOO`, or a linear function that is never stored.
        b: what was observed.
        radius: the norm of the noise. A plain 0 states the equality `A @ dictionary @ x == b`.
        dictionary: a matrix or a linear function that turns the sparse x into the signal.
        bounds: `(lower, upper)` on x, as in `Problem`.
        size: the number of variables, where no matrix tells it.
    """
    M, b, x0 = _measurements(A, b, dictionary, size)
    radius = _radius("basis_pursuit", radius, x0.dtype)
    if known(radius) == 0:
        rows = dict(equality=of_product(lambda product, x: product - b, M))
    else:
        limit = radius * abs(radius)  # a negative radius that is traced makes the problem infeasible
        rows = dict(inequality=of_product(lambda product, x: jnp.sum((product - b) ** 2) - limit, M))
    return Problem(None, x0, regularizer=L1(), bounds=bounds, **rows)


def blockwise_basis_pursuit(
    A: Any,
    b: Any,
    radius: Any,
    blocks: int,
    *,
    dictionary: Any = None,
    bounds: Any = None,
    size: int | None = None,
    subgradient: bool = False,
) -> Problem:
    """Minimize `|x|_1` subject to `|A_i @ x - b_i| <= radius / sqrt(blocks)` for each block of rows.

    The constraint is a `Stack` in the second-order cone, of which `PDIG` reads one block at a time.

    Args:
        A: the measurements, as in `basis_pursuit`. Each block of a function costs a whole product.
        b: what was observed.
        radius: the norm of the noise.
        blocks: into how many consecutive blocks the rows are cut, as evenly as possible.
        dictionary: a matrix or a linear function that is applied to x before `A`.
        bounds: `(lower, upper)` on x, as in `Problem`.
        size: the number of variables, where no matrix tells it.
        subgradient: states `|x|_1` as a nonsmooth `Sum`, as the paper on `PDIG` does, in place of a
            regularizer. Only the incremental methods can take that.
    """
    A, D, b, x0 = _factors(A, b, dictionary, size)
    blocks = _parts("blocks", blocks, b)
    top = _radius("blockwise_basis_pursuit", radius, x0.dtype) / blocks**0.5
    residual, data = row_blocks(A, b, blocks)
    cone = Stack(lambda x, block: jnp.append(residual(x if D is None else times(D, x), block), top), data)
    shares = Sum(lambda x, share: share * jnp.abs(x).sum(), np.full(blocks, 1 / blocks, x0.dtype))
    objective, regularizer = (shares, None) if subgradient else (None, L1())
    return Problem(objective, x0, within=(cone, SecondOrderCone()), regularizer=regularizer, bounds=bounds)


def lasso(
    A: Any,
    b: Any,
    weight: Any,
    *,
    fusion: Any = None,
    equality: tuple[Any, Any] | None = None,
    inequality: tuple[Any, Any] | None = None,
    bounds: Any = None,
    components: int | None = None,
    size: int | None = None,
    subgradient: bool = False,
) -> Problem:
    """Minimize `|A @ x - b|^2 / 2 + weight * |x|_1 + fusion * |diff(x)|_1` under linear constraints.

    Each function of a dense matrix is a `Composite`, for `BLALM`, unless `components` is given.

    Args:
        A: the design. Any matrix here may be dense, `scipy.sparse`, `BCOO`, or a linear function.
        b: the response.
        weight: of the l1 norm: a scalar, or one for each variable.
        fusion: the weight of the differences between neighbors, if they are to count.
        equality: `(E, e)` for `E @ x == e`.
        inequality: `(G, h)` for `G @ x <= h`.
        bounds: `(lower, upper)`, as in `Problem`.
        components: for the incremental methods, makes the squares a `Sum` of so many blocks of rows,
            and each constraint a `Stack` of at most as many. Multipliers then have a row for each block.
        size: the number of variables, if `A` is a function.
        subgradient: puts the l1 norms in the objective, an equal share in each component, as the paper
            on `PDIG` does. Only the incremental methods can take that.
    """
    n, dtype = width("A", A, size), dtype_of(A, b, equality, inequality)
    A = matrix("A", A, n, dtype)
    b = right_side("b", b, A, n, dtype)
    count = None if components is None else _parts("components", components, b)
    sparsity = _l1("weight", weight, n)
    flatness = None if fusion is None else _l1("fusion", fusion, n - 1)

    def cost(residual: Array, x: Array) -> Array:
        if not subgradient:
            return residual @ residual / 2
        norms = sparsity.value(x) + (0 if flatness is None else flatness.value(jnp.diff(x)))
        return residual @ residual / 2 + norms / (count or 1)

    if count is None:
        objective = of_product(lambda product, x: cost(product - b, x), A)
    else:
        residual, data = row_blocks(A, b, count)
        objective = Sum(lambda x, block: cost(residual(x, block), x), data)
    return Problem(
        objective,
        np.zeros(n, dtype),
        equality=_constraint("equality", equality, n, dtype, count),
        inequality=_constraint("inequality", inequality, n, dtype, count),
        penalty=None if subgradient or flatness is None else (jnp.diff, flatness),
        regularizer=None if subgradient else sparsity,
        bounds=bounds,
    )


def _constraint(name: str, pair: Any, n: int, dtype: Any, count: int | None) -> Callable[..., Any] | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair of a matrix and a right-hand side.")
    M = matrix(f"The matrix of {name}", pair[0], n, dtype)
    side = right_side(f"The right-hand side of {name}", pair[1], M, n, dtype)
    if count is None or not side.size:
        return of_product(lambda product, x: product - side, M)
    return Stack(*row_blocks(M, side, min(count, side.size), fill=float(name == "inequality")))


def _factors(A: Any, b: Any, dictionary: Any, size: int | None) -> tuple[Any, Any, Any, Any]:
    """The checked measurements, dictionary and observations, and the start."""
    dtype = dtype_of(A, b, dictionary)
    n = (
        width("A", A, size)
        if dictionary is None or callable(dictionary)
        else width("dictionary", dictionary, size)
    )
    D = None if dictionary is None else matrix("dictionary", dictionary, n, dtype)
    x0 = np.zeros(n, dtype)
    length = n if D is None else right_side("The signal", 0, D, n, dtype).size
    A = matrix("A", A, length, dtype)
    return A, D, right_side("b", b, A, length, dtype), x0


def _measurements(A: Any, b: Any, dictionary: Any, size: int | None) -> tuple[Any, Any, Any]:
    """The map from x to what is observed, which is stored only if both of its factors are dense."""
    A, D, b, x0 = _factors(A, b, dictionary, size)
    if D is None:
        return A, b, x0
    if any(callable(M) or isinstance(M, Sparse) for M in (A, D)):
        return (lambda x: times(A, times(D, x))), b, x0
    with full_precision():
        return A @ D, b, x0


def _radius(owner: str, radius: Any, dtype: Any) -> Any:
    radius = parameter(owner, "radius", radius)
    if jnp.ndim(radius):
        raise ValueError(f"{owner}: radius must be one number, but has shape {radius.shape}.")
    return radius if isinstance(radius, float) else radius.astype(dtype)


def _l1(name: str, weight: Any, size: int) -> L1:
    weight = parameter("lasso", name, weight)
    if jnp.shape(weight) not in ((), (size,)):
        raise ValueError(
            f"lasso: {name} must be a scalar or have {size} entries, but has shape {weight.shape}."
        )
    return L1(weight)


def _parts(name: str, count: int, b: Any) -> int:
    count = checked_count(name, count, 1)
    if count > b.size:
        raise ValueError(f"{name} = {count}, but there are only {b.size} rows to share among them.")
    return count
