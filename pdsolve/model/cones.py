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
        return _project_power(v, alpha)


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
    size = jnp.clip(jnp.abs(lax.stop_gradient(v)).max(-1, keepdims=True), tiny, 1 / tiny)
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

    shift = lax.stop_gradient(jnp.maximum(x, 0))  # against overflow
    middle, last = jnp.exp(-shift), jnp.exp(x - shift)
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
    alpha = jnp.where((alpha > 0) & (alpha < 1), alpha, jnp.nan)  # a traced one cannot be refused
    c = jnp.where(signed < 0, -signed, signed)
    mean = (jnp.abs(a) ** alpha) * jnp.abs(b) ** (1 - alpha)
    inside = (a >= 0) & (b >= 0) & (mean >= c)
    polar = (a <= 0) & (b <= 0) & (mean >= c * alpha**alpha * (1 - alpha) ** (1 - alpha))

    c += lax.stop_gradient(jnp.maximum(eps - c, 0))  # at zero, the derivative is its limit from above
    a, b, c = (jnp.where(inside | polar, easy, entry) for easy, entry in zip((0, 0, 1), (a, b, c)))
    far = jnp.full_like(c, -2 * math.log(eps))
    logit = _root(_above_the_surface, -far, jnp.zeros_like(c), far, (a, b, c, alpha))

    kept, lost = _shares(logit)
    product = c * kept * c * lost
    nearest = [_raised(a, alpha * product)[0], _raised(b, (1 - alpha) * product)[0], signed * kept]
    return _by_region(v, inside, polar, size * jnp.stack(nearest, axis=-1))


def _above_the_surface(x: Array, a: Array, b: Array, c: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """`log(c / (a^alpha b^(1 - alpha)))` at the point that is stationary for the share with the logit `x`."""
    kept, lost = _shares(x)
    value, slope, terms = 0.0, 0.0, 1.0
    for entry, power in [(a, alpha), (b, 1 - alpha)]:
        raised, rise = _raised(entry, power * (c * kept * c * lost))
        term = power * jnp.log(c * kept / raised)
        value, terms = value + term, terms + jnp.abs(term)
        slope += power * (raised * lost + rise * kept) / (raised + rise)
    return value, slope, terms  # type: ignore[return-value]


def _shares(logit: Array) -> tuple[Array, Array]:
    """Two shares that sum to one. Unlike those of `sigmoid`, their derivatives suffer no cancellation."""
    half = jnp.exp(logit / 2)
    total = half + 1 / half
    return half / total, 1 / (half * total)


def _raised(entry: Array, product: Array) -> tuple[Array, Array]:
    """The positive `u` and `u - entry` that have this product."""
    large = (jnp.sqrt(entry**2 + 4 * product) + jnp.where(entry < 0, -entry, entry)) / 2
    small = product / large
    return jnp.where(entry < 0, small, large), jnp.where(entry < 0, large, small)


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
    start = jnp.ones_like(guess, bool), low, jnp.clip(guess, low, high), high, unlimited, unlimited
    return lax.while_loop(lambda state: state[0].any(), improve, start)[2]


@_root.defjvp
def _root_jvp(equation: Equation, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x = _root(equation, *primals)
    (_, slope, _), (change, _, _) = jax.jvp(partial(equation, x), primals[-1], tangents[-1])
    return x, -change / slope
