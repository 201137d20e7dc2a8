"""How firmly the rows resist a step."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from pdsolve.methods.newton.cones.base import Scaling
from pdsolve.methods.newton.cones.rows import Block, with_blocks


class Stiffness:
    """The matrix D = L' L, which is diagonal once each cone's rows are turned into its eigenbasis.

    Attributes:
        weights: that diagonal.
    """

    def __init__(
        self, weights: Array, blocks: Sequence[Block] = (), scalings: Sequence[Scaling] = ()
    ) -> None:
        self.weights, self.roots = weights, jnp.sqrt(weights)
        self.blocks, self.scalings = list(blocks), list(scalings)

    def root(self, v: Array) -> Array:
        """`L @ v`."""
        turned = [scaling.rotate(block.of(v)) for block, scaling in zip(self.blocks, self.scalings)]
        return self.roots * with_blocks(v, self.blocks, turned)

    def transposed_root(self, v: Array) -> Array:
        """`v @ L`."""
        v = self.roots * v
        turned = [
            s.unrotate(block.segment.of(v)) / block.unit for block, s in zip(self.blocks, self.scalings)
        ]
        return with_blocks(v, self.blocks, turned)

    def bound(self) -> Array:
        """A diagonal that is no smaller than D."""
        most = [b.cone.pool(b.segment.of(self.weights), jnp.max) / b.unit**2 for b in self.blocks]
        return with_blocks(self.weights, self.blocks, most)
