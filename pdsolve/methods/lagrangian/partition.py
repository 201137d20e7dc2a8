"""The blocks of variables of `BLALM`, and the products that make one block cheap to update."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.model.functions import Composite
from pdsolve.tracing.arrays import clip, join

_DEFAULT_BLOCKS = 10

# One entry for the objective and one for each function of rows; None where that is no `Composite`.
Parts = list[Array | None]


class Partition:
    """Consecutive blocks of the flat x, as even as possible without cutting a group that one prox couples.

    Shapes must be static, so a block is seen through a window as wide as the widest block.
    """

    def __init__(self, form: StandardForm, count: int | None) -> None:
        can_start = np.ones(form.n, bool)
        for segment in form.regularizer.general:
            coupled = segment.term.coupled_axes  # type: ignore[union-attr]
            group = math.prod(segment.shape if coupled is None else segment.shape[::-1][:coupled])
            can_start[segment.start : segment.stop] = np.arange(segment.stop - segment.start) % group == 0
        groups = np.flatnonzero(can_start)
        self.form, self.count = form, min(groups.size, _DEFAULT_BLOCKS) if count is None else count
        if self.count > groups.size:
            parts = "entries" if groups.size == form.n else "parts that the regularizer does not couple"
            raise ValueError(
                f"BLALM: blocks = {count}, but x has only {groups.size} {parts}. Use fewer blocks, or LALM."
            )
        edges = np.array([part[0] for part in np.array_split(groups, self.count)] + [form.n], np.int32)
        self.width, self._edges = int(np.diff(edges).max()), edges

    def block(self, index: Array) -> "Block":
        first, stop = lax.dynamic_slice_in_dim(jnp.asarray(self._edges), index, 2)
        start = jnp.minimum(first, self.form.n - self.width)
        positions = start + jnp.arange(self.width, dtype=start.dtype)
        return Block(self.form, start, (first <= positions) & (positions < stop))


class Block:
    """A window on x, in which the entries marked `inside` are the block's."""

    def __init__(self, form: StandardForm, start: Array, inside: Array) -> None:
        self.form, self.start, self.inside = form, start, inside

    def of(self, array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, self.start, self.inside.size)

    def put(self, array: Array, window: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(array, window, self.start, 0)

    def prox(self, x: Array, v: Array, step: Array) -> Array:
        """The window of `x`, with the block replaced by the prox of `v`."""
        form, regularizer = self.form, self.form.regularizer
        if regularizer.general:
            v = self.of(regularizer.prox(self.put(x, v), step))
        elif not regularizer.is_zero:
            v = jax.tree.map(self.of, regularizer.pieces).prox(v, step)
        return jnp.where(self.inside, clip(v, self.of(form.lower), self.of(form.upper)), self.of(x))


def _functions(form: StandardForm) -> list[Any]:
    return [form.problem.objective, *(block.fn for block in form.blocks)]


def columns_of(form: StandardForm) -> Parts:
    """Each matrix transposed, so that the columns of a block lie together in memory."""
    return [
        jnp.asarray(fn.matrix, form.dtype).reshape(-1, form.n).T if isinstance(fn, Composite) else None
        for fn in _functions(form)
    ]


def evaluate(form: StandardForm, x: Array, products: Parts) -> tuple[Array, Array]:
    """f(x) and c(x), given the product of each `Composite`."""
    arguments = form.arguments(x)

    def call(fn: Any, product: Array | None) -> Any:
        if product is None:
            return 0.0 if fn is None else fn(*arguments)
        return fn.fn(product.reshape(fn.matrix.shape[:-1]), *arguments)

    objective, *outputs = map(call, _functions(form), products)
    rows = join([block.layout.ravel(output) for block, output in zip(form.blocks, outputs)], form.dtype)
    return jnp.asarray(objective, form.dtype).reshape(()), form.finite(rows)
