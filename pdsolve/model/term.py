"""The base classes of terms and sets."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import clip, known
from pdsolve.tracing.node import Node


class Term(Node):
    """A convex function that is known by its value and its prox.

    To add one, subclass this and write both methods. Keep its parameters in attributes: arrays and
    floats there can be traced, batched and differentiated, and other values are compiled in.

    Attributes:
        coupled_axes: how many trailing axes the prox mixes; 0 for a term that acts entry by entry.
            The default, None, is always right, but gives the whole array one step size.
    """

    coupled_axes: ClassVar[int | None] = None

    def value(self, u: Array) -> Array:
        """The term at `u`, a scalar."""
        raise NotImplementedError(f"{type(self).__name__} must define value(u).")

    def prox(self, v: Array, step: Array) -> Array:
        """The minimizer of `value(u) + |u - v|^2 / (2 step)`.

        `step` broadcasts against `v`, and has length 1 along the coupled axes.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def _dual_prox(self, v: Array, step: Array) -> Array:
        """The prox of the conjugate, by Moreau's identity."""
        scaled = v / step
        return step * (scaled - self.prox(scaled, 1 / step))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({fields})"


class Set(Term):
    """A closed convex set that is known by its projection: the term that is zero on it.

    To add one, subclass this and write `project`.
    """

    def project(self, v: Array) -> Array:
        """The point of the set that is nearest to `v`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(v).")

    def value(self, u: Array) -> Array:
        return jnp.zeros((), jnp.result_type(u))

    def prox(self, v: Array, step: Array) -> Array:
        return self.project(v)


class Pieces(NamedTuple):
    """An entrywise function that is zero on `[low, high]` and linear on each side of it.

    Infinite slopes make it an interval. Inequalities, equalities, boxes, the l1 norm and the hinge
    all have this form, so one fused kernel serves any mix of them.
    """

    low: Any = 0.0
    high: Any = 0.0
    slope_below: Any = -np.inf
    slope_above: Any = np.inf

    def prox(self, v: Array, step: Array) -> Array:
        least, most = v - _stretch(self.slope_above, step), v - _stretch(self.slope_below, step)
        return clip(clip(v, self.low, self.high), least, most)

    def dual_prox(self, v: Array, step: Array) -> Array:
        """The prox of the conjugate."""
        nearest = clip(v, _stretch(self.low, step), _stretch(self.high, step))
        return clip(v - nearest, self.slope_below, self.slope_above)


@jax.custom_jvp
def _stretch(limit: Any, step: Array) -> Array:
    """`limit * step`, where an infinite limit stays out of the derivative in `step`."""
    return limit * step


@_stretch.defjvp
def _stretch_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (limit, step), (limit_dot, step_dot) = primals, tangents
    return _stretch(limit, step), limit_dot * step + jnp.where(jnp.isinf(limit), 0, limit) * step_dot


def parameter(owner: str, name: str, value: Any, *, signed: bool = False) -> Any:
    """A term's parameter as a float or an array, refused if it is known to be invalid."""
    if not isinstance(value, jax.Array):
        try:
            traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.array(value, float)
        except (TypeError, ValueError):
            raise TypeError(f"{owner}: {name} must be a number or an array, not {value!r}.") from None
    host = known(value)
    if host is not None and (np.isnan(host).any() or not (signed or (host >= 0).all())):
        raise ValueError(f"{owner}: {name} must be {'a number' if signed else 'nonnegative'}, but is {host}.")
    return float(value) if isinstance(value, np.ndarray) and value.ndim == 0 else value


def nonnegative(value: Any, like: Array) -> Array:
    """A parameter in the dtype of `like`; NaN where it is negative, since a traced one cannot be refused."""
    value = jnp.asarray(value, jnp.result_type(like, float))
    return jnp.where(value < 0, jnp.nan, value)
