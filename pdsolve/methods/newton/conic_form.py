"""Restates balls, simplices and norms with the cones and linear pieces that the barrier steps know."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.form.enlarged import NO_LINKS, enlarged, with_open_chains
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Point
from pdsolve.methods.newton.cones.rows import CONES
from pdsolve.model.prox import L2, LInf, Nuclear
from pdsolve.model.segment import Segment
from pdsolve.model.sets import Ball, Box, PSDCone, SecondOrderCone, Simplex
from pdsolve.model.term import Term, nonnegative
from pdsolve.tracing.arrays import join


class _Recipe(NamedTuple):
    """A term on u, as `rows(u, t)` in a set, for new variables t that cost `price @ t`.

    Attributes:
        price: an array in the shape of t.
        kept: what is left to act on u itself.
    """

    rows: Callable[[Array, Array], Array]
    within: Term
    price: np.ndarray = np.zeros(0)
    kept: Term | None = None


def _capped(u: Array, top: Array) -> Array:
    return jnp.concatenate([u, jnp.broadcast_to(top, u.shape[:-1])[..., None]], axis=-1)


def _ball(term: Any, shape: tuple[int, ...]) -> _Recipe:
    return _Recipe(lambda u, t: _capped(u, nonnegative(term.radius, u)), SecondOrderCone())


def _simplex(term: Any, shape: tuple[int, ...]) -> _Recipe:
    return _Recipe(lambda u, t: u.sum(-1) - nonnegative(term.total, u), Box(0.0, 0.0), kept=Box(0.0, None))


def _l2(term: Any, shape: tuple[int, ...]) -> _Recipe:
    return _Recipe(lambda u, t: _capped(term._weight(u) * u, t), SecondOrderCone(), np.ones(shape[:-1]))


def _linf(term: Any, shape: tuple[int, ...]) -> _Recipe:
    rows = lambda u, t: jnp.stack([sign * term._weight(u) * u - t[..., None] for sign in (1, -1)])
    return _Recipe(rows, Box(None, 0.0), np.ones(shape[:-1]))


def _nuclear(term: Any, shape: tuple[int, ...]) -> _Recipe:
    """Half the least trace of a semidefinite matrix with u as its corner."""
    *batch, p, q = shape
    row, column = np.triu_indices(p + q)
    row, column = (index[(row >= p) | (column < p)] for index in (row, column))
    place = np.zeros((p + q, p + q), np.int32)
    place[row, column] = place[column, row] = np.arange(row.size)

    def rows(u: Array, t: Array) -> Array:
        corner, rest = term._weight(u) * u, t[..., place]
        return jnp.block([[rest[..., :p, :p], corner], [corner.mT, rest[..., p:, p:]]])

    return _Recipe(rows, PSDCone(), np.broadcast_to((row == column) / 2, (*batch, row.size)))


_RECIPES: dict[type, Callable[[Any, tuple[int, ...]], _Recipe]] = {
    Ball: _ball,
    Simplex: _simplex,
    L2: _l2,
    LInf: _linf,
    Nuclear: _nuclear,
}


def has_barrier(form: StandardForm) -> bool:
    """Whether every term is a built-in one."""
    general = form.regularizer.general + form.row_terms.general
    return all(type(segment.term) in CONES or type(segment.term) in _RECIPES for segment in general)


def _recipe(segment: Segment, *, is_row: bool) -> _Recipe | None:
    """None for a term that stays as it is."""
    term, shape = segment.term, segment.shape or (1,)
    if type(term) is SecondOrderCone and shape[-1] == 1:
        return _Recipe(lambda u, t: u, Box(0.0, None))
    if type(term) in _RECIPES:
        return _RECIPES[type(term)](term, shape)
    return None if is_row or term is None or segment.is_piecewise else _Recipe(lambda u, t: u, term)


class ConicForm:
    """A problem whose regularizer is piecewise linear, and whose rows are so too or lie in cones.

    The variables and rows of the original come first, in their order. Without `restate`, they are all.
    Sparse factors also want the problem's `chains` opened.
    """

    def __init__(self, original: StandardForm, *, restate: bool = True, chains: bool = False) -> None:
        self.original = original
        self.base, self.links = with_open_chains(original) if chains else (original, NO_LINKS)
        self.form = self.base
        places = [(s, True) for s in self.base.row_terms.segments]
        places += [(s, False) for s in self.base.regularizer.segments]
        found = [(s, is_row, _recipe(s, is_row=is_row)) for s, is_row in places]
        self._recipes = [(s, is_row, recipe) for s, is_row, recipe in found if restate and recipe is not None]
        if self._recipes:
            self.form = self._restated()

    def _new_rows(self, index: int, rows: Callable[[], Array], x: Array, t: list[Array]) -> Array:
        segment, is_row, recipe = self._recipes[index]
        return recipe.rows(segment.of(rows() if is_row else x), t[index])

    def _restated(self) -> StandardForm:
        old, recipes = self.base, [recipe for *_, recipe in self._recipes]
        prices = [recipe.price.astype(old.dtype) for recipe in recipes]
        new_rows = lambda index, x, t: self._new_rows(index, lambda: old.raw_rows(x), x, t)
        return enlarged(
            old,
            [jnp.zeros_like(price) for price in prices],
            lambda x, t: old.objective(x) + sum(jnp.sum(price * top) for price, top in zip(prices, t)),
            lambda block, x, _: old.block_rows(block, x),
            [(partial(new_rows, index), recipe.within) for index, recipe in enumerate(recipes)],
            {(segment.start, is_row): recipe.kept for segment, is_row, recipe in self._recipes},
        )

    def extended(self, point: Point) -> Point:
        """With the chains' states, which show how far they drift, and zeros for all else that is new."""
        pad = lambda v, size: jnp.pad(v, (0, size - v.size)) if size > v.size else v
        return Point(self.links.restored(pad(point.x, self.form.n)), pad(point.y, self.form.m))

    def restricted(self, point: Point) -> Point:
        """The original's variables, and its rows' multipliers with the pull of the new rows on them."""
        old, x, n, m = self.base, point.x[: self.base.n], self.original.n, self.original.m
        if not any(is_row for _, is_row, _ in self._recipes):
            return Point(x[:n], point.y[:m])
        t = [jnp.zeros(recipe.price.shape, old.dtype) for *_, recipe in self._recipes]
        new = lambda rows: join(
            [self._new_rows(i, lambda: rows, x, t).ravel() for i in range(len(t))], x.dtype
        )
        (pull,) = jax.vjp(new, jnp.zeros(old.m, old.dtype))[1](point.y[old.m :])
        return Point(x[:n], point.y[:m] + pull[:m])
