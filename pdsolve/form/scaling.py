"""Finds the problem's own units: those in which its Hessian, Jacobian and gradient are balanced."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.linalg.operators import Operator
from pdsolve.tracing.arrays import divide, largest

_PASSES = 3
FOR_ZERO, FOR_INFINITY = 2e-6, 5e7  # a start or a limit beyond these mostly stands for zero or infinity


class Units(NamedTuple):
    """Magnitudes that are comparable across the problem, up to one common factor.

    Attributes:
        variable: a step in each variable.
        row: the change that such steps make in each row; zero for a row that does not move.
        curvature: the diagonal of the Hessian, or an estimate of it.
        slope: the size of the terms of each entry of the objective's gradient.
    """

    variable: Array
    row: Array
    curvature: Array
    slope: Array


def equilibrate(hessian: Operator, jacobian: Operator, gradient_squares: Array, m: int) -> Units:
    """Alternately normalizes the rows and the columns of the Jacobian, with the gradient as one more row.

    Each variable's curvature is added to its column's weight, which anchors the result.
    """
    share = 0.5 * gradient_squares.size / (m + 1)

    def balance(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = carry[0]
        rows = divide(1, jacobian.row_squares(1 / weight))
        columns = jacobian.column_squares(rows) + divide(gradient_squares, jnp.sum(gradient_squares / weight))
        curvature = hessian.diagonal(weight)
        balanced = curvature + share * columns
        return jnp.where(balanced > 0, balanced, weight), curvature

    curvature = hessian.diagonal(jnp.ones_like(gradient_squares))
    top = jnp.where(largest(curvature) > 0, largest(curvature), 1)
    # A weight that is too small rises only slowly, so none starts far below the others.
    weight = jnp.where(curvature > 0, curvature + 1e-6 * top, top)
    weight, curvature = lax.fori_loop(0, _PASSES, balance, (weight, curvature))
    unit = within_range(lax.rsqrt(weight))
    return Units(unit, jnp.sqrt(jacobian.row_squares(unit**2)), curvature, jnp.sqrt(gradient_squares))


def within_range(unit: Array) -> Array:
    """A column of all but zeros, as in a kernel's tail, must not get a unit whose powers overflow."""
    widest = float(jnp.finfo(unit.dtype).tiny) ** -0.25
    return jnp.minimum(unit, widest * unit.min())
