"""The proximal gradient step whose length is found by trial."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import PyTree, when

GROWTH = 1.5
_ROUNDING = 8  # units in the last place by which two values of a function may be wrong


class Trial(NamedTuple):
    """A point, what the smooth function returned there, and the `eta` of the step that led to it."""

    x: Array
    value: Array
    extra: PyTree
    eta: Array


def backtrack(
    smooth: Callable[[Array], tuple[Array, PyTree]],
    prox: Callable[[Array, Array], Array],
    here: Trial,
    gradient: Array,
) -> Trial:
    """The step `x+ = prox(x - gradient / eta, 1 / eta)`, with `eta` multiplied by 1.5 until

        F(x+) <= F(x) + gradient @ (x+ - x) + eta / 2 * |x+ - x|^2

    holds up to rounding, and F(x+) is finite. If no `eta` will do, the result is not finite.

    Args:
        smooth: `x -> (F(x), extra)`, convex and differentiable. `extra` is whatever is worth keeping.
        prox: `(v, step) -> x`.
        here: the current point, `smooth` there, and the first `eta` to try.
        gradient: that of F at the current point.
    """
    limits = jnp.finfo(here.x.dtype)
    is_hopeless = ~(jnp.isfinite(here.value) & jnp.isfinite(gradient).all())

    def attempt(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        eta = carry[1]
        x = prox(here.x - gradient / eta, 1 / eta)
        (value, extra), move = smooth(x), x - here.x
        room = eta / 2 * (move @ move)
        allowance = limits.eps * (_ROUNDING * jnp.abs(here.value) + eta * (here.x @ here.x))
        fails = ~(value <= here.value + gradient @ move + room + allowance)
        # Cancellation inside F can exceed any allowance. By convexity, the change in slope bounds
        # the same excess from above, and it keeps its digits.
        slopes_fail = lambda _: ~((jax.grad(lambda x: smooth(x)[0])(x) - gradient) @ move <= room)
        fails = when(fails & jnp.isfinite(value), slopes_fail, fails) | ~jnp.isfinite(value)
        return (
            Trial(x, value, extra, eta),
            GROWTH * eta,
            fails & ~is_hopeless & (eta > 0) & (eta < limits.max),
        )

    return lax.while_loop(lambda carry: carry[2], attempt, (here, here.eta, jnp.ones((), bool)))[0]
