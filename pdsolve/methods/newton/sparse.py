"""A step's system as a sparse matrix, whose unknowns are dx, v and two for each long cone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.form.standard import StandardForm
from pdsolve.linalg.operators import Operator
from pdsolve.linalg.sparse import ldl
from pdsolve.linalg.sparse.entries import Pattern
from pdsolve.linalg.sparse.indexed import take
from pdsolve.linalg.sparse.matrix import SparseMatrix
from pdsolve.methods.newton.cones.base import Scaling
from pdsolve.methods.newton.cones.rows import Block, width, with_blocks
from pdsolve.methods.newton.factors import Inverse
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.methods.newton.system import Local
from pdsolve.model.segment import Segment
from pdsolve.model.sets import SecondOrderCone
from pdsolve.tracing.arrays import join
from pdsolve.tracing.node import Node

_LONGEST_MIXED = 4


def is_long(segment: Segment) -> bool:
    """A long cone's stiffness is a multiple of I but for two directions. Other cones mix their rows."""
    return type(segment.term) is SecondOrderCone and width(segment) > _LONGEST_MIXED


class Places(NamedTuple):
    """Where the system has entries, in the order in which `SparsePlan.inverse` lists their values.

    Attributes:
        groups: the Jacobian's entries in rows that are only scaled, and then in each block of mixed rows.
    """

    rows: np.ndarray
    columns: np.ndarray
    signs: np.ndarray
    groups: list[np.ndarray]


def places(form: StandardForm, jacobian: Pattern, hessian: Pattern | None, most: float) -> Places | None:
    """None if there are more than `most`."""
    n, segments = form.n, form.row_terms.general
    mixed, group = [s for s in segments if not is_long(s)], np.zeros(form.m, int)
    for index, segment in enumerate(mixed):
        group[segment.start : segment.stop] = index + 1
    groups = [np.flatnonzero(group[jacobian.rows] == k).astype(np.int32) for k in range(len(mixed) + 1)]
    if sum((len(own) + s.stop - s.start) * width(s) for own, s in zip(groups[1:], mixed)) > most:
        return None

    parts: list[Any] = [(n + jacobian.rows[groups[0]], jacobian.columns[groups[0]])]
    for own, segment in zip(groups[1:], mixed):
        k, rows = width(segment), jacobian.rows[own]
        first = n + rows - (rows - segment.start) % k
        parts.append(((first[:, None] + np.arange(k)).ravel(), np.repeat(jacobian.columns[own], k)))
    signs = np.repeat([1, -1], [n, form.m])
    for segment in filter(is_long, segments):
        rows = np.arange(segment.stop - segment.start)  # type: ignore[assignment]
        for sign in (1, -1):
            parts.append((len(signs) + rows // width(segment), n + segment.start + rows))
            signs = np.append(signs, np.full(len(rows) // width(segment), sign))
    parts.append((np.arange(len(signs)),) * 2)
    if hessian is not None:
        parts.append((hessian.rows, hessian.columns))
    rows, columns = map(np.concatenate, zip(*parts))
    return Places(rows, columns, signs, groups)


class SparsePlan(Node):
    """The patterns of one problem's derivatives, and the plan of its factors. A diagonal Hessian has none.

    Attributes:
        work: about the time of one step, in multiply-adds of a large matrix product.
        has_chains: whether it is for the problem with its chains opened.
    """

    static_fields = ("shape", "work", "has_chains")

    def __init__(
        self,
        form: StandardForm,
        jacobian: Pattern,
        hessian: Pattern | None,
        at: Places,
        plan: ldl.Plan,
        work: float,
        has_chains: bool,
    ) -> None:
        self.of_jacobian, self.of_hessian, self.groups, self.factors = jacobian, hessian, at.groups, plan
        self.shape, self.work, self.has_chains = (form.m, form.n), work, has_chains

    def jacobian(self, products: Operator) -> SparseMatrix:
        pattern = self.of_jacobian
        values = pattern.values(products.apply, products.transposed)
        return SparseMatrix(values, pattern.rows, pattern.columns, self.shape, pattern.block)

    def hessian(self, products: Operator) -> SparseMatrix:
        pattern: Any = self.of_hessian
        values, n = pattern.values(products.apply, products.apply), self.shape[1]
        return SparseMatrix(values, pattern.rows, pattern.columns, (n, n), pattern.block, is_symmetric=True)

    def inverse(self, local: Local, stiffness: Stiffness, diagonal: Array) -> Inverse:
        J: Any = local.jacobian
        (m, n), dtype, cones = self.shape, diagonal.dtype, list(zip(stiffness.blocks, stiffness.scalings))
        long = [
            _LongCones(block, scaling, stiffness.roots) for block, scaling in cones if is_long(block.segment)
        ]
        mixed = [(block, scaling) for block, scaling in cones if not is_long(block.segment)]
        blocks = [cone.block for cone in long]

        roots = with_blocks(stiffness.roots, blocks, [cone.root for cone in long])
        tables = [(0, roots[:, None])] + [(b.segment.start, _mixing(b, s, stiffness.roots)) for b, s in mixed]
        values = [
            take(J.values, own)[:, None] * take(table, take(J.rows, own) - start)
            for own, (start, table) in zip(self.groups, tables)
            if own.size
        ]
        values += [direction for cone in long for direction in cone.directions]
        pivots = [jnp.full(cone.count, sign) for cone in long for sign in (1, -1)]
        H: Any = local.hessian
        values += [
            diagonal + local.tension + (H.entries if self.of_hessian is None else 0),
            -jnp.ones(m),
            *pivots,
        ]
        values += [] if self.of_hessian is None else [H.values[: self.of_hessian.rows.size]]
        factors = ldl.factor(self.factors, join([part.ravel() for part in values], dtype))

        def inverse(a: Array, b: Array) -> tuple[Array, Array]:
            b = with_blocks(b, blocks, [cone.scaling.unrotate(cone.scaled(b)) for cone in long])
            found = ldl.solve(self.factors, factors, join([a, b, *map(jnp.zeros_like, pivots)], dtype))
            v = found[n : n + m]
            turned = [cone.ratio * cone.scaling.rotate(cone.block.segment.of(v)) for cone in long]
            return found[:n], with_blocks(v, blocks, turned)

        return inverse


def _mixing(block: Block, scaling: Scaling, roots: Array) -> Array:
    """For each row of the block, its column of L within its own cone."""
    k, shape = width(block.segment), block.unit.shape
    column = lambda e: (
        block.segment.of(roots) * scaling.rotate(e.reshape(shape[-block.cone.axes :]) / block.unit)
    )
    return jax.vmap(column)(jnp.eye(k, dtype=roots.dtype)).reshape(k, -1, k).swapaxes(0, 1).reshape(-1, k)


class _LongCones:
    """Scaled by `root`, these rows give way by  I + a a' - b b',  for two `directions` a and b."""

    def __init__(self, block: Block, scaling: Scaling, roots: Array) -> None:
        own, k = block.segment.of(roots), width(block.segment)
        self.block, self.scaling, self.count = block, scaling, own.size // k
        self.root, self.ratio = own[..., 1:2] / block.unit, own[..., 1:2] / own
        excess = jnp.sqrt(jnp.abs(self.ratio**2 - 1))
        self.directions = [scaling.unrotate(jnp.where(jnp.arange(k) == end, excess, 0)) for end in (k - 1, 0)]

    def scaled(self, b: Array) -> Array:
        return self.ratio * self.block.segment.of(b)
