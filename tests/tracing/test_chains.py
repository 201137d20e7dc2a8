"""An opened function equals the function where its links hold, and its Jacobian is sparse."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pdsolve as pds
from pdsolve.tracing.chains import Opened

X = jnp.asarray(np.random.default_rng(0).normal(size=40))


def drift(x, reverse=False):
    turn = lambda state, push: ((state[0] + state[1], 0.9 * state[1] + push), 2 * state[0])
    ends, path = lax.scan(turn, (1.0, -2.0), x, reverse=reverse)
    return jnp.append(path, ends[1])


def discounted_cost(x):
    def turn(t, carry):
        level, weight, cost, worst = carry
        level = 0.9 * level + weight * x[t]
        return level, 0.95 * weight, cost + jnp.exp(level), jnp.hypot(worst, cost)

    return jnp.stack(lax.fori_loop(0, len(x), turn, (1.0, 1.0, 0.0, 1.0)))


def noisy(x):
    """With a random key in the carry, and an inner loop that serves both the state and the cost."""

    def turn(carry, push):
        level, cost, key = carry
        key, own = jax.random.split(key)
        level, cost = lax.fori_loop(0, 2, lambda _, c: (0.9 * c[0] + push, c[1] + c[0] ** 2), (level, cost))
        return (level + jax.random.normal(own), cost, key), None

    return jnp.stack(lax.scan(turn, (1.0, 0.0, jax.random.key(0)), x)[0][:2])


def tabled(x):
    turn = lambda t, carry: (carry[0] + x[t], carry[1].at[t].set(carry[0]))
    return lax.fori_loop(0, len(x), turn, (1.0, jnp.zeros_like(x)))[1]


def running_cost(x):
    turn = lambda level, push: (level + push, ((level - push) ** 2, level, 2.0))
    return jnp.stack(lax.scan(turn, 1.0, x, reverse=True)[1])


@pytest.mark.parametrize(
    "fn",
    [
        discounted_cost,
        running_cost,
        tabled,
        noisy,
        lambda x: jnp.exp(jnp.cumsum(x)),
        jnp.cumsum,
        lambda x: lax.cumsum(x.reshape(2, 20), 1, reverse=True).ravel() ** 2,
        lambda x: jnp.cumsum(3 + jnp.cumsum(x)),
        drift,
        lambda x: drift(x, reverse=True),
    ],
)
def test_the_value_is_the_functions_where_the_links_hold(fn):
    opened = Opened(fn, X)
    zeros, unravel = jax.flatten_util.ravel_pytree([jnp.zeros(state.shape) for state in opened.states])
    links = lambda states: jnp.concatenate([link.ravel() for link in opened(X, unravel(states))[1]])
    matrix = jax.jacfwd(links)(zeros)
    assert (matrix != 0).sum(1).max() <= 3
    states = unravel(np.linalg.solve(matrix, -links(zeros)))
    assert_allclose(opened(X, states)[0], fn(X), atol=1e-9)
    for found, expected in zip(opened.states_at(X), states, strict=True):
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    "fn", [lambda x: jnp.cumsum(x[:5]), lambda x: jnp.cumsum(x**2), lambda x: x + X.cumsum()]
)
def test_a_short_curved_or_constant_chain_stays(fn):
    assert not Opened(fn, X).states


@pytest.mark.parametrize("reverse", [False, True])
def test_a_recorded_state_is_its_own_variable(reverse):
    def path(x):
        def turn(level, push):
            after = 0.9 * level + push
            return after, (after, level)

        return lax.scan(turn, 1.0, x, reverse=reverse)[1]

    opened, (after, before) = Opened(path, X), path(X)
    values, links = opened(X, [after])
    assert_allclose(values, (after, before), atol=1e-12)
    assert_allclose(links, 0, atol=1e-12)
    assert_allclose(jax.jacfwd(lambda state: opened(X, [state])[0][0])(after), np.eye(40))


def test_neither_a_table_nor_a_counter_nor_a_cost_is_a_state():
    assert [state.shape for fn in (tabled, discounted_cost) for state in Opened(fn, X).states] == [(40,)] * 2


def test_a_chain_that_two_results_share_is_opened_once():
    twice = lambda x: (drift(x), 2 * drift(x))
    assert Opened(twice, X).states == Opened(drift, X).states
    assert len(Opened(lambda x: (discounted_cost(x)[0], discounted_cost(x)[2]), X).states) == 1


def test_a_long_sum_is_opened_only_where_it_is_bent():
    weights = np.arange(40.0)
    (state,) = Opened(lambda x: (weights @ x) ** 2 + jnp.exp(x).sum() + x.sum(), X).states
    assert state.shape == ()
    assert Opened(lambda x: jnp.log(jax.ops.segment_sum(x, np.arange(40) % 2, 2)), X).states[0].shape == (2,)
    assert not Opened(lambda x: jnp.log(weights) @ x, X).states


def test_a_factor_model_gets_sparse_factors_even_with_a_negative_weight():
    rng = np.random.default_rng(2)
    loadings, gain = rng.normal(size=(300, 3)), rng.normal(size=300)
    loadings /= np.linalg.norm(loadings, axis=0)
    weights = np.array([50, 5, -0.9])  # the sum is still convex
    risk = lambda w: w @ w + weights @ (w @ loadings) ** 2
    problem = pds.Problem(lambda w: risk(w) - gain @ w, jnp.zeros(300), bounds=(-9, 9))
    assert "sparse factors" in str(pds.describe(problem))
    solution = pds.solve(problem, pds.NewtonALM())
    assert solution.converged and solution.steps < 15
    best = np.linalg.solve(np.eye(300) + loadings * weights @ loadings.T, gain / 2)
    assert_allclose(solution.x, best, atol=1e-5)


def test_a_market_with_logarithms_of_sums_gets_sparse_factors_and_clears():
    rng = np.random.default_rng(3)
    value, budget, supply = rng.lognormal(size=(20, 30)), rng.lognormal(8, 1, 20), rng.uniform(10, 1000, 30)
    welfare = lambda x: budget @ jnp.log(jnp.sum(value * x, axis=1))
    problem = pds.Problem(
        lambda x: -welfare(x), jnp.ones((20, 30)), inequality=lambda x: x.sum(0) - supply, bounds=(0, None)
    )
    assert "sparse factors" in str(pds.describe(problem))
    solution = pds.solve(problem, pds.NewtonALM())
    assert solution.converged and solution.steps < 25
    # At Eisenberg and Gale's prices, each buyer spends the budget, and only on the best bargains.
    price = solution.multipliers.inequality
    assert_allclose(solution.x @ price, budget, rtol=1e-5)
    assert_allclose(np.sum(value * solution.x, axis=1), budget * np.max(value / price, axis=1), rtol=1e-5)


def test_a_rollout_that_sums_its_cost_in_the_loop_gets_sparse_factors():
    target = np.sin(np.arange(300) / 20)

    def cost(u):
        def turn(t, carry):
            position, speed, total = carry
            return (
                position + speed,
                speed + u[t],
                total + (position - jnp.asarray(target)[t]) ** 2 + u[t] ** 2,
            )

        return lax.fori_loop(0, 300, turn, (0.0, 0.0, 0.0))[2]

    problem = pds.Problem(cost, jnp.zeros(300))
    assert "sparse factors" in str(pds.describe(problem))
    solution, positions = pds.solve(problem, pds.NewtonALM()), np.tri(300, k=-1) @ np.tri(300, k=-1)
    assert solution.converged and solution.steps < 15
    best = np.linalg.lstsq(np.vstack([positions, np.eye(300)]), np.pad(target, (0, 300)))[0]
    assert_allclose(solution.x, best, atol=1e-6)


def test_a_reservoir_written_with_cumsum_gets_sparse_factors():
    price, inflow = np.random.default_rng(1).uniform([[20], [0]], [[90], [4e3]], (2, 300))
    level = lambda release: 5e4 + jnp.cumsum(inflow - release)
    problem = pds.Problem(
        lambda release: -price @ release,
        jnp.zeros(300),
        inequality=lambda release: (-level(release), level(release) - 6e4),
        bounds=(0, 9e3),
    )
    assert "sparse factors" in str(pds.describe(problem))
    sums, filled = np.tri(300), 5e4 + np.cumsum(inflow)
    best = linprog(-price, np.vstack([sums, -sums]), np.r_[filled, 6e4 - filled], bounds=(0, 9e3))
    solution = pds.solve(problem, pds.NewtonALM())
    assert solution.converged and solution.steps < 30
    assert_allclose(solution.objective, best.fun, rtol=1e-6)
    assert_allclose(solution.multipliers.inequality[0].sum(), -best.ineqlin.marginals[:300].sum(), rtol=1e-4)
