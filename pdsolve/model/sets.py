"""The built-in sets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.model.spectral import positive_part
from pdsolve.model.term import Pieces, Set, nonnegative, parameter
from pdsolve.tracing.arrays import clip, divide, known, norm


class Box(Set):
    """`lower <= u <= upper`, entry by entry. A limit may be None or infinite."""

    coupled_axes = 0

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = parameter("Box", "lower", -np.inf if lower is None else lower, signed=True)
        self.upper = parameter("Box", "upper", np.inf if upper is None else upper, signed=True)
        try:
            np.broadcast_shapes(np.shape(self.lower), np.shape(self.upper))
        except ValueError:
            raise ValueError("Box: lower and upper must have one shape, or be scalars.") from None
        low, high = known(self.lower), known(self.upper)
        if low is not None and high is not None and (low > high).any():
            raise ValueError("Box: lower exceeds upper, so the set is empty. The order is Box(lower, upper).")

    def pieces(self, like: Array) -> Pieces:
        dtype = jnp.result_type(like, float)
        return Pieces(jnp.asarray(self.lower, dtype), jnp.asarray(self.upper, dtype))

    def project(self, v: Array) -> Array:
        return clip(v, *self.pieces(v)[:2])


class Ball(Set):
    """The Euclidean norm along the last axis is at most `radius`: a scalar, or one for each vector."""

    coupled_axes = 1

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = parameter("Ball", "radius", radius)

    def project(self, v: Array) -> Array:
        radius, length = nonnegative(self.radius, v)[..., None], norm(v)
        inside = length < radius
        return v * jnp.where(inside, 1, divide(jnp.where(inside, 0, radius), length))


def simplex_threshold(v: Array, total: Array) -> Array:
    """The level such that the excess of `v` over it sums to `total` along the last axis, which is kept."""
    ordered = -jnp.sort(-lax.stop_gradient(v), axis=-1)
    levels = (jnp.cumsum(ordered, axis=-1) - total) / jnp.arange(1, v.shape[-1] + 1, dtype=v.dtype)
    # Recomputed from the support, so that ties in the sort do not reach the derivative.
    support = (v > levels.max(-1, keepdims=True)) | (v == ordered[..., :1])
    excess = jnp.sum(jnp.where(support, v, 0), axis=-1, keepdims=True) - total
    return excess / jnp.sum(support, axis=-1, keepdims=True, dtype=v.dtype)


class Simplex(Set):
    """Nonnegative entries that sum to `total` along the last axis."""

    coupled_axes = 1

    def __init__(self, total: Any = 1.0) -> None:
        self.total = parameter("Simplex", "total", total)

    def project(self, v: Array) -> Array:
        excess = v - simplex_threshold(v, nonnegative(self.total, v)[..., None])
        return jnp.where(excess <= 0, 0, excess)


class SecondOrderCone(Set):
    """Along the last axis, the last entry is at least the norm of the others."""

    coupled_axes = 1

    def project(self, v: Array) -> Array:
        length, top = norm(v[..., :-1]), v[..., -1:]
        height = (length + top) / 2
        on_surface = jnp.concatenate([v[..., :-1] * divide(height, length), height], axis=-1)
        return jnp.where(length <= -top, 0, jnp.where(length <= top, v, on_surface))


class PSDCone(Set):
    """Symmetric positive semidefinite matrices, in the last two axes."""

    coupled_axes = 2

    def project(self, v: Array) -> Array:
        if v.ndim < 2 or v.shape[-1] != v.shape[-2]:
            raise ValueError(f"PSDCone needs square matrices, not shape {v.shape}.")
        nearest = positive_part((v + v.mT) / 2)
        return (nearest + nearest.mT) / 2
