"""Guesses where a block's steps are heading, from snapshots of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.linalg import dense
from pdsolve.methods.rescaled.metric import Metric
from pdsolve.tracing.arrays import clip

_LAG_WEIGHT = 0.1  # in a move's square; without it, the turning point of a swing would pass for a solution


class Iterate(NamedTuple):
    """A point, and with momentum the way from x to its running mean."""

    x: Array
    y: Array
    lag: Array | None


class Run:
    """The steps of a block before its extrapolation.

    Attributes:
        moves: from each snapshot to the next, in the block's metric.
    """

    def __init__(self, metric: Metric, first: Iterate, snapshots: Iterate) -> None:
        self.metric, self.first, self.snapshots = metric, first, snapshots
        self.last = jax.tree.map(lambda path: path[-1], snapshots)
        of_lag = None if first.lag is None else metric.primal / _LAG_WEIGHT
        self.steps = Iterate(metric.primal, metric.dual, of_lag)
        weighed = lambda start, path, steps: jnp.diff(path, axis=0, prepend=start[None]) * lax.rsqrt(steps)
        self.moves = jax.tree.map(weighed, first, snapshots, self.steps)
        self.gram = dense.gram(jnp.concatenate(jax.tree.leaves(self.moves), axis=1))

    def extrapolated(self) -> Iterate:
        """The mix of the snapshots whose mix of moves is shortest."""
        weights = _shortest_mix(self.gram)
        x, y, lag = jax.tree.map(lambda end, path: end + weights @ (path - end), self.last, self.snapshots)
        low, high = self.metric.lower, self.metric.upper
        x = clip(x, low, high)
        return Iterate(x, y, None if lag is None else clip(lag, low - x, high - x))

    def square(self, v: Iterate) -> Array:
        """In the block's metric."""
        squares = jax.tree.map(lambda part, steps: jnp.sum(part**2 / steps), v, self.steps)
        return jax.tree.reduce(jnp.add, squares)


def _shortest_mix(gram: Array) -> Array:
    """The weights that sum to one and minimize `w @ gram @ w`.

    At this size, elimination by hand is several times faster than a call of LAPACK.
    """
    size = len(gram)
    ridge = max(1e-11, 4 * float(jnp.finfo(gram.dtype).eps)) * jnp.trace(gram)
    system = jnp.concatenate(
        [gram / ridge + jnp.eye(size, dtype=gram.dtype), jnp.ones_like(gram[:, :1])], axis=1
    )

    def eliminate(k: Array, system: Array) -> Array:
        entry = lambda a, axis: lax.dynamic_index_in_dim(a, k, axis, allow_negative_indices=False)
        row = entry(system, 0) / entry(entry(system, 0), 1)
        return jnp.where(jnp.arange(size)[:, None] == k, row, system - entry(system, 1) * row)

    weights = lax.fori_loop(0, size, eliminate, system)[:, -1]
    return weights / weights.sum()
