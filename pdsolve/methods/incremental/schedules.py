"""Step sizes that are numbers or optax schedules."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.methods.parameters import positive
from pdsolve.tracing.program import Traced


def require_schedules(method: Any, *names: str) -> None:
    """For `__post_init__`: checks the named fields, and traces each schedule.

    What a schedule captures then is data: it can be swept, and a fresh lambda does not compile anew.
    """
    for name in names:
        value = getattr(method, name)
        if not callable(value):
            value = positive(method, name, value)
        elif not isinstance(value, Traced):
            value = _traced(f"{type(method).__name__}: {name}", value)
        object.__setattr__(method, name, value)


def _traced(label: str, schedule: Any) -> Traced:
    try:
        # The widest integer, since `1 / k` is only float32 for a count of 32 bits.
        traced = Traced(schedule, 0)
    except (TypeError, jax.errors.JAXTypeError) as error:
        raise TypeError(
            f"{label} must be a function of the count that JAX can trace: use jax.numpy in place of math and "
            f"NumPy, and jnp.where in place of `if`. {str(error).splitlines()[0]}"
        ) from error
    if getattr(traced.output, "shape", None) != ():
        raise ValueError(f"{label} must return one number, but returns {traced.output}.")
    return traced


def size_at(given: Any, count: Any, default: Array) -> Array:
    """The number, the schedule at `count`, or `default` for None, in the dtype of `default`."""
    if given is None:
        return default
    return jnp.asarray(given(count) if callable(given) else given, default.dtype)
