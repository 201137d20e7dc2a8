"""The cones among a problem's rows, each in a unit of its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.flat_term import FlatTerm
from pdsolve.methods.newton.cones.base import Cone
from pdsolve.methods.newton.cones.nonsymmetric import Exponential, Power
from pdsolve.methods.newton.cones.symmetric import SecondOrder, Semidefinite
from pdsolve.model.cones import ExponentialCone, PowerCone
from pdsolve.model.segment import Segment
from pdsolve.model.sets import PSDCone, SecondOrderCone
from pdsolve.tracing.arrays import join, positive_or

CONES: dict[type, Callable[[Any, Array], Cone]] = {
    SecondOrderCone: lambda term, like: SecondOrder(),
    PSDCone: lambda term, like: Semidefinite(),
    ExponentialCone: lambda term, like: Exponential(),
    PowerCone: lambda term, like: Power(
        jnp.broadcast_to(jnp.asarray(term.alpha, like.dtype), like.shape[:-1])
    ),
}


class Block(NamedTuple):
    """One segment of cones. Its slacks are divided by `unit`, and its prices multiplied by it."""

    segment: Segment
    cone: Cone
    unit: Array

    def of(self, rows: Array) -> Array:
        return self.segment.of(rows) / self.unit

    def compliance(self, rows: Array) -> Array:
        """One for each cone, so that it is the same in any basis."""
        return self.cone.pool(self.segment.of(rows) / self.unit**2, jnp.mean)


def blocks_of(terms: FlatTerm, size: Array) -> list[Block]:
    """The cones among the terms, for rows of about this size."""
    cones = [CONES[type(segment.term)](segment.term, segment.of(size)) for segment in terms.general]
    return [Block(s, cone, positive_or(cone.unit(s.of(size)), 1)) for s, cone in zip(terms.general, cones)]


def width(segment: Segment) -> int:
    """The number of rows in each of its cones."""
    return math.prod(segment.shape[-2:] if type(segment.term) is PSDCone else segment.shape[-1:])


def with_blocks(flat: Array, blocks: list[Block], parts: list[Array]) -> Array:
    """`flat`, with the rows of each block replaced."""
    pieces, done = [], 0
    for block, part in zip(blocks, parts):
        pieces += [flat[done : block.segment.start], part.ravel()]
        done = block.segment.stop
    return join([piece for piece in (*pieces, flat[done:]) if piece.size], flat.dtype) if blocks else flat
