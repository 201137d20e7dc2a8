"""Guesses how large the variables and multipliers are, so that no step depends on the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.form.scaling import FOR_INFINITY, FOR_ZERO, within_range
from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.linalg.operators import Matrix, Operator
from pdsolve.linalg.sparse.matrix import SparseMatrix
from pdsolve.methods.newton.system import Local
from pdsolve.model.sets import SecondOrderCone
from pdsolve.tracing.arrays import divide, largest, positive_or, probe, select

_PASSES = 3
_BENT = 10  # times a row's change along its tangent
_HIGHEST_POWER = 7  # a function that rises faster is taken for an exponential
_INFINITE = 1e19  # a limit beyond this tells no length, even if nothing else does
_NOISE = 1e-6  # an entry below this share of both its row and its column may be a rounded zero
_MOST_ENTRIES = 2**26  # of a Jacobian that is formed only to be equilibrated


class Scales(NamedTuple):
    """Typical magnitudes.

    Attributes:
        variable: of each variable.
        entry: of each entry's change when the variables change by that much.
        cost: of the objective's change when one of them does.
    """

    variable: Array
    entry: Array
    cost: Array


def rms(v: Array) -> Array:
    return jnp.sqrt(jnp.sum(v * v) / max(v.size, 1))


def _mean_log(v: Array) -> Array:
    """Over the positive, finite entries."""
    counts = (v > 0) & (v < jnp.inf)
    return jnp.sum(jnp.where(counts, jnp.log(v), 0)) / jnp.maximum(1, jnp.sum(counts, dtype=v.dtype))


def _by_cone(form: StandardForm, rows: Array) -> Array:
    """The rows of a second-order cone have one unit. Nothing else ties a norm's top to its entries."""
    return form.row_terms.pool(rows, jnp.mean, only=SecondOrderCone)


def _geometric_units(local: Local) -> Array:
    """Centers the logarithms of each row and column of the Jacobian, which undoes any scaling at once."""
    form, J = local.form, local.jacobian
    n, m = jnp.ones(form.n, form.dtype), jnp.ones(form.m, form.dtype)
    like: Callable[[Array], Operator] = Matrix
    at: Any = np.s_[:, None], np.s_[:]
    if isinstance(J, SparseMatrix):
        values, like, at = J.values, lambda values: J._with(values=values), (J.rows, J.columns)
    elif local.model.constants is not None and 0 < form.m * form.n <= _MOST_ENTRIES:
        values = J.matrix if isinstance(J, Matrix) else dense.matrix_of(J.transposed, form.m, form.dtype)
    else:
        return n
    of_rows, of_columns = like(values).row_squares(n), like(values).column_squares(m)
    is_entry = (values**2 > _NOISE**2 * jnp.minimum(of_rows[at[0]], of_columns[at[1]])) & jnp.isfinite(values)
    marks, logs = like(is_entry.astype(form.dtype)), like(jnp.where(is_entry, jnp.log(jnp.abs(values)), 0))
    by_row = logs.apply(n), _by_cone(form, marks.apply(n))
    by_column = logs.transposed(m), marks.transposed(m)
    rows = lambda columns: -divide(_by_cone(form, by_row[0] + marks.apply(columns)), by_row[1])
    center = lambda _, columns: -divide(by_column[0] + marks.transposed(rows(columns)), by_column[1])
    return jnp.exp(lax.fori_loop(0, _PASSES, center, 0 * n))


def _units(local: Local) -> Array:
    """Evens out the norms of the Jacobian's rows and columns, and the curvature, up to a common factor."""
    J = local.jacobian

    def balance(_: int, unit: Array) -> Array:
        bend, slope = local.curvature * unit**2, (local.gradient * unit) ** 2
        rows = _by_cone(local.form, J.row_squares(unit**2))
        weight = unit**2 * J.column_squares(divide(1, rows)) + bend / positive_or(rms(bend), 1)
        weight = positive_or(weight, slope / positive_or(jnp.mean(slope), 1))
        return unit * lax.rsqrt(positive_or(weight, 1))

    return within_range(lax.fori_loop(0, _PASSES, balance, _geometric_units(local)))


class _Reading(NamedTuple):
    """Scales, and a typical `step` with the rows that bend along it and the variables that those ignore."""

    turn: Array
    scales: Scales
    step: Array
    is_bent: Array
    is_ignored: Array


