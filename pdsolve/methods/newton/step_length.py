"""How far a barrier step may go."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.methods.newton.central_path import Damping, Iterate, Lengths, Linearized
from pdsolve.methods.newton.line_search import line_search
from pdsolve.tracing.arrays import divide, finite_part

_HALVINGS = 50
_MISLED = 0.3  # a step that the search cuts to less than this share was misled by the curvature
_NEARLY_FULL = 0.8  # any shorter step raises the reweighting
_LEAST_SHARE = 1e-6  # from which that rises


def _longest_where(holds: Callable[[Array], Array], longest: Array, precision: float) -> Array:
    """By bisection, for a condition that holds from zero up to some length."""

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        short, long, tries = carry
        trial = jnp.where(tries == 0, long, (short + long) / 2)
        is_good = holds(trial)
        return jnp.where(is_good, trial, short), jnp.where(is_good, long, trial), tries + 1

    is_wide = lambda carry: (carry[0] < (1 - precision) * carry[1]) & (carry[2] < _HALVINGS)
    return lax.while_loop(is_wide, narrow, (jnp.zeros_like(longest), longest, jnp.int32(0)))[0]


def to_boundary(path: Linearized, move: Iterate, share: Array | float) -> Lengths:
    """Lengths of at most 1 that go this share of the way to where a slack or a price leaves its cone."""
    if path.blocks:
        share = jnp.minimum(share, min(block.cone.longest_share for block in path.blocks))
    at, rates = path.at, (-move.slack / path.at.slack, -move.price * path.per_price)
    longest = Lengths(*(1 / jnp.maximum(share, jnp.max(rate, initial=0)) for rate in rates))
    if path.form.is_quadratic and not path.blocks:  # neither need wait for the other
        return Lengths(share * longest.primal, share * longest.dual)

    def is_inside(length: Array) -> Array:
        there = at.moved(Lengths(length, length), move)
        parts = zip(path.blocks, there.inner, there.outer)
        return jnp.stack([block.cone.contains(s, z).all() for block, s, z in parts]).all()

    length = share * (_longest_where(is_inside, longest.shorter, 0.004) if path.blocks else longest.shorter)
    return Lengths(length, length)


def within_model(path: Linearized, move: Iterate, longest: Array, damping: Damping) -> tuple[Array, Damping]:
    """Minimizes the step's quadratic model plus what the Lagrangian has beyond second order.

    The next step's damping is what would have shortened this one as much, as in Levenberg and Marquardt.
    """
    form, local, x, dx, y = path.form, path.local, path.at.x, move.x, path.y[: path.form.m]
    dw = local.push(dx)
    if not form.rows_structure.affine:
        longest = _longest_where(lambda length: _rows_follow(path, move, dw, length), longest, 0.2)
    gradient, bend = form.lagrangian_gradient(x, y), dx @ local.hessian.apply(dx)
    descent = dx @ local.bend(dx) + path.springs.sum(0) @ dw**2 + damping.proximal * path.share @ dx**2
    resistance = divide(jnp.abs(descent) + path.proximal @ dx**2, path.share @ dx**2)
    descent += 1e-3 * jnp.abs(dx) @ (jnp.abs(local.gradient) + jnp.abs(gradient))

    def slope_at(length: Array) -> Array:
        there = x + length * dx
        remainder = (form.lagrangian_gradient(there, y) - gradient) @ dx - length * bend
        is_defined = jnp.isfinite(form.objective(there) + form.rows(there).sum())
        return jnp.where(is_defined, remainder - (1 - length) * descent, jnp.nan)

    # Against a domain's edge that no slope announces, the search would end on the edge itself.
    length = line_search(slope_at, descent, longest)
    missing = jnp.minimum(finite_part(resistance * divide(longest, length, 1 / local.model.eps)), 1)
    is_misled, (reweighting, proximal) = length < _MISLED * longest, damping
    if local.is_reweighted:  # unlike a proximal weight, the squares keep the shape of the valleys
        missing = jnp.where(reweighting < 1, 0, missing)
        raised = jnp.minimum((reweighting + _LEAST_SHARE) / length, 1)
        reweighting = jnp.where(length < _NEARLY_FULL, raised, reweighting / 10)
    damping = Damping(reweighting, jnp.where(is_misled, proximal + missing / 10, proximal / 10))
    return jnp.where(length < longest, 0.9 * length, length), damping


def _rows_follow(path: Linearized, move: Iterate, dw: Array, length: Array) -> Array:
    """Whether the violation that the rows' curvature causes costs less than the errors that there are now.

    A row whose price is still low adds little to the Hessian, so nothing else keeps a step within it.
    """
    m, there = path.form.m, path.at.moved(Lengths(length, length), move)
    w, compliance = path.local.values[:m], path.compliance[:m]
    bent = path.form.rows(there.x) - w - length * dw[:m]
    lateness = jnp.maximum(path.at.slack[-1, :m] - path.gaps[-1, :m], 0) * path.exists[-1, :m]
    beyond = jnp.maximum(bent - there.slack[-1, :m] - lateness / 2, 0) * path.exists[-1, :m]
    return jnp.sum(divide(beyond**2, compliance)) <= path.at.gap
