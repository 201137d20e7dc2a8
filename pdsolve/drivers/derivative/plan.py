"""Plans sparse factors for the derivative's linear system."""

import jax.numpy as jnp
import numpy as np

from pdsolve.drivers.derivative.tangent_system import TangentPlan, TangentSystem, is_worth_factoring
from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.linalg.sparse import entries, ldl
from pdsolve.linalg.sparse.costs import MOST_BYTES, MOST_ENTRIES, PROGRAM

_PRODUCTS = 2000  # that MINRES is expected to take


def tangent_plan(outline: Outline) -> TangentPlan | None:
    """None where dense factors or products are the cheaper."""
    return outline.read(_planned)


def _planned(form: StandardForm) -> TangentPlan | None:
    if is_worth_factoring(form):
        return None
    x, y, size = form.x0, jnp.ones(form.m, form.dtype), form.n + form.m
    product = 10 * size + 2 * (form.objective_structure.cost + form.rows_structure.cost)
    apply = lambda flat: TangentSystem.at(form, x, y, x, y, x, y).product(flat)
    pattern = entries.hessian(apply, jnp.concatenate([x, y]), most_entries=min(MOST_ENTRIES, size**2 / 20))
    if pattern is None or pattern.products > _PRODUCTS:
        return None
    rows, columns = (np.append(part, np.arange(size)) for part in (pattern.rows, pattern.columns))
    signs, most_work = np.repeat([1, -1], [form.n, form.m]), _PRODUCTS * PROGRAM * product
    factors = ldl.plan(rows, columns, signs, most_work=most_work, most_bytes=MOST_BYTES)
    return TangentPlan(pattern, factors) if factors else None
