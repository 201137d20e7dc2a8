"""The augmented Lagrangian method for any terms, with a damped semismooth Newton method inside.

With u(x) = dual_prox(y + penalty * w(x)), the inner problem has the gradient  grad f(x) + J' u(x),  and the
prox's derivative D gives it the Hessian  H + J' D J.  When that gradient has fallen below the change that
u would make to y, y becomes u and the penalties grow. Hermans, Themelis and Patrinos ("QPALM") do the same
for quadratic programs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.linalg import dense
from pdsolve.linalg.conjugate_gradients import conjugate_gradients
from pdsolve.methods.base import Point
from pdsolve.methods.newton.line_search import line_search
from pdsolve.methods.newton.scales import Scales, metric_at, rms, scales_at
from pdsolve.methods.newton.system import LinearMap, Local, Model, Outcome
from pdsolve.tracing.arrays import clip, divide, positive_or, probe, select

FIRST_LEVEL = 10.0
_GROWTH = 4.0
_FLOOR = 0.1  # no variable counts as smaller than this share of the typical one


class State(NamedTuple):
    """The iterate, with a multiplier and a penalty for each entry.

    Attributes:
        x: the variables, which only approach their bounds.
        y: the multipliers of the last outer update.
        penalty: the level over each entry's compliance at that update.
        scales: the magnitudes at the start.
        level: how much stiffer the penalties are than the variables.
        damping: the proximal weight, relative to the metric. It follows the step lengths.
        residual: the relative primal residual at the last outer update.
        inner: the steps since then.
    """

    x: Array
    y: Array
    penalty: Array
    scales: Scales
    level: Array
    damping: Array
    residual: Array
    inner: Array

    def with_x(self, x: Array) -> "State":
        return self._replace(x=x)


def blank(model: Model) -> State:
    x, w = jnp.zeros_like(model.form.x0), jnp.zeros(model.entries.terms.size, model.form.dtype)
    zero = jnp.zeros((), w.dtype)
    return State(x, w, w, Scales(x, w, zero), zero, zero, zero, jnp.int32(0))


def _penalties(local: Local, metric: Array, x: Array, level: Array) -> Array:
    form, compliance = local.form, local.compliance(metric)
    if not form.rows_structure.affine:  # a curved row may be flat here and steep nearby
        rows = jnp.where(local.entries.terms.pieces.low == -jnp.inf, local.values**2, 0)[: form.m]
        compliance = compliance.at[: form.m].add(divide(rows, metric @ x**2))
    return level / positive_or(local.entries.terms.pool(compliance, jnp.max), 1)


def init(model: Model, start: Point, level: Array) -> State:
    form, local = model.form, Local(model, *start)
    scales = scales_at(local, start.x)
    metric = local.curvature + scales.cost / scales.variable**2
    y = model.entries.multipliers(start, form.regularizer.pool(1 / (level * metric)))
    y = jnp.where(jnp.any(start.y != 0) | (level > FIRST_LEVEL), y, 0)
    penalty = _penalties(local, metric, scales.variable, level)
    return State(start.x, y, penalty, scales, level, 1 / level, jnp.full_like(level, jnp.inf), jnp.int32(0))


def _estimate(model: Model, state: State, w: Array) -> Array:
    return model.entries.terms.dual_prox(state.y + state.penalty * w, state.penalty)


def _outer_update(local: Local, state: State, u: Array, metric: Array) -> State:
    """Moves the multipliers and penalties on if the inner problem is solved well enough."""
    model, x = local.model, state.x
    size = positive_or(jnp.sqrt(metric @ x**2), jnp.sqrt(state.scales.cost))
    primal = jnp.sqrt(jnp.sum((u - state.y) ** 2 / state.penalty) / state.level) / size
    force = jnp.sqrt(state.level * jnp.sum(u**2 / state.penalty))
    dual = jnp.sqrt(jnp.sum((local.gradient + local.pull(u)) ** 2 / metric))
    noise = 3 * model.eps * state.level
    # Multipliers that outgrow the objective are turning into a certificate, which has to be exact.
    weight = jnp.minimum(1, divide(100 * state.scales.cost, rms(u * state.scales.entry), 1))
    # With curved rows each update moves the point where the ray balances, so x gets steps to settle there.
    fewest = 1 if local.form.rows_structure.affine else jnp.where(weight < 0.01, 4, 1)
    goal = jnp.maximum(primal * size * weight, noise * size + 30 * model.eps * force)
    is_solved = (state.inner >= fewest) & (dual <= goal)

    is_slow = (primal > state.residual / 4) | (state.inner <= 3)
    factor = jnp.where(primal < noise, 1 / _GROWTH, jnp.where(is_slow, _GROWTH, jnp.ones_like(primal)))
    # Conjugate gradients pay for a stiff penalty with more products.
    highest = model.eps ** (-0.3 if model.constants is None else -0.5)
    level = clip(state.level * factor, 1, highest)
    penalty = jnp.minimum(_penalties(local, metric, x, level), 25 * _GROWTH * state.penalty)
    updated = state._replace(y=u, penalty=penalty, level=level, residual=primal, inner=jnp.int32(0))
    return select(is_solved, updated, state)


def step(model: Model, state: State, previous: Point) -> tuple[State, Outcome]:
    """One step. The `previous` point stands in for a new one at which the functions are not finite."""
    form, entries, x = model.form, model.entries, state.x
    u = _estimate(model, state, model.values(x))
    local = Local(model, x, u)
    pressure = rms(u * state.scales.entry) * jnp.minimum(1, rms(x / state.scales.variable))
    share = metric_at(local, state.scales, x, _FLOOR, 1e-3 * pressure)
    metric = local.curvature + share
    state = _outer_update(local, state, u, metric)

    u, derivative = jax.linearize(lambda w: _estimate(model, state, w), local.values)
    gradient = local.gradient + local.pull(u)
    signs = jnp.sign(probe(u.size, u.dtype))
    diagonal = local.diagonal(jnp.abs(entries.terms.pool(signs * derivative(signs), jnp.mean)))
    shift = state.damping * share + 10 * model.eps * diagonal
    resistance = lambda dx: local.bend(dx) + local.pull(derivative(local.push(dx)))
    if model.constants is None:
        product = lambda dx: resistance(dx) + shift * dx
        solve: LinearMap = lambda rhs: conjugate_gradients(product, diagonal + shift, rhs, 0.01)
    else:
        matrix = dense.matrix_of(lambda dx: local.pull(derivative(local.push(dx))), form.n, form.dtype)
        solve = local.definite_solver(matrix, shift)
    dx = solve(-gradient)

    def slope_at(length: Array) -> Array:
        there = x + length * dx
        if form.rows_structure.affine:
            slope = _estimate(model, state, local.values + length * dw) @ dw
        else:
            w, pull = jax.vjp(model.values, there)
            slope = pull(_estimate(model, state, w))[0] @ dx + 0 * w.sum()
        if form.objective_structure.quadratic and form.rows_structure.affine:
            return slope + local.gradient @ dx + length * bend
        return slope + model.gradient(there) @ dx + 0 * form.objective(there)

    dw, bend = local.push(dx), dx @ local.bend(dx)
    is_finite = jnp.isfinite(dx.sum())
    dx = jnp.where(is_finite, dx, 0)
    length = line_search(slope_at, -gradient @ dx, jnp.ones((), form.dtype))
    factor = jnp.where(is_finite, jnp.where(length > 0.9, 0.1, jnp.where(length > 0.3, 1, 3)), 100)
    damping = clip(state.damping * factor.astype(form.dtype), model.eps**0.75, 1 / model.eps)
    state = state._replace(x=x + length * dx, damping=damping, inner=state.inner + 1)

    u = _estimate(model, state, model.values(state.x))
    short = form.regularizer.pool(1 / (state.level * metric))
    nearest = entries.first_in_domain(form.prox(state.x + short * entries.on_x(u), short), previous.x)
    # The old multipliers balanced the curved rows at another point, so there they would spoil the ray.
    row_ray = u - state.y if form.rows_structure.affine else u
    point, direction = Point(nearest, u[: form.m]), Point(dx, row_ray[: form.m])
    return state, Outcome(point, direction, metric, dx, lambda dx: dx - solve(resistance(dx)))
