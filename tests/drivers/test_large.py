"""Sparse and operator input stays as small as it came, and the path with no matrices solves everything."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from common import solved
from families import FAMILIES, sparse_network
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.form import standard as form
from pdsolve.linalg import operators


@pytest.mark.long
def test_a_sparse_network_closes_its_duality_gap():
    routes, capacity, weights = sparse_network(20_000)
    solution = solved(pds.problems.network_utility(routes, capacity, weights))
    x, prices = np.asarray(solution.x), np.asarray(solution.multipliers.inequality)
    dual = weights @ (1 - np.log(weights / (prices @ routes))) - prices @ capacity
    assert (routes @ x - capacity).max() <= 1e-5
    assert_allclose(solution.objective, dual, rtol=1e-5)


@pytest.mark.parametrize("shape", [(200_000, 140_000), (140_000, 200_000)])
def test_a_matrix_of_several_bands_multiplies_as_in_scipy(shape):
    rng = np.random.default_rng(0)
    positions = tuple(rng.integers(size, size=100_000) for size in shape)
    matrix = sp.coo_array((rng.normal(size=100_000), positions), shape)
    y, x = (rng.normal(size=size) for size in shape)
    assert_allclose(pds.Sparse(matrix) @ x, matrix @ x, atol=1e-12)
    assert_allclose(y @ pds.Sparse(matrix), y @ matrix, atol=1e-12)


@pytest.mark.long
def test_memory_is_linear_in_the_size_gradient_included():
    n = 30_000
    differences = sp.diags([1.0, -1.0], [0, 1], (n - 1, n))

    def loss(q):
        return pds.solve(pds.problems.qp(sp.eye(n), q, differences, u=0.0, bounds=(-1, 1))).x.sum()

    compiled = jax.jit(jax.grad(loss)).lower(jnp.zeros(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * 8 * n


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.long
def test_each_family_with_nothing_but_products(name, monkeypatch):
    """As if its functions were opaque and too large to form, so that every norm is probed."""
    monkeypatch.setattr(form, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(operators, "squared", lambda *_: None)
    family = FAMILIES[name]
    d = family.draw(np.random.default_rng(0))
    best = family.twin(d)[0].solve("CLARABEL")
    assert_allclose(solved(family.problem(d), pds.RescaledLALM()).objective, best, rtol=1e-5)
