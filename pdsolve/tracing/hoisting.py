"""Moves the work that does not depend on the iterate out of a loop.

XLA leaves it inside on a CPU, where a function that slices or squares a matrix pays for that at every step.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from pdsolve.tracing.capture import trace
from pdsolve.tracing.program import Op, Program, run, split
from pdsolve.tracing.structure import ELEMENTWISE

F = TypeVar("F", bound=Callable[..., Any])


def hoisted(fn: F, *examples: Any) -> F:
    """`fn`, with all that does not depend on its arguments computed here and now."""
    jaxpr, structure = trace(fn, *examples)
    program, data = split(jaxpr)
    constants, _ = program.partly(data)
    body = [op for op in program.ops if any(s not in constants for s in op.inputs) or _fuses(program, op)]

    def call(*args: Any) -> Any:
        leaves = map(jax.numpy.asarray, jax.tree.leaves(args))
        values = run(body, constants | dict(zip(program.arguments, leaves)))
        return structure.unflatten([values[slot] for slot in program.results])

    return call  # type: ignore[return-value]


def _fuses(program: Program, op: Op) -> bool:
    """Whether the operation is free inside its consumer's kernel, and would need one of its own outside."""
    is_vector = all(len(program.avals[slot].shape) <= 1 for slot in op.outputs)
    return op.name in ("broadcast_in_dim", "iota") or (op.name in ELEMENTWISE and is_vector)
