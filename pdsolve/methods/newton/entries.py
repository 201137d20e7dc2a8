"""Treats the bounds and the regularizer as more rows, so that a step has one kind of term to deal with."""

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.flat_term import FlatTerm
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Point
from pdsolve.model.sets import Box
from pdsolve.model.term import Set
from pdsolve.tracing.arrays import join


class Entries:
    """The vector `w = (c(x), x, x)` and the terms on it: phi, the regularizer and the bounds.

    A copy of `x` that nothing acts on is left out. Each entry has a multiplier.

    Attributes:
        priced: covers the entries whose term is no set.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, self.has_regularizer = form, not form.regularizer.is_zero
        self.copies = self.has_regularizer + form.has_bounds
        segments = form.row_terms.segments + form.regularizer.segments * self.has_regularizer
        terms, shapes = [s.term for s in segments], [s.shape for s in segments]
        if form.has_bounds:
            terms, shapes = [*terms, Box()._with(lower=form.lower, upper=form.upper)], [*shapes, (form.n,)]
        self.terms = FlatTerm(terms, shapes, form.dtype)
        priced = [s for s in self.terms.segments if s.term is not None and not isinstance(s.term, Set)]
        self.priced = slice(priced[0].start, priced[-1].stop) if priced else slice(0, 0)

    def stack(self, rows: Array, x: Array) -> Array:
        return join([rows, *[x] * self.copies], self.form.dtype)

    def on_x(self, v: Array) -> Array:
        """The sum of `v` over the copies of `x`."""
        m, n = self.form.m, self.form.n
        return sum((v[m + k * n : m + (k + 1) * n] for k in range(self.copies)), jnp.zeros(n, v.dtype))

    def multipliers(self, point: Point, step: Array) -> Array:
        """The rows' multipliers, and those of the copies that a short prox-gradient step suggests."""
        form = self.form
        if not self.copies:
            return point.y
        moved = point.x - step * form.lagrangian_gradient(point.x, point.y)
        unbounded = form.regularizer.prox(moved, step)
        parts = [(moved - unbounded) / step] * self.has_regularizer
        parts += [(unbounded - form.clip(unbounded)) / step] * form.has_bounds
        return join([point.y, *parts], form.dtype)

    def first_in_domain(self, *points: Array) -> Array:
        """The first point at which the problem's functions are finite, or else the last."""
        if self.form.is_quadratic:
            return points[0]
        is_defined = lax.map(lambda x: in_domain(self.form, x), jnp.stack(points[:-1]))
        return jnp.select(list(is_defined), points[:-1], points[-1])


def in_domain(form: StandardForm, x: Array) -> Array:
    slopes = form.lagrangian_gradient(x, jnp.ones(form.m, form.dtype))
    return jnp.isfinite(form.objective(x) + form.rows(x).sum() + slopes.sum())
