"""The solver that `problem.solve` takes.

CVXPY hands over `min x'Px/2 + c'x` with bounds on `x` and `b - Ax` in a product of cones.
"""

import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from cvxpy import __version__ as cvxpy_version
from cvxpy import settings
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

import pdsolve as pds
from pdsolve.cvxpy.cones import Block, blocks_of

_OPTIONS = ("tol", "max_steps")


class _Outcome(NamedTuple):
    status: str
    duals: np.ndarray | None = None
    solution: "pds.Solution | None" = None
    seconds: float = 0.0


class PDSolve(ConicSolver):
    """A CVXPY solver for convex problems: `problem.solve(solver=PDSolve(), tol=1e-8)`.

    It works in float64 whatever JAX's configuration is. `problem.solve` takes `tol` and `max_steps`, as
    `pdsolve.solve` does, beside CVXPY's own `warm_start` and `verbose`. Afterwards
    `problem.solver_stats.extra_stats` is pdsolve's `Solution`.

    Args:
        method: as in `pdsolve.solve`. It is given here because `problem.solve` has a `method` of its own.
    """

    SUPPORTED_CONSTRAINTS: list[Any] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, PSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: Any = [0, 1, 2]
    # CVXPY 1.6 would lose the bounds on their way to a conic solver. Left at False, they arrive as rows.
    BOUNDED_VARIABLES = tuple(map(int, cvxpy_version.split(".")[:2])) >= (1, 9)

    def __init__(self, method: Any = None) -> None:
        super().__init__()
        self.method = method

    # CVXPY drops its compiled problem and the warm start unless the solver equals the last one.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, PDSolve) and type(other) is type(self) and _same(self.method, other.method)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "PDSOLVE"

    def import_solver(self) -> None:
        """Has nothing to import: this module is part of the solver."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: dict[str, Any]) -> str:
        return "@misc{pdsolve, title = {pdsolve: constrained convex optimization in {JAX}}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        options = _checked(solver_opts)
        if _has_empty_interval(data):
            return _Outcome(settings.INFEASIBLE)
        cache = {} if solver_cache is None else solver_cache
        start = time.perf_counter()
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=pds.ConvergenceWarning):
            blocks = blocks_of(data[settings.PARAM_PROB])
            solution = pds.solve(
                _problem(data, blocks),
                self.method,
                warm_start=cache.pop(self.name(), None) if warm_start else None,
                progress=_LOG if verbose else False,
                **options,
            )
            solution = jax.device_get(solution)
        seconds = time.perf_counter() - start
        if verbose:
            print(solution)

        status = {
            pds.Status.SOLVED: settings.OPTIMAL,
            pds.Status.MAX_STEPS: settings.USER_LIMIT,
            pds.Status.INFEASIBLE: settings.INFEASIBLE,
            pds.Status.UNBOUNDED: settings.UNBOUNDED,
        }.get(pds.Status(int(solution.status)), settings.SOLVER_ERROR)
        if status in settings.SOLUTION_PRESENT:  # the iterates of any other solve have run far away
            cache[self.name()] = solution
        elif status != settings.INFEASIBLE:
            return _Outcome(status, None, solution, seconds)
        multipliers = solution.certificate if status == settings.INFEASIBLE else solution.multipliers
        duals = np.zeros(data[settings.B].size)
        for block, y in zip(blocks, multipliers.within or ()):
            duals -= block.select.T @ y.ravel()
        return _Outcome(status, duals, solution, seconds)

    def invert(self, outcome: _Outcome, inverse_data: Any) -> CvxpySolution:
        status, duals, solution, seconds = outcome
        steps = 0 if solution is None else int(solution.steps)
        stats = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: steps, settings.EXTRA_STATS: solution}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        dual_values = {} if duals is None else get_dual_values(duals, dual_value, constraints)
        if solution is None or status not in settings.SOLUTION_PRESENT:
            failure = failure_solution(status, stats)
            failure.dual_vars = dual_values
            return failure
        value = float(solution.objective) + inverse_data[settings.OFFSET]
        primal_values = {inverse_data[self.VAR_ID]: np.array(solution.x)}
        return CvxpySolution(status, value, primal_values, dual_values, stats)


def _problem(data: dict[str, Any], blocks: list[Block]) -> "pds.Problem":
    def within(block: Block) -> tuple[Any, Any]:
        # Sorted, the two rows of a symmetric pair add the same terms in the same order.
        G = pds.Sparse((-block.select @ data[settings.A]).sorted_indices())
        return block.within(lambda x: G @ x, block.select @ data[settings.B])

    c = np.asarray(data[settings.C], float)
    P = pds.Sparse((data[settings.P] + data[settings.P].T) / 2) if settings.P in data else None
    return pds.Problem(
        lambda x: c @ x if P is None else x @ (P @ x) / 2 + c @ x,
        np.zeros(c.size),
        within=[within(block) for block in blocks] or None,
        bounds=(data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)),
    )


def dual_value(duals: np.ndarray, start: int, constraint: Any) -> tuple[Any, int]:
    value, stop = extract_dual_value(duals, start, constraint)
    if isinstance(constraint, PSD):  # CVXPY leaves a batch of matrices as it gets it
        value = np.reshape(value, constraint.args[0].shape, order="F")
    return value, stop


def _has_empty_interval(data: dict[str, Any]) -> bool:
    """Whether limits alone show infeasibility. `Problem` would refuse them as a mistake."""
    dims, b = data[ConicSolver.DIMS], data[settings.B]
    lower, upper = data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)
    crossed = lower is not None and upper is not None and np.any(lower > upper)
    return bool(crossed or np.isinf(b[: dims.zero]).any() or np.isneginf(b[: dims.zero + dims.nonneg]).any())


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in options.items() if name != "use_quad_obj"}  # CVXPY's own
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"PDSolve has no option {name!r}. It takes {' and '.join(_OPTIONS)}.")
    return options


def _same(first: Any, second: Any) -> bool:
    try:
        return jax.tree.all(jax.tree.map(lambda a, b: a is b or np.array_equal(a, b), [first], [second]))
    except (TypeError, ValueError):  # their structures differ
        return False


class _Log:
    """Prints the residuals at ever longer intervals, so that a long solve takes a few dozen lines."""

    printed = 0

    def __call__(self, steps: int, residuals: Any) -> None:
        if not self.printed < steps < 1.25 * self.printed:
            self.printed = steps
            print(
                f"step {steps:>8}",
                *(f"{k} {r:.2e}" for k, r in residuals._asdict().items()),
                sep="   ",
                flush=True,
            )


_LOG = _Log()  # a new one for each solve would compile anew
