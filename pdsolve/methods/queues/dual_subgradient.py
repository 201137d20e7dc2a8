"""The dual subgradient method, with simple and sliding averages."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.norms import curvature, jacobian_norm, largest_eigenvalue
from pdsolve.methods.averages import Mean
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.parameters import require_positive
from pdsolve.methods.queues.argmin import Argmin, Factor, check_options
from pdsolve.tracing.arrays import positive_or, select

_MARGIN = 1.1  # power iteration underestimates a norm
_GROWTH, _MOST_GROWTH, _MOST_HALVINGS = 1.1, 1e8, 60


class _Iterate(NamedTuple):
    x: Array  # x(t - 1)
    y: Array  # lambda(t)
    earlier_y: Array  # lambda(t - 1), which gave x
    rows: Array  # g(x)
    step_size: Array


class _State(NamedTuple):
    copies: _Iterate  # stacked: the iteration and, for the sliding average, a copy at half its speed
    window: Mean
    mean: Point
    steps: Array
    factor: Factor | None
    longest_step: Array


@dataclasses.dataclass(frozen=True, init=False)
class DualSubgradient(Method):
    """Gradient ascent on the dual of a strongly convex problem.

        x(t)          = argmin over X of  f(x) + lambda(t) @ g(x)
        lambda(t + 1) = max(lambda(t) + step_size * g(x(t)), 0)

    An equality has a free multiplier, and `within` and `penalty` rows take the matching prox.

    Let f be strongly convex with modulus alpha, let g be Lipschitz with modulus beta, and let a
    multiplier exist; neither function need be smooth. If `step_size <= alpha / beta^2`, the objective
    error and the violation of both averages are O(1/t). Those of the sliding average fall geometrically
    where the dual function is locally quadratic. Without strong convexity, a given step size brings the
    averages to within O(step_size) of the optimum, provided that X is bounded. Where the argmin does not
    exist, as for `-log(x)` with no upper bound, the iterates are not finite.

    Source: Yu and Neely, "On the Convergence Time of Dual Subgradient Methods for Strongly Convex
    Programs", Algorithm 1.

    Args:
        step_size: by default the inverse of the dual function's curvature: computed for a factored
            quadratic, and otherwise tracked by backtracking.
        average: "simple" averages all iterates, and "sliding" the later half. Neither keeps a history;
            the sliding one repeats the iteration at half speed, so it costs half as much again.
        argmin: the primal step in closed form, `argmin(multipliers)`, with `params` last if the problem
            has them. It accounts for the regularizer and the bounds.
        blocks: declares that the objective and the nonlinear rows are sums over this many blocks. Block
            i is the i-th of as many equal parts of each array of x: its row i, if it has that many rows.
    """

    step_size: Any
    averaging: str  # `average` is taken by the protocol
    argmin: Callable[..., Any] | None
    blocks: int

    def __init__(
        self,
        step_size: Any = None,
        average: Literal["sliding", "simple"] = "sliding",
        *,
        argmin: Callable[..., Any] | None = None,
        blocks: int = 1,
    ) -> None:
        if not isinstance(average, str) or average not in ("sliding", "simple"):
            raise ValueError(f'DualSubgradient: average must be "sliding" or "simple", not {average!r}.')
        vars(self).update(step_size=step_size, averaging=average, argmin=argmin, blocks=blocks)
        require_positive(self, "step_size")
        check_options(self)

    def init(self, form: StandardForm, start: Start) -> _State:
        self._require_solvable(form)
        argmin = Argmin(form, self, proximal=False)
        factor = argmin.factor(0.0)
        step_size = _first_step(form, argmin, factor, start.x) if self.step_size is None else self.step_size
        step_size = jnp.asarray(step_size, form.dtype)
        first = _Iterate(start.x, start.y, start.y, jnp.zeros_like(start.y), step_size)
        copies = jax.tree.map(lambda leaf: jnp.stack([leaf] * (1 + (self.averaging == "sliding"))), first)
        point = Point(start.x, start.y)
        return _State(copies, Mean.empty(point), point, jnp.int32(0), factor, _MOST_GROWTH * step_size)

    def _require_solvable(self, form: StandardForm) -> None:
        if not form.objective_structure.affine or form.regularizer.general or self.argmin is not None:
            return
        is_free = not form.has_bounds and form.regularizer.is_zero
        if self.step_size is None or is_free:
            raise ValueError(
                "DualSubgradient needs a strongly convex objective, and this one is linear. Use "
                "VirtualQueue, or give both a step_size and finite bounds for an approximate answer."
            )

    def step(self, form: StandardForm, state: _State) -> _State:
        steps, ascend = state.steps + 1, lambda now: self._ascend(form, state, now)
        if self.averaging == "simple":
            copies = jax.tree.map(lambda leaf: leaf[None], ascend(_copy(state.copies, 0)))
            window = state.window.add(_point(copies, 0))
            return state._replace(copies=copies, window=window, mean=window.value(state.mean), steps=steps)
        # Both copies run the same compiled code, so that the slow one retraces the other to the last bit.
        is_even = steps % 2 == 0
        moves = jnp.stack([jnp.ones_like(is_even), is_even])
        copies = lax.map(
            lambda pair: lax.cond(pair[0], ascend, lambda now: now, pair[1]), (moves, state.copies)
        )
        window = state.window.add(_point(copies, 0)).add(_point(copies, 1), -is_even.astype(form.dtype))
        mean = select(is_even | (steps == 1), window.value(state.mean), state.mean)
        return state._replace(copies=copies, window=window, mean=mean, steps=steps)

    def _ascend(self, form: StandardForm, state: _State, now: _Iterate) -> _Iterate:
        argmin = Argmin(form, self, proximal=False)

        def update(y: Array, step_size: Array) -> _Iterate:
            x = argmin(state.factor, y, now.x)
            rows = form.rows(x)
            return _Iterate(x, form.dual_prox(y + step_size * rows, step_size), y, rows, step_size)

        if self.step_size is not None or argmin.is_factored:
            return update(now.y, now.step_size)
        return _backtrack(form, update, now, state.longest_step)

    def last(self, form: StandardForm, state: _State) -> Point:
        return _point(state.copies, 0)

    def average(self, form: StandardForm, state: _State) -> Point:
        return state.mean._replace(x=form.clip(state.mean.x))


def _copy(copies: _Iterate, index: int) -> _Iterate:
    return jax.tree.map(lambda leaf: leaf[index], copies)


def _point(copies: _Iterate, index: int) -> Point:
    return Point(copies.x[index], copies.y[index])


def _first_step(form: StandardForm, argmin: Argmin, factor: Factor | None, x: Array) -> Array:
    if factor is not None:  # the dual is quadratic, with the Hessian -J inverse(H) J'
        jacobian = form.jacobian(x)
        dual_hessian = lambda y: jacobian.apply(argmin.times(factor.inverses, jacobian.transposed(y)))
        return positive_or(1 / (_MARGIN * largest_eigenvalue(dual_hessian, jnp.zeros(form.m, form.dtype))), 1)
    x = form.interior(x)
    return positive_or(curvature(form.objective, x, 10) / jacobian_norm(form.raw_rows, x, 10) ** 2, 1)


def _backtrack(
    form: StandardForm, update: Callable[[Array, Array], _Iterate], now: _Iterate, longest: Array
) -> _Iterate:
    """Shortens the latest dual step until it is no longer than the inverse of the curvature along it."""

    def bend_and_limit(new: _Iterate) -> tuple[Array, Array]:
        move = new.earlier_y - now.earlier_y
        return new.step_size * (now.rows - new.rows) @ move, move @ move

    def attempt(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        tries = carry[1]
        step_size = jnp.where(tries == 0, now.step_size, carry[0].step_size / 2)
        y = jnp.where(tries == 0, now.y, form.dual_prox(now.earlier_y + step_size * now.rows, step_size))
        new = update(y, step_size)
        bend, limit = bend_and_limit(new)
        return new, tries + 1, ~(bend <= limit) & (limit > 0) & (tries < _MOST_HALVINGS)

    new = lax.while_loop(lambda carry: carry[2], attempt, (now, jnp.int32(0), jnp.ones((), bool)))[0]
    bend, limit = bend_and_limit(new)
    step_size = jnp.where(2 * bend < limit, jnp.minimum(_GROWTH * new.step_size, longest), new.step_size)
    return new._replace(
        y=form.dual_prox(new.earlier_y + step_size * new.rows, step_size), step_size=step_size
    )
