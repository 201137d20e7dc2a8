"""A problem with kinks, as a smooth one with more variables, rows and terms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from pdsolve.form.lifting.epigraphs import Rows
from pdsolve.form.lifting.function import Extra, LiftedFunction
from pdsolve.form.lifting.limits import LimitingFunction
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
    """

    def __init__(self, original: Problem) -> None:
        self.original = original
        self.functions: dict[str, LiftedFunction] = {}
        for name in ("objective", "inequality"):
            if (kinked := original._kinks.get(name)) and kinked.is_lifted:
                kind = LimitingFunction if any(k.role == "set" for k in kinked.kinks) else LiftedFunction
                self.functions[name] = kind(kinked.traced(getattr(original, name)), kinked, original)
        start = original.x0, {name: function.first for name, function in self.functions.items()}
        terms = self.functions["objective"].terms if "objective" in self.functions else []

        self._sets = sets = list[Any]()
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
        return {name: function.start(x) for name, function in self.functions.items()}

    def written_inequality(self, rows: Any) -> PyTree:
        """The multipliers of the user's inequality, from those of all of the problem's `rows`."""
        function, (kept, own) = self.functions.get("inequality"), rows.inequality
        if function is None:
            return kept
        own, within = iter(own), iter(rows.within[len(as_list(self.original.within)) :])
        return function.written_multipliers(kept, [next(within)[0] if s else next(own) for s in self._sets])

    def kept_inequality(self, given: PyTree) -> PyTree:
        """Of the multipliers of the user's inequality, those whose rows the problem has."""
        function = self.functions.get("inequality")
        return function.value_multipliers(given) if function else given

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
        u = self.functions["objective"].arguments(v[0], v[1]["objective"], [kink])[kink.slot]
        return u[..., 0] - u[..., 1] if _TERMS[kink.kind] is Hinge else u

    def _term(self, kink: Kink) -> Any:
        weight = self.functions["objective"].weights[kink.slot]
        return _TERMS[kink.kind](jnp.where(weight < 0, 0, weight))

    def _regularizer(self, terms: list[Kink], start: Variables) -> list[Any]:
        regularizer: list[Any] = [*self.original.regularizer]
        for kink in terms:
            if kink.role == "regularizer":
                weight, earlier = self._term(kink).weight, regularizer[kink.home]
                if kink.kind == "abs":  # each entry is a multiple of one variable, which takes on its weight
                    factors, pull = jax.vjp(partial(self._argument, kink), jax.tree.map(jnp.ones_like, start))
                    weight = jax.tree.leaves(pull(weight * jnp.sign(factors)))[kink.home]
                regularizer[kink.home] = _TERMS[kink.kind](weight + (earlier.weight if earlier else 0))
        return regularizer


def _function(fn: Callable[[Variables], PyTree]) -> Partial:
    return Partial(pruned(fn))
