"""The virtual-queue method with a gradient step in place of the argmin."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.norms import curvature, jacobian_norm
from pdsolve.methods.backtracking import Trial, backtrack
from pdsolve.methods.base import Start
from pdsolve.methods.parameters import require_positive
from pdsolve.methods.queues.virtual_queue import QueueMethod, Queues
from pdsolve.tracing.arrays import positive_or


class _State(NamedTuple):
    queues: Queues
    eta: Array


@dataclasses.dataclass(frozen=True)
class LinearizedVirtualQueue(QueueMethod):
    """One prox-gradient step against virtual queues, for smooth problems.

        phi(u) = f(u) + (Q + g(x)) @ g(u)
        x+     = prox(x - grad phi(x) / eta)
        Q+     = max(-g(x+), Q + g(x+))

    Other kinds of rows, and the multipliers, are as in `VirtualQueue`.

    Let g be Lipschitz with modulus beta, and let a multiplier exist. If eta exceeds beta^2 plus the
    Lipschitz constant of grad phi at every step, the objective error and the violation of the running
    mean are O(1/t).

    Source: Yu and Neely's primal-dual method, as PD-YN in (69) of Xu, "First-order methods for constrained
    convex programming based on linearized augmented Lagrangian function".

    Args:
        eta: the inverse step size. By default it is multiplied by 1.5 until the condition above holds
            along the step.
        initial_eta: starts Xu's backtracking instead, which tests the curvature of phi alone. It is blind
            to beta, so with linear rows start at beta^2 or more.
    """

    eta: Any = None
    _: dataclasses.KW_ONLY
    initial_eta: Any = None

    def __post_init__(self) -> None:
        require_positive(self, "eta", "initial_eta")
        if self.eta is not None and self.initial_eta is not None:
            raise ValueError(
                "LinearizedVirtualQueue: give eta to hold it fixed or initial_eta to search, not both."
            )

    def init(self, form: StandardForm, start: Start) -> _State:
        x, eta = form.interior(start.x), self.initial_eta if self.eta is None else self.eta
        if eta is None:
            eta = positive_or(
                jacobian_norm(form.raw_rows, x) ** 2, positive_or(curvature(form.objective, x), 1)
            )
        return _State(Queues.at(form, x, start.y), jnp.asarray(eta, form.dtype))

    def step(self, form: StandardForm, state: _State) -> _State:
        now, eta = state
        gradient = form.lagrangian_gradient(now.x, now.y)
        if self.eta is not None:
            x = form.prox(now.x - gradient / eta, 1 / eta)
            return _State(now.moved_to(form, x, form.rows(x)), eta)

        def tested(x: Array) -> tuple[Array, Array]:
            rows = form.rows(x)
            phi = form.objective(x) + now.y @ rows
            # This term has no slope at the current point, and the curvature beta^2.
            return (phi + jnp.sum((rows - now.rows) ** 2) / 2 if self.initial_eta is None else phi), rows

        here = Trial(now.x, form.objective(now.x) + now.y @ now.rows, now.rows, eta)
        new = backtrack(tested, form.prox, here, gradient)
        return _State(now.moved_to(form, new.x, new.extra), new.eta)
