"""The network templates and their random instances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from yu_neely import CAPACITY, LINKS_BY_PATHS, OWNERS, ROUTES, WEIGHTS, multipath

import pdsolve as pds
from pdsolve.problems import flow_power, network_utility, random


def test_the_default_method_solves_the_multipath_example():
    solution = pds.solve(multipath())
    assert_allclose(solution.x["sources"], [0.8, 1.6, 1.6], atol=1e-4)
    assert_allclose(solution.multipliers.inequality["sources"], 1.25, atol=1e-4)


@pytest.mark.parametrize("convert", [np.array, sp.csr_array, BCOO.fromdense, lambda R: lambda x: R @ x])
def test_every_kind_of_routing_matrix_gives_the_same_rows(convert):
    x = np.array([1.0, 2, 4])
    assert_allclose(network_utility(convert(ROUTES), CAPACITY, WEIGHTS).inequality(x), [-3, -5, -2])
    point = {"paths": np.arange(7.0), "power": np.full(9, np.e - 1), "sources": np.ones(3)}
    problem = flow_power(convert(LINKS_BY_PATHS), OWNERS, 2, utility=jnp.sqrt, cost=jnp.log1p)
    assert_allclose(problem.inequality(point)["links"], LINKS_BY_PATHS @ np.arange(7) - 1, atol=1e-12)
    assert_allclose(problem.inequality(point)["sources"], [0, -8, -10])
    assert_allclose(problem.objective(point), 2 * 9 - 3)


@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
def test_default_limits_follow_the_tightest_link(convert):
    routes = np.array([[1, 0.5, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]])
    assert_allclose(network_utility(convert(routes), [2, np.inf, 0]).upper[0], [2.2, 4.4, np.inf, 0])


def test_a_large_sparse_network_stays_sparse():
    n = 100_000
    problem = network_utility(sp.diags_array(np.full(n, 0.5, np.float32)), np.ones(n, np.float32))
    trace = pds.run(problem, pds.VirtualQueue(), 1)
    assert trace.last.x.dtype == np.float32
    assert_allclose(trace.last.x, 2.2)  # the default limit, beyond the 2 that a link lets through


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: network_utility([1, 1], 1), "routes"),
        (lambda: network_utility(-ROUTES, 1), "routes"),
        (lambda: network_utility(ROUTES, [1, 1]), "capacity"),
        (lambda: network_utility(ROUTES, 1, [1, -1, 1]), "weights"),
        (lambda: network_utility(lambda x: x, 1), "weights"),
        (lambda: network_utility(ROUTES, 1, max_rate=np.nan), "max_rate"),
        (lambda: flow_power(ROUTES, [0, 1], 1), "owners"),
        (lambda: flow_power(ROUTES, [1, 1, 2], 1), "owners"),
        (lambda: flow_power(ROUTES, [0.0, 0, 1], 1), "owners"),
        (lambda: flow_power(ROUTES, [0, 0, 1], -1), "power_price"),
        (lambda: random.multipath(jax.random.key(0), links=0), "links"),
    ],
)
def test_bad_arguments_are_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()


@pytest.mark.parametrize("draw", [random.network_utility, random.multipath, random.flow_power])
@pytest.mark.long
def test_random_networks_batch_and_solve_in_float32(draw):
    def finish(key):
        last = pds.run(draw(key, 6, 4, dtype=np.float32), pds.VirtualQueue(), 4000, record_every=2000).last
        return last.objective, last.violation

    objective, violation = jax.device_get(jax.jit(jax.vmap(finish))(jax.random.split(jax.random.key(0), 3)))
    assert objective.dtype == np.float32 and len(set(objective[:, 1])) == 3
    assert_allclose(objective[:, 0], objective[:, 1], atol=1e-3)
    assert violation[:, 1].max() < 1e-4
