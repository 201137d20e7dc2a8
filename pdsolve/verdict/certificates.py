"""Evidence that a problem has no solution, or is not convex.

Each equation of a proof must hold relative to its own terms, with no floor. So a ray is exact for data that
differ from the user's in their last digits, and units play no part.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.flat_term import FlatTerm
from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.linalg.operators import Derivative, Diagonal, Matrix, Operator
from pdsolve.model.arguments import bends
from pdsolve.model.solution import Status
from pdsolve.tracing.arrays import divide, largest, probe, select, when
from pdsolve.verdict.optimality import Assessment
from pdsolve.verdict.sizes import ROW_MARGIN, Sizes

_INDEFINITE = 1e-3  # negative curvature below this share of its terms may be the rounding of the data
_RESIDUE = 1e-15  # a coefficient this small beside its neighbours is what rounding left of a zero
UNDECIDED = int(Status.MAX_STEPS)  # what the status is for as long as nothing else is known


class Diagnosis(NamedTuple):
    """A status, with the flat rays that prove it; they are zero where they prove nothing."""

    status: Array
    row_ray: Array
    bound_ray: Array
    direction: Array


def verdict(form: StandardForm, status: Array | int) -> Diagnosis:
    """A status that comes with no ray."""
    nothing = jnp.zeros_like(form.x0)
    return Diagnosis(jnp.asarray(status, jnp.int32), jnp.zeros(form.m, form.dtype), nothing, nothing)


def screen(form: StandardForm) -> Diagnosis:
    """Finds the faults that `Problem` refuses in concrete data, and cannot see in traced data."""
    lower = jnp.concatenate([form.lower, form.regularizer.pieces.low, form.row_terms.pieces.low])
    upper = jnp.concatenate([form.upper, form.regularizer.pieces.high, form.row_terms.pieces.high])
    status = jnp.int32(UNDECIDED)
    for block, structure in zip(form.blocks, form.block_structures):
        if block.kind != "inequality" and not structure.affine:
            bent = bends(lambda x, block=block: form.block_rows(block, x), form.x0)  # type: ignore[misc]
            status = jnp.where(bent, int(Status.NONCONVEX), status)
    empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    if form.m and form.rows_structure.affine:  # a constant that is infinite on the wrong side
        constant, (low, high) = form.raw_rows(jnp.zeros_like(form.x0)), form.row_terms.pieces[:2]
        is_beyond = ((constant == jnp.inf) & (high < jnp.inf)) | ((constant == -jnp.inf) & (low > -jnp.inf))
        empty |= jnp.any(is_beyond & form.row_terms.is_set)
    status = jnp.where(empty, int(Status.INFEASIBLE), status)
    return verdict(
        form, jnp.where(jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), int(Status.NONFINITE), status)
    )


def diagnose(
    form: StandardForm,
    move: Array,
    now: Assessment,
    sizes: Sizes,
    tol: Array,
    rays: tuple[Array, Array] | None,
    *,
    is_vetted: bool = False,
) -> Diagnosis:
    """Looks for negative curvature along the last `move` of x, and tries candidate `rays` for x and y."""
    diagnosis = verdict(form, UNDECIDED)
    if rays is not None:
        direction, row_ray = rays
        if form.m:
            is_suspect = (now.residuals.primal > tol) & jnp.any(row_ray != 0)
            diagnosis = when(is_suspect, lambda _: _infeasibility(form, row_ray, now, sizes, tol), diagnosis)
        is_suspect = (now.residuals.primal <= tol) & jnp.any(direction != 0)
        ray = lambda: direction if is_vetted else descent_ray(form, now.x, direction, sizes.x)
        diagnosis = when(is_suspect, lambda _: _unboundedness(form, ray(), now, sizes, tol), diagnosis)
    if form.objective_structure.affine and form.rows_structure.affine:
        return diagnosis
    return select(_bends_down(form, move, now, sizes), verdict(form, int(Status.NONCONVEX)), diagnosis)


def _bends_down(form: StandardForm, move: Array, now: Assessment, sizes: Sizes) -> Array:
    hessian = form.hessian(now.x, now.y)
    move = jnp.where(jnp.any(move != 0), move, sizes.x * probe(form.n, form.dtype))
    rounding = _INDEFINITE * jnp.abs(move) @ jnp.sqrt(hessian.row_squares(move**2))
    # Where a function is all but straight, its second derivative is the noise of its first.
    noise = _exactness(form) * sizes.gradient / sizes.x
    bends_down = move @ hessian.apply(move) < -rounding - move**2 @ noise
    if isinstance(hessian, Diagonal | Matrix):
        diagonal = hessian.entries if isinstance(hessian, Diagonal) else dense.diagonal(hessian.matrix)
        bends_down |= jnp.any(diagonal < -_INDEFINITE * sizes.gradient / sizes.x)
    return bends_down


def _exactness(form: StandardForm) -> float:
    """The share of a computed ray, or of a second derivative, that may be noise."""
    return max(1e-8, 400 * float(jnp.finfo(form.dtype).eps))


def _cancellation(form: StandardForm) -> float:
    """How nearly the terms of each equation of a proof must cancel, whatever the tolerance."""
    return max(1e-12, 40 * float(jnp.finfo(form.dtype).eps))


def _pruned(ray: Array, weight: Array, share: Array | float) -> Array:
    """The ray without the entries of negligible weight, which are what the iterates' bounded part leaves."""
    ray = jnp.where(weight > share * largest(weight), ray, 0)
    return divide(ray, largest(ray))


