"""A problem with kinks as a smooth one with terms, and the way between their solutions.

The lifted problem is a relaxation. Its answer is the user's if their own functions are no larger there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from pdsolve.form.lifting.function import LiftedFunction
from pdsolve.model import arguments
from pdsolve.model.problem import Problem
from pdsolve.model.prox import L1, L2, Hinge, Nuclear
from pdsolve.model.solution import Certificate, Multipliers, Solution, Status
from pdsolve.tracing.arrays import Layout, PyTree, divide, largest, select
from pdsolve.tracing.capture import pruned
from pdsolve.tracing.kinks.finding import Kink

_X, _Y = "kinks.x", "kinks.y"  # the new variables and the new rows' multipliers, in a solution's memory
_TERMS = {"abs": L1, "norm": L2, "singular": Nuclear, "max": Hinge, "where": Hinge}


def lifting_of(problem: Problem, lifts: bool) -> "Lifting":
    return (_Lifted if lifts and any(k.is_lifted for k in problem._kinks.values()) else Lifting)(problem)


def was_lifted(solution: Solution) -> bool:
    return _X in solution.state.memory


class Lifting:
    """The way to `problem` and back. This one is for a problem that stays as it is. It lives within one trace."""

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
    """Its x is the user's with the new variables, and each kind of row is a list that begins with theirs."""

    def __init__(self, original: Problem) -> None:
        self.original, x0, dtype = original, original.x0, original.dtype
        self.functions = {
            name: LiftedFunction(kinked.traced(getattr(original, name)), kinked, original._extra, dtype)
            for name, kinked in original._kinks.items()
            if kinked.is_lifted
        }
        start = x0, lax.stop_gradient(self._start(x0))
        self._weights = (
            self.functions["objective"].weights(x0, start[1]["objective"])
            if "objective" in self.functions
            else {}
        )
        terms = self.functions["objective"].terms if self._weights else []

        sets: list[Any] = []
        jax.eval_shape(lambda: sets.extend(term for _, term in self._rows(start)))
        part = lambda wanted: (
            lambda v: [rows for (rows, _), index in zip(self._rows(v), range(len(sets))) if wanted(index)]
        )
        own = part(lambda index: sets[index] is None)
        within = [
            (part(lambda index, k=k: index == k), term) for k, term in enumerate(sets) if term is not None
        ]
        penalty = [self._penalty(kink) for kink in terms if kink.role == "penalty"]

        lower, upper = [*original.lower], [*original.upper]
        for name, extra in sorted(start[1].items()):
            for kink in sorted(self.functions[name].variables, key=lambda kink: kink.slot):
                lower += [0.0 if kink.role == "bounded variable" else None] + [None] * (
                    len(extra[kink.slot]) - 1
                )
        nothing = [None] * (len(lower) - len(upper))
        function = lambda fn: Partial(pruned(fn))
        theirs = lambda pairs: [
            (lambda v, fn=fn: fn(v[0], *original._extra), term) for fn, term in arguments.as_list(pairs)
        ]
        self.problem = original._with(
            x0=start,
            params=None,
            objective=original.objective and function(lambda v: self._call("objective", v)),
            inequality=function(lambda v: [self._call("inequality", v), own(v)]),
            equality=original.equality and function(lambda v: self._call("equality", v)),
            within=[(function(fn), term) for fn, term in theirs(original.within) + within],
            penalty=[(function(fn), term) for fn, term in theirs(original.penalty) + penalty],
            lower=lower,
            upper=upper + nothing,
            regularizer=self._regularizer(terms, start) + nothing,
            _kinks={},
        )

    def _start(self, x: PyTree) -> dict[str, Any]:
        return {name: function.start(x) for name, function in self.functions.items()}

    def _call(self, name: str, v: Any) -> PyTree:
        if name in self.functions:
            return self.functions[name](v[0], v[1][name])
        fn = getattr(self.original, name)
        return fn and fn(v[0], *self.original._extra)

    def _rows(self, v: Any) -> list[Any]:
        return [part for name, function in self.functions.items() for part in function.rows(v[0], v[1][name])]

    def _argument(self, kink: Kink, v: Any) -> Array:
        u = self.functions["objective"].argument(kink, v[0], v[1]["objective"])
        return u[..., 0] - u[..., 1] if _TERMS[kink.kind] is Hinge else u

    def _weight(self, kink: Kink) -> Array:
        return jnp.where(self._weights[kink.slot] < 0, 0, self._weights[kink.slot])

    def _penalty(self, kink: Kink) -> tuple[Callable[[Any], Array], Any]:
        return lambda v: self._argument(kink, v), _TERMS[kink.kind](self._weight(kink))

    def _regularizer(self, terms: list[Kink], start: Any) -> list[Any]:
        """Each entry of an l1 norm's argument is a multiple of one variable, which takes on its weight."""
        regularizer: list[Any] = [*self.original.regularizer]
        for kink in terms:
            if kink.leaf is not None:
                weight = self._weight(kink)
                if kink.kind == "abs":
                    ones = jax.tree.map(jnp.ones_like, start[0])
                    factors, pull = jax.vjp(lambda x, kink=kink: self._argument(kink, (x, start[1])), ones)  # type: ignore[misc]
                    weight = jax.tree.leaves(pull(weight * jnp.sign(factors)))[kink.leaf]
                earlier = regularizer[kink.leaf]
                regularizer[kink.leaf] = _TERMS[kink.kind](weight + (earlier.weight if earlier else 0))
        return regularizer

    def _parts(self, rows: Any) -> tuple[list[Any], Any]:
        """The user's multipliers of four kinds and of the bounds, and the others."""
        theirs, others = [rows.inequality[0], rows.equality], [rows.inequality[1]]
        for given, found in (self.original.within, rows.within), (self.original.penalty, rows.penalty):
            count = len(arguments.as_list(given))
            theirs.append(found[:count] if isinstance(given, list) else found[0] if given else None)
            others.append(found[count:])
        return [*theirs, rows.bounds[0]], others

    def down(self, solution: Solution) -> Solution:
        theirs, others = self._parts(solution.multipliers)
        hidden = {_X: self._flat(solution.x[1]), _Y: self._flat([others, solution.multipliers.bounds[1]])}
        return solution.replace(
            x=solution.x[0],
            multipliers=Multipliers(*theirs),
            certificate=Certificate(*self._parts(solution.certificate)[0], x=solution.certificate.x[0]),
            state=solution.state._replace(memory=solution.state.memory | hidden),
        )

    def up(self, solution: Solution) -> Solution:
        problem, memory, theirs = self.problem, solution.state.memory, solution.multipliers
        shapes = lambda fn: jax.eval_shape(fn, problem.x0)
        new = lambda name: [
            shapes(fn)
            for fn, _ in getattr(problem, name)[len(arguments.as_list(getattr(self.original, name))) :]
        ]

        def recalled(key: str, like: PyTree) -> tuple[PyTree, bool]:
            layout = Layout(like, problem.dtype)
            fits = key in memory and jnp.shape(memory[key]) == (layout.size,)
            return layout.unravel(
                memory[key].astype(problem.dtype) if fits else jnp.zeros(layout.size, problem.dtype)
            ), fits

        ((inequality, within, penalty), bounds), _ = recalled(
            _Y, [[shapes(problem.inequality)[1], new("within"), new("penalty")], problem.x0[1]]
        )
        extra, fits = recalled(_X, problem.x0[1])
        if (
            x := arguments.like(solution.x, self.original.x0)
        ) is not None:  # or else the start will be refused
            is_kept = fits & (solution.converged | solution.state.handed_over)
            extra = select(is_kept, extra, lax.stop_gradient(self._start(x)))
        listed = lambda name: (
            getattr(theirs, name)
            if isinstance(getattr(self.original, name), list)
            else [getattr(theirs, name)] * bool(getattr(self.original, name))
        )
        rows = Multipliers(
            [theirs.inequality, inequality],
            theirs.equality,
            listed("within") + within,
            listed("penalty") + penalty,
            (theirs.bounds, bounds),
        )
        blank = jax.tree.map(jnp.zeros_like, rows)
        state = solution.state._replace(
            memory={key: value for key, value in memory.items() if key not in (_X, _Y)}
        )
        return solution.replace(
            x=(solution.x if x is None else x, extra),
            multipliers=rows,
            certificate=Certificate(*blank, x=blank.bounds),
            state=state,
        )

    def checked(self, solution: Solution, tol: Any) -> Solution:
        # A ray is judged far along it.
        size = lambda v: largest(self._flat(v))
        far = divide(1e3 * (1 + size(solution.x)), size(solution.certificate.x))
        x, extra = jax.tree.map(lambda v, ray: v + far * ray, solution.x, solution.certificate.x)
        faults, objective = [(weight < 0).any() for weight in self._weights.values()], solution.objective
        for name, function in self.functions.items():
            written, raised = map(self._flat, function.written_and_raised(x, extra[name]))
            allowed = raised if name == "objective" else jnp.maximum(raised, 0)
            faults += [
                jnp.any(written > allowed + tol * (jnp.abs(written) + jnp.abs(raised))),
                ~function.chooses_as_read(x),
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
