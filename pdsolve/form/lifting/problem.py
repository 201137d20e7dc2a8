"""A problem with kinks, as a smooth one with more variables, rows and terms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from pdsolve.form.lifting.epigraphs import Rows
from pdsolve.form.lifting.function import Extra, LiftedFunction
from pdsolve.model.arguments import as_list
from pdsolve.model.problem import Problem
from pdsolve.model.prox import L1, L2, Hinge, Nuclear
from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.capture import pruned
from pdsolve.tracing.kinks.finding import Kink

_TERMS = {"abs": L1, "norm": L2, "singular": Nuclear, "max": Hinge, "where": Hinge}

Variables = tuple[PyTree, dict[str, Extra]]  # the user's, and the new ones of each function


class LiftedProblem:
    """Each kind of row in `problem` is a list that begins with the user's.

    Attributes:
        functions: those with kinks to lift, by name.
        weights: of the kinks that became terms.
    """

    def __init__(self, original: Problem) -> None:
        self.original = original
        self.functions = {
            name: LiftedFunction(
                kinked.traced(getattr(original, name)), kinked, original._extra, original.dtype
            )
            for name, kinked in original._kinks.items()
            if kinked.is_lifted
        }
        start, objective = (original.x0, self.start(original.x0)), self.functions.get("objective")
        terms = objective.terms if objective else []
        self.weights = objective.weights(start[0], start[1]["objective"]) if objective and terms else {}

        sets: list[Any] = []
        jax.eval_shape(lambda: sets.extend(term for _, term in self._rows(start)))
        within = [(partial(self._rows_at, [k]), term) for k, term in enumerate(sets) if term]
        own = partial(self._rows_at, [k for k, term in enumerate(sets) if not term])
        penalty = [(partial(self._argument, k), self._term(k)) for k in terms if k.role == "penalty"]
        floors = jax.tree.leaves(self._floors(start[1]), is_leaf=lambda floor: floor is None)
        self.problem = original._with(
            x0=start,
            params=None,
            objective=original.objective and _function(partial(self._call, "objective")),
            inequality=_function(lambda v: [self._call("inequality", v), own(v)]),
            equality=original.equality and _function(partial(self._call, "equality")),
            within=self._after(original.within, within),
            penalty=self._after(original.penalty, penalty),
            lower=original.lower + floors,
            upper=original.upper + [None] * len(floors),
            regularizer=self._regularizer(terms, start) + [None] * len(floors),
            _kinks={},
        )

    def start(self, x: PyTree) -> dict[str, Extra]:
        """The new variables, equal to their kinks at x."""
        return lax.stop_gradient({name: function.start(x) for name, function in self.functions.items()})

    def _floors(self, extra: dict[str, Extra]) -> Any:
        """A power of a new variable needs it to keep its kink's sign."""
        floors = jax.tree.map(lambda _: None, extra)
        for name, function in self.functions.items():
            for kink in function.variables:
                if kink.role == "bounded variable":
                    floors[name][kink.slot] = (0.0, *floors[name][kink.slot][1:])
        return floors

    def _call(self, name: str, v: Variables) -> PyTree:
        if name in self.functions:
            return self.functions[name](v[0], v[1][name])
        fn = getattr(self.original, name)
        return fn and fn(v[0], *self.original._extra)

    def _after(self, given: Any, new: list[Any]) -> list[Any]:
        """The user's pairs of a function and a term, and then the new ones."""
        call = lambda fn, v: fn(v[0], *self.original._extra)
        theirs = [(partial(call, fn), term) for fn, term in as_list(given)]
        return [(_function(fn), term) for fn, term in theirs + new]

    def _rows(self, v: Variables) -> Rows:
        return [part for name, function in self.functions.items() for part in function.rows(v[0], v[1][name])]

    def _rows_at(self, places: list[int], v: Variables) -> list[Array]:
        return [rows for place, (rows, _) in enumerate(self._rows(v)) if place in places]

    def _argument(self, kink: Kink, v: Variables) -> Array:
        u = self.functions["objective"].argument(kink, v[0], v[1]["objective"])
        return u[..., 0] - u[..., 1] if _TERMS[kink.kind] is Hinge else u

    def _term(self, kink: Kink) -> Any:
        weight = self.weights[kink.slot]
        return _TERMS[kink.kind](jnp.where(weight < 0, 0, weight))

    def _regularizer(self, terms: list[Kink], start: Variables) -> list[Any]:
        regularizer: list[Any] = [*self.original.regularizer]
        for kink in terms:
            if kink.leaf is not None:
                weight, earlier = self._term(kink).weight, regularizer[kink.leaf]
                if kink.kind == "abs":  # each entry is a multiple of one variable, which takes on its weight
                    factors, pull = jax.vjp(partial(self._argument, kink), jax.tree.map(jnp.ones_like, start))
                    weight = jax.tree.leaves(pull(weight * jnp.sign(factors)))[kink.leaf]
                regularizer[kink.leaf] = _TERMS[kink.kind](weight + (earlier.weight if earlier else 0))
        return regularizer


def _function(fn: Callable[[Variables], PyTree]) -> Partial:
    return Partial(pruned(fn))
