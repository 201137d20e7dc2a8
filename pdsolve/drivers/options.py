"""Checks the options that `solve`, `solve_batch` and `run` share."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdsolve.drivers.loop import Settings
from pdsolve.methods.auto import Auto
from pdsolve.methods.base import Method
from pdsolve.model.arguments import require_numeric
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Solution
from pdsolve.tracing.arrays import PyTree, is_traced, promoted

_MOST_STEPS = 2**31 - 2**20  # steps are counted in 32 bits


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pdsolve.Problem, not {type(problem).__name__}.")
    if jax.dtypes.canonicalize_dtype(problem.dtype) != problem.dtype:
        raise ValueError(
            "problem was built in float64, but 64-bit mode is now off. Build and solve it in one mode."
        )
    if [jnp.shape(leaf) for leaf in jax.tree.leaves(problem.x0)] != list(problem._shapes):
        raise ValueError("problem is stacked, or its x0 has changed shape. Pass a batch to solve_batch.")
    return problem


def checked_method(method: Any) -> Method:
    if method is None:
        return Auto()
    if not isinstance(method, Method):
        name = method.__name__ if isinstance(method, type) and issubclass(method, Method) else "Auto"
        raise TypeError(f"method must be an instance of a method, such as pdsolve.{name}(), not {method!r}.")
    return method


def checked_start(warm_start: Any) -> Solution | None:
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be a Solution, not {type(warm_start).__name__}. To start from a point of your "
            "own, pass it as x0, or use pdsolve.cold_start(problem).replace(x=...)."
        )
    return warm_start


def checked_count(name: str, count: Any, least: int) -> int:
    if (
        isinstance(count, bool)
        or not isinstance(count, numbers.Real)
        or count % 1 != 0
        or not float(count) >= least
    ):
        raise ValueError(f"{name} must be a whole number, at least {least} and not traced, but is {count!r}.")
    return min(int(float(count)), _MOST_STEPS)


def checked_settings(method: Method, dtype: Any, tol: Any, max_steps: Any, report: Any) -> Settings:
    if tol is None:
        tol = 1e-6 if dtype == jnp.float64 else 1e-4
    if not isinstance(tol, jax.core.Tracer):
        is_number = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
        if not is_number or not 0 < float(tol) < np.inf:
            raise ValueError(f"tol must be a positive number, such as 1e-6, but is {tol!r}.")
        tol = np.asarray(tol, dtype)
    longest = max(stage.period for stage in method.stages())
    if max_steps is not None and not isinstance(max_steps, jax.core.Tracer):
        count = checked_count("max_steps", max_steps.item() if hasattr(max_steps, "item") else max_steps, 0)
        max_steps, longest = np.int32(count), max(1, min(longest, count))
    return Settings(tol, max_steps, longest, report)


def checked_batch(batch: PyTree, build: Any) -> tuple[PyTree, int]:
    """The batch with arrays for leaves, and its length."""
    if build is None and not isinstance(batch, Problem):
        raise TypeError(
            "batch must be a stacked Problem, from pdsolve.stack(problems), or come with `build`, a function "
            "from the data of one instance to its Problem."
        )
    if build is None and jnp.shape(jax.tree.leaves(batch.x0)[0]) == batch._shapes[0]:
        raise ValueError("batch is a single Problem. Use pdsolve.stack(problems), or pdsolve.solve for one.")
    require_numeric("batch", batch)
    batch = batch if build is None else promoted(batch)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths == {()}:
        cure = "Use pdsolve.stack" if build is None else "Let `build` capture what the instances share"
        shapes = [leaf.shape for leaf in jax.tree.leaves(batch)]
        raise ValueError(
            f"The arrays in batch must share their first axis, but have shapes {shapes}. {cure}."
        )
    return batch, lengths.pop()[0]


def checked_build(build: Any) -> Callable[[PyTree], Problem]:
    def checked(data: PyTree) -> Problem:
        problem = build(data)
        if not isinstance(problem, Problem):
            raise TypeError(f"build must return a pdsolve.Problem, not {type(problem).__name__}.")
        return problem

    if not callable(build):
        raise TypeError(f"build must be a function from an instance's data to a Problem, not {build!r}.")
    return checked


def checked_starts(warm_start: Any, count: int) -> Solution | None:
    """A start for each of `count` instances."""
    if checked_start(warm_start) is None:
        return None
    if jnp.ndim(warm_start.status) == 0:
        spread = jnp.broadcast_to if is_traced(warm_start) else np.broadcast_to
        return jax.tree.map(lambda leaf: spread(leaf, (count, *jnp.shape(leaf))), warm_start)
    if any(jnp.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(warm_start)):
        raise ValueError(
            f"warm_start must hold one Solution, or one for each of the batch's {count} instances."
        )
    return warm_start
