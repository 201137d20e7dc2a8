"""Forms the matrix of a linear program without multiplying anything by the identity.

Pushing every unit vector through `v -> A @ v` would spend a matrix product on finding A.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.program import Op, Program, split


class _Identity(NamedTuple):
    """A multiple of the argument, which stands for all unit vectors at once."""

    factor: Any


def matrix_of_jacobian(fn: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian of a function from vectors to vectors, in forward mode."""
    return columns(*split(jax.make_jaxpr(jax.linearize(fn, x)[1])(x))).T


def columns(program: Program, data: list[Any]) -> Array:
    """The results of a linear program of one vector, for each unit vector, as rows."""
    argument = program.avals[program.arguments[0]]
    constants, varying = program.partly(data)
    values = constants | {program.arguments[0]: _Identity(1)}

    def spelled_out(value: Any) -> Any:
        is_identity = isinstance(value, _Identity)
        return value.factor * jnp.eye(argument.size, dtype=argument.dtype) if is_identity else value

    for op in varying:
        operands = [values[slot] for slot in op.inputs]
        results = _shortcut(op, operands, program)
        if results is None:
            axes = [None if slot in constants else 0 for slot in op.inputs]
            results = jax.vmap(op.apply, axes)(*map(spelled_out, operands))
        values.update(zip(op.outputs, results))
    result = jnp.asarray(spelled_out(values[program.results[0]]))
    return jnp.tile(result, (argument.size, 1)) if program.results[0] in constants else result


def _shortcut(op: Op, operands: list[Any], program: Program) -> list[Any] | None:
    """The result of scaling the identity or of applying a matrix to it."""
    places = [index for index, operand in enumerate(operands) if isinstance(operand, _Identity)]
    if len(places) != 1 or len(operands) != 2:
        return None
    dtype = program.avals[program.arguments[0]].dtype
    if program.avals[op.outputs[0]].dtype != dtype:
        return None
    factor, other = operands[places[0]].factor, jnp.asarray(operands[1 - places[0]]).astype(dtype)
    if op.name in ("mul", "dot_general") and other.ndim == 0:
        return [_Identity(factor * other)]
    if op.name == "div" and other.ndim == 0:
        return [_Identity(factor / other)]
    if op.name == "dot_general":
        summed = op.params["dimension_numbers"][0][1 - places[0]]
        if len(summed) == 1:
            return [factor * jnp.moveaxis(other, summed[0], 0)]
    return None
