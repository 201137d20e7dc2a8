"""The stopping test. Each error is divided by the size of the terms that it is the sum of.

That ratio does not change when the objective, a row or a variable is rescaled. Where all the terms of
one row or column tend to zero it says nothing, so each variable and multiplier counts as at least a
small fraction of the largest, compared in the problem's own units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.scaling import Units
from pdsolve.form.standard import StandardForm
from pdsolve.linalg.operators import Operator
from pdsolve.model.sets import PSDCone, SecondOrderCone
from pdsolve.model.solution import Residuals
from pdsolve.tracing.arrays import divide, largest, probe
from pdsolve.verdict.valley import Suspect, overlooked_gain

FLOOR = 1e-3  # the fraction of the largest entry that the smallest counts as
ROW_MARGIN = 10  # rows are held this much tighter than `tol`, since users check them in their own units
TELLING = 1e-2  # residuals above this say little about which of two points is the better
_LONGEST = 1e3  # how many times longer than the problem's constants a variable may count as
SHORT_STEP = 0.01  # a prox step this much shorter than the variable sees only the bounds that are near


class Sizes(NamedTuple):
    """The magnitudes by which errors at a point are judged. All but the last are positive."""

    x: Array
    y: Array
    rows: Array
    gradient: Array
    objective: Array
    least_objective: Array
    drop: Array  # about the objective's fall from the origin, which no valley makes larger
    curvature: Array  # of each variable; it may be zero


class Assessment(NamedTuple):
    """A point, and how near to optimal it is."""

    x: Array
    y: Array
    bound_multipliers: Array
    rows: Array
    objective: Array
    residuals: Residuals

    @property
    def error(self) -> Array:
        """The largest residual; infinite unless everything is finite."""
        worst = jnp.maximum(jnp.maximum(self.residuals.primal, self.residuals.dual), self.residuals.gap)
        return jnp.where(jnp.isfinite(worst + self.objective), worst, jnp.inf)


class OptimalityTest:
    """Judges points of one problem. It is built outside the loop, with all that no point changes."""

    def __init__(self, form: StandardForm, tol: Array | float) -> None:
        self.form, self.tol = form, tol
        limits = jnp.finfo(form.dtype)
        self.floor = jnp.clip(30 * float(limits.eps) / jnp.asarray(tol, form.dtype), FLOOR, 1)
        self.eps, self.tiny = float(limits.eps), float(limits.tiny) ** 0.45
        origin = jnp.zeros_like(form.x0)
        self.origin_rows, self.origin_squares = form.rows(origin), form.gradient_squares(origin)
        self.origin_slope = form.gradient(origin)
        if form.is_quadratic:
            self.constant_rows = form.units(origin, jnp.zeros(form.m, form.dtype)).row == 0
        else:
            elsewhere = form.x0 + (1 + jnp.abs(form.x0)) * probe(form.n, form.dtype)
            self.constant_rows = form.jacobian(elsewhere).row_squares(jnp.ones_like(origin)) == 0

    def _constant_lengths(self, units: Units) -> Array:
        """The lengths that the problem's constants define, some of which may be zero or infinite."""
        form, pieces = self.form, self.form.row_terms.pieces
        reach = divide(
            largest(units.variable**2 * self.origin_squares) ** 0.5,
            largest(units.variable**2 * units.curvature),
        )
        lengths = [reach[None], form.lower / units.variable, form.upper / units.variable]
        for limit in (pieces.low, pieces.high):
            limit = jnp.where(jnp.isinf(pieces.low) & jnp.isinf(pieces.high), 0, limit)
            lengths.append(divide(self.origin_rows - limit, units.row))
        return jnp.abs(jnp.concatenate(lengths))

    def _longest_length(self, units: Units, length: Array) -> Array | float:
        """A limit on sizes: variables that drift along a ray of no cost must not make errors look small."""
        form, lengths = self.form, self._constant_lengths(units)
        if not form.is_quadratic or form.regularizer.general or form.row_terms.general:
            return jnp.inf
        longest = largest(jnp.where(lengths <= 10 * length, lengths, 0))
        return jnp.where(longest > 0, jnp.maximum(longest, largest(form.x0 / units.variable)), jnp.inf)

    def _length_at_origin(self, units: Units) -> Array:
        """The shortest length that the problem's constants define: the scale of a solution that is zero."""
        form, sizes = self.form, self._constant_lengths(units)
        shortest = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
        segments = form.regularizer.general + form.row_terms.general
        only_cones = all(isinstance(segment.term, SecondOrderCone | PSDCone) for segment in segments)
        # With no constants at all, every scale is as right as another.
        fallback = float(only_cones) / largest(units.variable)
        singular = ~jnp.isfinite(self.origin_squares).all()
        return jnp.where(singular, 0, jnp.where(jnp.isfinite(shortest), shortest, fallback))

    def _forced_length(self, units: Units) -> Array:
        """How far from the origin the constraints and penalties may push a solution."""
        form, rows = self.form, jnp.where(jnp.isfinite(self.origin_rows), self.origin_rows, 0)
        excess = jnp.where(form.row_terms.is_set, form.violation(rows), rows)
        nearest = form.project(jnp.zeros_like(form.x0))
        return jnp.maximum(largest(divide(excess, units.row)), largest(nearest / units.variable))

    def _slope_of_terms(self, units: Units) -> Array:
        """The scale of the multipliers where the smooth objective gives none: the terms', or else any."""
        form = self.form
        terms = form.regularizer.value(units.variable) + form.row_terms.value(units.row)
        return jnp.where(terms > 0, terms / (form.n + form.m), 1)

    def sizes(self, x: Array, y: Array, hessian: Operator, jacobian: Operator) -> Sizes:
        form = self.form
        squares, units = form.gradient_squares(x), form.units(x, y)

        extent = jnp.maximum(largest(x / units.variable), self._length_at_origin(units))
        longest = self._longest_length(units, extent)
        length = jnp.minimum(extent, longest)
        least_x = self.floor * length * units.variable
        x_size = form.regularizer.pool(jnp.abs(x) + least_x + self.tiny, jnp.max)
        # Curvature that is infinite at zero, as entropy's is, holds only over a distance like x itself.
        reach = jnp.abs(x) + jnp.where(jnp.isfinite(self.origin_squares), least_x, 0)
        own = jnp.sqrt(squares + hessian.row_squares(reach**2))

        pull = largest(own * units.variable)
        slope = jnp.maximum(largest(y * units.row), jnp.where(pull > 0, pull, self._slope_of_terms(units)))
        y_size = jnp.abs(y) + self.floor * divide(slope, units.row) + self.tiny
        gradient = jnp.sqrt(own**2 + jacobian.column_squares(y_size**2))
        gradient = jnp.where(gradient > 0, gradient, self.floor * slope / units.variable)

        rows = jnp.sqrt(jacobian.row_squares(jnp.minimum(x_size, _LONGEST * longest * units.variable) ** 2))
        if form.rows_structure.affine:  # however large x is, a row may not be missed by its whole constant
            constant = form.violation(self.origin_rows)
            is_telling = constant > max(1e-10, 3 * self.eps) * rows
            rows = jnp.where(is_telling, jnp.minimum(rows, ROW_MARGIN * constant / (4 * self.tol)), rows)
        rows = jnp.where(self.constant_rows & (rows == 0), ROW_MARGIN, rows + self.tiny)
        objective = jnp.abs(x) @ own + self.floor * length * jnp.where(pull > 0, pull, slope)
        # Far out along a flat valley the curvature's terms are huge and cancel; they must not hide its slope.
        linear = x_size @ jnp.sqrt(self.origin_squares)
        forced = objective * jnp.minimum(1, divide(self._forced_length(units), extent)) ** 2
        least = jnp.minimum(self.floor * objective, jnp.where(linear > 0, (linear + forced) / 10, jnp.inf))
        near_origin = self.floor * self._length_at_origin(units) * units.variable
        drop = jnp.abs(x @ self.origin_slope) + near_origin @ jnp.abs(self.origin_slope)
        pool_rows = lambda v: form.row_terms.pool(v, jnp.max)
        gradient = form.regularizer.pool(gradient + self.tiny, jnp.max)
        of_objective = objective + self.tiny, least + self.tiny, jnp.where(drop > 0, drop, jnp.inf)
        return Sizes(x_size, pool_rows(y_size), pool_rows(rows), gradient, *of_objective, units.curvature)

    def assess(self, x: Array, y: Array) -> tuple[Assessment, Sizes]:
        """Judges `x`, which must lie within the bounds and the regularizer's sets, with multipliers `y`."""
        form = self.form
        rows, jacobian = form.rows(x), form.jacobian(x)
        size = self.sizes(x, y, form.hessian(x, y), jacobian)

        # The rows equal their prox exactly when they are feasible and complementary to y.
        row_step = size.rows / size.y
        nearest = form.row_terms.prox(rows + row_step * y, row_step)
        row_error = rows - nearest
        # What a prox-gradient step leaves of the gradient is its distance from the subdifferential.
        step = SHORT_STEP * size.x / size.gradient
        gradient = form.gradient(x) + jacobian.transposed(y)
        moved = x - step * gradient
        unbounded = form.regularizer.prox(moved, step)
        stepped = form.clip(unbounded)
        # A step may round to nothing.
        gradient_error = jnp.where(stepped == moved, gradient, (x - stepped) / step)
        bound_multipliers = (unbounded - stepped) / step

        smooth, terms = form.objective(x), form.regularizer.value(x) + form.row_terms.value(rows)
        gap = jnp.abs(y) @ jnp.abs(row_error) + jnp.abs(x @ gradient_error)
        gap += jnp.abs(bound_multipliers) @ jnp.abs(x - stepped)
        if any(block.kind in ("penalty", "moved") for block in form.blocks):
            # Beside its kink a penalty costs its whole weight, which can be far more than y.
            value = form.row_terms.value
            rounding = jnp.nan_to_num(jnp.abs(value(nearest + 2 * self.eps * size.rows) - value(nearest)))
            gap += jnp.maximum(jnp.abs(value(rows) - value(nearest)) - rounding, 0)
        least, most = size.least_objective + self.floor * jnp.abs(terms), size.objective + jnp.abs(terms)
        primal, dual = ROW_MARGIN * largest(row_error / size.rows), largest(gradient_error / size.gradient)
        scale = jnp.clip(jnp.abs(smooth + terms), least, most)
        gap /= scale
        if not form.objective_structure.separable:
            is_near = jnp.maximum(primal, dual) <= jnp.maximum(TELLING, self.tol)
            # An exact fit has no objective to compare with. Its gain is the square of its residuals.
            exact_fit = jnp.maximum(self.tol, 1e3 * self.eps) ** 2 / self.tol * size.drop
            scale = jnp.minimum(scale, jnp.maximum(jnp.abs(smooth + terms), exact_fit))
            enough = jnp.where(is_near, self.tol * scale, jnp.inf)
            suspect = Suspect(x, y, bound_multipliers, gradient_error, size.gradient, size.curvature)
            gap = jnp.maximum(gap, overlooked_gain(form, suspect, self.tol, enough) / scale)
        residuals = Residuals(primal, dual, gap)
        return Assessment(x, y, bound_multipliers, rows, smooth + terms, residuals), size
