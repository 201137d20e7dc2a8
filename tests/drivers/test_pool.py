"""A lane that finishes takes the next instance, and no instance can tell."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.drivers.batching import pool

pytestmark = pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")

rng = np.random.default_rng(0)
PLANES = rng.normal(size=(3, 4))
DATA = {"target": 3 * rng.normal(size=(23, 4)), "floor": np.where(np.arange(23) % 5 == 2, 9.0, -1.0)}
DATA["target"][7] = np.nan


def build(d):
    """A floor of 9 is infeasible, which takes Newton steps to prove."""
    return pds.Problem(
        lambda x: jnp.sum((x - d["target"]) ** 2) + jnp.abs(x).sum(),
        jnp.zeros(4),
        inequality=lambda x: (PLANES @ x - 1, d["floor"] - x.sum()),
        bounds=(-2, 2),
    )


@pytest.fixture(params=["together", pytest.param("in turn", marks=pytest.mark.long)])
def stepping(request, monkeypatch):
    monkeypatch.setattr(pool, "_CACHE", 2**30 if request.param == "together" else 0)
    jax.clear_caches()


def test_results_and_gradients_are_those_of_solving_alone(stepping):
    def loss(target, lanes):
        solution = pds.solve_batch(DATA | {"target": target}, build=build, lanes=lanes)
        return jnp.where(solution.converged[:, None], solution.x, 0).sum(), solution

    slopes, found = jax.jit(jax.grad(loss, has_aux=True), static_argnums=1)(DATA["target"], 4)
    alone = [pds.solve(build({key: value[k] for key, value in DATA.items()})) for k in range(23) if k != 7]
    others, solved = np.arange(23) != 7, np.asarray(found.converged)
    assert found.status[7] == pds.Status.NONFINITE and (found.status == pds.Status.INFEASIBLE).sum() == 4
    assert list(found.status[others]) == [one.status for one in alone]
    assert list(found.steps[solved]) == [one.steps for one in alone if one.converged]
    assert_allclose(found.x[solved], [one.x for one in alone if one.converged], atol=1e-9)
    moved = [
        pds.solve(build({"target": DATA["target"][0] + h, "floor": -1.0}), tol=1e-10).x for h in (1e-4, 0)
    ]
    assert_allclose(slopes[0].sum(), (moved[0] - moved[1]).sum() / 1e-4, atol=1e-4)


@pytest.mark.long
def test_lanes_stay_busy(monkeypatch):
    monkeypatch.setattr(pool, "_CACHE", 2**30)
    taken = []

    @dataclasses.dataclass(frozen=True)
    class Counted(pds.RescaledLALM):
        def advance(self, form, state, steps):
            jax.debug.callback(lambda _: taken.append(steps), state.x)
            return super().advance(form, state, steps)

    # One instance in eight has its target far from the feasible set, and takes longer.
    targets = np.random.default_rng(1).normal(size=(128, 4)) * np.where(np.arange(128) % 8, 1, 30)[:, None]
    solution = pds.solve_batch({"target": targets, "floor": -np.ones(128)}, Counted(), build=build, lanes=8)
    jax.effects_barrier()
    in_rounds = 8 * np.asarray(solution.steps).reshape(-1, 8).max(1).sum()
    assert solution.converged.all() and solution.steps.sum() <= sum(taken) < 0.85 * in_rounds


@pytest.mark.long
def test_a_warm_start_that_is_solved_takes_no_step():
    data = {key: value[np.r_[0, 1, 3:7]] for key, value in DATA.items()}
    first = pds.solve_batch(data, pds.RescaledLALM(), build=build, tol=1e-9, lanes=2)
    assert not pds.solve_batch(data, pds.RescaledLALM(), build=build, warm_start=first, lanes=2).steps.any()
