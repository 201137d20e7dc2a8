"""Checks the arguments of `Problem` and brings them into one shape.

Concrete values stay on the host, where building a problem dispatches and compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdsolve.model.functions import Composite, Declared
from pdsolve.model.segment import Segment
from pdsolve.model.term import Set, Term
from pdsolve.tracing.arrays import (
    NUMBERS,
    PyTree,
    full_precision,
    is_number_list,
    is_traced,
    known,
    probe,
    unwrapped,
)
from pdsolve.tracing.explicit_axes import is_sharded, replicated
from pdsolve.tracing.program import Traced
from pdsolve.tracing.real_parts import in_real_parts
from pdsolve.tracing.structure import structure_of


def _is_array_or_none(value: Any) -> bool:
    return value is None or is_number_list(value)


def require_numeric(name: str, tree: PyTree) -> None:
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, (*NUMBERS, jax.Array, np.ndarray)) or getattr(leaf, "dtype", None) == "O":
            cure = (
                "Wrap it in pdsolve.Sparse."
                if hasattr(leaf, "tocoo")
                else "Capture other values in a closure."
            )
            raise TypeError(f"{name} must hold arrays and numbers, but holds a {type(leaf).__name__}. {cure}")


def snapshot(name: str, tree: PyTree) -> PyTree:
    """The tree with its NumPy arrays copied, so that later changes to them do not change the problem."""
    require_numeric(name, tree)
    return jax.tree.map(lambda leaf: unwrapped(leaf.copy()) if isinstance(leaf, np.ndarray) else leaf, tree)


def strong_dtype(tree: PyTree) -> Any:
    """The widest dtype among the floating arrays that are not weakly typed, or None."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    floats = [t.dtype for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type]
    return max(np.dtype(np.float32), *floats, key=lambda dtype: dtype.itemsize) if floats else None


def as_array(name: str, value: Any, dtype: Any) -> Any:
    require_numeric(name, value)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"{name} must be real. Split a complex variable into its real and imaginary parts.")
    if is_sharded(value) and name in ("x0", "bounds"):
        raise ValueError(
            f"{name} is sharded over an Explicit mesh axis, as only a function's data may be. Replicate it "
            "with jax.sharding.reshard, or make the mesh with AxisType.Auto."
        )
    if isinstance(value, jax.Array) and value.dtype == dtype and not jax.typeof(value).weak_type:
        return value
    try:
        if any(known(leaf) is None for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, dtype)
        with np.errstate(over="ignore"):  # a huge bound is an infinite one in float32
            return np.array(value, dtype)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} holds a ragged list. Use a tuple or a dict for parts of different sizes."
        ) from None


def start(x0: PyTree, dtype: Any) -> PyTree:
    x0 = jax.tree.map(lambda leaf: as_array("x0", leaf, dtype), x0, is_leaf=is_number_list)
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("x0 has no entries. It gives x its shape: pass, say, jnp.zeros(n).")
    if any(host is not None and not np.isfinite(host).all() for host in map(known, jax.tree.leaves(x0))):
        raise ValueError("x0 holds NaN or infinity. Start from a finite point.")
    return x0


def like(x: PyTree, x0: PyTree) -> PyTree | None:
    """`x` as arrays of the structure and dtype of `x0`, or None if it has other shapes."""
    leaves, treedef = jax.tree.flatten(x0)
    try:
        arrays = [jnp.asarray(part, leaf.dtype) for part, leaf in zip(treedef.flatten_up_to(x), leaves)]  # type: ignore[attr-defined]
    except ValueError:
        return None
    return (
        jax.tree.unflatten(treedef, arrays)
        if all(a.shape == b.shape for a, b in zip(arrays, leaves))
        else None
    )


def as_list(pairs: Any) -> list[Any]:
    return [] if pairs is None else pairs if isinstance(pairs, list) else [pairs]


