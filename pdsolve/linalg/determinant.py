"""The logarithm of a determinant, whose derivatives are products and not more factorizations."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from pdsolve.tracing.arrays import full_precision


@jax.custom_jvp
def log_determinant(u: Array) -> Array:
    """Of the symmetric part. NaN unless that is definite, which keeps a solver to where it is concave."""
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(u), axis1=-2, axis2=-1)).sum(-1)


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.sum(_inverse(*primals) * tangents[0], axis=(-2, -1))


@jax.custom_jvp
def _inverse(u: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(u.shape[-1], dtype=u.dtype), u.shape)
    return cho_solve((jnp.linalg.cholesky(u), True), identity)


@_inverse.defjvp
@full_precision()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse, (change,) = _inverse(*primals), tangents
    # In the other order, the GPU compiler can fail to tile the products for a batch.
    return inverse, inverse @ ((change + change.mT) / -2 @ inverse)
