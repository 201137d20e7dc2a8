"""The factorization `L D L'` of sparse quasi-definite matrices of one pattern, in plain JAX.

The host plans once for a pattern. `factor` and `solve` are then a few loops over that plan, so the size of
their program does not depend on the matrix, and they batch and export. There is no pivoting, which a
quasi-definite matrix does not need (Vanderbei, 1995). A pivot that rounding has destroyed is replaced, so
follow a solve with iterative refinement.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.linalg.sparse import ordering
from pdsolve.linalg.sparse.border import Border, crowded
from pdsolve.linalg.sparse.indexed import RUN, UNCHECKED, add, add_terms, set_runs, take, window
from pdsolve.linalg.sparse.pivots import dense_factors, repaired
from pdsolve.linalg.sparse.schedule.layout import Layout, cheapest
from pdsolve.linalg.sparse.schedule.scalars import Scalars
from pdsolve.linalg.sparse.schedule.tiles import Stage, Steps
from pdsolve.tracing.arrays import entry
from pdsolve.tracing.node import Node

_product = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Plan(Node):
    """How to factor the matrices of one pattern. Its leaves are NumPy arrays of integers.

    Attributes:
        work: about the time of a factorization, in multiply-adds of a large matrix product.
        solve_work: likewise of a solve.
        bytes: the memory of the plan and of one factor in float64.
    """

    static_fields = ("length", "work", "solve_work", "bytes")

    def __init__(
        self, layout: Layout, rows: Any, columns: Any, signs: np.ndarray, is_loose: Any, border: np.ndarray
    ) -> None:
        place, size = np.argsort(layout.order), layout.size
        self.place, self.order = place.astype(np.int32), layout.order.astype(np.int32)
        self.scalars, self.stages, slot_of = layout.scheduled(signs)
        self.slots = slot_of(np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns]))
        self.diagonal = slot_of(np.arange(size), np.arange(size))
        self.signs = np.append(np.where(is_loose, 0, signs)[self.order], 1).astype(np.int8)
        self.length, self.work, self.solve_work = layout.length, layout.work, layout.solve_work
        self.border = None
        if len(border):
            self.border = Border(place[border], self.scalars, place[rows], place[columns], size)
            own = self.border.slots(place[rows], place[columns], size)
            self.slots = np.where(own < 0, self.slots, self.length + own).astype(np.int32)
            self.length += self.border.length
            self.work += self.border.work
            self.solve_work += self.border.solve_work
        indices = jax.tree.leaves(
            (self.scalars, self.stages, self.border, self.slots, self.diagonal, self.place, self.order)
        )
        self.bytes = 8 * self.length + sum(part.nbytes for part in indices)


class Factors(NamedTuple):
    scalars: Array  # the entries of the scalar columns of L
    tiles: Array  # the whole vector of the layout, with the inverses of L's diagonal blocks
    pivots: Array  # D, in the order of elimination
    border: Any  # its `BorderFactors`, or None


def plan(
    rows: Any, columns: Any, signs: Any, *, most_work: float, most_bytes: float, is_loose: Any = False
) -> Plan | None:
    """Plans on the host, or returns None if the factor would exceed a budget.

    Args:
        rows: of the entries of a symmetric matrix. One of each mirrored pair is listed, and repeats add up.
        columns: of those entries.
        signs: of the pivots, 1 or -1 for each row of the matrix.
        most_work: the limit on `Plan.work`.
        most_bytes: the limit on `Plan.bytes`.
        is_loose: marks the pivots that may have the other sign.
    """
    rows, columns, signs = np.asarray(rows, np.int64), np.asarray(columns, np.int64), np.asarray(signs)

    def planned(most_work: float, border: np.ndarray, last: Any = ()) -> Plan | None:
        is_inner = ~(np.isin(rows, border) | np.isin(columns, border))
        nodes = ordering.eliminate(
            rows[is_inner], columns[is_inner], len(signs), most_work, most_bytes / 8, last
        )
        if nodes is None:
            return None
        layout = cheapest(nodes)
        fits = lambda part: part.work <= most_work and part.bytes <= most_bytes and part.length < 2**31
        if not fits(layout) or (len(border) and layout.tiled):  # a border is swept only by scalar columns
            return None
        whole = Plan(layout, rows, columns, signs, is_loose, border)
        return whole if fits(whole) else None

    border, last = crowded(rows, columns, len(signs)), ordering.across_blocks(rows, columns, signs)
    best = planned(most_work, border) if len(border) else None
    best = planned(best.work if best else most_work, border[:0]) or best
    if len(last):
        best = planned(best.work if best else most_work, border[:0], last) or best
    return best


@jax.jit
def factor(plan: Plan, values: Array) -> Factors:
    """Factors the matrix with these values at the plan's entries."""
    size, scalars = len(plan.place), plan.scalars
    signs = jnp.asarray(plan.signs, values.dtype)
    v = add(jnp.zeros(plan.length, values.dtype), plan.slots, values)
    v, beyond = jnp.split(v, [plan.length - (plan.border.length if plan.border else 0)])
    v, pivots, entries = _eliminate_scalars(scalars, signs, v)
    pivots = jnp.pad(pivots[: scalars.count], (0, size + 1 - scalars.count), constant_values=1)
    if plan.stages:
        sizes = jnp.abs(take(v, plan.diagonal)) + jnp.abs(v[:size])
        v = _write(add(v, plan.diagonal, v[:size]), 0, -sizes)
    for stage in plan.stages:
        (v, pivots), _ = lax.scan(partial(_eliminate, stage, signs), (v, pivots), stage.steps)
    border = plan.border.factor(beyond, scalars, entries, pivots, signs) if plan.border else None
    return Factors(entries, v if plan.stages else v[:0], pivots, border)


