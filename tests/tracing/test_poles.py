"""Quotients have no value beyond their poles, and are otherwise as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import pdsolve as pds
from pdsolve.tracing.poles import Poles

START, NEAR, BEYOND = np.array([1.0, 2.0]), np.array([0.1, 2.5]), np.array([-0.5, -0.7])


def with_two_derivatives(fn, x):
    total = lambda x: jnp.sum(fn(x))
    return jax.tree.leaves(jax.jit(lambda x: (fn(x), jax.jvp(jax.grad(total), (x,), (START,))))(x))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: 3 / x,
        jnp.reciprocal,
        lambda x: x**-2,
        lambda x: x ** jnp.array([-2.0, -4.0]),
        lambda x: np.ones((3, 2)) / x**2,
        lambda x: 1 / (x[0] * x[1]),
        lambda x: x[0] ** 3 / x[1] ** 2,
        lambda x: x / (x + 0.2),
        lambda x: 1 / jnp.log1p(x),
        gammaln,
    ],
)
def test_a_pole_ends_the_domain(fn):
    fenced = Poles(fn, START).fenced(START)
    assert np.isfinite(fn(BEYOND)).all() and np.isnan(fenced(BEYOND)).all()
    for ours, theirs in zip(with_two_derivatives(fenced, NEAR), with_two_derivatives(fn, NEAR)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.where(x > 0.5, (x + 1) / x, 5 - 4 * x),
        lambda x: np.zeros(2) / x,
        lambda x: x ** jnp.array([2.0, 4.0]),
        lambda x: 1 / (1 + x**2),
        lambda x: 1 / (0.2 - x),
    ],
    ids=["unused", "no weight", "positive power", "no pole", "negative at the start"],
)
def test_what_is_no_edge_is_passed(fn):
    fenced = Poles(fn, START).fenced(START)
    for ours, theirs in zip(with_two_derivatives(fenced, BEYOND), with_two_derivatives(fn, BEYOND)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    "fn", [lambda x: jnp.sinh(x) / x, lambda x: x / jnp.tanh(x), lambda x: jnp.mean(x**2.0), lambda x: 2.0**x]
)
def test_a_pole_that_may_cancel_or_a_constant_divisor_is_left_alone(fn):
    assert not Poles(fn, START).divisors


@pytest.mark.parametrize("power", [1, 2])
def test_a_budget_is_shared_on_the_positive_side(power):
    """Beyond the pole the odd power is concave, and the even one has lower minima."""

    def plan(weights):
        cost = lambda x: jnp.sum(weights * x**-power)
        return pds.Problem(cost, jnp.ones(12), inequality=lambda x: x.sum() - 0.1)

    for seed in range(5):
        weights = 10 ** np.random.default_rng(seed).uniform(0, 4, 12)
        solution, shares = pds.solve(plan(weights)), weights ** (1 / (power + 1))
        assert solution.converged
        np.testing.assert_allclose(solution.x, 0.1 * shares / shares.sum(), rtol=1e-4)
