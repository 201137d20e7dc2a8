"""Dispatch by tables of costs, against the merit order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds


def plants(seed):
    rng = np.random.default_rng(seed)
    widths, prices = rng.uniform(5, 60, (5, 4)), np.sort(rng.uniform(-20, 80, (5, 4)))
    running = lambda steps: np.pad(steps.cumsum(1), ((0, 0), (1, 0)))
    output = 1000 * rng.uniform(size=(5, 1)) + running(widths)
    load = output[:, 0].sum() + rng.uniform(0.05, 0.95) * widths.sum()
    return {"output": output, "cost": running(widths * prices), "load": load}


def merit_order(d):
    """The least cost, and the price of the last block that it takes."""
    widths, costs = np.diff(d["output"]).ravel(), np.diff(d["cost"]).ravel()
    order, need = np.argsort(costs / widths), d["load"] - d["output"][:, 0].sum()
    filled = np.r_[0, widths[order].cumsum()]
    last = order[np.searchsorted(filled, need) - 1]
    return np.interp(need, filled, np.r_[0, costs[order].cumsum()]), costs[last] / widths[last]


def dispatch(d):
    """Its limits are rows, so steps pass the tables' ends, beyond which more output is free."""
    return pds.Problem(
        lambda p: jax.vmap(jnp.interp)(p, d["output"], d["cost"]).sum(),
        np.zeros(5),
        inequality=lambda p: (d["output"][:, 0] - p, p - d["output"][:, -1]),
        equality=lambda p: d["load"] - p.sum(),
    )


def test_tables_give_the_merit_order_and_a_dent_is_reported():
    cases = [plants(seed) for seed in range(30)]
    dented = cases[0] | {"cost": cases[0]["cost"] + np.array([0, 0, 1e4, 0, 0])}
    with pytest.warns(pds.ConvergenceWarning):
        solution = pds.solve_batch(jax.tree.map(lambda *v: np.stack(v), *cases, dented), build=dispatch)
    costs, prices = np.transpose([merit_order(d) for d in cases])
    assert solution.converged[:-1].all() and solution.status[-1] == pds.Status.NONCONVEX
    assert_allclose(solution.objective[:-1], costs, atol=0.05)
    assert_allclose(solution.multipliers.equality[:-1], prices, atol=1e-2)


@pytest.mark.long
def test_the_cost_has_the_derivatives_of_the_merit_order():
    d = plants(1)
    slopes = jax.grad(lambda d: pds.solve(dispatch(d), tol=1e-9).objective)(d)
    move = jax.tree.map(lambda v: np.random.default_rng(0).normal(size=np.shape(v)), d)
    at = lambda t: merit_order(jax.tree.map(lambda v, dv: v + t * dv, d, move))[0]
    first = move["cost"][:, 0].sum()  # the merit order counts from the tables' first costs
    along = sum(np.sum(slopes[key] * move[key]) for key in d)
    assert_allclose(along, (at(1e-5) - at(-1e-5)) / 2e-5 + first, rtol=1e-5)
