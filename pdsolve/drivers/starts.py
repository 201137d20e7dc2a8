"""Cold and warm starts."""

import jax
import jax.numpy as jnp

from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Method, Start
from pdsolve.model.solution import Certificate, Residuals, Solution, Status, WarmState
from pdsolve.tracing.arrays import select


def blank_start(form: StandardForm, method: Method) -> Start:
    memory = {key: zero for stage in method.stages() for key, zero in stage.blank_memory(form).items()}
    return Start(form.x0, jnp.zeros(form.m, form.dtype), memory)


def unsolved(form: StandardForm, start: Start, *, handed_over: bool = False) -> Solution:
    """A start in the shape of a result."""
    infinity, nothing = jnp.full((), jnp.inf, form.dtype), jnp.zeros_like(start.x)
    no_ray = form.multipliers(jnp.zeros_like(start.y), nothing)
    return Solution(
        x=form.layout.unravel(start.x),
        multipliers=form.multipliers(start.y, nothing),
        objective=infinity,
        status=jnp.int32(Status.MAX_STEPS),
        steps=jnp.int32(0),
        residuals=Residuals(infinity, infinity, infinity),
        certificate=Certificate(*no_ray, x=no_ray.bounds),
        state=WarmState(form.moved(start.y), start.memory, jnp.asarray(handed_over)),
    )


def start_from(form: StandardForm, method: Method, earlier: Solution | None) -> Start:
    """The flat start. An earlier solve that diverged or broke down leaves nothing worth taking over."""
    start = blank_start(form, method)
    if earlier is not None:
        _require_fit(form, earlier)
        y = form.flat_multipliers(earlier.multipliers, earlier.state.moved)
        # A row that is limited on one side only has a multiplier of one sign.
        low, high, _, slope = form.row_terms.pieces
        y = jnp.where(jnp.isinf(slope) & jnp.isinf(jnp.where(y < 0, low, high)), 0, y)
        fitting = {
            key: old
            for key, old in earlier.state.memory.items()
            if key in start.memory and jnp.shape(old) == start.memory[key].shape
        }
        memory = {key: fitting.get(key, zero).astype(zero.dtype) for key, zero in start.memory.items()}
        warm = Start(form.layout.ravel(_as_arrays(form, earlier.x)), y, memory)
        usable = (
            (earlier.status <= int(Status.MAX_STEPS)) & jnp.isfinite(warm.x).all() & jnp.isfinite(y).all()
        )
        start = select(usable, warm, start)
    return start._replace(x=form.project(start.x))


def _as_arrays(form: StandardForm, x: object) -> object:
    treedef = form.layout.treedef
    return treedef.unflatten([jnp.asarray(leaf) for leaf in treedef.flatten_up_to(x)])


def _require_fit(form: StandardForm, earlier: Solution) -> None:
    shapes = lambda tree: [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
    y = jnp.zeros(form.m, form.dtype)
    rows = form.multipliers(y, form.x0)[:4]
    try:
        given = shapes(_as_arrays(form, earlier.x)), shapes(earlier.multipliers[:4])
    except ValueError:
        given = shapes(earlier.x), []
    wanted = form.layout.shapes, shapes(rows)
    if given != wanted or jnp.shape(earlier.state.moved) != form.moved(y).shape:
        raise ValueError(
            f"warm_start has x and multipliers of shapes {given}, but the problem needs {wanted}. "
            "Pass a Solution of a problem with the same parts, or fill in pdsolve.cold_start(problem)."
        )
