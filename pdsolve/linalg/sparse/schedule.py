"""Lays the factor out in one vector, and cuts its operations into chunks of one shape that a loop can run.

The vector holds, in this order: for each pivot, minus the total size of the terms that went into it; a zero;
the scalar columns' pivots and entries; each stage's diagonal blocks and tiles; and room for discards.
The index `size`, one past the last variable, pads lists of rows and columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdsolve.linalg.sparse import costs, ragged
from pdsolve.linalg.sparse.costs import SCALAR_TURN, SOLVES, TURN, Tiling
from pdsolve.linalg.sparse.tiling import Panels
from pdsolve.tracing.node import Node

_IN_CACHE = 2**15  # entries of a chunk of tiles
_LONGEST_CHUNK = 2**11

SlotOf = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Scalars(Node):
    """The columns that are eliminated entry by entry.

    Attributes:
        count: how many there are. They come first.
        updates: chunks of (target, left, right, column), for `target -= left * right / pivot`.
        starts: the first column of each of those chunks, from which its others are counted.
        span: the most columns that one covers.
        rows: chunks of the rows of their entries, which are stored in this order.
        columns: likewise.
    """

    static_fields = ("count", "span")

    def __init__(self, count: int, updates: np.ndarray, rows: Any, columns: Any) -> None:
        self.count, self.updates, self.rows, self.columns = count, updates, rows, columns
        own = updates[:, 3]
        self.span = int((own.max(axis=1) - own[:, 0]).max()) + 1
        self.starts = np.minimum(own[:, 0], max(count - self.span, 0))
        updates[:, 3] = np.maximum(own - self.starts[:, None], 0)


class Steps(NamedTuple):
    """Each step eliminates a few independent panels. Its tiles and pairs are ranges of chunks."""

    columns: Any  # (steps, panels, width)
    blocks: Any  # the slot of its diagonal blocks
    tiles: Any  # (steps, 2)
    pairs: Any  # (steps, 2)


class Stage(Node):
    """The panels of one tiling. A pair of tiles of one panel updates the entries that their rows span.

    Attributes:
        first: the slot of the first tile.
        steps: in the order of elimination.
        rows: (chunks, tiles, height), the rows of each tile.
        owners: (chunks, tiles), its panel within the step.
        pairs: (chunks, 4, pairs), the lower and the upper tile, their owner and their first line of `table`.
        targets: (all tiles, 2, height). Taken as columns, a tile's rows lie in a few later panels. This
            holds the rank of that panel among them, and the column's offset in it.
        table: for each pair and each of those panels, the slots at which the lower tile's rows begin there.
    """

    static_fields = ("first",)

    def __init__(self, first: int, steps: Steps, *arrays: Any) -> None:
        self.first, self.steps = first, steps
        self.rows, self.owners, self.pairs, self.targets, self.table = arrays


class _Chunks(NamedTuple):
    """Groups of items, each padded to whole chunks of one length."""

    counts: np.ndarray
    length: int

    @classmethod
    def of(cls, counts: np.ndarray, turn: float, item: float, longest: int) -> "_Chunks":
        """With the quickest length, given the work of a turn of the loop and of an item."""
        lengths = [2**power for power in range(max(longest, 1).bit_length())]
        work = lambda length: ragged.pieces(counts, length).sum() * (turn + length * item)
        return cls(counts, min(lengths, key=work))

    @property
    def bounds(self) -> np.ndarray:
        """The first chunk of each group, and then the number of chunks."""
        return ragged.starts(ragged.pieces(self.counts, self.length))

    @property
    def turns(self) -> int:
        return max(int(self.bounds[-1]), 1)  # a loop's body must have a chunk to read, even if it never runs

    @property
    def room(self) -> int:
        return self.turns * self.length

    @property
    def places(self) -> np.ndarray:
        return ragged.ranges(self.bounds[:-1] * self.length, self.counts)

    @property
    def spans(self) -> np.ndarray:
        return np.stack([self.bounds[:-1], self.bounds[1:]], axis=1).astype(np.int32)

    def filled(self, items: np.ndarray, padding: int) -> np.ndarray:
        chunks = np.full((self.room, *items.shape[1:]), padding, np.int32)
        chunks[self.places] = items
        return chunks.reshape(self.turns, self.length, *items.shape[1:])


def _totals(groups: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    return np.bincount(groups, amounts).astype(np.int64)


class _Part:
    """The panels of one stage by level, stored from the slot `start` to `stop`. It allocates little."""

    stop: int
    work: float
    solve_work: float
    indices: int  # about how many the schedule holds

    def __init__(self, panels: Panels, stage: int, start: int) -> None:
        members = np.flatnonzero(panels.stages == stage)
        self.members = members[np.argsort(panels.levels[members], kind="stable")]
        self.levels, self.depths = panels.levels[self.members], panels.depths[self.members]
        self.widths, self.tops = panels.widths[self.members], panels.tops[self.members]
        self.firsts = ragged.starts(panels.widths)[self.members]
        self.fronts, self.size, self.start = panels.fronts, len(panels.place), start

    def below(self) -> np.ndarray:
        return self.fronts[ragged.ranges(self.tops, self.depths)]


class _ScalarPart(_Part):
    def __init__(self, panels: Panels, start: int) -> None:
        super().__init__(panels, 0, start)
        updates = _totals(self.levels, self.depths * (self.depths + 3) // 2)
        self.updates = _Chunks.of(updates, SCALAR_TURN, costs.SCALAR_UPDATE, _LONGEST_CHUNK)
        self.entries = _Chunks.of(
            _totals(self.levels, self.depths), SCALAR_TURN, costs.SCALAR_ENTRY, _LONGEST_CHUNK
        )
        self.stop = start + len(self.members) + self.entries.room
        self.work = self.updates.turns * SCALAR_TURN + self.updates.room * costs.SCALAR_UPDATE
        self.solve_work = 2 * (self.entries.turns * SCALAR_TURN + self.entries.room * costs.SCALAR_ENTRY)
        self.indices = 4 * self.updates.room + 2 * self.entries.room

    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the panels' own rows, and of those below them."""
        return self.start + self.firsts, self.start + len(self.members) + self.entries.places

    def scheduled(self, slot_of: SlotOf) -> Scalars:
        rows, columns, slots = self.below(), np.repeat(self.firsts, self.depths), self.slots()[1]
        # Each entry meets those above it and itself, and then itself again for the size of its row's pivot.
        counts = ragged.ranges(2, self.depths)
        left, lasts = ragged.owners(counts), ragged.starts(counts)[1:] - 1
        right = np.minimum(ragged.ranges(np.arange(len(rows)) + 2 - counts, counts), left)
        targets = slot_of(rows[left], rows[right])
        targets[lasts] = rows
        parts = (targets, self.size), (slots[left], self.size), (slots[right], self.size), (columns[left], 0)
        updates = np.stack([self.updates.filled(*part) for part in parts], axis=1)
        entries = (self.entries.filled(part, self.size) for part in (rows, columns))
        return Scalars(len(self.members), updates, *entries)


