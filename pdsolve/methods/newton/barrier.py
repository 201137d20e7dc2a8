"""Primal-dual steps on the augmented Lagrangian, with the terms' kinks and edges rounded off by a barrier.

Each finite limit of an entry w has a slack s and a price z, whose product is driven to zero:

    s = gap + excess + softness * (z - z_old),    s z = target,    gap = w - low  or  high - w.

Where the slope beyond the limit is finite (l1, hinge), the excess pairs in the same way with `slope - z`;
elsewhere it is zero. A cone has the same two equations in the eigenbasis of its scaling. Eliminating the
slacks leaves a stiffness for each row that passes gradually from 0 to 1 / softness. The target is Mehrotra's
("On the implementation of a primal-dual interior point method"), and the proximal centers move at every step,
as in Pougkakiotis and Gondzio ("An interior point-proximal method of multipliers for convex quadratic
programming").
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.scaling import FOR_ZERO
from pdsolve.methods.base import Point
from pdsolve.methods.newton import attempts
from pdsolve.methods.newton.central_path import Damping, Iterate, Lengths, Limits, Linearized
from pdsolve.methods.newton.cones.rows import blocks_of, with_blocks
from pdsolve.methods.newton.entries import in_domain
from pdsolve.methods.newton.scales import Scales, scales_at
from pdsolve.methods.newton.step_length import to_boundary, within_model
from pdsolve.methods.newton.system import Local, Model, Outcome
from pdsolve.tracing.arrays import clip, divide, largest, positive_or, select, when

_STIFFEST = 2.0**-39  # softness in a repeated attempt; float32 has no digits to spare for a higher floor
_SHORT = 0.2  # a step shorter than this is tried again, closer to the central path
_WILD = 0.02  # a predictor that is cut to less says nothing of functions whose curvature varies
_LATE, _OFF_CENTER = 1e-4, 0.6  # below this relative gap, cones are centred after a step shorter than this
_EASY = 0.8
_ROUGH_PREDICTOR, _ROUGH_CORRECTOR = 1e-5, 1e-3  # above these relative gaps, each needs no refinement
_MARGIN = 0.005
_IDLE = 1e-4  # a price that would move its entry by less than this share of its slack counts as zero


class State(NamedTuple):
    """The iterate, and what regularizes the steps.

    Attributes:
        scales: the magnitudes at the start.
        softness: the inverse of the penalty, relative to each entry's compliance.
        shift: the proximal weight, relative to the matrix's diagonal.
        damping: more of it, relative to the metric, where the curvature has understated the functions.
        attempt: whether to begin again, and how.
        closing: the relative gap, or zero unless the last step of a first attempt has narrowed it well.
        is_early: whether x lags behind: off the path of a cone, or after a short step with no rows to blame.
        only_centers: whether the next step only goes towards the central path.
    """

    at: Iterate
    scales: Scales
    softness: Array
    shift: Array
    damping: Damping
    attempt: attempts.Attempt
    closing: Array
    is_early: Array
    only_centers: Array

    @property
    def x(self) -> Array:
        return self.at.x

    def with_x(self, x: Array) -> "State":
        return self._replace(at=self.at._replace(x=x))

    def is_unsettled(self, tol: Array) -> Array:
        return self.is_early | (self.closing > tol)


def blank(model: Model) -> State:
    form, entries = model.form, model.entries
    x, w = jnp.zeros_like(form.x0), jnp.zeros(entries.terms.size, form.dtype)
    pairs, zero = jnp.zeros((entries.sides, w.size + w[entries.priced].size), w.dtype), jnp.zeros((), w.dtype)
    cones = [segment.of(w) for segment in form.row_terms.general]
    at, no = Iterate(x, w, pairs, pairs, cones, cones), jnp.zeros((), bool)
    return State(at, Scales(x, w, zero), zero, zero, Damping(zero, zero), attempts.first(model), zero, no, no)


def _inside(model: Model, x: Array, margin: Array) -> Array:
    """`x`, moved away from its bounds as far as the margin and the functions' domains allow."""
    form = model.form
    low, high = form.box
    margin = jnp.minimum(margin, (high - low) / 2)
    moved = lambda share: clip(x, low + share * margin, high - share * margin)
    if form.is_quadratic:
        return moved(1)
    linked = lambda share: model.links.restored(moved(share))
    is_too_far = lambda share: ~in_domain(form, linked(share)) & (share > model.eps)
    return linked(lax.while_loop(is_too_far, lambda share: share / 10, jnp.full((), 0.3, form.dtype)))


