"""Solves with a symmetric matrix that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import divide


def conjugate_gradients(
    product: Callable[[Array], Array],
    diagonal: Array,
    rhs: Array,
    reduction: Array | float,
    most_steps: Array | int = 300,
) -> Array:
    """An inexact solve, preconditioned by the diagonal. Each iterate is a descent direction."""

    class Iterate(NamedTuple):
        x: Array
        residual: Array
        direction: Array
        error: Array
        tries: Array

    def improve(old: Iterate) -> Iterate:
        image = product(old.direction)
        bend = old.direction @ image
        # Without curvature the direction is taken as it is, so that the diagnosis gets to see it.
        length = jnp.where(bend > 0, divide(old.error, bend), 1)
        residual = old.residual - length * image
        error = jnp.where(bend > 0, residual @ (residual / diagonal), 0)
        direction = residual / diagonal + error / old.error * old.direction
        return Iterate(old.x + length * old.direction, residual, direction, error, old.tries + 1)

    first = Iterate(jnp.zeros_like(rhs), rhs, rhs / diagonal, rhs @ (rhs / diagonal), jnp.int32(0))
    goal = reduction**2 * first.error
    return lax.while_loop(lambda it: (it.error > goal) & (it.tries < most_steps), improve, first).x