class _TiledPart(_Part):
    def __init__(self, panels: Panels, stage: int, start: int) -> None:
        super().__init__(panels, stage, start)
        self.tiling: Tiling = panels.tilings[stage]
        (width, height), sweeps = self.tiling, 2 * SOLVES
        self.counts = ragged.pieces(self.depths, height)
        step_turn, tile_turn, pair_turn = TURN * (2 * width + 10), 4 * TURN, 4 * TURN
        block, tile = costs.STREAM * width**2, costs.STREAM * width * height
        self.steps = _Chunks.of(
            np.bincount(self.levels),
            step_turn + sweeps * 4 * TURN,
            self.tiling.panel_work + sweeps * block,
            _IN_CACHE // width**2,
        )
        step = self.steps.places // self.steps.length
        self.tiles = _Chunks.of(
            _totals(step, self.counts),
            tile_turn + sweeps * 2 * TURN,
            self.tiling.tile_work + sweeps * tile,
            _IN_CACHE // (width * height),
        )
        pairs = _totals(step, self.counts * (self.counts + 1) // 2)
        self.pairs = _Chunks.of(pairs, pair_turn, self.tiling.pair_work, max(_IN_CACHE // height**2, 1))
        self.first_tile = start + self.steps.room * width**2
        self.stop = self.first_tile + self.tiles.room * height * width
        self.work = (
            (self.steps.turns * step_turn + self.steps.room * self.tiling.panel_work)
            + (self.tiles.turns * tile_turn + self.tiles.room * self.tiling.tile_work)
            + (self.pairs.turns * pair_turn + self.pairs.room * self.tiling.pair_work)
        )
        turns = 2 * self.steps.turns + self.tiles.turns
        self.solve_work = 2 * (2 * TURN * turns + self.steps.room * block + self.tiles.room * tile)
        self.indices = (3 * self.tiles.room + 4 * self.pairs.room) * height

    def _row_places(self) -> np.ndarray:
        """Of the rows below the panels, among those of all the stage's tiles."""
        places = np.append(self.tiles.places, 0)[ragged.starts(self.counts)[:-1]]
        return ragged.ranges(places * self.tiling.height, self.depths)

    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """At which the panels' own rows begin, and those below them."""
        width = self.tiling.width
        own = ragged.ranges(self.steps.places * width, self.widths)
        return self.start + width * own, self.first_tile + width * self._row_places()

    def scheduled(self, slot_of: SlotOf, first_of_panel: np.ndarray) -> Stage:
        (width, height), places = self.tiling, self.tiles.places
        rows = np.full((self.tiles.room, height), self.size, np.int32)
        rows.reshape(-1)[self._row_places()] = self.below()
        owners = np.repeat(self.steps.places % self.steps.length, self.counts)

        firsts = first_of_panel[rows]
        is_new = (np.diff(firsts, axis=1, prepend=-1) > 0) & (rows < self.size)
        targets = np.stack([np.maximum(np.cumsum(is_new, axis=1) - 1, 0), rows - firsts], axis=1)
        meetings = ragged.ranges(1, self.counts)
        lower = ragged.owners(meetings)
        upper = places[ragged.ranges(np.arange(len(places)) + 1 - meetings, meetings)]
        runs = is_new.sum(axis=1)
        columns = firsts[is_new][ragged.ranges(ragged.starts(runs)[upper], runs[upper])]
        tiles = np.repeat(places[lower], runs[upper])
        table = np.zeros((max(len(tiles), 1), height), np.int32)
        for start in range(0, len(tiles), _IN_CACHE):
            span = slice(start, min(start + _IN_CACHE, len(tiles)))
            table[span] = slot_of(rows[tiles[span]], columns[span, None])
        lines = ragged.starts(runs[upper])[:-1]
        parts = (places[lower], 0), (upper, 0), (owners[lower], self.steps.length), (lines, 0)
        pairs = np.stack([self.pairs.filled(*part) for part in parts], axis=1)

        own = np.where(
            np.arange(width) < self.widths[:, None], self.firsts[:, None] + np.arange(width), self.size
        )
        blocks = (self.start + np.arange(self.steps.turns) * self.steps.length * width**2).astype(np.int32)
        steps = Steps(self.steps.filled(own, self.size), blocks, self.tiles.spans, self.pairs.spans)
        rows, owners = rows.reshape(self.tiles.turns, -1, height), self.tiles.filled(owners, 0)  # type: ignore[assignment]
        return Stage(self.first_tile, steps, rows, owners, pairs, targets.astype(np.int32), table)


class Layout:
    """Where everything will lie and what it will cost, which is known before any large array is made."""

    def __init__(self, panels: Panels) -> None:
        self.panels, self.size = panels, len(panels.place)
        self.scalar, self.tiled = _ScalarPart(panels, self.size + 1), list[_TiledPart]()
        self.spare = self.scalar.stop
        for stage in np.unique(panels.stages[panels.stages > 0]):
            self.tiled.append(_TiledPart(panels, stage, self.spare))
            self.spare = self.tiled[-1].stop
        parts = [self.scalar, *self.tiled]
        self.length = self.spare + panels.tilings[-1].width
        self.work = float(sum(part.work for part in parts) + costs.SCATTER * self.length)
        self.solve_work = float(sum(part.solve_work for part in parts) + 3 * costs.SCALAR_ENTRY * self.size)
        self.bytes = int(8 * self.length + 4 * sum(part.indices for part in parts))

    def scheduled(self) -> tuple[Scalars, tuple[Stage, ...], SlotOf]:
        """The schedules, and the map from a row and a column of the lower triangle to their slot."""
        panels, stride = self.panels, self.size + 1
        sizes = panels.widths + panels.depths
        begins, rows = ragged.starts(sizes), panels.fronts[ragged.ranges(panels.tops - panels.widths, sizes)]
        first_of_panel = np.append(np.repeat(ragged.starts(panels.widths)[:-1], panels.widths), self.size)
        keys = np.append(np.repeat(rows[begins[:-1]], sizes) * stride + rows, stride**2)
        slots = np.zeros(len(keys), np.int32)
        for part in (self.scalar, *self.tiled):
            own, below = part.slots()  # type: ignore[attr-defined]
            slots[ragged.ranges(begins[part.members], part.widths)] = own
            slots[ragged.ranges(begins[part.members] + part.widths, part.depths)] = below

        def slot_of(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            first = first_of_panel[columns]
            wanted = first * stride + rows
            found = np.searchsorted(keys, wanted)
            return np.where(keys[found] == wanted, slots[found] + (columns - first), self.spare).astype(
                np.int32
            )

        stages = tuple(part.scheduled(slot_of, first_of_panel) for part in self.tiled)
        return self.scalar.scheduled(slot_of), stages, slot_of
