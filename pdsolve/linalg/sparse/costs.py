"""What the parts of a sparse factorization take on a CPU, in multiply-adds of a large matrix product."""

from typing import Any, NamedTuple

import numpy as np

from pdsolve.linalg.sparse.ragged import pieces

MOST_BYTES = 2**33  # of one factor, dense or sparse
MOST_WORK = 1e11  # beyond which products are tried, unless factors were asked for
MOST_ENTRIES = 2**24  # of a matrix that is to be factored

PROGRAM = 20  # of one operation in a user's function
SOLVES = 5  # that a plan expects for each factorization
TURN = 30_000  # of a loop with a few kernels
SCALAR_TURN = 4_000  # of one within a kernel, were it not that elsewhere it is a launch
SCALAR_UPDATE = 80
SCALAR_ENTRY = 30  # in one sweep of a solve
SCATTER = 40  # of one entry of a tile
STREAM = 12  # of one entry of a tile, in one sweep of a solve
CALL = 6_000  # of one small matrix product in a batch
_SMALL_BLOCK = 128  # columns; such a block is not worth compiling tiles for


class Tiling(NamedTuple):
    """Columns are eliminated in panels of `width`, whose rows are cut into tiles of `height`."""

    width: int
    height: int

    @property
    def panel_work(self) -> int:
        return 6 * self.width**3 + 100 * self.width**2

    @property
    def tile_work(self) -> int:
        return CALL + self.height * self.width * (2 * self.width + 100)

    @property
    def pair_work(self) -> float:
        return CALL + self.height**2 * (SCATTER + 1.5 * self.width) + 20 * self.height * self.width


SCALAR = Tiling(1, 1)


def supernode_work(tiling: Tiling, width: Any, depth: Any) -> Any:
    """Of a factorization and its solves, for `width` columns with `depth` rows below them."""
    panels = pieces(width, tiling.width)
    spread = (panels**2 - 1.0) / 12 * (tiling.width / tiling.height) ** 2  # of the panels' numbers of tiles
    rows = depth + (panels - 1) / panels * (width - panels * tiling.width / 2)  # below the average panel
    if tiling == SCALAR:
        return panels * (SCALAR_UPDATE * (rows * (rows + 1) + spread) / 2 + 2 * SOLVES * SCALAR_ENTRY * rows)
    tiles = pieces(rows, tiling.height)
    factoring = (
        tiling.panel_work + tiles * tiling.tile_work + (tiles * (tiles + 1) + spread) / 2 * tiling.pair_work
    )
    return panels * (factoring + 2 * SOLVES * STREAM * tiling.width * (tiling.width + tiles * tiling.height))


def least_work(width: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """A bound from below on a supernode's share of a factorization, however it is merged and tiled."""
    return width * (depth + width / 2) ** 2 / 2


def is_worth_a_pivot(width: np.ndarray, depth: np.ndarray, left: int) -> np.ndarray:
    """Whether these columns cost less alone than in a dense block of all the `left` that remain."""
    per_column = lambda w, d: d * (d * (1.5 + SCATTER / w) / 2 + 2 * SOLVES * STREAM)
    return (depth <= 16) | (left <= _SMALL_BLOCK) | (per_column(width, depth) < per_column(64, float(left)))


def border_work(width: Any, height: Any, entries: int) -> tuple[Any, Any]:
    """Of a factorization and of a solve, for a border with links to `height` unknowns of `entries` in L."""
    factoring = Tiling(width, 0).panel_work + width * (height * (2 * width + 100) + STREAM * entries)
    return factoring, STREAM * width * (height + width) + 2 * SCALAR_ENTRY * height
