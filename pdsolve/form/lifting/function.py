"""One of the user's functions, with its kinks taken out."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.lifting.epigraphs import EPIGRAPHS, Rows, differs_from_transpose, symmetry
from pdsolve.linalg.determinant import log_determinant
from pdsolve.model.kinked import Kinked
from pdsolve.model.problem import Problem
from pdsolve.tracing.arrays import Layout, PyTree, finite_part, probe
from pdsolve.tracing.explicit_axes import replicated
from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.graph import Swap, graph_of
from pdsolve.tracing.kinks.reading import choices
from pdsolve.tracing.program import Traced

Extra = dict[int, Any]  # the new variables of each kink, by its slot: t, and then any helpers
_Value = Callable[[Kink, Array, Any], Array]  # a kink's value, from its argument and what it is given


class LiftedFunction:
    """In it, each kink is its new variable, or zero if it has become a term or a set.

    Attributes:
        variables: the kinks that have new variables.
        terms: those that have become terms.
        may_cancel: whether a variable enters twice, so that rounding can make the function fall with it.
        first: the new variables at the problem's start.
        weights: what the terms are multiplied by.
    """

    def __init__(self, fn: Traced, kinked: Kinked, problem: Problem) -> None:
        self.fn, self.graph, self._extra, self.dtype = fn, graph_of(fn.program), problem._extra, problem.dtype
        self.kinks = [kink for kink in kinked.kinks if kink.role not in ("left", "smooth")]
        self.variables = [kink for kink in self.kinks if kink.role.endswith("variable")]
        self.terms = [kink for kink in self.kinks if kink.role in ("penalty", "regularizer")]
        self.may_cancel = bool(self.variables) and any(kink.kind == "twin" for kink in self.kinks)
        self.x0, self.first = problem.x0, self.start(problem.x0)
        self.weights = self._weigh(partial(self._run, self.x0, _lifted), self.terms)[0] if self.terms else {}
        self._matrices = [kink for kink in self.kinks if kink.kind == "logdet"]
        self._may_differ = self._asymmetries() if self._matrices else {}

    def _evaluate(
        self,
        x: PyTree,
        given: Extra,
        slots: Sequence[int],
        kinks: Sequence[Kink],
        value: _Value | None = None,
    ) -> tuple[list[Array], dict[int, Array]]:
        """The values of some slots, and the arguments of some kinks."""

        def make(kink: Kink, values: Mapping[int, Any], own: Any) -> tuple[Array, Array]:
            u = kink.argument(self.graph, replicated({slot: values[slot] for slot in kink.operands}))
            return kink.result(self.graph, (value or _lifted)(kink, u, own)), u.astype(self.dtype)

        swaps = {k.slot: Swap(k.operands, partial(make, k), given.get(k.slot, ())) for k in self.kinks}
        return self.graph.run(self._inputs(x), swaps, slots, [kink.slot for kink in kinks])

    def _inputs(self, x: PyTree) -> list[Any]:
        leaves = self.fn.in_tree.flatten_up_to((x, *self._extra))
        avals = [self.graph.avals[slot] for slot in self.graph.arguments]
        return [*self.fn.captured, *(jnp.asarray(leaf, aval.dtype) for leaf, aval in zip(leaves, avals))]

    def _run(self, x: PyTree, value: _Value, given: Extra) -> PyTree:
        results = self._evaluate(x, given, self.graph.results, [], value)[0]
        return self.fn.out_tree.unflatten(replicated(results))

    def _weigh(self, fn: Callable[[Extra], PyTree], kinks: Sequence[Kink]) -> tuple[dict[int, Array], PyTree]:
        """The slopes of the sum of `fn` in these kinks, and its value, at the start."""
        u, axes = self.shapes(kinks), {"abs": 0, "eigen": 2, "singular": 2}
        zeros = {
            k.slot: jnp.zeros(u[k.slot][: len(u[k.slot]) - axes.get(k.kind, 1)], self.dtype) for k in kinks
        }
        value, pull = jax.vjp(lambda own: fn(self.first | {slot: (v,) for slot, v in own.items()}), zeros)
        return pull(jax.tree.map(jnp.ones_like, value))[0], value

    def shapes(self, kinks: Sequence[Kink]) -> dict[int, tuple[int, ...]]:
        """Of their arguments."""
        found = jax.eval_shape(lambda: self.arguments(self.x0, self.first, kinks))
        return {slot: u.shape for slot, u in found.items()}

    def _asymmetries(self) -> dict[int, Array]:
        """Where each matrix needs rows to be symmetric. Mere rounding would be scaled up and obeyed."""
        layout = Layout(self.x0, self.dtype)

        def at(seed: Array) -> dict[int, Array]:
            """The origin shows the constant, and far points the rest."""
            x = layout.unravel(1e9 * seed.astype(self.dtype) * probe(layout.size, self.dtype, seed))
            return jax.tree.map(differs_from_transpose, self.arguments(x, self.first, self._matrices))

        return jax.tree.map(lambda found: found.any(0), jax.lax.map(at, jnp.arange(4, dtype="u4")))

    def __call__(self, x: PyTree, extra: Extra) -> PyTree:
        return self._run(x, _lifted, extra)

    def arguments(self, x: PyTree, extra: Extra, kinks: Sequence[Kink]) -> dict[int, Any]:
        return self._evaluate(x, extra, [], kinks)[1]

    def rows(self, x: PyTree, extra: Extra) -> Rows:
        """What ties the new variables to their kinks, unless a set within the kink does."""
        homes = {kink.home for kink in self.kinks if kink.role == "set"}
        tied = [kink for kink in self.variables if kink.operands[0] not in homes]
        u = self.arguments(x, extra, tied + self._matrices)
        found = [EPIGRAPHS[k.kind].rows(u[k.slot], k.count, *extra[k.slot]) for k in tied]
        found += [symmetry(u[k.slot], self._may_differ[k.slot]) for k in self._matrices]
        return [part for parts in found for part in parts]

    def written_multipliers(self, of_value: PyTree, of_rows: list[Array]) -> PyTree:
        """The multipliers of the user's rows, from those of the value and of `rows`."""
        return of_value

    def value_multipliers(self, written: PyTree) -> PyTree:
        """Those of the value, from those of the user's rows."""
        return written

    def start(self, x: PyTree) -> Extra:
        """The new variables, equal to their kinks at x."""
        u = self._evaluate(x, {}, [], self.variables, _exact)[1]
        start = lambda kink, u: (_exact(kink, u, ()), *EPIGRAPHS[kink.kind].helpers(u, kink.count))
        found = {kink.slot: start(kink, u[kink.slot]) for kink in self.variables}
        return jax.lax.stop_gradient(jax.tree.map(finite_part, found))

    def written_and_raised(self, x: PyTree, extra: Extra) -> tuple[PyTree, PyTree]:
        """The user's function, and its value where no kink is less than its variable."""
        if not self.variables:
            return (self._run(x, _exact, {}),) * 2

        def value(is_raised: Array, kink: Kink, u: Array, own: Any) -> Array:
            exact = _exact(kink, u, own)
            return (
                jnp.where(is_raised, jnp.maximum(exact, own[0]), exact) if kink in self.variables else exact
            )

        # One program gives both, so that rounding treats them alike.
        both = jax.lax.map(lambda flag: self._run(x, partial(value, flag), extra), jnp.array([False, True]))
        return jax.tree.map(lambda v: v[0], both), jax.tree.map(lambda v: v[1], both)

    def nudged(self, x: PyTree) -> PyTree:
        """The user's function once x has changed at random, by far more than it is rounded."""
        layout = Layout(x, self.dtype)
        factors = 1 + 1e3 * float(jnp.finfo(self.dtype).eps) * probe(layout.size, self.dtype)
        return self._run(layout.unravel(factors * layout.ravel(x)), _exact, {})

    def chooses_as_read(self, x: PyTree) -> Array:
        """Whether each `where` is the maximum or the minimum that it was taken for."""
        inputs, count = self._inputs(x), len(jax.tree.leaves(x))
        checks = [
            choices(self.fn.program, kink, inputs, count)[kink.bend < 0]
            for kink in self.kinks
            if kink.kind == "where"
        ]
        return jnp.all(jnp.array(checks, bool))

    def ranks_as_read(self, tol: Any) -> Array:
        """Whether the weights of each `sort` fall from the largest entry on, but for their rounding."""
        kinks = [kink for kink in self.variables if kink.kind == "sorted"]
        u, noise = self.arguments(self.x0, self.first, kinks), tol + 1e3 * float(jnp.finfo(self.dtype).eps)
        falls = lambda w: jnp.all(w - jax.lax.cummin(w, w.ndim - 1) <= noise * jnp.abs(w).max(-1)[..., None])
        return jnp.all(jnp.array([falls(u[kink.slot].all_weights) for kink in kinks], bool))


def _exact(kink: Kink, u: Array, _: Any) -> Array:
    if kink.kind in ("same", "square", "twin"):
        return jnp.sum(u**2, -1) if kink.kind == "square" else u
    return -log_determinant(u) if kink.kind == "logdet" else EPIGRAPHS[kink.kind].value(u, kink.count)


def _lifted(kink: Kink, u: Array, own: Any) -> Array:
    if kink.role.endswith("variable"):
        return own[0]
    if kink.role == "rewritten":
        return _exact(kink, u, own)
    # The larger of a pair is the second, and a hinge of their difference.
    is_hinge = kink.role == "penalty" and kink.kind in ("max", "where")
    return sum(own, u[..., 1] if is_hinge else jnp.zeros_like(_exact(kink, u, own)))