def init(model: Model, start: Point, earlier: State) -> State:
    """A point well inside all limits, at which every product `s z` is the same."""
    form, limits = model.form, Limits(model.entries)
    attempt = attempts.following(model, earlier.attempt)
    if not form.is_quadratic:  # a start that earlier steps have found may have misled the first attempt
        start = select(
            attempt.number == 3, Point(model.links.restored(form.home), jnp.zeros_like(start.y)), start
        )
    # Where a loss is straight, its reweighted squares tell the units. Just off the origin they may be huge.
    reweighting = (jnp.all(start.x == 0) | (largest(start.x) > FOR_ZERO)).astype(form.dtype)
    scales = scales_at(Local(model, *start, reweighting), start.x)
    further = jnp.where(
        attempt.is_probe | (not form.is_quadratic), 1, attempt.width / attempts.first(model).width
    )
    x = _inside(model, start.x, further * scales.variable)
    scales = scales._replace(cost=jnp.where(attempt.is_probe, model.eps**-1.2 * scales.cost, scales.cost))
    wider = jnp.where(attempt.is_probe, 1, attempt.width)
    caution = jnp.where(attempt.number == 1, 3, 10)  # a lower product saves steps, unless they jam
    w, product = model.values(x), caution * wider**1.6 * scales.cost
    gaps = limits.gaps(w)
    # A limit that is out of all reach, such as 1e20, counts as none, and so does a term of weight zero.
    stated_gaps = limits.gaps(model.entries.stack(form.raw_rows(x), x))
    is_within_reach = stated_gaps < model.eps**-1.5 * jnp.maximum(scales.entry, 1)
    exists = jnp.isfinite(gaps) & is_within_reach & (limits.slopes > 0) & ~limits.is_equality
    least = jnp.minimum(scales.entry, positive_or((limits.high - limits.low) / 2, jnp.inf))
    is_bound = (jnp.arange(least.size) >= form.m) & (limits.slopes == jnp.inf) & (gaps > 0)
    slack = positive_or(jnp.where(is_bound, gaps, jnp.maximum(gaps, wider * least)), 1)
    price = jnp.where(exists, jnp.minimum(product / slack, limits.slopes / 2), 0)
    price = limits.unfold(price, jnp.where(exists & (limits.slopes < jnp.inf), limits.slopes - price, 0))

    inner, outer = list[Array](), list[Array]()
    for block in blocks_of(form.row_terms, scales.entry):
        size, center = 1 + jnp.sqrt(block.cone.pool(block.of(w) ** 2, jnp.sum)), block.cone.center(block.unit)
        inner, outer = [*inner, wider * size * center], [*outer, product / (wider * size) * center]
    at = Iterate(x, jnp.zeros_like(least), divide(product, price, 1), price, inner, outer)
    least_shift = 2 if model.plan is None else 0.05  # sparse factors repair a lost pivot, and dense ones fail
    softness, shift = (
        jnp.full((), value, form.dtype) for value in (model.eps**0.64, least_shift * model.eps)
    )
    zero, no = jnp.zeros_like(shift), jnp.zeros((), bool)
    return State(at, scales, softness, shift, Damping(zero, zero), attempt, zero, no, no)


class _Pass(NamedTuple):
    turn: Array
    goal: Array  # the corrector's gap
    reach: Array  # the predictor's length
    move: Iterate
    lengths: Lengths


