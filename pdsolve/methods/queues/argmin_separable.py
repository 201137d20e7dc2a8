"""Minimizes a separable convex function coordinate by coordinate, all coordinates at once.

Each minimizer is where a slope changes sign, and is found by bisecting the floating-point numbers
themselves, one bit a turn. That needs no bracket and no smoothness, is exact to the last bit, and makes
each turn one elementwise kernel over one array.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.model.term import Pieces
from pdsolve.tracing.arrays import clip, divide, positive_or
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.program import Op, split

_NO_TERM = Pieces(-np.inf, np.inf, 0.0, 0.0)
_DOMAIN_EDGE = {"log": 0, "log1p": -1}


def minimize_coordinates(
    fn: Callable[[Array], Array], start: Array, lower: Any, upper: Any, term: Pieces = _NO_TERM
) -> Array:
    """The minimizer of `fn + term` within the bounds; infinite in a coordinate that has none.

    Args:
        fn: a sum of convex functions of one coordinate each. It may have kinks, but the derivative of
            the result is right only away from them.
        start: a point of its domain, or of the domain's edge. Among several minimizers the nearest wins.
        lower: the lower bounds.
        upper: the upper bounds.
        term: an l1 norm, a hinge or a box.
    """
    term = Pieces(*(jnp.asarray(piece, start.dtype) for piece in term))
    slope = hoisted(jax.grad(_with_domain(fn, start)), start)

    def is_below_minimizer(t: Array) -> Array:
        u = clip(t, lower, upper)
        rise = slope(u)
        # Outside the domain the slope is NaN, and the way back is toward the start or away from a bound.
        lost = ((t < start) | (t <= lower)) & (t < upper)
        rise += jnp.where(u < term.low, term.slope_below, jnp.where(u >= term.high, term.slope_above, 0))
        return jnp.where(jnp.isnan(rise), lost, jnp.where(rise == 0, t < start, rise < 0))

    x = lax.stop_gradient(clip(_first_failure(is_below_minimizer, start), lower, upper))
    bend = jax.vjp(jax.grad(fn), x)[1](jnp.ones_like(x))[0]
    step = lax.stop_gradient(positive_or(1 / bend, 1))
    residual = lambda x: x - clip(term.prox(x - step * jax.grad(fn)(x), step), lower, upper)
    solve_diagonal = lambda product, rhs: divide(rhs, product(jnp.ones_like(x)))
    return lax.custom_root(residual, x, lambda _, x: x, solve_diagonal)


def _first_failure(holds: Callable[[Array], Array], like: Array) -> Array:
    """For each entry, the least float at which `holds` is false, given that it is true only below there."""
    limits = jnp.finfo(like.dtype)
    unsigned = np.dtype(f"uint{limits.bits}")
    sign = unsigned.type(1 << (limits.bits - 1))
    far = np.sqrt(limits.max) / 4  # squares stay finite

    def float_of(rank: Array) -> Array:
        """The floats in increasing order, cut off where they are far out."""
        t = lax.bitcast_convert_type(jnp.where(rank >= sign, rank ^ sign, ~rank), like.dtype)
        return jnp.where(jnp.abs(t) < far, t, jnp.where(rank >= sign, far, -far))

    def settle_bit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rank, bit = carry
        return (jnp.where(holds(float_of(rank | bit)), rank | bit, rank), bit >> 1), None

    (rank, _), _ = lax.scan(
        settle_bit, (jnp.zeros(like.shape, unsigned), jnp.asarray(sign)), length=limits.bits
    )
    t = float_of(jnp.maximum(rank, rank + 1))
    t = jnp.where(jnp.abs(t) < limits.tiny, 0, t)  # a subnormal compares as zero, and may stand for it
    return jnp.where(jnp.abs(t) < far, t, t * jnp.inf)


class _Logarithm(Op):
    """A logarithm whose derivative, like its value, is NaN outside its domain."""

    def apply(self, *operands: Any) -> list[Any]:
        def pull_back(u: Array, weight: Array) -> tuple[Array]:
            distance = u - _DOMAIN_EDGE[self.name]
            return (jnp.where(weight == 0, 0, jnp.where(distance < 0, jnp.nan, weight / jnp.abs(distance))),)

        plain = lambda u: Op.apply(self, u)[0]
        guarded = jax.custom_vjp(plain)
        guarded.defvjp(lambda u: (plain(u), u), pull_back)
        return [guarded(*operands)]


def _with_domain(fn: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """`fn`, such that its gradient tells which coordinates have left its domain."""
    program, data = split(jax.make_jaxpr(lambda x: fn(x))(like))
    program.ops = [_Logarithm(*op) if op.name in _DOMAIN_EDGE else op for op in program.ops]
    return lambda x: program.evaluate(data, [x])[0]
