"""The linearized augmented Lagrangian step, in a diagonal metric that follows the problem."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.rescaled.metric import Balance, Metric, first_balance, rescale
from pdsolve.tracing.arrays import clip, finite_part, select, when
from pdsolve.tracing.mixed_precision import near

_SNAPSHOTS, _STRIDE = 8, 3
_GROWTH = 1.3  # a block whose moves lengthen by more than this is taken back
_RISE = 1e-3  # and so is one that raises the Lagrangian by more than this share
_MEMORY = "RescaledLALM.inertia"

Update = Callable[[Point], Point]


class State(NamedTuple):
    x: Array
    y: Array
    balance: Balance
    damping: Array  # shortens the primal step after a block was taken back
    metric: Metric
    path: Array  # the block's start and its snapshots, which only `step` has to keep
    taken: Array  # steps taken in this block
    pace: Array  # the last block's last move, relative to the point


@dataclasses.dataclass(frozen=True)
class RescaledLALM(Method):
    """Xu's linearized augmented Lagrangian step, with a step size for each variable and each row.

        y+ = prox of S phi* at  y + S c(x)
        x+ = prox of T r    at  x - T (grad f(x) + J(x)' (2 y+ - y))

    The diagonals T and S are chosen anew for each block of 24 steps, so that `1 / T` bounds
    `H + J' S J` at the block's start. A block ends with one extrapolation from its snapshots,
    kept only if the step from there is shorter. A block whose steps grow, or that overshoots or leaves
    the functions' domain, is taken back and retried with a smaller T.

    With T and S fixed, affine rows and that bound everywhere, this is the iteration of Condat and Vu,
    which converges. The adaptation has no proof; it is the stopping test that vouches for the result.
    No matrix is formed unless that makes a product cheaper, so the method suits any size.
    """

    period: ClassVar[int] = _SNAPSHOTS * _STRIDE
    lifts: ClassVar[bool] = True

    def init(self, form: StandardForm, start: Start) -> State:
        point = Point(form.interior(start.x), start.y)
        balance = first_balance(form, point, start.memory[_MEMORY])
        x, y = map(jnp.zeros_like, point)
        path = jnp.zeros((1 + _SNAPSHOTS, form.n + form.m), form.dtype)
        one = jnp.ones((), form.dtype)
        metric = Metric(x, y, x, x, x, one, form.anchor(point.x))
        return State(*point, balance, one, metric, path, jnp.int32(0), one)

    def step(self, form: StandardForm, state: State) -> State:
        def begin(state: State) -> State:
            return _open_block(form, state)._replace(path=state.path.at[0].set(jnp.concatenate(state[:2])))

        def end(state: State) -> State:
            moves = _unit(state.metric) * jnp.diff(state.path, axis=0)
            return _close_block(form, state, update, state.path[0], state.path[-1], moves)

        state = when(state.taken == 0, begin, state)
        update = partial(_update, form, state.metric)
        point = update(Point(state.x, state.y))
        path = state.path.at[1 + state.taken // _STRIDE].set(jnp.concatenate(point))
        state = state._replace(x=point.x, y=point.y, path=path, taken=(state.taken + 1) % self.period)
        return when(state.taken == 0, end, state)

    def advance(self, form: StandardForm, state: State, steps: int) -> State:
        """A whole block gives what as many calls of `step` give, but for rounding, and in less time."""
        if steps != self.period:
            return super().advance(form, state, steps)
        state, start = _open_block(form, state), Point(state.x, state.y)
        update = near(partial(_update, form, state.metric), start)
        stride = partial(_stride, update, _unit(state.metric))
        last, moves = lax.scan(lambda point, _: stride(point), start, length=_SNAPSHOTS)
        return _close_block(form, state, update, jnp.concatenate(start), jnp.concatenate(last), moves)

    def is_unsettled(self, form: StandardForm, state: State, tol: Array) -> Array:
        """The test's error is seldom less than the pace, and mostly ten times as much."""
        return state.pace > tol

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        return {_MEMORY: jnp.zeros_like(form.x0)}

    def remember(self, form: StandardForm, state: State) -> dict[str, Array]:
        return {_MEMORY: finite_part(state.balance.inertia)}


def _update(form: StandardForm, metric: Metric, point: Point) -> Point:
    (x, y), T, S = point, metric.primal, metric.dual
    rows, pull_back = form.rows_near(metric.anchor, x)
    y_next = form.dual_prox(y + S * rows, S)
    # A negative multiplier on a curved inequality would bend the Lagrangian the wrong way.
    ahead = jnp.where(form.is_inequality, jnp.maximum(2 * y_next - y, 0), 2 * y_next - y)
    x_next = form.regularizer.prox(x - T * (form.gradient(x) + pull_back(ahead)), T)
    return Point(clip(x_next, metric.lower, metric.upper) if form.has_bounds else x_next, y_next)


def _unit(metric: Metric) -> Array:
    """The weights of x and y in the length of a move."""
    return lax.rsqrt(jnp.concatenate([metric.primal, metric.dual]))


def _stride(update: Update, unit: Array, point: Point) -> tuple[Point, Array]:
    """The next snapshot, and the weighted move to it."""
    ahead = lax.fori_loop(0, _STRIDE, lambda _, point: update(point), point)
    return ahead, unit * (jnp.concatenate(ahead) - jnp.concatenate(point))


def _open_block(form: StandardForm, state: State) -> State:
    point = Point(state.x, state.y)
    return state._replace(metric=rescale(form, point, state.balance, state.damping, state.metric.stiffest))


def _close_block(
    form: StandardForm, state: State, update: Update, first: Array, last: Array, moves: Array
) -> State:
    """Extrapolates to the mix of the snapshots whose mix of moves is shortest, and judges the block."""
    metric, split = state.metric, lambda z: Point(z[: form.n], z[form.n :])
    unit, gram = _unit(metric), dense.gram(moves)
    # Each snapshot is the last one less the moves that follow it.
    undone = np.tri(_SNAPSHOTS, k=-1, dtype=form.dtype) @ _shortest_mix(gram)
    x, y = split(last - undone @ moves / unit)
    jumped, jump = _stride(update, unit, Point(clip(x, metric.lower, metric.upper), y))
    jump_move = jnp.sum(jump**2)
    end, move = select(jump_move < gram[-1, -1], (jnp.concatenate(jumped), jump_move), (last, gram[-1, -1]))

    keep = move <= _GROWTH**2 * gram[0, 0]
    if not form.is_quadratic:
        keep &= _descends(form, split(first).x, split(end), _SNAPSHOTS * jnp.sum(moves[:, form.n :] ** 2))
    end = jnp.where(keep, end, first)
    damping = jnp.where(keep, jnp.maximum(1, 0.6 * state.damping), 3 * state.damping)
    balance = state.balance.after(split(end - first))
    pace = jnp.sqrt(move / jnp.sum((unit * end) ** 2))
    return state._replace(x=split(end).x, y=split(end).y, balance=balance, damping=damping, pace=pace)


def _descends(form: StandardForm, start: Array, end: Point, dual_travel: Array) -> Array:
    """Whether the Lagrangian is finite at the end, and has risen by no more than the multipliers explain.

    Past an exponential's knee the steps are short again, so their lengths do not show an overshoot.
    """
    lagrangian = lambda x: form.objective(x) + form.regularizer.value(x) + end.y @ form.rows(x)
    before, after = lax.map(lagrangian, jnp.stack([start, end.x]))
    return jnp.isfinite(after) & ~(after > before + _RISE * jnp.abs(before) + dual_travel)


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
