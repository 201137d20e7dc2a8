"""The exponential and power cones. Where it has no closed form, a projection is the root of one equation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.model.term import Set, parameter
from pdsolve.tracing.arrays import known

# Gives the value, its slope in the unknown, and the size of the terms whose rounding blurs the value.
Equation = Callable[..., tuple[Array, Array, Array]]


class ExponentialCone(Set):
    """Along the last axis, `(a, b, c)` with `b * exp(a / b) <= c` and `b > 0`, and the limits of such points.

    So `(x, 1, t)` says `exp(x) <= t`, and `(-t, p, q)` says `p * log(p / q) <= t`.
    """

    coupled_axes = 1

    def project(self, v: Array) -> Array:
        return _project_exponential(_triples("ExponentialCone", v))


class PowerCone(Set):
    """Along the last axis, `(a, b, c)` with `a**alpha * b**(1 - alpha) >= abs(c)` and `a, b >= 0`.

    `alpha` lies strictly between 0 and 1, and broadcasts over the leading axes.
    """

    coupled_axes = 1

    def __init__(self, alpha: Any) -> None:
        self.alpha = parameter("PowerCone", "alpha", alpha, signed=True)
        host = known(self.alpha)
        if host is not None and not ((host > 0) & (host < 1)).all():
            raise ValueError(
                f"PowerCone: alpha must lie strictly between 0 and 1, but is {host}. "
                "For abs(x)**p <= t with p > 1, put (t, 1, x) in PowerCone(1 / p)."
            )

    def project(self, v: Array) -> Array:
        v = _triples("PowerCone", v)
        try:
            alpha = jnp.broadcast_to(jnp.asarray(self.alpha, v.dtype), v.shape[:-1])
        except ValueError:
            raise ValueError(
                f"PowerCone: alpha has shape {np.shape(self.alpha)}, but must be a scalar or broadcast to "
                f"{v.shape[:-1]}, one for each cone."
            ) from None
        is_valid = (alpha > 0) & (alpha < 1)  # a traced one cannot be refused
        return _project_power(jnp.where(is_valid[..., None], v, jnp.nan), alpha)


def _triples(owner: str, v: Any) -> Array:
    v = jnp.asarray(v)
    if v.shape[-1:] != (3,):
        raise ValueError(
            f"{owner} needs a last axis of length 3, not shape {v.shape}. Use jnp.stack([a, b, c], axis=-1)."
        )
    return v.astype(jnp.result_type(v, float))


def _normalized(v: Array) -> tuple[Array, tuple[Array, ...]]:
    """A size, and the three entries over it. A projection on a cone scales, so the size is a constant."""
    tiny = float(jnp.finfo(v.dtype).tiny)
    size = jnp.abs(lax.stop_gradient(v)).max(-1, keepdims=True)
    size = jnp.where(size < tiny, 1, jnp.minimum(size, 1 / tiny))
    return size, jnp.unstack(v / size, axis=-1)


@jax.jit
def _project_exponential(v: Array) -> Array:
    """The surface is made of the rays `(x, 1, exp(x))`, each with the normal `(1, 1 - x, -exp(-x))`."""
    size, (a, b, c) = _normalized(v)
    negligible = float(jnp.finfo(v.dtype).eps) ** 2
    far = -math.log(negligible)
    inside = (b > 0) & (b * jnp.exp(a / b) <= c)
    polar = (a > 0) & (a * jnp.exp(b / a - 1) <= -c)
    # Rays beyond `far` cannot be told from the flat faces b = 0 and c = 0.
    larger, smaller = jnp.maximum(a, b), jnp.minimum(a, b)
    flat = (far * larger + smaller <= 0) | (larger <= negligible)
    on_face = [jnp.where(a < 0, a, 0), jnp.where((a < 0) & (b > 0), b, 0), jnp.where(c > 0, c, 0)]

    a, b, c = (jnp.where(inside | polar | flat, easy, entry) for easy, entry in zip((1, 1, 0), (a, b, c)))
    # Between these limits the point has positive parts along both the ray and its normal.
    low = jnp.maximum(jnp.where(a > 0, 1 - b / a, -jnp.inf), -1.5 * far)
    high = jnp.minimum(jnp.where(b > 0, a / b, jnp.inf), 1.5 * far)
    guess = jnp.sign(c) * jnp.log1p(jnp.abs(c) / jnp.maximum(a, b))
    x = _root(_off_the_plane, *lax.stop_gradient((low, guess, high)), (a, b, c))

    small = jnp.exp(jnp.where(x < 0, x, -x))
    middle, last = jnp.where(x < 0, 1, small), jnp.where(x < 0, small, 1)
    first = x * middle
    length = jnp.maximum(a * first + b * middle + c * last, 0) / (first**2 + middle**2 + last**2)
    nearest = [jnp.where(flat, face, length * ray) for face, ray in zip(on_face, (first, middle, last))]
    return _by_region(v, inside, polar, size * jnp.stack(nearest, axis=-1))


def _off_the_plane(x: Array, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """How far `(a, b, c)` is from the plane of the ray at `x` and its normal, scaled against overflow."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    small = jnp.exp(-sign * x)
    up, down = jnp.where(x < 0, small**2, 1), jnp.where(x < 0, 1, small**2)
    along, across, height = ((x - 1) * a + b) * up, (a - x * b) * down, (x * (x - 1) + 1) * c * small
    value = along - across - height
    slope = along + across + a * up + b * down - (2 * x - 1) * c * small - sign * value
    return value, slope, jnp.abs(along) + jnp.abs(across) + jnp.abs(height)


