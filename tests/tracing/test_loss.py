"""The residuals of a loss, and the curvature of their reweighted squares."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from pdsolve.tracing.loss import Loss

rng = np.random.default_rng(0)
X, y, at = rng.standard_normal((20, 3)), 3 * rng.standard_normal(20), rng.standard_normal(3)
HUBERS = {
    "optax": lambda w: optax.huber_loss(X @ w, y).sum(),
    "where": lambda w: jnp.where(abs(X @ w - y) < 1, (X @ w - y) ** 2 / 2, abs(X @ w - y) - 0.5).sum(),
}


@pytest.mark.parametrize("spelling", HUBERS)
def test_the_squares_of_hubers_loss_have_the_weights_of_reweighted_least_squares(spelling):
    size = abs(X @ at - y)
    weights = (size < 1) + 0.5 * np.minimum(size, 1) / size
    hessian = jax.hessian(Loss(HUBERS[spelling], at).reweighted(at, 0.5))(at)
    assert_allclose(hessian, X.T @ (weights[:, None] * X), rtol=0.01, atol=0.01)


def test_only_affine_arguments_of_entrywise_functions_are_residuals():
    assert not Loss(lambda w: jnp.log(1 + w @ w), at).residuals
    assert len(Loss(lambda w: jnp.exp(X @ w).sum() + jnp.log(1 + w @ w), at).residuals) == 1
