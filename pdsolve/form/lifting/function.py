"""One of the user's functions, with its kinks taken out."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.lifting.epigraphs import EPIGRAPHS, Rows, symmetry
from pdsolve.linalg.determinant import log_determinant
from pdsolve.model.kinked import Kinked
from pdsolve.tracing.arrays import PyTree, finite_part
from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.graph import Swap, graph_of
from pdsolve.tracing.kinks.reading import choices
from pdsolve.tracing.program import Traced

Extra = dict[int, Any]  # the new variables of each kink, by its slot: t, and then any helpers
_Value = Callable[[Kink, Array, Any], Array]  # a kink's value, from its argument and what it is given


class LiftedFunction:
    """In it, each kink is its new variable, or zero if it has become a term.

    Attributes:
        variables: the kinks that have new variables.
        terms: those that have become terms.
    """

    def __init__(self, fn: Traced, kinked: Kinked, extra_arguments: tuple[PyTree, ...], dtype: Any) -> None:
        self.fn, self.graph, self._extra, self.dtype = fn, graph_of(fn.program), extra_arguments, dtype
        self.kinks = [kink for kink in kinked.kinks if kink.role not in ("left", "smooth")]
        self.variables = [kink for kink in self.kinks if kink.role.endswith("variable")]
        self.terms = [kink for kink in self.kinks if kink.role in ("penalty", "regularizer")]

    def _inputs(self, x: PyTree) -> list[Any]:
        leaves = self.fn.in_tree.flatten_up_to((x, *self._extra))
        avals = [self.graph.avals[slot] for slot in self.graph.arguments]
        return [*self.fn.captured, *(jnp.asarray(leaf, aval.dtype) for leaf, aval in zip(leaves, avals))]

    def _swaps(self, value: _Value, given: Mapping[int, Any]) -> dict[int, Swap]:
        def make(kink: Kink, values: Mapping[int, Any], own: Any) -> tuple[Array, Array]:
            u = kink.argument(self.graph, values)
            return kink.result(self.graph, value(kink, u, own)), u

        return {k.slot: Swap(k.operands, partial(make, k), given.get(k.slot, ())) for k in self.kinks}

    def _run(self, x: PyTree, value: _Value, given: Mapping[int, Any]) -> PyTree:
        return self.fn.out_tree.unflatten(
            self.graph.run(self._inputs(x), self._swaps(value, given), self.graph.results, [])[0]
        )

    def _arguments(
        self, x: PyTree, value: _Value, given: Mapping[int, Any], kinks: Sequence[Kink]
    ) -> dict[int, Array]:
        found = self.graph.run(self._inputs(x), self._swaps(value, given), [], [kink.slot for kink in kinks])[
            1
        ]
        return {slot: u.astype(self.dtype) for slot, u in found.items()}

    def __call__(self, x: PyTree, extra: Extra) -> PyTree:
        return self._run(x, _lifted, extra)

    def argument(self, kink: Kink, x: PyTree, extra: Extra) -> Array:
        return self._arguments(x, _lifted, extra, [kink])[kink.slot]

    def rows(self, x: PyTree, extra: Extra) -> Rows:
        """What ties the new variables to their kinks."""
        matrices = [kink for kink in self.kinks if kink.kind == "logdet"]
        u = self._arguments(x, _lifted, extra, self.variables + matrices)
        found = [EPIGRAPHS[k.kind].rows(u[k.slot], k.count, *extra[k.slot]) for k in self.variables]
        return [part for parts in found + [symmetry(u[k.slot]) for k in matrices] for part in parts]

    def start(self, x: PyTree) -> Extra:
        """The new variables, equal to their kinks at x."""
        u = self._arguments(x, _exact, {}, self.variables)
        start = lambda kink, u: (_exact(kink, u, ()), *EPIGRAPHS[kink.kind].helpers(u, kink.count))
        return jax.tree.map(finite_part, {kink.slot: start(kink, u[kink.slot]) for kink in self.variables})

    def weights(self, x: PyTree, extra: Extra) -> dict[int, Array]:
        """What an objective multiplies each of its terms by."""
        shapes = jax.eval_shape(lambda: self._arguments(x, _lifted, extra, self.terms))
        axes = {"abs": 0, "singular": 2}
        zeros = {
            k.slot: jnp.zeros(shapes[k.slot].shape[: shapes[k.slot].ndim - axes.get(k.kind, 1)], self.dtype)
            for k in self.terms
        }
        value = lambda kink, u, own: _lifted(kink, u, own) + (own if kink in self.terms else 0)
        return jax.grad(lambda terms: jnp.sum(self._run(x, value, extra | terms)))(zeros)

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

    def chooses_as_read(self, x: PyTree) -> Array:
        """Whether each `where` is the maximum or the minimum that it was taken for."""
        inputs, count = self._inputs(x), len(jax.tree.leaves(x))
        checks = [
            choices(self.graph, kink, inputs, count)[kink.bend < 0]
            for kink in self.kinks
            if kink.kind == "where"
        ]
        return jnp.all(jnp.array(checks, bool))


def _exact(kink: Kink, u: Array, _: Any) -> Array:
    if kink.kind in ("same", "square"):
        return u if kink.kind == "same" else jnp.sum(u**2, -1)
    return -log_determinant(u) if kink.kind == "logdet" else EPIGRAPHS[kink.kind].value(u, kink.count)


def _lifted(kink: Kink, u: Array, own: Any) -> Array:
    if kink.role.endswith("variable"):
        return own[0]
    if kink.role == "rewritten":
        return _exact(kink, u, own)
    # The larger of a pair is the second, and a hinge of their difference.
    return u[..., 1] if kink.kind in ("max", "where") else jnp.zeros_like(_exact(kink, u, own))
