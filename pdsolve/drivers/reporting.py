"""What the user sees of a solve: progress bars, and the warning when it fails."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pdsolve.drivers.describe import kink_lines
from pdsolve.model.problem import Problem
from pdsolve.model.solution import ConvergenceWarning, Residuals, Solution, Status, tally
from pdsolve.tracing.arrays import known

_ADVICE = {
    Status.MAX_STEPS: "The best point is returned. Loosen `tol`, or raise `max_steps` if that ran out.",
    Status.INFEASIBLE: "No point meets the constraints; `certificate` is nonzero for those that conflict.",
    Status.UNBOUNDED: "The objective falls without end along `certificate.x`. Is a constraint missing?",
    Status.NONFINITE: (
        "A value or a gradient is NaN or infinite. Check the data, start `x0` inside the functions' domains, "
        "and state those domains in `bounds`."
    ),
    Status.NONCONVEX: (
        "The objective and `inequality` must be convex, and the other functions affine. To maximize, negate. "
        "If a function is convex only in a part of its domain, state that in `bounds`."
    ),
}


def warn_unless_solved(solution: Solution, problem: Problem) -> None:
    """One warning for the whole solution, unless it is traced."""
    status = known(solution.status)
    if status is None or not status.any():
        return
    failures = [Status(int(code)) for code in np.unique(status) if code]
    if status.ndim:
        text = f"Not every instance was solved: {tally(status)}; see `status`."
        text += "".join(f" {failure.name}: {_ADVICE[failure]}" for failure in failures)
    else:
        text = f"The solve ended with status {failures[0].name} after {known(solution.steps)} steps. "
        text += _ADVICE[failures[0]]
    if Status.MAX_STEPS in failures and problem.dtype == np.float32:
        text += " float32 may be too coarse: try jax.config.update('jax_enable_x64', True) and float64 data."
    left = kink_lines(problem, only_left=True)
    if left and {Status.MAX_STEPS, Status.NONFINITE, Status.NONCONVEX} & set(failures):
        text += f" A kink may be the cause: {'; '.join(left[:3])}. See pdsolve.describe(problem)."
    warnings.warn(text, ConvergenceWarning, stacklevel=3)


def progress_bar(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress")  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm
    return tqdm(**options)


class _AccuracyBar:
    """Shows how many of the digits that `tol` asks for have been reached. Threads share it."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.lock = threading.Lock()

    def __call__(self, steps: Any, residuals: Residuals, tol: Any, done: Any) -> None:
        with self.lock:
            self._show(steps, residuals, tol, done)

    def _show(self, steps: Any, residuals: Residuals, tol: Any, done: Any) -> None:
        if self.bar is None:
            self.bar = progress_bar(total=100, desc="solving", bar_format="{l_bar}{bar}| {elapsed}{postfix}")
        error = float(np.max(residuals))
        share = math.log(max(error, float(tol))) / math.log(min(float(tol), 0.5)) if error < 1 else 0
        self.bar.set_postfix_str(f"{int(steps)} steps, residual {error:.1e}", refresh=False)
        self.bar.update(max(0, int(100 * share) - self.bar.n))
        if done:
            self.bar.close()
            self.bar = None


@dataclasses.dataclass(frozen=True)
class _Callback:
    fn: Callable[..., Any]

    def __call__(self, steps: Any, residuals: Residuals, tol: Any, done: Any) -> None:
        self.fn(int(steps), jax.tree.map(float, residuals))


class _InstanceBar:
    """Counts the instances of a batch from inside a compiled program, whose devices call it at any time."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.lock = threading.Lock()

    def __call__(self, finished: int, total: int) -> None:
        if not finished:
            return
        with self.lock:
            if self.bar is None:
                self.bar = progress_bar(total=total, unit=" instances")
            self.bar.update(int(finished))
            if self.bar.n >= self.bar.total:
                self.bar.close()
                self.bar = None


_BAR = _AccuracyBar()
count_instances = _InstanceBar()


def reporter(progress: Any) -> Callable[..., None] | None:
    """What the loop calls after each test, for the `progress` option of `solve`."""
    return _Callback(progress) if callable(progress) else _BAR if progress else None