def _far(v: Array) -> float:
    """A length beyond every finite limit, which can still be squared."""
    return float(jnp.finfo(v.dtype).max) ** 0.4


def receding(terms: FlatTerm, project: Callable[[Array], Array], v: Array) -> Array:
    """The projection on the directions in which a set has no end. The rest of `v` is a normal of the set."""
    if not terms.general:
        target = _far(v) * jnp.sign(v)
        return jnp.where(project(target) == target, v, 0)
    size = terms.pool(jnp.abs(v), jnp.max)
    target = _far(v) * divide(v, size)
    near, nearer = jax.vmap(project)(jnp.stack([target, target / 16]))
    # Only where the set has no end does the projection grow with the distance.
    grows = jnp.abs(near - 16 * nearer) <= jnp.abs(near) / 2
    return jnp.where(near == target, v, jnp.where(grows, near / _far(v) * size, 0))


def _excess(
    terms: FlatTerm, project: Callable[[Array], Array], w: Array, size: Array, normal: Array
) -> Array:
    """A lower estimate of `normal @ w` less the most that `normal @ u` can be within the sets.

    That `u` is the projection of a point far out along the normal: from `w`, in case a set lies far from
    zero, and from zero, in case `w` lies far from the set.
    """
    is_general = terms.is_set & jnp.isinf(terms.pieces.low) & jnp.isinf(terms.pieces.high)
    # A cone's projection loses every digit very far out, so other sets than intervals are probed nearer by.
    unit = divide(normal, terms.pool(jnp.abs(normal), jnp.max))
    way = jnp.where(is_general, 1e4 * size, _far(w)) * unit
    from_w, from_zero = (jnp.where(normal == 0, 0, normal * (w - project(v))) for v in (w + way, way))
    if not terms.general:
        return from_w.sum()
    return jnp.minimum(jnp.sum(from_w - 0.01 * jnp.abs(from_w) * is_general), from_zero.sum())


def _infeasibility(form: StandardForm, y: Array, now: Assessment, sizes: Sizes, tol: Array) -> Diagnosis:
    """The sparsest proof among a few prunings of `y`."""
    powers = jnp.array([0.4, 0.8, 1.2], form.dtype)
    attempts = jax.lax.map(lambda power: _conflict(form, y, power, now, sizes, tol), powers)
    first = jnp.argmax(attempts.status == int(Status.INFEASIBLE))
    return jax.tree.map(lambda leaf: leaf[first], attempts)


