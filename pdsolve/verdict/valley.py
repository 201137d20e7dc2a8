"""Looks along the floor of a flat valley for a better point than one whose residuals are small.

Where two variables are nearly interchangeable, as a year and a constant are in a regression, the gradient is
tiny beside its terms while the solution is still far away. Only the curvature tells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.operators import Derivative, Matrix, Operator
from pdsolve.tracing.arrays import clip, divide, entry, join, seldom, when
from pdsolve.verdict.valley_step import Bowl, may_gain

_ATTEMPTS = 10
_LEAST_GAIN = 0.25  # in roundings of its terms; less is taken for noise
_LENGTHS = (1 / 64, 1 / 8, 1)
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
        is_passing: whether it would pass but for a valley. Without it, the search uses no factors and
            offers no shortcut.
    """

    x: Array
    y: Array
    rows: Array
    variables: Array
    gradient: Array
    error: Array
    terms: Array
    diagonal: Array
    is_passing: Array | None = None


class Finding(NamedTuple):
    """How much lower the objective is at a point that is about as feasible.

    Attributes:
        shortcut: the move there, if nothing else is wrong and the valley's end is in sight; else zero.
    """

    shortcut: Array | None
    gain: Array


class _Attempt(NamedTuple):
    """For the rows and then the variables: which move, which may be let go, and their terms' slopes.

    Attributes:
        blocked_move: of an entry that has been stopped because it would pass a limit or a kink; else zero.
        beyond: the slope at the end of that move.
    """

    is_free: Array
    is_held: Array
    blocked_move: Array
    beyond: Array
    slope: Array
    number: Array
    found: Finding
    promise: Array
    goes_on: Array


def search_valley(
    form: StandardForm, at: Suspect, tol: Array | float, enough: Array
) -> tuple[Finding, Array]:
    """What the last attempt has found, and how much the objective's slope has promised.

    Nothing is measured unless the promise is `enough`. The first attempt keeps to the active rows, bounds
    and kinks. Later ones revise them, as an active-set method would.
    """
    x, y, m = at.x, at.y, form.m
    nothing = Finding(None if at.is_passing is None else jnp.zeros_like(x), jnp.zeros((), x.dtype))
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
        bowl = Bowl(form, x, y, at.diagonal, is_free, springs)
        step, change, is_unfinished = bowl.step(downhill, enough, at.is_passing)
        promise, stretch = downhill @ step, jacobian.apply(step)
        short, move = jnp.minimum(_LENGTHS[1], _AMPLE * enough / promise), _stack(stretch, step)
        lengths = jnp.append(short, jnp.array(_LENGTHS, x.dtype))
        least, most = slopes_at(w + lengths[:, None] * move)
        meets_limit = old.is_free & ((old.slope < least) | (old.slope > most))

        def measure(_: Finding) -> Finding:
            length, gain = _measured(form, at, step, lengths, promise, stiffness)
            if at.is_passing is None:
                return Finding(None, gain)
            # To creep down a valley would only end where each gain is too small to tell.
            is_whole = ~is_unfinished & ~meets_limit.any()
            return Finding(jnp.where(is_whole & at.is_passing & (gain > enough), length * step, 0), gain)

        found = when(promise > enough, measure, nothing)

        # The rounding of x can drown the force on an entry that is held. The step has taken that away.
        force = _stack(old.slope[:m] + springs * stretch, -gradient - change)
        is_let_go = old.is_held & ((force < left) | (force > right))
        # To cut the first entries short at their limits or kinks would be to leave the valley.
        is_blocked = (promise > enough) & entry(meets_limit, jnp.argmax(meets_limit.any(axis=1)))
        turns_back = old.blocked_move * (force - old.slope) < 0
        goes_past = old.blocked_move * (force - old.beyond) > 0
        # Without the wait, two entries could block each other by turns.
        is_unblocked = (turns_back | goes_past) & ~is_blocked.any()
        is_revised = is_coupled & jnp.any(is_let_go | is_blocked | is_unblocked)
        slope = jnp.where(is_unblocked & goes_past, old.beyond, old.slope)
        return _Attempt(
            (old.is_free | is_let_go | is_unblocked) & ~is_blocked,
            old.is_held & ~is_let_go,
            jnp.where(is_blocked, move, jnp.where(is_unblocked, 0, old.blocked_move)),
            jnp.where(is_blocked, least[-1], old.beyond),
            jnp.where(is_let_go, clip(force, left, right), slope),
            old.number + 1,
            found,
            jnp.abs(promise),
            is_revised & (found.gain <= enough) & (old.number + 1 < _ATTEMPTS),
        )

    is_sloped = may_gain(jnp.abs(at.error) + float(jnp.finfo(x.dtype).eps) * at.terms, at.diagonal, enough)
    goes_on = is_sloped & may_move.any()
    first = _Attempt(
        is_free, is_held, jnp.zeros_like(w), slope, slope, jnp.int32(0), nothing, nothing.gain, goes_on
    )
    last = lax.while_loop(lambda old: old.goes_on, attempt, first)
    return seldom((last.found, last.promise))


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


def _measured(
    form: StandardForm, at: Suspect, step: Array, lengths: Array, promise: Array, stiffness: Array
) -> tuple[Array, Array]:
    """The best share of the step, and the objective's fall less its rounding and a price for new violation.

    The long shares of the step rise above the rounding, and the short ones stop before a bound or a kink.
    """
    noise = _LEAST_GAIN * float(jnp.finfo(step.dtype).eps)

    def judge(length: Array) -> tuple[Array, Array, Array]:
        point = form.project(at.x + length * step)
        terms = Derivative(lambda x: form.objective(x)[None], point).column_squares(jnp.ones(1, step.dtype))
        rows = form.rows(point)
        return form.total(point, rows), noise * jnp.abs(point) @ jnp.sqrt(terms), form.violation(rows)

    lengths = jnp.pad(lengths, (1, 0))
    values, roundings, violations = lax.map(judge, lengths)
    excess = jnp.maximum(violations - violations[0], 0)
    values += jnp.sum(excess * (jnp.abs(at.y) + stiffness * excess / 2), axis=1)
    gains = jnp.minimum(values[0] - roundings[0] - values - roundings, lengths * promise)
    gain = jnp.max(jnp.where(gains > 0, gains, 0))
    return jnp.max(jnp.where(gains == gain, lengths, 0)), gain
