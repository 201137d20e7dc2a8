"""The linearized augmented Lagrangian method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.methods.averages import Mean
from pdsolve.methods.backtracking import Trial, backtrack
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.lagrangian import augmented
from pdsolve.methods.lagrangian.augmented import Augmented
from pdsolve.methods.parameters import require_positive
from pdsolve.tracing.arrays import when


class LALMState(NamedTuple):
    x: Array
    y: Array
    value: Array  # of F at (x, y)
    gradient: Array
    beta: Array
    eta: Array
    mean: Mean
    anchor: Point  # where beta was last chosen
    steps: Array


@dataclasses.dataclass(frozen=True)
class LALM(Method):
    """One prox-gradient step on the augmented Lagrangian F, then one step on the multipliers.

        x+ = prox_{r / eta}(x - grad F(x, y, z) / eta)
        y+ = y + rho_y * h(x+)                          equalities
        z+ = z + rho_z * max(-z / beta, g(x+))          inequalities

    Sets and penalties take the last line's form with their own prox, and `rho_z`. The objective and
    the rows must be smooth and convex, and a multiplier must exist. If `rho_y, rho_z <= beta`, the
    objective error and the violation of the average, whose weights are 1 / eta, are O(1/t). With
    `rho_y, rho_z < beta` the iterates converge, and do so linearly near a nondegenerate solution.

    Source: Xu, "First-order methods for constrained convex programming based on linearized augmented
    Lagrangian function", Algorithm 1, with the backtracking test (17), and Theorems 3.2, 3.3 and 3.5.

    Attributes:
        beta: the penalty parameter; by default the larger of the dual steps. If none of the parameters
            is given, it is chosen from the problem and revised after 16, 32, 64, ... steps, and each
            revision restarts the search for eta and the average.
        rho_y: the dual step of the equalities; by default `beta`.
        rho_z: the dual step of all other rows; by default `beta`.
        eta: a fixed inverse step size. By default eta is multiplied by 1.5 whenever (17) fails.
        initial_eta: where that search starts; by default the curvature of F at the start.
    """

    beta: Any = None
    rho_y: Any = None
    rho_z: Any = None
    eta: Any = None
    initial_eta: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(self, "beta", "rho_y", "rho_z", "eta", "initial_eta")
        augmented.require_consistent(self)

    def init(self, form: StandardForm, start: Start) -> LALMState:
        point = Point(form.interior(start.x), start.y)
        beta = augmented.first_beta(self, form, point, start.memory["LALM.beta"])
        eta = augmented.first_eta(self, Augmented(form, beta), point, start.memory["LALM.eta"])
        return _begin(Augmented(form, beta), point, eta, jnp.int32(0))

    def step(self, form: StandardForm, state: LALMState) -> LALMState:
        if augmented.revises_beta(self, form):
            state = when(augmented.is_revision_due(state.steps), lambda state: _revise(form, state), state)
        F = Augmented(form, state.beta)
        rho = augmented.dual_steps(self, F)

        def visit(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            """F at a trial point, and from the same evaluation what the next step will need there."""
            (objective, rows), pull = jax.vjp(lambda x: (form.objective(x), form.rows(x)), x)
            y = F.ascend(rows, state.y, rho)
            (gradient,) = pull((jnp.ones_like(objective), F.pressure(rows, y)))
            value = jnp.where(jnp.isfinite(gradient).all(), objective + F.penalty(rows, state.y), jnp.inf)
            return value, (y, objective + F.penalty(rows, y), gradient)

        if self.eta is None:
            here = Trial(state.x, state.value, (state.y, state.value, state.gradient), state.eta)
            x, _, (y, value, gradient), eta = backtrack(visit, form.prox, here, state.gradient)
        else:
            x, eta = form.prox(state.x - state.gradient / state.eta, 1 / state.eta), state.eta
            _, (y, value, gradient) = visit(x)
        mean = state.mean.add(Point(x, y), 1 / eta)
        return LALMState(x, y, value, gradient, state.beta, eta, mean, state.anchor, state.steps + 1)

    def average(self, form: StandardForm, state: LALMState) -> Point:
        return state.mean.value(self.last(form, state))

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        return dict.fromkeys(["LALM.beta", "LALM.eta"], jnp.zeros((), form.dtype))

    def remember(self, form: StandardForm, state: LALMState) -> dict[str, Array]:
        return {"LALM.beta": state.beta, "LALM.eta": state.eta}


def _begin(F: Augmented, point: Point, eta: Array, steps: Array) -> LALMState:
    return LALMState(
        *point, F.value(*point), F.gradient(*point), F.beta, eta, Mean.empty(point), point, steps
    )


def _revise(form: StandardForm, state: LALMState) -> LALMState:
    point = Point(state.x, state.y)
    beta, eta = augmented.revised(Augmented(form, state.beta), state.anchor, point)
    return _begin(Augmented(form, beta), point, eta, state.steps)
