"""Minimizes a smooth function plus a problem's regularizer and bounds: the subproblem of several methods."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from pdsolve.form.standard import StandardForm
from pdsolve.tracing.arrays import Layout, divide, full_precision, select

_RELAXATION = 0.9  # of the curvature after each good step, so that one steep place does not slow all others
_LARGEST_DENSE_DERIVATIVE = 256


class Minimum(NamedTuple):
    """A minimizer, and the number of trial steps that it took."""

    x: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Cuts each array of x into `count` equal, consecutive parts. A block is one part of every array."""

    layout: Layout
    count: int

    def split(self, flat: Array) -> Array:
        """A matrix with one row for each block."""
        spans = zip(self.layout.starts, self.layout.sizes)
        return jnp.hstack(
            [flat[at : at + size].reshape(self.count, size // self.count) for at, size in spans]
        )

    def join(self, rows: Array) -> Array:
        """The inverse of `split`. A single column is repeated over each block."""
        rows = jnp.broadcast_to(rows, (self.count, self.layout.size // self.count))
        edges = [start // self.count for start in self.layout.starts[1:]]
        return jnp.concatenate([part.ravel() for part in jnp.split(rows, edges, axis=1)])


class _Search(NamedTuple):
    """Each field but `steps` has one row for each block of x."""

    x: Array
    previous: Array
    streak: Array  # good steps since the momentum was last dropped
    curvature: Array
    target: Array  # the length of the gradient mapping at which to stop
    done: Array
    steps: Array


def minimize(
    form: StandardForm,
    smooth: Callable[[Array], Array],
    x: Array,
    *,
    tol: Any = 0.0,
    reduction: Any = 0.0,
    max_steps: int = 2000,
    blocks: int = 1,
) -> Minimum:
    """Minimizes `smooth + r` within the bounds, by accelerated prox-gradient steps with restarts.

    The step size is searched for, and a step that leaves the domain of `smooth` is shortened. The result
    can be differentiated, in reverse too, with respect to whatever `smooth` and `form` capture.

    Args:
        form: gives r and the bounds.
        smooth: a convex function of the flat x.
        x: the start, within the bounds.
        tol: stop when the gradient mapping is this short. The search always stops when a step is lost in
            rounding, which by default is the only test.
        reduction: stop when the gradient mapping has shrunk by this factor, too.
        max_steps: the most trial steps.
        blocks: the number of `Blocks`, which neither `smooth` nor r couples. Each
            has a step size, a momentum and a stopping test of its own.
    """
    eps = float(jnp.finfo(form.dtype).eps)
    dot = lambda a, b: jnp.sum(a * b, axis=1, keepdims=True)
    length = lambda a: jnp.sqrt(dot(a, a))
    parts = Blocks(form.layout, blocks)

    def gradient(x: Array) -> Array:
        value, slope = jax.value_and_grad(smooth)(parts.join(x))
        return parts.split(jnp.where(jnp.isfinite(value), slope, jnp.nan))

    def attempt(s: _Search) -> _Search:
        ahead = s.x + s.streak / (s.streak + 3) * (s.x - s.previous)
        slope = gradient(ahead)
        has_slope = jnp.isfinite(length(slope))
        trial = parts.split(form.prox(parts.join(ahead - slope / s.curvature), parts.join(1 / s.curvature)))
        trial = jnp.where(has_slope, trial, s.x)
        move = trial - ahead
        # Gradients still show the curvature where differences of values are only rounding.
        seen = divide(dot(gradient(trial) - slope, move), dot(move, move))
        good = has_slope & jnp.isfinite(seen) & (seen <= s.curvature)
        raised = jnp.where(
            jnp.isfinite(seen), jnp.clip(seen, 2 * s.curvature, 100 * s.curvature), 4 * s.curvature
        )
        residual = s.curvature * length(move)
        target = jnp.where(good & (s.target < 0), jnp.maximum(tol, (reduction + eps) * residual), s.target)
        stuck = jnp.where(has_slope, length(move) <= 2 * eps * length(trial), (s.streak == 0).all())
        done = (good & (residual <= target)) | stuck
        keeps_momentum = has_slope & ~done & ~(good & (dot(move, trial - s.x) < 0))
        new = _Search(
            x=jnp.where(good, trial, s.x),
            previous=jnp.where(good, s.x, s.previous),
            streak=jnp.where(keeps_momentum, s.streak + good, 0),
            curvature=jnp.where(good, _RELAXATION * s.curvature, jnp.where(has_slope, raised, s.curvature)),
            target=target,
            done=done,
            steps=s.steps,
        )
        return _Search(*select(s.done, s[:-1], new[:-1]), s.steps + 1)

    x = parts.split(form.interior(x))
    first = length(gradient(x)) / (1 + length(x))
    zero = jnp.zeros_like(first)
    start = _Search(x, x, zero, jnp.where(first > 0, first, 1), zero - 1, zero > 0, jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.done.all() & (s.steps < max_steps), attempt, start)
    x, step = lax.stop_gradient((parts.join(end.x), parts.join(1 / end.curvature)))
    return Minimum(
        _with_derivative(lambda x: x - form.prox(x - step * jax.grad(smooth)(x), step), x), end.steps
    )


def _with_derivative(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivative that keeps it a root of `residual`."""

    def iterate(product: Callable[[Array], Array], rhs: Array) -> Array:
        tol = 100 * float(jnp.finfo(rhs.dtype).eps)
        return gmres(product, rhs, tol=tol, restart=40, maxiter=50, solve_method="incremental")[0]

    def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        with full_precision():
            if rhs.size > _LARGEST_DENSE_DERIVATIVE:
                return lax.custom_linear_solve(product, rhs, iterate, iterate)
            matrix = jax.vmap(product, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
            return jnp.linalg.solve(matrix, rhs)

    return lax.custom_root(residual, root, lambda _, root: root, solve)
