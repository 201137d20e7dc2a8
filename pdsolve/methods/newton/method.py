"""Chooses among the kinds of Newton step, and watches for an objective that has no floor."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.linalg.sparse.costs import MOST_BYTES
from pdsolve.methods.base import Method, Point, Progress, Start
from pdsolve.methods.newton import active_set, barrier, semismooth
from pdsolve.methods.newton.conic_form import ConicForm, has_barrier
from pdsolve.methods.newton.entries import Entries
from pdsolve.methods.newton.plan import LARGEST_DENSE, plan_for
from pdsolve.methods.newton.sparse import SparsePlan
from pdsolve.methods.newton.system import Constants, Local, Model, Tether, constants_of
from pdsolve.tracing.arrays import clip, divide, largest, select, when
from pdsolve.verdict.certificates import descent_ray

METRIC, LEVEL = "newton_alm_metric", "newton_alm_level"  # what a warm start carries
RUNAWAY = "newton_alm_runaway"  # set by a stage before, whose iterates were diverging
_GUESSES, _CYCLING = 10, 3  # a guess that is hardly better than the last counts as so many
_REACH = 0.99  # of a shortcut's way to a bound, on which a function may have no value
_PATIENCE = 30  # steps that change nothing, after which none will


class Search(NamedTuple):
    """The state of the steps that converge from anywhere.

    Attributes:
        inner: that of the barrier or the semismooth steps.
        is_fresh: whether they have yet to start.
        tether: zero until `rays.x` is found.
        rays: a direction in which the objective falls for ever, or zero, and the multipliers' last change.
        stride: the length of the last direction, in the variables' scales.
        idle: the steps that have left the point where it was.
    """

    inner: Any
    is_fresh: Array
    tether: Tether
    rays: Point
    stride: Array
    idle: Array


class State(NamedTuple):
    """The point to be tested, and what leads to the next.

    Attributes:
        start: where the barrier or semismooth steps begin, in the problem as they see it.
        reached: where they have come to.
        metric: the stiffness of each variable, or zeros while that is unknown.
        level: the first level of the semismooth steps' penalties.
        guess: the state of the active-set steps.
        guesses: how many more of those may be tried.
    """

    x: Array
    y: Array
    start: Point
    reached: Point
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

    where H is the Hessian of the Lagrangian, J the Jacobian of the rows, and D the rows' stiffness.

    If the matrix is factored, the built-in terms and sets are rounded off by a barrier that is driven to
    zero, and the method takes about as many steps as an interior-point solver. A dense quadratic program
    first gets a few full steps under a stiff penalty, which is all that a good warm start or a small control
    problem needs. With conjugate gradients or a term of your own, D is a penalty times the derivative of the
    terms' prox.

    Args:
        linear_solver: "dense" factors an n by n matrix, or one for the rows if they are few and H is
            diagonal. "sparse" factors only the entries that the functions' programs show, and "cg" uses
            preconditioned conjugate gradients and forms no matrix. "auto" takes the cheaper of the two
            factorizations, and "cg" if neither fits.
    """

    linear_solver: Literal["auto", "dense", "sparse", "cg"] = "auto"

    period: ClassVar[int] = 1
    default_steps: ClassVar[int] = 500
    vets_rays: ClassVar[bool] = True
    lifts: ClassVar[bool] = True
    _plan: ClassVar[SparsePlan | None] = None

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "sparse", "cg"):
            raise ValueError(
                f'linear_solver must be "auto", "dense", "sparse" or "cg", not {self.linear_solver!r}.'
            )

    def prepared(self, outline: Outline) -> Self:
        if self.linear_solver not in ("auto", "sparse"):
            return self
        return self.with_plan(plan_for(outline, required=self.linear_solver == "sparse"))

    def with_plan(self, plan: SparsePlan | None) -> Self:
        return self if plan is None else self._with(_plan=plan)

    def _factors(self, form: StandardForm) -> bool:
        size = form.n**2 * jnp.dtype(form.dtype).itemsize
        if self.linear_solver == "dense" and size > MOST_BYTES:
            raise ValueError(
                f'linear_solver="dense" would need {size / 1e9:,.0f} GB for one {form.n:,} by {form.n:,} '
                f'matrix; the limit is {MOST_BYTES / 1e9:.1f} GB. Use linear_solver="sparse", or "cg", which '
                "forms none."
            )
        fits = self.linear_solver == "auto" and form.n <= LARGEST_DENSE
        return fits or self.linear_solver == "dense" or self._plan is not None

    def _stated(self, form: StandardForm) -> tuple[ConicForm, Any]:
        """The problem as the steps see it, and their kind."""
        chains = self._plan is not None and self._plan.has_chains
        conic = ConicForm(form, restate=has_barrier(form), chains=chains)
        if has_barrier(form) and self._factors(conic.form):
            return conic, barrier
        return ConicForm(form, restate=False), semismooth

    def init(self, form: StandardForm, start: Start) -> State:
        conic, kind = self._stated(form)
        is_factored = kind is barrier or (not has_barrier(form) and self._factors(form))
        model = Model(conic.form, constants_of(conic.form, self._plan) if is_factored else None, self._plan)
        afresh = Point(form.project(form.x0), jnp.zeros_like(start.y))
        x, y = select(start.memory[RUNAWAY] > 0, afresh, Point(start.x, start.y))
        point = Point(form.interior(x, loosely=True), y)
        metric, guess, guesses = start.memory[METRIC], None, jnp.int32(0)
        is_piecewise = not (form.regularizer.general or form.row_terms.general)
        if is_factored and self._plan is None and is_piecewise and form.is_quadratic:
            curvature = Local(model, *point).curvature
            metric = jnp.where(jnp.all(curvature > 0), curvature, metric)
            guess = active_set.State(
                point.x, model.entries.multipliers(point, 0.01 / metric), jnp.zeros((), form.dtype)
            )
            guesses = jnp.where(jnp.all(metric > 0), jnp.int32(_GUESSES), 0)
        # Barrier steps gain nothing from a good point, and a poor one misleads them about the scales.
        home = conic.extended(afresh if kind is barrier and form.is_quadratic else point)
        nothing = jax.tree.map(jnp.zeros_like, home)
        tether, stride = Tether(home.x, nothing.x), jnp.full((), jnp.inf, form.dtype)
        search = Search(kind.blank(model), jnp.ones((), bool), tether, nothing, stride, jnp.int32(0))
        level = jnp.maximum(semismooth.FIRST_LEVEL, start.memory[LEVEL])
        return State(*point, home, home, model.constants, metric, level, guess, guesses, search)

    def step(self, form: StandardForm, state: State) -> State:
        conic, kind = self._stated(form)
        model = Model(conic.form, state.constants, self._plan)

        def guess(old: tuple[Any, ...]) -> tuple[Any, ...]:
            guess, point, is_sound = active_set.step(model, old[0], state.metric)
            is_cycling = (old[0].misfit > 0) & (guess.misfit > 0.7 * old[0].misfit)
            left = jnp.maximum(old[2] - jnp.where(is_cycling, _CYCLING, 1), 0)
            return guess, select(is_sound, point, old[1]), jnp.where(is_sound, left, 0)

        def search(old: tuple[Any, ...]) -> tuple[Any, ...]:
            tethered = Model(conic.form, state.constants, self._plan, old[0].tether, conic.links)
            search, reached, metric = _search(tethered, conic.original, kind, state, *old[:2])
            return search, reached, _original(conic, reached, metric[: form.n]), metric[: form.n]

        carry = state.search, state.reached, Point(state.x, state.y), state.metric
        if state.guess is None:
            carry = search(carry)
        else:
            is_guessing = state.guesses > 0
            iterate, point, guesses = when(is_guessing, guess, (state.guess, carry[2], state.guesses))
            state = state._replace(guess=iterate, guesses=guesses)
            carry = when(~is_guessing, search, (*carry[:2], point, carry[3]), is_usual=True)
        return state._replace(search=carry[0], reached=carry[1], x=carry[2].x, y=carry[2].y, metric=carry[3])

    def is_unsettled(self, form: StandardForm, state: State, tol: Array) -> Array | None:
        inner, has_ray = state.search.inner, jnp.any(state.search.rays.x != 0)
        is_searching = isinstance(inner, barrier.State) and inner.is_unsettled(tol) & ~has_ray
        if state.guess is None:
            return jnp.asarray(is_searching)
        return jnp.where(state.guesses > 0, state.guess.misfit > 10 * tol, is_searching)

    def follows_valleys(self, form: StandardForm) -> bool:
        """Dense steps need as much memory and time anyway. In float64 they go far enough by themselves."""
        is_dense = self._plan is None and self._factors(form)
        return is_dense and form.dtype != jnp.float64 and not form.objective_structure.separable

    def take_shortcut(self, form: StandardForm, state: State, move: Array) -> State:
        """Rounding limits how flat a valley the factors can follow. The test's exact products go further."""
        inner = state.search.inner
        below, above = (_REACH * (limit - inner.x[: form.n]) for limit in form.box)
        inside = clip(move, jnp.minimum(below, 0), jnp.maximum(above, 0))
        inner = inner.with_x(inner.x + jnp.pad(inside, (0, inner.x.size - form.n)))
        guess = state.guess and state.guess._replace(x=state.guess.x + move)
        return state._replace(guess=guess, search=state.search._replace(inner=inner))

    def rays(self, form: StandardForm, state: State, move: Point) -> Point:
        return self._stated(form)[0].restricted(state.search.rays)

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


