"""Reads from a function's program whether it is affine, quadratic or separable, and what it costs.

The reading is conservative: an operation that is not listed here counts as nonlinear and coupling.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import Op, Program, scan_counts, split
from pdsolve.tracing.respelling import SPARSE_PRODUCTS
from pdsolve.tracing.snapshot import CUSTOM_RULES

# Each output entry is a copy of one input entry.
REARRANGING = frozenset(
    {"broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "reshape"}
    | {"rev", "scatter", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"}
)
COPYING = frozenset(
    {"convert_element_type", "copy", "device_put", "name", "pvary", "reshard", "retyped", "select_n"}
    | {"sharding_constraint", "stored"}
)
SUMMING = frozenset({"add", "add_any", "cumsum", "reduce_sum", "reduce_window_sum", "scatter-add"})
BILINEAR = frozenset({"conv_general_dilated", "dot_general", "mul"})
_LINEAR = (
    REARRANGING | COPYING | SUMMING | {"neg", "sub", "fft", "real", "imag", "complex", "conj", "bcoo_todense"}
)
_TRANSCENDENTAL = frozenset(
    {"acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "cos", "cosh", "digamma", "erf", "erfc"}
    | {"exp", "exp2", "expm1", "lgamma", "log", "log1p", "logistic", "pow", "rsqrt", "sin", "sinh", "sqrt"}
    | {"tan", "tanh"}
)
ELEMENTWISE = (
    _TRANSCENDENTAL
    | COPYING
    | {"abs", "add", "add_any", "and", "clamp", "div", "eq", "ge", "gt", "integer_pow", "is_finite", "le"}
    | {"lt", "max", "min", "mul", "ne", "neg", "not", "or", "sign", "square", "sub"}
)
NONPOLYNOMIAL = 3
FEW_PASSES = 12  # a matrix that takes no more evaluations to form is read off the data, not worked out
_LIBRARY_CALL = 2**15  # multiply-adds, which take about as long as the call itself
_ADDITIVE, _COUPLED = "additive", "coupled"


class Structure(NamedTuple):
    """What is known of a function.

    Attributes:
        degree: 0 constant, 1 affine, 2 quadratic, `NONPOLYNOMIAL` anything else.
        separable: every output is a sum of functions of one coordinate each, so Hessians are diagonal.
        cost: about how many multiply-adds an evaluation takes.
    """

    degree: int
    separable: bool
    cost: int

    @property
    def affine(self) -> bool:
        return self.degree <= 1

    @property
    def quadratic(self) -> bool:
        return self.degree <= 2


class _Slot(NamedTuple):
    """How a value depends on x.

    If each entry depends on one coordinate, `view` names the rearrangement of x that tells which, so
    that values with equal views combine entry by entry without coupling. Otherwise it is `_ADDITIVE`
    (sums of such entries) or `_COUPLED`.
    """

    degree: int = 0
    view: Hashable = None

    def seen_as(self, view: Hashable) -> "_Slot":
        """The same value after a rearrangement."""
        return self if self.view in (None, _ADDITIVE, _COUPLED) else _Slot(self.degree, view)


def analyze(fn: Callable[[Any], Any], x: Any) -> Structure:
    """The structure of `fn` as a function of the pytree `x`."""
    program, _ = split(trace(fn, x)[0])
    return structure_of(program, len(program.arguments))


def work(fn: Callable[[Any], Any], x: Any) -> int:
    """About how many multiply-adds `fn(x)` takes, those on its constants included."""
    program, _ = split(trace(fn, x)[0])
    return sum(cost_of(program, op) for op in program.ops)


def streamed_work(fn: Callable[[Any], Any], x: Any) -> int:
    """The part of an evaluation's cost that many side by side do not share, as products and loops do."""
    program, _ = split(trace(fn, x)[0])
    degrees, shared = degrees_in(program, program.arguments), ("dot_general", "scan")
    varying = (op for op in program.ops if any(degrees[slot] for slot in op.inputs))
    return sum(cost_of(program, op) for op in varying if op.name not in shared)


def structure_of(program: Program, variables: int) -> Structure:
    """The structure of a program as a function of its first `variables` arguments."""
    results, cost = _propagate(program, [_Slot(1, ("x", index)) for index in range(variables)])
    degree = max((slot.degree for slot in results), default=0)
    return Structure(degree, all(slot.view != _COUPLED for slot in results), cost)


