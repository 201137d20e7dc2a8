"""The stand-in for `lax.cumlogsumexp`, against the function itself."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdsolve as pds
from pdsolve.tracing.program import Traced, operations


@pytest.mark.parametrize(
    ("shape", "axis", "reverse"), [((5,), 0, False), ((2, 8), 1, True), ((1, 2), 0, True)]
)
def test_values_and_two_derivatives_agree_over_any_range(shape, axis, reverse):
    rng = np.random.default_rng(0)
    original = partial(lax.cumlogsumexp, axis=axis, reverse=reverse)
    traced, weights = Traced(original, np.zeros(shape)), rng.normal(size=shape)
    assert "cumlogsumexp" not in operations(traced)

    @partial(jax.jit, static_argnums=0)
    def three(fn, v):
        return fn(v), jax.jvp(jax.grad(lambda v: jnp.sum(weights * fn(v))), (v,), (weights,))

    for v in rng.normal(size=shape), rng.normal(size=shape) + 2000 * rng.integers(-1, 2, shape):
        for ours, theirs in zip(*(jax.tree.leaves(three(fn, v)) for fn in (traced, original))):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_masked_entries_count_for_nothing():
    traced, v = Traced(lax.cumlogsumexp, np.zeros(4)), np.array([-np.inf, 0.0, -np.inf, 0.0])
    values, slopes = jax.jit(lambda v: (traced(v), jax.grad(lambda v: traced(v)[-1])(v)))(v)
    np.testing.assert_allclose(values, [-np.inf, 0, 0, np.log(2)])
    np.testing.assert_allclose(slopes, [0, 0.5, 0, 0.5])


def test_its_shift_is_no_kink():
    problem = pds.Problem(lambda x: lax.cumlogsumexp(x).sum(), jnp.zeros(5))
    assert "Kinks" not in str(pds.describe(problem))
