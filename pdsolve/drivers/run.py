"""Runs a method for a fixed number of steps, and records its path."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.drivers import options
from pdsolve.drivers.meshes import on_each_device
from pdsolve.drivers.starts import start_from
from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Multipliers, Solution, exportable
from pdsolve.tracing.arrays import PyTree, full_precision, largest
from pdsolve.tracing.program import Traced


@exportable
class Records(NamedTuple):
    """One sequence of points, with a leading axis over the records.

    Attributes:
        x: the points.
        objective: the objective, all terms included.
        violation: the largest violation of a constraint, in the user's units.
        multipliers: the `Multipliers`. The methods keep none for the bounds, so that field is None.
        recorded: what the `record` function returned, or None.
    """

    x: PyTree
    objective: Array
    violation: Array
    multipliers: Multipliers
    recorded: PyTree


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """The path of a method, a pytree.

    Attributes:
        steps: the number of steps taken before each record.
        last: the `Records` of the latest iterate.
        average: those of the average that the method's theorem is about; the same as `last` for a
            method that has none.
    """

    steps: Array
    last: Records
    average: Records

    @property
    def multipliers(self) -> Multipliers:
        """The multipliers of the latest iterate."""
        return self.last.multipliers


def log_steps(steps: int, count: int = 100) -> np.ndarray:
    """At most `count` step numbers from 1 to `steps`, even on a log scale, for `run`'s `record_at`."""
    steps, count = options.checked_count("steps", steps, 1), options.checked_count("count", count, 1)
    return np.unique(np.geomspace(steps, 1, count).round().astype(np.int32))


def run(
    problem: Problem,
    method: Method,
    steps: int,
    *,
    record_every: int = 1,
    record_at: Sequence[int] | np.ndarray | None = None,
    record: Callable[..., PyTree] | None = None,
    warm_start: Solution | None = None,
) -> Trace:
    """Takes `steps` steps with no stopping test. Memory grows with the records, not with the steps.

    A method with fixed step sizes can be differentiated through, in reverse mode too unless
    `record_at` is given.

    Args:
        problem: the `Problem`.
        method: the algorithm. For `Auto()`, its first stage runs.
        steps: the number of steps.
        record_every: a record is made after this many steps, twice as many and so on, and after the last.
        record_at: increasing step numbers to record at instead, such as `log_steps(steps)`.
        record: a function of the iterate to record as well, called like the problem's functions.
        warm_start: a `Solution` that gives the first point and multipliers.
    """
    problem, method = options.checked_problem(problem), options.checked_method(method)
    steps, every = (
        options.checked_count("steps", steps, 1),
        options.checked_count("record_every", record_every, 1),
    )
    if record_at is None:
        marks = np.unique(np.append(np.arange(every, steps, every), steps))
    else:
        marks = np.asarray(record_at)
        increasing = (
            marks.ndim == 1 and marks.size and marks.dtype.kind in "iu" and (marks[1:] > marks[:-1]).all()
        )
        if not increasing or marks[0] < 0 or marks[-1] > steps or every != 1:
            raise ValueError(
                f"record_at takes increasing whole numbers up to {steps}, and excludes record_every."
            )
    if record is not None:
        if not callable(record):
            raise TypeError(f"record must be a function of x, not {type(record).__name__}.")
        record = Traced(record, problem.x0, *problem._extra)
    stage = method.stages()[0].prepared(Outline(None, problem, lifts=False))
    strides = None if record_at is not None else (steps // every, every, steps % every)
    warm_start = options.checked_start(warm_start)
    return on_each_device(
        partial(_run, strides=strides), problem, stage, record, warm_start, marks.astype(np.int32)
    )


@partial(jax.jit, static_argnames="strides")
def _run(
    problem: Problem,
    stage: Method,
    record: Traced | None,
    warm_start: Solution | None,
    marks: Array,
    strides: tuple[int, int, int] | None,
) -> Trace:
    def describe(point: Point) -> Records:
        rows = form.rows(point.x)
        return Records(
            x=form.layout.unravel(point.x),
            objective=form.total(point.x, rows),
            violation=largest(form.violation(rows)),
            multipliers=form.multipliers(point.y, point.x)._replace(bounds=None),
            recorded=None if record is None else record(*form.arguments(point.x)),
        )

    def stretch(state: Any, count: Any) -> tuple[Any, tuple[Records, Records]]:
        # With a count that is a Python int this is a scan, which reverse mode can go through.
        state = lax.fori_loop(0, count, lambda _, state: stage.step(form, state), state)
        last, average = describe(stage.last(form, state)), stage.average(form, state)
        return state, (last, last if average is None else describe(average))

    with full_precision():
        form = StandardForm(problem).form_constants()
        state = stage.init(form, start_from(form, stage, warm_start))
        if strides is None:
            return Trace(marks, *lax.scan(stretch, state, jnp.diff(marks, prepend=0))[1])
        full, every, rest = strides
        state, records = lax.scan(lambda state, _: stretch(state, every), state, length=full)
        if rest:
            records = jax.tree.map(
                lambda a, b: jnp.concatenate([a, b[None]]), records, stretch(state, rest)[1]
            )
        return Trace(marks, *records)
