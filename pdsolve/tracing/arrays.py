"""Small array helpers that the whole package shares."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
PyTree = Any
NUMBERS = (bool, int, float, np.number, np.bool_)


def is_number_list(value: Any) -> bool:
    """Whether this is a list of scalars, or of such lists, which counts as one array."""

    def is_entry(item: Any) -> bool:
        return isinstance(item, NUMBERS) or getattr(item, "shape", None) == () or is_number_list(item)

    return isinstance(value, list) and bool(value) and all(map(is_entry, value))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """The context in which the package's own arithmetic is traced.

    Float32 products are at full precision, which accelerators do not default to. A user's strict rules
    of promotion are for the user's functions, which were traced under them.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def at_once(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit` for brief work on data. If none is traced, it runs even within a trace, and is not optimized."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        staged = jax.jit(fn, static_argnums=static)
        quick = jax.jit(fn, static_argnums=static, compiler_options={"xla_backend_optimization_level": 0})

        @functools.wraps(fn)
        def call(*args: Any) -> T:
            is_staged = is_traced([arg for place, arg in enumerate(args) if place not in static])
            with contextlib.nullcontext() if is_staged else jax.core.eval_context(), full_precision():
                return (staged if is_staged else quick)(*args)

        return call

    return decorate


def unwrapped(array: np.ndarray) -> np.ndarray:
    """The array, as floats if it holds integers that would wrap around when JAX narrows them to 32 bits."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    return array if narrow == array.dtype or (array.astype(narrow) == array).all() else array.astype(float)


def promoted(tree: PyTree) -> PyTree:
    """The tree with arrays for its numbers and its lists of numbers. Only traced values go to a device."""

    def promote(leaf: Any) -> Any:
        return (
            leaf
            if isinstance(leaf, jax.Array)
            else jnp.asarray(leaf)
            if is_traced(leaf)
            else unwrapped(np.asarray(leaf))
        )

    return jax.tree.map(promote, tree, is_leaf=is_number_list)


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is traced, a typed key, or partly held by another process."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return None
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(value)


def clip(v: Array, lower: Any, upper: Any) -> Array:
    """Like `jnp.clip`, but an entry on a limit follows that limit in derivatives, and not half of it."""
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def entry(a: Array, k: Array, axis: int = 0) -> Array:
    """The slice at a traced index that is known not to be negative."""
    return lax.dynamic_index_in_dim(a, _unsigned(k), axis, keepdims=False, allow_negative_indices=False)


def with_entry(a: Array, k: Array, item: Array) -> Array:
    """`a`, with that slice of its first axis replaced."""
    return lax.dynamic_update_index_in_dim(a, item, _unsigned(k), 0, allow_negative_indices=False)


def _unsigned(k: Array) -> Array:
    """XLA clamps such an index at one end only."""
    return lax.convert_element_type(k, np.uint32)


def largest(v: Array) -> Array:
    """The largest magnitude, zero for an empty array."""
    return jnp.max(jnp.abs(v), initial=None if jnp.size(v) else 0)


def divide(top: Any, bottom: Array, otherwise: Any = 0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    is_zero = bottom == 0
    return jnp.where(is_zero, otherwise, top / (bottom + is_zero.astype(bottom.dtype)))


def finite_part(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def positive_or(value: Array, fallback: Any) -> Array:
    """An estimate, unless a degenerate problem has made it zero, infinite or NaN."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)


def norm(v: Array) -> Array:
    """The Euclidean norm along the last axis, which is kept; its derivative at zero is zero."""
    squared = jnp.sum(v * v, axis=-1, keepdims=True)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def probe(size: int, dtype: Any, seed: Any = 0) -> Array:
    """A fixed vector of scattered signs and magnitudes between 0.5 and 1.5, far cheaper than a random one."""
    xp: Any = np if isinstance(seed, int) and size <= 1024 else jnp  # a short one is no work to compile
    bits = (xp.arange(size, dtype="u4") + xp.uint32(size) * xp.uint32(seed) + 1) * xp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * xp.uint32(0x85EBCA77)
    uniform = ((bits ^ (bits >> 13)) >> 8).astype(dtype) / 2**23 - 1
    return jnp.asarray(xp.where(uniform < 0, uniform - 0.5, uniform + 0.5))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[T], T], value: T, *, is_usual: bool = False) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap` a `lax.cond` always runs both branches. This loop of at most one turn runs only if
    some lane needs it. It cannot be differentiated in reverse. If it `is_usual`, what does not depend on
    `value` may be worked out in any case, and so leave the loops around it.
    """
    turn = lambda carry: (jnp.zeros_like(carry[0]), update(carry[1]))
    result = lax.while_loop(lambda carry: carry[0], turn, (condition, value))[1]
    return result if is_usual else seldom(result)


def seldom(results: T) -> T:
    """Marks a loop's results, so that what it would repeat is not moved out of it and always run."""
    return set_xla_metadata(results, _xla_disable_loop_instr_hoisting="true")


class Layout:
    """Where the leaves of a pytree lie in one flat vector."""

    treedef: Any

    def __init__(self, tree: PyTree, dtype: Any) -> None:
        leaves, self.treedef = jax.tree.flatten(tree)
        self.shapes = [tuple(leaf.shape) for leaf in leaves]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.starts = [sum(self.sizes[:index]) for index in range(len(leaves))]
        self.size, self.dtype = sum(self.sizes), dtype

    def ravel(self, tree: PyTree) -> Array:
        return join([jnp.ravel(leaf) for leaf in self.treedef.flatten_up_to(tree)], self.dtype)

    def unravel(self, flat: Array) -> PyTree:
        spans = zip(self.starts, self.sizes, self.shapes)
        return self.treedef.unflatten(
            [flat[start : start + size].reshape(shape) for start, size, shape in spans]
        )


def join(pieces: list[Any], dtype: Any) -> Array:
    """Concatenates vectors, of which there may be none."""
    pieces = [jnp.asarray(piece, dtype) for piece in pieces]
    return lax.concatenate(pieces, 0) if pieces else jnp.zeros(0, dtype)
