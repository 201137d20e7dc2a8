"""Merges supernodes, and chooses for each whether it is eliminated entry by entry or in dense tiles.

Each tiling in use is one more loop to compile, so there are few. They run one after another, from the
narrowest to the widest, and so a supernode's tiling is at least as wide as its children's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pdsolve.linalg.sparse import costs, ragged
from pdsolve.linalg.sparse.costs import SCALAR, Tiling
from pdsolve.linalg.sparse.ordering import Supernodes

_NARROW, _WIDE = Tiling(16, 32), Tiling(64, 64)
_SMALL_FRONT = 12  # rows; a smaller supernode is best left to scalar updates


class Panels(NamedTuple):
    """Runs of columns that are eliminated together, sorted by tiling.

    Attributes:
        place: the new index of each variable.
        tilings: those in use, with `SCALAR` first.
        stages: each panel's index among them.
        levels: panels of one stage and level do not depend on each other.
        widths: the number of columns in each.
        depths: the number of rows below each.
        tops: where those rows begin in `fronts`, right after the panel's own.
        fronts: the rows of each supernode.
    """

    place: np.ndarray
    tilings: tuple[Tiling, ...]
    stages: np.ndarray
    levels: np.ndarray
    widths: np.ndarray
    depths: np.ndarray
    tops: np.ndarray
    fronts: np.ndarray


def choices(nodes: Supernodes) -> list[tuple[float, Supernodes, tuple[Tiling, ...]]]:
    """The arguments that `panels` may be given, each after a rough bound from below on the work."""
    # Only tiles gain from merging. Scalar updates would spend their time on its zeros.
    merged = _amalgamated(nodes)
    tiled = [(merged, (SCALAR, *some)) for some in ([_WIDE], [_NARROW], [_NARROW, _WIDE])]
    return [(_work(*choice).sum(), *choice) for choice in [(nodes, (SCALAR,)), *tiled]]


def panels(nodes: Supernodes, tilings: tuple[Tiling, ...]) -> Panels:
    stages = _cheapest_stages(nodes, tilings)
    full = np.array([tiling.width for tiling in tilings])[stages]
    counts, parents = ragged.pieces(nodes.widths, full), nodes.parents
    levels, is_within_stage = np.zeros(len(stages) + 1, int), stages == np.append(stages, -1)[parents]
    for span in nodes.by_round:
        np.maximum.at(levels, parents[span], (levels[span] + counts[span]) * is_within_stage[span])
    order = np.lexsort((nodes.depths == 0, levels[:-1], stages))  # columns that update nothing come last
    nodes = _regrouped(nodes, np.argsort(order), order)
    stages, levels, full, counts = stages[order], levels[order], full[order], counts[order]

    size, sizes = len(nodes.place), nodes.widths + nodes.depths
    firsts, fronts = ragged.starts(sizes)[:-1], np.zeros(sizes.sum(), np.int64)
    fronts[ragged.ranges(firsts, nodes.widths)] = np.arange(size)
    fronts[ragged.ranges(firsts + nodes.widths, nodes.depths)] = nodes.below.indices
    node, rank = ragged.owners(counts), ragged.ranges(0, counts)
    ends = np.minimum((rank + 1) * full[node], nodes.widths[node])
    widths, depths, tops = ends - rank * full[node], sizes[node] - ends, firsts[node] + ends
    return Panels(nodes.place, tilings, stages[node], levels[node] + rank, widths, depths, tops, fronts)


def _amalgamated(nodes: Supernodes) -> Supernodes:
    """A child joins its parent where the zeros that this stores cost less than its own update."""
    widths, depths, parents = nodes.widths.copy(), nodes.depths, nodes.parents
    work = lambda w, d: np.min([costs.supernode_work(t, w, d) for t in (SCALAR, _NARROW, _WIDE)], axis=0)
    leaders = np.arange(len(widths))
    children = np.flatnonzero((depths > 0) & (widths + depths > _SMALL_FRONT))
    children = children[np.lexsort((-depths[children], parents[children]))]
    for waiting in np.split(children, np.flatnonzero(np.diff(nodes.rounds[parents[children]])) + 1):
        while len(waiting):
            above = parents[waiting]
            apart = work(widths[waiting], depths[waiting]) + work(widths[above], depths[above])
            waiting = waiting[work(widths[waiting] + widths[above], depths[above]) < apart]
            is_first = np.diff(parents[waiting], prepend=-1) > 0
            joining, waiting = waiting[is_first], waiting[~is_first]
            leaders[joining] = parents[joining]
            widths[parents[joining]] += widths[joining]
    for span in reversed(nodes.by_round):
        leaders[span] = leaders[leaders[span]]
    kept, groups = np.unique(leaders, return_inverse=True)
    return _regrouped(nodes, groups, kept)


def _regrouped(nodes: Supernodes, groups: np.ndarray, leaders: np.ndarray) -> Supernodes:
    """With the columns of each supernode moved to its group, which has the rows of its leader."""
    of_column = np.repeat(groups, nodes.widths)
    moved = np.empty_like(of_column)
    moved[np.argsort(of_column, kind="stable")] = np.arange(len(moved))
    below = nodes.below[leaders]
    below = sp.csr_array((below.data, moved[below.indices], below.indptr), below.shape)
    below.sort_indices()
    return Supernodes(moved[nodes.place], np.bincount(of_column), nodes.rounds[leaders], below)


def _cheapest_stages(nodes: Supernodes, tilings: tuple[Tiling, ...]) -> np.ndarray:
    """Each supernode's index among the tilings, by dynamic programming over the tree."""
    parents, spans = nodes.parents, nodes.by_round
    subtrees = np.stack([np.append(_work(nodes, [tiling]), 0) for tiling in tilings], axis=1)
    for span in spans:
        np.add.at(subtrees, parents[span], np.minimum.accumulate(subtrees[span], axis=1))
    stages = np.full(len(parents) + 1, len(tilings) - 1)
    for span in reversed(spans):
        is_allowed = np.arange(len(tilings)) <= stages[parents[span], None]
        stages[span] = np.where(is_allowed, subtrees[span], np.inf).argmin(axis=1)
    return stages[:-1]


def _work(nodes: Supernodes, tilings: Sequence[Tiling]) -> np.ndarray:
    """Of each supernode, with the best of these tilings."""
    return np.min([costs.supernode_work(tiling, nodes.widths, nodes.depths) for tiling in tilings], axis=0)
