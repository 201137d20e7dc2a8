"""Index arithmetic on the host for lists of unequal lengths, which are stored end to end."""

import numpy as np


def starts(lengths: np.ndarray) -> np.ndarray:
    """Where each list begins, and then where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def owners(lengths: np.ndarray) -> np.ndarray:
    """The list that each item is in."""
    return np.repeat(np.arange(len(lengths)), lengths)


def ranges(firsts: np.ndarray | int, lengths: np.ndarray) -> np.ndarray:
    """The ranges of these lengths that begin at `firsts`, joined."""
    bounds = starts(lengths)
    return np.repeat(firsts - bounds[:-1], lengths) + np.arange(bounds[-1])


def pieces(length: np.ndarray, size: np.ndarray | int) -> np.ndarray:
    """How many pieces of a size it takes to cover a length."""
    return -(-length // size)
