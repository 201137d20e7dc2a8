"""Lays the factor out in one vector.

The vector holds, in this order: a tally for each pivot; a zero; the scalar columns' pivots and entries; each
stage's diagonal blocks and tiles; and room for discards. A tally shows how much of its pivot has cancelled.
Scalar updates put there the terms that lessen the pivot; tiles keep minus the total size of all its terms.
The index `size`, one past the last variable, pads lists of rows and columns.
"""

import numpy as np

from pdsolve.linalg.sparse import costs, ragged, tiling
from pdsolve.linalg.sparse.ordering import Supernodes
from pdsolve.linalg.sparse.schedule.parts import SlotOf
from pdsolve.linalg.sparse.schedule.scalars import ScalarPart, Scalars
from pdsolve.linalg.sparse.schedule.tiles import Stage, TiledPart

_WORTH_COMPILING = 1e7  # the work that a tiling must save


class Layout:
    """Where everything will lie and what it will cost, which is known before any large array is made.

    Attributes:
        order: of the variables. It is the panels', but that scalar columns go by level, to be read in slices.
    """

    def __init__(self, panels: tiling.Panels) -> None:
        self.panels, self.size = panels, len(panels.place)
        self.scalar, self.tiled = ScalarPart(panels, self.size + 1), list[TiledPart]()
        self._old = np.append(self.scalar.firsts, np.arange(len(self.scalar.firsts), self.size + 1))
        self.order, self.spare = np.argsort(panels.place)[self._old[:-1]], self.scalar.stop
        for stage in np.unique(panels.stages[panels.stages > 0]):
            self.tiled.append(TiledPart(panels, stage, self.spare))
            self.spare = self.tiled[-1].stop
        parts = [self.scalar, *self.tiled]
        self.length = self.spare + panels.tilings[-1].width
        self.work = float(sum(part.work for part in parts) + costs.SCATTER * self.length)
        self.solve_work = float(sum(part.solve_work for part in parts) + 3 * costs.SCALAR_ENTRY * self.size)
        self.bytes = int(8 * self.length + 4 * sum(part.indices for part in parts))

    def scheduled(self, signs: np.ndarray) -> tuple[Scalars, tuple[Stage, ...], SlotOf]:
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
            rows, columns = self._old[rows], self._old[columns]
            first = first_of_panel[columns]
            wanted = first * stride + rows
            found = np.searchsorted(keys, wanted)
            return np.where(keys[found] == wanted, slots[found] + (columns - first), self.spare).astype(
                np.int32
            )

        stages = tuple(part.scheduled(slot_of, first_of_panel) for part in self.tiled)
        return self.scalar.scheduled(slot_of, signs[self.order], np.argsort(self._old)), stages, slot_of


def cheapest(nodes: Supernodes) -> Layout:
    """Turns of loops and padding can outweigh the arithmetic, and only a whole layout shows them."""
    layouts = list[tuple[float, Layout]]()
    for bound, own, tilings in sorted(tiling.choices(nodes), key=lambda choice: choice[0]):
        compiling = _WORTH_COMPILING * len(tilings)
        if all(bound + compiling < work for work, _ in layouts):
            layout = Layout(tiling.panels(own, tilings))
            layouts.append((layout.work + costs.SOLVES * layout.solve_work + compiling, layout))
    return min(layouts, key=lambda pair: pair[0])[1]
