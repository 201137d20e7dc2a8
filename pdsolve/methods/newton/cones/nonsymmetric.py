"""The exponential and power cones.

The scaling and the corrector are those of Dahl and Andersen ("A primal-dual interior-point algorithm for
nonsymmetric exponential-cone optimization"). W is built from a factor, since its own condition soon exceeds
what the arithmetic holds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.methods.newton.cones.base import Cone, Scaling, dot
from pdsolve.tracing.arrays import select

_NEWTON_STEPS = 5


def _entries(v: Array) -> tuple[Array, Array, Array]:
    return v[..., :1], v[..., 1:2], v[..., 2:]


def _triple(*entries: Array) -> Array:
    return lax.concatenate(entries, entries[0].ndim - 1)


def _across(z: Array, s: Array) -> Array:
    """A vector at right angles to both. At the cone's center they are parallel, and have no cross product."""
    cross, (u, v, w) = jnp.cross(z, s), _entries(z)
    return jnp.where(dot(cross, cross) > 1e-6 * dot(z, s) ** 2, cross, _triple(-w, jnp.zeros_like(v), u))


def _root(fn: Callable[[Array], Array], value: Array, guess: Array) -> Array:
    def improve(_: int, q: Array) -> Array:
        here, slope = jax.jvp(fn, (q,), (jnp.ones_like(q),))
        return q - (here - value) / slope

    return lax.fori_loop(0, _NEWTON_STEPS, improve, guess)


class _Nonsymmetric(Cone):
    """A cone of triples with a barrier F of degree three."""

    longest_share = 0.9  # any nearer, iterates leave the central path and x is only as good as the gap's root

    def margin(self, s: Array) -> Array:
        """Positive just inside the cone."""
        raise NotImplementedError

    def dual_margin(self, z: Array) -> Array:
        raise NotImplementedError

    def price_of(self, s: Array) -> Array:
        """The negative gradient of F."""
        raise NotImplementedError

    def slack_of(self, z: Array) -> Array:
        """The inverse of `price_of`."""
        raise NotImplementedError

    def contains(self, s: Array, z: Array) -> Array:
        return (self.margin(s) > 0) & (self.dual_margin(z) > 0)

    def scaling(self, s: Array, z: Array) -> Scaling:
        mu, s_shadow = dot(s, z) / 3, self.slack_of(z)
        z_shadow, price_change = jax.linearize(self.price_of, s)
        stiffen = lambda v: -mu * price_change(v)

        # W maps z to s, and z's distance from the central path to that of s. On the path, any pair will do.
        ds, dz, tangent = s - mu * s_shadow, z - mu * z_shadow, _across(z_shadow, s)
        noise = 1e3 * float(jnp.finfo(s.dtype).eps) * dot(jnp.abs(s), jnp.abs(z))
        ds, dz = select(dot(ds, dz) > 1e-6 * mu + noise, (ds, dz), (tangent, stiffen(tangent)))
        ds -= dot(ds, z) / (3 * mu) * s
        axis = jnp.cross(z, dz)
        pairs = [(s, z), (ds, dz), (axis, stiffen(axis))]
        factor = jnp.stack([v * lax.rsqrt(jnp.abs(dot(v, image))) for v, image in pairs], axis=-1)
        basis, stretch, _ = jnp.linalg.svd(factor)
        rotate = lambda v: jnp.sum(basis * v[..., :, None], axis=-2)
        unrotate = lambda v: jnp.sum(basis * v[..., None, :], axis=-1)
        soften = lambda v: unrotate(stretch**2 * rotate(v))

        def aim(goal: Array, ds: Array, dz: Array) -> Array:
            along = lambda s: jax.jvp(self.price_of, (s,), (ds,))[1]
            third = jax.jvp(along, (s,), (mu * soften(dz),))[1]
            return goal * s_shadow - s - soften(third / 2)

        return Scaling(stretch**2, rotate, unrotate, aim)


class Exponential(_Nonsymmetric):
    """F = -log(b log(c / b) - a) - log b - log c."""

    def center(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.array([-0.827838399, 0.805102002, 1.290927710], like.dtype), like.shape)

    def margin(self, s: Array) -> Array:
        a, b, c = _entries(s)
        return jnp.where(b > 0, b * jnp.log(c / b) - a, -1)

    def dual_margin(self, z: Array) -> Array:
        u, v, w = _entries(z)
        return jnp.where(u < 0, 1 - v / u + jnp.log(-w / u), -1)

    def price_of(self, s: Array) -> Array:
        a, b, c = _entries(s)
        ratio = jnp.log(c / b)
        pole = 1 / (b * ratio - a)
        return _triple(-pole, (ratio - 1) * pole + 1 / b, (b * pole + 1) / c)

    def slack_of(self, z: Array) -> Array:
        (u, _, w), margin = _entries(z), self.dual_margin(z)
        q = _root(lambda q: q + jnp.log1p(q), margin, margin / 2)
        b, c = -1 / (u * q), (1 + 1 / q) / w
        return _triple(b * jnp.log(c / b) + 1 / u, b, c)


class Power(_Nonsymmetric):
    """F = -log(a^(2 alpha) b^(2 beta) - c^2) - beta log a - alpha log b,  with  beta = 1 - alpha."""

    def __init__(self, alpha: Array) -> None:
        self.alpha, self.beta = alpha[..., None], 1 - alpha[..., None]

    def _mean(self, a: Array, b: Array) -> Array:
        return jnp.exp(self.alpha * jnp.log(a) + self.beta * jnp.log(b))

    def center(self, like: Array) -> Array:
        return _triple(jnp.sqrt(1 + self.alpha), jnp.sqrt(1 + self.beta), jnp.zeros_like(self.alpha))

    def margin(self, s: Array) -> Array:
        a, b, c = _entries(s)
        return self._mean(a, b) - jnp.abs(c)

    def dual_margin(self, z: Array) -> Array:
        u, v, w = _entries(z)
        return 2 * jnp.log(self._mean(u / self.alpha, v / self.beta) / jnp.abs(w))

    def price_of(self, s: Array) -> Array:
        a, b, c = _entries(s)
        mean = self._mean(a, b)
        pole = 2 / ((mean - c) * (mean + c))
        share = pole * mean**2
        return _triple((self.alpha * share + self.beta) / a, (self.beta * share + self.alpha) / b, -pole * c)

    def slack_of(self, z: Array) -> Array:
        (u, v, w), margin = _entries(z), jnp.minimum(self.dual_margin(z), 60)
        rise = lambda power, q: 2 * power * jnp.log1p((1 + power) * q / (2 * power))
        equation = lambda q: rise(self.alpha, q) + rise(self.beta, q) - jnp.log1p(q)
        share = 1 + 1 / _root(equation, margin, jnp.expm1(margin) / 2)
        a, b = (2 * self.alpha * share + self.beta) / u, (2 * self.beta * share + self.alpha) / v
        return _triple(a, b, -w * self._mean(a, b) ** 2 / (2 * share))
