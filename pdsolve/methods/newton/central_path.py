"""The equations of the central path, linearized and factored at one iterate of the barrier steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.methods.newton.cones.rows import blocks_of, with_blocks
from pdsolve.methods.newton.entries import Entries
from pdsolve.methods.newton.factors import factor, refined
from pdsolve.methods.newton.scales import Scales, metric_at
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.methods.newton.system import Local, Model
from pdsolve.tracing.arrays import divide
from pdsolve.verdict.certificates import cleaned_ray, receding

_ROUNDINGS = 10
_LOOSE = 40  # times the shift for a variable with no stiffness of its own, whose pivot would be rounding
_FLOOR = 1e-2  # no variable counts as smaller than this share of the typical one


class Lengths(NamedTuple):
    """The shares of a move that x and the slacks take, and the multipliers."""

    primal: Array
    dual: Array

    @property
    def shorter(self) -> Array:
        return jnp.minimum(self.primal, self.dual)


class Damping(NamedTuple):
    """What shortens a step where the curvature has understated the functions.

    Attributes:
        reweighting: the share of the reweighted squares of the Lagrangian's residuals, at most 1.
        proximal: a weight on the variables, relative to the metric, where those are absent or not enough.
    """

    reweighting: Array
    proximal: Array


class Iterate(NamedTuple):
    """A point, or a move. `slack` and `price` are laid out as `Limits` says.

    Attributes:
        x: the variables, strictly within their bounds.
        held: the multipliers of the equalities.
        slack: s, and 1 where there is no limit.
        price: z, and 0 where there is no limit.
        inner: the slacks of each block of cones.
        outer: their prices.
    """

    x: Array
    held: Array
    slack: Array
    price: Array
    inner: list[Array]
    outer: list[Array]

    @property
    def gap(self) -> Array:
        return sum((jnp.sum(s * z) for s, z in zip(self.inner, self.outer)), jnp.sum(self.slack * self.price))

    def moved(self, lengths: Lengths, move: "Iterate") -> "Iterate":
        along = lambda length, *pair: jax.tree.map(lambda old, change: old + length * change, *pair)
        return Iterate(*map(along, [*lengths] * 3, self, move))  # the fields are primal and dual in turn


class Limits:
    """The piecewise linear terms, by limit: each array has a row for the lower ones and one for the upper.

    Where no entry has both, one row holds whichever it has. Slacks and prices have a column for each entry,
    and then one for the excess of each priced entry.
    """

    def __init__(self, entries: Entries) -> None:
        self.low, self.high, slope_below, slope_above = entries.terms.pieces
        # Loops that multiply by a sign are vectorized, and those that stack are not.
        is_upper = jnp.arange(2)[:, None] == 1 if entries.sides == 2 else self.high[None] < jnp.inf
        self.outward = 2 * is_upper.astype(self.low.dtype) - 1
        self.edges = jnp.where(is_upper, self.high, self.low)
        self.slopes, self.priced = jnp.where(is_upper, slope_above, -slope_below), entries.priced
        self.is_equality = (self.low == self.high) & (slope_above == jnp.inf)

    def gaps(self, w: Array) -> Array:
        return self.outward * (self.edges - w)

    def net(self, held: Array, price: Array) -> Array:
        """The entries' multipliers."""
        return held + (self.outward * self.own(price)).sum(0)

    def own(self, v: Array) -> Array:
        """Without the excesses."""
        return v[:, : self.low.size]

    def fold(self, v: Array, sign: int) -> Array:
        """Adds the excesses' columns to those of their limits, or subtracts them."""
        size, priced = self.low.size, self.priced
        if not priced.stop:
            return v
        return self.own(v) + sign * jnp.pad(v[:, size:], ((0, 0), (priced.start, size - priced.stop)))

    def unfold(self, v: Array, beyond: Array) -> Array:
        """`v` for the limits, and `beyond` for the excesses."""
        return jnp.concatenate([v, beyond[:, self.priced]], axis=1) if self.priced.stop else v


