"""Numbers that stand for zero or infinity, and others near the ends of float32's range."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from common import solved
from numpy.testing import assert_allclose

import pdsolve as pds

RNG = np.random.default_rng(0)
PLACES = 0.6 * RNG.random(60)
# The kernel's last columns are beyond every sample, where they fall below 1e-17.
KERNEL = np.exp(-((PLACES[:, None] - np.linspace(0, 1, 20)) ** 2) / 0.004).astype(np.float32)
SIGNAL = (50 * np.abs(np.sin(9 * PLACES)) + 1).astype(np.float32)
TABLE = RNG.random((40, 4)).astype(np.float32)
DEMAND = (TABLE @ [10, 20, 30, 40] + RNG.normal(size=40)).astype(np.float32)


@pytest.mark.parametrize("lower, upper", [(0, 1e4), (1e-9, 1e4), (1e-20, 1e9), (0, 1e20), (0, 1e30)])
def test_bounds_that_stand_for_zero_and_infinity_cost_few_steps(lower, upper):
    cost = lambda x: x.sum() + jnp.maximum(DEMAND - TABLE @ x, 0).sum()
    solution = solved(pds.Problem(cost, np.zeros(4, np.float32), bounds=(float(lower), upper)))
    best = scipy.optimize.linprog(np.ones(44), -np.c_[TABLE, np.eye(40)], -DEMAND).fun
    assert_allclose(solution.objective, best, rtol=1e-3)
    assert solution.steps < 25


def test_a_pole_next_to_a_start_on_tiny_bounds():
    """The economic order quantity is the root of the ratio of the two costs."""
    setup = np.float32([100, 400, 900])
    problem = pds.Problem(lambda x: jnp.sum(setup / x + x), 0 * setup, bounds=(1e-12, None))
    assert_allclose(solved(problem).x, np.sqrt(setup), rtol=1e-2)


def test_columns_in_a_kernels_tail_do_not_overflow():
    problem = pds.Problem(
        jnp.sum, np.zeros(20, np.float32), inequality=lambda x: SIGNAL - KERNEL @ x, bounds=(0, None)
    )
    best = scipy.optimize.linprog(np.ones(20), -KERNEL, -SIGNAL).fun
    assert_allclose(solved(problem).objective, best, rtol=1e-3)


def test_a_straight_loss_has_a_scale_beside_a_token_ridge():
    loss = lambda x: optax.huber_loss(TABLE @ x, DEMAND).sum() + 1e-20 * x @ x
    solution = solved(pds.Problem(loss, np.zeros(4, np.float32), bounds=(0, None)), pds.NewtonALM())
    best = scipy.optimize.least_squares(lambda x: TABLE @ x - DEMAND, np.ones(4), loss="huber").cost
    assert_allclose(solution.objective, best, rtol=1e-3)
    assert solution.steps < 25


def test_newton_steps_take_over_from_a_stage_that_overflows():
    """Over an ellipsoid, the most of `gains @ x` is the radius times the gains' dual norm."""
    gains, unit = TABLE.mean(0), np.float32(1e6)
    risk = lambda x: jnp.sum((TABLE @ (x / unit)) ** 2) - 900
    problem = pds.Problem(
        lambda x: -gains @ (x / unit), np.ones(4, np.float32), inequality=risk, bounds=(0, None)
    )
    best = 30 * np.sqrt(gains @ np.linalg.solve(TABLE.T @ TABLE, gains))
    assert_allclose(-solved(problem).objective, best, rtol=1e-3)


@pytest.mark.long
def test_first_order_steps_that_level_off_hand_over_soon():
    rng = np.random.default_rng(7)
    samples = np.where(rng.random(300) < 0.3, 3, 0) + rng.normal(size=300)
    likelihoods = np.exp(-((samples[:, None] - np.linspace(-3, 6, 40)) ** 2) / 2).astype(np.float32)
    problem = pds.Problem(
        lambda shares: -jnp.log(likelihoods @ shares).sum(),
        np.full(40, 1 / 40, np.float32),
        equality=lambda shares: shares.sum() - 1,
        bounds=(0, None),
    )
    solution = solved(problem)
    # No share can gain: the mean ratio of a component's likelihood to the mixture's is at most one.
    assert (likelihoods.T @ (1 / (likelihoods @ solution.x))).max() < 1.001 * len(samples)
    assert solution.steps < 1000
