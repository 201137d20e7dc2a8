"""The Newton step that the search of a valley tries."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.linalg.conjugate_gradients import conjugate_gradients
from pdsolve.linalg.operators import Derivative
from pdsolve.tracing.arrays import divide, select, when

_STEPS, _ROUNDS, _FACTORED_ROUNDS = 8, 6, 24
_LEAST_CURVATURE = 10  # in roundings of the diagonal; in a formed Hessian, less is taken for noise
_FLATTEST = 4e-10  # of the diagonal; along a flatter direction, float32's noise would pass for a slope
_LARGEST_SHIFT = 1e-3  # of the diagonal; a matrix that needs more is not indefinite by rounding alone


class Step(NamedTuple):
    """A move, the change that it makes to the gradient, and whether more rounds would have added to it."""

    move: Array
    change: Array
    is_unfinished: Array


class _Round(NamedTuple):
    """The step so far, and its last direction with the change that this makes to the gradient."""

    step: Step
    direction: Array
    image: Array
    number: Array


def may_gain(slope: Array, diagonal: Array, enough: Array) -> Array:
    """Whether it would gain enough if the curvature were no more than one rounding of the `diagonal`."""
    return jnp.sum(divide(slope**2, diagonal)) > float(jnp.finfo(slope.dtype).eps) * enough


class Bowl:
    """The Lagrangian's quadratic model in the free variables, with rows held by `springs`.

    A formed Hessian has lost a valley's slope and curvature to rounding, though not its direction. So it only
    preconditions rounds of conjugate steps on the exact one.
    """

    def __init__(
        self, form: StandardForm, x: Array, y: Array, curvature: Array, is_free: Array, springs: Array
    ) -> None:
        self.form, self.is_free, self.eps = form, is_free, float(jnp.finfo(form.dtype).eps)
        hessian, jacobian, exact = form.hessian(x, y), form.jacobian(x), Derivative(form.stated_gradient, x)
        shift = _LEAST_CURVATURE * self.eps * curvature
        held = lambda v: jacobian.transposed(springs * jacobian.apply(v))
        self.formed = lambda v: self._free(hessian.apply(v) + shift * v + held(v))
        self.exact = lambda v: exact.apply(v) + held(v)
        self.curvature = curvature
        self.diagonal = jnp.where(is_free, curvature + jacobian.column_squares(springs), 1)

    def _free(self, v: Array) -> Array:
        return jnp.where(self.is_free, v, 0)

    def step(self, downhill: Array, enough: Array, is_decisive: Array | None) -> Step:
        """An inexact one, which is more thorough where the verdict hangs on it.

        Conjugate gradients miss a valley below a long run of ever smaller curvatures, such as smooth basis
        functions have. So if the step `is_decisive`, the rounds go on with factors.
        """
        zero = jnp.zeros_like(downhill)

        def by_products(residual: Array, number: Array) -> Array:
            return conjugate_gradients(self.formed, self.diagonal, residual, 0, _STEPS * (number + 1))

        step = Step(zero, zero, jnp.ones((), bool))
        # The shift makes the first rounds along a very flat valley promise far too little.
        step = self._improved(step, downhill, by_products, _ROUNDS, enough / 100)
        if is_decisive is None:
            return step
        is_unsure = may_gain(self._free(downhill - step.change), self.diagonal, enough)
        return when(is_decisive & is_unsure, lambda step: self._with_factors(step, downhill, enough), step)

    def _with_factors(self, step: Step, downhill: Array, enough: Array) -> Step:
        """The shift starts at about what rounding does to an eigenvalue, and grows until factors exist."""
        n, dtype = self.form.n, self.form.dtype
        matrix = dense.matrix_of(lambda v: self.formed(self._free(v)), n, dtype)

        def attempt(old: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
            shift = old[1]
            shifted = matrix + jnp.diag(jnp.where(self.is_free, shift * self.diagonal, 1))
            solve = dense.definite_solver(shifted)
            inverse = lambda residual, _: solve(residual)
            new = self._improved(step, downhill, inverse, _FACTORED_ROUNDS, enough / 1000, _FLATTEST)
            is_sound = jnp.isfinite(new.move).all()
            return select(is_sound, new, step), 4 * shift, ~is_sound & (shift < _LARGEST_SHIFT)

        first = step, jnp.asarray(2 * n**0.5 * self.eps, dtype), jnp.ones((), bool)
        return lax.while_loop(lambda old: old[2], attempt, first)[0]

    def _improved(
        self,
        step: Step,
        downhill: Array,
        inverse: Callable[[Array, Array], Array],
        rounds: int,
        least_gain: Array,
        flattest: float = 0.0,
    ) -> Step:
        """`inverse` preconditions a residual, and is told the number of the round."""

        def improve(old: _Round) -> _Round:
            residual = self._free(downhill - old.step.change)
            direction = inverse(residual, old.number)
            direction -= divide(direction @ old.image, old.direction @ old.image) * old.direction
            image, slope = self.exact(direction), residual @ direction
            bend = jnp.abs(direction @ image)
            if flattest:
                bend = jnp.maximum(bend, flattest * self.curvature @ direction**2)
            length = slope / bend
            length = jnp.where(jnp.isfinite(length), length, 1)
            move, change = old.step.move + length * direction, old.step.change + length * image
            return _Round(Step(move, change, length * slope > least_gain), direction, image, old.number + 1)

        zero = jnp.zeros_like(downhill)
        first = _Round(step._replace(is_unfinished=jnp.ones((), bool)), zero, zero, jnp.int32(0))
        return lax.while_loop(lambda old: old.step.is_unfinished & (old.number < rounds), improve, first).step
