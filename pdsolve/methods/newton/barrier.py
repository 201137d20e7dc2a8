"""Primal-dual steps on the augmented Lagrangian, with the kinks of piecewise linear terms rounded off.

Each finite limit of an entry w has a slack s and a multiplier z, whose product is driven to zero:

    s = gap + excess + softness * (z - z_old),    s z = target,    gap = w - low  or  high - w.

Where the slope beyond the limit is finite (l1, hinge), the excess pairs in the same way with `slope - z`;
elsewhere it is zero. Eliminating all these leaves the semismooth step's matrix, with a D that passes
gradually from 0 to 1 / softness. The target is Mehrotra's ("On the implementation of a primal-dual interior
point method"), and the proximal centers move at every step, as in Pougkakiotis and Gondzio ("An interior
point-proximal method of multipliers for convex quadratic programming").
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.methods.base import Point
from pdsolve.methods.newton.entries import Entries, in_domain
from pdsolve.methods.newton.line_search import line_search
from pdsolve.methods.newton.scales import Scales, metric_at, scales_at
from pdsolve.methods.newton.system import Local, Model, Outcome
from pdsolve.tracing.arrays import clip, divide, positive_or, select

_TO_BOUNDARY = 0.995
_FLOOR = 1e-2  # no variable counts as smaller than this share of the typical one


class State(NamedTuple):
    """The iterate. The rows of `slack` and `price` are the lower and upper limits, then any excesses.

    Attributes:
        x: the variables, strictly within their bounds.
        held: the multipliers of the equalities.
        slack: s, and 1 where there is no limit.
        price: z, and 0 where there is no limit.
        scales: the magnitudes at the start.
        softness: the inverse of the penalty, relative to each entry's compliance.
        shift: the proximal weight, relative to the matrix's diagonal.
    """

    x: Array
    held: Array
    slack: Array
    price: Array
    scales: Scales
    softness: Array
    shift: Array


class _Move(NamedTuple):
    x: Array
    held: Array
    slack: Array
    price: Array


class _Limits:
    """The terms, laid out by limit: the lower ones in each array's first row, the upper in its second."""

    def __init__(self, entries: Entries) -> None:
        self.low, self.high, slope_below, slope_above = entries.terms.pieces
        self.slopes, self.is_elastic = jnp.stack([-slope_below, slope_above]), entries.has_prices
        self.is_equality = (self.low == self.high) & (slope_above == jnp.inf)

    def gaps(self, w: Array) -> Array:
        return jnp.stack([w - self.low, self.high - w])

    def net(self, held: Array, price: Array) -> Array:
        """The entries' multipliers."""
        return held + price[1] - price[0]


def blank(model: Model) -> State:
    x, w = jnp.zeros_like(model.form.x0), jnp.zeros(model.entries.terms.size, model.form.dtype)
    pairs, zero = jnp.stack([w] * (4 if model.entries.has_prices else 2)), jnp.zeros((), w.dtype)
    return State(x, w, pairs, pairs, Scales(x, w, zero), zero, zero)


def _inside(model: Model, x: Array, margin: Array) -> Array:
    """`x`, moved away from its bounds as far as the margin and the functions' domains allow."""
    form = model.form
    low, high, _, slope = form.regularizer.pieces
    low = jnp.maximum(form.lower, jnp.where(slope == jnp.inf, low, -jnp.inf))
    high = jnp.minimum(form.upper, jnp.where(slope == jnp.inf, high, jnp.inf))
    margin = jnp.minimum(margin, (high - low) / 2)
    moved = lambda share: clip(x, low + share * margin, high - share * margin)
    if form.is_quadratic:
        return moved(1)
    is_too_far = lambda share: ~in_domain(form, moved(share)) & (share > model.eps)
    return moved(lax.while_loop(is_too_far, lambda share: share / 10, jnp.full((), 0.3, form.dtype)))


