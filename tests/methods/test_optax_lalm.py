"""The method that takes its primal step from optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds


def network():
    """Rates (2, 3.2, 4.8) at the prices (0.5, 0, 0.125)."""
    routes, capacity = jnp.array([[1.0, 1, 1], [1, 1, 0], [0, 1, 1]]), jnp.array([10.0, 8, 8])
    return pds.Problem(
        lambda x: -jnp.arange(1.0, 4) @ jnp.log(x),
        jnp.ones(3),
        inequality=lambda x: routes @ x - capacity,
        bounds=(0.1, 11),
    )


def test_plain_gradient_steps_are_those_of_lalm():
    ours = pds.run(network(), pds.OptaxLALM(optax.sgd(0.25), beta=0.5, rho_z=0.3), 60)
    theirs = pds.run(network(), pds.LALM(beta=0.5, rho_z=0.3, eta=4.0), 60)
    assert theirs.multipliers.inequality[-1].any()
    assert_allclose(ours.last.x, theirs.last.x, atol=1e-12)
    assert_allclose(ours.multipliers.inequality, theirs.multipliers.inequality, atol=1e-12)


@pytest.mark.parametrize("optimizer", [optax.adam(0.01), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_solves_a_convex_problem(optimizer):
    solution = pds.solve(network(), pds.OptaxLALM(optimizer))
    assert_allclose(solution.x, [2, 3.2, 4.8], atol=1e-4)
    assert_allclose(solution.multipliers.inequality, [0.5, 0, 0.125], atol=1e-4)


def test_a_preconditioner_does_not_move_the_solution_of_terms_and_sets():
    target = {"mix": jnp.array([1.0, 0.6, -1]), "sparse": jnp.array([2.0, 0.2, -3])}
    problem = pds.Problem(
        lambda x: sum(jnp.sum((x[key] - target[key]) ** 2) for key in x) / 2,
        jax.tree.map(jnp.zeros_like, target),
        regularizer={"mix": pds.sets.Simplex(), "sparse": pds.prox.L1(0.5)},
        bounds=({"mix": None, "sparse": -1.0}, None),
    )
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    path = pds.run(problem, pds.OptaxLALM(adam), 1000, record_every=100).last.x
    assert_allclose(path["mix"].sum(1), 1, atol=1e-12)
    assert_allclose(path["mix"][-1], [0.7, 0.3, 0], atol=1e-5)
    assert_allclose(path["sparse"][-1], [1.5, 0, -1], atol=1e-5)


def test_trains_a_network_under_a_cap_with_one_layer_frozen():
    with jax.enable_x64(False):
        rng, t = np.random.default_rng(0), jnp.linspace(-2, 2, 41)
        start = {name: jnp.asarray(rng.normal(size=16)) for name in ("slope", "shift", "out")}
        model = lambda w: jnp.tanh(t[:, None] * w["slope"] + w["shift"]) @ w["out"] / 4
        problem = pds.Problem(
            lambda w: jnp.mean((model(w) - jnp.sin(t)) ** 2), start, inequality=lambda w: model(w) - 0.5
        )
        adam = optax.adam(optax.cosine_decay_schedule(0.03, 10_000))
        labels = {"slope": "train", "shift": "freeze", "out": "train"}
        optimizer = optax.partition({"train": adam, "freeze": optax.set_to_zero()}, labels)
        last = pds.run(problem, pds.OptaxLALM(optimizer), 10_000, record_every=10_000).last
    best = np.mean(np.maximum(np.sin(np.asarray(t)) - 0.5, 0) ** 2)  # that of any function at all
    assert last.objective.dtype == jnp.float32
    assert last.violation[0] < 1e-3 and best - 1e-3 < last.objective[0] < best + 0.01
    assert (last.x["shift"][0] == start["shift"]).all()


def test_the_learning_rate_can_be_learned():
    def gap(rate):
        return pds.run(network(), pds.OptaxLALM(optax.sgd(rate), beta=0.5), 20).last.objective[-1]

    value_and_slope = jax.jit(jax.value_and_grad(gap))
    ahead, behind = (value_and_slope(0.25 + h)[0] for h in (1e-6, -1e-6))
    assert_allclose(value_and_slope(0.25)[1], (ahead - behind) / 2e-6, rtol=1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="optimizer must be"):
        pds.OptaxLALM(optax.adam)
    with pytest.raises(ValueError, match="beta must be positive"):
        pds.OptaxLALM(optax.sgd(0.1), beta=-1.0)
