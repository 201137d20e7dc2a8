"""Compiles each run of small operations, loops included, into one CPU kernel.

XLA's CPU runtime calls a kernel for every operation, which costs more than a small problem's arithmetic.
A call that is marked `xla_cpu_small_call` becomes one function instead, but XLA marks only the tiniest loops
itself. Such a function cannot hold what XLA leaves to a library, so those operations stay outside
unless `spellings.py` has loops for them. For an accelerator, short loops are unrolled instead.
"""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from pdsolve.tracing.capture import IS_TRIED_JAX, rewritten, trace, without_dead_code
from pdsolve.tracing.program import Op, run, split
from pdsolve.tracing.snapshot import CUSTOM_RULES
from pdsolve.tracing.spellings import KERNEL, LARGEST, as_written, respelled
from pdsolve.tracing.structure import ELEMENTWISE, REARRANGING

_LONGEST_SUM = 4095  # entries; XLA gives longer ones to a library
_SHORT = 16  # entries; copying these costs nothing
_FEWEST_OPS = 4
_MOST_OPS = 2500  # of one loop; a longer function compiles more slowly than its parts
_TINY = 2**10  # entries; with none larger, calling those parts would take as long as running them
_FEW_TURNS = 8

_CONTROL = frozenset({"cond", "scan", "while"})
_SUMS = frozenset({"argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})
_READING_PARTS = frozenset({"dynamic_slice", "gather", "slice"})
_PATCHING = frozenset({"dynamic_update_slice", "scatter", "scatter-add"})
_OTHERS = frozenset(
    {"empty", "empty2", "iota", "jit", "loops", "rem", "shift_right_logical", "stop_gradient", "xor"}
)
_MARKS = frozenset({"platform_index", "xla_metadata_value"})
_SERVICES = frozenset({"device_put", "reshard", "scatter", "sharding_constraint", "stored"})
_PLAIN = (ELEMENTWISE | REARRANGING | _CONTROL | _OTHERS | {*CUSTOM_RULES, *_MARKS}) - _SERVICES


def in_few_kernels(fn: Callable[[], Any]) -> Any:
    """`fn()`, in as few kernels as the platform that it is compiled for allows. It has no derivative."""
    if (
        not IS_TRIED_JAX
        or os.environ.get("PDSOLVE_PLAIN_KERNELS")
        or jax.sharding.get_abstract_mesh().size > 1
    ):
        return fn()
    closed, structure = trace(fn)
    if closed.effects:
        results = jaxpr_as_fun(closed)()
    else:
        body, names = closed.jaxpr, closed.jaxpr.debug_info.with_unknown_names()
        opened = Jaxpr((), body.constvars, body.outvars, body.eqns, debug_info=names)
        results = _few_kernels.bind(*closed.consts, body=ClosedJaxpr(opened, ()))
    return structure.unflatten(results)


def if_in_a_kernel(looping: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Either gives the result. The first may loop over single entries, as only a kernel can afford to."""
    return lax.platform_dependent(**{KERNEL: looping}, default=otherwise)


def _plain(*args: Any, body: Any) -> Any:
    return jaxpr_as_fun(body)(*args)


def _batched(args: Sequence[Any], axes: Sequence[Any], *, body: Any) -> Any:
    lanes = jax.vmap(partial(_plain, body=body), tuple(axes))
    return in_few_kernels(lambda: lanes(*args)), [0] * len(body.out_avals)


def _length(item: Any) -> int:
    """The operations at every depth of a jaxpr or of some parameters, unrolled copies included."""
    if isinstance(item, tuple):
        return sum(map(_length, item))
    eqns = item.eqns if isinstance(item, Jaxpr | ClosedJaxpr) else ()
    return sum(1 + eqn.params.get("unroll", 1) * _length(tuple(eqn.params.values())) for eqn in eqns)


def _unrolled(*args: Any, body: Any) -> Any:
    """On an accelerator each turn of a loop launches kernels to count and to copy."""

    def edit(eqn: Any) -> Any:
        turns = eqn.params["length"] if eqn.primitive.name == "scan" else 0
        is_short = 1 < turns <= _FEW_TURNS and turns * _length(eqn.params["jaxpr"]) <= _MOST_OPS
        return eqn.replace(params=eqn.params | {"unroll": turns}) if is_short else eqn

    return _plain(*args, body=rewritten(body, edit))


def _lower_for_cpu(context: Any, *args: Any, body: Any) -> Any:
    # Between devices the compiler adds communication, which a kernel cannot hold either. An exported
    # program may yet be called on several.
    module = context.module_context
    is_alone = (
        getattr(module.axis_context, "num_devices", None) == 1 and not module.lowering_parameters.for_export
    )
    if not is_alone:
        return mlir.lower_fun(_plain)(context, *args, body=body)
    return mlir.lower_fun(_grouped)(context, *args, body=respelled(body))


# A primitive puts the choice off until lowering, when the platform and the final shapes are known.
_few_kernels = Primitive("few_kernels")
_few_kernels.multiple_results = True
_few_kernels.def_impl(_plain)
_few_kernels.def_abstract_eval(lambda *_, body: body.out_avals)
batching.primitive_batchers[_few_kernels] = _batched
mlir.register_lowering(_few_kernels, mlir.lower_fun(_unrolled))
mlir.register_lowering(_few_kernels, _lower_for_cpu, platform="cpu")


def _grouped(*args: Any, body: Any) -> list[Any]:
    """Evaluates a jaxpr with its runs of small operations as kernels, and likewise within its other loops."""
    # The compiler cannot drop what one kernel computes only for the dead code of another.
    program, data = split(without_dead_code(body))
    values, done = program.slots(data, args), 0
    last_use = {slot: index for index, op in enumerate(program.ops) for slot in op.inputs}
    last_use |= dict.fromkeys(program.results, len(program.ops))

    def fits(op: Op) -> bool:
        avals = [program.avals[slot] for slot in op.inputs + op.outputs]
        # A kernel would copy the whole array to change a small part of it.
        is_patch = as_written(op).name in _PATCHING and avals[0].size > _SHORT * max(
            avals[1].size, avals[-2].size, 64
        )
        is_long = _length(tuple(op.params.values())) > _MOST_OPS and max(a.size for a in avals) > _TINY
        return not (is_patch or is_long) and _fits(op.name, op.params, avals)

    for is_small, group in itertools.groupby(program.ops, fits):
        ops = list(group)
        done += len(ops)
        if is_small and (len(ops) >= _FEWEST_OPS or any(op.name in (*_CONTROL, "loops") for op in ops)):
            wanted = [slot for op in ops for slot in op.outputs if last_use.get(slot, -1) >= done]
            values.update(zip(wanted, _in_one_kernel(ops, values, wanted)))
        else:
            run([_grouped_within(op) if op.name in _CONTROL else as_written(op) for op in ops], values)
    return [values[slot] for slot in program.results]


def _grouped_within(op: Op) -> Op:
    def regroup(param: Any) -> Any:
        if isinstance(param, ClosedJaxpr):
            return jax.make_jaxpr(partial(_grouped, body=param))(*param.in_avals)
        return tuple(map(regroup, param)) if type(param) is tuple else param

    return op._replace(params={name: regroup(param) for name, param in op.params.items()})


def _in_one_kernel(ops: Sequence[Op], values: dict[int, Any], wanted: Sequence[int]) -> list[Any]:
    """XLA aborts on an operand that the kernel does not read, so none is left that it could optimize away.

    Empty ones become constants. A barrier hides which others are constant or equal, and some of each is
    returned.
    """
    read = {slot: values[slot] for op in ops for slot in op.inputs if slot in values}
    traced = {slot: value for slot, value in read.items() if isinstance(value, jax.core.Tracer)}
    empty = {slot: np.zeros(value.shape, value.dtype) for slot, value in traced.items() if not value.size}

    @jax.jit
    def kernel(operands: dict[int, Any]) -> Any:
        results = run(ops, read | empty | operands)
        corner = lambda v: v if v.size <= _SHORT else lax.slice(v, (0,) * v.ndim, (1,) * v.ndim)
        return [results[slot] for slot in wanted], lax.optimization_barrier(jax.tree.map(corner, operands))

    results, returned = kernel(lax.optimization_barrier({k: v for k, v in traced.items() if v.size}))
    set_xla_metadata(jax.tree.leaves(returned)[:1], xla_cpu_small_call="true", inlineable="false")
    return list(results)


def _fits(name: str, params: dict[str, Any], avals: Sequence[Any]) -> bool:
    """Whether a kernel can hold the operation, given the types of its inputs and then its outputs."""
    if not all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf" for aval in avals):
        return False
    touched = [] if name in _CONTROL | {"jit"} else avals[1:] if name in _READING_PARTS else avals
    entries = max((aval.size for aval in touched), default=0)
    if name == "dot_general":
        (summed, _), (paired, _) = params["dimension_numbers"]
        shared = math.prod(avals[0].shape[axis] for axis in (*summed, *paired))
        narrow, wide = sorted(aval.size // max(shared, 1) for aval in avals[:2])
        becomes_sum = paired or wide == 1
        return (narrow <= 1 or not summed) and entries <= (_LONGEST_SUM if becomes_sum else LARGEST)
    if name in _SUMS:
        return entries <= _LONGEST_SUM
    inner = [item for param in params.values() for item in (param if type(param) is tuple else [param])]
    body = (eqn for item in inner if isinstance(item, Jaxpr | ClosedJaxpr) for eqn in item.eqns)
    return (
        name in _PLAIN
        and entries <= LARGEST
        and all(_fits(e.primitive.name, e.params, [v.aval for v in (*e.invars, *e.outvars)]) for e in body)
    )
