"""Standard forms with more variables and rows than another, whose own come first and in their order."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from pdsolve.form.standard import RowBlock, StandardForm
from pdsolve.model.segment import Segment
from pdsolve.model.sets import Box
from pdsolve.model.term import Term
from pdsolve.tracing.capture import pruned
from pdsolve.tracing.chains import Opened

Function = Callable[[Array, Any], Any]  # of the old flat x and the new variables


def enlarged(
    old: StandardForm,
    new_variables: Sequence[Array],
    objective: Function,
    block_rows: Callable[[RowBlock, Array, Any], Array],
    new_rows: Sequence[tuple[Function, Term]],
    replaced: Mapping[tuple[int, bool], Term | None],
) -> StandardForm:
    """`replaced` holds other terms for some segments, by their start and whether they are rows."""
    on_pair = lambda fn: Partial(lambda v: fn(old.layout.ravel(v[0]), v[1]))

    def rows(block: RowBlock, segment: Segment, x: Array, new: Any) -> Array:
        part = block_rows(block, x, new)[segment.start - block.start : segment.stop - block.start]
        return part.reshape(segment.shape)

    within = [
        (partial(rows, b, s), replaced.get((s.start, True), s.term) or Box())
        for b in old.blocks
        for s in old.row_terms.segments
        if b.span.start <= s.start < b.span.stop
    ]
    terms = {s.start: replaced.get((s.start, False), s.term) for s in old.regularizer.segments}
    leaves, nothing = zip(old.layout.starts, old.layout.sizes), [None] * len(new_variables)
    return StandardForm(
        old.problem._with(
            objective=on_pair(objective),
            x0=(old.problem.x0, list(new_variables)),
            params=None,
            inequality=None,
            equality=None,
            within=[(on_pair(fn), term) for fn, term in (*within, *new_rows)],
            penalty=None,
            lower=[*old.problem.lower, *nothing],
            upper=[*old.problem.upper, *nothing],
            regularizer=[terms[start] if size else None for start, size in leaves] + nothing,
        )
    )


def with_open_chains(old: StandardForm) -> StandardForm:
    """With the states of long recursions as variables, and their links as equalities.

    The states start at zero, so only functions without a domain are opened.
    """
    functions: dict[Any, Any] = {"objective": old.objective} if old.objective_structure.quadratic else {}
    for block, structure in zip(old.blocks, old.block_structures):
        if structure.quadratic and block.layout.size:
            functions[block.start] = partial(old.block_rows, block)
    opened = {name: found for name, fn in functions.items() if (found := Opened(fn, old.x0)).states}
    if not opened:
        return old
    owners, states = zip(*((name, state) for name, fn in opened.items() for state in fn.states))

    def part(name: Any, index: int) -> Function:
        own = lambda new: [state for owner, state in zip(owners, new) if owner == name]
        return pruned(lambda x, new: opened[name](x, own(new))[index])

    def block_rows(block: RowBlock, x: Array, new: Any) -> Array:
        return part(block.start, 0)(x, new) if block.start in opened else old.block_rows(block, x)

    objective = part("objective", 0) if "objective" in opened else lambda x, _: old.objective(x)
    links = [(part(name, 1), Box(0.0, 0.0)) for name in opened]
    return enlarged(old, [jnp.zeros(s.shape, s.dtype) for s in states], objective, block_rows, links, {})