def init(model: Model, start: Point) -> State:
    """A point well inside all limits, at which every product `s z` is the same."""
    form, limits = model.form, _Limits(model.entries)
    scales = scales_at(Local(model, *start), start.x)
    x = _inside(model, start.x, scales.variable)
    gaps, product = limits.gaps(model.values(x)), 10 * scales.cost
    # A row with an infinite right-hand side has no limit, and neither has a term of weight zero.
    is_finite = model.entries.stack(jnp.isfinite(form.raw_rows(x)), jnp.ones_like(x)) > 0
    exists = jnp.isfinite(gaps) & (limits.slopes > 0) & ~limits.is_equality & is_finite
    least = jnp.minimum(scales.entry, positive_or((limits.high - limits.low) / 2, jnp.inf))
    is_bound = (jnp.arange(least.size) >= form.m) & (limits.slopes == jnp.inf) & (gaps > 0)
    slack = positive_or(jnp.where(is_bound, gaps, jnp.maximum(gaps, least)), 1)
    price = jnp.where(exists, jnp.minimum(product / slack, limits.slopes / 2), 0)
    if limits.is_elastic:
        price = jnp.concatenate(
            [price, jnp.where(exists & (limits.slopes < jnp.inf), limits.slopes - price, 0)]
        )
    softness, shift = (jnp.full((), value, form.dtype) for value in (model.eps**0.64, 2 * model.eps))
    return State(x, jnp.zeros_like(least), divide(product, price, 1), price, scales, softness, shift)


def _longest(state: State, move: _Move, share: float = 1.0) -> Array:
    """The length, at most 1, that goes this share of the way to the nearest zero of a slack or a price."""
    rate = jnp.maximum(-move.slack / state.slack, divide(-move.price, state.price))
    return share / jnp.max(rate, initial=share)


def step(model: Model, state: State, previous: Point) -> tuple[State, Outcome]:
    """One step. The `previous` point stands in for a new one at which the functions are not finite."""
    form, limits, (x, held, slack, price, scales, softness, shift) = model.form, _Limits(model.entries), state
    y, exists = limits.net(held, price), price > 0
    local, pairs = Local(model, x, y), jnp.maximum(1, jnp.sum(exists, dtype=form.dtype))
    duality_gap = jnp.sum(slack * price)
    share = metric_at(local, scales, x, _FLOOR, duality_gap)
    metric = local.curvature + share
    compliance = local.compliance(metric)

    # A constant row that is violated would block every step. The diagnosis gets it instead.
    gaps, is_row = jnp.where(exists[:2], limits.gaps(local.values), 0), jnp.arange(y.size) < form.m
    is_flat = (compliance == 0) & (limits.slopes[1] == jnp.inf)
    gaps = jnp.where(is_flat & (gaps <= 0), slack[:2], gaps)
    give = softness * compliance
    give = jnp.where(is_row, give, jnp.where(limits.is_equality, model.eps**0.5 * give, 0))  # bounds are hard
    fold = lambda v, sign: v[:2] + sign * v[2:] if limits.is_elastic else v
    stiffness = jnp.where(exists[:2], 1 / (fold(divide(slack, price), 1) + give), 0)
    penalty = jnp.where(limits.is_equality, divide(1, give), 0)
    miss = jnp.where(limits.is_equality, local.values - limits.low, 0)
    weights = stiffness.sum(0) + penalty
    proximal = shift * local.diagonal(weights) + 50 * model.eps * share
    solve = local.solver(weights, proximal)

    def towards(target: Array) -> _Move:
        """Newton's step for `slack * price = target`."""
        rise = stiffness * (fold(divide(target, price), -1) - gaps)
        dx = solve(-local.gradient - local.pull(y + limits.net(penalty * miss, rise)))
        dw = local.push(dx)
        rise += stiffness * jnp.stack([-dw, dw])
        rise = jnp.where(exists, jnp.concatenate([rise, -rise]) if limits.is_elastic else rise, 0)
        return _Move(
            dx,
            penalty * (miss + dw),
            jnp.where(exists, divide(target - slack * rise, price) - slack, 0),
            rise,
        )

    guess = towards(jnp.zeros_like(slack))
    length = _longest(state, guess)
    left = jnp.sum((slack + length * guess.slack) * (price + length * guess.price))
    goal = duality_gap * jnp.minimum(1, divide(left, duality_gap)) ** 3
    goal = jnp.maximum(goal, model.eps**1.7 * share @ x**2)
    if not form.is_quadratic:  # the gap must not close faster than the curvature lets x follow
        goal = jnp.maximum(goal, jnp.minimum(duality_gap / 2, 0.1 * guess.x @ local.bend(guess.x)))
    move = towards(goal / pairs - guess.slack * guess.price)
    length = _longest(state, move, _TO_BOUNDARY)
    if not form.is_quadratic:
        length = _within_model(local, x, y, move.x, stiffness.sum(0), length)

    # Stiff rows round the curvature away and soft ones hold the multipliers back: keep the two costs equal.
    dy = limits.net(move.held, move.price)
    balance = divide(proximal @ move.x**2, jnp.sum((give * dy**2)[: form.m]), 1) ** 0.25
    softness = clip(softness * clip(balance, 1 / 3, 3), model.eps**0.83, model.eps**0.45)

    moved = _Move(*(old + length * change for old, change in zip((x, held, slack, price), move)))
    is_finite = jnp.isfinite(moved.x.sum() + moved.held.sum() + jnp.sum(moved.slack * moved.price))
    state = select(is_finite, State(*moved, scales, softness, shift), state._replace(shift=30 * shift))
    excess = local.values - model.entries.terms.project(local.values)
    direction = Point(move.x, jnp.where(is_flat, excess, dy)[: form.m])
    point = _rounded(model, state, metric, compliance, previous)
    flatten = lambda dx: dx - solve(local.bend(dx) + local.pull(weights * local.push(dx)))
    return state, Outcome(point, direction, metric, flatten)


