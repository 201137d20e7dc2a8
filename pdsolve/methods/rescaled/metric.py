"""The diagonal step sizes of `RescaledLALM`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.quadratic_rows import Anchor
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Point
from pdsolve.tracing.arrays import divide, probe

# These were tuned together on the benchmark families, where the optimum is broad.
_DUAL_SHARE = 0.25  # of the step that would satisfy a row on its own
_SLACK_SHARE = 0.15  # how much a row with room to spare shortens the primal step
_LEAST_INERTIA = 0.02  # keeps the step finite for a variable with no curvature and no rows
_EDGE_SHARE = 0.2  # of the way to a bound with an infinite gradient, which a block must leave untravelled
_POWER_STEPS = 3
_SWING, _PULL = 0.65, 0.05  # powers of the tilt; one half would just undo it
_SWINGING_BLOCKS, _FADED = 70, 0.12


class Balance(NamedTuple):
    """How moves of x weigh against moves of y.

    Attributes:
        inertia: the curvature that each variable is assumed to have, besides its own.
        leverage: the Jacobian's squared row norms in that metric, by which multipliers are weighed.
    """

    inertia: Array
    leverage: Array

    def after(self, move: Point) -> "Balance":
        """Leans towards the balance in which x and y would have moved equally far."""
        return self._times(self._tilt(move, 1e6) ** 0.25)

    def swung(self, move: Point, point: Point, blocks: Array) -> "Balance":
        """Overshoots that balance, and so sweeps through those that different parts of a problem need.

        A pull towards the balance in which x and y are equally large keeps a swing from running away.
        Swings can also keep an error alive, so they fade after many `blocks`.
        """
        factor = (2 * self._tilt(move, 1e6)) ** _SWING * self._tilt(point, 1e30) ** _PULL
        return self._times(jnp.where(blocks < _SWINGING_BLOCKS, factor, factor**_FADED))

    def _tilt(self, v: Point, most: float) -> Array:
        primal, dual = jnp.sum(self.inertia * v.x**2), jnp.sum(self.leverage * v.y**2)
        return jnp.where((primal > 0) & (dual > 0), jnp.clip(2 * dual / primal, 1 / most, most), 1)

    def _times(self, factor: Array) -> "Balance":
        return Balance(self.inertia * factor, self.leverage / factor)


class Metric(NamedTuple):
    """The step sizes of one block.

    Attributes:
        primal: T.
        dual: S.
        lower: the bounds on x, drawn in where the objective is infinitely steep on them.
        upper: likewise.
        stiffest: the direction that limits T, from which the next block's estimate starts.
        coupling: how much stiffer that direction is than the diagonal suggests.
        anchor: the block's start, about which quadratic rows are expanded.
    """

    primal: Array
    dual: Array
    lower: Array
    upper: Array
    stiffest: Array
    coupling: Array
    anchor: Anchor | None


def first_balance(form: StandardForm, point: Point, remembered: Array) -> Balance:
    """In the problem's own units, the inertia is the objective's slope over the distance to go."""
    units = form.units
    slope = jnp.linalg.norm(units.variable * form.gradient(point.x))
    terms = (form.regularizer.value(units.variable) + form.row_terms.value(units.row)) / form.n**0.5
    slope = jnp.where(slope > 0, slope, terms)
    distance = jnp.sqrt(
        jnp.sum(divide(form.rows(point.x), units.row) ** 2) + jnp.sum((point.x / units.variable) ** 2)
    )
    weight = jnp.where((slope > 0) & (distance > 0), 0.7 * slope / distance, 1)
    inertia = jnp.where(remembered > 0, remembered, weight / units.variable**2)
    return Balance(inertia, form.jacobian(point.x).row_squares(1 / inertia))


def rescale(
    form: StandardForm, point: Point, balance: Balance, damping: Array, share: Array | None, last: Metric
) -> Metric:
    """Step sizes with `1 / T >= H + J' S J` here, where momentum counts only a `share` of H.

    Half of H would be stable, but leaves the steps ringing.
    """
    (x, y), rows, pieces = point, form.rows(point.x), form.row_terms.pieces
    hessian, jacobian = form.hessian(x, y), form.jacobian(x)
    counted = lambda bend: bend if share is None else share * bend
    # A diagonal that is only estimated is refined from block to block, so a start in poor units is forgotten.
    curvature = counted(hessian.diagonal(1 / last.primal))
    give = form.row_terms.pool(jacobian.row_squares(1 / (curvature + balance.inertia)), jnp.max)
    dual = divide(_DUAL_SHARE, give, 1)
    is_slack = (y == 0) & (pieces.low < rows) & (rows < pieces.high) & jnp.isinf(pieces.slope_above)
    felt = jnp.where(is_slack, _SLACK_SHARE * dual, dual)
    # Counted twice, the inertia also gives way to a Hessian that has flattened since the start.
    stiffness = curvature + jacobian.column_squares(felt) + counted(counted(_LEAST_INERTIA)) * balance.inertia
    unit = lax.rsqrt(form.regularizer.pool(stiffness, jnp.max))

    def power_step(_: int, w: Array) -> Array:
        v = unit * w
        image = unit * (counted(hessian.apply(v)) + jacobian.transposed(felt * jacobian.apply(v)))
        return image * lax.rsqrt(jnp.sum(w * w) + jnp.finfo(w.dtype).tiny)

    # The diagonal has the right shape; the largest eigenvalue in its metric gives the common factor.
    # The probe brings back directions that were slack in the last block.
    stiffest = lax.fori_loop(
        0, _POWER_STEPS, power_step, last.stiffest + probe(form.n, x.dtype) * (0.1 / form.n**0.5)
    )
    largest = jnp.sqrt(jnp.sum(stiffest**2))
    primal = unit**2 / (1.05 * jnp.maximum(largest, 0.5) * damping)
    lower, upper = _reachable(form, x, last)
    return Metric(primal, dual, lower, upper, divide(stiffest, largest), largest, form.anchor(x))


def _reachable(form: StandardForm, x: Array, last: Metric) -> list[Array]:
    """The bounds for a block. Those on which the objective is infinitely steep are only approached."""
    bounds = [form.lower, form.upper]
    if form.objective_structure.quadratic or not form.has_bounds:
        return bounds
    are_steep = [jnp.isfinite(b) & form.is_steep(jnp.where(jnp.isfinite(b), b, form.x0)) for b in bounds]
    if not form.objective_structure.separable:
        # The logarithm of a sum is steep in the corner, but not where only some of its terms vanish.
        are_pressed = are_steep[0] & (x <= last.lower), are_steep[1] & (x >= last.upper)
        is_level = ~form.is_steep(jnp.select(are_pressed, bounds, x))
        are_steep = [steep & ~(pressed & is_level) for steep, pressed in zip(are_steep, are_pressed)]
    return [jnp.where(is_steep, b + _EDGE_SHARE * (x - b), b) for is_steep, b in zip(are_steep, bounds)]
