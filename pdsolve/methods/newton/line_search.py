"""Finds the minimum of a convex function of the step length from its slope, which rounding spares longest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.tracing.arrays import select

_FLAT = 0.2  # a slope this small, beside the first, counts as zero
_TRIALS = 40


class _Sample(NamedTuple):
    length: Array
    slope: Array


class _Bracket(NamedTuple):
    short: Array
    long: _Sample
    longer: _Sample
    trial: Array
    found: Array
    tries: Array


def line_search(slope_at: Callable[[Array], Array], descent: Array, longest: Array) -> Array:
    """A length up to `longest` where the slope has died down. It is `-descent` at zero, NaN off the domain.

    The secant runs through two points beyond the minimum, so it is exact once they share a linear piece.
    """

    def narrow(old: _Bracket) -> _Bracket:
        new = _Sample(old.trial, slope_at(old.trial))
        found = (new.slope <= _FLAT * descent) & ((new.slope >= -_FLAT * descent) | (old.tries == 0))
        is_short = found | (new.slope < 0)
        short = jnp.where(is_short, new.length, old.short)
        long, longer = select(is_short, (old.long, old.longer), (new, old.long))
        secant = long.length - long.slope * (long.length - longer.length) / (long.slope - longer.slope)
        # A secant that hardly moves is following an exponential or a pole.
        is_useful = (short < secant) & (secant < long.length) & (old.tries % 3 != 2)
        middle = jnp.where(short > 0, (short + long.length) / 2, long.length / 4)
        return _Bracket(short, long, longer, jnp.where(is_useful, secant, middle), found, old.tries + 1)

    zero = jnp.zeros_like(longest)
    origin = _Sample(zero, -descent)
    first = _Bracket(zero, origin, origin, longest, jnp.zeros((), bool), jnp.int32(0))
    return lax.while_loop(lambda bracket: ~bracket.found & (bracket.tries < _TRIALS), narrow, first).short
