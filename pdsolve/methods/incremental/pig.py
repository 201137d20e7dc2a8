"""The projected incremental gradient method."""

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
from pdsolve.model.term import Set


class PIGState(NamedTuple):
    x: Array
    first_step: Array
    mean: Mean
    steps: Array


@dataclasses.dataclass(frozen=True)
class PIG(Method):
    """Cycles through the components f_i of a `Sum`, and projects after each. A step is one pass:

        x = P_C(x - gamma_k * subgradient of f_i at x)

    C is the whole feasible set, so it must be stated by `bounds` or as a set in `regularizer`; other
    constraints are refused. A penalty adds its subgradient, and a regularizer is shared among the
    updates through its prox. For convex Lipschitz components and gamma_k of order 1 / sqrt(k), the
    objective error of the average, whose weights are gamma_k, is O(log(k) / sqrt(k)).

    Source: Nedić and Bertsekas, "Incremental subgradient methods for nondifferentiable optimization", as
    stated in Section 1 of Jalilzadeh's paper on `PDIG`.

    Attributes:
        step_size: gamma, a number or an optax schedule of the passes, counted from 0. The default
            falls as 1 / sqrt(k) from a size that allows for the slope and the curvature of the components.
    """

    step_size: Any = None

    default_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_schedules(self, "step_size")

    def init(self, form: StandardForm, start: Start) -> PIGState:
        for block in form.blocks:
            if isinstance(block.term, Set) and block.layout.size:
                what = (
                    "a set together with bounds" if block.kind == "moved" else f"the problem's {block.kind}"
                )
                raise ValueError(
                    f"PIG projects on the whole feasible set, and knows no projection for {what}. "
                    "Use PDIG, or state the feasible set as one set in regularizer."
                )
        parts = Components(form)
        x = parts.start(start.x)
        return PIGState(x, 1 / parts.scales(x).stiffness, Mean.empty(x), jnp.int32(0))

    def step(self, form: StandardForm, state: PIGState) -> PIGState:
        parts, k = Components(form), state.steps.astype(form.dtype) + 1
        gamma = size_at(self.step_size, state.steps, state.first_step / jnp.sqrt(k))

        def update(x: Array, i: Array) -> tuple[Array, None]:
            return parts.descend(x, jax.grad(parts.cost, 1)(i, x), gamma), None

        x, _ = lax.scan(update, state.x, jnp.arange(parts.count, dtype=jnp.int32))
        return PIGState(x, state.first_step, state.mean.add(x, gamma), state.steps + 1)

    def last(self, form: StandardForm, state: PIGState) -> Point:
        return _with_multipliers(form, state.x)

    def average(self, form: StandardForm, state: PIGState) -> Point:
        return _with_multipliers(form, state.mean.value(state.x))


def _with_multipliers(form: StandardForm, x: Array) -> Point:
    return Point(x, jax.grad(form.row_terms.value)(form.rows(x)))
