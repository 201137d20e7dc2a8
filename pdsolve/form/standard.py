"""The one form that methods see:  min f(x) + r(x) + phi(c(x))  over a flat x."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.flat_term import FlatTerm
from pdsolve.form.quadratic_rows import Anchor, QuadraticRows, quadratic_rows
from pdsolve.form.scaling import FOR_ZERO, Units, equilibrate
from pdsolve.linalg.operators import Derivative, Diagonal, Matrix, Operator
from pdsolve.model import arguments
from pdsolve.model.problem import Problem
from pdsolve.model.sets import Box
from pdsolve.model.solution import Multipliers
from pdsolve.model.term import Set, Term
from pdsolve.tracing.arrays import Layout, PyTree, clip, finite_part, join, largest, probe, select
from pdsolve.tracing.condensing import condensed
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.structure import FEW_PASSES, Structure, analyze, work

_DENSE_ENTRIES = 2**18  # the largest matrix that a first-order method works out: it has to stay in cache


class RowBlock(NamedTuple):
    """The rows of c that one of the user's functions gives.

    Attributes:
        kind: "inequality", "equality", "within", "penalty", or "moved" for a regularizer that has no
            joint prox with the bounds on its variable.
        fn: the function, of the pytree x and any params.
        term: what acts on its values.
        layout: the structure of its output.
        start: the index of its first row.
    """

    kind: str
    fn: Callable[..., PyTree]
    term: Term
    layout: Layout
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.layout.size)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays that its term acts on. Plain constraints are one, however many are listed."""
        return [(self.layout.size,)] if self.kind in ("inequality", "equality") else self.layout.shapes


