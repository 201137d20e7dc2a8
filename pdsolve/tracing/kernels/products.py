"""Lays out a loop's constant matrices, once, so that their products with vectors run in whole registers.

XLA takes what is left of each row entry by entry, which can take longer than all before it. So the rows are
made the longer side, and padded.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.kernels.graph import LARGEST, Node, Value

_REGISTER = 64  # bytes, of the widest
_FEWEST_ROWS, _FEWEST_COLUMNS = 8, 16  # of a matrix that is worth a copy
_FEWEST_USES = 32  # of a copy, for it to repay its making and its compilation
_TALL = 2  # rows for each column, beyond which a matrix is transposed


def laid_out(node: Node, uses: Callable[[Value], int]) -> Callable[..., Array] | None:
    """The function that replaces a product, or None. A copy of its matrix would have about so many `uses`."""
    if node.name != "dot_general":
        return None
    (summed, paired), side = node.params["dimension_numbers"], _larger_operand(node)
    matrix, vector = node.inputs[side], node.inputs[1 - side].aval
    shape, count = matrix.aval.shape, vector.ndim
    axes, leading = tuple(summed[side]), tuple(range(count))
    sums_rows = axes == leading
    is_in_order = sums_rows or axes == tuple(range(len(shape) - count, len(shape)))
    if paired[0] or not is_in_order or tuple(summed[1 - side]) != leading or not 0 < count < len(shape):
        return None
    cut = count if sums_rows else len(shape) - count
    rows, columns = math.prod(shape[:cut]), math.prod(shape[cut:])
    is_tall = rows > _TALL * columns
    short, long = (columns, rows) if is_tall else (rows, columns)
    spare = -long % (_REGISTER // matrix.aval.dtype.itemsize)
    is_sized = short >= _FEWEST_ROWS and long >= _FEWEST_COLUMNS and matrix.aval.size <= LARGEST
    if not (is_sized and uses(matrix) >= _FEWEST_USES and (spare or is_tall)):
        return None
    result_shape = shape[cut:] if sums_rows else shape[:cut]

    def product(*operands: Array) -> Array:
        grown = lambda v: jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, spare)])
        M, u = operands[side].reshape(rows, columns), operands[1 - side].ravel()
        M = grown(M.T if is_tall else M)
        along = int(sums_rows == is_tall)
        params = node.params | {"dimension_numbers": (((along,), (0,)), ((), ()))}
        result = node.primitive.bind(M, grown(u) if along else u, **params)
        return result[: math.prod(result_shape)].reshape(result_shape)

    return product


def _larger_operand(node: Node) -> int:
    return int(node.inputs[1].aval.size > node.inputs[0].aval.size)