def per_leaf(name: str, prefix: PyTree, x0: PyTree, is_leaf: Callable[[Any], bool]) -> list[Any]:
    """The entry of a prefix pytree of `x0` for each leaf of `x0`."""
    treedef: Any
    entries, treedef = jax.tree.flatten(prefix, is_leaf=is_leaf)
    try:
        subtrees = treedef.flatten_up_to(x0)
    except ValueError:
        cure = {
            "bounds": "Within one array, give an array of limits, infinite where an entry is free.",
            "regularizer": "Each array takes one term; put others in penalty or within.",
        }[name]
        raise ValueError(
            f"{name} must be one value for all of x0, or follow its structure with None for a free part. "
            f"{cure} It has the structure {treedef}, and x0 has {jax.tree.structure(x0)}."
        ) from None
    return [entry for entry, subtree in zip(entries, subtrees) for _ in jax.tree.leaves(subtree)]


def limits(bounds: Any, x0: PyTree, dtype: Any) -> tuple[list[Any], list[Any]]:
    """The lower and the upper bound of each leaf of `x0`: None, or an array that broadcasts to it."""
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper), with None for a side that is free.")
    sides = [per_leaf("bounds", side, x0, _is_array_or_none) for side in bounds]
    lower, upper = ([None if b is None else as_array("bounds", b, dtype) for b in side] for side in sides)
    for low, high, leaf in zip(lower, upper, jax.tree.leaves(x0)):
        for bound in (low, high):
            if bound is not None and not _broadcasts(bound.shape, leaf.shape):
                raise ValueError(f"bounds have shape {bound.shape}, where x0 has shape {leaf.shape}.")
        low, high = known(-np.inf if low is None else low), known(np.inf if high is None else high)
        if (
            low is not None
            and high is not None
            and not ((low <= high) & (low < np.inf) & (high > -np.inf)).all()
        ):
            raise ValueError(
                "bounds leave no room or hold NaN: each entry needs lower <= upper in (lower, upper)."
            )
    return lower, upper


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1]))


def terms(regularizer: Any, x0: PyTree) -> list[Term | None]:
    """The regularizer of each leaf of `x0`."""
    entries = per_leaf("regularizer", regularizer, x0, lambda v: v is None or isinstance(v, Term))
    for term, leaf in zip(entries, jax.tree.leaves(x0)):
        if term is not None:
            require_term("regularizer", term, Term)
            require_fit("regularizer", term, leaf.shape, leaf.dtype)
    return entries


def require_term(name: str, term: Any, kind: type) -> None:
    if isinstance(term, type) and issubclass(term, kind):
        raise TypeError(f"{name} got the class {term.__name__}. Call it: {term.__name__}(...).")
    if not isinstance(term, kind):
        example = (
            "a set of pdsolve.sets (a term goes in penalty)"
            if kind is Set
            else "a term of pdsolve.prox or a set"
        )
        raise TypeError(f"{name} needs {example}, not {type(term).__name__}.")


def require_fit(name: str, term: Term, shape: tuple[int, ...], dtype: Any) -> None:
    """Refuses a term that cannot act on an array of this shape."""
    segment = Segment(term, 0, shape)
    if segment.is_piecewise:
        fits = all(_broadcasts(jnp.shape(leaf), shape) for leaf in jax.tree.leaves(term))
    else:
        flat = jax.ShapeDtypeStruct((segment.stop,), dtype)
        try:
            with full_precision():
                result, value = jax.eval_shape(
                    lambda v: (segment.prox(v, v), term.value(segment.of(v))), flat
                )
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"{name}: {type(term).__name__} cannot act on shape {shape}: {error}") from error
        fits = result.size == segment.stop and value.shape == ()
    if not fits:
        raise ValueError(
            f"{name}: the parameters of {type(term).__name__} do not fit an array of shape {shape}."
        )


