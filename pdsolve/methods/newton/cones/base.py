"""The interface between the barrier steps and a cone."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array


class Scaling(NamedTuple):
    """The linearized central path,  ds + W dz = aim,  at a slack s and a price z with  W z = s.

    W is given in its eigenbasis, where a cone's rows are as independent as inequalities are.

    Attributes:
        spread: the eigenvalues of W.
        rotate: the orthogonal map into the eigenbasis.
        unrotate: its inverse.
        aim: takes the complementarity to aim at, and a predictor's ds and dz to correct for.
    """

    spread: Array
    rotate: Callable[[Array], Array]
    unrotate: Callable[[Array], Array]
    aim: Callable[[Array, Array, Array], Array]


class Cone:
    """Any number of equal cones, each in the last `axes` axes of an array.

    Attributes:
        longest_share: of the way to the boundary, that a step may go.
    """

    axes: ClassVar[int] = 1
    longest_share: ClassVar[float] = 1.0

    def center(self, like: Array) -> Array:
        """The point e that is central with itself as its price. The cone's degree is `e @ e`."""
        raise NotImplementedError

    def contains(self, s: Array, z: Array) -> Array:
        """For each cone, whether s is strictly inside it and z strictly inside its dual."""
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> Scaling:
        raise NotImplementedError

    def pool(self, v: Array, reduce: Callable[..., Array]) -> Array:
        return jnp.broadcast_to(reduce(v, axis=tuple(range(-self.axes, 0)), keepdims=True), v.shape)

    def unit(self, size: Array) -> Array:
        """About the entries' `size`, but such that dividing by it keeps the cone."""
        return self.pool(size, jnp.max)

    def part(self, v: Array) -> Array:
        """The projection on the cone's span."""
        return v


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)