def _original(conic: ConicForm, reached: Point, metric: Array) -> Point:
    """The point of the problem as stated. A short prox step makes its regularizer's sets and zeros exact."""
    form, (x, y) = conic.original, conic.restricted(reached)
    if conic.form is form or not form.regularizer.general:
        return Point(x, y)
    terms, gradient, short = (
        form.regularizer,
        form.lagrangian_gradient(x, y),
        form.regularizer.pool(1e-4 / metric),
    )
    # A group whose weight barely exceeds its gradient vanishes slowly, and takes a long step to tell.
    long = divide(1e-3 * largest(x), terms.pool(jnp.abs(gradient), jnp.max))
    vanishes = terms.is_general & ~terms.is_set & (terms.prox(x - long * gradient, long) == 0)
    snapped = form.prox(jnp.where(vanishes, 0, x) - short * gradient, short)
    return Point(Entries(form).first_in_domain(snapped, form.project(x)), y)


def _search(
    model: Model, original: StandardForm, kind: Any, state: State, search: Search, point: Point
) -> tuple[Search, Point, Array]:
    """One barrier or semismooth step.

    A ray of descent proves nothing without a feasible point, and none can be told apart far out along it.
    So once there is a ray, the steps begin again with x tethered to the start.
    """
    form = model.form
    if kind is barrier:
        begins = search.is_fresh | search.inner.attempt.is_over
        inner = when(begins, lambda earlier: barrier.init(model, state.start, earlier), search.inner)
    else:
        inner = when(search.is_fresh, lambda _: kind.init(model, state.start, state.level), search.inner)
    scales, before = inner.scales, inner.x
    inner, (moved, direction, metric, heading, flatten) = kind.step(model, inner, point)

    # Long steps that shrink are only making up for scales that were guessed too small.
    stride = largest(direction.x / scales.variable)
    is_running_away = ~jnp.any(search.tether.weight > 0) & (stride > 10) & (stride > 0.8 * search.stride)
    flattened = lambda: lax.fori_loop(0, 3, lambda _, ray: flatten(ray), heading)
    # As stated, a norm prices any ray. Its cone would refuse one that is just outside.
    stated_ray = lambda: descent_ray(
        original, *(v[: original.n] for v in (before, flattened(), scales.variable))
    )
    ray = when(is_running_away, lambda _: jnp.pad(stated_ray(), (0, form.n - original.n)), search.rays.x)
    is_found = is_running_away & jnp.any(ray != 0)
    is_held = is_found & (jnp.arange(form.n) < original.n)  # holding a norm's top would change its price
    weight = jnp.where(is_held, scales.cost / scales.variable**2, search.tether.weight)

    prices, noise = scales.entry[: form.m] / scales.cost, model.eps**0.6
    is_idle = largest((moved.x - point.x) / scales.variable) <= noise * largest(point.x / scales.variable)
    is_idle &= largest((moved.y - point.y) * prices) <= noise * (1 + largest(point.y * prices))
    has_diverged = (
        jnp.maximum(largest(moved.y * prices), largest(moved.x / scales.variable)) > model.eps**-1.5
    )
    idle = jnp.where(has_diverged, _PATIENCE, search.idle + is_idle)
    if kind is barrier:  # nothing is given up before the probe
        attempt = inner.attempt._replace(
            is_over=inner.attempt.is_over | ((idle >= _PATIENCE // 3) & (inner.attempt.number <= 2))
        )
        inner, idle = inner._replace(attempt=attempt), jnp.where(attempt.is_over, 0, idle)
    search = Search(
        inner, is_found, search.tether._replace(weight=weight), Point(ray, direction.y), stride, idle
    )
    return search, select(is_found, state.start, moved), metric
