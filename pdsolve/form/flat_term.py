"""The terms and sets of a problem, laid side by side over one flat vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdsolve.model.segment import Segment
from pdsolve.model.sets import PSDCone
from pdsolve.model.term import Pieces, Set, Term
from pdsolve.tracing.arrays import clip, join

_FREE = Pieces(-jnp.inf, jnp.inf, 0.0, 0.0)


class FlatTerm:
    """A sum of terms over consecutive segments of a vector.

    Attributes:
        segments: all of them, in order.
        pieces: the boxes, l1 norms and hinges as full-length arrays; free elsewhere.
        general: the segments of every other term.
        is_set: which entries lie in a set, and so are constrained, not priced.
        is_general: which entries belong to a term that is not piecewise linear.
    """

    def __init__(self, terms: Sequence[Term | None], shapes: Sequence[tuple[int, ...]], dtype: Any) -> None:
        self.segments: list[Segment] = []
        self.size, self.dtype = 0, dtype
        for term, shape in zip(terms, shapes):
            if math.prod(shape):
                self.segments.append(Segment(term, self.size, shape))
                self.size = self.segments[-1].stop
        self.general = [segment for segment in self.segments if not segment.is_piecewise]
        self.is_zero = all(segment.term is None for segment in self.segments)
        pieces = [self._pieces(segment) for segment in self.segments]
        self.pieces = Pieces(*(self._spread([part[field] for part in pieces], dtype) for field in range(4)))
        self.is_set = self._spread([isinstance(segment.term, Set) for segment in self.segments], bool)
        self.is_general = self._spread([not segment.is_piecewise for segment in self.segments], bool)

    def _pieces(self, segment: Segment) -> Pieces:
        term: Any = segment.term
        return term.pieces(jnp.zeros((), self.dtype)) if term is not None and segment.is_piecewise else _FREE

    def _spread(self, values: Sequence[Any], dtype: Any) -> Array:
        """A flat vector from one scalar or array for each segment."""
        return join([jnp.full(s.shape, v, dtype).ravel() for v, s in zip(values, self.segments)], dtype)

    def _override(self, flat: Array, general: Callable[[Segment], Array]) -> Array:
        """`flat`, with each general segment replaced by a function of it."""
        if not self.general:
            return flat
        parts = [s.of(flat) if s.is_piecewise else general(s) for s in self.segments]
        return join([part.ravel() for part in parts], self.dtype)

    def value(self, u: Array) -> Array:
        """The sum of the terms; sets count as zero."""
        values = [s.term.value(s.of(u)) for s in self.segments if s.term is not None]
        return sum((jnp.asarray(value, self.dtype) for value in values), jnp.zeros((), self.dtype))

    def pool(self, flat: Array, reduce: Callable[..., Array] = jnp.min, only: type[Term] = Term) -> Array:
        """Makes the entries that one prox couples equal, as their step sizes must be."""
        pooled = lambda s: jnp.broadcast_to(s.pooled(flat, reduce), s.of(flat).shape)
        return self._override(flat, lambda s: pooled(s) if isinstance(s.term, only) else s.of(flat))

    def prox(self, v: Array, step: Any) -> Array:
        """The prox with a positive step: a scalar, or a vector that has been pooled."""
        if self.is_zero:
            return v
        step = jnp.broadcast_to(jnp.asarray(step, self.dtype), v.shape)
        return self._override(self.pieces.prox(v, step), lambda s: s.prox(v, step))

    def dual_prox(self, v: Array, step: Any) -> Array:
        """The prox of the conjugate: the multiplier update at `v = y + step * rows`."""
        step = jnp.broadcast_to(jnp.asarray(step, self.dtype), v.shape)
        return self._override(self.pieces.dual_prox(v, step), lambda s: s.dual_prox(v, step))

    def project(self, v: Array) -> Array:
        """The projection on the sets; other entries stay."""
        if not any(isinstance(segment.term, Set) for segment in self.segments):
            return v
        boxed = jnp.where(self.is_set, clip(v, self.pieces.low, self.pieces.high), v)
        return self._override(
            boxed, lambda s: s.term.project(s.of(v)) if isinstance(s.term, Set) else s.of(v)
        )

    def relative_violation(self, v: Array, size: Array) -> Array:
        """How far each entry is from its set, as a share of its positive `size`."""

        def general(segment: Segment) -> Array:
            term, u = segment.term, segment.of(v)
            if not isinstance(term, Set):
                return jnp.zeros_like(u)
            if type(term) is PSDCone:  # a congruence keeps the cone, so one large entry excuses no other
                root = jnp.sqrt(jnp.diagonal(segment.of(size) + jnp.abs(u), axis1=-2, axis2=-1))
                u = u / (root[..., :, None] * root[..., None, :])
                return u - term.project(u)
            return (u - term.project(u)) / segment.pooled(size, jnp.max)

        beyond = jnp.where(self.is_set, v - clip(v, self.pieces.low, self.pieces.high), 0)
        return jnp.abs(self._override(beyond / size, general))
