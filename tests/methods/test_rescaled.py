"""The default's first-order steps, on objectives that couple many variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import solved
from numpy.testing import assert_allclose

import pdsolve as pds

METHOD = pds.RescaledLALM()


def rotated(spectrum, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(spectrum),) * 2))[0]
    return basis * spectrum @ basis.T


def stiff_quadratic(dtype):
    """With a condition number of 10,000, and its solution."""
    Q, c = rotated(np.geomspace(1, 1e4, 130)), np.cos(np.arange(130))
    free, along = np.linalg.solve(Q, c), np.linalg.solve(Q, np.ones(130))
    Q, c = Q.astype(dtype), c.astype(dtype)
    problem = pds.Problem(lambda x: x @ (Q @ x) / 2 - c @ x, 0 * c, equality=lambda x: x.sum() - 1)
    return problem, free + along * (1 - free.sum()) / along.sum()


@pytest.mark.parametrize("dtype, accuracy", [("f8", 1e-3), pytest.param("f4", 0.05, marks=pytest.mark.long)])
def test_momentum_takes_far_fewer_steps_than_the_condition_number(dtype, accuracy):
    problem, best = stiff_quadratic(dtype)
    assert_allclose(solved(problem, METHOD, max_steps=3000).x, best, atol=accuracy)


@pytest.mark.long
def test_momentum_is_the_same_one_step_at_a_time():
    problem, best = stiff_quadratic("f8")
    trace = pds.run(problem, METHOD, int(solved(problem, METHOD).steps), record_every=24)
    assert_allclose(trace.last.x[-1], best, atol=1e-3)


@pytest.mark.long
def test_step_sizes_outgrow_the_units_of_the_start():
    units = np.geomspace(1 / 30, 30, 11)
    S = rotated(np.linspace(1, 4, 11)) * np.outer(units, units)
    problem = pds.Problem(lambda P: jnp.sum(S * P) - jnp.linalg.slogdet(P)[1], jnp.eye(11))
    assert_allclose(solved(problem, METHOD, max_steps=3000).x, np.linalg.inv(S), rtol=1e-2)


def test_bounds_under_the_logarithm_of_a_sum_are_reached():
    """The weights of a mixture, which are optimal if no component's mean responsibility exceeds one."""
    samples = np.random.default_rng(0).normal(size=200) + np.repeat([-2, 2], 100)
    densities = np.exp(-((samples[:, None] - np.linspace(-8, 8, 9)) ** 2) / 2)
    problem = pds.Problem(lambda w: w.sum() - jnp.log(densities @ w).mean(), np.ones(9) / 9, bounds=(0, None))
    weights = np.asarray(solved(problem, METHOD).x)
    pull = (densities / (densities @ weights)[:, None]).mean(0)
    assert pull.max() < 1 + 1e-5 and np.count_nonzero(pull < 0.99) > 3
    assert not weights[pull < 0.99].any()
