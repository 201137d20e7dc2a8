"""A row that the arithmetic cannot check is not called met."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import solved
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.form.standard import StandardForm
from pdsolve.verdict.optimality import OptimalityTest


@pytest.mark.parametrize("size, is_met", [(1e4, True), (1e8, False)])
def test_a_row_whose_terms_round_by_more_than_its_constant_allows(size, is_met):
    x = jnp.array([size + 8, size], jnp.float32)  # exact, so the row comes out as zero
    form = StandardForm(pds.Problem(None, 0 * x, equality=lambda x: x[0] - x[1] - 8))
    judged, _ = OptimalityTest(form, 1e-4).assess(x, np.zeros(1, np.float32))
    assert judged.rows == 0 and (judged.residuals.primal <= 1e-4) == is_met


@pytest.mark.parametrize("floor", [1e-9, 1e-20])
def test_a_start_on_a_tiny_bound_is_not_taken_for_the_optimum(floor):
    """There the terms of the residuals are lost beside their constants. The answer is the median."""
    heights = np.float32([150, 160, 170, 185, 210])
    problem = pds.Problem(lambda x: jnp.abs(x - heights).sum(), np.zeros(1, np.float32), bounds=(floor, None))
    assert_allclose(solved(problem).x, 170, rtol=1e-3)


def test_a_price_on_a_row_that_is_far_from_its_limit_is_seen_near_the_origin():
    x, y = jnp.full(1, 1e-12, jnp.float32), jnp.ones(1, jnp.float32)  # the price cancels the slope
    form = StandardForm(pds.Problem(lambda x: -x[0], x, inequality=lambda x: x - 50, bounds=(1e-12, None)))
    assert OptimalityTest(form, 1e-4).assess(x, y)[0].error > 0.1
