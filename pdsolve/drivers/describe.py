"""Reports how a problem was read."""

import math

from pdsolve.drivers import options
from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.methods.newton.plan import linear_algebra
from pdsolve.model.problem import Problem
from pdsolve.tracing.capture import line_of
from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.graph import Graph
from pdsolve.tracing.structure import Structure

_NAMES = {
    "max": ("maximum", "minimum"),
    "excess": ("maximum", "minimum"),
    "twin": ("repeated kink",) * 2,
    "largest": ("max", "min"),
    "group max": ("max of groups", "min of groups"),
    "group norm": ("norm of groups",) * 2,
    "peak": ("max of abs",) * 2,
    "running": ("cummax", "cummin"),
    "sorted": ("sort",) * 2,
    "eigen": ("largest eigenvalue", "smallest eigenvalue"),
    "singular": ("singular value",) * 2,
    "power": ("p-norm",) * 2,
    "square": ("squared norm",) * 2,
    "cond": ("choice of a branch",) * 2,
    "select_n": ("choice of a branch",) * 2,
    "logdet": ("slogdet",) * 2,
}
_FATES = {
    "regularizer": "became a regularizer",
    "penalty": "became a penalty",
    "set": "became a set",
    "variable": "became a variable with constraints",
    "bounded variable": "became a variable with constraints",
    "rewritten": "was restated, and has no corner of its own",
    "smooth": "is smooth as it is used",
    "left": "was left in place: ",
}


class Description(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def describe(problem: Problem) -> Description:
    """A short report of how `Auto` reads a problem: its sizes, its kinks and its linear algebra.

    Nothing is compiled or solved. The wording is for people, and may change.
    """
    problem = options.checked_problem(problem)
    written, kinks = Outline(None, problem, lifts=False), kink_lines(problem)
    lifted = Outline(None, problem, lifts=True)
    lines = written.read(_parts)[:]
    if kinks:
        lines += ["Kinks", *(f"  {line}" for line in kinks)]
    if any(kinked.is_lifted for kinked in problem._kinks.values()):
        first, *rest = lifted.read(_parts)
        lines += [f"Solved as: {first}", *rest]
    return Description("\n".join([*lines, f"Newton steps, if needed, use {linear_algebra(lifted)}."]))


def _parts(form: StandardForm) -> list[str]:
    lines = [f"{form.n:,} variables and {form.m:,} rows, in {form.dtype}"]
    lines += [f"  objective: {_degree(form.objective_structure)}"]
    for block, structure in zip(form.blocks, form.block_structures):
        term = f", {type(block.term).__name__}" if block.kind not in ("inequality", "equality") else ""
        name = "regularizer" if block.kind == "moved" else block.kind
        lines += [f"  {name}: {block.layout.size:,} rows, {_degree(structure)}{term}"] * bool(
            block.layout.size
        )
    terms = [s for s in form.regularizer.segments if s.term is not None]
    lines += [f"  regularizer: {type(s.term).__name__} of {math.prod(s.shape):,} variables" for s in terms]
    return lines + ["  bounds"] * form.has_bounds


def _degree(structure: Structure) -> str:
    name = ("constant", "affine", "quadratic", "nonlinear")[structure.degree]
    return f"{name} and separable" if structure.separable and not structure.affine else name


def kink_lines(problem: Problem, *, only_left: bool = False) -> list[str]:
    """One for each kink: what it is, where it was written, and what became of it."""
    return [
        _line(Graph(kinked.traced(getattr(problem, name)).program), name, kink)
        for name, kinked in problem._kinks.items()
        for kink in kinked.kinks
        if kink.role == "left" or not (only_left or kink.kind == "same")
    ]


def _line(graph: Graph, function: str, kink: Kink) -> str:
    name = _NAMES.get(kink.kind, (kink.kind,) * 2)[kink.bend < 0]
    is_sum = kink.kind in ("eigen", "largest", "singular") and kink.count > 1
    name = f"sum of {kink.count} by {name}" if is_sum else name
    line = line_of(graph.maker[kink.slot].source)
    return f"{name} in the {function} at {line} {_FATES[kink.role]}{kink.reason}"
