"""Chooses between dense factors, sparse factors and conjugate gradients, by what a step would cost."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np

from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.linalg.sparse import entries, ldl
from pdsolve.linalg.sparse.costs import MOST_BYTES, MOST_ENTRIES, MOST_WORK, PROGRAM, SOLVES
from pdsolve.methods.newton.conic_form import ConicForm, has_barrier
from pdsolve.methods.newton.factors import order_of
from pdsolve.methods.newton.sparse import SparsePlan, places
from pdsolve.tracing.structure import streamed_work

LARGEST_DENSE = 5000  # variables
_SMALLEST_SPARSE = 150
_PER_ENTRY = 800  # the work of a step's products and its assembly
_PER_DENSE_ENTRY = 350  # likewise


def dense_work(form: StandardForm) -> float:
    """About the time of a step with dense factors, in multiply-adds of a large matrix product."""
    order, products = order_of(form), form.objective_structure.cost + form.rows_structure.cost
    forming = order * min(form.m * form.n, PROGRAM * products)
    return order**3 / 4 + forming + _PER_DENSE_ENTRY * (order + 1) * (form.n + form.m)


def _hessian_work(form: StandardForm) -> float:
    """What forming it adds to each dense step: a product for each column, side by side."""
    if form.is_quadratic or form.is_separable:
        return 0
    return form.n * PROGRAM / 2 * streamed_work(lambda x: (form.objective(x), form.raw_rows(x)), form.x0)


def _worthwhile_work(dense: StandardForm) -> float:
    """The most that sparse factors may take, beside the alternative."""
    return (dense_work(dense) + _hessian_work(dense)) / 2 if dense.n <= LARGEST_DENSE else MOST_WORK


def plan_for(outline: Outline, *, required: bool) -> SparsePlan | None:
    """The plan of sparse factors, if they are `required` or the cheapest."""
    if outline.size < _SMALLEST_SPARSE and not (required or outline.may_grow):
        return None
    plan = outline.read(_planned, required)
    if plan is None and required:
        raise ValueError(
            f'linear_solver="sparse" found no factors that fit in {MOST_BYTES / 1e9:.1f} GB: the problem '
            "is not sparse, or its factors fill in, or its indices are traced (let the jitted function "
            'capture a Sparse matrix, not take it as an argument). Use linear_solver="auto" or "cg".'
        )
    return plan


def linear_algebra(outline: Outline) -> str:
    """What `linear_solver="auto"` comes to, in words."""
    if plan := plan_for(outline, required=False):
        return f"sparse factors of {plan.factors.bytes / 1e6:,.1f} MB"
    return "dense factors" if outline.read(_size) <= LARGEST_DENSE else "conjugate gradients"


def _size(form: StandardForm) -> int:
    return ConicForm(form, restate=has_barrier(form)).form.n


def _planned(original: StandardForm, required: bool) -> SparsePlan | None:
    if not has_barrier(original):  # a term of the user's own shows no pattern
        return None
    conic = ConicForm(original, chains=True)
    has_chains, form = conic.base is not original, conic.form
    dense = ConicForm(original).form if has_chains else form
    most_work = math.inf if required else _worthwhile_work(dense)
    most_entries = min(MOST_ENTRIES, most_work / _PER_ENTRY)

    jacobian = entries.jacobian(form.raw_rows, form.x0, most_entries=most_entries)
    if jacobian is None:
        return None
    reading, hessian = (not form.rows_structure.affine) * jacobian.products * form.rows_structure.cost, None
    if not form.is_separable:
        gradient = partial(form.lagrangian_gradient, y=jnp.ones(form.m, form.dtype))
        hessian = entries.hessian(gradient, form.x0, most_entries=most_entries)
        if hessian is None:
            return None
        reading += (
            (not form.is_quadratic)
            * hessian.products
            * (form.objective_structure.cost + form.rows_structure.cost)
        )

    at = places(form, jacobian, hessian, most_entries)
    if at is None:
        return None
    # Where its links do not hold, an opened function need not be convex.
    is_link = np.zeros(len(at.signs), bool)
    is_link[conic.links.states] = is_link[form.n :][conic.links.rows] = True
    factors = ldl.plan(*at[:3], most_work=most_work, most_bytes=MOST_BYTES, is_loose=is_link)
    if factors is None:
        return None
    in_blocks = sum(math.prod(pattern.block) for pattern in (jacobian, hessian) if pattern)
    on_entries = _PER_ENTRY * (len(at.rows) - in_blocks) + _PER_DENSE_ENTRY * in_blocks
    total = PROGRAM * reading + on_entries + factors.work + SOLVES * factors.solve_work
    return (
        SparsePlan(form, jacobian, hessian, at, factors, total, has_chains)
        if total <= 2 * most_work
        else None
    )
