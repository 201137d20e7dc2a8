"""Takes sums, maxima and the like in plain loops, and those that do not wait for each other in the same one.

A stopping test or a step has dozens of them. LLVM unrolls the loop of a single one in full, which is slow to
compile, and leaves that of several as it is.
"""

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from jax import Array, lax

from pdsolve.tracing.kernels.graph import Node, Value, operands

LONGEST = 2**16  # entries of a sum or a scatter, or multiply-adds of a matrix product
FEW = 4  # entries, which need no loop
_ABREAST = 8  # reductions; more would run out of registers

# How each combines two entries, and its neutral one.
REDUCTIONS: dict[str, tuple[Any, float]] = {
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -math.inf),
    "reduce_min": (lax.min, math.inf),
    "reduce_or": (lax.bitwise_or, 0),
    "reduce_and": (lax.bitwise_and, -1),
}


def is_short_sum(length: int, v: Any) -> bool:
    """A loop adds in order, and in float32 a long sum would lose too many digits that way."""
    return length <= (2**12 if v.dtype == np.float32 else LONGEST)


def reduced(name: str, axes: Sequence[int], v: Array) -> Array:
    """XLA leaves a reduction of two arrays whole. The second costs nothing, since it stays neutral."""
    combine, neutral = REDUCTIONS[name]
    start = np.array(neutral).astype(v.dtype)
    paired = lambda total, item: (combine(total[0], item[0]), total[1])
    return combine(*lax.reduce((v, lax.full(v.shape, start)), (start, start), paired, axes))


def in_one_loop(group: Sequence[Node], inputs: Sequence[Sequence[Array]]) -> Sequence[Array]:
    """The results of a group of several nodes from `abreast`."""
    rules = [REDUCTIONS["reduce_sum" if node.name == "dot_general" else node.name] for node in group]
    arrays = [reduce(lax.mul, factors) for factors in inputs]
    starts = [np.array(neutral).astype(v.dtype) for (_, neutral), v in zip(rules, arrays)]
    each = lambda totals, items: [combine(*pair) for (combine, _), *pair in zip(rules, totals, items)]
    return lax.reduce(arrays, starts, each, range(arrays[0].ndim))


def abreast(nodes: Sequence[Node]) -> list[list[Node]]:
    """The nodes in an order in which they can run: most alone, and reductions in groups."""
    rounds: dict[Value, int] = {}  # the reductions that must run in turn before each value is known
    groups: dict[tuple[int, bool, Hashable], list[Node]] = {}
    for node in nodes:
        own, kind = max((rounds.get(value, 0) for value in operands([node], ())), default=0), _kind(node)
        rounds |= dict.fromkeys(node.outputs, own + bool(kind))
        groups.setdefault((own, bool(kind), kind or node), []).append(node)
    ordered = [groups[key] for key in sorted(groups, key=lambda key: key[:2])]
    return [group[k : k + _ABREAST] for group in ordered for k in range(0, len(group), _ABREAST)]


def _kind(node: Node) -> Hashable:
    """What reductions must have in common to share a loop, or None for any other node."""
    if node.name not in (*REDUCTIONS, "dot_general") or node.outputs[0].aval.shape:
        return None
    v, dtypes = node.inputs[0].aval, {value.aval.dtype for value in (*node.inputs, *node.outputs)}
    is_plain = len(dtypes) == 1 and v.dtype in (bool, np.float32, np.float64)
    is_plain &= node.name in REDUCTIONS or v.ndim == 1
    return (v.shape, v.dtype == np.float32) if is_plain and v.size > FEW and is_short_sum(v.size, v) else None
