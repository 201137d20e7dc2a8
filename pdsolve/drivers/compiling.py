"""Compiles the solver's programs, with the compiler options that suit them."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax

from pdsolve.model.problem import Problem
from pdsolve.tracing.arrays import is_traced
from pdsolve.tracing.program import operations, programs

_CPU: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

# A small solve spends its time on calling kernels, not in them. These options make a third fewer.
_SMALL_CPU = _CPU | {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # splits each sum in two; long sums need that
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # its sums start slowly
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
if jax.__version_info__ < (0, 11):  # the older emitter compiles in half the time, but its scatter is slow
    _SMALL_CPU["xla_cpu_use_fusion_emitters"] = False

# A tiny solve on its own is quicker than Python's call of it, so only its compilation is felt.
_LOOP_PASSES = "simplify-while-loops,while-loop-constant-sinking,while-loop-invariant-code-motion"
_TINY_CPU = _SMALL_CPU | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": f"{_SMALL_CPU['xla_disable_hlo_passes']},{_LOOP_PASSES}",
}

Size = Literal["tiny", "small", "large"]
_OPTIONS: dict[Size, dict[str, Any]] = {"tiny": _TINY_CPU, "small": _SMALL_CPU, "large": _CPU}
_SMALL_VARIABLES, _SMALL_ENTRIES, _SMALL_SCATTER = 512, 2**17, 256
_TINY_VARIABLES, _TINY_ENTRIES = 8, 64

_constant = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether the caller is being traced for `jit`, `scan` or the like, even if its inputs are concrete."""
    return is_traced(_constant())


def size_of(problem: Problem, *, alone: bool) -> Size:
    """Which options suit the problem, solved `alone` or in a batch."""
    variables, names = sum(leaf.size for leaf in jax.tree.leaves(problem.x0)), operations(problem)
    arrays = jax.tree.leaves(problem) + [aval for program in programs(problem) for aval in program.avals]
    entries = max(math.prod(getattr(array, "shape", ())) for array in arrays)
    if alone and variables <= _TINY_VARIABLES and entries <= _TINY_ENTRIES and not names & {"scan", "while"}:
        return "tiny"
    most = _SMALL_SCATTER if names & {"gather", "scatter", "scatter-add"} else _SMALL_ENTRIES
    return "small" if variables <= _SMALL_VARIABLES and entries <= most else "large"


@functools.cache
def _accepted(size: Size) -> dict[str, Any] | None:
    """The options, unless this is no CPU or its compiler has dropped one: they only ever affect speed."""
    if jax.default_backend() != "cpu":
        return None
    try:
        _constant.lower().compile(_OPTIONS[size])
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS[size]


def tuned_jit(fn: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    """`jax.jit(fn)`, with one more keyword, `size`. JAX takes options only outside transformations."""
    plain = jax.jit(fn, **static)
    tuned = functools.cache(lambda size: jax.jit(fn, compiler_options=_accepted(size), **static))

    def call(*args: Any, size: Size = "large", **kwargs: Any) -> Any:
        return (plain if is_staging() or is_traced(args) else tuned(size))(*args, **kwargs)

    return call
