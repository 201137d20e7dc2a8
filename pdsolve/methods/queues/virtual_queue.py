"""The virtual-queue method, and the queues that its linearized form shares."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.norms import jacobian_norm
from pdsolve.methods.averages import Mean
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.parameters import require_positive
from pdsolve.methods.queues.argmin import Argmin, Factor, check_options
from pdsolve.tracing.arrays import positive_or

_MARGIN = 1.1  # power iteration underestimates a norm
_LEAST_ALPHA = 1e-3  # where the search starts if no row has a slope at the start
_ROUNDING = 100  # units in the last place by which a change in the rows may be wrong


class Queues(NamedTuple):
    """An iterate with its virtual queues Q, kept as `y = Q + rows`: the estimate of the multipliers."""

    x: Array
    y: Array
    rows: Array
    mean: Mean

    @classmethod
    def at(cls, form: StandardForm, x: Array, y: Array) -> "Queues":
        """On a cold start, Q = max(0, -g(x)) for an inequality and zero for an equality."""
        rows = form.rows(x)
        return cls(x, form.dual_prox(y + rows, 1.0), rows, Mean.empty(Point(x, y)))

    def moved_to(self, form: StandardForm, x: Array, rows: Array) -> "Queues":
        """For an inequality this is Q+ = max(-g, Q + g), that is, Q+ + g = max(0, Q + 2 g)."""
        queue = self.y - self.rows
        y = form.dual_prox(queue + 2 * rows, 1.0)
        return Queues(x, y, rows, self.mean.add(Point(x, y)))


class QueueMethod(Method):
    """A method whose state has `Queues` under the name `queues`."""

    def last(self, form: StandardForm, state: Any) -> Point:
        return Point(state.queues.x, state.queues.y)

    def average(self, form: StandardForm, state: Any) -> Point:
        return state.queues.mean.value(self.last(form, state))


class _State(NamedTuple):
    queues: Queues
    alpha: Array
    factor: Factor | None


@dataclasses.dataclass(frozen=True)
class VirtualQueue(QueueMethod):
    """A proximal primal step against virtual queues, for any convex problem.

        x(t)     = argmin over X of  f(x) + (Q(t) + g(x(t - 1))) @ g(x) + alpha * |x - x(t - 1)|^2
        Q(t + 1) = max(-g(x(t)), Q(t) + g(x(t)))

    The queue of an equality starts at zero and takes no maximum; `within` and `penalty` rows take the
    matching prox. The multipliers are `Q(t + 1) + g(x(t))`.

    Let g be Lipschitz with modulus beta, and let a multiplier exist; neither f nor g need be smooth. If
    `alpha > beta^2 / 2`, the objective error and the violation of the running mean are O(1/t).

    Source: Yu and Neely, "A Simple Parallel Algorithm with an O(1/t) Convergence Rate for General Convex
    Programs", Algorithm 1.

    Args:
        alpha: by default a little over `beta^2 / 2`. For nonlinear rows beta is measured at the start,
            and alpha is doubled whenever a step shows it to be larger.
        argmin: the primal step in closed form, `argmin(multipliers, previous_x, alpha)`, with `params`
            last if the problem has them. It accounts for the regularizer and the bounds.
        blocks: declares that the objective and the nonlinear rows are sums over this many blocks. Block
            i is the i-th of as many equal parts of each array of x: its row i, if it has that many rows.
    """

    alpha: Any = None
    _: dataclasses.KW_ONLY
    argmin: Callable[..., Any] | None = None
    blocks: int = 1

    def __post_init__(self) -> None:
        require_positive(self, "alpha")
        check_options(self)

    def init(self, form: StandardForm, start: Start) -> _State:
        alpha = self.alpha
        if alpha is None:
            beta = jacobian_norm(form.raw_rows, form.interior(start.x))
            alpha = positive_or(_MARGIN * beta**2 / 2, _LEAST_ALPHA)
        alpha = jnp.asarray(alpha, form.dtype)
        return _State(
            Queues.at(form, start.x, start.y), alpha, Argmin(form, self, proximal=True).factor(alpha)
        )

    def step(self, form: StandardForm, state: _State) -> _State:
        now, argmin = state.queues, Argmin(form, self, proximal=True)

        def primal_step(alpha: Array) -> tuple[Array, Array]:
            x = argmin(state.factor, now.y, now.x, alpha)
            return x, form.rows(x)

        if self.alpha is not None or form.rows_structure.affine:
            return state._replace(queues=now.moved_to(form, *primal_step(state.alpha)))
        x, rows, alpha = _search(primal_step, now, state.alpha)
        return state._replace(queues=now.moved_to(form, x, rows), alpha=alpha)


def _search(
    primal_step: Callable[[Array], tuple[Array, Array]], now: Queues, alpha: Array
) -> tuple[Array, Array, Array]:
    """Doubles alpha until `|g(x+) - g(x)|^2 <= 2 alpha |x+ - x|^2`, which is all that the proof asks."""
    limits, length = jnp.finfo(alpha.dtype), jnp.linalg.norm
    noise = _ROUNDING * float(limits.eps)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        alpha = 2 * carry[2]
        x, rows = primal_step(alpha)
        allowed = jnp.sqrt(2 * alpha) * (length(x - now.x) + noise * length(now.x)) + noise * length(now.rows)
        can_help = jnp.isfinite(allowed) & jnp.isfinite(now.y).all()
        return x, rows, alpha, ~(length(rows - now.rows) <= allowed) & can_help

    first: tuple[Array, ...] = now.x, now.rows, alpha / 2, jnp.ones((), bool)
    x, rows, alpha, _ = lax.while_loop(lambda carry: carry[3], attempt, first)
    return x, rows, alpha
