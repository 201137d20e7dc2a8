"""The one stopping loop, which every method runs in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Progress, Start
from pdsolve.model.solution import Certificate, Residuals, Solution, Status, WarmState
from pdsolve.tracing.arrays import select
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.node import Node
from pdsolve.verdict.certificates import UNDECIDED, Diagnosis, diagnose, screen
from pdsolve.verdict.optimality import TELLING, Assessment, OptimalityTest
from pdsolve.verdict.sizes import Sizes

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


class Run(NamedTuple):
    """What steps change: the method's state, the blocks taken, and whether a test comes next."""

    state: Any
    blocks: Array
    is_due: Array


class Record(NamedTuple):
    """What tests change."""

    latest: Assessment
    best: Assessment
    diagnosis: Diagnosis
    blocks: Array  # at the latest test, or -1 before the start has been tested
    misses: Array
    gave_up: Array


class Loop:
    """Alternates blocks of a method's steps with the stopping test, starting with the test.

    Attributes:
        first: the run and the record at the start.
    """

    def __init__(
        self, form: StandardForm, stage: Method, settings: Settings, start: Start, spent: Array, is_last: bool
    ) -> None:
        self.form, self.stage, self.start, self.spent, self.is_last = form, stage, start, spent, is_last
        self.budget = stage.default_steps if settings.max_steps is None else settings.max_steps - spent
        self.block, self.report = min(stage.period, settings.longest_block), settings.report
        self.tol = jnp.asarray(settings.tol, form.dtype)
        self.optimality = OptimalityTest(form, self.tol, is_thorough=stage.follows_valleys(form))

        infinity, (x, y) = jnp.full((), jnp.inf, form.dtype), map(jnp.zeros_like, start[:2])
        shortcut = x if self.optimality.is_thorough else None
        untested = Assessment(start.x, start.y, x, y, y, infinity, Residuals(*[infinity] * 3), shortcut)
        self.first = (
            Run(stage.init(form, start), jnp.int32(0), jnp.ones((), bool)),
            Record(untested, untested, screen(form), jnp.int32(-1), jnp.int32(0), jnp.zeros((), bool)),
        )

    def to_the_end(self) -> Solution:
        advance = hoisted(self.advance, *self.first)

        def advance_and_test(run: Run, record: Record) -> tuple[Run, Record]:
            # Under `vmap` a lane that has stopped comes here too, and must not keep the others waiting.
            run = run._replace(is_due=(record.blocks < 0) | ~self.goes_on(record))
            run = lax.while_loop(lambda run: ~run.is_due, lambda run: advance(run, record), run)
            return run, self.test(run, record)

        turn = hoisted(advance_and_test, *self.first)
        return self.result(*lax.while_loop(lambda c: self.goes_on(c[1]), lambda c: turn(*c), self.first))

    def goes_on(self, record: Record) -> Array:
        within_budget = (record.blocks + 1) * self.block <= self.budget
        return (record.diagnosis.status == UNDECIDED) & within_budget & ~record.gave_up

    def advance(self, run: Run, record: Record) -> Run:
        """One block. Its test is put off, a few times, while it would be wasted."""
        state, shortcut = run.state, record.latest.shortcut
        if shortcut is not None:
            is_fresh = run.blocks == record.blocks
            state = self.stage.take_shortcut(self.form, state, jnp.where(is_fresh, shortcut, 0))
        state, blocks = self.stage.advance(self.form, state, self.block), run.blocks + 1
        is_unsettled = self.stage.is_unsettled(self.form, state, self.tol)
        if is_unsettled is None:
            return Run(state, blocks, jnp.ones((), bool))
        has_room = ((blocks + 1) * self.block <= self.budget) & (blocks < record.blocks + _MOST_UNTESTED)
        return Run(state, blocks, ~(is_unsettled & has_room))

    def test(self, run: Run, record: Record) -> Record:
        form, stage, tol, state, steps = self.form, self.stage, self.tol, run.state, run.blocks * self.block
        least = record.best.error
        now, sizes = _assess(self.optimality, stage, state, jnp.minimum(least, TELLING))
        error = now.error
        before = select(record.blocks < 0, now, record.latest)
        move = Point(now.x - before.x, now.y - before.y)
        rays = stage.rays(form, state, move) if stage.seeks_rays else None
        if rays is not None:  # rows that are quickly being met have no conflict to prove
            rays = rays._replace(y=jnp.where(now.residuals.primal < before.residuals.primal / 4, 0, rays.y))
        diagnosis = diagnose(form, move.x, now, sizes, tol, rays, is_vetted=stage.vets_rays)
        misses = jnp.where(jnp.isfinite(error), 0, record.misses + 1)
        is_lost = misses >= max(3, _PATIENCE // stage.period)
        # The next stage may find its way back, unless the data are at fault, as for a polynomial's start.
        is_hopeless = self.is_last or (form.is_polynomial & jnp.isinf(least))
        status = _status(diagnosis.status, error <= tol, is_lost & is_hopeless)
        improves = now.improves_on(record.best) | (error <= tol)
        has_ray = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
        best = select(improves | has_ray, now, record.best)
        progress = Progress(steps, least, best.error, tol)
        gave_up = (stage.gives_up(form, state, progress) | is_lost) & (status == UNDECIDED)
        record = Record(now, best, diagnosis._replace(status=status), run.blocks, misses, gave_up)
        if self.report is not None:
            done = ~self.goes_on(record) & (self.is_last | ~gave_up)
            jax.debug.callback(self.report, self.spent + steps, now.residuals, tol, done)
        return record

    def result(self, run: Run, record: Record) -> Solution:
        form, best, (status, row_ray, bound_ray, direction) = self.form, record.best, record.diagnosis
        steps, memory = run.blocks * self.block, self.start.memory | self.stage.remember(form, run.state)
        handed_over = record.gave_up & (not self.is_last) & (steps < self.budget)
        never_finite = (status == UNDECIDED) & jnp.isinf(best.error) & ~handed_over
        return Solution(
            x=form.layout.unravel(best.x),
            multipliers=form.multipliers(best.y, best.bound_multipliers),
            objective=best.objective,
            status=jnp.where(never_finite, int(Status.NONFINITE), status),
            steps=self.spent + steps,
            residuals=best.residuals,
            certificate=Certificate(*form.multipliers(row_ray, bound_ray), x=form.layout.unravel(direction)),
            state=WarmState(form.moved(best.y), memory, handed_over),
        )


def _status(diagnosed: Array, optimal: Array, is_lost: Array) -> Array:
    """A stationary point with negative curvature is no solution; otherwise optimality comes first."""
    solved = optimal & (diagnosed != int(Status.NONCONVEX))
    return jnp.where(solved, int(Status.SOLVED), jnp.where(is_lost, int(Status.NONFINITE), diagnosed))


def _assess(test: OptimalityTest, stage: Method, state: Any, to_beat: Array) -> tuple[Assessment, Sizes]:
    """Judges the method's last and averaged points, and returns the better."""
    form = test.form
    last, average = stage.last(form, state), stage.average(form, state)
    if average is None:
        return test.assess(*last, to_beat)
    points = jax.tree.map(lambda *leaves: jnp.stack(leaves), last, average._replace(x=form.clip(average.x)))
    judged = lax.map(lambda point: test.assess(point.x, point.y, to_beat), points)
    errors, prices = judged[0].error, jnp.abs(points.y).max(0)
    merits = judged[0].objective + 2 * judged[0].violation @ prices
    scores = jnp.where((errors.min() <= jnp.maximum(TELLING, test.tol)) | jnp.isinf(errors), errors, merits)
    return jax.tree.map(lambda pair: jnp.where(scores[1] < scores[0], pair[1], pair[0]), judged)
