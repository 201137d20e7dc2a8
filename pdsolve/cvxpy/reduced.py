"""Follows parameters, variables and duals through CVXPY's reductions to a cone program."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions import cvx_attr2constr as attributes
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.utilities import get_dual_values
from cvxpy.transforms.partial_optimize import PartialProblem
from jax import Array

from pdsolve.cvxpy.solver import PDSolve, dual_value


class Pick(NamedTuple):
    """The array `scale * vector[places]`."""

    places: np.ndarray
    scale: np.ndarray

    def of(self, vector: Array) -> Array:
        return self.scale.astype(vector.dtype) * vector[self.places]


class _Unevaluated(PDSolve):
    """Stops short of the parameters' values."""

    def apply(self, problem: Any) -> Any:
        return self._prepare_data_and_inv_data(problem)[1:]


class Reduced:
    """A problem's cone program, and where its leaves went."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        self.problem = cp.Problem(problem.objective, problem.constraints)  # with a cache of its own
        data, chain, inverse = self.problem.get_problem_data(_Unevaluated(), gp=gp, enforce_dpp=True)
        self.program, self._steps = data[settings.PARAM_PROB], list(zip(chain.reductions, inverse))

    def parameter_sources(self, parameters: list[cp.Parameter]) -> list[tuple[int, np.ndarray, bool]]:
        """For each of the program's parameters: which of these, its flat entries, and if as logarithms."""
        found = {p.id: (k, np.arange(p.size).reshape(p.shape), False) for k, p in enumerate(parameters)}
        for reduction, _ in self._steps:
            for old, (new,) in reduction.param_id_map.items():
                which, index, is_log = found[old]
                if isinstance(reduction, Dgp2Dcp):
                    found[new] = which, index, True
                else:
                    found[new] = which, attributes.lower_value(parameters[which], index), is_log
        inner = sorted(self.program.id_to_param, key=self.program.param_id_to_col.get)
        return [(found[key][0], found[key][1].ravel(order="F"), found[key][2]) for key in inner]

    def variable(self, variable: cp.Variable) -> Pick:
        """From the program's x."""
        key = variable.id
        for reduction, _ in self._steps:
            (key,) = reduction.var_id_map.get(key, [key])
        inner, first = self.program.id_to_var[key], self.program.var_id_to_col[key]
        labels = (first + 1.0 + np.arange(inner.size)).reshape(inner.shape, order="F")
        labels = attributes.recover_value_for_leaf(variable, labels, project=False)
        labels = np.reshape(
            labels.toarray() if scipy.sparse.issparse(labels) else labels, variable.shape, order="F"
        )
        return Pick(np.maximum(labels - 1, 0).astype(np.int32), labels > 0)

    def is_added(self) -> np.ndarray:
        """Whether each entry of the program's x is CVXPY's own, and no part of the user's variables."""
        hides_some = any(map(_is_partial, [self.problem.objective, *self.problem.constraints]))
        is_added = np.full(self.program.x.size, not hides_some)
        for places, is_used in map(self.variable, self.problem.variables()):
            is_added[places[is_used]] = False
        return is_added

    def duals(self) -> list[list[Pick]]:
        """Each constraint's dual variables, from the program's duals. Two trials show which goes where."""
        size = self.program.constr_size
        scales, labels = self._traced_back(np.ones(size)), self._traced_back(np.arange(size, dtype=float))
        pick = lambda scale, label: Pick(np.round(label / np.where(scale, scale, 1)).astype(np.int32), scale)
        return [list(map(pick, *pair)) for pair in zip(scales, labels)]

    def _traced_back(self, duals: np.ndarray) -> list[list[np.ndarray]]:
        *steps, (solver, inverse) = self._steps
        rows = inverse[solver.EQ_CONSTR] + inverse[solver.NEQ_CONSTR]
        primal = {self.program.x.id: np.zeros(self.program.x.size)}
        solution = Solution(settings.OPTIMAL, 0.0, primal, get_dual_values(duals, dual_value, rows), {})
        for reduction, inverse in reversed(steps):
            solution = reduction.invert(solution, inverse)
        found = []
        for constraint in self.problem.constraints:
            twin = constraint.copy()  # so that the user's keeps its values
            twin.save_dual_value(solution.dual_vars[constraint.id])
            found.append([np.asarray(part.value, float) for part in twin.dual_variables])
        return found


def _is_partial(node: Any) -> bool:
    return isinstance(node, PartialProblem) or any(map(_is_partial, node.args))


def flat_parameters(sources: list[tuple[int, np.ndarray, bool]], values: list[Array], dtype: Any) -> Array:
    parts = [
        (jnp.log if is_log else jnp.asarray)(values[which].ravel()[index]) for which, index, is_log in sources
    ]
    return jnp.concatenate([*parts, jnp.zeros(0, dtype)])
