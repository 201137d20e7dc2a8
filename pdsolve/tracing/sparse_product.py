"""The product of a sparse matrix, as a gather and a scatter-add."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import known
from pdsolve.tracing.stored import stored

_MANY_ENTRIES = 2**15  # with fewer, every vector stays in cache


def sparse_product(values: Any, rows: Any, columns: Any, height: int, x: Array) -> Array:
    """It sums over the first axis of `x`. The indices must be in range."""
    keep = stored if values.size >= _MANY_ENTRIES else lambda v: v
    unchecked: dict[str, Any] = dict(mode="promise_in_bounds", wrap_negative_indices=False)
    terms = jnp.expand_dims(values, range(1, x.ndim)) * keep(x).at[columns].get(**unchecked)
    zeros = jnp.zeros((height, *x.shape[1:]), terms.dtype)
    return keep(zeros.at[rows].add(terms, **unchecked))  # which is where the transpose gathers


def triplets(values: Any, indices: Any, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """A BCOO's entries, with its out-of-range padding turned into zeros at the origin."""
    on_host = known(indices)
    xp, indices = (jnp, indices) if on_host is None else (np, on_host)
    lengths = np.array([shape], np.int32)
    indices = xp.where(indices < 0, indices + lengths, indices).astype(np.int32)
    real = ((indices >= 0) & (indices < lengths)).all(-1)
    return jnp.where(real, values, 0), xp.where(real, indices[:, 0], 0), xp.where(real, indices[:, 1], 0)
