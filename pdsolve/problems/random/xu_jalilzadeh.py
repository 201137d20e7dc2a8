"""The instances of Xu's experiments on `LALM` and of Jalilzadeh's on `PDIG`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array

from pdsolve.drivers.options import checked_count
from pdsolve.model.functions import Composite, Stack
from pdsolve.model.problem import Problem
from pdsolve.problems import finite_minimax, quadratically_constrained, sparse_recovery
from pdsolve.tracing.arrays import full_precision


def qcqp(key: Array, n: int = 2000, m: int = 10, *, stacked: bool = False, dtype: Any = float) -> Problem:
    """Xu's QCQP: n variables in [-10, 10], and m inequalities that hold strictly at zero.

    The linear terms are standard normal. The paper leaves the rest open: here each matrix is
    `I + G @ G.T / k`, for a standard normal G with k = n / 4 columns, and each d is uniform on [-1.5, -0.5].
    """
    return _qcqp(key, checked_count("n", n, 1), checked_count("m", m, 1), stacked, dtype)


# Under jit the template does not factor the matrices to check what is true by construction.
@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _qcqp(key: Array, n: int, m: int, stacked: bool, dtype: Any) -> Problem:
    Q, c, d = _quadratics(key, n, m + 1, dtype)
    return quadratically_constrained.qcqp(Q[0], c[0], Q[1:], c[1:], d[1:], bounds=(-10, 10), stacked=stacked)


def minimax(key: Array, n: int = 50, m: int = 10, *, stacked: bool = False, dtype: Any = float) -> Problem:
    """The least maximum over [-10, 10]^n of m quadratics, drawn like those of `qcqp`.

    They are a `Composite` or, if `stacked`, a `Stack`.
    """
    Q, c, d = _quadratics(key, checked_count("n", n, 1), checked_count("m", m, 1), dtype)
    stack = Stack(lambda x, row: (row[0] @ x / 2 + row[1]) @ x + row[2], (Q, c, d))
    functions = stack if stacked else Composite(lambda Qx, x: (Qx / 2 + c) @ x + d, Q)
    return finite_minimax.minimax(functions, jnp.zeros_like(c[0]), bounds=(-10, 10))


@partial(jax.jit, static_argnums=(1, 2, 3))
def _quadratics(key: Array, n: int, m: int, dtype: Any) -> tuple[Array, Array, Array]:
    keys, rank = jax.random.split(key, 3), max(n // 4, 1)
    G = jax.random.normal(keys[0], (m, n, rank), dtype)
    with full_precision():
        Q = jnp.eye(n, dtype=dtype) + G @ G.mT / rank
    return Q, jax.random.normal(keys[1], (m, n), dtype), jax.random.uniform(keys[2], (m,), dtype, -1.5, -0.5)


def basis_pursuit(
    key: Array,
    n: int = 100,
    m: int = 50,
    *,
    nonzeros: int = 5,
    noise: Any = 0.1,
    operator: bool = False,
    dtype: Any = float,
) -> Problem:
    """Xu's basis pursuit denoising: m standard normal measurements of a sparse x with n entries.

    The noise is a random vector of norm `noise`, which is also the radius. With `operator`, the
    measurements are m rows of a circulant matrix and the signal is sparse in the cosine basis; neither
    matrix is stored.
    """
    n, m, keys = checked_count("n", n, 1), checked_count("m", m, 1), jax.random.split(key, 4)
    x, error = _sparse_vector(keys[0], n, nonzeros, dtype), _noise(keys[1], 1, m, noise, dtype)
    if not operator:
        A = jax.random.normal(keys[2], (m, n), dtype)
        with full_precision():
            return sparse_recovery.basis_pursuit(A, A @ x + error, noise)
    if m > n:
        raise ValueError(f"A circulant matrix has only n = {n} rows to choose from, but m = {m}.")
    kernel, rows = jax.random.normal(keys[2], (n,), dtype), jax.random.permutation(keys[3], n)[:m]
    measure = lambda signal: jnp.fft.irfft(jnp.fft.rfft(kernel) * jnp.fft.rfft(signal), n)[rows]
    cosines = lambda x: jax.scipy.fft.idct(x, norm="ortho")
    return sparse_recovery.basis_pursuit(
        measure, measure(cosines(x)) + error, noise, dictionary=cosines, size=n
    )


def blockwise_basis_pursuit(
    key: Array,
    n: int = 100,
    blocks: int = 10,
    *,
    rows: int = 5,
    nonzeros: int = 5,
    noise: Any = 0.1,
    subgradient: bool = False,
    dtype: Any = float,
) -> Problem:
    """Like `basis_pursuit`, in blocks of `rows` measurements that share the noise equally; x in [-10, 10]."""
    n, blocks, rows = (checked_count(*named, 1) for named in dict(n=n, blocks=blocks, rows=rows).items())
    keys = jax.random.split(key, 3)
    A = jax.random.normal(keys[0], (blocks * rows, n), dtype)
    with full_precision():
        b = A @ _sparse_vector(keys[1], n, nonzeros, dtype) + _noise(keys[2], blocks, rows, noise, dtype)
    return sparse_recovery.blockwise_basis_pursuit(
        A, b, noise, blocks, bounds=(-10, 10), subgradient=subgradient
    )


def _sparse_vector(key: Array, n: int, nonzeros: int, dtype: Any) -> Array:
    value_key, place_key = jax.random.split(key)
    chosen = jax.random.permutation(place_key, n) < checked_count("nonzeros", nonzeros, 0)
    return jnp.where(chosen, jax.random.normal(value_key, (n,), dtype), 0)


def _noise(key: Array, blocks: int, rows: int, length: Any, dtype: Any) -> Array:
    error = jax.random.normal(key, (blocks, rows), dtype)
    error /= jnp.linalg.norm(error, axis=1, keepdims=True) * blocks**0.5
    return jnp.asarray(length, dtype) * error.ravel()


def lasso(
    key: Array,
    n: int = 40,
    components: int = 1000,
    *,
    weight: Any = 0.1,
    fusion: Any = None,
    scale: Any = None,
    subgradient: bool = False,
    dtype: Any = float,
) -> Problem:
    """Jalilzadeh's constrained lasso: ascending coefficients in [-10, 10], from components of n + 5 rows.

    A quarter of the true coefficients are negative, a quarter positive and the rest zero; the noise has
    deviation 0.1. The design's entries are normal with deviation `scale`, which the paper leaves open:
    by default `1 / sqrt(n + 5)`. The other options are those of `problems.lasso`.
    """
    n, components = checked_count("n", n, 2), checked_count("components", components, 1)
    keys, rows, quarter = jax.random.split(key, 3), components * (n + 5), max(n // 4, 1)
    negative, positive = jnp.sort(jax.random.uniform(keys[0], (2, quarter), dtype, 0, 10))
    x = jnp.concatenate([negative - 10, jnp.zeros(n - 2 * quarter, dtype), positive])
    C = jax.random.normal(keys[1], (rows, n), dtype) * jnp.asarray(
        (n + 5) ** -0.5 if scale is None else scale, dtype
    )
    with full_precision():
        d = C @ x + 0.1 * jax.random.normal(keys[2], (rows,), dtype)
    ascending = -np.diff(np.eye(n, dtype=C.dtype), axis=0)
    return sparse_recovery.lasso(
        C,
        d,
        weight,
        fusion=fusion,
        inequality=(ascending, 0),
        bounds=(-10, 10),
        components=components,
        subgradient=subgradient,
    )
