"""Squares the coefficients of a linear function without forming its matrix.

For a matrix M, the weighted squared norms of its rows are `(M * M) @ w`. Running M's own program with
each coefficient squared and each difference turned into a sum gives that for the price of one
product, for dense and sparse matrices alike. Where an entry of M is itself a sum of terms, the result
is the sum of their squares, which is the scale of that entry's rounding error.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdsolve.tracing.program import Op, Program
from pdsolve.tracing.structure import BILINEAR, COPYING, REARRANGING, SUMMING

_SCALING = BILINEAR | {"div"}
# These factors are applied twice. The square of a logarithm's curvature at 1e-10 would overflow in float32.
_ENTRYWISE = ("mul", "div")
_KNOWN = REARRANGING | COPYING | SUMMING | _SCALING | {"neg", "sub"}


def squared(program: Program, data: list[Any]) -> Callable[[Array], Array] | None:
    """The function `w -> (M * M) @ w` from the program of `v -> M @ v`, or None if that is not understood."""
    constants, varying = program.partly(data)
    steps: list[tuple[Op, dict[int, Array]]] = []
    for op in varying:
        if op.name not in _KNOWN or any(jnp.iscomplexobj(program.avals[slot]) for slot in op.outputs):
            return None
        fixed = {slot: constants[slot] for slot in op.inputs if slot in constants}
        if op.name in _SCALING:
            # A product takes integer or half-precision coefficients, whose squares would not fit their type.
            dtype = program.avals[op.outputs[0]].dtype
            power = 1 if op.name in _ENTRYWISE else 2
            fixed = {slot: jnp.asarray(c).astype(dtype) ** power for slot, c in fixed.items()}
        steps.append((op, fixed))

    def apply(weights: Array) -> Array:
        values = {program.arguments[0]: weights}
        for op, fixed in steps:
            operands = [fixed[slot] if slot in fixed else values[slot] for slot in op.inputs]
            if op.name in _ENTRYWISE:
                (once,) = op.apply(*operands)
                operands = [fixed.get(slot, once) for slot in op.inputs]
            unsigned = op.name in ("neg", "sub")
            values.update(
                zip(op.outputs, [sum(operands[1:], operands[0])] if unsigned else op.apply(*operands))
            )
        return jnp.asarray({**constants, **values}[program.results[0]])

    return apply
