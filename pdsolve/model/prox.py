"""The built-in terms."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pdsolve.model.sets import simplex_threshold
from pdsolve.model.spectral import shrink_singular_values
from pdsolve.model.term import Pieces, Term, nonnegative, parameter
from pdsolve.tracing.arrays import clip, divide, norm


class Weighted(Term):
    """A term with a nonnegative weight: a scalar, or one for each group of coupled entries."""

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = parameter(type(self).__name__, "weight", weight)

    def _weight(self, like: Array) -> Array:
        return nonnegative(self.weight, like)[(..., *[None] * (self.coupled_axes or 0))]


class L1(Weighted):
    """`sum(weight * |u|)`, with a scalar weight or one for each entry."""

    coupled_axes = 0

    def pieces(self, like: Array) -> Pieces:
        return Pieces(slope_below=-self._weight(like), slope_above=self._weight(like))

    def value(self, u: Array) -> Array:
        return jnp.sum(self._weight(u) * jnp.abs(u))

    def prox(self, v: Array, step: Array) -> Array:
        return self.pieces(v).prox(v, step)


class Hinge(Weighted):
    """`sum(weight * max(u, 0))`, with a scalar weight or one for each entry."""

    coupled_axes = 0

    def pieces(self, like: Array) -> Pieces:
        return Pieces(low=-jnp.inf, slope_below=0.0, slope_above=self._weight(like))

    def value(self, u: Array) -> Array:
        return jnp.sum(self._weight(u) * jnp.maximum(u, 0))

    def prox(self, v: Array, step: Array) -> Array:
        return self.pieces(v).prox(v, step)


class L2(Weighted):
    """`weight` times the Euclidean norm along the last axis, summed over the others: the group lasso."""

    coupled_axes = 1

    def value(self, u: Array) -> Array:
        return jnp.sum(self._weight(u) * norm(u))

    def prox(self, v: Array, step: Array) -> Array:
        length, cut = norm(v), step * self._weight(v)
        return v * jnp.where(length < cut, 0, 1 - divide(cut, length))

    def _dual_prox(self, v: Array, step: Array) -> Array:
        """A projection. A CPU vectorizes it only along one long axis of groups."""
        groups, weight = v.reshape(-1, v.shape[-1]), jnp.broadcast_to(self._weight(v), (*v.shape[:-1], 1))
        weight = weight.reshape(-1, 1)
        square = jnp.maximum(jnp.sum(groups**2, axis=1, keepdims=True), weight**2)
        return (groups * weight * jnp.sqrt(1 / jnp.where(square == 0, 1, square))).reshape(v.shape)


class LInf(Weighted):
    """`weight` times the largest magnitude along the last axis, summed over the others."""

    coupled_axes = 1

    def value(self, u: Array) -> Array:
        return jnp.sum(self._weight(u) * jnp.max(jnp.abs(u), axis=-1, keepdims=True))

    def prox(self, v: Array, step: Array) -> Array:
        level = simplex_threshold(jnp.abs(v), step * self._weight(v))
        return jnp.where(level <= 0, 0, clip(v, -level, level))


class Nuclear(Weighted):
    """`weight` times the sum of the singular values of the matrices in the last two axes."""

    coupled_axes = 2

    def value(self, u: Array) -> Array:
        return jnp.sum(self._weight(u)[..., 0] * jnp.linalg.svd(u, compute_uv=False))

    def prox(self, v: Array, step: Array) -> Array:
        if v.ndim < 2:
            raise ValueError(f"Nuclear needs matrices, not shape {v.shape}.")
        return shrink_singular_values(v, step * self._weight(v))