def _conflict(
    form: StandardForm, y: Array, power: Array, now: Assessment, sizes: Sizes, tol: Array
) -> Diagnosis:
    """Whether `y @ c(x) + z @ x` is least at `now.x`, and there exceeds all that the sets allow."""
    rows, jacobian = form.row_terms, form.jacobian(now.x)
    y = y - receding(rows, rows.project, y)
    y = _pruned(y, rows.pool(jnp.abs(y) * sizes.rows, jnp.max), _exactness(form) ** power)
    pull = -jacobian.transposed(y)
    unbalanced = receding(form.regularizer, form.project, pull)
    z = pull - unbalanced

    margin = _excess(rows, rows.project, now.rows, sizes.rows, y)
    margin += _excess(form.regularizer, form.project, now.x, sizes.x, z)
    residue = _RESIDUE / _cancellation(form) * largest(y * sizes.rows) / sizes.rows
    terms = jacobian.column_squares(y**2 + residue**2)
    if not form.rows_structure.affine:  # at the lowest point of a single curved row, nothing cancels
        bend = Derivative(lambda x: jax.vjp(form.raw_rows, x)[1](y)[0], now.x)
        terms += jnp.maximum(margin, 0) * bend.diagonal(sizes.x**-2)
    is_balanced = jnp.abs(unbalanced) <= _cancellation(form) * form.regularizer.pool(jnp.sqrt(terms), jnp.max)
    doubt = tol / ROW_MARGIN * jnp.abs(y) @ sizes.rows + 10 * jnp.abs(unbalanced) @ sizes.x
    doubt += 10 * float(jnp.finfo(form.dtype).eps) * jnp.sqrt(terms) @ sizes.x
    proof = Diagnosis(jnp.int32(Status.INFEASIBLE), y, z, jnp.zeros_like(z))
    return select(is_balanced.all() & (margin > doubt), proof, verdict(form, UNDECIDED))


def cleaned_ray(form: StandardForm, direction: Array, size: Array) -> Array:
    """Without what the bounds and sets stop, or is negligible beside the rest in units of `size`."""
    ray = receding(form.regularizer, form.project, direction)
    return _pruned(ray, form.regularizer.pool(jnp.abs(ray) / size, jnp.max), _exactness(form) ** 0.8)


def descent_ray(form: StandardForm, x: Array, direction: Array, size: Array) -> Array:
    """The direction, cleaned, if no constraint resists it and the objective falls steadily; else zero.

    Functions that are not affine or quadratic are judged at `x` and at a point very far along the ray.
    """
    exactness, share, rows = _exactness(form), _cancellation(form), form.row_terms
    ray = cleaned_ray(form, direction, size)
    # Near the origin, the size of x says nothing about where a loss may turn.
    reach = divide(exactness**-1.5, largest(ray / (size + jnp.abs(x))))
    far_away = x + jnp.maximum(reach, _far(ray)) * ray

    squares = ray**2 + (_RESIDUE / share * largest(ray / size) * size) ** 2

    def is_unresisted(jacobian: Operator) -> Array:
        change, terms = jacobian.apply(ray), rows.pool(jnp.sqrt(jacobian.row_squares(squares)), jnp.max)
        is_absent = form.raw_rows(x) < form.rows(x)
        return jnp.all((jnp.abs(change - receding(rows, rows.project, change)) <= share * terms) | is_absent)

    jacobian = form.jacobian(x)
    holds = is_unresisted(jacobian)
    if not form.rows_structure.affine:
        holds &= is_unresisted(form.jacobian(far_away)) & jnp.all(form.raw_rows(far_away) < jnp.inf)
    rise = lambda terms, v: terms.value(_far(v) * divide(v, largest(v))) / _far(v) * largest(v)
    prices = rise(form.regularizer, ray) + rise(rows, jacobian.apply(ray))
    if form.objective_structure.quadratic:
        bend, gradient = Derivative(form.stated_gradient, x), form.gradient(jnp.zeros_like(x))
        holds &= jnp.all(jnp.abs(bend.apply(ray)) <= share * jnp.sqrt(bend.row_squares(squares)))
    else:
        gradient = form.gradient(far_away)
        holds &= gradient @ ray + prices <= (form.gradient(x) @ ray + prices) / 10
        # A gradient can be finite outside the domain, as a logarithm's is; the value is NaN there.
        holds &= form.objective(far_away) < form.objective(x)
    holds &= gradient @ ray + prices < -(exactness**0.7) * (jnp.abs(gradient) @ jnp.abs(ray) + prices)
    return jnp.where(holds, ray, 0)


def _unboundedness(form: StandardForm, ray: Array, now: Assessment, sizes: Sizes, tol: Array) -> Diagnosis:
    # Far out along a ray every violation is small beside the rows, so compare it with the start's too.
    start = form.project(form.x0)
    at_start = form.violation(form.rows(start))
    starts_feasible = jnp.all(at_start <= tol * jnp.sqrt(form.jacobian(start).row_squares(start**2)))
    has_shrunk = largest(form.violation(now.rows) / sizes.rows) <= tol * largest(at_start / sizes.rows)
    proof = verdict(form, int(Status.UNBOUNDED))._replace(direction=ray)
    return select(jnp.any(ray != 0) & (starts_feasible | has_shrunk), proof, verdict(form, UNDECIDED))
