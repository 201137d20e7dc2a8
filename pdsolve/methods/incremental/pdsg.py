"""The primal-dual stochastic gradient method."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.averages import Mean
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.incremental.components import Components
from pdsolve.methods.incremental.schedules import require_schedules, size_at
from pdsolve.methods.parameters import draw, require_key, require_positive
from pdsolve.tracing.arrays import divide

_MOST_UPDATES = 2**31 - 1  # a schedule's count has 32 bits


class PDSGState(NamedTuple):
    x: Array
    y: Array
    first_step: Array
    beta: Array
    mean: Mean
    steps: Array


@dataclasses.dataclass(frozen=True)
class PDSG(Method):
    """A stochastic gradient step on the augmented Lagrangian. A step is one update for each component:

        l, i, j = a component and two blocks, drawn uniformly and independently
        x       = P_X(x - alpha_t * (subgradient of f_l at x + Dc_i' max(z_i + beta * c_i(x), 0)))
        z_j     = z_j + rho_t * max(-z_j / beta, c_j(x))

    Equalities, sets and penalties put their own prox in the place of the maximum; `PDIG` says how a
    problem is cut into components and blocks. For convex functions with bounded subgradients,
    `rho_t <= beta` and steps of order 1 / sqrt(t), the expected objective error and violation of the
    average, whose weights are alpha_t, are O(1/sqrt(t)) up to a logarithm.

    Source: Xu, "Primal-dual stochastic gradient method for convex programs with many functional
    constraints", without its adaptive scaling; a baseline in Jalilzadeh's paper on `PDIG`.

    Attributes:
        primal_step: alpha, a number or an optax schedule. Its count is that of the updates, from 0, and
            not of the passes. The default falls as 1 / sqrt(t) from a size that suits the components.
        dual_step: rho, likewise. The default starts at `beta`.
        beta: the penalty parameter; by default as large as alpha allows, and at least the first rho.
        key: the `jax.random` key that draws the indices; by default `jax.random.key(0)`.
    """

    primal_step: Any = None
    dual_step: Any = None
    beta: Any = None
    key: Any = None

    default_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_schedules(self, "primal_step", "dual_step")
        require_positive(self, "beta")
        require_key(self)

    def init(self, form: StandardForm, start: Start) -> PDSGState:
        parts = Components(form)
        point = Point(parts.start(start.x), start.y)
        stiffness, block_norm = parts.scales(point.x)
        beta = 1 / (2 * size_at(self.primal_step, 0, 1 / (2 * stiffness)) * block_norm**2)
        beta = size_at(self.beta, 0, jnp.maximum(beta, size_at(self.dual_step, 0, beta)))
        return PDSGState(
            *point, 1 / (stiffness + beta * block_norm**2), beta, Mean.empty(point), jnp.int32(0)
        )

    def step(self, form: StandardForm, state: PDSGState) -> PDSGState:
        parts, beta = Components(form), state.beta
        m = parts.count
        counts = jnp.minimum(state.steps, _MOST_UPDATES // m - 1) * m + jnp.arange(m, dtype=jnp.int32)
        decay = lax.rsqrt(1 + counts.astype(form.dtype) / m)
        alphas = jax.vmap(lambda t, d: size_at(self.primal_step, t, state.first_step * d))(counts, decay)
        rhos = jax.vmap(lambda t, d: size_at(self.dual_step, t, beta * d))(counts, decay)

        def pressure(z: Array, i: Array, rows: Array) -> Array:
            return parts.terms(i).dual_prox(parts.read(z, i) + beta * rows, beta)

        def update(carry: tuple[Array, Array, Array], turn: Any) -> tuple[tuple[Array, Array, Array], None]:
            (x, z, total), ((l, i, j), alpha, rho) = carry, turn
            (objective, rows), pull = jax.vjp(lambda x: (parts.objective(l, x), parts.rows(i, x)), x)
            (direction,) = pull((jnp.ones_like(objective), pressure(z, i, rows)))
            x, old = parts.descend(x, direction, alpha), parts.read(z, j)
            z = parts.write(z, j, old + rho / beta * (pressure(z, j, parts.rows(j, x)) - old))
            return (x, z, total + alpha * (x - state.x)), None

        turns = draw(self.key, state.steps, (m, 3), m), alphas, rhos
        (x, z, total), _ = lax.scan(update, (state.x, state.y, jnp.zeros_like(state.x)), turns)
        mean = state.mean.add(Point(state.x + divide(total, alphas.sum()), z), alphas.sum())
        return PDSGState(x, z, state.first_step, beta, mean, state.steps + 1)

    def average(self, form: StandardForm, state: PDSGState) -> Point:
        return state.mean.value(self.last(form, state))
