"""Chooses among the kinds of Newton step, and watches for an objective that has no floor."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Progress, Start
from pdsolve.methods.newton import active_set, barrier, semismooth
from pdsolve.methods.newton.system import Constants, Local, Model, Tether, constants_of
from pdsolve.tracing.arrays import largest, select, when
from pdsolve.verdict.certificates import descent_ray

LARGEST_DENSE = 4000  # variables
METRIC, LEVEL = "newton_alm_metric", "newton_alm_level"  # what a warm start carries
RUNAWAY = "newton_alm_runaway"  # set by a stage before, whose iterates were diverging
_MOST_BYTES = 2**33  # of one dense matrix; a step holds about three
_GUESSES = 10
_PATIENCE = 30  # steps that change nothing, after which none will


class Search(NamedTuple):
    """The state of the steps that converge from anywhere.

    Attributes:
        inner: that of the barrier or the semismooth steps.
        is_fresh: whether they have yet to start.
        tether: zero until `rays.x` is found.
        rays: a direction in which the objective falls for ever, or zero, and the multipliers' last change.
        idle: the steps that have left the point where it was.
    """

    inner: Any
    is_fresh: Array
    tether: Tether
    rays: Point
    idle: Array


class State(NamedTuple):
    """The point to be tested, and what leads to the next.

    Attributes:
        start: where the barrier or semismooth steps begin.
        metric: the stiffness of each variable, or zeros while that is unknown.
        level: the first level of the semismooth steps' penalties.
        guess: the state of the active-set steps.
        guesses: how many more of those may be tried.
    """

    x: Array
    y: Array
    start: Point
    constants: Constants | None
    metric: Array
    level: Array
    guess: active_set.State | None
    guesses: Array
    search: Search


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonALM(Method):
    """The proximal augmented Lagrangian method with Newton steps, for ill-conditioned problems.

    A step solves one linear system with the matrix

        H + J' D J + proximal weights,

    where H is the Hessian of the Lagrangian, J the Jacobian of the rows, and D the derivative of the
    terms' prox times a penalty for each row. A line search on the slope follows.

    If the matrix is factored and every term is piecewise linear (inequalities, equalities, bounds, boxes,
    l1, hinge), a few full steps under a stiff penalty come first, which is all that a good warm start or a
    small control problem needs. Should they not settle, the kinks are rounded off by a barrier that is
    driven to zero, and the method takes about as many steps as an interior-point solver.

    Args:
        linear_solver: "dense" factors an n by n matrix, and "cg" uses preconditioned conjugate gradients
            and forms no matrix. "auto" factors up to 4,000 variables.
    """

    linear_solver: Literal["auto", "dense", "cg"] = "auto"

    period: ClassVar[int] = 1
    default_steps: ClassVar[int] = 500

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "cg"):
            raise ValueError(f'linear_solver must be "auto", "dense" or "cg", not {self.linear_solver!r}.')

    def _factors(self, form: StandardForm) -> bool:
        size = form.n**2 * jnp.dtype(form.dtype).itemsize
        if self.linear_solver == "dense" and size > _MOST_BYTES:
            raise ValueError(
                f'linear_solver="dense" would need {size / 1e9:,.0f} GB for one {form.n:,} by {form.n:,} '
                f'matrix; the limit is {_MOST_BYTES / 1e9:.1f} GB. Use linear_solver="cg", which forms none.'
            )
        return self.linear_solver == "dense" or (self.linear_solver == "auto" and form.n <= LARGEST_DENSE)

    def init(self, form: StandardForm, start: Start) -> State:
        model = Model(form, constants_of(form) if self._factors(form) else None)
        afresh = Point(form.project(form.x0), jnp.zeros_like(start.y))
        x, y = select(start.memory[RUNAWAY] > 0, afresh, Point(start.x, start.y))
        point = Point(form.interior(x), y)
        metric, guess, guesses = start.memory[METRIC], None, jnp.int32(0)
        if _is_piecewise(model):
            curvature = Local(model, *point).curvature
            metric = jnp.where(jnp.all(curvature > 0), curvature, metric)
            guess = active_set.State(
                point.x, model.entries.multipliers(point, 0.01 / metric), jnp.zeros((), form.dtype)
            )
            guesses = jnp.where(jnp.all(metric > 0), jnp.int32(_GUESSES), 0)
        nothing = Point(jnp.zeros_like(point.x), jnp.zeros_like(point.y))
        inner = _kind(model).blank(model)
        # Barrier steps gain nothing from a good point, and a poor one misleads them about the scales.
        home = afresh if _kind(model) is barrier and form.is_quadratic else point
        search = Search(inner, jnp.ones((), bool), Tether(home.x, nothing.x), nothing, jnp.int32(0))
        level = jnp.maximum(semismooth.FIRST_LEVEL, start.memory[LEVEL])
        return State(*point, home, model.constants, metric, level, guess, guesses, search)

    def step(self, form: StandardForm, state: State) -> State:
        def guess(old: tuple[Any, ...]) -> tuple[Any, ...]:
            guess, point, is_sound = active_set.step(Model(form, state.constants), old[0], state.metric)
            return guess, select(is_sound, point, old[1]), jnp.where(is_sound, old[2] - 1, 0)

        point, is_guessing = Point(state.x, state.y), state.guesses > 0
        if state.guess is not None:
            iterate, point, guesses = when(is_guessing, guess, (state.guess, point, state.guesses))
            state = state._replace(guess=iterate, guesses=guesses)
        carry = state.search, point, state.metric
        search, point, metric = when(~is_guessing, lambda old: _search(form, state, *old[:2]), carry)
        return state._replace(x=point.x, y=point.y, search=search, metric=metric)

    def is_unsettled(self, form: StandardForm, state: State, tol: Array) -> Array | None:
        if state.guess is None:
            return None
        return (state.guesses > 0) & (state.guess.misfit > 10 * tol)

    def rays(self, form: StandardForm, state: State, move: Point) -> Point:
        return state.search.rays

    def gives_up(self, form: StandardForm, state: State, progress: Progress) -> Array:
        return state.search.idle >= _PATIENCE

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        zero = jnp.zeros((), form.dtype)
        return {METRIC: jnp.zeros_like(form.x0), LEVEL: zero, RUNAWAY: zero}

    def remember(self, form: StandardForm, state: State) -> dict[str, Array]:
        level = state.level
        if isinstance(state.search.inner, semismooth.State):
            # The last penalties suit a problem that is all but solved, and the next one will not be.
            level = jnp.where(state.search.is_fresh, level, jnp.minimum(state.search.inner.level, 1e3))
        return {METRIC: state.metric, LEVEL: level, RUNAWAY: jnp.zeros_like(level)}


def _is_piecewise(model: Model) -> bool:
    return model.constants is not None and not model.entries.terms.general


def _kind(model: Model) -> Any:
    """The barrier steps trust the rows' linearization, which curved rows that conflict do not deserve."""
    return barrier if _is_piecewise(model) and model.form.rows_structure.affine else semismooth


