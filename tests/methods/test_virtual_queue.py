"""The virtual-queue methods against their formulas, theorems and examples, and their decentralized form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from yu_neely import LINKS_BY_PATHS, OWNERS, SOURCE_WEIGHTS, flow_power, multipath

import pdsolve as pds
from pdsolve.decentralized import Link, PowerLink, Source, link_step, power_link_step, source_step

ALPHA, STEPS = 10, 5000


@pytest.fixture(scope="module")
def traces():
    problems = {"multipath": multipath(), "flow_power": flow_power()}
    return {name: jax.device_get(pds.run(p, pds.VirtualQueue(ALPHA), STEPS)) for name, p in problems.items()}


@pytest.mark.parametrize(
    "name, utility, beta", [("multipath", 1.656871, 2.4308), ("flow_power", -0.521317, 2.523)]
)
def test_network_examples_meet_theorem_3(traces, name, utility, beta):
    trace = traces[name]
    assert_allclose(trace.last.objective[-1], -utility, atol=1e-6)
    x, prices = jax.tree.map(lambda leaf: leaf[-1], (trace.last.x, trace.multipliers.inequality))
    slack = LINKS_BY_PATHS @ x["paths"] - (np.log1p(x["power"]) if "power" in x else 1)
    length = lambda tree: np.linalg.norm(np.concatenate(jax.tree.leaves(tree)))
    backlog = (
        2 * length(prices) + (2 * ALPHA) ** 0.5 * length(x) + length(slack) / (1 - beta**2 / 2 / ALPHA) ** 0.5
    )
    error = trace.steps * (trace.average.objective - trace.last.objective[-1])
    assert (error <= ALPHA * length(x) ** 2).all()
    assert (trace.steps * trace.average.violation <= backlog).all()
    slope = np.log2(error[-1] / error[STEPS // 2] / 2)
    assert -1.1 < slope < -0.9  # the rate is 1/t, and no better


@pytest.mark.parametrize("name", ["multipath", "flow_power"])
def test_links_and_sources_take_the_steps_of_the_whole(traces, name):
    crossing = [np.flatnonzero(row) for row in LINKS_BY_PATHS]
    owned = [np.flatnonzero(source == OWNERS) for source in range(3)]
    used = [np.flatnonzero(LINKS_BY_PATHS[:, paths].any(1)) for paths in owned]
    sources = [Source.start(np.zeros(paths.size)) for paths in owned]
    if name == "multipath":
        links, most = [Link.start(np.zeros(paths.size), 1) for paths in crossing], 1.1
        update_link = jax.jit(lambda link, rates: link_step(link, rates, 1))
    else:
        links, most = [PowerLink.start(np.zeros(paths.size)) for paths in crossing], np.inf
        update_link = jax.jit(lambda link, rates: power_link_step(link, rates, ALPHA, 0.25))
    update_source, whole = jax.jit(source_step), traces[name].last
    for t in range(150):
        prices = np.array([link.price for link in links])
        sources = [
            update_source(source, prices[own], LINKS_BY_PATHS[own][:, paths], ALPHA, weight, max_rate=most)
            for source, own, paths, weight in zip(sources, used, owned, SOURCE_WEIGHTS)
        ]
        rates = np.concatenate([source.paths for source in sources])
        links = [update_link(link, rates[paths]) for link, paths in zip(links, crossing)]
        assert_allclose(rates, whole.x["paths"][t], atol=1e-12)
        assert_allclose([source.rate for source in sources], whole.x["sources"][t], atol=1e-12)
        assert_allclose([link.price for link in links], whole.multipliers.inequality["links"][t], atol=1e-12)
        if name == "flow_power":
            assert_allclose([link.power for link in links], whole.x["power"][t], atol=1e-12)


def test_a_source_names_a_bad_argument():
    with pytest.raises(ValueError, match="routes"):
        source_step(Source.start([0, 0]), [1, 1, 1], np.ones((2, 3)), 1)
    with pytest.raises(ValueError, match="alpha"):
        source_step(Source.start([0, 0]), [1, 1, 1], np.ones((3, 2)), 0)


def test_a_nonsmooth_objective_with_an_equality_step_for_step():
    target, alpha = np.array([1.0, -2, 0.3]), 2
    problem = pds.Problem(lambda x: jnp.abs(x - target).sum(), np.zeros(3), equality=lambda x: x.sum() - 1)
    x, queue, path = np.zeros(3), 0, []
    for _ in range(50):
        offset = x - (queue + x.sum() - 1) / (2 * alpha) - target
        x = target + np.sign(offset) * np.maximum(np.abs(offset) - 1 / (2 * alpha), 0)
        queue += x.sum() - 1
        path.append(x)
    assert_allclose(pds.run(problem, pds.VirtualQueue(alpha), 50).last.x, path, atol=1e-12)


@pytest.mark.parametrize("method", [pds.VirtualQueue(), pds.LinearizedVirtualQueue(), pds.DualSubgradient()])
@pytest.mark.long
def test_defaults_solve_random_separable_qcqps(method):
    def finish(key):
        problem = pds.problems.random.separable_qcqp(key)
        return problem.params, pds.run(problem, method, 3000, record_every=3000).last.x[0]

    params, found = jax.device_get(jax.jit(jax.vmap(finish))(jax.random.split(jax.random.key(1), 3)))
    for P, c, Q, d, e, x in zip(*(params[name] for name in "PcQde"), found):
        best = lambda y, P=P, c=c, Q=Q, d=d: np.clip(-(c + y * d) / (2 * (P + y * Q)), 0, 1)
        price = brentq(lambda y, Q=Q, d=d, e=e, best=best: Q @ best(y) ** 2 + d @ best(y) - e, 0, 1e3)
        assert_allclose(x, best(price), atol=1e-6)


@pytest.mark.parametrize("method", [pds.VirtualQueue(), pds.LinearizedVirtualQueue()])
def test_defaults_take_sets_and_penalties_on_rows(method):
    problem = pds.Problem(
        lambda x: jnp.sum((x - np.array([4.0, 3])) ** 2) / 2,
        np.zeros(2),
        within=(lambda x: 2 * x, pds.sets.Ball(2.0)),
        penalty=(lambda x: x[0] - x[1], pds.prox.L1(1.0)),
    )
    assert_allclose(pds.run(problem, method, 1000, record_every=1000).last.x[0], 0.5**0.5, atol=1e-8)


@pytest.mark.parametrize(
    "method", [pds.LinearizedVirtualQueue(30), pds.LinearizedVirtualQueue(initial_eta=1)]
)
def test_linearized_step_for_step(method):
    target = np.array([1.5, -0.5, 0.2])
    f, g = lambda x: ((x - target) ** 2).sum(), lambda x: x @ x - 1
    x, queue, eta, path = np.zeros(3), 1.0, method.eta or method.initial_eta, []
    for _ in range(15):
        weight = queue + g(x)
        gradient = 2 * (x - target) + 2 * weight * x
        while method.eta is None and eta < 2 + 2 * weight:  # the curvature of phi, in every direction
            eta *= 1.5
        x = np.clip(x - gradient / eta, -0.9, 0.9)
        queue = max(-g(x), queue + g(x))
        path.append(x)
    trace = pds.run(pds.Problem(f, np.zeros(3), inequality=g, bounds=(-0.9, 0.9)), method, 15)
    assert_allclose(trace.last.x, path, atol=1e-12)
    assert_allclose(trace.average.x[-1], np.mean(path, 0), atol=1e-12)


def test_whole_numbers_are_step_sizes_like_any_other():
    for method in (pds.VirtualQueue, pds.LinearizedVirtualQueue, pds.DualSubgradient):
        assert jax.tree.leaves(method(3)) == [3.0]
        assert jax.tree.structure(method(3)) == jax.tree.structure(method(0.5))


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="VirtualQueue: alpha"):
        pds.VirtualQueue(-1)
    with pytest.raises(ValueError, match="LinearizedVirtualQueue: initial_eta"):
        pds.LinearizedVirtualQueue(initial_eta=np.nan)
    with pytest.raises(ValueError, match="not both"):
        pds.LinearizedVirtualQueue(1, initial_eta=1)
