"""For each kind of kink: its value, and the rows which say that a new variable is at least that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.model.cones import PowerCone
from pdsolve.model.sets import Box, PSDCone, SecondOrderCone
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import norm
from pdsolve.tracing.kinks.groups import Groups
from pdsolve.tracing.kinks.ranks import Weighted, then_zero

Rows = list[tuple[Array, Set | None]]  # an inequality has no set


class Epigraph(NamedTuple):
    """`value(u, count) <= t` holds just if `rows(u, count, t, *helpers)` do, for some helpers.

    Attributes:
        helpers: a start for them, from u and the count.
    """

    value: Callable[[Any, Any], Array]
    rows: Callable[..., Rows]
    helpers: Callable[[Any, Any], tuple[Array, ...]] = lambda u, count: ()


def _top(values: Array, count: int) -> Array:
    return values.max(-1) if count == 1 else jnp.sort(values)[..., -count:].sum(-1)


def _largest(u: Array, count: int, t: Array, *helpers: Array) -> Rows:
    """The sum of the largest is the least, over levels, of `count` levels and all that exceeds one."""
    if count == 1:
        return [(u - t[..., None], None)]
    level, excess = helpers
    return [
        (u - level[..., None] - excess, None),
        (-excess, None),
        (count * level + excess.sum(-1) - t, None),
    ]


def _largest_helpers(u: Array, count: int) -> tuple[Array, ...]:
    return () if count == 1 else (u.max(-1), jnp.zeros_like(u))


def _ranked(u: Weighted, count: int) -> Array:
    return jnp.sum(jnp.sort(u.values)[..., : -count - 1 : -1] * u.weights, -1)


def _assigned(u: Weighted, count: int, t: Array, of_values: Array, of_weights: Array) -> Rows:
    """Sorting is the best assignment of weights to values, whose dual has a price for each of both."""
    pairs = u.values[..., None] * u.all_weights[..., None, :]
    prices = of_values[..., None] + then_zero(of_weights)[..., None, :]
    return [(pairs - prices, None), (of_values.sum(-1) + of_weights.sum(-1) - t, None)]


def _assigned_helpers(u: Weighted, count: int) -> tuple[Array, ...]:
    """The prices at which each rank is as well off with the weight of the next."""
    weights = u.all_weights
    drops = -jnp.diff(weights) * jnp.sort(u.values)[..., : -weights.shape[-1] : -1]
    of_weights = lax.cumsum(drops, drops.ndim - 1, reverse=True)
    gains = u.values[..., None] * weights[..., None, :] - then_zero(of_weights)[..., None, :]
    return gains.max(-1), of_weights


def _eigen(u: Array, count: int, t: Array, *helpers: Array) -> Rows:
    """As `_largest`, in the order of semidefinite matrices."""
    size = u.shape[-1]
    times_identity = lambda level: level[..., None, None] * jnp.eye(size, dtype=u.dtype)
    if count == 1:
        return [(times_identity(t) - u, PSDCone())]
    row, column = np.triu_indices(size)
    place = np.zeros((size, size), np.int32)
    place[row, column] = place[column, row] = np.arange(row.size)
    level, excess = helpers[0], helpers[1][..., place]
    total = count * level + jnp.trace(excess, axis1=-2, axis2=-1)
    return [(jnp.stack([times_identity(level) + excess - u, excess]), PSDCone()), (total - t, None)]


def _eigen_helpers(u: Array, count: int) -> tuple[Array, ...]:
    *batch, size, _ = u.shape
    return (
        ()
        if count == 1
        else (jnp.zeros(batch, u.dtype), jnp.zeros((*batch, size * (size + 1) // 2), u.dtype))
    )


def _dilated(u: Array) -> Array:
    """The symmetric matrix whose largest eigenvalues are the singular values."""
    *batch, rows, columns = u.shape
    zeros = lambda size: jnp.zeros((*batch, size, size), u.dtype)
    return jnp.block([[zeros(rows), u], [u.mT, zeros(columns)]])


def _power(u: Array, p: float, t: Array, shares: Array) -> Rows:
    triples = jnp.stack([shares, jnp.broadcast_to(t[..., None], u.shape), u], -1)
    return [(triples, PowerCone(1 / p)), (shares.sum(-1) - t, None)]


def _group_norms(u: Groups, count: int) -> Array:
    return jnp.sqrt(u._replace(values=u.values**2).pooled("add", 0, count))


def _within_groups(u: Groups, count: int, t: Array, shares: Array) -> Rows:
    """Cones of one size serve groups of all sizes: `u**2 <= share * t`, with shares that sum to t at most."""
    top = u.of_owners(t)
    triples = jnp.stack([2 * u.values, top - shares, top + shares], -1)
    return [(triples, SecondOrderCone()), (u._replace(values=shares).pooled("add", 0, count) - t, None)]


def symmetry(u: Array, may_differ: Array) -> Rows:
    row, column = np.triu_indices(u.shape[-1], 1)
    return [(jnp.where(may_differ, u - u.mT, 0)[..., row, column], Box(0.0, 0.0))]


def differs_from_transpose(u: Array) -> Array:
    """The entries that do so by more than rounding."""
    size = jnp.sqrt(jnp.abs(u).max(-1, keepdims=True))
    return jnp.abs(u - u.mT) > float(jnp.finfo(u.dtype).eps) ** 0.5 * size * size.mT


_PAIR = Epigraph(lambda u, _: u[..., :2].max(-1), lambda u, _, t: _largest(u[..., :2], 1, t))
EPIGRAPHS = {
    "abs": Epigraph(lambda u, _: jnp.abs(u), lambda u, _, t: [(u - t, None), (-u - t, None)]),
    "peak": Epigraph(lambda u, _: jnp.abs(u).max(-1), lambda u, _, t: _largest(u, 1, t) + _largest(-u, 1, t)),
    "max": _PAIR,
    "where": _PAIR,
    # In a power or a norm, a negative t gains nothing. A row that said so would be degenerate where it held.
    "excess": Epigraph(_PAIR.value, lambda u, _, t: [(u[..., 0] - t, None)]),
    "largest": Epigraph(_top, _largest, _largest_helpers),
    "sorted": Epigraph(_ranked, _assigned, _assigned_helpers),
    "running": Epigraph(
        lambda u, _: lax.cummax(u, u.ndim - 1), lambda u, _, t: [(u - t, None), (-jnp.diff(t), None)]
    ),
    "norm": Epigraph(
        lambda u, _: norm(u)[..., 0],
        lambda u, _, t: [(jnp.concatenate([u, t[..., None]], -1), SecondOrderCone())],
    ),
    "power": Epigraph(
        lambda u, p: jnp.sum(jnp.abs(u) ** p, -1) ** (1 / p), _power, lambda u, _: (jnp.abs(u),)
    ),
    "group max": Epigraph(
        lambda u, count: u.pooled("max", -jnp.inf, count), lambda u, _, t: [(u.values - u.of_owners(t), None)]
    ),
    "group norm": Epigraph(_group_norms, _within_groups, lambda u, _: (jnp.abs(u.values),)),
    "eigen": Epigraph(lambda u, count: _top(jnp.linalg.eigvalsh(u), count), _eigen, _eigen_helpers),
    "singular": Epigraph(
        lambda u, count: _top(jnp.linalg.svd(u, compute_uv=False), count),
        lambda u, *rest: _eigen(_dilated(u), *rest),
        lambda u, count: _eigen_helpers(_dilated(u), count),
    ),
}
