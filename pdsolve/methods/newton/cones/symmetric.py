"""The second-order and semidefinite cones, in the scaling of Nesterov and Todd."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.methods.newton.cones.base import Cone, Scaling, dot
from pdsolve.tracing.arrays import divide, positive_or

_ROOT_HALF = 0.5**0.5


def _joined(*parts: Array) -> Array:
    return lax.concatenate(parts, parts[0].ndim - 1)


def _length(v: Array) -> Array:
    return jnp.sqrt(dot(v[..., :-1], v[..., :-1]))


def _determinant(v: Array) -> Array:
    return (v[..., -1:] - _length(v)) * (v[..., -1:] + _length(v))


class SecondOrder(Cone):
    """In W's eigenbasis the first entry is the stiffest, the last the softest, and all between are alike."""

    def center(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.arange(like.shape[-1]) == like.shape[-1] - 1, like.shape).astype(
            like.dtype
        )

    def contains(self, s: Array, z: Array) -> Array:
        return (s[..., -1:] > _length(s)) & (z[..., -1:] > _length(z))

    def scaling(self, s: Array, z: Array) -> Scaling:
        e, s_size, z_size = self.center(s), jnp.sqrt(_determinant(s)), jnp.sqrt(_determinant(z))
        w = (s / s_size + (2 * e - 1) * z / z_size) * lax.rsqrt(2 + 2 * dot(s, z) / (s_size * z_size))
        stretch, is_first = w[..., -1:] + _length(w), jnp.arange(s.shape[-1]) == 0
        root = jnp.sqrt(s_size / z_size) * jnp.where(is_first, 1 / stretch, jnp.where(e > 0, stretch, 1))

        # A reflection turns w's direction into the first axis.
        sign = jnp.where(w[..., :1] < 0, -1, jnp.ones_like(w[..., :1]))
        mirror = divide(w[..., :-1], _length(w)) + jnp.where(is_first[:-1], sign, 0)
        reflect = lambda v: v - 2 * dot(mirror, v) / dot(mirror, mirror) * mirror

        def rotate(v: Array) -> Array:
            rest, top = reflect(v[..., :-1]), v[..., -1:]
            along = -sign * rest[..., :1]
            return _joined(_ROOT_HALF * (top - along), rest[..., 1:], _ROOT_HALF * (top + along))

        def unrotate(v: Array) -> Array:
            stiff, soft = _ROOT_HALF * v[..., :1], _ROOT_HALF * v[..., -1:]
            # As a join, jax 0.10.2 compiles this wrongly for cones of six entries.
            rest = jnp.where(is_first[:-1], sign * (stiff - soft), v[..., :-1])
            return _joined(reflect(rest), stiff + soft)

        def times_root(v: Array, power: int) -> Array:
            rest, top = power * w[..., :-1], w[..., -1:]
            along = dot(rest, v[..., :-1])
            turned = _joined(
                v[..., :-1] + (v[..., -1:] + along / (1 + top)) * rest, top * v[..., -1:] + along
            )
            return (s_size / z_size) ** (power / 2) * turned

        def aim(goal: Array, ds: Array, dz: Array) -> Array:
            point, a, b = times_root(z, 1), times_root(ds, -1), times_root(dz, 1)
            want = jnp.where(e > 0, goal - dot(a, b), -a[..., -1:] * b - b[..., -1:] * a)
            top = dot((2 * e - 1) * point, want) / (s_size * z_size)
            return times_root(jnp.where(e > 0, top, (want - top * point) / point[..., -1:]), 1) - s

        return Scaling(root**2, rotate, unrotate, aim)


class Semidefinite(Cone):
    """The eigenbasis has the symmetric part in the upper triangle.

    The lower one has the skew part, with no spread: that makes symmetry an equality.
    """

    axes = 2

    def center(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)

    def unit(self, size: Array) -> Array:
        """A congruence. A constant diagonal entry takes its size from the rest of its row."""
        is_diagonal = self.center(size) > 0
        diagonal = jnp.sqrt(jnp.max(jnp.where(is_diagonal, size, 0), axis=-1, keepdims=True))
        others = jnp.max(divide(size, diagonal.mT), axis=-1, keepdims=True)
        root = positive_or(diagonal, positive_or(others, jnp.sqrt(self.pool(size, jnp.max)[..., :1])))
        return root * root.mT

    def part(self, v: Array) -> Array:
        return (v + v.mT) / 2

    def contains(self, s: Array, z: Array) -> Array:
        factors = jnp.linalg.cholesky(jnp.stack([s, z]))
        return jnp.all(factors[..., -1:, -1:] > 0, axis=0)

    def scaling(self, s: Array, z: Array) -> Scaling:
        of_s, of_z = jnp.linalg.cholesky(jnp.stack([s, z]))
        left, point, right = jnp.linalg.svd(of_z.mT @ of_s)
        root, inverse = (a * lax.rsqrt(point)[..., None, :] for a in (of_s @ right.mT, of_z @ left))
        basis, stretch, _ = jnp.linalg.svd(root)
        row, column = np.indices(s.shape[-2:], sparse=True)
        is_upper = jnp.broadcast_to(row <= column, s.shape)
        weight = jnp.broadcast_to(np.where(row == column, 1, 2**0.5).astype(s.dtype), s.shape)

        def rotate(v: Array) -> Array:
            return weight * jnp.where(is_upper, basis.mT @ self.part(v) @ basis, (v - v.mT) / 2)

        def unrotate(v: Array) -> Array:
            upper, lower = jnp.where(is_upper, weight * v, 0), jnp.where(is_upper, 0, _ROOT_HALF * v)
            return self.part(basis @ upper @ basis.mT) + (lower - lower.mT)

        def aim(goal: Array, ds: Array, dz: Array) -> Array:
            want = goal * self.center(s) - self.part(inverse.mT @ ds @ self.part(dz) @ root)
            return self.part(root @ (2 * want / (point[..., :, None] + point[..., None, :])) @ root.mT) - s

        spread = jnp.where(is_upper, (stretch[..., :, None] * stretch[..., None, :]) ** 2, 0)
        return Scaling(spread, rotate, unrotate, aim)
