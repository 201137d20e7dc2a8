"""The default method, and its rule for handing over to Newton steps."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Progress, Start
from pdsolve.methods.newton.conic_form import ConicForm, has_barrier
from pdsolve.methods.newton.method import METRIC, RUNAWAY, NewtonALM
from pdsolve.methods.newton.plan import LARGEST_DENSE, dense_work, plan_for
from pdsolve.methods.newton.sparse import SparsePlan
from pdsolve.methods.rescaled.method import RescaledLALM
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import largest

_FEWEST_BLOCKS, _MOST_BLOCKS = 30, 1000  # the fewest spare an easy problem the compilation of Newton steps
# The blocks after which the rate says something. With sparse factors a needless hand-over costs less.
_TRIAL_BLOCKS, _SPARSE_TRIAL_BLOCKS = 12, 6
_SMALL = 10**7  # multiply-adds in a Newton step
_MATRIX_SPEED = 8  # of a large matrix product, beside a first-order step's multiply-adds
_SPREAD = 6  # the Gram matrix of a random square matrix has 2
_COUPLING, _MISFITS = 16, 3  # so many blocks with more coupling than this end a small fit
_SPECTRAL = 300  # the work of a decomposition for each entry, which is about level from order 10 to 500
_TINY = 32  # variables and rows; a linear program with fewer is often finished by the blocks' extrapolation
_MANY_CONES = 8  # which meet in corners, as a linear program's rows do
_MANY_KINKS = 16  # for each variable; with 10, first-order steps are as fast
_LINEAR_BLOCKS = 100  # a larger program is seldom finished in fewer than these


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default: `RescaledLALM`, then `NewtonALM` where that is the faster way to finish. Both read kinks.

    The first-order steps hand over once their rate so far promises more work than a Newton solve, or
    once a small fit shows strongly coupled variables. They are skipped for a linear or conic program
    that is cheap to factor, for a quadratic one with very many kinks, or small with a strongly coupled
    Hessian, and after a warm start from a solve that needed Newton steps. Infeasible and unbounded problems
    are diagnosed after the hand-over.
    """

    lifts: ClassVar[bool] = True
    _plan: ClassVar[SparsePlan | None] = None

    def prepared(self, outline: Outline) -> Method:
        plan = plan_for(outline, required=False)
        if outline.read(_is_cheap_and_linear, plan and plan.work):
            return _Finish().with_plan(plan)
        return self if plan is None else self._with(_plan=plan)

    def stages(self) -> tuple[Method, ...]:
        return _Opening(self._plan.work if self._plan else None), NewtonALM().with_plan(self._plan)


class _Finish(NewtonALM):
    """The second stage alone, with a `Solution` in the shape that both would give."""

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        return RescaledLALM().blank_memory(form) | super().blank_memory(form)


class _State(NamedTuple):
    """`RescaledLALM`'s state, whether to leave it, and the sizes of x and y when they were first nonzero.

    Attributes:
        misfits: the blocks in a row that had no curvature, or were kept with strongly coupled variables.
    """

    inner: Any
    is_hard: Array
    first_sizes: Point
    misfits: Array


