"""The way between the solutions of a problem with kinks and those of its lifted problem.

The lifted problem is a relaxation. Its answer is the user's if their own functions are no larger there.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.domains import fenced
from pdsolve.form.lifting.problem import LiftedProblem
from pdsolve.model import arguments
from pdsolve.model.problem import Problem
from pdsolve.model.solution import Certificate, Multipliers, Solution, Status
from pdsolve.tracing.arrays import Layout, PyTree, divide, finite_part, largest, select

_X, _Y = "kinks.x", "kinks.y"  # the new variables and the new rows' multipliers, in a solution's memory


def lifting_of(problem: Problem, lifts: bool) -> "Lifting":
    if lifts and any(k.is_lifted for k in problem._kinks.values()):
        return _Lifted(problem)
    return Lifting(fenced(problem) if lifts else problem)


def was_lifted(solution: Solution) -> bool:
    return _X in solution.state.memory


class Lifting:
    """The way to `problem` and back, within one trace. This one is for a problem that stays as it is."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def up(self, solution: Solution) -> Solution:
        """From the user's shapes."""
        return solution

    def down(self, solution: Solution) -> Solution:
        """To the user's shapes; it serves a tangent too."""
        return solution

    def checked(self, solution: Solution, tol: Any) -> Solution:
        """With the objective as written, and the status NONCONVEX if a claim does not carry over to it."""
        return solution


class _Lifted(Lifting):
    def __init__(self, original: Problem) -> None:
        self.original, self.lifted = original, LiftedProblem(original)
        self.problem = fenced(self.lifted.problem)

    def _theirs(self, rows: Any) -> list[Any]:
        """The user's multipliers of four kinds and of the bounds."""
        theirs = [self.lifted.written_inequality(rows), rows.equality]
        for given, found in (self.original.within, rows.within), (self.original.penalty, rows.penalty):
            theirs.append(found[: len(given)] if isinstance(given, list) else found[0] if given else None)
        return [*theirs, rows.bounds[0]]

    def _others(self, inequality: Any, within: list[Any], penalty: list[Any], bounds: Any) -> list[Any]:
        """Of the lifted problem's multipliers, those of the new rows and variables."""
        new = lambda given, found: found[len(arguments.as_list(given)) :]
        return [
            inequality[1],
            new(self.original.within, within),
            new(self.original.penalty, penalty),
            bounds[1],
        ]

    def down(self, solution: Solution) -> Solution:
        y = solution.multipliers
        hidden = {_X: self._flat(solution.x[1]), _Y: self._flat(self._others(y.inequality, *y[2:]))}
        return solution.replace(
            x=solution.x[0],
            multipliers=Multipliers(*self._theirs(y)),
            certificate=Certificate._make([*self._theirs(solution.certificate), solution.certificate.x[0]]),
            state=solution.state._replace(memory=solution.state.memory | hidden),
        )

    def up(self, solution: Solution) -> Solution:
        problem, memory, theirs = self.problem, dict(solution.state.memory), solution.multipliers
        shapes = lambda fn: jax.eval_shape(fn, problem.x0)
        within, penalty = ([shapes(fn) for fn, _ in kind] for kind in (problem.within, problem.penalty))
        others = self._others(shapes(problem.inequality), within, penalty, problem.x0)
        (inequality, within, penalty, bounds), _ = self._recalled(memory.pop(_Y, None), others)
        extra, fits = self._recalled(memory.pop(_X, None), problem.x0[1])
        x = arguments.like(solution.x, self.original.x0)
        if x is not None:  # or else the start is about to be refused
            extra = select(
                fits & (solution.converged | solution.state.handed_over), extra, self.lifted.start(x)
            )

        listed = lambda given, found: found if isinstance(given, list) else [found] * bool(given)
        within = listed(self.original.within, theirs.within) + within
        penalty = listed(self.original.penalty, theirs.penalty) + penalty
        inequality = [self.lifted.kept_inequality(theirs.inequality), inequality]
        rows = Multipliers(inequality, theirs.equality, within, penalty, (theirs.bounds, bounds))
        return solution.replace(
            x=(solution.x if x is None else x, extra),
            multipliers=rows,
            certificate=Certificate(*jax.tree.map(jnp.zeros_like, (*rows, rows.bounds))),
            state=solution.state._replace(memory=memory),
        )

    def _recalled(self, flat: Array | None, like: PyTree) -> tuple[PyTree, bool]:
        """Zeros, unless the memory is from a problem that was lifted in the same way."""
        layout = Layout(like, self.original.dtype)
        if flat is None or flat.shape != (layout.size,):
            return layout.unravel(jnp.zeros(layout.size, layout.dtype)), False
        return layout.unravel(flat.astype(layout.dtype)), True

    def checked(self, solution: Solution, tol: Any) -> Solution:
        # A ray is judged far along it.
        size = lambda v: largest(self._flat(v))
        far = divide(1e3 * (1 + size(solution.x)), size(solution.certificate.x))
        x, extra = jax.tree.map(lambda v, ray: v + far * ray, solution.x, solution.certificate.x)
        faults, objective = list[Array](), solution.objective
        for name, function in self.lifted.functions.items():
            written, raised = map(self._flat, function.written_and_raised(x, extra[name]))
            allowed = raised if name == "objective" else jnp.maximum(raised, 0)
            if function.may_cancel:
                allowed += jnp.abs(finite_part(self._flat(function.nudged(x)) - written))
            faults += [
                jnp.any(written > allowed + tol * (jnp.abs(written) + jnp.abs(raised))),
                ~function.chooses_as_read(x),
                ~function.ranks_as_read(tol),
                *((weight < 0).any() for weight in function.weights.values()),
            ]
            if name == "objective":
                objective = jnp.where(far > 0, objective, self._total(x, written[0]))
        is_spoilt = jnp.stack(faults).any() & (solution.status != int(Status.NONFINITE))
        # The stopping test forgives the rounding of a kink's argument, but thousands of them can add up.
        is_coarse = solution.converged & (
            objective > solution.objective + tol**0.5 * (1 + jnp.abs(objective))
        )
        status = jnp.where(is_coarse, int(Status.MAX_STEPS), solution.status)
        return solution.replace(
            objective=objective,
            status=jnp.where(is_spoilt, int(Status.NONCONVEX), status),
            certificate=jax.tree.map(lambda ray: jnp.where(is_spoilt, 0, ray), solution.certificate),
            state=solution.state._replace(handed_over=solution.state.handed_over & ~is_spoilt),
        )

    def _flat(self, tree: PyTree) -> Array:
        return Layout(tree, self.original.dtype).ravel(tree)

    def _total(self, x: PyTree, objective: Array) -> Array:
        """With the terms that the user stated as such."""
        pairs = [(term, leaf) for term, leaf in zip(self.original.regularizer, jax.tree.leaves(x)) if term]
        for fn, term in arguments.as_list(self.original.penalty):
            pairs += [(term, leaf) for leaf in jax.tree.leaves(fn(x, *self.original._extra))]
        return sum((jnp.asarray(term.value(u), objective.dtype) for term, u in pairs), objective)
