"""Shrinks the spectrum of a symmetric matrix, with a derivative that is finite at repeated eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import divide, full_precision, when


@jax.custom_jvp
@jax.jit
def positive_part(matrix: Array) -> Array:
    """The symmetric `matrix` with its negative eigenvalues set to zero."""
    # A slack constraint needs only a factorization, which takes a tenth of the time of a decomposition.
    is_definite = jnp.isfinite(lax.linalg.cholesky(matrix, symmetrize_input=False)).all()
    return when(~is_definite, _clipped_spectrum, matrix)


@full_precision()
def _clipped_spectrum(matrix: Array) -> Array:
    is_finite = _is_finite(matrix)
    values, vectors = jnp.linalg.eigh(jnp.where(is_finite, matrix, 0))
    return jnp.where(is_finite, (vectors * jnp.maximum(values, 0)[..., None, :]) @ vectors.mT, jnp.nan)


def _is_finite(matrix: Array) -> Array:
    """On other matrices LAPACK iterates for long, and may never return."""
    return jnp.isfinite(matrix).all((-2, -1), keepdims=True)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In the eigenbasis each entry is scaled by a divided difference of max(., 0). That is 0 or 1
    # unless the two eigenvalues differ in sign, so nothing is divided by a vanishing gap.
    (matrix,), (direction,) = primals, tangents
    with full_precision():
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
        high = jnp.maximum(values[..., :, None], values[..., None, :])
        low = jnp.minimum(values[..., :, None], values[..., None, :])
        scaled = lambda factors, by: vectors @ (factors * (vectors.mT @ by @ vectors)) @ vectors.mT
        tangent = scaled(jnp.where(low > 0, 1, divide(jnp.maximum(high, 0), high - low)), direction)

        # Eigenvectors have no derivative at repeated eigenvalues, so higher derivatives come from the
        # equation {|M|, dX} = {X, dM} for the positive part X, with {A, B} = AB + BA. The correction
        # is exactly zero in value, and solves that equation as M moves.
        part = positive_part(matrix)
        magnitude = 2 * part - matrix
        change = lambda a: a - lax.stop_gradient(a)
        correction = lax.custom_linear_solve(
            lambda unknown: _anticommutator(magnitude, unknown),
            _anticommutator(change(part), direction) - _anticommutator(change(magnitude), tangent),
            lambda _, rhs: scaled(divide(1, jnp.abs(high) + jnp.abs(low)), rhs),
            symmetric=True,
        )
        return part, tangent + correction


def _anticommutator(a: Array, b: Array) -> Array:
    return a @ b + b @ a


@jax.custom_jvp
def shrink_singular_values(matrix: Array, amount: Array) -> Array:
    """Lowers each singular value by `amount`, down to zero."""
    is_finite = _is_finite(matrix)
    with full_precision():
        left, values, right = jnp.linalg.svd(jnp.where(is_finite, matrix, 0), full_matrices=False)
        return jnp.where(is_finite, (left * jnp.maximum(values[..., None, :] - amount, 0)) @ right, jnp.nan)


@shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.jvp(_shrunk_by_dilation, primals, tangents)


def _shrunk_by_dilation(matrix: Array, amount: Array) -> Array:
    """The eigenvalues of [[0, M], [M', 0]] are the singular values of M with both signs."""
    *batch, rows, columns = matrix.shape
    zeros = lambda size: jnp.zeros((*batch, size, size), matrix.dtype)
    dilation = jnp.block([[zeros(rows), matrix], [matrix.mT, zeros(columns)]])
    shifted = dilation - amount * jnp.eye(rows + columns, dtype=matrix.dtype)
    return 2 * positive_part(shifted)[..., :rows, rows:]
