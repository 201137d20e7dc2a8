"""Sorts the rows of a CVXPY cone program into a few blocks, each one array in one of pdsolve's sets.

CVXPY asks that `Gx + h` lie in a product of cones, and expects the duals `z` of the term `-z'(Gx + h)`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.constraints import PSD

from pdsolve.model.cones import ExponentialCone, PowerCone
from pdsolve.model.sets import Box, PSDCone, SecondOrderCone
from pdsolve.model.term import Set

_MOST_EXACT_SIZES = 4
_PADDING = -1  # in place of a row's number


class Block(NamedTuple):
    """The constraint that `select @ (Gx + h)`, reshaped like `padding` and added to it, lies in `cone`.

    Its multipliers `y` add `-select.T @ y` to CVXPY's duals. The linear rows have no cone: the first
    `equalities` of them are zero, and the others nonnegative.
    """

    select: scipy.sparse.csr_array
    padding: np.ndarray
    cone: Set | None = None
    equalities: int = 0

    def within(self, product: Callable[[Any], Any], offset: Any) -> tuple[Callable[[Any], Any], Set]:
        """The pair for a `Problem`, given `x -> select @ G @ x` and `select @ h`."""
        if self.cone is None:  # as limits, offsets may be infinite
            xp = np if isinstance(offset, np.ndarray) else jnp
            return product, Box(-offset, xp.where(np.arange(offset.size) < self.equalities, -offset, np.inf))
        shift = offset.reshape(self.padding.shape) + self.padding.astype(offset.dtype)
        return lambda x: product(x).reshape(shift.shape) + shift, self.cone


def blocks_of(program: Any, is_row: np.ndarray | None = None) -> list[Block]:
    """One block for the linear rows of a `ParamConeProg`, and one for each batch of cones.

    `is_row` may leave out linear rows and whole exponential cones.
    """
    dims, total, end = program.cone_dims, program.constr_size, 0

    def take(count: int) -> np.ndarray:
        nonlocal end
        end += count
        return np.arange(end - count, end)

    linear = take(dims.zero + dims.nonneg)
    vectors = [np.roll(take(size), -1) for size in dims.soc]  # CVXPY puts the bound on the norm first
    matrices: list[np.ndarray] = []
    for constraint in program.constr_map[PSD]:
        shape = constraint.args[0].shape
        matrices.extend(take(constraint.size).reshape(shape, order="F").reshape(-1, *shape[-2:]))
    exponential, power = (take(3 * count).reshape(-1, 3) for count in (dims.exp, len(dims.p3d)))
    linear = np.concatenate([linear, *(rows[0] for rows in matrices if rows.size == 1)])
    if is_row is not None:
        linear, exponential = linear[is_row[linear]], exponential[is_row[exponential[:, 0]]]

    def plain(rows: np.ndarray, cone: Set | None, equalities: int = 0) -> Block:
        return Block(selection(rows, total), np.zeros(rows.shape), cone, equalities)

    def semidefinite(rows: np.ndarray) -> Block:
        # CVXPY means the symmetric part. Zeros on the diagonal would leave the cone no interior.
        select = (selection(rows, total) + selection(rows.mT, total)) / 2
        return Block(select, (rows == _PADDING) * np.eye(rows.shape[-1]), PSDCone())

    blocks = [plain(linear, None, int(np.sum(linear < dims.zero)))]
    blocks += [plain(rows, SecondOrderCone()) for rows in batches(vectors)]
    blocks += [semidefinite(rows) for rows in batches(rows for rows in matrices if rows.size > 1)]
    blocks += [plain(exponential, ExponentialCone()), plain(power, PowerCone(np.array(dims.p3d)))]
    return [block for block in blocks if block.padding.size]


def batches(cones: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Stacks the row numbers of cones into a few arrays, since each array is compiled on its own.

    Where sizes are many, a cone is padded in front to join a batch of up to twice its entries.
    """
    by_size = defaultdict(list)
    for rows in cones:
        by_size[rows.size].append(rows)
    growth = 1 if len(by_size) <= _MOST_EXACT_SIZES else 2
    found: list[list[np.ndarray]] = []
    for size in sorted(by_size, reverse=True):
        group = np.stack(by_size[size])
        if not found or found[-1][0][0].size > growth * size:
            found.append([])
        missing = found[-1][0].shape[-1] - group.shape[-1] if found[-1] else 0
        widths = [(0, 0)] + [(missing, 0)] * (group.ndim - 1)
        found[-1].append(np.pad(group, widths, constant_values=_PADDING))
    return [np.concatenate(batch) for batch in found]


def selection(rows: np.ndarray, total: int) -> scipy.sparse.csr_array:
    """The matrix that picks these entries from a vector, and gives zero for padding."""
    (places,) = np.nonzero(rows.ravel() != _PADDING)
    return scipy.sparse.csr_array((np.ones(places.size), (places, rows.ravel()[places])), (rows.size, total))