def step(model: Model, state: State, previous: Point) -> tuple[State, Outcome]:
    """One step. The `previous` point stands in for a new one at which the functions are not finite."""
    form, path = model.form, Linearized(model, *state[:5], state.attempt.is_probe)
    at, gap = path.at, path.open_gap(path.at)
    cost, only_centers = path.share @ at.x**2, state.only_centers

    # A fixed margin to the boundary would limit how fast the last steps close the gap.
    margin = jnp.minimum(_MARGIN, jnp.maximum(10 * positive_or(state.closing, 1), model.eps**0.3))

    def goal_after(guess: Iterate, reach: Lengths) -> Array:
        goal = gap * jnp.minimum(1, divide(path.open_gap(at.moved(reach, guess)), gap)) ** 3
        goal = jnp.maximum(goal, model.eps**1.7 * cost)
        if form.is_quadratic:
            return goal
        # The gap must not close faster than the curvature lets x follow.
        return jnp.maximum(goal, jnp.minimum(gap / 2, 0.1 * guess.x @ path.local.bend(guess.x)))

    def solve(old: _Pass) -> _Pass:
        """The predictor, then the corrector, then if need be a plain step towards the central path."""
        is_first, is_retry = old.turn == 0, old.turn == 2
        goal = when(old.turn == 1, lambda _: goal_after(old.move, old.lengths), old.goal)
        aim = jnp.maximum(goal, is_retry * jnp.where(only_centers, gap, gap / 2))
        is_plain = is_retry if form.is_quadratic else is_retry | (old.reach < _WILD)
        guess = jax.tree.map(lambda v: jnp.where(is_plain, 0, v), old.move)
        is_rough = jnp.where(is_first, state.closing > _ROUGH_PREDICTOR, state.closing > _ROUGH_CORRECTOR)
        move = path.towards(aim, guess, is_rough)
        share = 0.95 + 0.045 * jnp.where(is_first, 1, old.reach) if path.blocks else 1 - margin
        lengths = to_boundary(path, move, share)
        is_worse = is_retry & (lengths.shorter < old.lengths.shorter)
        best = select(is_worse, (old.move, old.lengths), (move, lengths))
        return _Pass(old.turn + 1, goal, jnp.where(is_first, lengths.shorter, old.reach), *best)

    nothing, zero = jax.tree.map(jnp.zeros_like, at), jnp.zeros((), form.dtype)
    goes_on = lambda old: (old.turn < 2) | ((old.turn == 2) & (old.lengths.shorter < _SHORT))
    first = _Pass(2 * only_centers.astype(jnp.int32), zero, zero, nothing, Lengths(zero, zero))
    *_, move, lengths = lax.while_loop(goes_on, solve, first)
    if not form.is_quadratic:
        length, damping = within_model(path, move, lengths.shorter, state.damping)
        state, lengths = state._replace(damping=damping), Lengths(length, length)

    # Stiff rows round the curvature away and soft ones hold the multipliers back: keep the two costs equal.
    dy = path.multipliers(move)
    balance = divide(path.proximal @ move.x**2, jnp.sum((path.give * dy**2)[: form.m]), 1) ** 0.25
    softness = clip(
        state.softness * clip(balance, 1 / 3, 3), *_softness_range(model, state.attempt, gap / cost)
    )

    moved, length = at.moved(lengths, move), lengths.shorter
    is_finite = jnp.isfinite(moved.x.sum() + moved.held.sum() + moved.gap)
    state = select(
        is_finite, state._replace(at=moved, softness=softness), state._replace(shift=30 * state.shift)
    )
    # Off the central path a cone's slack and price align only to the root of the gap.
    is_aligning = bool(path.blocks) & (moved.gap < _LATE * cost) & ~only_centers
    has_narrowed = jnp.where(only_centers, state.closing > 0, moved.gap < 0.7 * at.gap)
    state = state._replace(
        attempt=attempts.after_step(model, state.attempt, length, at.gap / path.pairs / state.scales.cost),
        closing=jnp.where((state.attempt.number == 1) & has_narrowed, moved.gap / cost, 0),
        is_early=is_aligning | ((form.m == 0) & (length > 0) & (length < _EASY)),
        only_centers=is_aligning & ((moved.gap < model.eps**0.58 * cost) | (length < _OFF_CENTER)),
    )
    point = _rounded(path, state.at, previous, model.eps * state.scales.variable)
    # The old multipliers balanced curved rows at another point, and a difference may leave a cone.
    is_straight = ~state.attempt.is_probe & (form.rows_structure.affine and not path.blocks)
    excess = path.local.values - clip(path.local.values, path.limits.low, path.limits.high)
    ray = jnp.where(path.is_flat, excess, jnp.where(is_straight, dy, path.multipliers(state.at)))
    # Unlike the move, which some bound always cuts short, x itself points along a ray once it has run far.
    flatten = partial(path.flatten, state.scales.variable)
    return state, Outcome(point, Point(move.x, ray[: form.m]), path.metric, state.x, flatten)


def _softness_range(model: Model, attempt: attempts.Attempt, gap: Array) -> tuple[Array, Array]:
    """Rounding can pass for either cost, and lead to an extreme. So a repeated attempt keeps to the middle.

    If it goes on with its relative `gap` closed, x crawls against a proximal weight that softer rows lessen.
    """
    is_repeat, crawls = attempts.is_repeat(model, attempt), (attempt.number > 2) & (gap < model.eps**0.7)
    stiffest = jnp.where(is_repeat | crawls, max(model.eps, _STIFFEST), jnp.full_like(gap, model.eps))
    return stiffest, jnp.where(is_repeat & ~crawls, model.eps**0.6, jnp.full_like(gap, model.eps**0.45))


def _rounded(path: Linearized, at: Iterate, previous: Point, noise: Array) -> Point:
    """The iterate, with the smaller of each slack and price set to zero once it is far the smaller."""
    form, entries, limits, compliance = path.form, path.local.entries, path.limits, path.compliance
    slack, price = limits.own(at.slack), limits.own(at.price)
    is_idle = (compliance * price < _IDLE * slack) & (limits.slopes == jnp.inf) | path.is_flat
    prices = []
    for block, s, z in zip(path.blocks, at.inner, at.outer):
        cone, push = block.cone, block.compliance(compliance) * block.cone.pool(jnp.abs(z), jnp.max) / _IDLE
        is_loose = cone.contains(s - push * cone.center(s), cone.center(s))
        prices.append((jnp.where(is_loose, cone.part(z), 0) - z) / block.unit)
    y = with_blocks(limits.net(at.held, jnp.where(is_idle, 0, price)), path.blocks, prices)
    short = 1 / path.metric
    snapped = form.prox(at.x + short * entries.on_x(limits.net(at.held, at.price)), short)
    kink = form.clip(clip(snapped, *form.regularizer.pieces[:2]))  # the gap's floor can keep x just off it
    snapped = jnp.where(jnp.abs(snapped - kink) < noise, kink, snapped)
    snapped = path.local.model.links.restored(snapped)
    return Point(entries.first_in_domain(snapped, form.project(at.x), previous.x), y[: form.m])
