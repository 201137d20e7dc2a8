"""The least maximum of finitely many convex functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.model.functions import Composite, Stack
from pdsolve.model.problem import Problem
from pdsolve.tracing.arrays import PyTree


def minimax(functions: Any, x0: PyTree, *, bounds: Any = None, regularizer: Any = None) -> Problem:
    """Minimize the largest of some smooth convex functions: `t`, subject to `functions(x) <= t`.

    The variable is the pair `(x, t)`. The multipliers of the inequalities sum to one, and show which
    functions attain the maximum.

    Args:
        functions: a function of x that returns all the values, or a list of functions. A `Stack` or a
            `Composite` stays one, for the incremental methods or for `BLALM`.
        x0: the start, any pytree, as in `Problem`.
        bounds: `(lower, upper)` on x, as in `Problem`.
        regularizer: a set that x must lie in, or a term that is added to the maximum.
    """
    if isinstance(functions, list | tuple) and functions and all(map(callable, functions)):
        listed = functions
        functions = lambda x: jnp.concatenate([jnp.ravel(fn(x)) for fn in listed])
    if not callable(functions):
        raise TypeError("functions must be a function of x, or a nonempty list of such functions.")
    plain = Problem(None, x0, inequality=functions, bounds=bounds, regularizer=regularizer)
    declared: Any = plain.inequality
    excess = lambda values, t: jax.tree.map(lambda value: value - t, values)

    inequality: Any = lambda z: excess(declared(z[0]), z[1])
    if isinstance(declared, Stack):
        inequality = Stack(lambda z, entry: excess(declared.fn(z[0], entry), z[1]), declared.data)
    if isinstance(declared, Composite):
        unused = jnp.zeros_like(declared.matrix[..., :1])
        matrix = jnp.concatenate([declared.matrix, unused], axis=-1)
        inequality = Composite(lambda product, z: excess(declared.fn(product, z[0]), z[1]), matrix)
    return Problem(
        lambda z: z[1],
        (plain.x0, _first_level(plain)),
        inequality=inequality,
        bounds=None if bounds is None else [(side, None) for side in bounds],
        regularizer=(regularizer, None),
    )


@jax.jit
def _first_level(plain: Problem) -> Array:
    """The maximum at the start, which makes the start feasible."""
    form = StandardForm(plain)
    level = jnp.max(form.rows(form.project(form.x0)), initial=-jnp.inf)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(level), level, 0))
