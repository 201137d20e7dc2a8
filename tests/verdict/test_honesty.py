"""Models on which a relative test alone would make a false claim."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import distance_to, solved
from jax.scipy.special import rel_entr
from numpy.testing import assert_allclose
from scipy.special import softmax

import pdsolve as pds


@pytest.mark.parametrize("pinned", [1e9, 1e12])
def test_one_large_variable_excuses_no_other_row(pinned):
    rows = lambda x: jnp.array([x[:3].sum() - 3, x[3] - pinned])
    problem = pds.Problem(lambda x: distance_to([1, 2, 6])(x[:3]), np.zeros(4), equality=rows)
    assert_allclose(solved(problem).x[:3], [-1, 0, 4], atol=1e-4)


def test_one_large_price_excuses_no_other_slope_in_float32():
    with jax.enable_x64(False):
        objective = lambda x: distance_to([1, 2, 3])(x[:3]) + 1e7 * x[3]
        problem = pds.Problem(
            objective, np.zeros(4), inequality=lambda x: x[:3].sum() - 3 - x[3], bounds=(0, None)
        )
        assert_allclose(solved(problem).x, [0, 1, 2, 0], atol=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_an_infinite_slope_keeps_entries_off_zero(seed):
    cost = 3 * np.random.default_rng(seed).normal(size=5)
    objective = lambda x: cost @ x + rel_entr(x, 0.2).sum()
    problem = pds.Problem(objective, np.eye(5)[0], equality=lambda x: x.sum() - 1, bounds=(0, None))
    assert_allclose(solved(problem).x, softmax(-cost), atol=1e-5)


def test_a_step_that_overshoots_is_taken_back():
    assert_allclose(solved(pds.Problem(lambda w: jnp.exp(w) - 50 * w, 0.0)).x, np.log(50), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")
def test_a_thin_wedge_is_not_called_unbounded():
    wedge = lambda x: jnp.array([x[0] - x[1], (1 + 1e-9) * x[1] - x[0] - 1])
    found = pds.solve(
        pds.Problem(lambda x: -x[0], np.zeros(2), inequality=wedge, bounds=(0, None)), pds.NewtonALM()
    )
    assert found.status == pds.Status.MAX_STEPS or (found.converged and np.allclose(found.x, 1e9, rtol=1e-2))


@pytest.mark.parametrize("unit, floor", [(1e6, 0), (1, 1e-9)])
def test_a_loss_that_is_straight_all_around_the_start_is_not_called_unbounded(unit, floor):
    heights = np.float32([160, 170, 170, 170, 180])
    loss = lambda x, unit: optax.huber_loss(x / unit, heights).sum()
    problem = pds.Problem(loss, np.zeros(1, np.float32), params=np.float32(unit), bounds=(floor, None))
    assert_allclose(solved(problem).x, 170 * unit, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")
def test_a_faint_slope_counts_where_the_way_is_long():
    """A budget in billions, and a worst miss that is a plain number. The least is 0.5."""
    targets, unit = np.float32([1, 2, 4]), np.float32(1e9)
    worst, overdraft = lambda x: jnp.abs(x / unit - targets).max(), lambda x: x.sum() - 5.5 * unit
    found = pds.solve(pds.Problem(worst, 0 * targets, inequality=overdraft, bounds=(0, None)))
    assert not found.converged or worst(found.x) < 0.501


def test_a_steep_start_excuses_no_slope_far_from_it():
    """Logarithms share a budget in proportion to their weights."""
    weights, start = np.float32([1e-6, 2e-6, 3e-6, 4e-6]), np.full(4, 1e-6, np.float32)
    loss = lambda x: -weights @ jnp.log(x)
    problem = pds.Problem(loss, start, inequality=lambda x: x.sum() - 1e4, bounds=(0, None))
    assert_allclose(solved(problem).x, 1e9 * weights, rtol=1e-2)
