"""A problem as the user states it."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdsolve.model import arguments
from pdsolve.model.kinked import kinks_of
from pdsolve.model.term import Set, Term
from pdsolve.tracing.arrays import PyTree, is_traced
from pdsolve.tracing.node import Node

_PUBLIC = {"lower": "bounds", "upper": "bounds", "_kinks": "kinks, as the signs of their weights show them"}


class Problem(Node):
    """A convex problem, stated with plain JAX functions.

        minimize    objective(x) + regularizer(x) + sum of term(fn(x)) over `penalty`
        subject to  inequality(x) <= 0,  equality(x) == 0,  fn(x) in set for each of `within`,
                    lower <= x <= upper

    A problem is a pytree whose leaves are its data, captured values included, so it can be built and
    passed under `jit`, `vmap`, `grad` and `scan`. Its functions are traced once, here.

    Args:
        objective: a convex function, or None for zero. It may have kinks, such as `abs`, `max` and norms.
        x0: the start, any pytree of arrays or scalars; it gives `x` its structure and dtype. A list of
            scalars is one array. Where it is integer or weakly typed, the data decide the dtype.
        params: any pytree. If given, every function is called as `f(x, params)`.
        inequality: a convex function, kinks allowed, that returns a scalar, an array or a pytree.
        equality: an affine function.
        within: `(fn, set)` with an affine `fn`, or a list of such pairs.
        penalty: `(fn, term)` with an affine `fn`, or a list of such pairs.
        bounds: `(lower, upper)`, each None, a scalar or a prefix pytree of `x0`. They hold exactly.
        regularizer: a term or a set, or a prefix pytree of them with None for a free leaf.
    """

    static_fields = ("_shapes",)

    def __init__(
        self,
        objective: Callable[..., Any] | None,
        x0: PyTree,
        *,
        params: PyTree = None,
        inequality: Callable[..., Any] | None = None,
        equality: Callable[..., Any] | None = None,
        within: Any = None,
        penalty: Any = None,
        bounds: Any = None,
        regularizer: Any = None,
    ) -> None:
        def state_in(dtype: Any) -> None:
            self.x0 = arguments.start(x0, dtype)
            self.lower, self.upper = arguments.limits(bounds, self.x0, dtype)
            self.regularizer = arguments.terms(regularizer, self.x0)
            args = (self.x0, *self._extra)
            self.objective, self.inequality, self.equality = (
                None if fn is None else arguments.function(name, fn, args)
                for name, fn in [("objective", objective), ("inequality", inequality), ("equality", equality)]
            )
            if equality is not None:
                arguments.require_affine("equality", self.equality, args)
            self.within = arguments.pairs("within", within, Set, args)
            self.penalty = arguments.pairs("penalty", penalty, Term, args)

        self.params = arguments.snapshot("params", params)
        arguments.require_numeric("x0", x0)
        chosen = arguments.strong_dtype(x0)
        state_in(chosen or jnp.result_type(float))
        if chosen is None:  # what the functions capture is known only once they have been traced
            functions = (self.objective, self.inequality, self.equality, self.within, self.penalty)
            captured = [
                leaf for leaf in jax.tree.leaves(functions) if jnp.ndim(leaf) or isinstance(leaf, jax.Array)
            ]
            chosen = arguments.strong_dtype((captured, self.params, bounds, regularizer))
            if chosen is not None and chosen != self.dtype:
                state_in(chosen)
        is_bounded = [low is not None or high is not None for low, high in zip(self.lower, self.upper)]
        homes = [
            "none" if term else "abs" if bounded else "any"
            for term, bounded in zip(self.regularizer, is_bounded)
        ]
        args = (self.x0, *self._extra)
        found = {
            "objective": kinks_of(self.objective, args, homes),
            "inequality": kinks_of(self.inequality, args, None),
        }
        self._kinks = {name: kinked for name, kinked in found.items() if kinked}
        # Leaves gain an axis when problems are stacked; these are the shapes of one instance's x.
        self._shapes = tuple(leaf.shape for leaf in jax.tree.leaves(self.x0))

    @property
    def _extra(self) -> tuple[PyTree, ...]:
        """What follows `x` in a call of the problem's functions."""
        return () if self.params is None else (self.params,)

    @property
    def dtype(self) -> Any:
        """The dtype in which the problem is solved."""
        return jax.tree.leaves(self.x0)[0].dtype

    def replace(self, *, params: PyTree = None, x0: PyTree = None, bounds: Any = None) -> "Problem":
        """The problem with new values of the same shapes. Nothing is traced again, so this is quick."""
        changes = {}
        if params is not None:
            changes["params"] = _like("params", arguments.snapshot("params", params), self.params)
        if x0 is not None:
            changes["x0"] = _like("x0", arguments.start(x0, self.dtype), self.x0)
        if bounds is not None:
            changes["lower"], changes["upper"] = arguments.limits(bounds, self.x0, self.dtype)
        return self._with(**changes)

    def __repr__(self) -> str:
        parts = [name for name in ("inequality", "equality", "within", "penalty") if getattr(self, name)]
        parts += ["bounds"] * any(bound is not None for bound in self.lower + self.upper)
        parts += ["regularizer"] * any(term is not None for term in self.regularizer)
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.x0)
        return f"Problem(x of shape {shapes}{''.join(f', {part}' for part in parts)})"


def _like(name: str, new: PyTree, old: PyTree) -> PyTree:
    def shapes(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    def is_float(leaf: Any) -> bool:
        return bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating))

    if shapes(new) != shapes(old):
        raise ValueError(
            f"{name} must keep its shapes, {shapes(old)}, but has {shapes(new)}. Build a new Problem."
        )
    if any(is_float(a) and not is_float(b) for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old))):
        raise TypeError(f"{name} held integers where it now holds floats. Build the Problem with floats.")
    return new


def stack(problems: Iterable[Problem]) -> Problem:
    """Makes a batch for `solve_batch` or `vmap` from problems that differ only in their data."""
    problems = list(problems)
    if not problems or not all(isinstance(problem, Problem) for problem in problems):
        raise TypeError("problems must be a nonempty sequence of Problem.")

    def outline(part: PyTree) -> Any:
        return jax.tree.structure(part), [jnp.shape(leaf) for leaf in jax.tree.leaves(part)]

    first = outline(problems[0])
    for index, problem in enumerate(problems):
        if outline(problem) != first:
            name = next(
                key for key, part in vars(problem).items() if outline(part) != outline(vars(problems[0])[key])
            )
            raise ValueError(
                f"problems[{index}] differs from problems[0] in the structure or the shapes of its "
                f"{_PUBLIC.get(name, name)}. Only data may differ within a batch. "
                "A Python scalar inside lax.scan or lax.cond is structure, and ints differ from floats."
            )

    def join(*leaves: Any) -> Any:
        is_key = jax.dtypes.issubdtype(jax.typeof(leaves[0]).dtype, jax.dtypes.extended)
        return jnp.stack(leaves) if is_key or is_traced(leaves) else np.stack(leaves)

    return jax.tree.map(join, *problems)
