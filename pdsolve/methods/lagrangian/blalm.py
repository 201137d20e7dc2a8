"""The block linearized augmented Lagrangian method."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.standard import StandardForm
from pdsolve.methods.averages import Mean
from pdsolve.methods.backtracking import Trial, backtrack
from pdsolve.methods.base import Method, Point, Start
from pdsolve.methods.lagrangian import augmented
from pdsolve.methods.lagrangian.augmented import Augmented
from pdsolve.methods.lagrangian.partition import Block, Partition, Parts, columns_of, evaluate
from pdsolve.methods.parameters import draw, require_count, require_key, require_positive
from pdsolve.tracing.arrays import when

_REFRESH = 16  # passes after which the products are computed anew, so that rounding does not pile up


class BLALMState(NamedTuple):
    x: Array
    y: Array
    columns: Parts  # constant
    products: Parts
    beta: Array
    eta: Array  # one for each block
    mean: Mean
    anchor: Point  # where beta was last chosen
    steps: Array


@dataclasses.dataclass(frozen=True)
class BLALM(Method):
    """`LALM` on one block of variables at a time. A step is as many updates as there are blocks:

        i    = a block, drawn uniformly
        x_i+ = prox_{r_i / eta_i}(x_i - grad_i F(x, y, z) / eta_i)
        y+   = y + rho_y * h(x+)                        equalities
        z+   = z + rho_z * max(-z / beta, g(x+))        inequalities

    With n blocks, `rho_y <= beta / n`, `rho_z <= beta / (2 n)` and each eta_i above the curvature of
    F in its block, the expected objective error and violation of the average are O(1/t). That average
    gives the latest iterate the weight 1, and the result of every earlier update the weight 1 / n.

    For a function declared as a `Composite` the product is maintained, and an update touches only the
    block's columns, of which a second copy is kept. Any other function is evaluated and differentiated
    in full at every update, so its share of a step costs about n steps of `LALM`.

    Source: Xu, "First-order methods for constrained convex programming based on linearized augmented
    Lagrangian function", Algorithm 2, with the backtracking test (64), and Theorem 4.2.

    Attributes:
        blocks: the number of consecutive blocks of the flattened x; by default 10, or as many as fit.
            Entries that the regularizer couples stay together.
        beta: the penalty parameter; by default the least that the given dual steps allow. If none of
            the parameters is given, it is chosen and revised as in `LALM`.
        rho_y: the dual step of the equalities; by default `beta / n`.
        rho_z: the dual step of all other rows; by default `beta / (2 n)`.
        eta: a fixed inverse step size, or one for each block. By default eta_i is multiplied by 1.5
            whenever (64) fails.
        key: the `jax.random` key that draws the blocks; by default `jax.random.key(0)`.
        initial_eta: where those searches start; by default 1 / n of the curvature of F at the start.
    """

    blocks: int | None = None
    beta: Any = None
    rho_y: Any = None
    rho_z: Any = None
    eta: Any = None
    key: Any = None
    initial_eta: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.blocks is not None:
            require_count(self, "blocks")
        require_positive(self, "beta", "rho_y", "rho_z")
        require_positive(self, "eta", "initial_eta", vector=True)
        require_key(self)
        augmented.require_consistent(self)

    def init(self, form: StandardForm, start: Start) -> BLALMState:
        n, point = Partition(form, self.blocks).count, Point(form.interior(start.x), start.y)
        for name, eta in [("eta", self.eta), ("initial_eta", self.initial_eta)]:
            if eta is not None and jnp.shape(eta) not in ((), (n,)):
                raise ValueError(f"BLALM: {name} has {len(eta)} entries, but there are {n} blocks.")
        beta = augmented.first_beta(self, form, point, start.memory[f"BLALM{n}.beta"], _shares(n))
        eta = augmented.first_eta(self, Augmented(form, beta), point, start.memory[f"BLALM{n}.eta"])
        columns = columns_of(form)
        products = _products(columns, point.x)
        return BLALMState(*point, columns, products, beta, eta, Mean.empty(point), point, jnp.int32(0))

    def step(self, form: StandardForm, state: BLALMState) -> BLALMState:
        if augmented.revises_beta(self, form):
            state = _revised_if_due(form, state)
        partition, F = Partition(form, self.blocks), Augmented(form, state.beta)
        n = partition.count
        rho = augmented.dual_steps(self, F, _shares(n))

        def update(carry: Any, turn: tuple[Array, Array]) -> tuple[Any, None]:
            (x, y, products, eta, pass_mean), (i, share) = carry, turn
            block = partition.block(i)
            columns = jax.tree.map(block.of, state.columns)
            new, _, (rows, products), eta_i = self._descend(F, block, columns, Point(x, y), products, eta[i])
            pass_mean = block.put(pass_mean, block.of(pass_mean) + share * (new - block.of(x)))
            return (
                block.put(x, new),
                F.ascend(rows, y, rho),
                products,
                eta.at[i].set(eta_i),
                pass_mean,
            ), None

        # A move shows in this share of the pass's iterates, so their mean needs no pass over all of x.
        turns = draw(self.key, state.steps, (n,), n), jnp.arange(n, 0, -1, dtype=form.dtype) / n
        first = state.x, state.y, state.products, state.eta, state.x
        (x, y, products, eta, pass_mean), _ = lax.scan(update, first, turns)
        steps, mean = state.steps + 1, state.mean.add(Point(pass_mean, y))
        products = lax.cond(steps % _REFRESH == 0, lambda: _products(state.columns, x), lambda: products)
        return state._replace(x=x, y=y, products=products, eta=eta, mean=mean, steps=steps)

    def _descend(
        self, F: Augmented, block: Block, columns: Parts, point: Point, products: Parts, eta: Array
    ) -> Trial:
        """The prox-gradient step in one block. Its `extra` holds the new rows and products."""
        form, old = F.form, block.of(point.x)

        def visit(new: Array, products: Parts) -> tuple[Array, Any]:
            objective, rows = evaluate(form, block.put(point.x, new), products)
            return objective + F.penalty(rows, point.y), (rows, products)

        def move_to(new: Array) -> tuple[Array, Any]:
            moved = jax.tree.map(jnp.add, products, _products(columns, new - old))
            if form.objective_structure.quadratic and form.rows_structure.quadratic:
                return visit(new, moved)
            # On the edge of its domain a root is finite, but has no slope to go on from.
            (value, extra), slopes = jax.value_and_grad(visit, (0, 1), has_aux=True)(new, moved)
            has_slope = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(slopes)))
            return jnp.where(has_slope, value, jnp.inf), extra

        (value, extra), (direct, through) = jax.value_and_grad(visit, (0, 1), has_aux=True)(old, products)
        gradient = sum(jax.tree.leaves(jax.tree.map(jnp.matmul, columns, through)), direct)
        gradient, prox = jnp.where(block.inside, gradient, 0), partial(block.prox, point.x)
        if self.eta is None:
            return backtrack(move_to, prox, Trial(old, value, extra, eta), gradient)
        new = prox(old - gradient / eta, 1 / eta)
        return Trial(new, *move_to(new), eta)

    def average(self, form: StandardForm, state: BLALMState) -> Point:
        last = self.last(form, state)
        return state.mean.add(last, 1 - 1 / state.eta.size).value(last)

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        n = Partition(form, self.blocks).count
        return {f"BLALM{n}.beta": jnp.zeros((), form.dtype), f"BLALM{n}.eta": jnp.zeros(n, form.dtype)}

    def remember(self, form: StandardForm, state: BLALMState) -> dict[str, Array]:
        return {f"BLALM{state.eta.size}.beta": state.beta, f"BLALM{state.eta.size}.eta": state.eta}


def _shares(blocks: int) -> tuple[float, float]:
    """The largest `rho_y / beta` and `rho_z / beta` of Theorem 4.2."""
    return 1 / blocks, 1 / (2 * blocks)


def _products(columns: Parts, x: Array) -> Parts:
    return jax.tree.map(lambda transposed: x @ transposed, columns)


def _revised_if_due(form: StandardForm, state: BLALMState) -> BLALMState:
    point = Point(state.x, state.y)

    def revise(_: Any) -> tuple[Array, Array, Mean, Point]:
        beta, eta = augmented.revised(Augmented(form, state.beta), state.anchor, point)
        return beta, jnp.full_like(state.eta, eta / state.eta.size), Mean.empty(point), point

    kept = state.beta, state.eta, state.mean, state.anchor
    beta, eta, mean, anchor = when(augmented.is_revision_due(state.steps), revise, kept)
    return state._replace(beta=beta, eta=eta, mean=mean, anchor=anchor)
