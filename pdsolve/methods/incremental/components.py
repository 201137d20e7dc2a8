"""A problem as the incremental methods read it: one component and one block of rows at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.flat_term import FlatTerm
from pdsolve.form.standard import RowBlock, StandardForm
from pdsolve.linalg.norms import curvature, jacobian_norm
from pdsolve.model.functions import Stack, Sum
from pdsolve.model.prox import Weighted
from pdsolve.model.sets import Ball, Box, Simplex
from pdsolve.model.term import Term
from pdsolve.tracing.arrays import clip, join, largest, norm, positive_or, probe

_POWER_ITERATIONS = 15


class _Leaf(NamedTuple):
    """One array that a function of rows returns, cut into blocks of the given shape."""

    term: Term
    start: int
    blocks: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Scales(NamedTuple):
    """What default step sizes are made of. Both are positive.

    Attributes:
        stiffness: the inverse of a safe first step on one component.
        block_norm: the largest norm of a block's Jacobian, the paper's `a_max`.
    """

    stiffness: Array
    block_norm: Array


class Components:
    """The components f_i and the blocks of rows c_i, for `0 <= i < count`.

    A `Sum` gives the components and every `Stack` gives blocks. Any other function is read whole, at
    `i = 0`. Where one has fewer parts than another, the missing ones are zero. Each component carries
    an equal share of the regularizer.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, objective = form, form.problem.objective
        self._terms = objective.count if isinstance(objective, Sum) else 1
        self._counts = [_block_count(block, form.dtype) for block in form.blocks]
        self._leaves = [
            _Leaf(block.term, block.start + start, count, shape[1:] if count > 1 else shape)
            for block, count in zip(form.blocks, self._counts)
            for start, shape in zip(block.layout.starts, block.layout.shapes)
            if math.prod(shape)
        ]
        self.count = max([self._terms, 1, *self._counts])

    def _if_present(self, i: Array, count: int, fn: Callable[[], Array], shape: tuple[int, ...]) -> Array:
        if count == self.count:
            return fn()
        return lax.cond(i < count, fn, lambda: jnp.zeros(shape, self.form.dtype))

    def objective(self, i: Array, x: Array) -> Array:
        """f_i(x)."""
        form = self.form
        objective: Any = form.problem.objective

        def component() -> Array:
            if self._terms <= 1:
                return form.objective(x)
            return jnp.asarray(objective.component(i, *form.arguments(x)), form.dtype).reshape(())

        return self._if_present(i, max(self._terms, 1), component, ())

    def rows(self, i: Array, x: Array) -> Array:
        """c_i(x), flat."""
        form = self.form

        def part(block: Any, count: int) -> Array:
            read = lambda *args: block.fn.component(i, *args) if count > 1 else block.fn(*args)
            flat = lambda: block.layout.ravel(read(*form.arguments(x)))
            return self._if_present(i, count, flat, (block.layout.size // count,))

        rows = join(list(map(part, form.blocks, self._counts)), form.dtype)
        return jnp.where(rows == -jnp.inf, jnp.minimum(self.terms(i).pieces.high, 0) - 1, rows)  # no limit

    def terms(self, i: Array) -> FlatTerm:
        """The sets and penalties that act on c_i."""
        terms = [_term_of_block(leaf, i) for leaf in self._leaves]
        return FlatTerm(terms, [leaf.shape for leaf in self._leaves], self.form.dtype)

    def present(self, i: Array) -> Array:
        """Which rows of block `i` exist."""
        return join([jnp.full(leaf.size, i < leaf.blocks) for leaf in self._leaves], bool)

    def read(self, y: Array, i: Array) -> Array:
        """The multipliers of block `i`, which are zero where it is missing."""
        parts = [lax.dynamic_slice_in_dim(y, _start(leaf, i), leaf.size) for leaf in self._leaves]
        return jnp.where(self.present(i), join(parts, y.dtype), 0)

    def write(self, y: Array, i: Array, block: Array) -> Array:
        """`y` with the multipliers of block `i` replaced."""
        for leaf in self._leaves:
            new, block = block[: leaf.size], block[leaf.size :]
            if leaf.blocks < self.count:
                new = jnp.where(i < leaf.blocks, new, lax.dynamic_slice_in_dim(y, _start(leaf, i), leaf.size))
            y = lax.dynamic_update_slice_in_dim(y, new, _start(leaf, i), 0)
        return y

    def cost(self, i: Array, x: Array) -> Array:
        """f_i(x) and the penalties of block `i`, for a method that keeps no multipliers."""
        return self.objective(i, x) + self.terms(i).value(self.rows(i, x))

    def descend(self, x: Array, direction: Array, step: Array, weight: Any = 1) -> Array:
        """A step against `direction`, then the prox of `weight` times one component's share of r.

        JAX finds no subgradient for a norm at zero, and there is none for a logarithm on its bound. An
        entry without one is nudged instead, so that the next update has one.
        """
        moved = jnp.where(jnp.isfinite(direction), x - step * direction, self._nudged(x))
        return self.form.prox(moved, weight * step / self.count)

    def _nudged(self, x: Array) -> Array:
        form, size = self.form, 1 + jnp.abs(x)
        margin = jnp.minimum(form.upper - form.lower, size) / 100
        return clip(x + 1e-6 * size * probe(form.n, form.dtype), form.lower + margin, form.upper - margin)

    def start(self, x: Array) -> Array:
        """`x`, moved if it has no subgradient, from which the default step sizes are worked out."""
        form = self.form
        x = form.interior(x)
        has_slope = jnp.isfinite(form.lagrangian_gradient(x, jnp.ones(form.m, x.dtype))).all()
        return jnp.where(has_slope, x, form.project(self._nudged(x)))

    def scales(self, x: Array) -> Scales:
        """Measures every component and block at `x` and at a second point, since one point can mislead."""
        form = self.form
        reach = jnp.maximum(norm(x)[0], 1)
        direction = probe(form.n, form.dtype) / form.n**0.5

        def measure(i: Array, x: Array) -> Array:
            bend = curvature(lambda x: self.objective(i, x), x, _POWER_ITERATIONS)
            slope = norm(jax.grad(self.cost, 1)(i, x))[0]
            block_norm = jacobian_norm(lambda x: self.rows(i, x), x, _POWER_ITERATIONS)
            return positive_or(jnp.stack([bend, slope, block_norm]), 0)

        points, indices = jnp.stack([x, form.project(x + reach * direction)]), jnp.arange(self.count)
        bends, slopes, norms = lax.map(lambda i: jax.vmap(measure, (None, 0))(i, points), indices).max(0).T
        block_norm = positive_or(norms.max(), 1)
        # The distance to be covered is unknown; these are the lengths that the problem offers.
        widths = form.upper - form.lower
        distance = jnp.maximum(reach, norm(jnp.where(jnp.isfinite(widths), widths, 0))[0] / 4)
        distance = jnp.maximum(distance, largest(form.violation(form.rows(x))) / block_norm)
        slope = (slopes.max() + form.regularizer.value(direction) / self.count) / distance
        # Curvature at the start that the second point knows nothing of is that of a kink nearby.
        bend = jnp.minimum(bends[0], 10 * (bends[1] + slope))
        # The components' errors add up over a pass, like a random walk at best.
        return Scales(positive_or(bend + slope, block_norm) * self.count**0.5, block_norm)


def _start(leaf: _Leaf, i: Array) -> Array:
    return leaf.start + jnp.minimum(i, leaf.blocks - 1) * leaf.size


def _has_one_parameter_per_group(term: Term) -> bool:
    return isinstance(term, Box | Ball | Simplex | Weighted)


def _term_of_block(leaf: _Leaf, i: Array) -> Term:
    """The term, with the parameters that run along the `Stack` cut to one block."""
    if leaf.blocks == 1 or not _has_one_parameter_per_group(leaf.term):
        return leaf.term
    rank = 1 + len(leaf.shape) - (leaf.term.coupled_axes or 0)
    cut = lambda parameter: lax.dynamic_index_in_dim(jnp.asarray(parameter), i, keepdims=False)
    return jax.tree.map(lambda p: cut(p) if jnp.ndim(p) == rank else p, leaf.term)


def _block_count(block: RowBlock, dtype: Any) -> int:
    """The length of a `Stack` whose term acts on each entry by itself; 1 for all else."""
    term = block.term
    if not isinstance(block.fn, Stack) or term.coupled_axes is None:
        return 1
    for shape in block.layout.shapes:
        if len(shape) <= term.coupled_axes:
            return 1
        if not _has_one_parameter_per_group(term):
            one = jax.ShapeDtypeStruct(shape[1:], dtype)
            try:
                if jax.eval_shape(lambda v: term.prox(v, jnp.ones((), dtype)), one).shape != one.shape:
                    return 1
            except (TypeError, ValueError, IndexError):  # its parameters fit only the whole stack
                return 1
    return max(block.fn.count, 1)
