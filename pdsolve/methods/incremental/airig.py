"""The averaged iteratively regularized incremental gradient method."""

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
from pdsolve.tracing.arrays import known

# The default gamma holds for about this many passes: gamma * eta, which moves the objective, fades fast.
_PLATEAU = 100


class AIRIGState(NamedTuple):
    x: Array
    first_sizes: tuple[Array, Array]  # gamma and eta of the first pass
    mean: Mean
    steps: Array


@dataclasses.dataclass(frozen=True)
class AIRIG(Method):
    """Descends on the infeasibility plus a fading multiple of the objective. A step is one pass:

        x = P_X(x - gamma_k * (grad d_i(x) + eta_k * subgradient of f_i at x))

    f_i is a component of a `Sum`, and d_i is half the squared distance of block i of a `Stack` from its
    set; `PDIG` says how other problems are read. A penalty counts as part of the objective. For convex
    Lipschitz components and a compact X, with gamma_k of order k^-0.5 and eta_k of order k^-b for
    0 < b < 0.5, the average has a suboptimality of O(k^(b - 0.5)) and an infeasibility of O(k^-b).
    The method keeps no multipliers: those that it reports are the violations divided by eta_k.

    Source: Kaushik and Yousefian, "A projection-free incremental gradient method for large-scale
    constrained optimization" (aIR-IG), a baseline in Jalilzadeh's paper on `PDIG`.

    Attributes:
        step_size: gamma, a number or an optax schedule of the passes, counted from 0. The default
            falls as 1 / sqrt(k) from a size that is safe for both terms.
        regularization: eta, likewise. The default falls as k^-0.25 from a size that balances them.
        weight_power: the average weighs the result of pass k by `gamma_k ** weight_power`; in [0, 1).
    """

    step_size: Any = None
    regularization: Any = None
    weight_power: Any = dataclasses.field(default=0.0, kw_only=True)

    default_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_schedules(self, "step_size", "regularization")
        power = known(self.weight_power)
        if power is not None:
            if power.shape or power.dtype.kind not in "iuf" or not 0 <= power < 1:
                raise ValueError(f"AIRIG: weight_power must be a number in [0, 1), but is {power}.")
            object.__setattr__(self, "weight_power", float(power))

    def init(self, form: StandardForm, start: Start) -> AIRIGState:
        parts = Components(form)
        x = parts.start(start.x)
        stiffness, block_norm = parts.scales(x)
        gamma = size_at(self.step_size, 0, 1 / (2 * block_norm**2))
        eta = size_at(self.regularization, 0, 1 / (2 * gamma * stiffness))
        return AIRIGState(x, (1 / (block_norm**2 + eta * stiffness), eta), Mean.empty(x), jnp.int32(0))

    def _sizes(self, state: AIRIGState, count: Array) -> tuple[Array, Array]:
        (gamma, eta), k = state.first_sizes, count.astype(state.x.dtype)
        gamma = size_at(self.step_size, count, gamma / (1 + k / _PLATEAU) ** 0.5)
        return gamma, size_at(self.regularization, count, eta / (1 + k) ** 0.25)

    def step(self, form: StandardForm, state: AIRIGState) -> AIRIGState:
        parts, (gamma, eta) = Components(form), self._sizes(state, state.steps)

        def update(x: Array, i: Array) -> tuple[Array, None]:
            (_, rows), pull = jax.vjp(lambda x: (parts.cost(i, x), parts.rows(i, x)), x)
            (direction,) = pull((eta, rows - parts.terms(i).project(rows)))
            return parts.descend(x, direction, gamma, eta), None

        x, _ = lax.scan(update, state.x, jnp.arange(parts.count, dtype=jnp.int32))
        mean = state.mean.add(x, gamma ** jnp.asarray(self.weight_power, form.dtype))
        return AIRIGState(x, state.first_sizes, mean, state.steps + 1)

    def last(self, form: StandardForm, state: AIRIGState) -> Point:
        return self._with_multipliers(form, state, state.x)

    def average(self, form: StandardForm, state: AIRIGState) -> Point:
        return self._with_multipliers(form, state, state.mean.value(state.x))

    def _with_multipliers(self, form: StandardForm, state: AIRIGState, x: Array) -> Point:
        rows, (_, eta) = form.rows(x), self._sizes(state, jnp.maximum(state.steps - 1, 0))
        return Point(x, (rows - form.row_terms.project(rows)) / eta + jax.grad(form.row_terms.value)(rows))
