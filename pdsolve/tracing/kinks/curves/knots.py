"""Works out from the data where a curve bends, and by how much."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.tracing.arrays import at_once
from pdsolve.tracing.kinks.curves.finding import Corner, curves_in
from pdsolve.tracing.kinks.graph import Swap, graph_of
from pdsolve.tracing.program import Program

_ROUNDING = 32  # epsilons
_CANCELLING = 8  # a value may be that much smaller than the parts that it is summed from


class Pieces(NamedTuple):
    """The curve is `offset + slope * u`, plus `rise * (u - knot) + jump` for each knot that u has passed.

    Each has a row for every entry of the base. Knots are sorted, and of equal ones only the first rises.
    A curve that sums over the entries has its offset and its jumps shared out among them.
    """

    offset: Array
    slope: Array
    knots: Array
    rises: Array
    jumps: Array


@at_once(0, 1, 2)
def pieces_of(program: Program, variables: int, slot: int, inputs: Sequence[Any]) -> Pieces:
    """Those of a slot, from the program's data and arguments. Only such as the curve needs are read."""
    graph, curves = graph_of(program), curves_in(program, variables)
    curve, base = curves[slot], graph.avals[curves[slot].base]

    def values(slots: Sequence[int], u: Array) -> list[Array]:
        u = u.reshape(base.shape)
        given = [u if own in curve.sources else v for own, v in zip(graph.captured + graph.arguments, inputs)]
        return graph.run(given, dict.fromkeys(curve.sources, Swap((), lambda *_: (u, ()))), slots, [])[0]

    def gaps(corners: list[Corner], u: Array) -> Array:
        found = iter(values([own for corner in corners for own in corner.operands], u))
        parts = (_gap(c, curves[c.slot].owners, *itertools.islice(found, len(c.operands))) for c in corners)
        return jnp.concatenate(list(parts), -1).astype(u.dtype)

    def line(u: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(lambda u: values([slot], u)[0], u)
        own = value.reshape(1) if curve.owners is None else _by_owner(value, curve.owners)[:, 0]
        return own.astype(u.dtype), pull(jnp.ones_like(value))[0]

    dtypes = [base.dtype, *(v.dtype for v in jax.tree.leaves(inputs) if v.dtype.kind == "f")]
    rounding = _ROUNDING * max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    knots = jnp.zeros((base.size, 0), base.dtype)
    for (_, crossings), corners in itertools.groupby(sorted(curve.corners), lambda corner: corner[:2]):
        roots = _roots(functools.partial(gaps, list(corners)), knots, crossings, rounding)
        knots = _sorted(jnp.concatenate([knots, roots], -1))
    return _fitted(line, knots, rounding)


def _by_owner(value: Array, owners: np.ndarray) -> Array:
    """The entries that follow each entry of the base, in a row. Further axes of the value join it."""
    order = np.argsort(owners, None, kind="stable")[np.count_nonzero(owners < 0) :]
    rows = value.reshape(owners.size, -1)
    rows = rows if np.array_equal(order, np.arange(owners.size)) else rows[order]
    return rows.reshape(owners.max() + 1, -1)


def _gap(corner: Corner, owners: Any, a: Array, b: Any = 0) -> Array:
    """What is zero at the corner."""
    if corner.is_table:
        return _by_owner(jnp.concatenate([a[..., None] - own for own in _placed(b, a.shape)], -1), owners)
    return _by_owner(jnp.broadcast_to(a - b, owners.shape), owners)


def _placed(table: Array, shape: tuple[int, ...]) -> list[Array]:
    """Each way to line up the tables of a `vmap` with its results. A wrong one only adds idle knots."""
    found = []
    for along in range(table.ndim):
        rows = jnp.moveaxis(table, along, -1)
        for axes in itertools.permutations(range(len(shape)), table.ndim - 1):
            if rows.shape[:-1] == tuple(shape[axis] for axis in axes):
                found.append(lax.broadcast_in_dim(rows, (*shape, rows.shape[-1]), (*axes, len(shape))))
    return found


def _roots(gaps: Callable[[Array], Array], knots: Array, crossings: int, rounding: float) -> Array:
    """The lowest root of each gap, which is straight between the knots, and then the highest."""
    points = _points(knots, rounding)
    with_slope = lambda u: jax.jvp(gaps, (u,), (jnp.ones_like(u),))
    gap, slope = jax.vmap(with_slope, -1, 1)(points)
    crosses = jnp.isfinite(gap) & (slope != 0)
    roots = points[..., None] - jnp.where(crosses, gap, 0) / jnp.where(crosses, slope, 1)
    ends = jnp.pad(knots, ((0, 0), (1, 1)), constant_values=((0, 0), (-jnp.inf, jnp.inf)))[..., None]
    noise = rounding * _largest(knots)[..., None]
    crosses &= (roots >= ends[:, :-1] - noise) & (roots <= ends[:, 1:] + noise)
    lowest, highest = jnp.where(crosses, roots, jnp.inf).min(1), jnp.where(crosses, roots, -jnp.inf).max(1)
    return lowest if crossings == 1 else jnp.concatenate([lowest, highest], -1)


def _sorted(knots: Array) -> Array:
    """With copies of the last in place of those that do not exist."""
    exists = jnp.isfinite(knots)
    last = jnp.where(exists, knots, -jnp.inf).max(-1, keepdims=True)
    return jnp.sort(jnp.where(exists, knots, jnp.where(jnp.isfinite(last), last, 0)))


def _largest(values: Array) -> Array:
    return jnp.abs(values).max(-1, keepdims=True, initial=0)


def _points(knots: Array, rounding: float) -> Array:
    """One within each piece. A piece as narrow as rounding takes that of the next."""
    if not knots.shape[-1]:
        return jnp.zeros((len(knots), 1), knots.dtype)
    knots = lax.stop_gradient(knots)
    reach = jnp.where(_largest(knots) > 0, _largest(knots), 1)
    inner = jnp.where(jnp.diff(knots) > rounding * reach, (knots[:, 1:] + knots[:, :-1]) / 2, jnp.inf)
    points = jnp.concatenate([knots[:, :1] - reach, inner, knots[:, -1:] + reach], -1)
    return lax.cummin(points, 1, reverse=True)


def _fitted(line: Callable[[Array], tuple[Array, Array]], knots: Array, rounding: float) -> Pieces:
    """From the value and the slope in each piece. What is no more than rounding becomes zero."""
    points = _points(knots, rounding)
    values, slopes = jax.vmap(line, -1, -1)(points)
    rises = jnp.diff(slopes)
    pooled = lambda v: v.sum(0, keepdims=True) if len(values) < len(knots) else v
    offsets = values - pooled(slopes * points)
    jumps = jnp.diff(offsets) + pooled(rises * knots)
    noise = _CANCELLING * rounding * _largest(jnp.abs(values) + pooled(jnp.abs(slopes * points)))
    share = len(values) / len(knots)
    return Pieces(
        jnp.broadcast_to(share * offsets[:, 0], len(knots)),
        slopes[:, 0],
        knots,
        jnp.where(jnp.abs(rises) <= rounding * _largest(slopes), 0, rises),
        jnp.broadcast_to(jnp.where(jnp.abs(jumps) <= noise, 0, share * jumps), knots.shape),
    )
