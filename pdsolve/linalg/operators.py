"""Jacobians and Hessians: as matrices, as diagonals, or only as products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdsolve.linalg import dense
from pdsolve.tracing.arrays import finite_part, probe
from pdsolve.tracing.columns import columns
from pdsolve.tracing.program import split
from pdsolve.tracing.squares import squared

_PROBES = 8


class Operator:
    """A linear map M, used through products with M and with its entrywise square."""

    def apply(self, v: Array) -> Array:
        """`M @ v`."""
        raise NotImplementedError

    def transposed(self, w: Array) -> Array:
        """`w @ M`."""
        raise NotImplementedError

    def row_squares(self, weights: Array) -> Array:
        """`(M * M) @ weights`, for nonnegative weights."""
        raise NotImplementedError

    def column_squares(self, weights: Array) -> Array:
        """`weights @ (M * M)`, for nonnegative weights."""
        raise NotImplementedError

    def dense(self) -> Array:
        """The matrix, whatever its size."""
        raise NotImplementedError

    def diagonal(self, guess: Array) -> Array:
        """For a Hessian, a stand-in for its diagonal: the row norms in the metric `guess`."""
        return jnp.sqrt(guess * self.row_squares(1 / guess))


class Matrix(Operator):
    def __init__(self, matrix: Array) -> None:
        self.matrix, self.squares = matrix, matrix * matrix

    def apply(self, v: Array) -> Array:
        return self.matrix @ v

    def transposed(self, w: Array) -> Array:
        return w @ self.matrix

    def row_squares(self, weights: Array) -> Array:
        return self.squares @ weights

    def column_squares(self, weights: Array) -> Array:
        return weights @ self.squares

    def dense(self) -> Array:
        return self.matrix

    def diagonal(self, guess: Array) -> Array:
        return jnp.abs(dense.diagonal(self.matrix))


class Diagonal(Operator):
    def __init__(self, entries: Array) -> None:
        self.entries = entries

    def apply(self, v: Array) -> Array:
        return self.entries * v

    def row_squares(self, weights: Array) -> Array:
        return self.entries**2 * weights

    transposed, column_squares = apply, row_squares  # type: ignore[assignment]

    def dense(self) -> Array:
        return jnp.diag(self.entries)

    def diagonal(self, guess: Array) -> Array:
        return jnp.abs(self.entries)


class Derivative(Operator):
    """The Jacobian of `fn` at `x`, never formed. With `finite`, infinite slopes count as zero."""

    def __init__(self, fn: Callable[[Array], Array], x: Array, *, finite: bool = False) -> None:
        self.value, push = jax.linearize(fn, x)
        jaxpr = jax.make_jaxpr(push)(x)
        program, data = split(jaxpr)
        if finite:  # the slopes of entrywise functions of x are the coefficients that are no larger than x
            is_slope = lambda c: jnp.issubdtype(c.dtype, jnp.floating) and c.size <= x.size
            data = [finite_part(c) if is_slope(c) and isinstance(c, jax.Array) else c for c in data]
            push = lambda v: jnp.asarray(program.evaluate(data, [v])[0])
        self._x, self._push, self._pull = x, push, _transpose(push, x)
        self._program, self._data, self._squares = program, data, squared(program, data)
        if self._squares is None and "custom_lin" in str(jaxpr):
            # A `custom_vjp` rule has no forward mode, but its pullback can be pulled back.
            self._push = lambda v: jax.vjp(self._pull, jnp.zeros_like(self.value))[1](v)[0]

    def apply(self, v: Array) -> Array:
        return self._push(v)

    def transposed(self, w: Array) -> Array:
        return self._pull(w)

    def row_squares(self, weights: Array) -> Array:
        return _estimate_squares(self._push, weights) if self._squares is None else self._squares(weights)

    def column_squares(self, weights: Array) -> Array:
        if self._squares is None:
            return _estimate_squares(self._pull, weights)
        return _transpose(self._squares, self._x)(weights)

    def dense(self) -> Array:
        (m,), (n,) = self.value.shape, self._x.shape
        if m < n:
            return columns(*split(jax.make_jaxpr(self._pull)(self.value)))
        return columns(*split(jax.make_jaxpr(self._push)(self._x))).T

    @property
    def holds_a_matrix(self) -> bool:
        """Whether `dense` works with nothing much larger than the data, off which it may read the matrix."""
        program = self._program
        sizes = lambda slots: [program.avals[slot].size for slot in slots]
        moving = program.arguments + [slot for op in program.partly(self._data)[1] for slot in op.outputs]
        return self._x.size * max(sizes(moving)) <= 2 * max(sizes(program.captured), default=0)

    @property
    def is_transparent(self) -> bool:
        """Whether the squares are read from the program, and not estimated by probing."""
        return self._squares is not None


def _transpose(linear: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    return lambda w: jax.linear_transpose(linear, example)(w)[0]


def _estimate_squares(product: Callable[[Array], Array], weights: Array) -> Array:
    """With scattered signs, the cross terms of a squared product average out."""
    root = jnp.sqrt(weights)
    samples = lax.map(
        lambda k: product(root * probe(root.size, root.dtype, k)) ** 2, jnp.arange(_PROBES, dtype="u4")
    )
    return samples.mean(0)
