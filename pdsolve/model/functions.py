"""Functions whose structure the user declares, for the methods that can use it."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import PyTree, promoted, unwrapped
from pdsolve.tracing.node import Node
from pdsolve.tracing.program import Traced
from pdsolve.tracing.real_parts import in_real_parts


class Declared(Node):
    """A function built around an inner one, `fn`, which a `Problem` traces in its place."""

    static_fields = ()
    fn: Callable[..., Any]

    def traced(self, x: PyTree, *params: PyTree) -> Self:
        raise NotImplementedError


class Indexed(Declared):
    """What `Sum` and `Stack` share: one function, applied to each entry of the data."""

    def __init__(self, fn: Callable[..., Any], data: PyTree) -> None:
        name = type(self).__name__
        if not callable(fn):
            raise TypeError(f"{name}: fn must be a function fn(x, data_i), not {type(fn).__name__}.")
        self.fn = fn
        self.data = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, promoted(data))
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self.data)}
        if len(lengths) != 1 or lengths == {()}:
            shapes = jax.tree.map(jnp.shape, self.data)
            raise ValueError(
                f"{name}: the arrays in data must share their first axis, but have shapes {shapes}."
            )

    @property
    def count(self) -> int:
        """The number of components."""
        return jax.tree.leaves(self.data)[0].shape[0]

    def component(self, index: Any, x: PyTree, *params: PyTree) -> PyTree:
        """`fn(x, data[index])`, at a cost that does not depend on the number of components."""
        return self.fn(x, jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.data), *params)

    def components(self, x: PyTree, *params: PyTree) -> PyTree:
        """Every component, along a new first axis."""
        return jax.vmap(lambda entry: self.fn(x, entry, *params))(self.data)

    def traced(self, x: PyTree, *params: PyTree) -> Self:
        entry = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), self.data
        )
        return self._with(fn=in_real_parts(Traced(self.fn, x, entry, *params)))


class Sum(Indexed):
    """The function `x -> sum_i fn(x, data_i)`, over the first axis of the pytree `data`.

    Every method takes it as it takes a plain function; an incremental one reads one `i` at a time.
    In a problem with `params`, the call is `fn(x, data_i, params)`.
    """

    def __call__(self, x: PyTree, *params: PyTree) -> PyTree:
        return jax.tree.map(lambda values: values.sum(0), self.components(x, *params))


class Stack(Indexed):
    """The function `x -> [fn(x, data_i)]_i`, over the first axis of the pytree `data`.

    Every method takes it as it takes a plain function; an incremental one reads one `i` at a time.
    In a problem with `params`, the call is `fn(x, data_i, params)`.
    """

    def __call__(self, x: PyTree, *params: PyTree) -> PyTree:
        return self.components(x, *params)


class Composite(Declared):
    """The function `x -> fn(matrix @ x, x)`, for an `fn` that is cheap beside the product.

    Every method takes it as it takes a plain function. A block method keeps the product up to date
    and touches only the columns of the block that moved. The last axis of `matrix` runs over the
    entries of `x`, flattened leaf by leaf. In a problem with `params`, the call is
    `fn(matrix @ x, x, params)`.
    """

    def __init__(self, fn: Callable[..., Any], matrix: Any) -> None:
        if not callable(fn):
            raise TypeError(f"Composite: fn must be a function fn(matrix @ x, x), not {type(fn).__name__}.")
        self.fn, self.matrix = fn, matrix if isinstance(matrix, jax.Array) else unwrapped(np.array(matrix))
        if self.matrix.ndim == 0 or self.matrix.dtype == object:
            raise TypeError(
                "Composite: matrix must be a dense array; for a sparse one, write a plain function."
            )

    def product(self, x: PyTree) -> Array:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        if self.matrix.shape[-1] != flat.size:
            raise ValueError(
                f"Composite: matrix has {self.matrix.shape[-1]} columns, but x has {flat.size} entries."
            )
        return jnp.asarray(self.matrix, flat.dtype) @ flat

    def __call__(self, x: PyTree, *params: PyTree) -> PyTree:
        return self.fn(self.product(x), x, *params)

    def traced(self, x: PyTree, *params: PyTree) -> Self:
        return self._with(fn=in_real_parts(Traced(self.fn, jax.eval_shape(self.product, x), x, *params)))
