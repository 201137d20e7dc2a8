"""A problem without its floats, which is all that a plan for sparse factors may depend on."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from pdsolve.form.lifting.solutions import lifting_of
from pdsolve.form.standard import StandardForm
from pdsolve.model.problem import Problem
from pdsolve.tracing.arrays import PyTree, full_precision, known
from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import Traced
from pdsolve.tracing.sparsity.reading import with_known_indices

T = TypeVar("T")


def problem_of(build: Traced | None, data: PyTree) -> Problem:
    return data if build is None else build(data)


class Outline:
    """The types of one instance's data, and those of its indices and masks that are concrete.

    It is made before the data enter `jit`, which would hide the indices. A batch has a leading axis.

    Attributes:
        size: the number of variables, as written.
        may_grow: whether kinks or penalties may add variables or rows.
    """

    def __init__(self, build: Traced | None, data: PyTree, *, lifts: bool, is_batch: bool = False) -> None:
        self._structure, self._lifts = jax.tree.structure((build, data)), lifts
        self._leaves = [_sketch(leaf, False) for leaf in jax.tree.leaves(build)]
        self._leaves += [_sketch(leaf, is_batch) for leaf in jax.tree.leaves(data)]
        problem = data if build is None else build.output
        self.size = sum(int(np.prod(shape)) for shape in problem._shapes)
        roles = {kink.role for kinked in problem._kinks.values() for kink in kinked.kinks if lifts}
        self.may_grow = bool(problem.penalty or roles & {"variable", "bounded variable", "penalty", "set"})

    def read(self, reader: Callable[..., T], *options: Any) -> T:
        """`reader(form, *options)`, which must compute on the host. Recent results are remembered."""
        leaves = tuple(_Indices(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in self._leaves)
        return _read(self._structure, leaves, self._lifts, reader, options)


class _Indices:
    """An array that is compared by its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")
        self._key = array.shape, self.array.dtype, hashlib.sha256(self.array.data).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Indices) and self._key == other._key


def _sketch(leaf: Any, is_batch: bool) -> Any:
    aval = jax.typeof(leaf)
    values = known(leaf) if isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biu" else None
    if values is not None and (not is_batch or (values == values[:1]).all()):
        return values[0, ...] if is_batch else values
    return jax.core.ShapedArray(aval.shape[1:], aval.dtype) if is_batch else aval


@functools.lru_cache(maxsize=16)
def _read(
    structure: Any, leaves: tuple[Any, ...], lifts: bool, reader: Callable[..., Any], options: tuple[Any, ...]
) -> Any:
    results = []

    def visit(hidden: list[Any]) -> None:
        filled = [leaf.array if isinstance(leaf, _Indices) else value for leaf, value in zip(leaves, hidden)]
        build, data = structure.unflatten(filled)
        problem = data if build is None else with_known_indices(build, data)
        results.append(reader(StandardForm(lifting_of(problem, lifts).problem), *options))

    with full_precision():
        trace(visit, [None if isinstance(leaf, _Indices) else leaf for leaf in leaves])
    return results[0]