def function(name: str, fn: Any, args: tuple[PyTree, ...]) -> Any:
    """`fn` traced, as a pytree of its data."""
    call = f"{name}(x, params)" if len(args) == 2 else f"{name}(x)"
    if not callable(fn):
        raise TypeError(f"{name} must be a function, called as {call}, not {type(fn).__name__}.")

    def checked(*args: PyTree) -> PyTree:
        result = fn(*args)
        require_numeric(f"The result of {name}", result)
        return replicated(result)

    try:
        traced = fn.traced(*args) if isinstance(fn, Declared) else in_real_parts(Traced(checked, *args))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: use jax.numpy in place of NumPy, jnp.where in place of `if`, "
            f"and pdsolve.Sparse around a SciPy matrix. {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} failed when it was called as {call} at x0: {error}") from error
    returned = output(traced, args)
    results = jax.tree.leaves(returned)
    if any(leaf.dtype == bool for leaf in results):
        raise TypeError(f"{name} returns booleans. Return numbers: write `a - b` for `a <= b` or `a == b`.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in results):
        raise TypeError(f"{name} returns complex numbers. Return their real and imaginary parts.")
    if name == "objective" and getattr(returned, "size", None) != 1:
        shapes = jax.tree.map(lambda leaf: leaf.shape, returned)
        raise ValueError(f"objective must return one number, but returns shape {shapes}. Sum it.")
    if returned is None:
        raise TypeError(f"{name} returns None. Is a `return` missing?")
    return traced


def output(fn: Any, args: tuple[PyTree, ...]) -> PyTree:
    """The shapes that a traced function returns."""
    return fn.output if isinstance(fn, Traced) else jax.eval_shape(lambda f, *args: f(*args), fn, *args)


def bends(fn: Callable[[PyTree], PyTree], x: PyTree) -> Any:
    """Whether three points on a line through `x` show that `fn` is not affine."""
    move = lambda length: jax.tree.map(
        lambda v: v + length * (1 + abs(v)) * probe(v.size, v.dtype).reshape(v.shape), x
    )
    with full_precision():
        values = [jax.tree.leaves(fn(move(length))) for length in (-2, 0, 2)]
    found = jnp.zeros((), bool)
    for before, here, after in zip(*values):
        size = jnp.max(abs(before) + abs(here) + abs(after), initial=0)
        rounding = jnp.finfo(jax.tree.leaves(x)[0].dtype).eps ** 0.5 * size
        found |= jnp.any(jnp.isfinite(here) & ~(abs(before + after - 2 * here) <= rounding))
    return found


def require_affine(name: str, fn: Any, args: tuple[PyTree, ...]) -> None:
    """Refuses a function that is seen to bend. With traced data the solve reports that instead."""
    inner: Any = fn.fn if isinstance(fn, Declared) else fn
    variables = len(jax.tree.leaves(args[0])) + isinstance(fn, Composite)
    if structure_of(inner.program, variables).affine:
        return
    data = jax.tree.leaves((fn, args))
    if not is_traced(data) and all(getattr(leaf, "is_fully_addressable", True) for leaf in data):
        with jax.ensure_compile_time_eval():
            if known(_bends(fn, *args)):
                raise ValueError(
                    f"{name} needs an affine function, or the problem is not convex. Put a smooth convex "
                    "constraint in inequality, and a smooth cost in objective."
                )


@jax.jit
def _bends(fn: Any, x: PyTree, *params: PyTree) -> Any:
    return bends(lambda x: fn(x, *params), x)


def pairs(name: str, given: Any, kind: type, args: tuple[PyTree, ...]) -> Any:
    """A traced `(fn, term)`, or a list of them where a list was given."""

    def is_pair(value: Any) -> bool:
        return isinstance(value, tuple | list) and len(value) == 2 and not isinstance(value[1], tuple | list)

    def one(pair: Any) -> tuple[Any, Term]:
        if not is_pair(pair) or isinstance(pair[0], Term):
            raise TypeError(
                f"{name} must be a pair (function, {kind.__name__.lower()}), or a list of such pairs."
            )
        require_term(name, pair[1], kind)
        fn = function(name, pair[0], args)
        leaves = jax.tree.leaves(output(fn, args))
        if pair[1].coupled_axes and len(leaves) > 1 and not any(leaf.shape for leaf in leaves):
            raise ValueError(
                f"{name}: the function returns separate scalars, and {type(pair[1]).__name__} would act on "
                "each alone. Join them with jnp.stack."
            )
        for leaf in leaves:
            require_fit(name, pair[1], leaf.shape, jax.tree.leaves(args[0])[0].dtype)
        require_affine(name, fn, args)
        return fn, pair[1]

    if given is None:
        return None
    return (
        [one(pair) for pair in given]
        if isinstance(given, tuple | list) and not is_pair(given)
        else one(given)
    )
