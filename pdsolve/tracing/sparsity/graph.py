"""Records which values each value depends on, and condenses that into the pattern of a Jacobian.

A value of a program is an integer array of the same shape, which holds a node for each entry, or `NONE`.
Copying and rearranging then add nothing to the graph, and a sum that is broadcast stays one node.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

NONE = -1
_ROOM = 8  # times the entries allowed; the edges that a graph may have beyond a fixed allowance
_ALLOWANCE = 2**22
_EFFORT = 16  # times the room; the edges that condensing may visit


class TooDense(Exception):
    """The pattern has more entries than are allowed, or finding it would take too much."""


class Graph:
    """The first `inputs` nodes are the arguments. Every other is the union of some earlier ones."""

    def __init__(self, inputs: int, most_entries: float) -> None:
        self.inputs = self.size = inputs
        self.most_entries, self.room = most_entries, min(_ROOM * most_entries + _ALLOWANCE, 2**31 - 1)
        self.edges = 0
        self._heads, self._tails = list[np.ndarray](), list[np.ndarray]()

    def joined(self, groups: np.ndarray, members: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` groups, the union of its members."""
        is_real = members != NONE
        groups, members = groups[is_real], members[is_real]
        nodes = np.full(count, NONE, np.int32)
        nodes[groups] = members
        is_new = np.zeros(count, bool)
        is_new[groups[nodes[groups] != members]] = True
        nodes[is_new] = self._new(int(is_new.sum()))
        self._link(nodes[groups[is_new[groups]]], members[is_new[groups]])
        return nodes

    def union(self, *values: np.ndarray) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        shape = np.broadcast_shapes(*(value.shape for value in values))
        compact = np.broadcast_arrays(*map(_unbroadcast, values))
        return np.broadcast_to(self.reduced(np.stack(compact), [0])[0], shape)

    def reduced(self, value: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along some axes, which are kept with length one."""
        shape = tuple(1 if axis in axes else length for axis, length in enumerate(value.shape))
        if not value.size:
            return np.full(shape, NONE, np.int32)
        value = _unbroadcast(value)
        if value.size > self.room:
            raise TooDense
        nodes = np.array(value.max(tuple(axes), keepdims=True))
        is_real = value != NONE
        is_new = (is_real & (value != nodes)).any(tuple(axes), keepdims=True)
        if count := np.count_nonzero(is_new):
            nodes[is_new] = self._new(int(count))
            is_real = is_real & is_new
            self._link(np.broadcast_to(nodes, value.shape)[is_real], value[is_real])
        return np.broadcast_to(nodes, shape)

    def smeared(self, value: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """As if each entry could have come from anywhere along the axes."""
        return np.broadcast_to(self.reduced(value, axes), value.shape)

    def accumulated(self, value: np.ndarray) -> np.ndarray:
        """The running union along the first axis."""
        nodes = self._new(value.size).reshape(value.shape)
        self._link(nodes[value != NONE], value[value != NONE])
        self._link(nodes[1:].ravel(), nodes[:-1].ravel())
        return nodes

    def repeated(self, body: "Graph", inputs: np.ndarray, outputs: np.ndarray, carried: int) -> np.ndarray:
        """The outputs of a loop's turns, each a copy of `body`, from the inputs of each.

        The first `carried` inputs also depend on the first `carried` outputs of the turn before.
        """
        turns, (heads, tails) = len(inputs), body._links()
        if turns * max(body.size, body.edges) > self.room:
            raise TooDense
        nodes = self._new(turns * body.size).reshape(turns, body.size)
        self._link(nodes[:, heads].ravel(), nodes[:, tails].ravel())
        self._link(nodes[:, : body.inputs][inputs != NONE], inputs[inputs != NONE])
        passed = np.flatnonzero(outputs[:carried] != NONE)
        self._link(nodes[1:, passed].ravel(), nodes[:-1, outputs[passed]].ravel())
        return np.where(outputs == NONE, NONE, nodes[:, outputs] if body.size else nodes[:, :1].sum())

    def pattern(self, outputs: np.ndarray) -> sp.csr_array:
        """Which inputs each of these nodes depends on.

        The nodes between are bypassed, the cheapest first and many at once, so a long chain takes few rounds
        and a running sum of which only the end is used never becomes a triangle.
        """
        heads, tails = self._links()
        real, inputs, count = np.flatnonzero(outputs != NONE), self.inputs, len(outputs)
        # Rows are the outputs and then the inner nodes; columns are the inputs and then the inner nodes.
        ends = np.concatenate([real, heads - inputs + count]), np.concatenate([outputs[real], tails])
        shape = (count + self.size - inputs, self.size)
        links = sp.csr_array((np.ones(len(ends[0]), bool), tuple(e.astype(np.int32) for e in ends)), shape)
        limit, effort, rng = links.nnz + 2 * self.most_entries, 0, np.random.default_rng(0)
        while links.shape[0] > count:
            sources = np.diff(links.indptr)[count:].astype(np.int64)
            users = np.bincount(links.indices, minlength=links.shape[1])[inputs:]
            chosen = _cheap_and_apart(links[count:, inputs:].tocoo(), sources, users, limit, rng)
            effort += sources[chosen] @ users[chosen]
            if not len(chosen) or effort > _EFFORT * self.room:
                raise TooDense
            rows, columns = np.ones(links.shape[0], bool), np.ones(links.shape[1], bool)
            rows[count + chosen] = columns[inputs + chosen] = False
            kept, columns = links[np.flatnonzero(rows)], np.flatnonzero(columns)
            links = kept[:, columns] + kept[:, inputs + chosen] @ links[count + chosen][:, columns]
            if links.nnz > limit:
                raise TooDense
        if links.nnz > self.most_entries:
            raise TooDense
        links.sort_indices()
        return links

    def _new(self, count: int) -> np.ndarray:
        self.size += count
        if self.size > self.inputs + self.room:
            raise TooDense
        return np.arange(self.size - count, self.size, dtype=np.int32)

    def _link(self, heads: np.ndarray, tails: np.ndarray) -> None:
        self.edges += len(heads)
        if self.edges > self.room:
            raise TooDense
        self._heads.append(heads)
        self._tails.append(tails)

    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        empty = np.zeros(0, np.int32)
        return np.concatenate([empty, *self._heads]), np.concatenate([empty, *self._tails])


def _unbroadcast(value: np.ndarray) -> np.ndarray:
    return np.asarray(value[tuple(slice(None if stride else 1) for stride in value.strides)])


def _cheap_and_apart(
    inner: sp.coo_array, sources: np.ndarray, users: np.ndarray, limit: float, rng: np.random.Generator
) -> np.ndarray:
    """Unconnected nodes, each cheaper to bypass than its neighbours, that add at most `limit` edges."""
    paths = sources * users
    rank = np.maximum(paths - sources - users, -1) + rng.random(len(paths))
    is_chosen = np.ones(len(paths), bool)
    is_chosen[np.where(rank[inner.row] > rank[inner.col], inner.row, inner.col)] = False
    # A costly node waits while cheap ones remain, since bypassing those may show that nothing uses it.
    chosen = np.flatnonzero(is_chosen & (rank <= 4 * np.median(rank) + 16))
    if paths[chosen].sum() <= limit:
        return chosen
    chosen = chosen[np.argsort(rank[chosen])]
    return chosen[np.cumsum(paths[chosen]) <= limit]