class Linearized:
    """Gives Newton's step towards any point of the central path.

    Attributes:
        share: the stiffness that each variable is assumed to have, besides its curvature.
        metric: the sum of the two.
        compliance: how far a unit multiplier moves each entry in that metric.
        give: how far it does so in this step.
        is_flat: the constrained rows that x does not move.
        per_price: the inverse of each price, or zero where there is no limit.
        springs: the stiffness of each limit.
        proximal: the weight that the factors add to each variable.
    """

    def __init__(
        self,
        model: Model,
        at: Iterate,
        scales: Scales,
        softness: Array,
        shift: Array,
        damping: Damping,
        is_probe: Array,
    ) -> None:
        self.form, self.limits = form, limits = model.form, Limits(model.entries)
        self.blocks, self.exists = blocks_of(form.row_terms, scales.entry), at.price > 0
        self.y = self.multipliers(at)
        self.local = local = Local(model, at.x, self.y, damping.reweighting)
        self._force = -local.gradient - local.pull(self.y)
        self.share = metric_at(local, scales, at.x, _FLOOR, at.gap)
        self.metric = local.curvature + self.share
        self.compliance = compliance = local.compliance(self.metric)
        degree = sum(jnp.sum(block.cone.center(block.unit) ** 2) for block in self.blocks)
        self.pairs = jnp.maximum(1, jnp.sum(self.exists, dtype=form.dtype) + degree)

        exists, slack, price = map(limits.own, (self.exists, at.slack, at.price))
        gaps, is_row = jnp.where(exists, limits.gaps(local.values), 0), jnp.arange(self.y.size) < form.m
        if not form.rows_structure.affine:  # a slack that has room takes up its row's curvature
            has_room = exists[-1] & (gaps[-1] > slack[-1] / 2) & (gaps[-1] < slack[-1])
            taken_up = jnp.where(has_room, gaps[-1], slack[-1])
            at = at._replace(slack=at.slack.at[-1, : self.y.size].set(taken_up))
        # A constant row that is violated would block every step. The diagnosis gets it instead.
        self.at, self.is_flat = at, (compliance == 0) & (limits.slopes[-1] == jnp.inf)
        self.gaps = jnp.where(self.is_flat & (gaps <= 0), slack, gaps)
        self.miss = jnp.where(limits.is_equality, local.values - limits.low, 0)
        hardness = jnp.where(
            is_row, 1, limits.is_equality.astype(form.dtype) * model.eps**0.5
        )  # bounds do not give
        self.give = jnp.where(
            is_probe & is_row, scales.entry**2 / scales.cost, softness * hardness * compliance
        )
        # In a probe the penalty's center stays at zero, so the rows have given way already.
        given = jnp.where(is_probe & is_row, self.give, 0)
        self.gaps, self.miss = self.gaps + given * price, self.miss - given * at.held
        self.cone_rows = [
            b.segment.of(local.values) + b.unit * b.compliance(given) * z
            for b, z in zip(self.blocks, at.outer)
        ]
        self.per_price = divide(1, at.price)
        self.springs = jnp.where(exists, 1 / (limits.fold(at.slack * self.per_price, 1) + self.give), 0)
        self.weights = jnp.where(limits.is_equality, divide(1, self.give), self.springs.sum(0))
        self._per_weight = divide(1, self.weights)

        self.scalings = [
            b.cone.scaling(s, b.cone.part(z)) for b, s, z in zip(self.blocks, at.inner, at.outer)
        ]
        # A cone's product is a sum that cancels, so rounding keeps it from falling as far as the others.
        self._floors = [
            _ROUNDINGS * model.eps * b.cone.pool(jnp.abs(s * z), jnp.sum) / s.shape[-1] ** (b.cone.axes - 1)
            for b, s, z in zip(self.blocks, at.inner, at.outer)
        ]
        pooled = [block.compliance(compliance) for block in self.blocks]
        of_cones = [divide(1, s.spread + b.compliance(self.give)) for s, b in zip(self.scalings, self.blocks)]
        rows = with_blocks(self.weights[: form.m], self.blocks, of_cones)
        self.stiffness = Stiffness(rows, self.blocks, self.scalings)
        self.held_by = model.entries.on_x(self.weights)
        # A weight on a variable with curvature of its own would only slow the steps along a valley.
        least = 50 * jnp.maximum(model.eps * self.share - local.curvature, 0)
        diagonal = self.held_by + damping.proximal * self.share + least
        if model.plan is not None:  # sparse factors may begin with a variable that only the shift holds
            shift *= jnp.where(local.curvature + self.held_by == 0, _LOOSE, 1)
        self._inverse, self.proximal = factor(local, self.stiffness, diagonal, shift)
        self.proximal += least
        felt = (
            1 / (self.metric + self.held_by),
            1 / (1 + rows * with_blocks(compliance[: form.m], self.blocks, pooled)),
        )
        self._solve = refined(local, self.stiffness, diagonal, self._inverse, felt)

    def multipliers(self, at: Iterate) -> Array:
        """One for each entry."""
        of_cones = [-z / block.unit for block, z in zip(self.blocks, at.outer)]
        return with_blocks(self.limits.net(at.held, at.price), self.blocks, of_cones)

    def towards(self, gap: Array, guess: Iterate, is_rough: Array) -> Iterate:
        """The step to the point with this duality gap, corrected for the products that `guess` leaves."""
        at, limits, local, springs, m = self.at, self.limits, self.local, self.springs, self.form.m
        target = gap / self.pairs - guess.slack * guess.price
        # How the multipliers would change if x stayed.
        rise = springs * (limits.fold(target * self.per_price, -1) - self.gaps)
        urge = limits.net(self.weights * self.miss, rise)
        aims = [
            s.aim(gap / self.pairs + least, *change)
            for s, least, *change in zip(self.scalings, self._floors, guess.inner, guess.outer)
        ]
        wanted = [b.unit * (aim + s) - w for b, aim, s, w in zip(self.blocks, aims, at.inner, self.cone_rows)]
        wanted_rows = with_blocks(-(urge * self._per_weight)[:m], self.blocks, wanted)

        force = self._force - local.entries.on_x(urge)
        dx, v = self._solve(force, self.stiffness.root(wanted_rows), is_rough)
        on_rows = self.stiffness.transposed_root(v)
        dy = jnp.concatenate([on_rows, (urge + self.weights * local.entries.stack(on_rows, dx))[m:]])

        # The two limits of an entry share its multiplier's change, in a form where nothing large cancels.
        if len(rise) == 2:
            shared = springs[0] * rise[1] + springs[1] * rise[0]
            rise = (springs * limits.outward * dy + shared) * self._per_weight
        else:
            rise = limits.outward * dy
        rise = jnp.where(self.per_price > 0, limits.unfold(rise, -rise), 0)
        slack = (target - at.slack * (at.price + rise)) * self.per_price
        turned = [block.segment.of(self.stiffness.roots * v) for block in self.blocks]
        inner = [aim + s.unrotate(s.spread * change) for aim, s, change in zip(aims, self.scalings, turned)]
        outer = [-block.unit * block.segment.of(on_rows) for block in self.blocks]
        return Iterate(dx, jnp.where(limits.is_equality, dy, 0), slack, rise, inner, outer)

    def open_gap(self, at: Iterate) -> Array:
        """The part of the gap that steps can close."""
        parts = zip(self.blocks, at.inner, at.outer, self._floors)
        of_cones = (jnp.sum(s * z - floor * b.cone.center(s) ** 2) for b, s, z, floor in parts)
        return sum((jnp.maximum(part, 0) for part in of_cones), jnp.sum(at.slack * at.price))

    def flatten(self, size: Array, ray: Array) -> Array:
        """`ray` without what the curvature and the limits resist. Entries near their bounds change least."""
        ray, rows = cleaned_ray(self.form, ray, size), self.form.row_terms
        stretch = self.local.jacobian.apply(ray)
        stretch -= jnp.where(rows.is_general, 0, receding(rows, rows.project, stretch))
        return ray - self._inverse(self.local.bend(ray), self.stiffness.root(stretch))[0]
