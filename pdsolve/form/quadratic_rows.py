"""Rows that are dense quadratic forms, held as one symmetric matrix each.

Differentiating `x @ Q @ x` passes over Q twice for every product. One pass over `Q + Q'` gives the whole
Jacobian or Hessian instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.columns import matrix_of_jacobian
from pdsolve.tracing.structure import FEW_PASSES, Structure, work

_FEWEST_VARIABLES = 16


class Anchor(NamedTuple):
    """A point with the rows and their Jacobian there. An expansion about a far point would lose digits."""

    x: Array
    rows: Array
    jacobian: Array


class QuadraticRows(NamedTuple):
    """The Jacobian at the origin, and the Hessian of each row."""

    slopes: Array
    hessians: Array

    def jacobian(self, x: Array) -> Array:
        return self.slopes + self.hessians @ x

    def weighted(self, y: Array) -> Array:
        """The Hessian of the rows' sum, weighted by `y`."""
        return jnp.tensordot(y, self.hessians, 1)

    def near(self, anchor: Anchor, x: Array) -> tuple[Array, Array]:
        """The rows and their Jacobian at `x`. The trapezoid rule is exact for a quadratic."""
        jacobian = anchor.jacobian + self.hessians @ (x - anchor.x)
        return anchor.rows + (anchor.jacobian + jacobian) @ (x - anchor.x) / 2, jacobian


def quadratic_rows(
    fn: Callable[[Array], Array], shape: Structure, m: int, origin: Array
) -> QuadraticRows | None:
    """None unless the function already holds matrices of that size, from which the Hessians can be read."""
    n = origin.size
    if shape.degree != 2 or shape.separable or n < _FEWEST_VARIABLES or m * n * n > 1.5 * shape.cost:
        return None

    def hessians(x: Array) -> Array:
        return matrix_of_jacobian(lambda x: matrix_of_jacobian(fn, x).ravel(), x).reshape(m, n, n)

    if work(hessians, origin) > FEW_PASSES * shape.cost:
        return None
    return QuadraticRows(jax.jacrev(fn)(origin), hessians(origin))
