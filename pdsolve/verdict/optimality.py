"""The stopping test: the errors of the optimality conditions, each divided by its size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.model.solution import Residuals
from pdsolve.tracing.arrays import finite_part, largest, positive_or
from pdsolve.verdict.sizes import ROW_MARGIN, Ruler, Sizes
from pdsolve.verdict.valley import Finding, Suspect, search_valley

TELLING = 1e-2  # residuals above this say little about which of two points is the better
SHORT_STEP = 0.01  # a prox step this much shorter than the variable sees only the bounds that are near
_EXACT = 1e-6  # residuals above this share of a fit's data may be its noise, however loose the tolerance
_LAST_PLACES = 2  # by which rounding x alone may move a fit's residuals, in those of its data


class Assessment(NamedTuple):
    """A point, how near to optimal it is, and the `shortcut` that a search of its valley has found."""

    x: Array
    y: Array
    bound_multipliers: Array
    rows: Array
    violation: Array
    objective: Array
    residuals: Residuals
    shortcut: Array | None

    @property
    def error(self) -> Array:
        """The largest residual; infinite unless everything is finite."""
        worst = jnp.maximum(jnp.maximum(self.residuals.primal, self.residuals.dual), self.residuals.gap)
        return jnp.where(jnp.isfinite(worst + self.objective), worst, jnp.inf)

    def improves_on(self, other: "Assessment") -> Array:
        """By the residuals where those tell. Else a point must be lower or, in some row, more feasible."""
        gains = (self.objective <= other.objective) | jnp.any(self.violation < other.violation)
        own, theirs = self.error, other.error
        is_better = jnp.where(jnp.minimum(own, theirs) <= TELLING, own <= theirs, gains)
        return jnp.isinf(theirs) | (jnp.isfinite(own) & is_better)


class OptimalityTest:
    """Judges points of one problem. It is built outside the loop, with all that no point changes."""

    def __init__(self, form: StandardForm, tol: Array | float, *, is_thorough: bool = False) -> None:
        self.form, self.tol, self.ruler, self.is_thorough = form, tol, Ruler(form, tol), is_thorough

    def assess(self, x: Array, y: Array, to_beat: Array | float = TELLING) -> tuple[Assessment, Sizes]:
        """Judges `x`, which must lie within the bounds and the regularizer's sets, with multipliers `y`.

        A point that fails with more than the error `to_beat` is spared the search of its valley.
        """
        form, ruler, inside = self.form, self.ruler, self.form.off_edges(x)
        rows, jacobian, hessian = form.rows(x), form.jacobian(inside), form.hessian(inside, y)
        own_size = ruler.sizes(inside, y, hessian, jacobian)
        size = ruler.pooled(own_size)
        violation = form.row_terms.relative_violation(rows, own_size.rows)
        if size.blur is not None:  # such a row may come out right by chance
            low, high = form.row_terms.pieces[:2]
            beyond = jnp.maximum(low - rows, rows - high) + size.blur
            violation = jnp.maximum(violation, jnp.where(form.row_terms.is_set, beyond / own_size.rows, 0))
        nearest, row_error, row_gap, penalties = self._row_errors(rows, y, size)

        gradient = form.stated_gradient(inside) + jacobian.transposed(y)
        stepped, gradient_error, bound_multipliers = self._gradient_errors(x, gradient, size)
        bound_gap = jnp.abs(bound_multipliers) @ jnp.abs(x - stepped)

        terms = form.regularizer.value(x) + penalties
        objective = form.objective(x) + terms
        most = size.objective + jnp.abs(gradient) @ jnp.abs(x) + jnp.abs(terms)
        # Rounding may excuse a part of the objective, but a large part only if no arithmetic could do better.
        last_place = ruler.eps / self.tol
        noise = ruler.rounding * most + last_place * jnp.abs(x) @ own_size.gradient
        excused = jnp.clip(jnp.abs(objective) * self.tol**-0.5, 2 * last_place * most, noise)
        margin = jnp.minimum(ruler.floor * (most + size.near_origin), 1 + excused)
        scale = jnp.maximum(jnp.minimum(jnp.abs(objective), most), margin)

        primal = ROW_MARGIN * largest(jnp.maximum(row_error, violation))
        dual, drift = largest(gradient_error / size.gradient), jnp.abs(x @ gradient_error)
        hidden: Array | float = 0.0
        shortcut = None
        if not form.objective_structure.separable:
            curvature = hessian.diagonal(ruler.units.variable**-2)
            if form.regularizer.general:
                gradient = jnp.where(
                    form.regularizer.is_general, gradient_error - bound_multipliers, gradient
                )
            # The last place of x alone moves the gradient. That costs no more than a Newton step promises.
            last_move = 2 * ruler.eps * finite_part(jnp.abs(x) @ jnp.abs(hessian.apply(x)))
            least_gap = (row_gap + bound_gap + jnp.maximum(drift - last_move, 0)) / scale
            error = jnp.maximum(jnp.maximum(primal, dual), least_gap)
            at = Suspect(x, y, nearest, stepped, gradient, gradient_error, size.gradient, curvature)
            if self.is_thorough:
                at = at._replace(is_passing=error <= self.tol)
            (shortcut, hidden), promise = self._valley_gap(at, error, to_beat, objective, scale)
            drift = jnp.where(promise < drift, jnp.maximum(promise, drift - last_move), drift)
        gap = jnp.maximum((row_gap + bound_gap + drift) / scale, hidden)
        residuals, excess = Residuals(primal, dual, gap), violation * own_size.rows
        return Assessment(x, y, bound_multipliers, rows, excess, objective, residuals, shortcut), size

    def _gradient_errors(self, x: Array, gradient: Array, size: Sizes) -> tuple[Array, Array, Array]:
        """Where a short prox step ends, what it leaves of the gradient, and the bounds' multipliers."""
        terms, step = self.form.regularizer, SHORT_STEP * size.x / size.gradient
        moved = x - step * gradient
        unbounded = terms.prox(moved, step)
        stepped = self.form.clip(unbounded)
        error = jnp.where(stepped == moved, gradient, (x - stepped) / step)  # a step may round to nothing
        if not terms.is_zero:  # and so may the part of it that a slope makes
            low, high, below, above = terms.pieces
            slope = jnp.where(stepped > high, above, jnp.where(stepped < low, below, 0))
            error = jnp.where((slope != 0) & (stepped == unbounded), gradient + slope, error)
        return stepped, error, (unbounded - stepped) / step

    def _row_errors(self, rows: Array, y: Array, size: Sizes) -> tuple[Array, Array, Array, Array]:
        """Rows that are complementary to `y`, how far off they are, what that may cost, and the penalties."""
        terms, eps = self.form.row_terms, self.ruler.eps
        # On a curved boundary a small tilt of y costs only its square. A longer step leaves that to the gap.
        reach = jnp.where(terms.is_general & terms.is_set, eps**-0.25 * size.rows, size.rows)
        # Beside a large constant, a step of the size of the other terms would round to nothing.
        reach = jnp.maximum(reach, self.ruler.rounding * terms.pool(jnp.abs(rows), jnp.max))
        nearest = terms.prox(rows + reach / size.y * y, reach / size.y)
        error = rows - nearest
        # A row that only rounding keeps off its kink counts as on it, however heavy the penalty.
        is_on = (jnp.abs(error) <= 4 * eps * size.rows) & ~terms.is_general
        value = terms.value(jnp.where(is_on, nearest, rows))
        work, flat_work = jnp.sum(y * error), jnp.where(terms.is_general, 0, jnp.abs(y * error)).sum()
        return (
            nearest,
            jnp.abs(error) / reach,
            jnp.maximum(flat_work, jnp.abs(value - terms.value(nearest) - work)),
            value,
        )

    def _valley_gap(
        self, at: Suspect, error: Array, to_beat: Array | float, objective: Array, scale: Array
    ) -> tuple[Finding, Array]:
        """What a search finds where the other errors are small, as a relative gain, and its promise."""
        ruler, slope = self.ruler, finite_part(self.form.gradient(jnp.zeros_like(at.x)))
        # An exact fit has no objective to compare with. Its gain is the square of its residuals.
        drop = jnp.abs(at.x @ slope) + ruler.floor * ruler.shortest * ruler.units.variable @ jnp.abs(slope)
        exact_share = jnp.maximum(jnp.minimum(self.tol, _EXACT), 10 * ruler.eps)
        # Any other fit is excused only what no x could gain.
        share = jnp.where(jnp.abs(objective) <= exact_share**2 * drop, exact_share, _LAST_PLACES * ruler.eps)
        excused = share**2 / self.tol * positive_or(drop, jnp.inf)
        scale = jnp.minimum(scale, jnp.maximum(jnp.abs(objective), excused))
        least = jnp.maximum(error, self.tol)  # a smaller gap would change nothing
        enough = jnp.where(error <= jnp.maximum(to_beat, self.tol), least * scale, jnp.inf)
        (shortcut, gain), promise = search_valley(self.form, at, self.tol, enough)
        return Finding(shortcut, gain / scale), promise
