"""`lax.cumlogsumexp`, with derivatives that are short enough to compile quickly.

JAX differentiates a tree of `logaddexp`s, which makes a first solve several times slower. Here each sum is
taken relative to its largest term. That shift has no derivative, so only a few products and sums have one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def running_logsumexp(v: Array, *, axis: int, reverse: bool) -> Array:
    """Each pass doubles the number of terms in a sum."""
    turned = lambda v: v[::-1] if reverse else v
    v = turned(jnp.moveaxis(v, axis, 0))
    lags = 2 ** np.arange((len(v) - 1).bit_length(), dtype=np.int32)

    top = _running_maximum(lax.stop_gradient(v))
    # What turns a sum that ends so many entries earlier into the units of this one.
    compose = lambda ratio, lag: (ratio * _delayed(ratio, lag, 0), ratio)
    ratios = lax.scan(compose, jnp.exp(_delayed(top, 1, -np.inf) - top), lags)[1]

    sums, zero = jnp.exp(v - top), jnp.zeros((), v.dtype)
    for lag, ratio in zip(lags.tolist(), jnp.unstack(ratios)):
        sums += ratio * lax.pad(sums, zero, [(lag, -lag, 0)] + [(0, 0, 0)] * (v.ndim - 1))
    # The slope of log(0) would make all others NaN.
    is_empty = (sums == 0).astype(v.dtype)
    return jnp.moveaxis(turned(top + jnp.log(sums + is_empty) + jnp.log(1 - is_empty)), 0, axis)


def _running_maximum(v: Array) -> Array:
    """It is never -inf. Within a `while_loop`, it is not taken for one of the user's kinks."""

    def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        top, lag = carry
        return jnp.maximum(top, _delayed(top, lag, float(jnp.finfo(v.dtype).min))), 2 * lag

    return lax.while_loop(lambda carry: carry[1] <= len(v), widen, (v, jnp.int32(1)))[0]


def _delayed(v: Array, lag: Array | int, filler: float) -> Array:
    return lax.dynamic_slice_in_dim(jnp.concatenate([jnp.full_like(v, filler), v]), len(v) - lag, len(v))
