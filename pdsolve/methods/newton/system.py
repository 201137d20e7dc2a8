"""The problem's derivatives at a point: as dense matrices, as sparse ones, or only as products."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.form.enlarged import NO_LINKS, Links
from pdsolve.form.standard import StandardForm
from pdsolve.linalg import dense
from pdsolve.linalg.operators import Derivative, Diagonal, Matrix, Operator
from pdsolve.linalg.sparse.costs import PROGRAM
from pdsolve.methods.base import Point
from pdsolve.methods.newton.entries import Entries
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.tracing.loss import Loss

LinearMap = Callable[[Array], Array]


class Constants(NamedTuple):
    """The matrices that do not change from step to step, where they are worth holding.

    A dense one is held as its transpose, from which a step's matrix is formed without a copy.
    """

    hessian: Any = None
    jacobian: Any = None


class Sparsity(Protocol):
    """Knows where the derivatives have entries, and how to factor a system of them."""

    def jacobian(self, products: Operator) -> Operator: ...

    def hessian(self, products: Operator) -> Operator: ...

    def inverse(self, local: "Local", stiffness: Stiffness, diagonal: Array) -> Callable[..., Any]: ...


class Tether(NamedTuple):
    """The term `sum(weight * (x - home)^2) / 2`, which joins an objective that has no floor."""

    home: Array
    weight: Array


class Outcome(NamedTuple):
    """What a barrier or semismooth step gives besides its state.

    Attributes:
        point: the point that the new state stands for.
        direction: the step in x and in the rows' multipliers, before it was shortened.
        metric: the stiffness of each variable.
        heading: where x is going, if it runs away.
        flatten: removes from that what the step's curvature and active rows resist.
    """

    point: Point
    direction: Point
    metric: Array
    heading: Array
    flatten: LinearMap


def is_dense(form: StandardForm) -> bool:
    return form.m * form.n <= max(PROGRAM * form.rows_structure.cost, 2**14)


def constants_of(form: StandardForm, plan: Sparsity | None) -> Constants:
    model, origin = Model(form, Constants(), plan), jnp.zeros_like(form.x0)
    held = lambda matrix: matrix.dense().T if plan is None else matrix
    has_hessian = form.is_quadratic and not form.is_separable
    has_jacobian = form.rows_structure.affine and (plan is not None or is_dense(form))
    return Constants(
        held(model.hessian(origin, jnp.zeros(form.m, form.dtype))) if has_hessian else None,
        held(model.jacobian(origin)) if has_jacobian else None,
    )


class Model:
    """A problem as Newton steps see it. Matrices are sparse with a `plan`, and absent without `constants`."""

    def __init__(
        self,
        form: StandardForm,
        constants: Constants | None,
        plan: Sparsity | None,
        tether: Tether | None = None,
        links: Links = NO_LINKS,
    ) -> None:
        self.form, self.constants, self.plan, self.tether = form, constants, plan, tether
        self.links = NO_LINKS if form.is_quadratic else links  # only a domain needs them to hold on the way
        self.entries, self.eps = Entries(form), float(jnp.finfo(form.dtype).eps)

    def values(self, x: Array) -> Array:
        return self.entries.stack(self.form.rows(x), x)

    def gradient(self, x: Array) -> Array:
        pull = 0 if self.tether is None else self.tether.weight * (x - self.tether.home)
        return self.form.stated_gradient(x) + pull

    def jacobian(self, x: Array) -> Operator:
        if self.constants is not None and self.constants.jacobian is not None:
            return _operator(self.constants.jacobian)
        products = self.form.jacobian(x)
        if self.plan is not None:
            return self.plan.jacobian(products)
        return Matrix(products.dense()) if self.constants is not None and is_dense(self.form) else products

    def hessian(self, x: Array, y: Array, lagrangian: Callable[[Array], Array] | None = None) -> Operator:
        """That of the Lagrangian, or of a `lagrangian` that stands in for one that is not quadratic."""
        if self.constants is not None and self.constants.hessian is not None:
            return _operator(self.constants.hessian)
        if lagrangian is None:
            products = self.form.hessian(x, y[: self.form.m])
        else:
            products = self.form.hessian_of(jax.grad(lagrangian), x, self.form.is_separable)
        if self.constants is None or isinstance(products, Diagonal):
            return products
        if self.plan is not None:
            return self.plan.hessian(products)
        if isinstance(products, Matrix):
            return products
        if len(x) <= dense.COLUMNS_AT_ONCE or (isinstance(products, Derivative) and products.holds_a_matrix):
            return Matrix(products.dense().T)
        return Matrix(dense.matrix_of(products.apply, len(x), x.dtype))


def _operator(held: Any) -> Operator:
    return held if isinstance(held, Operator) else Matrix(held.T)


def _reweighted(form: StandardForm, x: Array, y: Array, share: Array) -> Callable[[Array], Array] | None:
    """The Lagrangian with that share of its reweighted squares, if it has any residuals."""
    if form.is_polynomial:
        return None
    loss = Loss(lambda x: form.objective(x) + form.pressure(x, y), x)
    return loss.reweighted(x, share) if loss.residuals else None


class Local:
    """The model's first and second derivatives at `x`, with the rows' curvature weighted by `y`.

    The Hessian includes the share `reweighting` of the reweighted squares of the Lagrangian's residuals.
    """

    def __init__(self, model: Model, x: Array, y: Array, reweighting: Array | None = None) -> None:
        self.model, self.form, self.entries = model, model.form, model.entries
        self.values, self.gradient = model.values(x), model.gradient(x)
        lagrangian = None if reweighting is None else _reweighted(model.form, x, y, reweighting)
        self.is_reweighted = lagrangian is not None
        self.jacobian, self.hessian = model.jacobian(x), model.hessian(x, y, lagrangian)
        self.tension = 0 if model.tether is None else model.tether.weight
        self.curvature = self.hessian.diagonal(jnp.ones_like(x)) + self.tension

    def with_jacobian_at(self, x: Array) -> "Local":
        moved = copy.copy(self)
        moved.jacobian = self.model.jacobian(x)
        return moved

    def bend(self, dx: Array) -> Array:
        return self.hessian.apply(dx) + self.tension * dx

    def push(self, dx: Array) -> Array:
        """The change of the entries."""
        return self.entries.stack(self.jacobian.apply(dx), dx)

    def pull(self, y: Array) -> Array:
        """The transpose of `push`."""
        return self.jacobian.transposed(y[: self.form.m]) + self.entries.on_x(y)

    def compliance(self, metric: Array) -> Array:
        """How far a unit multiplier moves its entry, if the variables resist with the stiffness `metric`."""
        return self.entries.stack(self.jacobian.row_squares(1 / metric), 1 / metric)

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of H + J' D J."""
        return (
            self.curvature + self.jacobian.column_squares(weights[: self.form.m]) + self.entries.on_x(weights)
        )

    def definite_solver(self, matrix: Array, diagonal: Array) -> LinearMap:
        """Factors the sum of H and these. If that is not definite, solutions are NaN."""
        return dense.definite_solver(matrix + self.hessian.dense() + jnp.diag(diagonal + self.tension))
