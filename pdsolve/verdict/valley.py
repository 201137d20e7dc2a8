"""Looks along the floor of a flat valley for a better point than one whose residuals are small.

Where two variables are nearly interchangeable, as a year and a constant are in a regression, the gradient is
tiny beside its terms while the solution is still far away. Only the curvature tells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.conjugate_gradients import conjugate_gradients
from pdsolve.linalg.operators import Derivative, Matrix, Operator
from pdsolve.tracing.arrays import clip, divide, join, seldom, when

_STEPS, _ROUNDS, _ATTEMPTS = 8, 6, 10
_LEAST_CURVATURE, _LEAST_GAIN = 10, 0.25  # in roundings of their terms; less is taken for noise
_LENGTHS = (1, 1 / 8, 1 / 64)
_AMPLE = 32  # a step that promises so many times enough need go no further
_STIFFNESS = 100  # of a row, against that of the variables in it
_COUPLED = 1.5  # a variable's squared correlations sum to 1 if it stands alone, and to 2 if it has a twin


class Suspect(NamedTuple):
    """A point that the stopping test has judged.

    Attributes:
        rows: their values, moved onto the limits and kinks at which their multipliers hold them.
        variables: x, moved likewise.
        gradient: the Lagrangian's, with the slopes of the regularizer's terms that are not piecewise linear.
        error: what the bounds and all terms leave of it.
        terms: the size of the terms that it is the sum of.
        diagonal: about that of the Hessian.
    """

    x: Array
    y: Array
    rows: Array
    variables: Array
    gradient: Array
    error: Array
    terms: Array
    diagonal: Array


class _Attempt(NamedTuple):
    """For the rows and then the variables: which move, which may be let go, and their terms' slopes."""

    is_free: Array
    is_held: Array
    slope: Array
    number: Array
    gain: Array
    promise: Array
    goes_on: Array


class _Round(NamedTuple):
    """The Newton step so far and its last direction, each with the change that it makes to the gradient."""

    step: Array
    change: Array
    direction: Array
    image: Array
    number: Array
    goes_on: Array


def overlooked_gain(
    form: StandardForm, at: Suspect, tol: Array | float, enough: Array
) -> tuple[Array, Array]:
    """How much lower the objective is at a point about as feasible, and how much its slope has promised.

    Nothing is measured unless the promise is `enough`. The first attempt keeps to the active rows, bounds
    and kinks. Later ones revise them, as an active-set method would.
    """
    x, y, m, nothing = at.x, at.y, form.m, jnp.zeros((), at.x.dtype)
    jacobian, is_coupled = form.jacobian(x), _is_coupled(form.hessian(x, y), at.diagonal)
    w, slopes_at = _stack(at.rows, at.variables), _slopes(form)
    left, right = slopes_at(w)
    is_held, slope = left < right, clip(jnp.pad(y, (0, form.n)), left, right)
    is_free = ~is_held
    if form.row_terms.general:  # a cone or a norm has no pieces, so all it can do is drop a faint multiplier
        is_curved = jnp.pad(form.row_terms.is_general & (y != 0), (0, form.n))
        is_faint = jnp.pad(y**2 * jacobian.row_squares((tol * at.terms) ** -2) <= 1, (0, form.n))
        is_free, is_held = is_free & ~is_curved, is_held | (is_curved & is_faint)
        slope = jnp.where(is_curved, jnp.pad(y, (0, form.n)), slope)
    is_alone = jacobian.column_squares((~is_free[:m]).astype(x.dtype)) == 0
    may_move = (at.diagonal > 0) & (is_coupled | is_alone)

    def attempt(old: _Attempt) -> _Attempt:
        is_free = may_move & old.is_free[m:]
        stiffness = divide(_STIFFNESS, jacobian.row_squares(jnp.where(is_free, divide(1, at.diagonal), 0)))
        springs = jnp.where(old.is_free[:m], 0, stiffness)
        gradient = at.gradient + jacobian.transposed(old.slope[:m] - y)
        downhill = jnp.where(is_free, -gradient - old.slope[m:], 0)
        step, change = _newton_step(form, at, downhill, is_free, springs, enough)
        promise, stretch = downhill @ step, jacobian.apply(step)
        short = jnp.minimum(_LENGTHS[1], _AMPLE * enough / promise)
        measure = lambda _: _measured_gain(form, at, step, short, promise, stiffness)
        gain = when(promise > enough, measure, nothing)

        # The rounding of x can drown the force on an entry that is held. The step has taken that away.
        force = _stack(old.slope[:m] + springs * stretch, -gradient - change)
        is_let_go = old.is_held & ((force < left) | (force > right))
        # To cut one entry short at a limit or a kink would be to leave the valley.
        least, most = slopes_at(w + short * _stack(stretch, step))
        is_blocked = old.is_free & (promise > enough) & ((old.slope < least) | (old.slope > most))
        return _Attempt(
            (old.is_free | is_let_go) & ~is_blocked,
            old.is_held & ~is_let_go,
            jnp.where(is_let_go, clip(force, left, right), old.slope),
            old.number + 1,
            jnp.maximum(old.gain, gain),
            jnp.abs(promise),
            is_coupled & jnp.any(is_let_go | is_blocked) & (gain <= enough) & (old.number + 1 < _ATTEMPTS),
        )

    # Even with no more curvature than one rounding, a smaller slope would not gain enough.
    eps = float(jnp.finfo(x.dtype).eps)
    is_sloped = jnp.sum(divide((jnp.abs(at.error) + eps * at.terms) ** 2, at.diagonal)) > eps * enough
    first = _Attempt(is_free, is_held, slope, jnp.int32(0), nothing, nothing, is_sloped & may_move.any())
    last = lax.while_loop(lambda old: old.goes_on, attempt, first)
    return seldom((last.gain, last.promise))


