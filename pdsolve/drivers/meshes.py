"""Lets a solve run inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from pdsolve.tracing.manual_axes import local, retyped, varying
from pdsolve.tracing.program import programs

T = TypeVar("T")


def on_each_device(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, where each device of a `shard_map` may have a problem of its own.

    If a function sums over the devices, they all solve one problem, and its types are right as they are.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*args)
    functions = programs(args)
    axes = varying(*map(jax.typeof, jax.tree.leaves(args))).union(*(f.mesh_axes for f in functions))
    if not axes or any(f.communicates for f in functions):
        return fn(*args)

    @jax.jit  # outside `jit`, JAX would take the types at their word between two operations
    def untyped(*args: Any) -> T:
        results = fn(*jax.tree.map(lambda leaf: local(leaf, axes), args))
        return jax.tree.map(lambda leaf: retyped(leaf, axes), results)  # type: ignore[no-any-return]

    return untyped(*args)  # type: ignore[no-any-return]