class StandardForm:
    """A problem lowered to  min f(x) + r(x) + phi(c(x)).  Its interface is provisional.

    f and c are smooth; r and phi are known by their prox. Inequalities, equalities, sets and
    penalties are all rows of c, and the Lagrangian is `f(x) + y @ c(x)`. A form lives within one
    trace: it is built where it is used, and is no pytree.

    Attributes:
        problem: what it was lowered from.
        layout: converts between the flat x and the user's pytree.
        n: the number of variables.
        m: the number of rows.
        x0: the start, as given.
        lower: the lower bounds, which may be infinite.
        upper: the upper bounds.
        regularizer: r, without the bounds.
        row_terms: phi.
        blocks: where each row comes from.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dtype = problem, problem.dtype
        self.layout = Layout(problem.x0, self.dtype)
        self.n, self.x0 = self.layout.size, self.layout.ravel(problem.x0)
        self.lower, self.upper = self._bound(problem.lower, -jnp.inf), self._bound(problem.upper, jnp.inf)
        bounded = [low is not None or high is not None for low, high in zip(problem.lower, problem.upper)]
        self.has_bounds = any(bounded)

        self.blocks: list[RowBlock] = []
        self.m = 0
        self._add_rows("inequality", problem.inequality, Box(None, 0.0))
        self._add_rows("equality", problem.equality, Box(0.0, 0.0))
        for kind, pairs in [("within", problem.within), ("penalty", problem.penalty)]:
            for fn, term in arguments.as_list(pairs):
                self._add_rows(kind, fn, term)
        kept = list(problem.regularizer)
        for index, term in enumerate(kept):
            # Clipping after a prox is the joint prox only for a finite term that acts entry by entry.
            if term is not None and bounded[index] and (term.coupled_axes != 0 or isinstance(term, Set)):
                self._add_rows("moved", lambda x, *_, index=index: jax.tree.leaves(x)[index], term)
                kept[index] = None
        self.regularizer = FlatTerm(kept, self.layout.shapes, self.dtype)
        parts = [(block.term, shape) for block in self.blocks for shape in block.shapes]
        self.row_terms = FlatTerm([term for term, _ in parts], [shape for _, shape in parts], self.dtype)

        self._objective: Callable[[Array], Array] = self._user_objective
        self._block_rows: dict[int, Callable[[Array], Array]] = {
            block.start: partial(self._user_rows, block) for block in self.blocks if block.layout.size
        }
        self._objective_hessian: Operator | None = None
        self._gradient_at_origin: Array | None = None
        self._jacobian: Operator | None = None
        self._gradient_squares: Array | None = None
        self._home: Array | None = None
        self._quadratic_rows: QuadraticRows | None = None

    def _bound(self, limits: list[Any], absent: float) -> Array:
        leaves = [jnp.asarray(absent if limit is None else limit, self.dtype) for limit in limits]
        return join(
            [jnp.broadcast_to(a, shape).ravel() for a, shape in zip(leaves, self.layout.shapes)], self.dtype
        )

    def _add_rows(self, kind: str, fn: Any, term: Term) -> None:
        if fn is not None:
            args = (self.problem.x0, *self.problem._extra)
            output = jax.eval_shape(fn, *args) if kind == "moved" else arguments.output(fn, args)
            self.blocks.append(RowBlock(kind, fn, term, Layout(output, self.dtype), self.m))
            self.m = self.blocks[-1].span.stop

    # The smooth parts.

    def arguments(self, x: Array) -> tuple[PyTree, ...]:
        """What the user's functions are called with at the flat `x`."""
        return self.layout.unravel(x), *self.problem._extra

    def objective(self, x: Array) -> Array:
        """f(x)."""
        return self._objective(x)

    def _user_objective(self, x: Array) -> Array:
        if self.problem.objective is None:
            return jnp.zeros((), self.dtype)
        return jnp.asarray(self.problem.objective(*self.arguments(x)), self.dtype).reshape(())

    def gradient(self, x: Array) -> Array:
        """That of f; for a quadratic, from its formed Hessian if that is the faster way."""
        if self._gradient_at_origin is None or self._objective_hessian is None:
            return self.stated_gradient(x)
        return self._objective_hessian.apply(x) + self._gradient_at_origin

    def stated_gradient(self, x: Array) -> Array:
        """From f as written, which keeps the digits of a fit's residuals. A formed Hessian loses them."""
        return jax.grad(self.objective)(x)

    def block_rows(self, block: RowBlock, x: Array) -> Array:
        return self._block_rows[block.start](x) if block.layout.size else jnp.zeros(0, self.dtype)

    def _user_rows(self, block: RowBlock, x: Array) -> Array:
        return block.layout.ravel(block.fn(*self.arguments(x)))

    def raw_rows(self, x: Array) -> Array:
        """c(x) as the user's functions give it, infinities included."""
        return join([self.block_rows(block, x) for block in self.blocks], self.dtype)

    def rows(self, x: Array) -> Array:
        """c(x)."""
        return self.finite(self.raw_rows(x))

    def finite(self, rows: Array) -> Array:
        """A row with an infinite right-hand side becomes a slack constant, to stay out of products."""
        low, high = self.row_terms.pieces[:2]
        is_infinite = rows < -(float(jnp.finfo(self.dtype).max) ** 0.5)  # as 1e20 is, once squared in float32
        return jnp.where(is_infinite & (low == -jnp.inf), jnp.minimum(high, 0) - 1, rows)

    def lagrangian_gradient(self, x: Array, y: Array) -> Array:
        return self.gradient(x) + jax.vjp(self.raw_rows, x)[1](y)[0]

    def anchor(self, x: Array) -> Anchor | None:
        """What makes `rows_near` cheap for points about `x`, if anything does."""
        return self._quadratic_rows and Anchor(x, self.raw_rows(x), self._quadratic_rows.jacobian(x))

    def rows_near(self, anchor: Anchor | None, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """c(x), and the function `y -> y @ J(x)`."""
        if anchor is None or self._quadratic_rows is None:
            rows, pull_back = jax.vjp(self.raw_rows, x)
            return self.finite(rows), lambda y: pull_back(y)[0]
        rows, jacobian = self._quadratic_rows.near(anchor, x)
        return self.finite(rows), lambda y: y @ jacobian

    def jacobian(self, x: Array) -> Operator:
        """The Jacobian of c."""
        if self._jacobian is not None:
            return self._jacobian
        if self._quadratic_rows is not None:
            return Matrix(self._quadratic_rows.jacobian(x))
        products = Derivative(self.raw_rows, x)
        return self._formed_if_opaque(products, self.m)

    def hessian(self, x: Array, y: Array) -> Operator:
        """The Hessian of the Lagrangian."""
        if self.is_quadratic and self._objective_hessian is not None:
            return self._objective_hessian
        if self._quadratic_rows is not None:
            bend = self._quadratic_rows.weighted(y)
            if isinstance(self._objective_hessian, Matrix | Diagonal):
                return Matrix(self._objective_hessian.dense() + bend)
            return self.hessian_of(lambda x: self.gradient(x) + bend @ x, x, False)
        gradient = lambda x: self.gradient(x) + jax.grad(self.pressure)(x, y)
        return self.hessian_of(gradient, x, self.is_separable)

    def pressure(self, x: Array, y: Array) -> Array:
        """The part of `y @ c(x)` that is not affine."""
        curved = [block for block, shape in zip(self.blocks, self.block_structures) if not shape.affine]
        return sum((y[b.span] @ self.block_rows(b, x) for b in curved), jnp.zeros((), self.dtype))

    def hessian_of(self, gradient: Callable[[Array], Array], x: Array, separable: bool) -> Operator:
        """The Jacobian of a `gradient`."""
        # Curvature may be infinite where the gradient is finite, as for x^1.5 at zero. No step can use that.
        if separable:
            return Diagonal(finite_part(jax.vjp(gradient, x)[1](jnp.ones_like(x))[0]))
        return self._formed_if_opaque(Derivative(gradient, x, finite=not self.is_polynomial), self.n)

    def _formed_if_opaque(self, products: Derivative, rows: int) -> Operator:
        """Probing takes many products and is noisy, so a small matrix is better formed."""
        small = min(rows, self.n) <= 64 and rows * self.n <= _DENSE_ENTRIES
        return Matrix(products.dense()) if small and not products.is_transparent else products

    def gradient_squares(self, x: Array) -> Array:
        """For each entry of f's gradient, the sum of the squares of its terms; of a quadratic, at zero."""
        if self._gradient_squares is not None:
            return self._gradient_squares
        x = jnp.zeros_like(x) if self.objective_structure.quadratic else x
        return Derivative(lambda x: self.objective(x)[None], x).column_squares(jnp.ones(1, self.dtype))

    @property
    def home(self) -> Array:
        """The user's start, within the bounds and sets and with finite slopes."""
        return self.interior(self.project(self.x0), loosely=True) if self._home is None else self._home

    @cached_property
    def units(self) -> Units:
        """The problem's own units, as they are at its start."""
        x = self.home
        hessian = self.hessian(x, jnp.zeros(self.m, self.dtype))
        return equilibrate(hessian, self.jacobian(x), finite_part(self.gradient_squares(x)), self.m)

    def condense(self) -> "StandardForm":
        """Gives long affine and quadratic programs a matrix, unless that would hide a diagonal Hessian."""
        objective = self.objective_structure
        if objective.affine or (objective.quadratic and not objective.separable):
            self._objective = condensed(self._objective, self.x0)
        for block, structure in zip(self.blocks, self.block_structures):
            if block.layout.size and structure.affine:
                self._block_rows[block.start] = condensed(self._block_rows[block.start], self.x0)
        return self

    def form_constants(self) -> "StandardForm":
        """Works out here what does not depend on x, so that a loop that follows does not."""
        self.condense()
        self._objective = hoisted(self._objective, self.x0)
        self._block_rows = {start: hoisted(fn, self.x0) for start, fn in self._block_rows.items()}
        objective, origin = self.objective_structure, jnp.zeros_like(self.x0)
        if objective.quadratic:
            hessian = self.hessian_of(self.stated_gradient, origin, objective.separable)
            if isinstance(hessian, Derivative) and self._is_worth_forming(hessian):
                hessian = Matrix(hessian.dense().T)  # the order in which it is worked out
            if isinstance(hessian, Matrix):
                self._gradient_at_origin = self.stated_gradient(origin)
            self._objective_hessian, self._gradient_squares = hessian, self.gradient_squares(origin)
        if self.rows_structure.affine:
            self._jacobian = self.jacobian(origin)
        self._quadratic_rows = quadratic_rows(self.raw_rows, self.rows_structure, self.m, origin)
        self._home = self.home
        self.units  # noqa: B018 (a cached property must not be first read inside a loop)
        return self

    def _is_worth_forming(self, hessian: Derivative) -> bool:
        """A gradient costs two evaluations, which a product has to beat. A large matrix must be at hand."""
        cost = self.objective_structure.cost
        if self.n**2 > cost:
            return False
        return self.n**2 <= _DENSE_ENTRIES or work(lambda _: hessian.dense(), self.x0) <= FEW_PASSES * cost

    # What is known about them.

    @cached_property
    def objective_structure(self) -> Structure:
        return analyze(self.objective, self.x0)

    @cached_property
    def block_structures(self) -> list[Structure]:
        return [analyze(lambda x, block=block: self.block_rows(block, x), self.x0) for block in self.blocks]  # type: ignore[misc]

    @cached_property
    def rows_structure(self) -> Structure:
        degrees, separable, costs = zip(Structure(0, True, 0), *self.block_structures)
        return Structure(max(degrees), all(separable), sum(costs))

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian of the Lagrangian and the Jacobian are constant."""
        return self.objective_structure.quadratic and self.rows_structure.affine

    @property
    def is_separable(self) -> bool:
        """Whether the Hessian of the Lagrangian is diagonal."""
        return self.objective_structure.separable and self.rows_structure.separable

    @property
    def is_inequality(self) -> Array:
        """Which rows are those of `inequality`, which come first."""
        return jnp.arange(self.m) < sum(b.layout.size for b in self.blocks if b.kind == "inequality")

    # The nonsmooth parts.

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds, with those that the regularizer's boxes set."""
        low, high, _, slope = self.regularizer.pieces
        low, high = jnp.where(slope == jnp.inf, low, -jnp.inf), jnp.where(slope == jnp.inf, high, jnp.inf)
        return jnp.maximum(self.lower, low), jnp.minimum(self.upper, high)

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper) if self.has_bounds else x

    def prox(self, v: Array, step: Any) -> Array:
        """The prox of r, bounds included. A vector of steps must have passed `regularizer.pool`."""
        return self.clip(self.regularizer.prox(v, step))

    def project(self, x: Array) -> Array:
        """The projection on the bounds and the sets of r."""
        return self.clip(self.regularizer.project(x))

    def dual_prox(self, v: Array, step: Any) -> Array:
        """The multiplier update at `v = y + step * rows`. A vector of steps must pass `row_terms.pool`."""
        return self.row_terms.dual_prox(v, step)

    def total(self, x: Array, rows: Array) -> Array:
        """The objective with every term."""
        return self.objective(x) + self.regularizer.value(x) + self.row_terms.value(rows)

    def violation(self, rows: Array) -> Array:
        """How far each row is from its set."""
        return jnp.abs(rows - self.row_terms.project(rows))

    @property
    def is_polynomial(self) -> bool:
        return self.objective_structure.quadratic and self.rows_structure.quadratic

    def off_edges(self, x: Array) -> Array:
        """`x`, a hair inside its bounds and off zero, which is where a gradient is to be taken.

        On the edge of its domain a function such as `rel_entr` reports a finite slope for an infinite one.
        """
        if self.is_polynomial:
            return x
        limits, (low, high) = jnp.finfo(self.dtype), self.box
        hair = jnp.minimum(float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.45, (high - low) / 2)
        return clip(jnp.where(x == 0, hair, x), low + hair, high - hair)

    def interior(self, x: Array, *, loosely: bool = False) -> Array:
        """`x`, moved a little if a slope is infinite there, as for a logarithm or a norm at zero.

        Read `loosely`, a start on bounds such as 1e-9 is one at zero: its slopes are finite, but of no use.
        """
        if self.is_polynomial:
            return x
        margin = jnp.minimum((self.upper - self.lower) / 4, jnp.maximum(1, jnp.abs(x) / 4))
        nudge = margin * jnp.abs(probe(self.n, self.dtype)) / 100
        inside = x + jnp.where(x <= self.lower, margin, jnp.where(x + nudge >= self.upper, -margin, nudge))
        at = x * jnp.any(jnp.abs(x) > jnp.clip(self.lower, 0, FOR_ZERO)) if loosely else x
        return select(self.is_steep(at).any(), self.project(inside), x)

    def is_steep(self, x: Array) -> Array:
        """Which entries of the gradient are not finite at `x`, or jump within a hair of it."""
        slopes = lambda x: self.lagrangian_gradient(x, jnp.ones(self.m, self.dtype))
        on, off = lax.map(slopes, jnp.stack([x, self.off_edges(x)]))
        return ~(
            jnp.abs(on - off) <= 0.01 * (jnp.abs(on) + largest(finite_part(on)) / 1e3) + 1e-12
        ) | jnp.isinf(on)

    # Back to the user's shapes.

    def multipliers(self, y: Array, bounds: Array) -> Multipliers:
        """Row and bound multipliers, shaped like the user's functions and variable."""

        def of(kind: str) -> PyTree:
            found = [block.layout.unravel(y[block.span]) for block in self.blocks if block.kind == kind]
            return found if isinstance(getattr(self.problem, kind), list) else next(iter(found), None)

        return Multipliers(
            of("inequality"), of("equality"), of("within"), of("penalty"), self.layout.unravel(bounds)
        )

    def moved(self, y: Array) -> Array:
        """The multipliers of the rows that are not the user's, which come last."""
        return y[next((block.start for block in self.blocks if block.kind == "moved"), self.m) :]

    def flat_multipliers(self, multipliers: Multipliers, moved: Array) -> Array:
        """The inverse of `multipliers` and `moved`."""
        return join([jnp.ravel(leaf) for leaf in (*jax.tree.leaves(multipliers[:4]), moved)], self.dtype)
