"""The augmented Lagrangian that `ALM`, `LALM` and `BLALM` share, and the choice of its parameters.

For rows c under any term phi, with multipliers y and a penalty parameter beta,

    F(x, y) = f(x) + min_u  phi(u) + y @ (c(x) - u) + beta / 2 * |c(x) - u|^2.

For equalities and inequalities this is the smooth part of the classic function, (2) in Xu's paper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.norms import curvature, jacobian_norm, largest_eigenvalue
from pdsolve.methods.base import Point
from pdsolve.tracing.arrays import divide, known, norm, positive_or

_POWER_ITERATIONS = 12  # the estimates only guide beta and start a search, so they may be rough
_LARGEST_CHANGE = 10.0  # of beta, at one revision
_LAG = 0.5  # x lags if this fraction of the rows' push on it is not yet balanced


@jax.custom_jvp
def _zero_with_slope(rows: Array, slope: Array) -> Array:
    return jnp.zeros((), rows.dtype)


_zero_with_slope.defjvps(lambda change, _, rows, slope: slope @ change, None)


class Augmented(NamedTuple):
    """F, for one value of beta."""

    form: StandardForm
    beta: Array

    def pressure(self, rows: Array, y: Array) -> Array:
        """The derivative of F in the rows: `y + beta * rows`, cut off at zero for an inequality."""
        return self.form.dual_prox(y + self.beta * rows, self.beta)

    def penalty(self, rows: Array, y: Array) -> Array:
        """What the rows add to f. Its derivative is `pressure`, and is taken in the rows only."""
        u = self.form.row_terms.prox(rows + y / self.beta, 1 / self.beta)
        value = self.form.row_terms.value(u) + (rows - u) @ (y + self.beta / 2 * (rows - u))
        return lax.stop_gradient(value) + _zero_with_slope(rows, self.pressure(rows, y))

    def value(self, x: Array, y: Array) -> Array:
        return self.form.objective(x) + self.penalty(self.form.rows(x), y)

    def gradient(self, x: Array, y: Array) -> Array:
        return self.form.lagrangian_gradient(x, self.pressure(self.form.rows(x), y))

    def ascend(self, rows: Array, y: Array, rho: Array) -> Array:
        """`y + rho * dF/dy`. For an inequality, dF/dy is `max(-y / beta, rows)`."""
        return y + rho / self.beta * (self.pressure(rows, y) - y)


def _given(method: Any, *names: str) -> list[Any]:
    return [getattr(method, name) for name in names if getattr(method, name, None) is not None]


def require_consistent(method: Any) -> None:
    """Refuses parameters that contradict each other."""
    owner = type(method).__name__
    if len(_given(method, "eta", "initial_eta")) == 2:
        raise ValueError(
            f"{owner}: eta fixes the step and initial_eta starts a search for it. Give only one."
        )
    for name in ("rho_y", "rho_z"):
        values = [value for value in map(known, _given(method, name, "beta")) if value is not None]
        if len(values) == 2 and values[0] > 2 * values[1]:
            raise ValueError(
                f"{owner}: {name} = {values[0]} is over twice beta = {values[1]}, so the multipliers would "
                f"diverge. Keep {name} at or below beta."
            )


def revises_beta(method: Any, form: StandardForm) -> bool:
    return form.m > 0 and not _given(method, "beta", "rho_y", "rho_z", "eta", "initial_eta")


def dual_steps(method: Any, F: Augmented, shares: tuple[float, float] = (1, 1)) -> Array:
    """`rho_y` for each equality and `rho_z` for every other row; by default these shares of beta."""
    is_equality = np.zeros(F.form.m, bool)
    for block in F.form.blocks:
        is_equality[block.span] = block.kind == "equality"
    rho_y, rho_z = (
        share * F.beta if rho is None else jnp.asarray(rho, F.form.dtype)
        for rho, share in zip((method.rho_y, method.rho_z), shares)
    )
    return jnp.where(is_equality, rho_y, rho_z)


def _magnitudes(form: StandardForm, point: Point, counts: Array) -> tuple[Array, Array]:
    """The curvature of the Lagrangian, and the norm of the Jacobian of the rows that count."""
    lagrangian = lambda x: form.objective(x) + point.y @ form.rows(x)
    bend = curvature(lagrangian, point.x, _POWER_ITERATIONS)
    slope = jacobian_norm(lambda x: jnp.where(counts, form.rows(x), 0), point.x, _POWER_ITERATIONS)
    return positive_or(bend, 0), positive_or(slope, 0)


def first_beta(
    method: Any, form: StandardForm, start: Point, remembered: Array, shares: tuple[float, float] = (1, 1)
) -> Array:
    """The given beta, else the least that the given dual steps allow, else one from the problem.

    That one makes the rows bend F as much as the objective does, or by half of a given eta.
    """
    if method.beta is not None:
        return jnp.asarray(method.beta, form.dtype)
    needed = [rho / share for rho, share in zip((method.rho_y, method.rho_z), shares) if rho is not None]
    if needed:
        return jnp.asarray(jnp.maximum(needed[0], needed[-1]), form.dtype)
    x, gradient = start.x, form.gradient(start.x)
    bend, slope = _magnitudes(form, start, jnp.ones(form.m, bool))
    slope, pull = positive_or(slope, 1), norm(gradient)[0]
    # A linear objective has no curvature. There beta is to stop a slide downhill within a short distance.
    distance = positive_or(jnp.maximum(norm(x), norm(form.violation(form.rows(x))) / slope)[0], 1) / 4
    rise = norm(form.rows(x - distance * divide(gradient, pull)) - form.rows(x))[0] / distance
    steepness = jnp.where(rise > slope / 1000, jnp.clip(rise, slope / 30, slope), slope)  # less is rounding
    bend = positive_or(bend, positive_or(pull, 1) / distance * (slope / steepness) ** 2)
    for eta in _given(method, "eta"):
        return jnp.minimum(bend, jnp.asarray(eta, form.dtype).min() / 2) / slope**2
    return positive_or(remembered, bend / slope**2)


def first_eta(method: Any, F: Augmented, start: Point, remembered: Array) -> Array:
    """The given eta, or where its search starts, shaped like `remembered`: one entry for each block.

    The search only ever raises eta, so it starts low: at an equal share of the curvature of F or,
    where F is flat, at a step as long as x.
    """
    for eta in _given(method, "eta", "initial_eta"):
        return jnp.broadcast_to(jnp.asarray(eta, F.form.dtype), remembered.shape)
    gradient, pull = jax.vjp(lambda x: F.gradient(x, start.y), start.x)
    bend = largest_eigenvalue(lambda v: pull(v)[0], start.x, _POWER_ITERATIONS)
    return positive_or(remembered, positive_or(bend, _eta_where_flat(gradient, start.x)) / remembered.size)


def _eta_where_flat(gradient: Array, x: Array) -> Array:
    return positive_or(norm(gradient)[0], 1) / positive_or(norm(x)[0], 1)


def revised(F: Augmented, before: Point, now: Point) -> tuple[Array, Array]:
    """A beta that suits how x and y have moved since `before`, and the curvature of F with that beta.

    The iterates approach a solution in the norm `eta |x|^2 + |y|^2 / beta`, and do so fastest when its
    two parts move alike. Here eta is about `bend + beta |J|^2`.
    """
    (form, beta), x = F, now.x
    rows, pull = jax.vjp(form.rows, x)
    pressure, gradient = F.pressure(rows, now.y), form.gradient(x)
    bend, slope = _magnitudes(form, now, pressure != 0)
    eta = positive_or(bend + beta * slope**2, 1)
    primal, dual = jnp.sqrt(beta * eta) * norm(x - before.x)[0], norm(now.y - before.y)[0]
    wanted = beta * jnp.where((dual == 0) | (slope == 0), 1, jnp.sqrt(divide(dual, primal, jnp.inf)))

    # Up to bend / |J|^2, beta costs the primal step little. But while x lags behind y, a larger beta
    # only makes y overshoot, and on curved rows that raises the bend without end.
    (push,) = pull(pressure)
    unbalanced = eta * norm(x - form.prox(x - (gradient + push) / eta, 1 / eta))[0]
    lags, free = unbalanced > _LAG * norm(push)[0], divide(bend, slope**2)
    wanted = jnp.maximum(wanted, jnp.where(lags, jnp.minimum(free, beta), free))
    beta = positive_or(jnp.clip(wanted, beta / _LARGEST_CHANGE, beta * _LARGEST_CHANGE), beta)
    return beta, positive_or(jnp.maximum(bend, beta * slope**2), _eta_where_flat(gradient, x))


def is_revision_due(steps: Array) -> Array:
    """After 16 steps, twice that and so on: ever longer stretches are the paper's iteration."""
    return (steps >= 16) & ((steps & (steps - 1)) == 0)
