"""Orders a symmetric matrix for elimination, and finds its fill on the way.

This is minimum degree with multiple elimination (Liu, 1985), loosened so that a round takes a fair share of
the graph. The pivots of a round are not adjacent, so the round is one sparse product and one level of the
elimination tree. A chain halves in each round, and a dense row only waits until the end.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pdsolve.linalg.sparse import costs, ragged

_SHARE = 0.2  # of the vertices, those of least degree, are candidates in a round
_SLACK = 2.5  # times the least degree; the inside of a band has twice the degree of its ends
_LONG_ROW = 8  # entries
_GROWTH = 8  # times its first size; the graph of a mesh stays below that


class Supernodes(NamedTuple):
    """Runs of columns of the factor that have the same rows below them, in the order of elimination.

    Attributes:
        place: the new index of each variable.
        widths: the number of columns in each.
        rounds: a number that does not fall along the order, and rises from a child to its parent.
        below: the pattern of the rows below each, sorted.
    """

    place: np.ndarray
    widths: np.ndarray
    rounds: np.ndarray
    below: sp.csr_array

    @property
    def depths(self) -> np.ndarray:
        return np.diff(self.below.indptr).astype(np.int64)

    @property
    def parents(self) -> np.ndarray:
        """In the elimination tree. That of a root is the number of supernodes."""
        parents, has_one = np.full(len(self.widths), len(self.widths)), self.depths > 0
        parents[has_one] = ragged.owners(self.widths)[self.below.indices[self.below.indptr[:-1][has_one]]]
        return parents

    @property
    def by_round(self) -> list[slice]:
        bounds = [0, *(np.flatnonzero(np.diff(self.rounds)) + 1), len(self.rounds)]
        return [slice(*pair) for pair in zip(bounds, bounds[1:])]


class _Round(NamedTuple):
    """A vertex stands for `weight` variables with the same neighbours, and has the name of the first."""

    pivots: np.ndarray
    widths: np.ndarray
    counts: np.ndarray  # of each pivot's neighbours
    neighbours: np.ndarray
    weights: np.ndarray  # of those


def eliminate(
    rows: np.ndarray, columns: np.ndarray, size: int, most_work: float, most_entries: float, last: Any = ()
) -> Supernodes | None:
    """The supernodes of the factor, or None as soon as it is plain that they exceed a budget.

    The variables `last` are no pivots while others are left.
    """
    names, weights = np.arange(size), np.ones(size, np.int64)
    waits = np.isin(names, last)
    ends = np.concatenate([rows, columns, names]), np.concatenate([columns, rows, names])
    graph = sp.csr_array((np.ones(len(ends[0]), bool), tuple(end.astype(np.int32) for end in ends)))
    tags = np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)
    rounds, merges, first_edges, work, entries = [], [], graph.nnz, 0.0, 0.0
    while len(names):
        reach = graph @ weights
        twins, leaders, offsets = _twins(graph @ tags[names], weights)
        merges.append((names[twins], names[leaders], offsets))
        np.add.at(weights, leaders, weights[twins])
        weights[twins] = 0
        degrees, left = reach - weights, float(weights.sum())
        pivots = _independent(graph, _candidates(degrees, weights, waits[names]))
        if not len(pivots):
            merges.append((names[1:], np.full(len(names) - 1, names[0]), np.cumsum(weights)[:-1]))
            merges[-1] = tuple(part[weights[1:] > 0] for part in merges[-1])  # type: ignore[assignment]
            rounds.append(_Round(names[:1], np.array([int(left)]), np.zeros(1, int), names[:0], weights[:0]))
            break
        work += costs.least_work(weights[pivots], degrees[pivots]).sum()
        entries += weights[pivots] @ degrees[pivots]
        # A graph that keeps growing has no small separators, and about half of it will end up dense.
        dense = left / 2 if graph.nnz > _GROWTH * first_edges else 0
        if work + dense**3 / 6 > most_work or entries + max(graph.nnz, dense**2) / 2 > most_entries:
            return None
        stays = weights > 0
        stays[pivots] = False
        stays = np.flatnonzero(stays)  # type: ignore[assignment]
        border = graph[pivots][:, stays]
        touched = stays[border.indices]
        rounds.append(
            _Round(names[pivots], weights[pivots], np.diff(border.indptr), names[touched], weights[touched])
        )
        graph = graph[stays][:, stays] + border.T.tocsr() @ border
        names, weights = names[stays], weights[stays]
    return _numbered(rounds, merges, size)


def across_blocks(rows: np.ndarray, columns: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The long rows of a constraint matrix, if they are few beside a Hessian with more entries.

    Where they run across that one's blocks, their degree is as low as any, but to eliminate them joins all.
    """
    degrees = np.bincount(np.append(rows, columns), minlength=len(signs))
    long = np.flatnonzero((signs < 0) & (degrees > _LONG_ROW))
    in_hessian = np.count_nonzero((signs[rows] > 0) & (signs[columns] > 0) & (rows != columns))
    return long if degrees[long].sum() < in_hessian and 4 * len(long) < len(signs) else long[:0]


def _twins(hashes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices with the same neighbours as an earlier one, that leader, and their offsets behind it."""
    ordered = np.sort(hashes)
    if not (is_repeat := np.concatenate([[False], ordered[1:] == ordered[:-1]])).any():
        return (np.zeros(0, int),) * 3
    order = np.argsort(hashes, kind="stable")
    first = np.maximum.accumulate(np.where(is_repeat, 0, np.arange(len(order))))[is_repeat]
    before = ragged.starts(weights[order])[:-1]
    return order[is_repeat], order[first], before[is_repeat] - before[first]


def _candidates(degrees: np.ndarray, weights: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """The vertices to try, best first. There are none once the rest is cheaper as one dense block."""
    live = np.flatnonzero(weights)
    live = live if waits[live].all() else live[~waits[live]]
    own = degrees[live]
    limit = min(np.quantile(own, _SHARE, method="higher"), _SLACK * max(own.min(), 1))
    live = live[own <= limit]
    live = live[costs.is_worth_a_pivot(weights[live], degrees[live], weights.sum())]
    return live[np.argsort(degrees[live], kind="stable")]


def _independent(graph: sp.csr_array, candidates: np.ndarray) -> np.ndarray:
    """Each candidate that is not next to one taken before it."""
    is_free, neighbours, taken = np.ones(graph.shape[0], bool), graph.indices, []
    spans = (part.tolist() for part in (candidates, graph.indptr[candidates], graph.indptr[candidates + 1]))
    for vertex, start, stop in zip(*spans):
        if is_free[vertex]:
            is_free.put(neighbours[start:stop], False)
            taken.append(vertex)
    return np.sort(np.array(taken, int))


def _numbered(rounds: list[_Round], merges: list[Any], size: int) -> Supernodes:
    """A vertex's variables get consecutive places, so each neighbour of a pivot is a range of rows."""
    whole = _Round(*map(np.concatenate, zip(*rounds)))
    place = np.zeros(size, np.int64)
    place[whole.pivots] = ragged.starts(whole.widths)[:-1]
    for twins, leaders, offsets in reversed(merges):
        place[twins] = place[leaders] + offsets
    rows = ragged.ranges(place[whole.neighbours], whole.weights)
    bounds = ragged.starts(whole.weights)[ragged.starts(whole.counts)]
    below = sp.csr_array((np.ones(len(rows), bool), rows, bounds), (len(whole.pivots), size))
    below.sort_indices()
    return Supernodes(place, whole.widths, ragged.owners(np.array([len(r.pivots) for r in rounds])), below)
