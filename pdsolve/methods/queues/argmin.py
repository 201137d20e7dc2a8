"""The primal step of the dual subgradient and virtual-queue methods, by the cheapest exact route."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.norms import curvature
from pdsolve.methods.inner import Blocks, minimize
from pdsolve.methods.parameters import require_count
from pdsolve.methods.queues.argmin_separable import minimize_coordinates
from pdsolve.tracing.arrays import largest, positive_or, probe
from pdsolve.tracing.program import split

_SMALL_MATRIX = 2**18  # entries of a Hessian that is formed even if the objective holds no dense matrix
_KINKS = frozenset(
    {"abs", "custom_jvp_call", "max", "min", "reduce_max", "reduce_min", "select_n", "sort", "sqrt"}
)
_KINKED_STEPS, _SUBGRADIENT_STEPS, _LAST_SUBGRADIENT_STEP = 200, 500, 1e-5


def check_options(method: Any) -> None:
    """For `__post_init__`: checks the fields `argmin` and `blocks`."""
    if method.argmin is not None and not callable(method.argmin):
        raise TypeError(f"{type(method).__name__}: argmin must be a function or None, not {method.argmin!r}.")
    require_count(method, "blocks")


class Factor(NamedTuple):
    """A quadratic objective made ready for all steps."""

    inverses: Array  # of each block's Hessian, the proximal term included
    linear: Array  # the gradient at the origin


class Argmin:
    """Minimizes `f(x) + r(x) + weights @ c(x) + alpha * |x - center|^2` within the bounds.

    Args:
        form: the problem.
        method: has the user's options, `argmin` and `blocks`.
        proximal: whether alpha is positive. If not, it is zero and the center is only a first guess.
    """

    def __init__(self, form: StandardForm, method: Any, *, proximal: bool) -> None:
        self.form, self.name, self.proximal = form, type(method).__name__, proximal
        self.closed_form: Callable[..., Any] | None = method.argmin
        self.blocks = Blocks(form.layout, method.blocks)
        self._require_fit()
        objective, rows = form.objective_structure, form.rows_structure
        entrywise = all(segment.term.coupled_axes == 0 for segment in form.regularizer.general)  # type: ignore[union-attr]
        self.is_prox = (proximal and objective.affine and rows.affine) or (
            form.is_separable and objective.quadratic and rows.quadratic and entrywise
        )
        self.is_factored = (
            self.closed_form is None
            and form.is_quadratic
            and not (self.is_prox or form.has_bounds)
            and form.regularizer.is_zero
            and form.n**2 // method.blocks <= max(_SMALL_MATRIX, 4 * objective.cost)
        )

    def _require_fit(self) -> None:
        count, shapes = self.blocks.count, self.form.layout.shapes
        if any(math.prod(shape) % count for shape in shapes):
            raise ValueError(f"{self.name}: blocks={count} must divide each array of x, of shapes {shapes}.")
        for term, _, shape in self.form.regularizer.general:
            axes = term.coupled_axes  # type: ignore[union-attr]
            if math.prod(() if axes is None else shape[: max(len(shape) - axes, 0)]) % count:
                raise ValueError(
                    f"{self.name}: the regularizer {type(term).__name__} couples the {count} blocks. "
                    "Leave out blocks, or give x a first axis that runs over them."
                )

    def factor(self, alpha: Any) -> Factor | None:
        """The work that all steps with this alpha share, if there is any."""
        if not self.is_factored:
            return None
        form, blocks = self.form, self.blocks
        hessian = form.hessian(form.x0, jnp.zeros(form.m, form.dtype))
        identity = jnp.eye(form.n // blocks.count, dtype=form.dtype)
        matrices = jax.vmap(lambda unit: blocks.split(hessian.apply(blocks.join(unit))), out_axes=2)(identity)
        if blocks.count > 1:  # a false declaration must not pass for an answer
            v = probe(form.n, form.dtype)
            mismatch = largest(self.times(matrices, v) - hessian.apply(v))
            matrices = jnp.where(
                mismatch <= jnp.finfo(form.dtype).eps ** 0.5 * largest(matrices), matrices, jnp.nan
            )
        invert = lambda matrix: cho_solve((jnp.linalg.cholesky(matrix), True), identity)
        return Factor(
            jax.vmap(invert)(matrices + 2 * alpha * identity), form.gradient(jnp.zeros_like(form.x0))
        )

    def times(self, matrices: Array, v: Array) -> Array:
        """The product with a block-diagonal matrix, such as a factor's `inverses`."""
        if self.blocks.count == 1:
            return matrices[0] @ v
        return self.blocks.join(jnp.einsum("kij,kj->ki", matrices, self.blocks.split(v)))

    def __call__(self, factor: Factor | None, weights: Array, center: Array, alpha: Any = 0.0) -> Array:
        form = self.form
        if self.closed_form is not None:
            return self._ask_user(self.closed_form, weights, center, alpha)
        if factor is not None:
            linear = factor.linear + form.jacobian(center).transposed(weights)
            return self.times(factor.inverses, 2 * alpha * center - linear)
        if self.is_prox:
            return self._prox_step(weights, center, alpha)

        def own_terms(x: Array) -> Array:
            return (
                form.objective(x) + alpha * jnp.sum((x - center) ** 2) if self.proximal else form.objective(x)
            )

        if form.is_separable and not form.regularizer.general:
            lagrangian = lambda x: own_terms(x) + weights @ form.raw_rows(x)
            return minimize_coordinates(lagrangian, center, form.lower, form.upper, form.regularizer.pieces)
        pressure = self._pressure(weights)
        return self._iterate(lambda x: own_terms(x) + pressure(x), center)

    def _ask_user(self, closed_form: Callable[..., Any], weights: Array, center: Array, alpha: Any) -> Array:
        form = self.form
        previous, *params = form.arguments(center)
        multipliers = form.multipliers(weights, center)._replace(bounds=None)
        x = closed_form(multipliers, *((previous, alpha) if self.proximal else ()), *params)
        shapes = jax.tree.map(jnp.shape, x)
        if shapes != jax.tree.map(jnp.shape, previous):
            raise ValueError(
                f"{self.name}: argmin must return a point like x0, of shape "
                f"{jax.tree.map(jnp.shape, previous)}, but returns shape {shapes}."
            )
        return form.clip(form.layout.ravel(x))

    def _prox_step(self, weights: Array, center: Array, alpha: Any) -> Array:
        """With a constant, diagonal Hessian, one prox-gradient step in its metric is exact."""
        form = self.form
        gradient, pull = jax.vjp(lambda x: form.lagrangian_gradient(x, weights), center)
        diagonal = pull(jnp.ones_like(center))[0] + 2 * alpha
        # A linear coordinate takes so long a step that it ends on a bound.
        step = 1 / jnp.where(diagonal > 0, diagonal, jnp.finfo(form.dtype).tiny ** 0.5)
        return form.prox(center - step * gradient, step)

    def _pressure(self, weights: Array) -> Callable[[Array], Array]:
        """`x -> weights @ c(x)` up to a constant, with the affine rows multiplied out once."""
        form = self.form
        linear, curved = jnp.zeros_like(form.x0), []
        for block, structure in zip(form.blocks, form.block_structures):
            if structure.affine:
                linear += jax.vjp(partial(form.block_rows, block), form.x0)[1](weights[block.span])[0]
            else:
                curved.append(block)
        finite = lambda rows: jnp.where(rows == -jnp.inf, 0, rows)
        return lambda x: linear @ x + sum(weights[b.span] @ finite(form.block_rows(b, x)) for b in curved)

    def _iterate(self, smooth: Callable[[Array], Array], start: Array) -> Array:
        form = self.form
        functions, _ = split(jax.make_jaxpr(lambda x: (form.objective(x), form.raw_rows(x)))(start))
        if _KINKS.isdisjoint(op.name for op in functions.ops):
            return minimize(form, smooth, start, blocks=self.blocks.count).x
        x = minimize(form, smooth, start, blocks=self.blocks.count, max_steps=_KINKED_STEPS).x
        return x + lax.stop_gradient(_past_kinks(form, smooth, x) - x)


def _past_kinks(form: StandardForm, fn: Callable[[Array], Array], x: Array) -> Array:
    """Gradient steps can jam at a kink. Ever shorter subgradient steps go on, to about two digits."""
    steps = np.geomspace(1, _LAST_SUBGRADIENT_STEP, _SUBGRADIENT_STEPS, dtype=x.dtype)
    descend = lambda u, step: (form.prox(u - step * jax.grad(fn)(u), step), None)
    end, _ = lax.scan(descend, x, steps / positive_or(curvature(fn, x, iterations=10), 1))
    total = lambda u: fn(u) + form.regularizer.value(u)
    return jnp.where(total(end) < total(x), end, x)
