"""LALM with an optax optimizer in place of its primal step."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.lagrangian import augmented
from pdsolve.methods.lagrangian.augmented import Augmented
from pdsolve.methods.parameters import require_positive
from pdsolve.tracing.arrays import PyTree

# With momentum b, the multipliers oscillate unless rho / beta is below about 1 - b, which is mostly 0.1.
_SHARES = (0.05, 0.05)


class OptaxLALMState(NamedTuple):
    x: Array
    y: Array
    optimizer: PyTree
    beta: Array
    prox_step: Array


@dataclasses.dataclass(frozen=True)
class OptaxLALM(Method):
    """One step of any optax optimizer on the augmented Lagrangian F, then LALM's step on the multipliers.

        x+ = project(x + optimizer(grad F(x, y, z)))
        y+ = y + rho_y * h(x+)                          equalities
        z+ = z + rho_z * max(-z / beta, g(x+))          inequalities

    It is meant for training a model under constraints. The optimizer sees the pytree `x`, so masks and
    per-layer transforms work, and it is given `value`, `grad` and `value_fn` for line searches. Bounds
    and the regularizer's sets hold at every step. With a regularizer the optimizer is given the
    prox-gradient mapping, so the fixed points are the solutions whatever its preconditioner; an l1 term
    then drives entries towards zero without making them exactly zero.

    With `optax.sgd(1 / eta)` and no regularizer this is `LALM` with a fixed eta. No theorem covers
    other optimizers. Use `run` for a nonconvex model, since `solve` stops at negative curvature.

    Attributes:
        optimizer: an `optax.GradientTransformation`. Another optimizer object compiles anew.
        beta: the penalty parameter; by default 20 times the larger dual step, or else one under which
            the rows bend F as much as the objective does at the start.
        rho_y: the dual step of the equalities; by default `beta / 20`, which leaves room for momentum.
        rho_z: the dual step of all other rows; by default `beta / 20`.
    """

    static_fields = ("optimizer",)

    optimizer: Any
    beta: Any = dataclasses.field(default=None, kw_only=True)
    rho_y: Any = dataclasses.field(default=None, kw_only=True)
    rho_z: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(f"OptaxLALM: optimizer must be like optax.adam(1e-3), not {self.optimizer!r}.")
        if getattr(self.optimizer.init, "__module__", "").endswith("lookahead"):
            raise TypeError(
                "OptaxLALM: optax.lookahead keeps a fast and a slow copy of the parameters, and the "
                "multipliers can follow only one. Pass its inner optimizer."
            )
        require_positive(self, "beta", "rho_y", "rho_z")
        augmented.require_consistent(self)

    def init(self, form: StandardForm, start: Start) -> OptaxLALMState:
        point, unknown = Point(form.interior(start.x), start.y), jnp.zeros((), form.dtype)
        beta = augmented.first_beta(self, form, point, unknown, _SHARES)
        eta = (
            1
            if form.regularizer.is_zero
            else augmented.first_eta(self, Augmented(form, beta), point, unknown)
        )
        memory = self.optimizer.init(form.layout.unravel(point.x))
        return OptaxLALMState(*point, memory, beta, jnp.asarray(1 / eta, form.dtype))

    def step(self, form: StandardForm, state: OptaxLALMState) -> OptaxLALMState:
        import optax  # here, so that only this method's users wait for it

        F, layout = Augmented(form, state.beta), form.layout
        gradient = layout.unravel(_mapping(form, state.x, F.gradient(state.x, state.y), state.prox_step))

        def merit(x: PyTree) -> Array:
            flat = form.project(layout.ravel(x))
            return F.value(flat, state.y) + form.regularizer.value(flat)

        params = layout.unravel(state.x)
        updates, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer, params, value=merit(params), grad=gradient, value_fn=merit
        )
        x = form.project(state.x + layout.ravel(updates))
        y = F.ascend(form.rows(x), state.y, augmented.dual_steps(self, F, _SHARES))
        return state._replace(x=x, y=y, optimizer=memory)


def _mapping(form: StandardForm, x: Array, gradient: Array, step: Array) -> Array:
    """`(x - prox(x - step * gradient)) / step`, less what pushes on a bound: zero at a minimizer."""
    if not form.regularizer.is_zero:
        moved = x - step * gradient
        gradient += (moved - form.regularizer.prox(moved, step)) / step
    if form.has_bounds:
        gradient = jnp.where(jnp.where(gradient > 0, x <= form.lower, x >= form.upper), 0, gradient)
    return gradient
