"""The primal-dual incremental gradient method."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.averages import Mean
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.incremental.components import Components
from pdsolve.methods.incremental.schedules import require_schedules, size_at
from pdsolve.methods.parameters import require_positive
from pdsolve.tracing.arrays import norm


class PDIGState(NamedTuple):
    x: Array
    y: Array
    seen: Array  # the last block's rows, at the point before the latest update
    first_steps: tuple[Array, Array]  # gamma and eta of the first pass
    mean: Mean
    steps: Array


@dataclasses.dataclass(frozen=True)
class PDIG(Method):
    """Cycles through the components f_i of a `Sum` and the blocks c_i of a `Stack`. A step is one pass:

        y_i     = P(y_i + eta_k * c_i(x))
        y_{i-1} = P(y_{i-1} + eta_k * (c_{i-1}(x) - c_{i-1}(x_previous)))
        x       = P_X(x - gamma_k * (subgradient of f_i at x + Dc_i' y_i))

    P projects on the dual cone and on the ball of radius `dual_bound`. The cost of an update does not
    depend on the number of components. There may be fewer blocks than components, or more, and a
    function that is not declared is read whole, once in a pass. A regularizer is shared among the
    updates through its prox; so are penalties and sets that are no cones, through the multipliers.

    Let the components be convex and Lipschitz, the blocks affine, and X compact. With a_max the largest
    norm of a block, `eta_k = 1 / (a_max sqrt(k))` and `gamma_k = 1 / (a_max + sqrt(k))`, the objective
    error and the violation of the average of the points at which the passes began are O(1/sqrt(k)).
    The components may be nonsmooth. Curved inequalities are taken too, beyond that theorem.

    Source: Jalilzadeh, "Primal-dual incremental gradient method for nonsmooth and convex optimization
    problems", Algorithm 1 and Theorem 1.

    Attributes:
        primal_step: gamma, a number or an optax schedule of the passes, counted from 0. The default
            falls as 1 / sqrt(k) from a size that allows for the slope and the curvature of the components.
        dual_step: eta, likewise. The default starts at `1 / (2 gamma_1 a_max^2)`.
        dual_bound: the most that the norm of one block's multipliers may be; see `slater_dual_bound`.
    """

    primal_step: Any = None
    dual_step: Any = None
    dual_bound: Any = math.inf

    default_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_schedules(self, "primal_step", "dual_step")
        require_positive(self, "dual_bound", infinite=True)

    def init(self, form: StandardForm, start: Start) -> PDIGState:
        parts = Components(form)
        point = Point(parts.start(start.x), start.y)
        # What a given step size makes needless here, the compiler drops.
        stiffness, block_norm = parts.scales(point.x)
        given_eta = size_at(self.dual_step, 0, stiffness / block_norm**2 * (form.m > 0))
        gamma = size_at(self.primal_step, 0, 1 / (stiffness + given_eta * block_norm**2))
        eta = size_at(self.dual_step, 0, 1 / (2 * gamma * block_norm**2))
        seen = parts.rows(jnp.int32(parts.count - 1), point.x)
        return PDIGState(*point, seen, (gamma, eta), Mean.empty(point), jnp.int32(0))

    def step(self, form: StandardForm, state: PDIGState) -> PDIGState:
        parts, decay = Components(form), lax.rsqrt(state.steps.astype(form.dtype) + 1)
        gamma = size_at(self.primal_step, state.steps, state.first_steps[0] * decay)
        eta = size_at(self.dual_step, state.steps, state.first_steps[1] * decay)

        def ascend(y: Array, i: Array, change: Array, prox_step: Array) -> Array:
            terms = parts.terms(i)
            block = jnp.where(
                parts.present(i), terms.dual_prox(parts.read(y, i) + eta * change, prox_step), 0
            )
            return parts.write(y, i, jnp.where(terms.is_set, self._bounded(block, terms.is_set), block))

        def update(carry: tuple[Array, Array, Array], i: Array) -> tuple[tuple[Array, Array, Array], None]:
            x, y, seen = carry
            (objective, rows), pull = jax.vjp(lambda x: (parts.objective(i, x), parts.rows(i, x)), x)
            if parts.count == 1:
                y = ascend(y, i, rows + (rows - seen), eta)
            else:
                previous = (i - 1) % parts.count
                # That block has had its prox. One with a vanishing step only projects on the dual cone.
                y = ascend(y, previous, parts.rows(previous, x) - seen, eta * jnp.finfo(form.dtype).eps)
                y = ascend(y, i, rows, eta)
            (direction,) = pull((jnp.ones_like(objective), parts.read(y, i)))
            return (parts.descend(x, direction, gamma), y, rows), None

        order = jnp.arange(parts.count, dtype=jnp.int32)
        (x, y, seen), _ = lax.scan(update, (state.x, state.y, state.seen), order)
        mean = state.mean.add(self.last(form, state))
        return PDIGState(x, y, seen, state.first_steps, mean, state.steps + 1)

    def _bounded(self, block: Array, counts: Array) -> Array:
        """Scaling after the projection on a cone projects on its intersection with the ball."""
        if self.dual_bound is None:
            return block
        length, bound = norm(jnp.where(counts, block, 0)), jnp.asarray(self.dual_bound, block.dtype)
        exceeds = length > bound
        return block * (jnp.where(exceeds, bound, 1) / jnp.where(exceeds, length, 1))

    def average(self, form: StandardForm, state: PDIGState) -> Point:
        return state.mean.value(self.last(form, state))
