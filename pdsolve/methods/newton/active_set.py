"""Full semismooth Newton steps under a very stiff penalty, for quadratic programs.

Each step holds the entries that seem active at their limits and solves for the rest. Once that guess is
right, the problem is solved. Nothing makes the guesses settle, so they are only tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.methods.base import Point
from pdsolve.methods.newton.factors import factor
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.methods.newton.system import Local, Model
from pdsolve.tracing.arrays import clip, divide


class State(NamedTuple):
    """The iterate, with a multiplier for each entry; neither need lie within its limits."""

    x: Array
    y: Array
    misfit: Array  # how wrong the last guess has proved, relative to the iterate


def step(model: Model, state: State, metric: Array) -> tuple[State, Point, Array]:
    """The next state, the point that it stands for, and whether the step was sound."""
    form, pieces, (x, y, _) = model.form, model.entries.terms.pieces, state
    low, high, slope_below, slope_above = pieces
    least = jnp.where(low == -jnp.inf, 0, slope_below)
    most = jnp.where(high == jnp.inf, 0, slope_above)
    local = Local(model, x, clip(y, least, most))
    w, compliance = local.values, local.compliance(metric)

    # A multiplier of the wrong sign releases its entry, and does not throw it to the opposite limit.
    reach = jnp.where(low < high, (high - low) / 2, jnp.inf)
    ahead = w + clip(compliance * y, -reach, reach)
    guess = pieces.dual_prox(divide(ahead, compliance), divide(1, compliance, 1))
    is_held = (
        (slope_below < guess) & (guess < slope_above) & ((guess != 0) | (low == high)) & (compliance > 0)
    )
    penalty = jnp.where(is_held, divide(1, model.eps**0.55 * compliance), 0)
    y = jnp.where(is_held, y + penalty * (w - jnp.where(guess > 0, high, low)), guess)

    shift = model.eps * (2 * local.diagonal(penalty) + 100 * metric)
    diagonal = shift + model.entries.on_x(penalty)
    inverse = factor(local, Stiffness(penalty[: form.m]), diagonal, 0).inverse
    dx, _ = inverse(-local.gradient - local.pull(y), jnp.zeros(form.m, form.dtype))
    dw = local.push(dx)
    x, w, y = x + dx, w + dw, y + penalty * dw
    miss = w - pieces.prox(w + compliance * y, compliance)
    misfit = jnp.sqrt(jnp.sum(divide(miss**2, compliance)) / (metric @ x**2 + compliance @ y**2))

    # Where the held entries leave a direction without curvature, only the shift limits the step.
    forces = jnp.sum(local.gradient**2 / metric + metric * state.x**2 + local.bend(dx) ** 2 / metric)
    is_sound = jnp.sum((shift * dx) ** 2 / metric) <= 1e-3 * forces
    short = model.eps**0.75 / metric
    point = Point(form.prox(x + short * model.entries.on_x(y), short), clip(y, least, most)[: form.m])
    return State(x, y, misfit), point, is_sound & jnp.isfinite(x.sum() + y.sum())
