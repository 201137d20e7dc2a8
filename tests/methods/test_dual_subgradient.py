"""The dual subgradient method against its paper's theorems and examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from yu_neely import multipath, single_path

import pdsolve as pds

NETWORK_OPTIMUM, NETWORK_PRICES = -np.log([2, 3.2, 4.8]) @ [1, 2, 3], np.array([0.5, 0, 0.125])


def small_qp():
    P, A = np.array([[1.0, 2], [2, 5]]), np.array([[1.0, 1], [0, 1]])
    return pds.Problem(
        lambda x: x @ P @ x + x.sum(), np.zeros(2), inequality=lambda x: A @ x + np.array([2, 1])
    )


def geometric_rate(errors, first, last):
    """The r of `errors = r^t / t` between two step numbers."""
    return (errors[last - 1] * last / (errors[first - 1] * first)) ** (1 / (last - first))


def test_simple_average_meets_the_bounds_and_no_better_rate():
    trace, c = jax.device_get(pds.run(single_path(), pds.DualSubgradient(1 / 363, "simple"), 20_000)), 1 / 363
    t, bound = trace.steps, 2 * np.linalg.norm(NETWORK_PRICES) / (c * trace.steps)
    assert_allclose(trace.last.x[-1], [2, 3.2, 4.8], atol=1e-9)
    assert_allclose(trace.multipliers.inequality[-1], NETWORK_PRICES, atol=1e-9)
    assert (trace.average.objective <= NETWORK_OPTIMUM).all()
    assert (trace.average.objective >= NETWORK_OPTIMUM - NETWORK_PRICES.sum() * bound).all()
    assert (trace.average.violation <= bound).all()
    assert_allclose((t * trace.average.violation)[10_000:], 0.5 / c, rtol=1e-3)


@pytest.mark.parametrize(
    "problem, c, optimum, prices, span, rate",
    [
        (single_path, 1 / 363, NETWORK_OPTIMUM, NETWORK_PRICES, (4000, 8000), 0.998),
        (small_qp, 0.34 / 4, 8, [5, 8], (1000, 2000), 0.9935),
    ],
)
def test_sliding_average_is_the_later_half_and_converges_geometrically(
    problem, c, optimum, prices, span, rate
):
    trace = jax.device_get(pds.run(problem(), pds.DualSubgradient(c), 8000))
    path = trace.last.x
    expected = [path[0]] + [path[t // 2 : t // 2 * 2].mean(0) for t in range(2, 100)]
    assert_allclose(trace.average.x[:99], expected, atol=1e-12)
    assert_allclose(trace.average.objective[-1], optimum, atol=1e-6)
    assert_allclose(trace.multipliers.inequality[-1], prices, atol=1e-6)
    assert geometric_rate(trace.average.violation, *span) <= rate + 3e-4


def test_default_step_solves_the_network_whose_prices_are_not_unique():
    routes = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    trace = pds.run(pds.problems.network_utility(routes, [3, 7, 2, 8]), pds.DualSubgradient(), 3000)
    assert_allclose(trace.average.x[-1], [0.8553, 2.1447, 1.1447, 5.8553], atol=1e-4)
    assert_allclose(trace.average.objective[-1], -2.509187, atol=1e-6)


def test_default_step_meets_the_optimality_conditions_of_random_qps():
    def finish(key):
        problem = pds.problems.random.qp(key, 30)
        trace = pds.run(problem, pds.DualSubgradient(), 4000, record_every=4000)
        p, x, y = problem.params, trace.average.x[0], trace.multipliers.inequality[0]
        return 2 * p["Q"] @ x + p["d"] + y @ p["A"], jnp.minimum(y, p["b"] - p["A"] @ x)

    for residual in jax.jit(jax.vmap(finish))(jax.random.split(jax.random.key(0), 4)):
        assert_allclose(residual, 0, atol=1e-7)


def test_linear_coordinates_jump_between_their_bounds_and_average_out():
    trace = jax.device_get(pds.run(multipath(), pds.DualSubgradient(0.01), 20_000))
    assert_allclose(np.unique(trace.last.x["paths"]), [0, 1.1])
    assert_allclose(trace.average.x["sources"][-1], [0.8, 1.6, 1.6], atol=0.01)  # the step size


@pytest.mark.parametrize(
    "arguments, name",
    [
        (dict(step_size=0), "step_size"),
        (dict(step_size="small"), "step_size"),
        (dict(average="mean"), "average"),
        (dict(blocks=0), "blocks"),
        (dict(blocks=2.0), "blocks"),
        (dict(argmin=3), "argmin"),
    ],
)
def test_bad_parameters_are_named(arguments, name):
    with pytest.raises((TypeError, ValueError), match=f"DualSubgradient: {name}"):
        pds.DualSubgradient(**arguments)


def test_a_linear_objective_is_sent_to_the_virtual_queue():
    with pytest.raises(ValueError, match="VirtualQueue"):
        pds.run(pds.problems.lp([1.0, 1], [[1, 2]], 1, bounds=(0, 1)), pds.DualSubgradient(), 1)
