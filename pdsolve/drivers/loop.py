"""The one stopping loop, which every method runs in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.drivers.starts import start_from, unsolved
from pdsolve.form.lifting.solutions import lifting_of
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Progress, Start
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Certificate, Residuals, Solution, Status, WarmState
from pdsolve.tracing.arrays import Layout, full_precision, select, when
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.kernels import in_few_kernels
from pdsolve.tracing.node import Node
from pdsolve.verdict.certificates import UNDECIDED, Diagnosis, diagnose, screen
from pdsolve.verdict.optimality import TELLING, Assessment, OptimalityTest
from pdsolve.verdict.sizes import Sizes

_FEW_VARIABLES = 4000  # beyond these, calling kernels costs nothing beside running them
_MOST_UNTESTED = 6  # blocks from one test to the next
_PATIENCE = 30  # steps, and at least three tests, without a finite point, after which none is expected


class Settings(Node):
    """The options of a solve. A new tolerance or budget does not compile anew.

    Attributes:
        tol: the tolerance.
        max_steps: the budget of all stages together, or None for each stage's own.
        longest_block: the budget where it is so small that it shortens a block.
        report: called on the host as `report(steps, residuals, tol, done)` after each test.
    """

    static_fields = ("longest_block", "report")

    def __init__(
        self, tol: Any, max_steps: Any, longest_block: int, report: Callable[..., None] | None
    ) -> None:
        self.tol, self.max_steps, self.longest_block, self.report = tol, max_steps, longest_block, report


class _Carry(NamedTuple):
    state: Any
    latest: Assessment
    best: Assessment
    diagnosis: Diagnosis
    blocks: Array  # -1 before the start has been tested
    misses: Array
    gave_up: Array


def run_stage(
    problem: Problem, method: Method, settings: Settings, earlier: Solution | None, index: int
) -> Solution:
    """Runs one of the method's stages, from a warm start or from the result of the stage before."""
    stage, is_last = method.stages()[index], index + 1 == len(method.stages())
    spent = earlier.steps if earlier is not None and index else jnp.int32(0)

    def whole() -> Solution:
        lifting = lifting_of(problem, method.lifts)
        form = StandardForm(lifting.problem)
        start = start_from(form, method, earlier and lifting.up(earlier))

        def run(_: Any = None) -> Solution:
            solution = _iterate(
                StandardForm(lifting.problem).form_constants(), stage, settings, start, spent, is_last
            )
            return lifting.checked(solution, settings.tol)

        defers = None if earlier is None or is_last else stage.defers(start)
        if defers is None:
            return lifting.down(run())
        return lifting.down(when(~defers, run, unsolved(form, start, handed_over=True).replace(steps=spent)))

    with full_precision():
        return in_few_kernels(whole) if Layout(problem.x0, problem.dtype).size <= _FEW_VARIABLES else whole()