@jax.jit
def _project_power(v: Array, alpha: Array) -> Array:
    """The unknown is the logit of the share of `c` that is kept, which resolves shares near 0 and near 1."""
    size, (a, b, signed) = _normalized(v)
    eps = float(jnp.finfo(v.dtype).eps)
    c = jnp.where(signed < 0, -signed, signed)
    mean = (jnp.abs(a) ** alpha) * jnp.abs(b) ** (1 - alpha)
    inside = (a >= 0) & (b >= 0) & (mean >= c)
    polar = (a <= 0) & (b <= 0) & (mean >= c * alpha**alpha * (1 - alpha) ** (1 - alpha))

    lift = lax.stop_gradient(jnp.maximum(eps - c, 0))  # at zero, the derivative is its limit from above
    c += lift
    entries, powers = jnp.stack([a, b]), jnp.stack([alpha, 1 - alpha])
    ratios = jnp.where(inside | polar, 0, entries / c)
    far = jnp.full_like(c, -2 * math.log(eps))
    logit = _root(_above_the_surface, -far, jnp.zeros_like(c), far, (ratios, powers))

    kept, _, _, small = _stationary(logit, ratios, powers)
    raised = jnp.where(ratios < 0, 0, entries) + c * small  # as `c * large`, its slope in c would cancel
    last = c * kept - lift * lax.stop_gradient(kept)
    nearest = jnp.stack([*raised, jnp.where(signed < 0, -last, last)], -1)
    return _by_region(v, inside, polar, size * nearest)


def _stationary(logit: Array, ratios: Array, powers: Array) -> tuple[Array, Array, Array, Array]:
    """The shares of `c` that are kept and lost, and what optimality asks of `a` and `b`, in units of `c`.

    The new entry and its rise over the old one have the product `power * kept * lost`. The rise is the
    larger of the two where the old entry is negative.
    """
    kept, lost = 1 / (1 + jnp.exp(-logit)), 1 / (1 + jnp.exp(logit))  # `sigmoid`'s derivative would cancel
    product = powers * kept * lost
    large = (jnp.sqrt(ratios**2 + 4 * product) + jnp.where(ratios < 0, -ratios, ratios)) / 2
    return kept, lost, large, product / large


def _above_the_surface(logit: Array, ratios: Array, powers: Array) -> tuple[Array, Array, Array]:
    """`log(c / (a^alpha b^(1 - alpha)))` at the stationary point."""
    kept, lost, large, small = _stationary(logit, ratios, powers)
    negative = ratios < 0
    top, bottom = jnp.log(jnp.where(negative, powers * lost, kept)), jnp.log(large)
    values = jnp.where(negative, bottom - top, top - bottom)
    slopes = jnp.where(negative, small * lost + large * kept, large * lost + small * kept) / (large + small)
    mean = lambda pair: powers[0] * pair[0] + powers[1] * pair[1]
    return mean(values), mean(slopes), mean(1 + jnp.abs(bottom))


def _by_region(v: Array, inside: Array, polar: Array, otherwise: Array) -> Array:
    return jnp.where(polar[..., None], 0, jnp.where(inside[..., None], v, otherwise))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equation: Equation, low: Array, guess: Array, high: Array, data: tuple[Array, ...]) -> Array:
    """Where `equation(x, *data)` rises through zero: Newton's steps while they shrink, or else bisection."""
    eps = float(jnp.finfo(guess.dtype).eps)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        going, low, x, high, last, before = state
        value, slope, terms = equation(x, *data)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = jnp.clip(x - value / slope, low, high)
        trusted = (slope > 0) & (2 * jnp.abs(newton - x) < before)
        going &= jnp.abs(value) > 2 * eps * terms
        new = jnp.where(going, jnp.where(trusted, newton, (low + high) / 2), x)
        step = jnp.abs(new - x)
        # The error after a Newton step is about the square of that step.
        return step > jnp.where(trusted, eps**0.5 / 4, eps), low, new, high, step, last

    unlimited = jnp.full_like(guess, jnp.inf)
    start: tuple[Array, ...] = (
        jnp.ones_like(guess, bool),
        low,
        jnp.clip(guess, low, high),
        high,
        unlimited,
        unlimited,
    )
    return lax.while_loop(lambda state: state[0].any(), improve, start)[2]


@_root.defjvp
def _root_jvp(equation: Equation, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x = _root(equation, *primals)
    (_, slope, _), (change, _, _) = jax.jvp(partial(equation, x), primals[-1], tangents[-1])
    return x, -change / slope