def _stack(of_rows: Array, of_variables: Array) -> Array:
    return join([of_rows, of_variables], of_variables.dtype)


def _slopes(form: StandardForm) -> Callable[[Array], tuple[Array, Array]]:
    """Gives those of the linear pieces to the left and right of the rows and variables."""
    low, high, below, above = map(_stack, form.row_terms.pieces, form.regularizer.pieces)

    def at(w: Array) -> tuple[Array, Array]:
        left = jnp.where(w <= low, below, jnp.where(w > high, above, 0))
        right = jnp.where(w < low, below, jnp.where(w >= high, above, 0))
        if form.has_bounds:
            inf = jnp.full(form.m, jnp.inf, form.dtype)
            lower, upper = _stack(-inf, form.lower), _stack(inf, form.upper)
            left = jnp.where(w <= lower, -jnp.inf, jnp.where(w > upper, jnp.inf, left))
            right = jnp.where(w < lower, -jnp.inf, jnp.where(w >= upper, jnp.inf, right))
        return left, right

    return at


def _is_coupled(hessian: Operator, diagonal: Array) -> Array:
    """False where the Hessian shows no variables to be alike, which spares the search among active rows."""
    if not isinstance(hessian, Matrix):
        return jnp.ones((), bool)
    inverse = divide(1, diagonal)
    return jnp.any(inverse * hessian.row_squares(inverse) > _COUPLED)


def _newton_step(
    form: StandardForm, at: Suspect, downhill: Array, is_free: Array, springs: Array, enough: Array
) -> tuple[Array, Array]:
    """An inexact one, with rows held by `springs`, and the change that it makes to the gradient."""
    hessian, jacobian = form.hessian(at.x, at.y), form.jacobian(at.x)
    shift = _LEAST_CURVATURE * float(jnp.finfo(at.x.dtype).eps) * at.diagonal
    # A formed Hessian has lost the valley's slope and curvature to rounding, though not its direction.
    exact = Derivative(form.stated_gradient, at.x)
    held = lambda v: jacobian.transposed(springs * jacobian.apply(v))
    bend = lambda v: jnp.where(is_free, hessian.apply(v) + shift * v + held(v), 0)
    diagonal = jnp.where(is_free, at.diagonal + jacobian.column_squares(springs), 1)

    def improve(old: _Round) -> _Round:
        """A conjugate step on the exact Hessian, with the formed one as its preconditioner."""
        residual = jnp.where(is_free, downhill - old.change, 0)
        direction = conjugate_gradients(bend, diagonal, residual, 0, _STEPS * (old.number + 1))
        direction -= divide(direction @ old.image, old.direction @ old.image) * old.direction
        image, slope = exact.apply(direction) + held(direction), residual @ direction
        length = slope / jnp.abs(direction @ image)
        length = jnp.where(jnp.isfinite(length), length, 1)
        # The shift makes the first steps along a very flat valley promise far too little.
        goes_on = (length * slope > enough / 100) & (old.number + 1 < _ROUNDS)
        step, change = old.step + length * direction, old.change + length * image
        return _Round(step, change, direction, image, old.number + 1, goes_on)

    zero = jnp.zeros_like(at.x)
    first = _Round(zero, zero, zero, zero, jnp.int32(0), jnp.ones((), bool))
    last = lax.while_loop(lambda old: old.goes_on, improve, first)
    return last.step, last.change


def _measured_gain(
    form: StandardForm, at: Suspect, step: Array, short: Array, promise: Array, stiffness: Array
) -> Array:
    """The objective's largest fall along the step, less its rounding and a price for any new violation.

    The long shares of the step rise above the rounding, and the `short` one stops before a bound or a kink.
    """
    noise = _LEAST_GAIN * float(jnp.finfo(step.dtype).eps)

    def judge(length: Array) -> tuple[Array, Array, Array]:
        point = form.project(at.x + length * step)
        terms = Derivative(lambda x: form.objective(x)[None], point).column_squares(jnp.ones(1, step.dtype))
        rows = form.rows(point)
        return form.total(point, rows), noise * jnp.abs(point) @ jnp.sqrt(terms), form.violation(rows)

    lengths = jnp.append(jnp.array((0, *_LENGTHS), step.dtype), short)
    values, roundings, violations = lax.map(judge, lengths)
    excess = jnp.maximum(violations - violations[0], 0)
    values += jnp.sum(excess * (jnp.abs(at.y) + stiffness * excess / 2), axis=1)
    gains = jnp.minimum(values[0] - roundings[0] - values - roundings, lengths * promise)
    return jnp.max(jnp.where(gains > 0, gains, 0))
