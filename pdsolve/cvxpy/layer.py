"""A CVXPY problem as a JAX function of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.cvxpy.parametric import ParametricProgram
from pdsolve.cvxpy.reduced import Reduced, flat_parameters
from pdsolve.drivers.batching.batch import solve_batch
from pdsolve.drivers.solve import cold_start, solve
from pdsolve.methods.base import Method
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Solution, exportable
from pdsolve.tracing.arrays import full_precision


@exportable
class LayerSolution(NamedTuple):
    """What `Layer.solve` returns, a pytree. From a batch, every array has a leading axis.

    Attributes:
        variables: an array for each of the layer's variables.
        duals: for each constraint, what CVXPY calls its `dual_value`.
        objective: the problem's value, with its own sign.
        status: an integer that compares equal to a `Status`.
        solution: the `Solution` of the cone program, with the steps and the residuals.
    """

    variables: tuple[Array, ...]
    duals: tuple[Any, ...]
    objective: Array
    status: Array
    solution: Solution

    @property
    def converged(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.solution.converged


class Layer:
    """A CVXPY problem as a JAX function from its parameters to its variables.

    `layer(*values)` gives a tuple of arrays, in the values' dtype. It works under every transformation, and
    never leaves the compiled program. A value may have one leading batch axis; values without it are shared.
    An instance that is not solved has zero derivatives; `solve` tells which.

    Args:
        problem: a problem that follows CVXPY's rules for parameters (DPP).
        parameters: all of its parameters, in the order in which their values are passed.
        variables: the variables to return. A constraint's `dual_variables` may be among them.
        method: as in `pdsolve.solve`.
        tol: as in `pdsolve.solve`.
        max_steps: as in `pdsolve.solve`.
        gp: whether it is a geometric program.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        method: Method | None = None,
        tol: Any = None,
        max_steps: int | None = None,
        gp: bool = False,
    ) -> None:
        _check(problem, parameters, variables, gp)
        reduced = Reduced(problem, gp)
        self._parameters, self._program = (
            list(parameters),
            ParametricProgram(reduced.program, reduced.is_added()),
        )
        self._sources, self._duals = reduced.parameter_sources(self._parameters), reduced.duals()
        of_duals = {
            v.id: pick
            for c, picks in zip(problem.constraints, self._duals)
            for v, pick in zip(c.dual_variables, picks)
        }
        placed = lambda pick: pick._replace(places=np.where(pick.scale, self._program.place[pick.places], 0))
        self._picks = [
            (v.id in of_duals, of_duals.get(v.id) or placed(reduced.variable(v))) for v in variables
        ]
        self._method, self._options, self._gp = method, {"tol": tol, "max_steps": max_steps}, gp
        self._sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._one, self._many = jax.jit(self._result), jax.jit(jax.vmap(self._result))

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        return self.solve(*values).variables

    def solve(self, *values: Any, warm_start: LayerSolution | None = None) -> LayerSolution:
        """The variables, with the status, the objective and the duals. `warm_start` is an earlier result."""
        if warm_start is not None and not isinstance(warm_start, LayerSolution):
            raise TypeError(
                f"warm_start must come from layer.solve or cold_start, not {type(warm_start).__name__}."
            )
        build, batch = self._split(values)
        options: Any = self._options | {"warm_start": warm_start and warm_start.solution}
        if batch:
            return self._many(solve_batch(batch, self._method, build=build, **options))
        return self._one(solve(build({}), self._method, **options))

    def cold_start(self, *values: Any) -> LayerSolution:
        """An unsolved result, as the first carry of a `lax.scan` over warm-started solves."""
        build, batch = self._split(values)
        start = lambda own: self._one(cold_start(build(own), self._method))
        return jax.vmap(start)(batch) if batch else start({})

    def _split(self, values: Sequence[Any]) -> tuple[Callable[[dict[int, Array]], Problem], dict[int, Array]]:
        """The values with a batch axis, and what makes a problem of one instance's."""
        names = [parameter.name() for parameter in self._parameters]
        if len(values) != len(names):
            raise TypeError(
                f"The layer takes a value for each of its parameters, {names}, but got {len(values)}."
            )
        arrays = [jnp.asarray(value.toarray() if hasattr(value, "toarray") else value) for value in values]
        with full_precision():
            dtype = jnp.result_type(*arrays, float)
        arrays, batch = [array.astype(dtype) for array in arrays], dict[int, Array]()
        for index, (parameter, array) in enumerate(zip(self._parameters, arrays)):
            if parameter.shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"The value for parameter {names[index]} has shape {array.shape}. "
                    f"It needs {parameter.shape}, after at most one batch axis."
                )
            batch |= {} if array.shape == parameter.shape else {index: array}
        if len({len(array) for array in batch.values()}) > 1:
            lengths = {names[index]: len(array) for index, array in batch.items()}
            raise ValueError(
                f"The batch axes must have one length, but have {lengths}. A shared value needs none."
            )

        @full_precision()
        def build(own: dict[int, Array]) -> Problem:
            given = [own.get(index, array) for index, array in enumerate(arrays)]
            # CVXPY reads one triangle, which would then get the whole gradient.
            given = [(v + v.mT) / 2 if _is_symmetric(p) else v for p, v in zip(self._parameters, given)]
            return self._program.problem(flat_parameters(self._sources, given, dtype))

        return build, batch

    def _result(self, solution: Solution) -> LayerSolution:
        with full_precision():
            duals = self._program.duals(solution.multipliers, solution.x.dtype)
            undo = jnp.exp if self._gp else lambda v: v
            variables = tuple(
                pick.of(duals) if is_dual else undo(pick.of(solution.x)) for is_dual, pick in self._picks
            )
            by_constraint = [[pick.of(duals) for pick in picks] for picks in self._duals]
            unwrapped = tuple(parts[0] if len(parts) == 1 else parts for parts in by_constraint)
            return LayerSolution(
                variables, unwrapped, undo(self._sense * solution.objective), solution.status, solution
            )


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _check(problem: Any, parameters: Any, variables: Any, gp: bool) -> None:
    if tuple(map(int, cp.__version__.split(".")[:2])) < (1, 9):
        raise ImportError(f"Layer needs CVXPY 1.9 or later, not {cp.__version__}: upgrade it.")
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for name, leaves, kind in ("parameters", parameters, cp.Parameter), ("variables", variables, cp.Variable):
        if not isinstance(leaves, list | tuple) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise TypeError(
                f"{name} must be a list of cvxpy.{kind.__name__}. "
                "Name an expression by a variable and an equality."
            )
    listed, used = [p.id for p in parameters], {p.id for p in problem.parameters()}
    if missing := [p.name() for p in problem.parameters() if p.id not in listed]:
        raise ValueError(f"parameters lacks {missing}. List every parameter, or make those constants.")
    if extra := [p.name() for p in parameters if p.id not in used or listed.count(p.id) > 1]:
        raise ValueError(f"parameters has {extra}, which are repeated or not in the problem. Remove them.")
    known = {v.id for v in problem.variables() + [v for c in problem.constraints for v in c.dual_variables]}
    if extra := [v.name() for v in variables if v.id not in known]:
        raise ValueError(f"variables has {extra}, which are not in the problem. Remove them.")
    if problem.is_mixed_integer() or any(
        leaf.is_complex() for leaf in problem.variables() + problem.parameters()
    ):
        raise ValueError(
            "problem has integer or complex parts. Relax the first, and split the second into real ones."
        )
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        cure = "Pass gp=True." if problem.is_dgp() else "Restate it by CVXPY's rules."
        raise ValueError(f"problem is not {'DGP' if gp else 'DCP'}. {cure}")
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")):  # type: ignore[call-arg]
        parts = [
            str(part)
            for part in (*problem.constraints, problem.objective)
            if not part.is_dpp("dgp" if gp else "dcp")
        ]
        raise ValueError(
            f"problem is not DPP, because of `{(parts or ['a bound'])[0][:200]}`. Parameters must enter "
            "affinely: compute a product or a function of them in JAX, and pass it as a parameter of its own."
        )
