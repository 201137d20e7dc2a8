"""A term with the entries that it acts on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.model.prox import L1, Hinge
from pdsolve.model.sets import Box
from pdsolve.model.term import Term


class Segment(NamedTuple):
    """A term, or None, and the entries of the flat vector that it acts on."""

    term: Term | None
    start: int
    shape: tuple[int, ...]

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    @property
    def is_piecewise(self) -> bool:
        return self.term is None or type(self.term) in (Box, L1, Hinge)

    def of(self, flat: Array) -> Array:
        """Its entries, in its shape; a scalar is a vector of one entry to a term that needs an axis."""
        needs_axis = self.term is not None and self.term.coupled_axes
        return flat[self.start : self.stop].reshape((self.shape or (1,)) if needs_axis else self.shape)

    def pooled(self, flat: Array, reduce: Callable[..., Array]) -> Array:
        """Its entries, reduced over the axes that its prox couples."""
        assert self.term is not None
        count = self.term.coupled_axes
        return reduce(self.of(flat), axis=None if count is None else tuple(range(-count, 0)), keepdims=True)

    def prox(self, flat: Array, step: Array) -> Array:
        assert self.term is not None
        return self.term.prox(self.of(flat), self.pooled(step, jnp.min))

    def dual_prox(self, flat: Array, step: Array) -> Array:
        assert self.term is not None
        return self.term._dual_prox(self.of(flat), self.pooled(step, jnp.max))