@jax.jit
def solve(plan: Plan, factors: Factors, rhs: Array) -> Array:
    """The solution for one right-hand side."""
    scalars, term = plan.scalars, lambda x, source, value: -value * take(x, source)

    def sweep(x: Array, targets: Any, sources: Any, *, reverse: bool) -> Array:
        lists = targets, sources, factors.scalars
        chunk = lambda x, span: (add_terms(x, term, lists, span, scalars.most_entries), None)
        return lax.scan(chunk, x, scalars.entry_spans, reverse=reverse)[0]

    x = jnp.pad(take(rhs.astype(factors.pivots.dtype), plan.order), (0, 1))
    x = sweep(x, scalars.rows, scalars.columns, reverse=False)
    for stage in plan.stages:
        x, _ = lax.scan(partial(_forward, stage, factors.tiles), x, stage.steps)
    x = plan.border.solve(factors.border, x, factors.pivots) if plan.border else x / factors.pivots
    for stage in reversed(plan.stages):
        x, _ = lax.scan(partial(_backward, stage, factors.tiles), x, stage.steps, reverse=True)
    return take(sweep(x, scalars.columns, scalars.rows, reverse=True), plan.place)


def _eliminate_scalars(scalars: Scalars, signs: Array, v: Array) -> tuple[Array, Array, Array]:
    """The updated vector, the pivots and the columns of L.

    An update reads copies of the finished entries, since XLA cannot tell them from its targets.
    """
    size, most = len(signs) - 1, scalars.most_entries
    signs, columns = jnp.pad(signs, (0, RUN * (most + 1))), scalars.columns.ravel()

    def turn(carry: Any, spans: Any) -> tuple[Any, None]:
        v, pivots, *entries = carry

        def pivots_at(start: Array, count: int) -> list[Array]:
            rest, tally = (window(v, start + offset, count) for offset in (size + 1, 0))
            return [repaired(rest + tally, jnp.abs(rest) + jnp.abs(tally), window(signs, start, count))]

        def entries_at(start: Array, count: int) -> list[Array]:
            found = window(v, start + size + 1 + scalars.count, count)
            return [found, found / take(pivots, window(columns, start, count))]

        (pivots,) = set_runs([pivots], pivots_at, spans[0], most)
        whole, divided = set_runs(entries, entries_at, spans[1], most)
        term = lambda _, left, right: -take(whole, left) * take(divided, right)
        v = add_terms(v, term, scalars.updates, spans[2], scalars.most_updates)
        return (v, pivots, whole, divided), None

    nothing = jnp.zeros(columns.size, v.dtype)
    (v, pivots, _, entries), _ = lax.scan(turn, (v, jnp.ones_like(signs), nothing, nothing), scalars.turns)
    return v, pivots, entries.reshape(scalars.columns.shape)


