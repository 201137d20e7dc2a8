"""Gets and edits jaxprs. Every use of JAX's internals, which are no stable interface, is here."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import jax
from jax.extend import core, linear_util, source_info_util
from jax.interpreters import partial_eval

from pdsolve.tracing.arrays import PyTree

IS_TRIED_JAX = jax.__version_info__[:2] <= (0, 12)  # later releases get only what JAX promises to keep
CALL = core.primitives.closed_call_p.name  # which differs between releases
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_SPECIAL_FUNCTIONS = tuple(str(Path(_LIBRARIES[0], "_src", name)) for name in ("scipy/special", "lax/other"))
_DEFJVPS = str(Path(_LIBRARIES[0], "_src", "custom_derivatives"))


def trace(fn: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, Any]:
    """The closed jaxpr of `fn` and the structure of its result. An example may be just a type.

    JAX caches traces by function object and would miss a captured name that was rebound, so this is always
    a new one. It avoids `make_jaxpr`, whose set-up takes longer than tracing a small function.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(examples)
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, result_structure = jax.tree.flatten(fn(*structure.unflatten(leaves)))
        structures.append(result_structure)
        return results

    if IS_TRIED_JAX:
        wrapped = linear_util.wrap_init(flat, debug_info=core.DebugInfo("pdsolve", "a function", None, None))
        avals = [leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf) for leaf in leaves]
        jaxpr, _, consts = partial_eval.trace_to_jaxpr_dynamic(wrapped, avals)
        closed = core.ClosedJaxpr(jaxpr, consts)
    else:
        closed = jax.make_jaxpr(flat)(*leaves)
    return _without_refs(closed) if closed.effects and _has_refs(closed) else closed, structures[0]


def _has_refs(closed: Any) -> bool:
    variables = (var for eqn in equations(closed) for var in eqn.invars)
    return any(isinstance(var.aval, jax.ref.AbstractRef) for var in variables)


def _without_refs(closed: Any) -> Any:
    """The same function on plain arrays: every reading of a program follows values, and would miss a write.

    A captured ref counts as data. It is read now, and never written.
    """
    if not IS_TRIED_JAX:
        raise TypeError("With this release of JAX a function cannot use a ref. Use `array.at[...]` instead.")
    from jax._src.state.discharge import discharge_state

    body = closed.jaxpr
    is_ref = [isinstance(var.aval, jax.ref.AbstractRef) for var in body.constvars]
    data = [const[...] if ref else const for const, ref in zip(closed.consts, is_ref)]
    names = body.debug_info.with_unknown_names()
    opened = core.Jaxpr((), [*body.constvars, *body.invars], body.outvars, body.eqns, body.effects, names)
    plain = core.jaxpr_as_fun(discharge_state(core.ClosedJaxpr(opened, ())))
    return trace(lambda *args: plain(*data, *args)[: len(body.outvars)], *closed.in_avals)[0]


def applied(operation: Any, *operands: Any) -> list[Any]:
    """The results of an equation, or of anything else that has a primitive and its parameters."""
    primitive = operation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(operation.params))
    return list(result) if primitive.multiple_results else [result]


def replaced(eqn: Any, fn: Callable[..., Sequence[Any]]) -> Any:
    """An equation that calls `fn` on the same operands."""
    closed, _ = trace(fn, *(var.aval for var in eqn.invars))
    return eqn.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": closed})


def without_dead_code(closed: Any) -> Any:
    """The closed jaxpr with the same arguments and results. Only for a tried release of JAX."""
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return core.ClosedJaxpr(live, closed.consts)


def pruned(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, without the operations that its results do not need."""

    def call(*args: PyTree) -> PyTree:
        closed, structure = trace(fn, *args)
        return structure.unflatten(core.jaxpr_as_fun(without_dead_code(closed))(*jax.tree.leaves(args)))

    return call if IS_TRIED_JAX else fn


def line_of(source: Any) -> str:
    """The file and line of the user's code in JAX's record of an operation."""
    for frame in getattr(getattr(source, "traceback", None), "frames", ()):
        if not frame.file_name.startswith(_LIBRARIES) and f"{os.sep}optax{os.sep}" not in frame.file_name:
            return f"{Path(frame.file_name).name}:{frame.line_num}"
    return "an unknown line"


def written_at(source: Any) -> AbstractContextManager[Any]:
    """What is traced within it has that record."""
    return source_info_util.user_context(source.traceback)


def _place(traced: Any) -> str:
    return (traced.debug_info.func_src_info or "").partition(" at ")[2]


def is_from_a_library(traced: Any) -> bool:
    """Whether a jaxpr or a rule was traced from a function of JAX or of this package."""
    return not _place(traced) or _place(traced).startswith(_LIBRARIES)


def _function_and_rule(params: dict[str, Any]) -> tuple[Any, Any]:
    return params["call_jaxpr"].jaxpr, params.get("jvp_jaxpr_fun") or params["bwd"]


def has_a_library_rule(params: dict[str, Any]) -> bool:
    """Whether a function and its custom rule are both from JAX or this package."""
    function, rule = _function_and_rule(params)
    if _place(rule).startswith(_DEFJVPS):  # which hides whose rule it wraps
        namesakes = (
            getattr(home, function.debug_info.func_name, None) for home in (jax.nn, jax.scipy.special)
        )
        if not any(isinstance(namesake, jax.custom_jvp) for namesake in namesakes):
            return False
    return is_from_a_library(function) and is_from_a_library(rule)


def special_function(params: dict[str, Any]) -> tuple[str, ...] | None:
    """Where a function and its custom rule are, if among JAX's special functions, which hold no data."""
    places = tuple(map(_place, _function_and_rule(params)))
    return places if all(place.startswith(_SPECIAL_FUNCTIONS) for place in places) else None


def equations(item: Any) -> Iterator[Any]:
    """The equations at every depth of a jaxpr, or of an operation's parameter."""
    if isinstance(item, tuple):
        for part in item:
            yield from equations(part)
    elif isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        for eqn in item.eqns:
            yield eqn
            yield from equations(tuple(eqn.params.values()))


def rewritten(item: Any, edit: Callable[[Any], Any]) -> Any:
    """A jaxpr or a parameter with `edit` applied to each equation, inner ones first. Types must not change.

    What is not changed stays the same object, which JAX's caches know.
    """
    if isinstance(item, tuple):
        parts = [rewritten(part, edit) for part in item]
        return item if _same(parts, item) else getattr(item, "_make", tuple)(parts)
    if not isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        return item

    def visit(eqn: Any) -> Any:
        params = {name: rewritten(param, edit) for name, param in eqn.params.items()}
        return edit(eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params))

    eqns = [visit(eqn) for eqn in item.eqns]
    if _same(eqns, item.eqns):
        return item
    if isinstance(item, core.Jaxpr):
        return item.replace(eqns=eqns)
    return core.ClosedJaxpr(item.jaxpr.replace(eqns=eqns), item.consts)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old))