def _search(form: StandardForm, state: State, search: Search, point: Point) -> tuple[Search, Point, Array]:
    """One barrier or semismooth step.

    A ray of descent proves nothing without a feasible point, and none can be told apart far out along it.
    So once there is a ray, the steps begin again with x tethered to the start.
    """
    model = Model(form, state.constants, search.tether)
    kind = _kind(model)
    options = () if kind is barrier else (state.level,)
    inner = when(search.is_fresh, lambda _: kind.init(model, state.start, *options), search.inner)
    scales, before = inner.scales, inner.x
    inner, (moved, direction, metric, flatten) = kind.step(model, inner, point)

    is_running_away = ~jnp.any(search.tether.weight > 0) & (
        jnp.max(jnp.abs(direction.x) / scales.variable) > 10
    )
    flattened = lambda: lax.fori_loop(0, 3, lambda _, dx: flatten(dx), direction.x)
    ray = when(
        is_running_away, lambda _: descent_ray(form, before, flattened(), scales.variable), search.rays.x
    )
    is_found = is_running_away & jnp.any(ray != 0)
    weight = jnp.where(is_found, scales.cost / scales.variable**2, search.tether.weight)

    prices, noise = scales.entry[: form.m] / scales.cost, model.eps**0.6
    is_idle = largest((moved.x - point.x) / scales.variable) <= noise * largest(point.x / scales.variable)
    is_idle &= largest((moved.y - point.y) * prices) <= noise * (1 + largest(point.y * prices))
    has_diverged = (
        jnp.maximum(largest(moved.y * prices), largest(moved.x / scales.variable)) > model.eps**-1.5
    )
    idle = jnp.where(has_diverged, _PATIENCE, search.idle + is_idle)
    search = Search(inner, is_found, search.tether._replace(weight=weight), Point(ray, direction.y), idle)
    return search, select(is_found, state.start, moved), metric
