import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from pdsolve.linalg.determinant import log_determinant


def test_the_value_and_three_derivatives_are_those_of_slogdet():
    roots, move = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    matrices = roots @ roots.mT + np.eye(4)
    own = lambda t: log_determinant(matrices + t * move).sum()
    theirs = lambda t: jnp.linalg.slogdet(matrices + t * (move + move.mT) / 2)[1].sum()
    for _ in range(4):
        assert_allclose(jax.jit(own)(0.0), jax.jit(theirs)(0.0), rtol=1e-9)
        own, theirs = jax.grad(own), jax.grad(theirs)
    assert np.isnan(log_determinant(-np.eye(2)))
