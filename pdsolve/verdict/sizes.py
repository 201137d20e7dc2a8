"""The magnitudes by which errors are judged: the size of the terms that each error is the sum of.

Where all of an entry's terms vanish, that says nothing, so each size has a margin: the smaller of two.
One is a fraction of the largest entry, in the problem's own units, and so protects tiny numbers. The other is
one of the user's units, and protects small numbers beside large ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.scaling import FOR_INFINITY
from pdsolve.form.standard import StandardForm
from pdsolve.linalg.operators import Operator
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import divide, finite_part, largest, positive_or

FLOOR = 1e-3  # the fraction of the largest entry that is the first margin
ROW_MARGIN = 10  # rows are held this much tighter than `tol`, since users check them in their own units
CONSTANT_SHARE = 0.01  # of its constant, by which an affine row may be missed at most
ROUNDINGS = 30  # errors of this many units in the last place of their terms may be the arithmetic's


class Sizes(NamedTuple):
    """Positive magnitudes at a point. Entries that one prox couples still have their own.

    Attributes:
        x: of each variable.
        y: of each multiplier: what would change some entry of the gradient by its size.
        rows: of each row's terms.
        gradient: of the terms of each entry of the Lagrangian's gradient.
        objective: of the terms that a duality gap is the sum of.
        near_origin: the objective's change over the shortest length that the problem defines.
        blur: the rounding of each affine row, where that could hide the loss of its constant.
    """

    x: Array
    y: Array
    rows: Array
    gradient: Array
    objective: Array
    near_origin: Array
    blur: Array | None


class Ruler:
    """Gives the sizes at any point of one problem. It is built outside the loop, from the problem's start."""

    def __init__(self, form: StandardForm, tol: Array | float) -> None:
        self.form, self.tol = form, tol
        limits = jnp.finfo(form.dtype)
        self.eps, self.tiny = float(limits.eps), float(limits.tiny) ** 0.45
        self.rounding = ROUNDINGS * self.eps / jnp.asarray(tol, form.dtype)
        self.floor = jnp.clip(self.rounding, FLOOR, 1)
        self.origin_rows = finite_part(form.rows(jnp.zeros_like(form.x0)))
        self.units = form.units
        self.shortest, self.reach = self._shortest_length(), self._reach()

    def _shortest_length(self) -> Array:
        """The shortest that the problem's constants define, which is the scale of a solution that is zero."""
        form, units, pieces = self.form, self.units, self.form.row_terms.pieces
        reach = divide(largest(units.variable * units.slope), largest(units.variable**2 * units.curvature))
        is_free = jnp.isinf(pieces.low) & jnp.isinf(pieces.high)
        limits = jnp.where(is_free[None], 0, jnp.stack([pieces.low, pieces.high]))
        lengths = [reach, jnp.stack([form.lower, form.upper]) / units.variable[None]]
        lengths.append(divide(self.origin_rows[None] - limits, units.row[None]))
        every = jnp.abs(jnp.concatenate([part.ravel() for part in lengths]))
        # With no constant at all, every scale is as right as another; but a set may hide one, as a ball does.
        terms = [segment.term for segment in form.regularizer.general + form.row_terms.general]
        hides_one = any(isinstance(term, Set) and jax.tree.leaves(term) for term in terms)
        anything = (not hides_one) / largest(units.variable)
        return positive_or(jnp.min(jnp.where(every > 0, every, jnp.inf)), anything)

    def _reach(self) -> Array:
        """How far each variable must go to rival the constant of an affine row. Zero without one."""
        form, constants = self.form, jnp.abs(self.origin_rows)
        if not (form.m and form.rows_structure.affine):
            return jnp.zeros_like(form.x0)
        is_literal = (constants < FOR_INFINITY) | (form.violation(self.origin_rows) > 0)
        weights = jnp.where(is_literal & (constants > self.tiny), constants**-2, 0)
        return finite_part(lax.rsqrt(form.jacobian(form.home).column_squares(weights)))

    def _least_slope(self) -> Array:
        """The scale of the gradient where the smooth objective gives none: the terms', or else any."""
        form, units = self.form, self.units
        terms = form.regularizer.value(units.variable) + form.row_terms.value(units.row)
        return positive_or(terms / (form.n + form.m), 1)

    def sizes(self, x: Array, y: Array, hessian: Operator, jacobian: Operator) -> Sizes:
        form, unit, squares = self.form, self.units.variable, self.form.gradient_squares(x)
        x_margin = self.floor * jnp.maximum(largest(x / unit), self.shortest) * unit + self.tiny

        own = squares + hessian.row_squares(x**2)
        terms = jnp.sqrt(own + jacobian.column_squares(y**2))
        # Unless it is constant, the curvature of the start may be far too high for a longer way.
        is_constant = form.objective_structure.quadratic
        way = x_margin if is_constant else self.floor * self.shortest * unit + self.tiny
        smooth = largest(unit * (jnp.sqrt(own) + self.units.curvature * way))
        slope = jnp.maximum(largest(unit * terms), positive_or(smooth, self._least_slope()))
        row_terms = jnp.sqrt(jacobian.row_squares(x**2))
        # Curvature is left out: far along a flat valley its terms are huge, and cancel.
        objective = jnp.abs(x) @ jnp.sqrt(squares) + jnp.abs(y) @ row_terms
        near_origin = self.shortest * slope + self.tiny
        # The units may miss that a variable with a faint slope has far to go, or has come far.
        length = self.reach if is_constant else jnp.maximum(self.reach, jnp.abs(x))
        margin = jnp.minimum(self.floor * slope / unit, divide(objective + near_origin, length, jnp.inf))
        gradient = terms + jnp.minimum(margin + self.tiny, 1)
        y_size = divide(1, jnp.sqrt(jacobian.row_squares(gradient**-2)), jnp.abs(y)) + self.tiny

        row_margin = positive_or(jnp.sqrt(jacobian.row_squares(x_margin**2)), jnp.inf)
        rows = row_terms + jnp.minimum(row_margin, jnp.abs(self.origin_rows) + ROW_MARGIN)
        blur = None
        if form.rows_structure.affine:  # however large x is, a row must not lose its constant
            constant = form.violation(self.origin_rows)
            noise = jnp.minimum(max(3e-11, self.eps) * rows, 1 / ROW_MARGIN)
            most = ROW_MARGIN / self.tol * jnp.maximum(CONSTANT_SHARE * constant, noise)
            is_held = constant > 4 * noise
            blur = jnp.where(is_held & (self.eps * rows > 1 / ROW_MARGIN), self.eps * rows, 0)
            rows = jnp.where(is_held, jnp.minimum(rows, most), rows)

        x_size = jnp.abs(x) + jnp.minimum(x_margin, 1)
        return Sizes(x_size, y_size, rows, gradient, objective, near_origin, blur)

    def pooled(self, sizes: Sizes) -> Sizes:
        """The sizes, with the entries that one prox couples sharing their largest, as its step must."""
        on_x, on_rows = self.form.regularizer.pool, self.form.row_terms.pool
        x, gradient = on_x(sizes.x, jnp.max), on_x(sizes.gradient, jnp.max)
        return sizes._replace(
            x=x, y=on_rows(sizes.y, jnp.max), rows=on_rows(sizes.rows, jnp.max), gradient=gradient
        )
