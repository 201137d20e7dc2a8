"""Treats the bounds and the regularizer as more rows, so that a step has one kind of term to deal with."""

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.flat_term import FlatTerm
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Point
from pdsolve.model.prox import L1
from pdsolve.model.segment import Segment
from pdsolve.model.sets import Box
from pdsolve.model.term import Set, Term
from pdsolve.tracing.arrays import join


class Entries:
    """The vector `w = (c(x), x, x)` and the terms on it: phi, the regularizer and the bounds.

    Each copy of `x` has only the span that its terms act on. Each entry has a multiplier.

    Attributes:
        priced: covers the entries whose term is no set.
        sides: 2 if an entry may have both a lower and an upper limit that are not equal, and else 1.
    """

    def __init__(self, form: StandardForm) -> None:
        layout, problem, on_x = form.layout, form.problem, form.regularizer.segments
        ends = [(low is not None) + (high is not None) for low, high in zip(problem.lower, problem.upper)]
        bounded = [
            Segment(None, k, (size,)) for k, size, own in zip(layout.starts, layout.sizes, ends) if own
        ]
        self.form, self._spans = form, (_cover([s for s in on_x if s.term is not None]), _cover(bounded))
        regularized, (lower, upper) = self._spans[0], (v[self._spans[1]] for v in (form.lower, form.upper))
        segments = form.row_terms.segments + [
            s for s in on_x if regularized.start <= s.start < regularized.stop
        ]
        terms = [*(s.term for s in segments), Box()._with(lower=lower, upper=upper)]
        self.terms = FlatTerm(terms, [*(s.shape for s in segments), lower.shape], form.dtype)
        self.priced = _cover([s for s in self.terms.segments if not isinstance(s.term, Set | None)])
        self.sides = 1 + (2 in ends or any(_is_two_sided(s.term) for s in segments))

    def stack(self, rows: Array, x: Array) -> Array:
        return join([rows, *(x[span] for span in self._spans)], self.form.dtype)

    def on_x(self, v: Array) -> Array:
        """The sum of `v` over the copies of `x`."""
        total, start = jnp.zeros(self.form.n, v.dtype), self.form.m
        for span in (span for span in self._spans if span.stop):
            stop = start + span.stop - span.start
            total, start = total + jnp.pad(v[start:stop], (span.start, self.form.n - span.stop)), stop
        return total

    def multipliers(self, point: Point, step: Array) -> Array:
        """The rows' multipliers, and those of the copies that a short prox-gradient step suggests."""
        form = self.form
        moved = point.x - step * form.lagrangian_gradient(point.x, point.y)
        unbounded = form.regularizer.prox(moved, step)
        parts = (moved - unbounded) / step, (unbounded - form.clip(unbounded)) / step
        return join([point.y, *(part[span] for part, span in zip(parts, self._spans))], form.dtype)

    def first_in_domain(self, *points: Array) -> Array:
        """The first point at which the problem's functions are finite, or else the last."""
        if self.form.is_quadratic:
            return points[0]
        is_defined = lax.map(lambda x: in_domain(self.form, x), jnp.stack(points[:-1]))
        return jnp.select(list(is_defined), points[:-1], points[-1])


def _cover(segments: list[Segment]) -> slice:
    return slice(segments[0].start, segments[-1].stop) if segments else slice(0, 0)


def _is_two_sided(term: Term | None) -> bool:
    if type(term) is not Box:
        return type(term) is L1
    low, high = (end if isinstance(end, float) else None for end in (term.lower, term.upper))
    return not (low == -jnp.inf or high == jnp.inf or (low == high and low is not None))


def in_domain(form: StandardForm, x: Array) -> Array:
    slopes = form.lagrangian_gradient(x, jnp.ones(form.m, form.dtype))
    return jnp.isfinite(form.objective(x) + form.rows(x).sum() + slopes.sum())
