"""Looks along the floor of a flat valley for a better point than one whose residuals are small.

Where two variables are nearly interchangeable, as a year and a constant are in a regression, the gradient is
tiny beside its terms while the solution is still far away. Only the curvature tells.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.model.arrays import divide, when
from pdsolve.model.conjugate_gradients import conjugate_gradients
from pdsolve.model.form import StandardForm
from pdsolve.model.operators import Derivative

_STEPS, _ROUNDS = 8, 3
_LEAST_CURVATURE, _LEAST_GAIN = 10, 2  # in roundings of their terms; less is taken for noise
_LENGTHS = (1, 1 / 8, 1 / 64)  # the shorter ones stop before a bound or a kink


def overlooked_gain(
    form: StandardForm, x: Array, y: Array, slope: Array, diagonal: Array, enough: Array
) -> Array:
    """How much lower the objective is at a point that is no less feasible; zero unless that is `enough`.

    Only free variables move: those on no bound or kink, and in no active row. `slope` is the gradient of the
    whole objective in them, and `diagonal` about that of the Hessian.
    """
    rows, kinks, limits = form.rows(x), form.regularizer.pieces, form.row_terms.pieces
    is_active = (y != 0) | (rows <= limits.low) | (rows >= limits.high)
    is_free = (form.lower < x) & (x < form.upper) & (x != kinks.low) & (x != kinks.high)
    is_free &= form.jacobian(x).column_squares(is_active.astype(x.dtype)) == 0
    is_free &= diagonal > 0
    nothing = jnp.zeros((), x.dtype)

    def search(_: Array) -> Array:
        step, promise = _newton_step(form, x, y, slope, diagonal, is_free, enough)
        return when(promise > enough, lambda _: _measured_gain(form, x, step, promise), nothing)

    return when(is_free.any() & (enough < jnp.inf), search, nothing)


def _newton_step(
    form: StandardForm, x: Array, y: Array, slope: Array, diagonal: Array, is_free: Array, enough: Array
) -> tuple[Array, Array]:
    """An inexact one, and the gain that its slope promises."""
    hessian, shift = form.hessian(x, y), _LEAST_CURVATURE * float(jnp.finfo(x.dtype).eps) * diagonal
    # A formed Hessian has lost the valley's slope and curvature to rounding, though not its direction.
    exact = Derivative(jax.grad(form.objective), x)
    downhill = jnp.where(is_free, form.gradient(x) - exact.value - slope, 0)
    bend = lambda v: jnp.where(is_free, hessian.apply(v) + shift * v, 0)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """A conjugate step on the exact Hessian, with the formed one as its preconditioner."""
        step, residual, last, last_image, count = carry
        direction = conjugate_gradients(bend, jnp.where(is_free, diagonal, 1), residual, 0, _STEPS)
        direction -= divide(direction @ last_image, last @ last_image) * last
        image = jnp.where(is_free, exact.apply(direction), 0)
        length = residual @ direction / jnp.abs(direction @ image)
        length = jnp.where(jnp.isfinite(length), length, 1)
        return step + length * direction, residual - length * image, direction, image, count + 1

    def is_promising(carry: tuple[Array, ...]) -> Array:
        step, *_, count = carry
        return (count == 0) | ((count < _ROUNDS) & (downhill @ step > enough))

    zero = jnp.zeros_like(x)
    first: tuple[Array, ...] = zero, downhill, zero, zero, jnp.int32(0)
    step = lax.while_loop(is_promising, improve, first)[0]
    return step, downhill @ step


def _measured_gain(form: StandardForm, x: Array, step: Array, promise: Array) -> Array:
    noise = _LEAST_GAIN * float(jnp.finfo(x.dtype).eps)

    def judge(length: Array) -> tuple[Array, Array, Array]:
        point = form.project(x + length * step)
        terms = Derivative(lambda x: form.objective(x)[None], point).column_squares(jnp.ones(1, x.dtype))
        rows = form.rows(point)
        return form.total(point, rows), noise * jnp.abs(point) @ jnp.sqrt(terms), form.violation(rows)

    lengths = jnp.array((0, *_LENGTHS), x.dtype)
    values, roundings, violations = lax.map(judge, lengths)
    gains = jnp.minimum(values[0] - roundings[0] - values - roundings, lengths * promise)
    return jnp.max(jnp.where((gains > 0) & jnp.all(violations <= violations[0], axis=1), gains, 0))
