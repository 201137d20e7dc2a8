"""Spells small operations as plain loops, for XLA's CPU compiler.

As they are written, it leaves them to a library or to a kernel of their own. Calling that takes longer than
the loop, and splits the kernel that would hold a whole solve. It also cuts each sum into windows, which run
slowly and whose unrolling would be most of the compile time. Other operations keep the loop that holds them
from being vectorized. Each rule takes the types of the operands, and gives the function that replaces the
operation, or None.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir

from pdsolve.tracing.arrays import entry, full_precision, with_entry
from pdsolve.tracing.kernels import convolution, logarithm
from pdsolve.tracing.kernels.graph import Node
from pdsolve.tracing.kernels.reductions import FEW, LONGEST, REDUCTIONS, is_short_sum, reduced

_WINDOW = 32  # entries; XLA leaves shorter sums whole
_ROW = 16  # entries
_RUN = 4  # entries in one turn of a scatter
_FEW_TERMS = 16  # of each entry of a matrix product
_FEW_ROWS = 8  # of a product, for which a library takes longer to pack the operands than to multiply them
_FLATTENED = range(2**7, 2**13 + 1)  # entries, which are worth a copy
_LARGEST_ORDER, _LONGEST_SOLVE = 32, 256  # of a matrix that is factored, and of a triangle

Spelling = Callable[..., Array] | None


def has_spelling(node: Node) -> bool:
    rule, avals = _RULES.get(node.name), [value.aval for value in node.inputs]
    if rule is None or not all(_is_plain(aval) and aval.size for aval in avals):
        return False
    return rule(*avals, **node.params) is not None


def spelled(node: Node, operands: Sequence[Array]) -> Array:
    """Through a primitive, so that JAX traces a spelling once for all operations of one shape."""
    return _loops.bind(*operands, written=node.primitive, result=node.outputs[0].aval, **node.params)


def _is_plain(aval: Any) -> bool:
    return aval.dtype in (bool, np.int32, np.int64, np.float32, np.float64)


@full_precision()
def _spell(*operands: Array, written: Primitive, result: Any, **params: Any) -> Array:
    loops: Any = _RULES[written.name](*operands, **params)
    return loops(*operands).astype(result.dtype)


_loops = Primitive("loops")
_loops.def_abstract_eval(lambda *_, result, **__: jax.core.ShapedArray(result.shape, result.dtype))
mlir.register_lowering(_loops, mlir.lower_fun(_spell, multiple_results=False))


def _reduction(name: str, v: Any, *, axes: Sequence[int], **_: Any) -> Spelling:
    combine, neutral = REDUCTIONS[name]
    is_long = v.size > LONGEST or not is_short_sum(math.prod(v.shape[axis] for axis in axes), v)
    if is_long or (math.isinf(neutral) and v.dtype.kind != "f"):
        return None
    if len(axes) == 1 and v.shape[axes[0]] <= FEW < v.size:
        return lambda v: reduce(combine, jnp.unstack(v, axis=axes[0]))
    if all(v.shape[axis] <= _WINDOW for axis in axes) and v.size <= _WINDOW**2:
        return None
    if v.ndim == 2 and tuple(axes) == (0,) and v.shape[1] >= 8:  # along the rows, in the order of memory
        return lambda v: lax.fori_loop(1, len(v), lambda k, total: combine(total, entry(v, k)), v[0])
    return partial(reduced, name, axes)


def _outer_products(axis: int, left: Array, right: Array) -> Array:
    """Sums over this axis of `left` and the rows of `right`, in one pass. A second would wait for stores."""
    return reduce(lax.add, map(jnp.outer, jnp.unstack(left, axis=axis), jnp.unstack(right)))


def _product(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> Spelling:
    (left_axes, right_axes), (paired, _) = dimension_numbers
    if paired or len(left_axes) != 1 or left.dtype != right.dtype or left.dtype.kind != "f":
        return None
    if left.size == right.size == left.shape[left_axes[0]]:
        shape = (1,) * (left.ndim + right.ndim - 2)
        dot = lambda left, right: reduced("reduce_sum", (0,), left.ravel() * right.ravel()).reshape(shape)
        return dot if left.size > _WINDOW and is_short_sum(left.size, left) else None
    if not left.ndim == right.ndim == 2:
        return None
    rows = left.shape[1 - left_axes[0]]
    if right.size * (1 if rows <= _FEW_ROWS else rows) > LONGEST:
        return None
    if left.shape[left_axes[0]] <= _FEW_TERMS:
        return lambda a, b: _apart(partial(_outer_products, left_axes[0]), a, b.T if right_axes[0] else b)
    times_right = lambda right, row: right @ row if right_axes[0] else row @ right
    return lambda left, right: lax.map(partial(times_right, right), left if left_axes[0] else left.T)


def _scatter(
    adds: bool, v: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any, **more: Any
) -> Spelling:
    axes = dimension_numbers
    is_plain = v.dtype != bool if adds else more["update_jaxpr"] is None  # or else it applies a function
    if updates.size > LONGEST or axes.operand_batching_dims or not is_plain:
        return None

    def places(indices: Array) -> Array:
        """Where each update goes in the flat array: the entry that the matching gather would read."""
        if v.ndim == 1 and not axes.update_window_dims:
            return indices
        lengths = iter(updates.shape[axis] for axis in axes.update_window_dims)
        window = [1 if axis in axes.inserted_window_dims else next(lengths) for axis in range(v.ndim)]
        reading = lax.GatherDimensionNumbers(*axes[:3])
        numbered = lax.iota(np.int32, v.size).reshape(v.shape)
        return lax.gather(numbered, indices, reading, window, mode=mode, fill_value=-1)

    def put(flat: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        (index, update), old = item, entry(flat, item[0])
        new = old + update if adds else update
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            new = lax.select((index >= 0) & (index < flat.size), new, old)
        return with_entry(flat, index, new), None

    def loop(v: Array, indices: Array, updates: Array) -> Array:
        # A turn's own bookkeeping takes as long as two entries. A remainder would be one more loop.
        run = _RUN if adds and updates.size >= _WINDOW * _RUN else 1
        in_runs = lambda part: jnp.pad(part.ravel(), (0, -part.size % run)).reshape(-1, run)
        put_run = lambda flat, items: lax.scan(put, flat, items, unroll=True)
        return lax.scan(put_run, v.ravel(), (in_runs(places(indices)), in_runs(updates)))[0].reshape(v.shape)

    return loop


def _running_sum(v: Any, *, axis: int, reverse: bool) -> Spelling:
    def loop(v: Array) -> Array:
        v = jnp.moveaxis(v, axis, 0)
        sums = lax.scan(lambda total, item: (total + item,) * 2, jnp.zeros_like(v[0]), v, reverse=reverse)
        return jnp.moveaxis(sums[1], 0, axis)

    return loop if v.size <= LONGEST and is_short_sum(v.shape[axis], v) else None


def _cholesky(matrix: Any) -> Spelling:
    def loop(matrix: Array) -> Array:
        index = lax.iota(np.int32, len(matrix))

        def add_row(k: Array, upper: Array) -> Array:
            row = entry(matrix, k, 1) - entry(upper, k, 1) @ upper
            return with_entry(upper, k, jnp.where(index >= k, row * lax.rsqrt(entry(row, k)), 0))

        upper = lax.fori_loop(np.int32(0), np.int32(len(matrix)), add_row, jnp.zeros_like(matrix))
        return jnp.where(upper[-1, -1] > 0, upper.T, jnp.nan)

    return loop if matrix.ndim == 2 and matrix.shape[0] <= _LARGEST_ORDER else None


def _substitution(
    triangle: Any, rhs: Any, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Spelling:
    def loop(triangle: Array, rhs: Array) -> Array:
        index, pivots = (
            lax.iota(np.int32, rhs.size),
            lax.slice(triangle.ravel(), (0,), (triangle.size,), (rhs.size + 1,)),
        )

        def turn(v: Array, k: Array) -> tuple[Array, None]:
            """Either way reads one row, which lies in the order of memory."""
            row = jnp.where(index < k if lower else index > k, entry(triangle, k), 0)
            if transpose_a:
                found = entry(v, k) / entry(pivots, k)
                return jnp.where(index == k, found, v - found * row), None
            return with_entry(
                v, k, (entry(v, k) - reduced("reduce_sum", (0,), row * v)) / entry(pivots, k)
            ), None

        return lax.scan(turn, rhs[:, 0], index, reverse=lower == transpose_a)[0][:, None]

    is_small = triangle.ndim == 2 and rhs.size == triangle.shape[0] <= _LONGEST_SOLVE
    return loop if is_small and left_side and not unit_diagonal else None


def _apart(fn: Callable[..., Array], *operands: Array) -> Array:
    """As a call of its own, which XLA fuses with nothing.

    It returns a pair: XLA may share the work of a lone result among cores, and the kernel then fails to link.
    """
    result, _ = jax.jit(lambda *operands: (fn(*operands), False))(*operands)
    return set_xla_metadata(result, inlineable="false")


def _joined(parts: Sequence[Array], axis: int) -> Array:
    return _apart(lambda *parts: lax.concatenate(parts, axis), *parts)


def _joining(*parts: Any, dimension: int) -> Spelling:
    """A loop that reads through a join branches at each entry. By itself, a join copies whole rows."""
    row = sum(math.prod(part.shape[dimension:]) for part in parts)
    is_long = row >= _ROW and sum(part.size for part in parts) >= _WINDOW
    return (lambda *parts: _joined(parts, dimension)) if is_long else None


def _padding(v: Any, _: Any, *, padding_config: Sequence[tuple[int, int, int]]) -> Spelling:
    def by_joins(v: Array, filler: Array) -> Array:
        for axis, (before, after, _) in reversed(list(enumerate(padding_config))):
            ends = [
                lax.broadcast(filler, (*v.shape[:axis], k, *v.shape[axis + 1 :])) for k in (before, after)
            ]
            v = _joined([part for part in (ends[0], v, ends[1]) if part.size], axis) if before or after else v
        return v

    last = max((axis for axis, config in enumerate(padding_config) if any(config)), default=0)
    is_plain = all(before >= 0 and after >= 0 and not between for before, after, between in padding_config)
    return by_joins if is_plain and math.prod(v.shape[last:]) >= _ROW else None


def _flattening(v: Any, *, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> Spelling:
    """A loop that reads through it divides to find each entry."""
    axes = lambda shape: sum(length > 1 for length in shape)
    if dimensions is None and axes(v.shape) > axes(new_sizes) == 1 and v.size in _FLATTENED:
        return lambda v: _apart(lax.optimization_barrier, v).reshape(new_sizes)
    return None


def _costly(fn: Callable[..., Array], in_float64: Spelling, *operands: Any, **_: Any) -> Spelling:
    """XLA takes these functions entry by entry along a short last axis, and most of them in float64."""
    largest = max(operands, key=lambda v: v.size)
    is_double = largest.size >= _WINDOW and all(v.dtype == np.float64 for v in operands)
    spelling = in_float64 if is_double else None

    def on_flat(*operands: Array) -> Array:
        flat = [jnp.broadcast_to(v, largest.shape).ravel() for v in operands]
        return (spelling or fn)(*lax.optimization_barrier(flat))

    if largest.size in _FLATTENED and largest.shape[-1] < _ROW:
        return lambda *operands: _apart(on_flat, *operands).reshape(largest.shape)
    return spelling


_RULES: dict[str, Callable[..., Spelling]] = {
    "concatenate": _joining,
    "pad": _padding,
    "reshape": _flattening,
    "exp": partial(_costly, lax.exp, None),
    "log": partial(_costly, lax.log, logarithm.log),
    "log1p": partial(_costly, lax.log1p, logarithm.log1p),
    "pow": partial(_costly, lax.pow, logarithm.power),
    "rsqrt": partial(_costly, lax.rsqrt, lambda v: jnp.sqrt(1 / v)),
    **{name: partial(_reduction, name) for name in REDUCTIONS},
    "dot_general": _product,
    "conv_general_dilated": convolution.spelling,
    "scatter-add": partial(_scatter, True),
    "scatter": partial(_scatter, False),
    "cumsum": _running_sum,
    "cholesky": _cholesky,
    "triangular_solve": _substitution,
}