@dataclasses.dataclass(frozen=True)
class _Opening(Method):
    """`RescaledLALM`, for as long as it is likely to be the cheaper."""

    sparse_work: float | None

    period: ClassVar[int] = RescaledLALM.period
    seeks_rays: ClassVar[bool] = False

    def init(self, form: StandardForm, start: Start) -> _State:
        is_hard, zero = jnp.asarray(_is_small_and_stiff(form, start)), jnp.zeros((), form.dtype)
        return _State(RescaledLALM().init(form, start), is_hard, Point(zero, zero), jnp.int32(0))

    def step(self, form: StandardForm, state: _State) -> _State:
        return state._replace(inner=RescaledLALM().step(form, state.inner))

    def advance(self, form: StandardForm, state: _State, steps: int) -> _State:
        before, state = state.inner, state._replace(inner=RescaledLALM().advance(form, state.inner, steps))
        sizes = zip(state.first_sizes, self.last(form, state))
        first = Point(*(jnp.where(size > 0, size, largest(part)) for size, part in sizes))
        coupling, is_kept = state.inner.metric.coupling, state.inner.damping <= before.damping
        is_flat = coupling < 1 / _COUPLING
        misfits = jnp.where(is_flat | (coupling > _COUPLING), state.misfits + (is_kept | is_flat), 0)
        # Constraints can couple variables as strongly and yet do no harm, and they make Newton steps dearer.
        is_fit = has_barrier(form) and all(b.kind == "penalty" or not b.layout.size for b in form.blocks)
        is_cheap = is_fit and _break_even(form, self.sparse_work) <= _FEWEST_BLOCKS
        return _State(state.inner, is_cheap & (misfits >= _MISFITS), first, misfits)

    def last(self, form: StandardForm, state: _State) -> Point:
        return RescaledLALM().last(form, state.inner)

    def is_unsettled(self, form: StandardForm, state: _State, tol: Array) -> Array:
        is_leaving = state.is_hard | self._runs_away(form, state)
        return RescaledLALM().is_unsettled(form, state.inner, tol) & ~is_leaving

    def defers(self, start: Start) -> Array:
        return jnp.any(start.memory[METRIC] > 0)

    def _runs_away(self, form: StandardForm, state: _State) -> Array:
        """Without a solution the iterates grow geometrically, and would soon overflow."""
        most = float(jnp.finfo(form.dtype).eps) ** -0.75
        sizes = zip(state.first_sizes, self.last(form, state))
        x_runs, y_runs = ((size > 0) & (largest(part) > most * size) for size, part in sizes)
        return x_runs | y_runs

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        return RescaledLALM().blank_memory(form)

    def remember(self, form: StandardForm, state: _State) -> dict[str, Array]:
        runs_away = self._runs_away(form, state).astype(form.dtype)
        return RescaledLALM().remember(form, state.inner) | {RUNAWAY: runs_away}

    def gives_up(self, form: StandardForm, state: _State, progress: Progress) -> Array:
        blocks, work = progress.steps.astype(form.dtype) / self.period, _break_even(form, self.sparse_work)
        even = max(work, _FEWEST_BLOCKS)
        # An error that levels off just above the tolerance always seems about to reach it.
        is_overdue = blocks >= max(4 * work, _FEWEST_BLOCKS)
        # At the rate so far, counted from a relative error of one.
        gained, missing = -jnp.log(progress.error), jnp.log(progress.error / progress.tol)
        trial = max(_SPARSE_TRIAL_BLOCKS if self.sparse_work else _TRIAL_BLOCKS, even / 8)
        is_slow = (blocks >= trial) & (blocks * missing > even * gained)
        return state.is_hard | is_slow | is_overdue | self._runs_away(form, state)


def _break_even(form: StandardForm, sparse_work: float | None) -> float:
    """About how many blocks of first-order steps take as long as 20 Newton steps, by their multiply-adds."""
    factored = form if sparse_work else ConicForm(form, restate=has_barrier(form)).form
    if sparse_work is None and factored.n > LARGEST_DENSE:
        return _MOST_BLOCKS
    products = form.objective_structure.cost + form.rows_structure.cost
    general = form.regularizer.general + form.row_terms.general
    matrices = [segment.shape for segment in general if segment.term and segment.term.coupled_axes == 2]
    spectra = _SPECTRAL * sum(map(math.prod, matrices))
    block = RescaledLALM.period * (3 * products + spectra + 20 * (form.n + form.m) + 3000)
    newton = 20 * (sparse_work or dense_work(factored)) / _MATRIX_SPEED
    return min(newton / block, _MOST_BLOCKS)


def _is_cheap_and_linear(form: StandardForm, sparse_work: float | None) -> bool:
    """With no curvature anywhere, first-order steps circle the solution for long before they close in.

    Cones do not stop that, though a norm in the objective may, and so may a few cones with dense rows. Nor
    does a quadratic term, beside many kinks for each variable.
    """
    terms = form.regularizer.general + form.row_terms.general
    sets = [s.shape[: -(s.term.coupled_axes or 0)] for s in terms if isinstance(s.term, Set)]
    is_conic = has_barrier(form) and sum(map(math.prod, sets)) >= (1 if sparse_work else _MANY_CONES)
    kinks = sum(block.layout.size for block in form.blocks if block.kind == "penalty")
    is_flat = form.objective_structure.degree <= (2 if kinks >= _MANY_KINKS * form.n else 1)
    is_linear = is_flat and form.rows_structure.affine and (is_conic or not terms)
    return (
        is_linear
        and form.m > 0
        and form.n + form.m >= _TINY
        and _break_even(form, sparse_work) <= _LINEAR_BLOCKS
    )


def _is_small_and_stiff(form: StandardForm, start: Start) -> Array | bool:
    """Whether this is a small quadratic program whose variables are strongly coupled, as in control.

    With its diagonal scaled to one, a Hessian has eigenvalues of mean one, and their mean square tells
    how far they spread. No diagonal metric undoes that, while a few active-set steps finish the problem.
    """
    terms = form.regularizer.general + form.row_terms.general
    if terms or not form.is_quadratic or form.is_separable or form.n**2 * (form.n + form.m) > _SMALL:
        return False
    hessian = form.hessian(start.x, start.y)
    inverse = 1 / hessian.diagonal(jnp.ones_like(start.x))
    spread = jnp.mean(inverse * hessian.row_squares(inverse))
    return (spread > _SPREAD) & jnp.isfinite(spread)