def _eliminate(stage: Stage, signs: Array, state: tuple[Array, Array], step: Steps) -> tuple[Any, None]:
    v, all_pivots = state
    width, height = step.columns.shape[1], stage.rows.shape[2]
    inverses, pivots = dense_factors(_blocks(v, step), -take(v, step.columns), take(signs, step.columns))
    v = _write(v, step.blocks, inverses)

    def divide(k: Array, v: Array) -> Array:
        start, tiles, rows, owners = _tiles(stage, v, k)
        scaled = _product("tik,tjk->tij", tiles, take(inverses, owners))
        tiles = scaled / take(pivots, owners)[:, None]
        return add(_write(v, start, tiles), rows, -jnp.abs(tiles * scaled).sum(axis=2))

    def update(k: Array, v: Array) -> Array:
        lower, upper, owners, lines = entry(stage.pairs, k)
        read = jax.vmap(lambda tile: _read(v, stage.first + tile * (height * width), (height, width)))
        scale = -pivots.at[owners].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        terms = _product("pik,pjk->pij", read(upper) * scale[:, None], read(lower))
        targets = take(stage.targets, upper)
        slots = take(stage.table, lines[:, None] + targets[:, 0]) + targets[:, 1, :, None]
        return add(v, slots, terms)

    v = lax.fori_loop(step.tiles[0], step.tiles[1], divide, v)
    v = lax.fori_loop(step.pairs[0], step.pairs[1], update, v)
    return (v, all_pivots.at[step.columns].set(pivots, **UNCHECKED)), None


def _forward(stage: Stage, v: Array, x: Array, step: Steps) -> tuple[Array, None]:
    own = (_blocks(v, step) * take(x, step.columns)[:, None]).sum(axis=2)

    def push(k: Array, x: Array) -> Array:
        _, tiles, rows, owners = _tiles(stage, v, k)
        return add(x, rows, -(tiles * take(own, owners)[:, None]).sum(axis=2))

    x = x.at[step.columns].set(own, **UNCHECKED)
    return lax.fori_loop(step.tiles[0], step.tiles[1], push, x), None


def _backward(stage: Stage, v: Array, x: Array, step: Steps) -> tuple[Array, None]:
    def pull(k: Array, own: Array) -> Array:
        _, tiles, rows, owners = _tiles(stage, v, k)
        return add(own, owners, -(tiles * take(x, rows)[:, :, None]).sum(axis=1))

    own = lax.fori_loop(step.tiles[0], step.tiles[1], pull, take(x, step.columns))
    return x.at[step.columns].set((_blocks(v, step) * own[:, :, None]).sum(axis=1), **UNCHECKED), None


def _blocks(v: Array, step: Steps) -> Array:
    return _read(v, step.blocks, (*step.columns.shape, step.columns.shape[1]))


def _tiles(stage: Stage, v: Array, k: Array) -> tuple[Array, Array, Array, Array]:
    """The slot, the entries, the rows and the owners of a chunk of tiles."""
    shape = (*stage.rows.shape[1:], stage.steps.columns.shape[2])
    start = stage.first + k * int(np.prod(shape))
    return start, _read(v, start, shape), entry(stage.rows, k), entry(stage.owners, k)


def _read(v: Array, start: Any, shape: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(v, (start,), (int(np.prod(shape)),), allow_negative_indices=False).reshape(shape)


def _write(v: Array, start: Any, block: Array) -> Array:
    return lax.dynamic_update_slice(v, block.ravel(), (start,), allow_negative_indices=False)
