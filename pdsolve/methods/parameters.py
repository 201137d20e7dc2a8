"""Checks the parameters of a method, and draws from its random key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import known


def positive(owner: Any, name: str, value: Any, *, infinite: bool = False, vector: bool = False) -> Any:
    """A parameter of the method `owner` as a float or an array. None and traced values are let through."""
    if value is None:
        return None
    label, wanted = f"{type(owner).__name__}: {name}", "a number or a vector" if vector else "a number"
    if not isinstance(value, jax.Array):
        if callable(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{label} must be {wanted}, not {value!r}.")
        value = np.array(value, float)
    if value.ndim > vector:
        raise ValueError(f"{label} must be {wanted}, but has shape {value.shape}. Sweep it with jax.vmap.")
    host = known(value)
    if host is not None and not np.all((host > 0) & (infinite | np.isfinite(host))):
        raise ValueError(f"{label} must be positive{'' if infinite else ' and finite'}, but is {host}.")
    return float(value) if isinstance(value, np.ndarray) and value.ndim == 0 else value


def require_positive(method: Any, *names: str, infinite: bool = False, vector: bool = False) -> None:
    """For `__post_init__`: checks the named fields, and makes ints floats, which are not compiled in."""
    for name in names:
        value = positive(method, name, getattr(method, name), infinite=infinite, vector=vector)
        object.__setattr__(method, name, value)


def require_count(method: Any, name: str) -> None:
    """For `__post_init__`: checks that the named field is a positive int, which is compiled in."""
    value = getattr(method, name)
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{type(method).__name__}: {name} must be a positive int, but is {value!r}.")
    object.__setattr__(method, name, int(value))


def require_key(method: Any) -> None:
    """For `__post_init__`: checks that the field `key` is None or one random key."""
    key = method.key
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = getattr(key, "dtype", None) == np.uint32 and np.ndim(key) == 1
    if not (key is None or is_raw or (is_typed and key.ndim == 0)):
        raise TypeError(
            f"{type(method).__name__}: key must be one key, as from jax.random.key(0), not {key!r}."
        )


def draw(key: Array | None, step: Array, shape: tuple[int, ...], count: int) -> Array:
    """The uniformly random indices below `count` that this step uses. No key means `jax.random.key(0)`."""
    key = jax.random.fold_in(jax.random.key(0) if key is None else key, step)
    return jax.random.randint(key, shape, 0, count, jnp.int32)
