"""A convolution of one channel, as of a signal or an image, as a sum of shifted copies.

XLA's library is made for many channels, and takes several times as long on one.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SHORTEST_ROW = 16  # of the result, along which the loops are vectorized
_LONGEST_RUN = 16  # taps in one pass over the result


def spelling(
    v: Any, taps: Any, *, dimension_numbers: Any, padding: Any, **more: Any
) -> Callable[..., Array] | None:
    of_v, of_taps, _ = dimension_numbers
    window = [taps.shape[axis] for axis in of_taps[2:]]
    spans = [v.shape[axis] + sum(ends) - width + 1 for axis, ends, width in zip(of_v[2:], padding, window)]
    strides = {*more["window_strides"], *more["lhs_dilation"], *more["rhs_dilation"]}
    is_plain = strides == {1} and taps.size == math.prod(window) and v.dtype.kind == "f"
    if is_plain and min(spans) > 0 and spans[-1] >= _SHORTEST_ROW:
        return partial(_shifted_sum, dimension_numbers, padding, spans)
    return None


def _shifted_sum(axes: Any, padding: Any, spans: list[int], v: Array, taps: Array) -> Array:
    """Each array's `axes` are its batch, its channel and then those of space."""
    margins = [(0, 0, 0)] * 2 + [(before, after, 0) for before, after in padding]
    v, taps = lax.pad(v.transpose(axes[0]), jnp.zeros((), v.dtype), margins), taps.transpose(axes[1])
    shape = (len(v), 1, *spans)
    run = max(count for count in range(1, _LONGEST_RUN + 1) if taps.shape[-1] % count == 0)
    shifted = lambda *corner: lax.dynamic_slice(v, corner, shape, allow_negative_indices=False)

    def add_run(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        (*corner, column), weights = item
        return reduce(lax.add, [weights[k] * shifted(*corner, column + k) for k in range(run)], total), None

    corners: Any = np.argwhere(np.ones(taps.shape))[::run].astype(np.int32)
    total, _ = lax.scan(add_run, jnp.zeros(shape, v.dtype), (corners, taps.reshape(-1, run)))
    return total.transpose(np.argsort(axes[2]).tolist())
