"""Standard forms with more variables and rows than another, whose own come first and in their order."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from pdsolve.form.standard import RowBlock, StandardForm
from pdsolve.model.segment import Segment
from pdsolve.model.sets import Box
from pdsolve.model.term import Term
from pdsolve.tracing.arrays import join
from pdsolve.tracing.capture import pruned
from pdsolve.tracing.chains import Opened

Function = Callable[[Array, Any], Any]  # of the old flat x and the new variables

_FEW_ROWS = 16  # so many dense ones cost less than a chain's states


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


class Links(NamedTuple):
    """The equalities that tie the states of opened chains to the variables before them.

    Attributes:
        states: their span among the variables.
        rows: the span of the equalities, one for each state and in the same order.
        states_at: those at which the equalities hold, for the variables before them.
    """

    states: slice = slice(0, 0)
    rows: slice = slice(0, 0)
    states_at: Callable[[Array], list[Array]] | None = None

    def restored(self, x: Array) -> Array:
        """`x`, with the states that its other variables imply."""
        if self.states_at is None:
            return x
        before, after = x[: self.states.start], x[self.states.stop :]
        return join([before, *map(jnp.ravel, self.states_at(before)), after], x.dtype)


NO_LINKS = Links()


def with_open_chains(old: StandardForm) -> tuple[StandardForm, Links]:
    """With the states of long recursions and sums as variables, and their links as equalities."""
    plain = StandardForm(old.problem)  # with nothing hoisted, a chain that functions share is seen as one
    blocks = {
        block.start: block
        for block, structure in zip(old.blocks, old.block_structures)
        if block.layout.size > (_FEW_ROWS if structure.affine else 0)
    }
    functions = lambda x: (plain.objective(x), {k: plain.block_rows(block, x) for k, block in blocks.items()})
    opened = Opened(functions, old.x0)
    if not opened.states:
        return old, NO_LINKS
    part = lambda pick: pruned(lambda x, new: pick(*opened(x, new)))

    def block_rows(block: RowBlock, x: Array, new: Any) -> Array:
        if blocks.get(block.start) is not block:
            return old.block_rows(block, x)
        return part(lambda values, _: values[1][block.start])(x, new)

    objective, links = part(lambda values, _: values[0]), part(lambda _, links: links)
    states = [jnp.zeros(state.shape, state.dtype) for state in opened.states]
    new = enlarged(old, states, objective, block_rows, [(links, Box(0.0, 0.0))], {})
    return new, Links(slice(old.n, new.n), slice(old.m, new.m), opened.states_at)
