"""The linearized augmented Lagrangian step, in a diagonal metric that follows the problem."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.rescaled.extrapolation import Iterate, Run
from pdsolve.methods.rescaled.metric import Balance, Metric, first_balance, rescale
from pdsolve.methods.rescaled.momentum import has_momentum, next_share
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import clip, finite_part, select, when
from pdsolve.tracing.mixed_precision import near

_SNAPSHOTS, _STRIDE = 7, 3
_GROWTH = 1.3  # a block whose moves lengthen by more than this is taken back
_RISE = 1e-3  # and so is one that raises the Lagrangian by more than this share
_RELAXATION = 1.9  # of all steps in a stride but the last, which ends within the bounds and sets again
_BRISK = 30  # a block that cuts the pace by this factor leaves relaxed steps nothing to gain
_MEMORY = "RescaledLALM.inertia"

Update = Callable[[Iterate], Iterate]


class State(NamedTuple):
    x: Array
    y: Array
    lag: Array | None
    share: Array | None  # of x in its running mean
    balance: Balance
    damping: Array  # shortens the primal step after a block was taken back
    metric: Metric
    path: Array  # the block's start, its snapshots and their extrapolation, which only `step` has to keep
    taken: Array  # steps taken in this block
    blocks: Array  # that have been closed
    pace: Array  # the last block's last move, relative to the point
    is_slow: Array  # whether that block has shortened it only a little


@dataclasses.dataclass(frozen=True)
class RescaledLALM(Method):
    """Xu's linearized augmented Lagrangian step, with a step size for each variable and each row.

        y+ = prox of S phi* at  y + S c(x)
        x+ = prox of T r    at  x - T (grad f(x) + J(x)' (2 y+ - y))

    The diagonals T and S are chosen anew for each block of 24 steps, so that `1 / T` bounds
    `H + J' S J` at the block's start. Its last three steps start from an extrapolation of the
    others, and are kept only if they are shorter. A block whose steps grow, or that overshoots or leaves
    the functions' domain, is taken back and retried with a smaller T. While a quadratic problem converges
    slowly, two steps in three go 1.9 times as far, and with a sum of norms the balance of T and S swings.

    With 128 variables or more, affine rows and an objective that couples the variables, slow steps gain
    momentum: `grad f` is taken towards a running mean of x, and T has to bound only a share of H. This is
    the scheme of Chen, Lan and Ouyang, "Optimal primal-dual methods for a class of saddle point problems",
    with the share chosen for each block from the rate of the last.

    With T and S fixed, no momentum, affine rows and that bound everywhere, this is the iteration of Condat
    and Vu, which converges. The adaptation has no proof; it is the stopping test that vouches for the result.
    No matrix is formed unless that makes a product cheaper, so the method suits any size.
    """

    period: ClassVar[int] = (_SNAPSHOTS + 1) * _STRIDE
    lifts: ClassVar[bool] = True

    def init(self, form: StandardForm, start: Start) -> State:
        point = Point(form.interior(start.x, loosely=True), start.y)
        balance = first_balance(form, point, start.memory[_MEMORY])
        x, y = map(jnp.zeros_like, point)
        one, none = jnp.ones((), form.dtype), jnp.int32(0)
        lag, share = (x, one) if has_momentum(form) else (None, None)
        path = jnp.zeros((_SNAPSHOTS + 2, sum(map(len, jax.tree.leaves((x, y, lag))))), form.dtype)
        metric = Metric(1 / balance.inertia, y, form.lower, form.upper, x, one, form.anchor(point.x))
        return State(*point, lag, share, balance, one, metric, path, none, none, one, jnp.zeros((), bool))

    def step(self, form: StandardForm, state: State) -> State:
        def noted(state: State, row: Array | int) -> State:
            return state._replace(path=state.path.at[row].set(jnp.concatenate(jax.tree.leaves(state[:3]))))

        def run_of(state: State) -> Run:
            return Run(state.metric, _split(form, state.path[0]), _split(form, state.path[1:-1]))

        def jump(state: State) -> State:
            return noted(state._replace(**run_of(state).extrapolated()._asdict()), -1)

        def end(state: State) -> State:
            return _close_block(form, state, run_of(state), _split(form, state.path[-1]), Iterate(*state[:3]))

        state = when(state.taken == 0, lambda state: noted(_open_block(form, state), 0), state)
        state = when(state.taken == _SNAPSHOTS * _STRIDE, jump, state)
        update = partial(_update, form, state.metric, state.share)
        moved = _relaxed(form, state, update, state.taken % _STRIDE, Iterate(*state[:3]))
        state = state._replace(**moved._asdict(), taken=state.taken + 1)
        state = select(state.taken <= _SNAPSHOTS * _STRIDE, noted(state, -(-state.taken // _STRIDE)), state)
        return when(state.taken == self.period, lambda state: end(state)._replace(taken=jnp.int32(0)), state)

    def advance(self, form: StandardForm, state: State, steps: int) -> State:
        """A whole block gives what as many calls of `step` give, but for rounding, and in less time."""
        if steps != self.period:
            return super().advance(form, state, steps)
        state, first = _open_block(form, state), Iterate(*state[:3])
        update = near(partial(_update, form, state.metric, state.share), first)
        stride = lambda point: lax.fori_loop(0, _STRIDE, partial(_relaxed, form, state, update), point)
        _, snapshots = lax.scan(lambda point, _: (stride(point),) * 2, first, length=_SNAPSHOTS)
        run = Run(state.metric, first, snapshots)
        origin = run.extrapolated()
        return _close_block(form, state, run, origin, stride(origin))

    def is_unsettled(self, form: StandardForm, state: State, tol: Array) -> Array:
        """The test's error is seldom less than the pace, and mostly ten times as much."""
        return state.pace > tol

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        return {_MEMORY: jnp.zeros_like(form.x0)}

    def remember(self, form: StandardForm, state: State) -> dict[str, Array]:
        return {_MEMORY: finite_part(state.balance.inertia)}


def _update(form: StandardForm, metric: Metric, share: Any, point: Iterate) -> Iterate:
    (x, y, lag), T, S = point, metric.primal, metric.dual
    rows, pull_back = form.rows_near(metric.anchor, x)
    y_next = form.dual_prox(y + S * rows, S)
    # A negative multiplier on a curved inequality would bend the Lagrangian the wrong way.
    ahead = jnp.where(form.is_inequality, jnp.maximum(2 * y_next - y, 0), 2 * y_next - y)
    gradient = form.gradient(x if lag is None else x + (1 - share) * lag)
    x_next = form.regularizer.prox(x - T * (gradient + pull_back(ahead)), T)
    x_next = clip(x_next, metric.lower, metric.upper) if form.has_bounds else x_next
    return Iterate(x_next, y_next, None if lag is None else (1 - share) * (lag + (x - x_next)))


def _relaxed(form: StandardForm, state: State, update: Update, place: Array, point: Iterate) -> Iterate:
    """The step at this place in a stride. Functions that have a domain could not be taken beyond a bound."""
    if not form.is_quadratic:
        return update(point)
    is_noise = state.pace < float(jnp.finfo(form.dtype).eps) ** 0.75  # which longer steps would amplify
    beyond = (_RELAXATION - 1) * (state.is_slow & ~is_noise & (place < _STRIDE - 1)).astype(form.dtype)
    return jax.tree.map(lambda new, old: new + beyond * (new - old), update(point), point)


def _split(form: StandardForm, joined: Array) -> Iterate:
    x, y, lag = jnp.split(joined, (form.n, form.n + form.m), axis=-1)
    return Iterate(x, y, lag if has_momentum(form) else None)


def _move(start: Iterate, end: Iterate) -> Iterate:
    return jax.tree.map(jnp.subtract, end, start)


def _open_block(form: StandardForm, state: State) -> State:
    metric = rescale(form, Point(state.x, state.y), state.balance, state.damping, state.share, state.metric)
    return state._replace(metric=metric)


def _close_block(form: StandardForm, state: State, run: Run, origin: Iterate, jumped: Iterate) -> State:
    """Judges the stride from the extrapolated `origin`, and then the whole block."""
    jump, last_move = run.square(_move(origin, jumped)), run.gram[-1, -1]
    end, move = select(jump < last_move, (jumped, jump), (run.last, last_move))
    keep = move <= _GROWTH**2 * run.gram[0, 0]
    dual_travel = jnp.sum(run.moves.y**2)
    if not form.is_quadratic:
        keep &= _descends(form, run.first.x, end, _SNAPSHOTS * dual_travel)
    end = select(keep, end, run.first)
    damping = jnp.where(keep, jnp.maximum(1, 0.6 * state.damping), 3 * state.damping)
    pace = jnp.sqrt(move / run.square(end))
    is_slow = keep & (_BRISK * pace > state.pace)
    travel = Point(*_move(run.first, end)[:2])
    balance = state.balance.after(travel)
    if _sums_norms(form):
        balance = select(is_slow, state.balance.swung(travel, Point(end.x, end.y), state.blocks), balance)
    if end.lag is not None and state.share is not None:
        decay = jnp.log(run.gram[0, 0] / move) / (2 * _SNAPSHOTS * _STRIDE)
        share = next_share(state.share, decay, dual_travel / jnp.trace(run.gram), keep)
        state = state._replace(lag=jnp.where(keep, end.lag, 0), share=share)
    state = state._replace(x=end.x, y=end.y, balance=balance, damping=damping, blocks=state.blocks + 1)
    return state._replace(pace=pace, is_slow=is_slow)


def _sums_norms(form: StandardForm) -> bool:
    """As total variation does. The groups that end at zero and those that do not want different balances."""
    return form.is_quadratic and any(not isinstance(part.term, Set) for part in form.row_terms.general)


def _descends(form: StandardForm, start: Array, end: Iterate, dual_travel: Array) -> Array:
    """Whether the Lagrangian is finite at the end, and has risen by no more than the multipliers explain.

    Past an exponential's knee the steps are short again, so their lengths do not show an overshoot.
    """
    lagrangian = lambda x: form.objective(x) + form.regularizer.value(x) + end.y @ form.rows(x)
    before, after = lax.map(lagrangian, jnp.stack([start, end.x]))
    return jnp.isfinite(after) & ~(after > before + _RISE * jnp.abs(before) + dual_travel)
