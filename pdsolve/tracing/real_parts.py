"""Restates complex arithmetic on its real and imaginary parts.

Only a real program shows its row norms and fits in a kernel, and XLA's small complex product takes several
times as long as four real ones. What has no rule here, such as an FFT or a loop, stays complex.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.program import Op, Traced, run
from pdsolve.tracing.structure import BILINEAR, REARRANGING, SUMMING

# The sum of `i**k * parts[k]`. With the sign kept in k, `z * conj(z)` comes out as a sum of squares.
Parts = dict[int, Array]

_SUMS = {"add": (0, 0), "complex": (0, 1), "convert_element_type": (0,), "neg": (2,), "sub": (0, 2)}
_PARTWISE = REARRANGING | SUMMING | {"copy", "select_n"}


def in_real_parts(fn: Traced) -> Traced:
    """The same function, with as few complex values as the rules allow."""
    avals, parts = fn.program.avals, dict[int, Parts]()
    if not any(map(_is_complex, avals)) or fn.program.mesh_axes or fn.program.communicates:
        return fn

    def take(op: Op, values: dict[int, Any]) -> None:
        for slot in op.inputs:
            if _is_complex(avals[slot]) and slot not in parts:
                parts[slot] = _taken_apart(values[slot])
        operands = [parts.get(slot, {0: values[slot]}) for slot in op.inputs]
        if op.name in ("real", "imag"):
            values[op.outputs[0]] = _along(operands[0], int(op.name == "imag"))
        elif op.outputs and _is_complex(aval := avals[op.outputs[0]]) and _has_a_rule(op):
            dtype = jnp.finfo(aval.dtype).dtype
            for slot, z in zip(op.outputs, _results(op, operands, [s in parts for s in op.inputs], dtype)):
                parts[slot] = {k: jnp.broadcast_to(u, avals[slot].shape).astype(dtype) for k, u in z.items()}
                values[slot] = _joined(parts[slot])
        else:
            run([op], values)

    return fn.restated(take)


def _is_complex(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.complexfloating))


def _taken_apart(z: Any) -> Parts:
    return {0: lax.real(z), 1: lax.imag(z)}


def _joined(z: Parts) -> Array:
    return lax.complex(_along(z, 0), _along(z, 1))


def _along(z: Parts, k: int) -> Array:
    """The multiple of `i**k` in it."""
    opposite = (k + 2) % 4
    return z[k] if k in z else -z[opposite] if opposite in z else jnp.zeros_like(next(iter(z.values())))


def _collected(terms: Iterable[tuple[int, Array]]) -> Parts:
    z: Parts = {}
    for power, term in terms:
        k, opposite = power % 4, (power + 2) % 4
        if opposite in z:
            z[opposite] = z[opposite] - term
        else:
            z[k] = z[k] + term if k in z else term
    return z


def _has_a_rule(op: Op) -> bool:
    if op.name in _PARTWISE:
        applies_a_function = op.name == "scatter" and op.params["update_jaxpr"] is not None
        return not (applies_a_function or abs(op.params.get("fill_value") or 0) > 0)
    return op.name in _SUMS or op.name in BILINEAR or op.name in ("conj", "div")


def _results(op: Op, operands: list[Parts], are_complex: list[bool], dtype: Any) -> list[Parts]:
    z, w = operands[0], operands[-1]
    if op.name in _SUMS:
        turned = zip(operands, _SUMS[op.name])
        return [_collected((k + turn, u) for operand, turn in turned for k, u in operand.items())]
    if op.name == "conj":
        return [{-k % 4: u for k, u in z.items()}]
    if op.name == "div" and w.keys() == {0}:
        return [{k: u / w[0] for k, u in z.items()}]
    if op.name == "div":
        op, w = op._replace(primitive=lax.mul_p), _taken_apart(1 / _joined(w))
    if op.name in BILINEAR:
        product = lambda u, v: _on_reals(op, jnp.asarray(u, dtype), jnp.asarray(v, dtype))[0]
        return [_collected((j + k, product(u, v)) for j, u in z.items() for k, v in w.items())]
    pairs = list(zip(operands, are_complex))  # the others are indices
    powers = {k % 2: k for operand, is_complex in pairs if is_complex for k in operand}.values()
    found = [
        _on_reals(op, *(_along(v, k) if is_complex else v[0] for v, is_complex in pairs)) for k in powers
    ]
    return [dict(zip(powers, each)) for each in zip(*found)]


def _on_reals(op: Op, *operands: Any) -> list[Array]:
    """The operation, without what its parameters say of complex numbers."""
    if op.name == "mul":
        return [operands[0] * operands[1]]
    params = {name: value for name, value in op.params.items() if not name.startswith("update_")}
    if op.name == "scatter-add":
        return [lax.scatter_add(*operands, **params)]
    changes = {"preferred_element_type": None, "fill_value": getattr(params.get("fill_value"), "real", None)}
    return op._replace(params={name: changes.get(name, v) for name, v in op.params.items()}).apply(*operands)
