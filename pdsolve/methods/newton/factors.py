"""Solves the linear system of a step,

    [ H + S    J' L' ] [ dx ]   [ a ]
    [ L J       -I   ] [ v  ] = [ b ],

where S is diagonal and L is the root of the rows' stiffness. The multipliers change by L' v.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.linalg.operators import Matrix
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.methods.newton.system import LinearMap, Local
from pdsolve.tracing.arrays import select, when

_FEW_VARIABLES = 50  # whose own matrix costs next to nothing
_REFINEMENTS = 4
_ACCURACY = 1e-4  # the share of the forces that a solve may leave unbalanced
_UNSTABLE, _UNSTABLE_ROWS = 1e2, 0.1  # squares of the residual, over those of the right-hand side

Inverse = Callable[[Array, Array], tuple[Array, Array]]


class Factors(NamedTuple):
    """The inverse after `proximal` has been added to S. It gives NaN if the matrix has no factors."""

    inverse: Inverse
    proximal: Array


def order_of(form: StandardForm) -> int:
    """Of the dense matrix. Where H is diagonal and the rows are few, dx is eliminated in place of v."""
    return form.m if form.is_separable and form.n > 2 * form.m + _FEW_VARIABLES else form.n


def factor(local: Local, stiffness: Stiffness, diagonal: Array, shift: Array | float) -> Factors:
    """Factors with S = `diagonal`, and a proximal weight of `shift` times the diagonal of the whole."""
    plan = local.model.plan
    if plan is None and order_of(local.form) == local.form.n:
        return _by_variables(local, stiffness, diagonal, shift)
    proximal = shift * (local.curvature + diagonal + local.jacobian.column_squares(stiffness.bound()))
    inverse_of = _by_rows if plan is None else plan.inverse
    return Factors(inverse_of(local, stiffness, diagonal + proximal), proximal)


def _products(local: Local, stiffness: Stiffness) -> tuple[LinearMap, LinearMap]:
    """With L J, and with its transpose."""
    J = local.jacobian
    return lambda dx: stiffness.root(J.apply(dx)), lambda v: J.transposed(stiffness.transposed_root(v))


def _by_variables(local: Local, stiffness: Stiffness, diagonal: Array, shift: Array | float) -> Factors:
    J, (push, pull) = local.jacobian, _products(local, stiffness)
    if isinstance(J, Matrix):
        matrix = dense.gram(jax.vmap(stiffness.root, in_axes=1)(J.matrix))
    else:
        matrix = dense.matrix_of(lambda dx: pull(push(dx)), local.form.n, diagonal.dtype)
    proximal = shift * (local.curvature + diagonal + dense.diagonal(matrix))
    solve = local.definite_solver(matrix, diagonal + proximal)

    def inverse(a: Array, b: Array) -> tuple[Array, Array]:
        dx = solve(a + pull(b))
        return dx, push(dx) - b

    return Factors(inverse, proximal)


def _by_rows(local: Local, stiffness: Stiffness, diagonal: Array) -> Inverse:
    J, (push, pull) = local.jacobian, _products(local, stiffness)
    H: Any = local.hessian
    root = lax.rsqrt(H.entries + local.tension + diagonal)
    if isinstance(J, Matrix):
        matrix = dense.gram(jax.vmap(stiffness.root, 1, 1)(J.matrix) * root)
    else:
        matrix = dense.matrix_of(lambda v: push(root**2 * pull(v)), local.form.m, diagonal.dtype)
    # Beside stiff rows that depend on each other, the identity is lost in rounding.
    solve = dense.definite_solver(matrix + jnp.diag(1 + 4 * local.model.eps * dense.diagonal(matrix)))

    def inverse(a: Array, b: Array) -> tuple[Array, Array]:
        v = solve(push(root**2 * a) - b)
        return root**2 * (a - pull(v)), v

    return inverse


class _Attempt(NamedTuple):
    dx: Array
    v: Array
    a: Array  # what is left of the right-hand side
    b: Array
    error: Array


def refined(
    local: Local, stiffness: Stiffness, diagonal: Array, inverse: Inverse, weights: tuple[Array, Array]
) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """Iterative refinement, for as long as it shrinks the residual's squares under these `weights`.

    It gives NaN if the factors have made the residual far larger than it was, or left much of it in the rows,
    where the proximal weight is no excuse. A solve that `is_rough` takes the factors at their word.
    """
    push, pull = _products(local, stiffness)
    size = lambda a, b: weights[0] @ a**2 + weights[1] @ b**2

    def solve(a: Array, b: Array, is_rough: Array) -> tuple[Array, Array]:
        def improve(carry: tuple[_Attempt, Array, Array]) -> tuple[_Attempt, Array, Array]:
            old, count, _ = carry
            dx, v = inverse(old.a, old.b)

            def left(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                a = old.a - local.bend(dx) - diagonal * dx - pull(v)
                b = old.b - push(dx) + v
                return a, b, size(a, b)

            new = _Attempt(old.dx + dx, old.v + v, *when(~is_rough, left, (old.a, old.b, 0 * enough)))
            pays = (new.error > enough) & (new.error < old.error / 4) & (count < _REFINEMENTS)
            return select((count == 0) | (new.error < old.error), new, old), count + 1, pays

        whole = size(a, b)
        enough = _ACCURACY**2 * whole
        first = _Attempt(jnp.zeros_like(a), jnp.zeros_like(b), a, b, jnp.full((), jnp.inf, a.dtype))
        last = lax.while_loop(lambda carry: carry[2], improve, (first, jnp.int32(0), jnp.ones((), bool)))[0]
        meets_rows = is_rough | (weights[1] @ last.b**2 <= _UNSTABLE_ROWS * whole)
        return jnp.where(meets_rows & (last.error <= _UNSTABLE * whole), last.dx, jnp.nan), last.v

    return solve
