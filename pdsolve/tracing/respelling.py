"""Writes some of JAX's operations with plainer ones, which every reading of a program knows."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from pdsolve.tracing.capture import replaced
from pdsolve.tracing.running_logsumexp import running_logsumexp
from pdsolve.tracing.sparse_product import sparse_product, triplets

SPARSE_PRODUCTS = frozenset({"bcoo_dot_general", "bcsr_dot_general"})
_FOR_PALLAS = (("mosaic",), None)  # the platforms of the branches in `jnp.diagonal`


def respelled(eqn: Any) -> Any:
    """An equation with the same results, or the same one."""
    name, params = eqn.primitive.name, eqn.params
    if name == "cumlogsumexp" and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return replaced(eqn, lambda v: [running_logsumexp(v, **params)])
    if params.get("branches_platforms") == _FOR_PALLAS:
        return replaced(eqn, lambda _, *operands: jaxpr_as_fun(params["branches"][1])(*operands))
    if name in ("scatter-sub", "scatter-mul") and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact):
        return replaced(eqn, partial(_updated, eqn))
    if name in SPARSE_PRODUCTS and _is_a_matrix_product(eqn):
        return replaced(eqn, partial(_product, eqn))
    if name == "bcoo_transpose" and tuple(params["permutation"]) == (1, 0) and eqn.invars[0].aval.ndim == 1:
        return replaced(eqn, lambda values, indices: [values, indices[:, ::-1]])
    return eqn


def _updated(eqn: Any, v: Array, indices: Array, updates: Array) -> list[Array]:
    """So that it shows when the result is linear in `v`."""
    options = {name: value for name, value in eqn.params.items() if not name.startswith("update_")}
    if eqn.primitive.name == "scatter-sub":
        return [lax.scatter_add(v, indices, -updates, **options)]
    return [v * lax.scatter_mul(jnp.ones_like(v), indices, updates, **options)]


def _is_a_matrix_product(eqn: Any) -> bool:
    """With no batch of matrices, and no dense blocks for entries."""
    (summed, _), (paired, _) = eqn.params["dimension_numbers"]
    is_plain = eqn.invars[0].aval.ndim == 1 and len(eqn.params["lhs_spinfo"].shape) == 2
    return is_plain and len(summed) == 1 and not paired


def _product(eqn: Any, values: Array, indices: Array, *others: Array) -> list[Array]:
    *starts, x = others
    if starts:  # the rows are compressed
        rows = jnp.zeros_like(indices).at[starts[0][1:]].add(1, mode="drop").cumsum(dtype=indices.dtype)
        indices = jnp.stack([rows, indices], 1)
    ((summed,), (axis,)), _ = eqn.params["dimension_numbers"]
    shape, dtype = eqn.params["lhs_spinfo"].shape, eqn.outvars[0].aval.dtype
    values, *places = triplets(values.astype(dtype), indices, shape)
    x, kept = jnp.moveaxis(x.astype(dtype), axis, 0), 1 - summed
    return [sparse_product(values, places[kept], places[summed], shape[kept], x)]
