"""Groups the columns and rows of a pattern so that one product gives the entries of a whole group.

Columns that share no row can be read from one product (Curtis, Powell and Reid, 1974). A dense row would make
every column a group of its own, so long rows are read from products with the transpose. A dense column would
do the same to those rows, so it gets a product to itself first.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

_FULL = 0.9  # of its places; with more entries, groups would save less than they take to find


class Colouring(NamedTuple):
    """The colour of each column and of each row, or -1, and which entries are read with their column's."""

    columns: np.ndarray
    rows: np.ndarray
    is_by_column: np.ndarray


def colour(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Colouring:
    """For the entries at these distinct places."""
    if len(rows) > _FULL * shape[1] * max(shape):  # no product gives more entries than it is long
        return Colouring(np.arange(shape[1], dtype=np.int32), np.full(shape[0], -1, np.int32), rows >= 0)
    alone, is_long = _split(rows, columns, shape)
    is_shared = ~np.isin(columns, alone)
    short, long = is_shared & ~is_long[rows], is_shared & is_long[rows]
    of_columns = _greedy(columns[short], rows[short], shape[::-1])
    of_columns[alone] = of_columns.max(initial=-1) + 1 + np.arange(len(alone))
    return Colouring(of_columns, _greedy(rows[long], columns[long], shape), ~long)


def _split(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The columns to read alone and the rows to read transposed, with the least bound on the products."""
    heights = np.bincount(columns, minlength=shape[1])
    tallest = np.argsort(-heights, kind="stable")
    ranks = np.argsort(tallest)[columns]
    least, best, count = np.inf, (tallest[:0], np.zeros(shape[0], bool)), 0
    while count < min(least, shape[1]):
        own_rows, own_columns = rows[ranks >= count], columns[ranks >= count]
        lengths = np.bincount(own_rows, minlength=shape[0])
        limit = int(lengths.max(initial=0))
        while True:
            is_long = lengths > limit
            transposed = np.bincount(own_columns[is_long[own_rows]]).max(initial=0)
            # Transposed products are a second loop to compile, which must be worth a few products.
            if (products := count + limit + transposed + 2 * (transposed > 0)) < least:
                least, best = products, (tallest[:count], is_long)
            if not limit or count + transposed >= least:
                break
            limit = int(lengths[lengths <= limit // 2].max(initial=0))
        count = max(2 * count, 1)
    return best


def _greedy(items: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Gives each item the first colour that none of its places has. A place's colours are its bits."""
    pattern = sp.csr_array((np.ones(len(items), bool), (items, places)), shape)
    bounds, all_places = pattern.indptr.tolist(), pattern.indices.tolist()
    present, bits, found = np.flatnonzero(np.diff(pattern.indptr)), [0] * shape[1], []
    for item in present.tolist():
        own, used = all_places[bounds[item] : bounds[item + 1]], 0
        for place in own:
            used |= bits[place]
        first_free = ~used & (used + 1)
        for place in own:
            bits[place] |= first_free
        found.append(first_free.bit_length() - 1)
    colours = np.full(shape[0], -1, np.int32)
    colours[present] = found
    return colours