def degree_of(program: Program, op: Op, degrees: list[int]) -> int:
    """The highest degree of an operation's results, from those of its inputs."""
    return max(degrees_of(program, op, degrees))


def degrees_of(program: Program, op: Op, degrees: list[int]) -> list[int]:
    """That of each result."""
    if op.name not in _NESTED:
        return [min(_degree(program, op, degrees), NONPOLYNOMIAL)] * len(op.outputs)
    inputs = [_Slot(degree, _COUPLED if degree else None) for degree in degrees]
    return [slot.degree for slot in _NESTED[op.name](program, op, inputs)[0]]


def degrees_in(program: Program, sources: Sequence[int]) -> dict[int, int]:
    """The degree of each slot, in the values of these."""
    degrees = dict.fromkeys(range(len(program.avals)), 0) | dict.fromkeys(sources, 1)
    for op in program.ops:
        if op.outputs and any(given := [degrees[slot] for slot in op.inputs]):
            degrees |= zip(op.outputs, degrees_of(program, op, given))
    return degrees


def _propagate(program: Program, arguments: Sequence[_Slot]) -> tuple[list[_Slot], int]:
    slots, cost = dict(zip(program.arguments, arguments)), 0
    for op in program.ops:
        inputs = [slots.get(slot, _Slot()) for slot in op.inputs]
        if not op.outputs or not any(slot.degree for slot in inputs):
            continue
        if op.name in _NESTED:
            outputs, inner_cost = _NESTED[op.name](program, op, inputs)
            cost += inner_cost
        else:
            degree = min(_degree(program, op, [slot.degree for slot in inputs]), NONPOLYNOMIAL)
            outputs = [_Slot(degree, _view(program, op, inputs, index)) for index in range(len(op.outputs))]
            cost += cost_of(program, op)
        slots.update(zip(op.outputs, outputs))
    return [slots.get(slot, _Slot()) for slot in program.results], cost


def _either(a: _Slot, b: _Slot) -> _Slot:
    """What holds of a value that may be one or the other."""
    views = {a.view, b.view} - {None}
    view = _COUPLED if _COUPLED in views else _ADDITIVE if len(views) > 1 else next(iter(views), None)
    return _Slot(max(a.degree, b.degree), view)


def _through_rule(program: Program, op: Op, inputs: list[_Slot]) -> tuple[list[_Slot], int]:
    inner, cost = _propagate(split(op.params["call_jaxpr"])[0], inputs)
    return [_Slot(NONPOLYNOMIAL, slot.view or _COUPLED) for slot in inner], cost


def _through_checkpoint(program: Program, op: Op, inputs: list[_Slot]) -> tuple[list[_Slot], int]:
    return _propagate(split(op.params["jaxpr"])[0], inputs)


def _through_cond(program: Program, op: Op, inputs: list[_Slot]) -> tuple[list[_Slot], int]:
    results, costs = zip(*(_propagate(split(branch)[0], inputs[1:]) for branch in op.params["branches"]))
    choice = _Slot(NONPOLYNOMIAL, _COUPLED) if inputs[0].degree else _Slot()
    return [functools.reduce(_either, options, choice) for options in zip(*results)], max(costs)


def _through_scan(program: Program, op: Op, inputs: list[_Slot]) -> tuple[list[_Slot], int]:
    """Reads the body until what is known of the carry holds in every turn."""
    body, _ = split(op.params["jaxpr"])
    first, carried = scan_counts(op, *program.types(op))
    end = first + carried
    shared, carry = inputs[:first], inputs[first:end]
    turn = object()
    rows = [slot.seen_as((turn, slot.view)) for slot in inputs[end:]]
    while True:
        # The carry comes from another turn, in which the same view meant other coordinates.
        carry = [_either(slot, _Slot(0, _ADDITIVE)) if slot.degree else slot for slot in carry]
        results, _ = _propagate(body, shared + carry + rows)
        after = list(map(_either, carry, results))
        if after == carry:
            break
        carry = after
    return carry + [slot.seen_as(object()) for slot in results[carried:]], cost_of(program, op)


