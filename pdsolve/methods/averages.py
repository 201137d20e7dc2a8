"""The running means that the papers' theorems are about."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdsolve.tracing.arrays import PyTree, divide


class Mean(NamedTuple):
    """A weighted running mean of a pytree, in constant memory.

    The sums are compensated: a plain running mean stops moving after some 10^4 steps in float32.
    """

    total: PyTree
    lost: PyTree

    @classmethod
    def empty(cls, like: PyTree) -> "Mean":
        zeros = jax.tree.map(jnp.zeros_like, (like, jnp.zeros((), jax.tree.leaves(like)[0].dtype)))
        return cls(zeros, zeros)

    def add(self, value: PyTree, weight: Any = 1.0) -> "Mean":
        terms = jax.tree.map(lambda leaf: weight * leaf, value), weight
        terms = jax.tree.map(jnp.add, terms, self.lost)
        total = jax.tree.map(jnp.add, self.total, terms)
        return Mean(total, jax.tree.map(lambda term, old, new: term - (new - old), terms, self.total, total))

    def value(self, otherwise: PyTree) -> PyTree:
        """The mean, or `otherwise` while nothing has been added."""
        sums, weight = self.total
        return jax.tree.map(lambda leaf, other: divide(leaf, weight, other), sums, otherwise)
