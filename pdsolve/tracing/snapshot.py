"""Cuts a jaxpr loose from the Python objects that it was traced from.

JAX traces a custom derivative rule only when it is needed, and keeps views of captured NumPy arrays. By
then a name may be bound to another problem's data. Here a rule is traced at once, and what it captured
becomes an operand, so that it is batched and differentiated like all other data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import ad

from pdsolve.tracing.capture import (
    IS_TRIED_JAX,
    applied,
    has_a_library_rule,
    replaced,
    rewritten,
    trace,
    without_dead_code,
)
from pdsolve.tracing.manual_axes import varying, without_sum
from pdsolve.tracing.respelling import respelled

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_ORDERS = 3  # of rules within rules: the second derivative of a solution takes three of its functions
_NO_SECOND_DERIVATIVE = (
    "The objective and the constraints need two derivatives, but a custom rule in one of them calls `{}`, "
    "which has none. Give that call a `jax.custom_jvp` rule of its own, for the second derivative."
)


def snapshot(closed: Any, *, per_device: bool, order: int = _ORDERS) -> Any:
    """The jaxpr, with nothing below its own constants that could change later.

    With `per_device`, no derivative of it sums over the devices of a `shard_map`.
    """
    copies: dict[int, Any] = {}

    def copied(param: Any) -> Any:
        if not isinstance(param, ClosedJaxpr) or not any(isinstance(c, np.ndarray) for c in param.consts):
            return param
        for const in param.consts:
            if id(const) not in copies:
                copies[id(const)] = np.array(const) if isinstance(const, np.ndarray) else const
        return ClosedJaxpr(param.jaxpr, [copies[id(const)] for const in param.consts])

    def edit(eqn: Any) -> Any:
        name = eqn.primitive.name
        if name in ("pure_callback", "ffi_call") and order < _ORDERS:
            return replaced(eqn, _refusing_derivatives(eqn))
        if name in CUSTOM_RULES and order and (_may_capture(eqn) or (per_device and _mixes_types(eqn))):
            return _with_traced_rule(eqn, partial(snapshot, per_device=per_device, order=order - 1))
        if name == "jit" and (inner := copied(eqn.params["jaxpr"])) is not eqn.params["jaxpr"]:
            return eqn.replace(params=eqn.params | {"jaxpr": inner})
        return without_sum(respelled(eqn)) if per_device else respelled(eqn)

    closed = rewritten(closed, edit)
    if not copies:
        return closed
    return ClosedJaxpr(closed.jaxpr, [copies.get(id(c), c) for c in closed.consts])  # one array stays one


def _may_capture(eqn: Any) -> bool:
    """JAX's own rules hold no data. One that asks which tangents are zero is best left to be told."""
    if eqn.params["num_consts"]:
        return True
    return not (has_a_library_rule(eqn.params) or eqn.params["symbolic_zeros"])


def _mixes_types(eqn: Any) -> bool:
    return len({varying(var.aval) for var in (*eqn.invars, *eqn.outvars)}) > 1


def _refusing_derivatives(eqn: Any) -> Callable[..., Any]:
    def refuse(*_: Any) -> Any:
        raise TypeError(_NO_SECOND_DERIVATIVE.format(eqn.primitive.name))

    guarded: Any = jax.custom_jvp(partial(applied, eqn))
    guarded.defjvp(refuse)
    return guarded


def _floats(variables: Sequence[Any]) -> list[int]:
    return [index for index, var in enumerate(variables) if jnp.issubdtype(var.aval.dtype, jnp.inexact)]


def _with_traced_rule(eqn: Any, finish: Callable[[Any], Any]) -> Any:
    """The same call, as a function of the rule's data and then the operands.

    The rule speaks for the function's arguments. In what the function captured, its body is differentiated.
    """
    is_forward, results = eqn.primitive.name == "custom_jvp_call", _floats(eqn.outvars)
    captured = [index for index in _floats(eqn.invars) if index < eqn.params["num_consts"]]
    arguments = [index for index in _floats(eqn.invars) if index not in captured]
    body = jaxpr_as_fun(eqn.params["call_jaxpr"])

    def derivative(fn: Any, moving: list[int], operands: Sequence[Any], vectors: list[Any]) -> Any:
        def moved(values: list[Any]) -> list[Any]:
            outputs = fn(*(dict(enumerate(operands)) | dict(zip(moving, values))).values())
            return [outputs[index] for index in results]

        at = [operands[index] for index in moving]
        return jax.jvp(moved, (at,), (vectors,))[1] if is_forward else jax.vjp(moved, at)[1](vectors)[0]

    types = [var.aval for var in eqn.invars]
    given = [types[i] for i in arguments] if is_forward else [eqn.outvars[i].aval for i in results]
    try:
        rule, _ = trace(partial(derivative, partial(applied, eqn), arguments), types, given)
    except Exception:  # it may never be differentiated; if it is, JAX will say what is wrong
        return eqn
    rule = finish(without_dead_code(rule) if IS_TRIED_JAX else rule)

    def by_rule(data: list[Any], operands: list[Any], vectors: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(rule.jaxpr, data, *operands, *vectors)

    def jvp(primals: Any, tangents: Any) -> Any:
        (data, operands), dots = primals, tangents[1]
        outputs, parts = call(data, operands), []
        if any(type(dots[index]) is not SymbolicZero for index in arguments):
            parts.append(by_rule(data, operands, [_array(dots[index]) for index in arguments]))
        if moving := [index for index in captured if type(dots[index]) is not SymbolicZero]:
            parts.append(derivative(body, moving, operands, [dots[index] for index in moving]))
        found = {index: sum(terms[1:], terms[0]) for index, terms in zip(results, zip(*parts))}
        zeros = [SymbolicZero(jax.typeof(output).to_tangent_aval()) for output in outputs]
        return outputs, [found.get(index, zero) for index, zero in enumerate(zeros)]

    def forward(*primals: Any) -> Any:
        values = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
        return call(*values), (*values, {index: None for index in captured if primals[1][index].perturbed})

    def backward(saved: Any, weights: list[Any]) -> Any:
        (data, operands, moving), weights = saved, [_array(weights[index]) for index in results]
        found = dict(zip(arguments, by_rule(data, operands, weights)))
        if moving:
            found |= zip(moving, derivative(body, list(moving), operands, weights))
        return None, [found.get(index) for index in range(len(operands))]

    call: Any = (jax.custom_jvp if is_forward else jax.custom_vjp)(lambda data, operands: body(*operands))
    if is_forward:
        call.defjvp(jvp, symbolic_zeros=True)
    else:
        call.defvjp(forward, backward, symbolic_zeros=True)
    data = [np.array(const) if isinstance(const, np.ndarray) else const for const in rule.consts]
    return replaced(eqn, lambda *operands: call(data, list(operands)))


def _array(vector: Any) -> Any:
    return ad.zeros_like_aval(vector.aval) if type(vector) is SymbolicZero else vector