def scales_at(local: Local, x: Array) -> Scales:
    """Where rows bend far more than they slope, as squares do near zero, they are read again a step away.

    An exponential would mislead there. So unless the rows are quadratic, a slope must have been missing.
    """
    form, rows = local.form, local.values[: local.form.m]
    if form.rows_structure.affine:
        return _scales(local, x)

    def read(old: _Reading) -> _Reading:
        nearby, is_first = local.with_jacobian_at(x + old.step), old.turn == 0
        scales = _scales(nearby, x)
        step = scales.variable * probe(x.size, x.dtype)
        bend = jnp.abs(form.rows(x + step) - rows - nearby.jacobian.apply(step))
        share = jnp.exp(jnp.minimum(_mean_log(divide(-rows, bend)), 0))  # of it that the rows have room for
        is_bent = jnp.where(is_first, share * bend > _BENT * scales.entry[: form.m], old.is_bent)
        slopes = nearby.jacobian.column_squares(is_bent.astype(x.dtype))
        is_apt = form.rows_structure.quadratic | jnp.any(old.is_ignored & (slopes > 0))
        scales = select(is_first | (is_apt & jnp.isfinite(slopes.sum())), scales, old.scales)
        return _Reading(old.turn + 1, scales, jnp.sqrt(share) * step, is_bent, slopes == 0)

    zeros = jnp.zeros_like(x)
    blank = Scales(zeros, local.values, zeros.sum())
    first = _Reading(jnp.int32(0), blank, zeros, jnp.ones(form.m, bool), zeros != 0)
    return lax.while_loop(lambda old: (old.turn < 2) & old.is_bent.any(), read, first).scales


def _scales(local: Local, x: Array) -> Scales:
    """Reads the length from `x` and its distance to the limits, and the cost from the objective.

    The multipliers are no guide: those of an unfinished first-order phase can be far too large.
    """
    form, terms, w = local.form, local.entries.terms, local.values
    unit, links = _units(local), local.model.links
    if links.states_at is not None:
        unit = unit.at[links.states].set(jnp.sqrt(local.jacobian.row_squares(unit**2))[links.rows])
    entry = jnp.sqrt(local.compliance(unit**-2))
    pooled, low = terms.pool(entry, jnp.max), jnp.where(terms.is_general, 0, terms.pieces.low)
    excess = w - terms.project(w)
    length = jnp.maximum(rms(x / unit), rms(divide(excess, pooled)))
    gaps = jnp.stack([w - low, terms.pieces.high - w])
    gaps = jnp.where(terms.is_set, gaps, jnp.abs(gaps))  # a kink is as far from either side
    room, is_literal = _room(gaps, pooled)
    is_vague = jnp.maximum(largest(x), largest(excess)) <= FOR_ZERO
    if form.is_quadratic:  # other functions may overflow that far away
        length, is_vague = jnp.maximum(length, room), is_vague & ~is_literal
    newton_step = divide(rms(unit * local.gradient), rms(unit**2 * local.curvature))
    guess = positive_or(newton_step, positive_or(room, 1 / rms(unit)))
    length = positive_or(jnp.where(is_vague, jnp.maximum(length, guess), length), guess)

    variable, entry = length * unit, length * entry
    bend = rms(variable**2 * local.curvature)
    if not form.objective_structure.quadratic:
        bend = _bend_over(form, x, variable * probe(x.size, x.dtype), bend)
    cost = jnp.max(jnp.stack([rms(variable * local.gradient), bend, terms.value(entry) / max(entry.size, 1)]))
    return Scales(variable, entry, positive_or(cost, 1))


def _room(gaps: Array, unit: Array) -> tuple[Array, Array]:
    """The typical gap in these units, or zero, and whether some gap can be taken at its word."""
    exists = (gaps > 0) & (gaps < _INFINITE) & (unit > 0)
    is_literal = exists & (gaps > FOR_ZERO) & (gaps < FOR_INFINITY)
    counted = jnp.where(is_literal | (exists & ~is_literal.any()), gaps / unit, 0)
    return jnp.where(exists.any(), jnp.exp(_mean_log(counted)), 0), is_literal.any()


def _bend_over(form: StandardForm, x: Array, step: Array, at_start: Array) -> Array:
    """The objective's bend for each variable, over a whole step if that is far more, as for powers at zero.

    An exponential would mislead, so the objective must rise as a power does.
    """
    step = form.clip(x + step) - x
    start, half, end = lax.map(lambda share: form.objective(x + share * step), np.array([0, 0.5, 1], x.dtype))
    bend = 4 * (end - 2 * half + start) / x.size
    is_power = jnp.abs(end - start) < 2**_HIGHEST_POWER * jnp.abs(half - start)
    return jnp.where(is_power & (bend > _BENT * at_start), bend, at_start)


def metric_at(local: Local, scales: Scales, x: Array, floor: float, gap: Array | float = 0.0) -> Array:
    """The stiffness at which moving each variable by its own size costs an equal share of the objective.

    A variable counts as at least `floor` of the typical one, and the objective as at least `gap`.
    """
    # While the gap is wide, a point near zero says nothing about the solution's size. That of cones starts
    # far wider than the objective, and says nothing either.
    doubt = 0 if local.form.row_terms.general else jnp.minimum(gap / x.size / scales.cost, 1)
    length = jnp.maximum(rms(x / scales.variable), jnp.maximum(doubt, local.model.eps**0.25))
    least = floor * length * scales.variable
    size, effort = jnp.abs(x) + least, lambda v: v * (jnp.abs(local.gradient) + local.curvature * v)
    # A geometric mean, since one huge price on a variable that is zero says nothing about the rest.
    cost = effort(jnp.abs(x)).sum() + jnp.exp(_mean_log(effort(least))) * jnp.sum(
        effort(least) > 0, dtype=x.dtype
    )
    cost += local.entries.terms.value(local.values)
    return positive_or(cost + gap, scales.cost) / x.size / size**2
