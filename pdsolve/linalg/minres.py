"""Solves a symmetric system from products alone. It may be indefinite, singular and inconsistent."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import divide

Product = Callable[[Array], Array]
_NULL = 30  # a vector that the matrix shrinks to this many rounding errors lies in its null space


class _Direction(NamedTuple):
    """A search direction and its product with the matrix. The products are orthonormal."""

    step: Array
    image: Array


class _Cycle(NamedTuple):
    solution: Array
    residual: Array
    slope: Array  # the matrix times the residual, which is zero at a least-squares solution
    direction: _Direction
    previous: _Direction
    budget: Array


def _length(v: Array) -> Array:
    return jnp.sqrt(v @ v)


def _normalized(step: Array, image: Array) -> _Direction:
    scale = divide(1, _length(image))
    return _Direction(scale * step, scale * image)


def minres(product: Product, rhs: Array, tol: Array, budget: int) -> Array:
    """The shortest least-squares solution, or NaN if `budget` products do not find it.

    The matrix and `rhs` should have norms near one. The residual is minimized over the Krylov space of
    `product(rhs)`, not that of `rhs`, so the iterates never enter the null space (Hanke's MR-II).
    """
    eps = float(jnp.finfo(rhs.dtype).eps)

    def is_open(residual: Array, slope: Array) -> Array:
        return (_length(residual) > tol) & (_length(slope) > _NULL * eps * _length(residual))

    def step(c: _Cycle) -> _Cycle:
        now, before, further = c.direction, c.previous, product(c.direction.image)
        gain, along, back = c.residual @ now.image, further @ now.image, further @ before.image
        following = _normalized(
            now.image - along * now.step - back * before.step,
            further - along * now.image - back * before.image,
        )
        moved = c.solution + gain * now.step, c.residual - gain * now.image, c.slope - gain * further
        return _Cycle(*moved, following, now, c.budget - 1)

    def restart(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        solution, residual, slope, budget = carry
        zero, first_slope = jnp.zeros_like(rhs), _length(slope)

        def goes_on(c: _Cycle) -> Array:
            # Below this slope, rounding errors that grow in the null space would swamp the directions.
            least = jnp.minimum(jnp.sqrt(eps**0.5 * _length(c.residual) * first_slope), 0.1 * first_slope)
            return is_open(c.residual, c.slope) & (_length(c.slope) > least) & (c.budget > 0)

        start = _Cycle(
            zero, residual, slope, _normalized(slope, product(slope)), _Direction(zero, zero), budget
        )
        end = lax.while_loop(goes_on, step, start)
        residual = residual - product(end.solution)  # the true one, from which the recurrence drifts
        return solution + end.solution, residual, product(residual), end.budget

    solution, residual, slope, _ = lax.while_loop(
        lambda c: is_open(c[1], c[2]) & (c[3] > 0),
        restart,
        (jnp.zeros_like(rhs), rhs, product(rhs), jnp.int32(budget)),
    )
    # A solution so long that its rounding error rivals `rhs` satisfies the system by chance.
    is_sound = jnp.isfinite(slope).all() & (eps * _length(solution) < 0.1)
    return jnp.where(is_sound & ~is_open(residual, slope), solution, jnp.nan)
