"""Fits on uncentred features, whose gradient is small long before they are solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import long

import pdsolve as pds

pytestmark = pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")

FREE, TIED = np.eye(4), np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]])
# Each constraint, with a basis of the weights that the best fit may use.
EXTRAS = {
    "free": ({}, FREE),
    "bounded": ({"bounds": (-1e12, 1e12)}, FREE),
    "slack row": ({"inequality": lambda w: w[1] - 100}, FREE),
    "slack rows": ({"inequality": lambda w: jnp.stack([w[1] - 5, -w[1]])}, FREE),
    "equality": ({"equality": lambda w: w[1] - w[2] - w[3]}, TIED),
}


def trend(seed, offset, dtype):
    """A constant, a time that starts at `offset`, and two ordinary features."""
    rng = np.random.default_rng(seed)
    time, others = rng.uniform(0, 5, 30), rng.standard_normal((30, 2))
    y = rng.uniform(-20, 20) + rng.uniform(1, 3) * time + others.sum(1) + 0.3 * rng.standard_normal(30)
    return np.c_[np.ones(30), offset + time, others].astype(dtype), y.astype(dtype)


@pytest.mark.parametrize("extra", [name if name == "equality" else long(name) for name in EXTRAS])
@pytest.mark.parametrize(
    "dtype, tol, easy, hard, error",
    [(np.float32, 1e-4, [10], [2020, 1e4, 3e4], 0.03), (np.float64, 1e-6, [2020, 1e5], [1e6, 1e9], 1e-4)],
)
def test_a_solved_fit_is_the_best_one_but_for_rounding(dtype, tol, easy, hard, error, extra):
    constraint, basis = EXTRAS[extra]
    for offset in easy + hard:
        for seed in range(20):
            X, y = trend(seed, offset, dtype)
            cost = lambda w, X=X, y=y: jnp.sum((X @ w - y) ** 2)
            solution = pds.solve(pds.Problem(cost, np.zeros(4, dtype), **constraint))
            assert solution.converged or offset in hard
            if solution.converged:
                X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
                best = np.linalg.lstsq((X - [0, offset, 0, 0]) @ basis, y)[1][0]
                rounding = np.finfo(dtype).eps * 2 * best**0.5 * np.abs(w) @ np.abs(X).max(0)
                assert np.sum((X @ w - y) ** 2) - best < min(error * best, 30 * tol * best + 8 * rounding)


@pytest.mark.long
def test_logistic_regression_on_years():
    X, y = trend(0, 1e6, np.float64)
    labels = np.sign(y - np.median(y) + 3 * np.cos(np.arange(30)))
    fit = lambda X: pds.solve(pds.Problem(lambda w: jnp.sum(jax.nn.softplus(-labels * (X @ w))), np.zeros(4)))
    raw, centred = fit(X), fit(X - [0, 1e6, 0, 0])
    assert raw.converged and centred.converged
    np.testing.assert_allclose(raw.objective, centred.objective, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(40, 10), (10, 40)])
@pytest.mark.long
def test_exact_fits_and_singular_hessians_are_still_solved(shape, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal(shape).astype(dtype)
        y, Q = X @ rng.standard_normal(shape[1]).astype(dtype), X.T @ X
        for cost in (
            lambda w, X=X, y=y: jnp.sum((X @ w - y) ** 2),
            lambda w, Q=Q, c=y @ X: w @ (Q @ w - 2 * c),
        ):
            solution = pds.solve(pds.Problem(cost, np.zeros(shape[1], dtype)))
            assert solution.converged and solution.steps < 500
            np.testing.assert_allclose(X @ solution.x, y, atol=0.01)
