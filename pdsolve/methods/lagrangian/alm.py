"""The classic augmented Lagrangian method."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.methods.averages import Mean
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.inner import minimize
from pdsolve.methods.lagrangian import augmented
from pdsolve.methods.lagrangian.augmented import Augmented
from pdsolve.methods.parameters import require_count, require_positive
from pdsolve.tracing.arrays import norm

_SLOW = 0.5  # a residual that shrinks less than this in a step calls for a larger beta
_RAISE = 4.0


class ALMState(NamedTuple):
    x: Array
    y: Array
    beta: Array
    ceiling: Array  # of beta, which an infeasible problem would raise for ever
    residual: Array  # |dF/dy| in the last step
    mean: Mean


@dataclasses.dataclass(frozen=True)
class ALM(Method):
    """Minimizes the augmented Lagrangian F, then takes one step on the multipliers.

        x+ = argmin  F(x, y, z) + r(x)
        y+ = y + rho_y * h(x+)                          equalities
        z+ = z + rho_z * max(-z / beta, g(x+))          inequalities

    Sets and penalties take the last line's form with their own prox, and `rho_z`. The objective and
    the rows must be smooth and convex, and a multiplier must exist. If `rho_y, rho_z <= beta`, the
    objective error and the violation of the average are O(1/t). A step is a whole inner solve, by
    accelerated prox-gradient steps until they are lost in rounding.

    Source: Xu, "First-order methods for constrained convex programming based on linearized augmented
    Lagrangian function", (3).

    Attributes:
        beta: the penalty parameter; by default the larger of the dual steps. If those are not given
            either, it is chosen from the problem, and raised whenever a step fails to halve the residual.
        rho_y: the dual step of the equalities; by default `beta`.
        rho_z: the dual step of all other rows; by default `beta`.
        inner_steps: the most prox-gradient steps of one inner solve.
    """

    beta: Any = None
    rho_y: Any = None
    rho_z: Any = None
    inner_steps: int = dataclasses.field(default=2000, kw_only=True)

    period: ClassVar[int] = 2
    default_steps: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        require_positive(self, "beta", "rho_y", "rho_z")
        require_count(self, "inner_steps")
        augmented.require_consistent(self)

    def init(self, form: StandardForm, start: Start) -> ALMState:
        point = Point(form.interior(start.x), start.y)
        beta = augmented.first_beta(self, form, point, jnp.zeros((), form.dtype))
        ceiling = beta / jnp.finfo(form.dtype).eps ** 0.5
        return ALMState(*point, beta, ceiling, jnp.full((), jnp.inf, form.dtype), Mean.empty(point))

    def step(self, form: StandardForm, state: ALMState) -> ALMState:
        F = Augmented(form, state.beta)
        x, effort = minimize(form, lambda x: F.value(x, state.y), state.x, max_steps=self.inner_steps)
        y = F.ascend(form.rows(x), state.y, augmented.dual_steps(self, F))

        beta, residual = state.beta, norm(y - state.y)[0] / state.beta
        if augmented.revises_beta(self, form):
            # A larger beta makes the inner solve harder, and magnifies the rounding of the rows in y.
            matters = beta * residual > jnp.finfo(form.dtype).eps ** 0.5 * norm(y)[0]
            affordable = (2 * effort <= self.inner_steps) & (beta < state.ceiling)
            beta = jnp.where((residual > _SLOW * state.residual) & matters & affordable, _RAISE * beta, beta)
        return ALMState(x, y, beta, state.ceiling, residual, state.mean.add(Point(x, y), state.beta))

    def average(self, form: StandardForm, state: ALMState) -> Point:
        return state.mean.value(self.last(form, state))