def _iterate(
    form: StandardForm, stage: Method, settings: Settings, start: Start, spent: Array, is_last: bool
) -> Solution:
    budget = stage.default_steps if settings.max_steps is None else settings.max_steps - spent
    block, tol = min(stage.period, settings.longest_block), jnp.asarray(settings.tol, form.dtype)
    test, initial = OptimalityTest(form, tol), stage.init(form, start)
    advance = hoisted(lambda state: stage.advance(form, state, block), initial)

    def advance_until_settled(carry: _Carry) -> tuple[Any, Array]:
        """No block at the start; later one, and a few more for as long as a test would be wasted."""

        def one_block(run: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, blocks = advance(run[0]), run[1] + 1
            unsettled = stage.is_unsettled(form, state, tol)
            if unsettled is None:
                return state, blocks, jnp.zeros((), bool)
            has_room = ((blocks + 1) * block <= budget) & (blocks < carry.blocks + _MOST_UNTESTED)
            return state, blocks, unsettled & has_room

        # Under `vmap` a lane that has stopped comes here too, and must not keep the others waiting.
        first = carry.state, jnp.maximum(carry.blocks, 0), (carry.blocks >= 0) & is_running(carry)
        return lax.while_loop(lambda run: run[2], one_block, first)[:2]

    def is_running(carry: _Carry) -> Array:
        within_budget = (carry.blocks + 1) * block <= budget
        return (carry.diagnosis.status == UNDECIDED) & within_budget & ~carry.gave_up

    def advance_and_test(carry: _Carry) -> _Carry:
        state, blocks = advance_until_settled(carry)
        now, sizes = _assess(test, stage, state)
        before = select(carry.blocks < 0, now, carry.latest)
        move = Point(now.x - before.x, now.y - before.y)
        rays = stage.rays(form, state, move) if stage.seeks_rays else None
        diagnosis = diagnose(form, move.x, now, sizes, tol, rays)
        misses = jnp.where(jnp.isfinite(now.error), 0, carry.misses + 1)
        # The next stage may find its way into the domain. A polynomial has none, so its data are at fault.
        is_lost, may_recover = (
            misses >= max(3, _PATIENCE // stage.period),
            not (is_last or form.is_polynomial),
        )
        status = _status(diagnosis.status, now.error <= tol, is_lost & (not may_recover))
        improves = now.improves_on(carry.best) | (now.error <= tol)
        has_ray = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
        best = select(improves | has_ray, now, carry.best)
        progress = Progress(blocks * block, carry.best.error, best.error, tol)
        gave_up = (stage.gives_up(form, state, progress) | is_lost) & (status == UNDECIDED)
        carry = _Carry(state, now, best, diagnosis._replace(status=status), blocks, misses, gave_up)
        if settings.report is not None:
            done = ~is_running(carry) & (is_last | ~gave_up)
            jax.debug.callback(settings.report, spent + blocks * block, now.residuals, tol, done)
        return carry

    infinity = jnp.full((), jnp.inf, form.dtype)
    untested = Assessment(
        start.x,
        start.y,
        jnp.zeros_like(start.x),
        jnp.zeros_like(start.y),
        jnp.zeros_like(start.y),
        infinity,
        Residuals(*[infinity] * 3),
    )
    first = _Carry(
        initial,
        untested,
        untested,
        screen(form),
        jnp.int32(-1),
        jnp.int32(0),
        jnp.zeros((), bool),
    )
    end = lax.while_loop(is_running, hoisted(advance_and_test, first), first)

    best, (status, row_ray, bound_ray, direction) = end.best, end.diagnosis
    steps = jnp.maximum(end.blocks, 0) * block
    handed_over = end.gave_up & (not is_last) & (steps < budget)
    never_finite = (status == UNDECIDED) & jnp.isinf(best.error) & ~handed_over
    return Solution(
        x=form.layout.unravel(best.x),
        multipliers=form.multipliers(best.y, best.bound_multipliers),
        objective=best.objective,
        status=jnp.where(never_finite, int(Status.NONFINITE), status),
        steps=spent + steps,
        residuals=best.residuals,
        certificate=Certificate(*form.multipliers(row_ray, bound_ray), x=form.layout.unravel(direction)),
        state=WarmState(form.moved(best.y), start.memory | stage.remember(form, end.state), handed_over),
    )


def _status(diagnosed: Array, optimal: Array, is_lost: Array) -> Array:
    """A stationary point with negative curvature is no solution; otherwise optimality comes first."""
    solved = optimal & (diagnosed != int(Status.NONCONVEX))
    return jnp.where(solved, int(Status.SOLVED), jnp.where(is_lost, int(Status.NONFINITE), diagnosed))


def _assess(test: OptimalityTest, stage: Method, state: Any) -> tuple[Assessment, Sizes]:
    """Judges the method's last and averaged points, and returns the better."""
    form = test.form
    last, average = stage.last(form, state), stage.average(form, state)
    if average is None:
        return test.assess(last.x, last.y)
    points = jax.tree.map(lambda *leaves: jnp.stack(leaves), last, average._replace(x=form.clip(average.x)))
    judged = lax.map(lambda point: test.assess(*point), points)
    errors, prices = judged[0].error, jnp.abs(points.y).max(0)
    merits = judged[0].objective + 2 * judged[0].violation @ prices
    scores = jnp.where((errors.min() <= jnp.maximum(TELLING, test.tol)) | jnp.isinf(errors), errors, merits)
    return jax.tree.map(lambda pair: jnp.where(scores[1] < scores[0], pair[1], pair[0]), judged)
