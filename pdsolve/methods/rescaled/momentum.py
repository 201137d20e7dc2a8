"""Momentum for `RescaledLALM`, as in Chen, Lan and Ouyang's accelerated primal-dual method.

The objective's gradient is taken between x and a running mean of it, in which x has a small `share`. The
step then has to bound only that share of the Hessian, so a condition number counts by its square root.
"""

import jax.numpy as jnp
from jax import Array

from pdsolve.form.standard import StandardForm

_FEWEST_VARIABLES = 128  # with fewer, Newton steps are the quicker cure, and momentum would only add work
_LEAST_SHARE = 0.005
_CRITICAL = 3.5  # the share over the moves' decay; it falls to 2 where momentum begins to overshoot
_DUAL_PULL = 0.25


def has_momentum(form: StandardForm) -> bool:
    """A diagonal metric already undoes a separable Hessian, and that of curved rows cannot lag."""
    is_coupled = not form.objective_structure.separable
    return form.n >= _FEWEST_VARIABLES and is_coupled and form.rows_structure.affine


def next_share(share: Array, decay: Array, dual_part: Array, is_kept: Array) -> Array:
    """Moves towards critical damping, by the `decay` of the last block's moves in one step.

    Momentum does nothing for the `dual_part` of those moves, and is withdrawn when a block is taken back.
    """
    wanted = _CRITICAL * jnp.fmax(decay, 0) + _DUAL_PULL * jnp.fmax(dual_part, 0)  # NaN where nothing moved
    share = jnp.where(is_kept, jnp.maximum(jnp.sqrt(share * wanted), share / 2), 4 * share)
    return jnp.clip(share, _LEAST_SHARE, 1)
