"""Writes a curve as a line and a sum of hinges.

A table is flat beyond its ends, and so is the last tier of a tariff. Such an end bends the wrong way, but
limits seldom let a solution pass it. So it stays in the function, and only the other knots become hinges.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdsolve.tracing.arrays import full_precision, is_traced
from pdsolve.tracing.kinks.curves.knots import Pieces

# Of the largest knot. An end turns the slope only this far out, or a step that overshoots a limit there by
# a tolerance would seem stationary on the flat.
_MARGIN = 1e-3


def _past(u: Array, ends: Array, turns: Array, margin: Any) -> Array:
    """The hinges at the lower and at the upper end, with masks, which are not read as kinks.

    Nor are any kinks within u lifted then: nothing would keep their variables from drifting onto the flat.
    """
    below, above = ends[0] - u, u - ends[1]
    return turns[0] * below * (below > margin) + turns[1] * above * (above > margin)


def _ends(rises: Any, bend: int) -> tuple[Any, Any]:
    """Which knot is the first that bends, and which the last, if they bend the wrong way."""
    counts, is_wrong = (rises != 0).cumsum(-1), bend * rises < 0
    is_last = is_wrong & (counts == counts[:, -1:])
    return is_wrong & (counts == 1) & ~is_last, is_last


def may_have_ends(pieces: Pieces | None, bend: int) -> bool:
    """Whether a curve that should be convex (1) or concave (-1) may bend the other way at an end."""
    return pieces is None or is_traced(pieces) or bool(np.any(_ends(np.asarray(pieces.rises), bend)))


@full_precision()
def as_hinges(base: Array, owners: np.ndarray | None, pieces: Pieces, bend: int) -> Array:
    """Each hinge is a `where`, which is later checked to have no jump and to bend the right way."""
    u, (offset, slope, knots, rises, jumps) = base.ravel(), pieces
    if may_have_ends(pieces, bend):
        ends = jnp.stack(_ends(rises, bend))
        end, turn = (jnp.where(ends, part, 0).sum(-1) for part in (knots, rises))
        far = _past(u, end, turn, _MARGIN * jnp.abs(knots).max(-1))
        offset += far + lax.stop_gradient(_past(u, end, turn, 0) - far) - turn[0] * end[0]
        slope, rises = slope + turn[0], jnp.where(ends.any(0), 0, rises)
    excess = u[:, None] - knots
    v = offset + slope * u + bend * jnp.where(excess > 0, bend * (rises * excess + jumps), 0).sum(-1)
    if owners is None:
        return v.sum()
    return v.reshape(owners.shape) if np.array_equal(owners.ravel(), np.arange(v.size)) else v[owners]
