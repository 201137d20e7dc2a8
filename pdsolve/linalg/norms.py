"""Spectral norms from products, by power iteration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import divide, norm, probe


def largest_eigenvalue(apply: Callable[[Array], Array], like: Array, iterations: int = 30) -> Array:
    """The norm of a positive semidefinite map on vectors shaped like `like`, by power iteration.

    The estimate comes from below, and is usually within a few percent.
    """

    def iterate(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = apply(carry[0])
        length = norm(image)[0]
        return divide(image, length), length

    start = probe(like.size, like.dtype)
    first = divide(start, norm(start)), jnp.zeros((), like.dtype)
    return lax.fori_loop(0, iterations, iterate, first)[1]


def jacobian_norm(fn: Callable[[Array], Array], x: Array, iterations: int = 30) -> Array:
    """The spectral norm of the Jacobian of `fn` at `x`, from below. Only reverse mode is used."""
    value, pull = jax.vjp(fn, x)
    push = jax.vjp(lambda w: pull(w)[0], jnp.zeros_like(value))[1]
    squared = largest_eigenvalue(lambda v: pull(push(v)[0])[0], x, iterations)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def curvature(fn: Callable[[Array], Array], x: Array, iterations: int = 30) -> Array:
    """The largest eigenvalue of the Hessian of the convex `fn` at `x`, from below."""
    pull = jax.vjp(jax.grad(fn), x)[1]
    return largest_eigenvalue(lambda v: pull(v)[0], x, iterations)
