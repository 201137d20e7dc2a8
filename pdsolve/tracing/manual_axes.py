"""Inside `shard_map`, the type of a value says over which mesh axes it varies.

A loop must then keep the type of its carry, and the gradient in a value that does not vary is summed over
the devices. A device that solves a problem of its own wants neither, so the solver sees no such types.
"""

from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def varying(*avals: Any) -> frozenset[Any]:
    """The axes over which any of these types varies."""
    kinds = [getattr(aval, "manual_axis_type", None) for aval in avals]
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def retyped(value: Any, axes: frozenset[Any]) -> Any:
    """The value, typed as varying over just these axes. Unlike a `pcast`, its transpose sums nothing."""
    return value if varying(jax.typeof(value)) == axes else _retyped.bind(value, over=axes)


def local(value: Any, axes: frozenset[Any]) -> Any:
    """Each device's own copy of the value, which seems not to vary. Its gradient is summed if it did not."""
    if not isinstance(value, jax.core.Tracer):
        return value
    shared = tuple(axes - varying(jax.typeof(value)))
    return retyped(lax.pcast(value, shared, to="varying") if shared else value, frozenset())


def without_sum(eqn: Any) -> Any:
    """The equation, unless it is a cast whose transpose would sum over the devices."""
    if eqn.primitive.name != "pvary":
        return eqn
    return eqn.replace(primitive=_retyped, params={"over": varying(eqn.outvars[0].aval)})


def is_collective(eqn: Any) -> bool:
    """Whether an equation exchanges values along a named axis."""
    if eqn.primitive.name in ("pvary", "axis_index"):
        return False
    axes = eqn.params.get("axes")
    return "axis_name" in eqn.params or (type(axes) is tuple and any(isinstance(a, str) for a in axes))


_retyped = Primitive("retyped")
_retyped.def_impl(lambda value, over: value)
_retyped.def_abstract_eval(
    lambda aval, over: aval.update(
        manual_axis_type=aval.manual_axis_type.update(varying=over),
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
    )
)
ad.deflinear2(_retyped, lambda weight, value, over: [retyped(weight, varying(value.aval))])
batching.defvectorized(_retyped)
mlir.register_lowering(_retyped, lambda _, value, over: [value])