def _through_solve(program: Program, op: Op, inputs: list[_Slot]) -> tuple[list[_Slot], int]:
    """A linear solve is linear in its right-hand sides, which come last."""
    matrices = sum(op.params["const_lengths"]) if op.name == "custom_linear_solve" else len(inputs) - 1
    sides = inputs[matrices:]
    is_linear = len(sides) == len(op.outputs) and not any(slot.degree for slot in inputs[:matrices])
    result = functools.reduce(
        _either, sides, _Slot(1, _ADDITIVE) if is_linear else _Slot(NONPOLYNOMIAL, _COUPLED)
    )
    return [result] * len(op.outputs), cost_of(program, op)


_NESTED = dict.fromkeys(CUSTOM_RULES, _through_rule) | {
    "remat2": _through_checkpoint,
    "cond": _through_cond,
    "scan": _through_scan,
    "custom_linear_solve": _through_solve,
    "triangular_solve": _through_solve,
    "tridiagonal_solve": _through_solve,
}


def _degree(program: Program, op: Op, degrees: list[int]) -> int:
    if not jnp.issubdtype(program.avals[op.outputs[0]].dtype, jnp.inexact):
        return NONPOLYNOMIAL
    if op.name == "scatter" and op.params["update_jaxpr"] is not None:  # `x.at[i].apply(f)`
        return NONPOLYNOMIAL
    if op.name in _LINEAR or (op.name == "div" and degrees[1] == 0):
        return max(degrees)
    if op.name in BILINEAR or op.name in SPARSE_PRODUCTS:
        return sum(degrees)
    if op.name == "square" or (op.name == "pow" and program.fixed.get(op.inputs[1]) == 2):
        return 2 * degrees[0]
    if op.name == "integer_pow" and op.params["y"] > 0:
        return op.params["y"] * degrees[0]
    return NONPOLYNOMIAL


def _view(program: Program, op: Op, inputs: list[_Slot], output: int) -> Hashable:
    views = {slot.view for slot in inputs if slot.degree}
    if _COUPLED in views:
        return _COUPLED
    floating = all(
        jnp.issubdtype(program.avals[index].dtype, jnp.inexact)
        for index, s in zip(op.inputs, inputs)
        if s.degree
    )
    if _ADDITIVE not in views:
        if op.name in ELEMENTWISE and len(views) == 1:
            return views.pop()
        if op.name in REARRANGING and floating and op.params.get("update_jaxpr") is None:
            # Indices that are data cannot be compared, so such a view equals no other.
            operands = [
                (s.view, program.avals[i].shape) if s.degree else object() for i, s in zip(op.inputs, inputs)
            ]
            return op.name, str(op.params), output, tuple(operands)
        if op.name == "dot_general" and len(views) == 1 and _pairs_entries(program, op):
            return _ADDITIVE
    is_linear = floating and _degree(program, op, [min(slot.degree, 1) for slot in inputs]) == 1
    return _ADDITIVE if is_linear else _COUPLED


def _pairs_entries(program: Program, op: Op) -> bool:
    """Whether a product multiplies only entries at equal positions, as `x @ log(x)` does."""
    (left, right), (left_batch, right_batch) = op.params["dimension_numbers"]
    ranks = {len(program.avals[slot].shape) for slot in op.inputs}
    return left == right and left_batch == right_batch and ranks == {len(left) + len(left_batch)}


def cost_of(program: Program, op: Op) -> int:
    """About how many multiply-adds an operation takes."""
    shapes = [program.avals[slot].shape for slot in op.inputs]
    size = math.prod(program.avals[op.outputs[0]].shape) if op.outputs else 0
    if op.name == "dot_general":
        return size * math.prod(shapes[0][axis] for axis in op.params["dimension_numbers"][0][0])
    if op.name == "scan":
        body, _ = split(op.params["jaxpr"])
        return op.params["length"] * (100 + sum(cost_of(body, inner) for inner in body.ops))
    if op.name in ("gather", "scatter", "scatter-add"):
        return 4 * (size if op.name == "gather" else math.prod(shapes[2]))
    if op.name in REARRANGING:
        return 0
    if op.name == "conv_general_dilated":
        channels = shapes[1][op.params["dimension_numbers"].rhs_spec[0]]
        return size * math.prod(shapes[1]) // max(channels, 1)
    entries = max([size, *map(math.prod, shapes)])
    if op.name in ("fft", "tridiagonal_solve"):
        return _LIBRARY_CALL + 16 * entries
    return entries * (16 if op.name in _TRANSCENDENTAL else 1)
