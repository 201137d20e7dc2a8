"""The schedule of the columns that are eliminated in dense tiles."""

from typing import Any, NamedTuple

import numpy as np

from pdsolve.linalg.sparse import costs, ragged
from pdsolve.linalg.sparse.costs import SCALAR_TURN, SOLVES, TURN, Tiling
from pdsolve.linalg.sparse.schedule.parts import Chunks, Part, SlotOf, totals
from pdsolve.linalg.sparse.tiling import Panels
from pdsolve.tracing.node import Node

_IN_CACHE = 2**15  # entries of a chunk of tiles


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


class TiledPart(Part):
    def __init__(self, panels: Panels, stage: int, start: int) -> None:
        super().__init__(panels, stage, start)
        self.tiling: Tiling = panels.tilings[stage]
        (width, height), sweeps = self.tiling, 2 * SOLVES
        self.counts = ragged.pieces(self.depths, height)
        step_turn, tile_turn, pair_turn = 10 * TURN + 2 * width * SCALAR_TURN, 4 * TURN, 4 * TURN
        block, tile = costs.STREAM * width**2, costs.STREAM * width * height
        self.steps = Chunks.of(
            np.bincount(self.levels),
            step_turn + sweeps * 4 * TURN,
            self.tiling.panel_work + sweeps * block,
            _IN_CACHE // width**2,
        )
        step = self.steps.places // self.steps.length
        self.tiles = Chunks.of(
            totals(step, self.counts),
            tile_turn + sweeps * 2 * TURN,
            self.tiling.tile_work + sweeps * tile,
            _IN_CACHE // (width * height),
        )
        pairs = totals(step, self.counts * (self.counts + 1) // 2)
        self.pairs = Chunks.of(pairs, pair_turn, self.tiling.pair_work, max(_IN_CACHE // height**2, 1))
        self.first_tile = start + self.steps.room * width**2
        self.stop = self.first_tile + self.tiles.room * height * width
        self.work = (
            (self.steps.turns * step_turn + self.steps.room * self.tiling.panel_work)
            + (self.tiles.turns * tile_turn + self.tiles.room * self.tiling.tile_work)
            + (self.pairs.turns * pair_turn + self.pairs.room * self.tiling.pair_work)
        )
        turns = 2 * self.steps.turns + self.tiles.turns
        self.solve_work = 2 * (TURN * turns + self.steps.room * block + self.tiles.room * tile)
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
