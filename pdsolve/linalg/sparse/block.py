"""Finds a dense block among the entries of a sparse matrix, as a table of data makes."""

import numpy as np

from pdsolve.linalg.sparse import ragged

_FEWEST_ENTRIES, _LEAST_SHARE, _SHORTEST_SIDE = 2000, 0.25, 4


def dense_block(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A matrix of indices of entries that fill some rows and columns. It is empty unless it is large."""
    nothing = np.zeros((0, 0), int)
    if len(rows) < _FEWEST_ENTRIES:
        return nothing
    # The leading singular vector of the pattern is largest on the columns of its largest block.
    score = np.ones(columns.max() + 1)
    for _ in range(3):
        score = np.bincount(columns, np.bincount(rows, score[columns])[rows])
    ranks = np.argsort(np.argsort(-score, kind="stable"))[columns]
    order, counts = np.lexsort((ranks, rows)), np.bincount(rows)
    unbroken = np.bincount(rows[order], ranks[order] == ragged.ranges(0, counts)).astype(int)
    heights = np.cumsum(np.bincount(unbroken)[::-1])[::-1]  # of the rows that have so many first columns
    widths = np.arange(len(heights))
    areas = heights * widths * (np.minimum(heights, widths) >= _SHORTEST_SIDE)
    width = np.argmax(areas)
    if areas[width] < max(_FEWEST_ENTRIES, _LEAST_SHARE * len(rows)):
        return nothing
    return order[ragged.starts(counts)[:-1][unbroken >= width, None] + np.arange(width)]
