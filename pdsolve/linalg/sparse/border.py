"""Keeps the few unknowns that many others are linked to apart, and factors their part as dense matrices.

    [ K   B ]   [ L      0 ] [ D  0 ] [ L'  Y / D ]
    [ B'  C ] = [ Y'/ D  I ] [ 0  S ] [ 0     I   ],    Y = inverse(L) B,    S = C - Y' (Y / D).

The weights of a model are such a border, when each sample has a row and a slack of its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.linalg import dense
from pdsolve.linalg.sparse import costs, ragged
from pdsolve.linalg.sparse.indexed import UNCHECKED, add, add_terms, take
from pdsolve.linalg.sparse.pivots import dense_factors
from pdsolve.linalg.sparse.schedule.scalars import Scalars
from pdsolve.tracing.arrays import full_precision
from pdsolve.tracing.node import Node

_WIDEST = 256
_FILL = 3  # how many times its links a border may save, as elimination spreads them
_WORTH_COMPILING = 3e6


def crowded(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """The unknowns with the most neighbours, as many as promise to save the most as a border."""
    degrees = np.bincount(np.append(rows, columns), minlength=size)
    order = np.argsort(-degrees, kind="stable")[: _WIDEST + 1]
    rank = np.full(size, _WIDEST)
    rank[order] = np.arange(len(order))
    # Each link of a candidate, by the unknown at its other end, and how many of that one's come before it.
    ranks, others = np.minimum(rank[rows], rank[columns]), np.where(rank[rows] > rank[columns], rows, columns)
    ranks, others = (part[(ranks < _WIDEST) & (rows != columns)] for part in (ranks, others))
    ranks, earlier = ranks[np.lexsort((ranks, others))], ragged.ranges(0, np.bincount(others))

    by_width = lambda amounts: ragged.starts(np.bincount(ranks, amounts, len(order)).astype(np.int64))[:-1]
    saved = by_width(costs.SCALAR_UPDATE * (earlier + 1) + 2 * costs.SOLVES * costs.SCALAR_ENTRY)
    work, solve_work = costs.border_work(np.arange(len(order)), by_width(earlier == 0), 0)
    gains = _FILL * saved - work - costs.SOLVES * solve_work
    gains[1:][np.diff(degrees[order]) == 0] = 0  # unknowns of one kind stay together
    return order[: np.argmax(gains) if gains.max() > _WORTH_COMPILING else 0]


class BorderFactors(NamedTuple):
    links: Array  # Y', without its columns of zeros
    inverse: Array  # of the unit triangle of S
    pivots: Array


class Border(Node):
    """The plan of a border. Unknowns go by their place in the factors of K, where its own have no links.

    Attributes:
        own: its unknowns.
        reached: those whose row of Y is not zero, and one more that stands for all others.
        targets: the rows of L's entries, as rows of Y.
        sources: likewise their columns.
    """

    static_fields = ("length", "work", "solve_work")

    def __init__(self, own: np.ndarray, scalars: Scalars, rows: Any, columns: Any, size: int) -> None:
        is_reached = np.zeros(size + 1, bool)
        is_reached[np.append(rows[np.isin(columns, own)], columns[np.isin(rows, own)])] = True
        is_reached[own] = False
        for first, end in scalars.entry_spans:
            is_reached[scalars.rows[first:end][is_reached[scalars.columns[first:end]]]] = True
        is_reached[size] = True
        self.own, self.reached = own.astype(np.int32), np.flatnonzero(is_reached).astype(np.int32)
        seats = self._seats(size)
        self.targets, self.sources = seats[scalars.rows], seats[scalars.columns]
        width, height = len(own), len(self.reached)
        self.length = width * (height + width)
        self.work, self.solve_work = costs.border_work(width, height, scalars.rows.size)

    def _seats(self, size: int) -> np.ndarray:
        """Each unknown's row in the stack of B and C."""
        seats, listed = np.full(size + 1, len(self.reached) - 1, np.int32), np.append(self.reached, self.own)
        seats[listed] = np.arange(len(listed))
        return seats

    def slots(self, rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
        """Where entries lie in B and the lower triangle of C. Those of K have a negative slot."""
        seats, height, width = self._seats(size).astype(np.int64), len(self.reached), len(self.own)
        low, high = np.minimum(seats[rows], seats[columns]), np.maximum(seats[rows], seats[columns])
        slots = np.where(low < height, low * width + high, high * width + low) - height
        return np.where(high < height, -1, slots)

    @full_precision()
    def factor(
        self, v: Array, scalars: Scalars, entries: Array, pivots: Array, signs: Array
    ) -> BorderFactors:
        """From the values at the `slots`, and the factors of K."""
        B, C = jnp.split(v.reshape(-1, len(self.own)), [len(self.reached)])
        lists = self.targets, self.sources, entries
        term = lambda Y, source, value: -value[..., None] * take(Y, source)
        chunk = lambda Y, span: (add_terms(Y, term, lists, span, scalars.most_entries), None)
        links = lax.scan(chunk, B, scalars.entry_spans)[0].T
        per_pivot = 1 / take(pivots, self.reached)
        S = C - jnp.inner(links * per_pivot, links)
        terms = jnp.abs(dense.diagonal(C)) + links**2 @ jnp.abs(per_pivot)
        inverse, own = dense_factors(S[None], terms[None], take(signs, self.own)[None])
        return BorderFactors(links, inverse[0], own[0])

    @full_precision()
    def solve(self, factors: BorderFactors, x: Array, pivots: Array) -> Array:
        """What lies between the sweeps with L and with L'."""
        links, inverse = factors.links, factors.inverse
        left = take(x, self.own) - links @ take(x / pivots, self.reached)
        own = (inverse @ left / factors.pivots) @ inverse
        return (add(x, self.reached, -own @ links) / pivots).at[self.own].set(own, **UNCHECKED)
