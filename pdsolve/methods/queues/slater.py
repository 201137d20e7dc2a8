"""A bound on the multipliers from a strictly feasible point."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.model import arguments
from pdsolve.model.problem import Problem
from pdsolve.model.sets import Ball, Box, PSDCone, SecondOrderCone
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import PyTree, full_precision, known, largest, norm, positive_or


def slater_dual_bound(problem: Problem, x: PyTree, *, lower_bound: Any = None) -> Array:
    """A bound on the Euclidean norm of the constraints' optimal multipliers, for `PDIG`'s `dual_bound`.

    It is `(f(x) - lower_bound) / depth`, where `depth` is the distance from the constraints' values
    at `x` to the edge of their sets: Lemma 2 in Jalilzadeh's paper on `PDIG`.

    Args:
        problem: the `Problem`. An equality has no strictly feasible point, so it can have none.
        x: a point within the bounds at which every other constraint holds strictly. Any other point is
            refused or, if it is traced, gives infinity.
        lower_bound: a number that the optimal value is not below, such as 0 for a sum of squares. By
            default the least value of the objective's tangent plane within the bounds, if they are finite.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pdsolve.Problem, not {type(problem).__name__}.")
    x = arguments.start(x, problem.dtype)
    if jax.tree.map(jnp.shape, x) != jax.tree.map(jnp.shape, problem.x0):
        raise ValueError(f"x must be shaped like x0, {jax.tree.map(jnp.shape, problem.x0)}.")
    excess, depth = _excess_and_depth(problem, x, lower_bound)
    if known(depth) is not None and not depth > 0:
        raise ValueError(
            "x is no Slater point: it must lie within the bounds and strictly inside every other constraint. "
            "An equality or a simplex allows none; leave dual_bound infinite there."
        )
    if known(excess) is not None and not 0 <= excess < jnp.inf:
        raise ValueError(
            "lower_bound must be a finite number below the optimal value. Without finite bounds on x, or "
            "where the objective has no gradient at x, none can be worked out: pass one."
        )
    return jnp.where((depth > 0) & (excess >= 0), excess / depth, jnp.inf)


@jax.jit
def _excess_and_depth(problem: Problem, point: PyTree, lower_bound: Any) -> tuple[Array, Array]:
    with full_precision():
        form = StandardForm(problem)
        x = form.layout.ravel(point)
        value, slope = jax.value_and_grad(lambda x: form.total(x, form.rows(x)))(x)
        if lower_bound is None:
            corner = jnp.where(slope == 0, x, jnp.where(slope > 0, form.lower, form.upper))
            excess = slope @ (x - corner)
        else:
            excess = value - jnp.asarray(lower_bound, form.dtype)
        rows = form.raw_rows(x)
        depths = [_depth(s.term, s.of(rows)) for s in form.row_terms.segments if isinstance(s.term, Set)]
        depth = jnp.min(jnp.array([jnp.inf, *depths], form.dtype))
        return excess, jnp.where(_holds(form.project, x), depth, 0)


def _holds(project: Any, v: Array) -> Array:
    return largest(project(v) - v) <= 16 * jnp.finfo(v.dtype).eps * largest(v)


def _depth(region: Set, v: Array) -> Array:
    """The radius of a ball around `v` that lies in the set; not positive if there is none."""
    if type(region) is Box:
        return jnp.nanmin(jnp.stack([v - region.lower, region.upper - v]))
    if type(region) is Ball:
        return jnp.min(region.radius - norm(v)[..., 0])
    if type(region) is SecondOrderCone:
        return jnp.min(v[..., -1:] - norm(v[..., :-1])) / 2**0.5
    if type(region) is PSDCone:
        return jnp.where(_holds(lambda v: v.mT, v), jnp.min(jnp.linalg.eigvalsh(v)), 0)
    return _probed_depth(region, v)


def _probed_depth(region: Set, v: Array) -> Array:
    """A convex set that reaches t from `v`, both ways along d axes, holds a ball of radius t / sqrt(d)."""
    shape = v.shape if region.coupled_axes is None else v.shape[v.ndim - region.coupled_axes :]
    size = math.prod(shape)

    def holds_all(t: Array) -> Array:
        move = lambda k: jnp.where(k < size, t, -t) * (jnp.arange(size) == k % size).reshape(shape)
        return lax.map(lambda k: _holds(region.project, v + move(k)), jnp.arange(2 * size)).all()

    lengths = positive_or(largest(v), 1) * 2 ** jnp.arange(-12, 8, 0.5, dtype=v.dtype)
    return jnp.max(jnp.where(lax.map(holds_all, lengths), lengths, 0)) / size**0.5