def _within_model(local: Local, x: Array, y: Array, dx: Array, stiffness: Array, longest: Array) -> Array:
    """Minimizes the step's quadratic model plus what the Lagrangian has beyond second order."""
    form = local.form
    rows_y = y[: form.m]
    gradient, bend = form.lagrangian_gradient(x, rows_y), dx @ local.hessian.apply(dx)
    descent = dx @ local.bend(dx) + stiffness @ local.push(dx) ** 2
    descent += 1e-3 * jnp.abs(dx) @ (jnp.abs(local.gradient) + jnp.abs(gradient))

    def slope_at(length: Array) -> Array:
        there = x + length * dx
        remainder = (form.lagrangian_gradient(there, rows_y) - gradient) @ dx - length * bend
        is_defined = jnp.isfinite(form.objective(there) + form.rows(there).sum())
        return jnp.where(is_defined, remainder - (1 - length) * descent, jnp.nan)

    # Against a domain's edge that no slope announces, the search would end on the edge itself.
    length = line_search(slope_at, descent, longest)
    return jnp.where(length < longest, 0.9 * length, length)


def _rounded(model: Model, state: State, metric: Array, compliance: Array, previous: Point) -> Point:
    """The iterate, with the smaller of each slack and price set to zero once it is far the smaller."""
    form, limits = model.form, _Limits(model.entries)
    is_constant = (compliance == 0) & (limits.slopes[1] == jnp.inf)
    is_idle = (compliance * state.price[:2] < 1e-4 * state.slack[:2]) & (
        limits.slopes == jnp.inf
    ) | is_constant
    y = limits.net(state.held, jnp.where(is_idle, 0, state.price[:2]))
    short = 1e-4 / metric
    snapped = form.prox(state.x + short * model.entries.on_x(limits.net(state.held, state.price)), short)
    entries = model.entries
    return Point(
        entries.first_in_domain(snapped, entries.first_in_domain(form.project(state.x), previous.x)),
        y[: form.m],
    )
