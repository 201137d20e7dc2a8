"""The two uses of JAX's partial evaluator, which is no stable interface."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from pdsolve.tracing.arrays import PyTree

IS_TRIED_JAX = jax.__version_info__[:2] <= (0, 12)  # later releases get only what JAX promises to keep


def trace(fn: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, Any]:
    """The closed jaxpr of `fn` and the structure of its result.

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

    if not IS_TRIED_JAX:
        return jax.make_jaxpr(flat)(*leaves), structures[0]
    wrapped = linear_util.wrap_init(flat, debug_info=core.DebugInfo("pdsolve", "a function", None, None))
    jaxpr, _, consts = partial_eval.trace_to_jaxpr_dynamic(wrapped, [jax.typeof(leaf) for leaf in leaves])
    return core.ClosedJaxpr(jaxpr, consts), structures[0]


def without_dead_code(closed: Any) -> Any:
    """The closed jaxpr with the same arguments and results. Only for a tried release of JAX."""
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return core.ClosedJaxpr(live, closed.consts)
