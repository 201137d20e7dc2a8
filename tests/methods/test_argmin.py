"""Each route to the primal argmin: its answer, its derivative and its compiled program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from yu_neely import CAPACITY, ROUTES, WEIGHTS, single_path

import pdsolve as pds
from pdsolve.form.standard import StandardForm
from pdsolve.methods.base import Start
from pdsolve.methods.queues.argmin import Argmin
from pdsolve.methods.queues.argmin_separable import minimize_coordinates

RNG = np.random.default_rng(0)
A, B, TARGET = RNG.standard_normal((2, 6)), RNG.standard_normal((3, 4, 2)), RNG.standard_normal(6)
WEIGHT, CENTER, ALPHA = np.array([0.7, 0.2]), np.full(6, 0.5), 0.8


def primal_step(problem, method, weights=WEIGHT, center=CENTER):
    form = StandardForm(problem).form_constants()
    argmin = Argmin(form, method, proximal=True)
    return argmin(
        argmin.factor(ALPHA), jnp.asarray(weights, form.dtype), jnp.asarray(center, form.dtype), ALPHA
    )


def by_blocks(loss):
    return lambda x: loss(jnp.einsum("kij,kj->ki", B, x.reshape(3, 2)) - 1).sum()


ROUTES_TO_THE_ARGMIN = {
    "prox": (lambda x: jnp.sum((x - TARGET) ** 2), (0, 1), 1),
    "coordinates": (lambda x: jnp.sum(jnp.exp(x) - 3 * TARGET * x), (0, 1), 1),
    "factored": (by_blocks(jnp.square), None, 1),
    "factored blocks": (by_blocks(jnp.square), None, 3),
    "iterative": (by_blocks(jnp.cosh), (0, 1), 1),
    "iterative blocks": (by_blocks(jnp.cosh), (0, 1), 3),
}


@pytest.mark.parametrize("route", ROUTES_TO_THE_ARGMIN)
def test_the_step_is_stationary_and_has_the_right_derivative(route):
    objective, bounds, blocks = ROUTES_TO_THE_ARGMIN[route]

    def step(scale):
        scaled = lambda x: scale * objective(x)
        problem = pds.Problem(scaled, np.zeros(6), inequality=lambda x: A @ x - 1, bounds=bounds)
        x = primal_step(problem, pds.VirtualQueue(blocks=blocks))
        gradient = jax.grad(scaled)(x) + WEIGHT @ A + 2 * ALPHA * (x - CENTER)
        return x @ TARGET, x - jnp.clip(x - gradient, *(bounds or ()))

    evaluate = jax.jit(jax.value_and_grad(step, has_aux=True))
    (_, residual), derivative = evaluate(1.0)
    assert_allclose(residual, 0, atol=1e-11)
    assert_allclose(derivative, (evaluate(1 + 1e-5)[0][0] - evaluate(1 - 1e-5)[0][0]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coordinates_are_exact_at_kinks_and_keep_to_their_domain(dtype):
    def awkward(x):
        logs = 1e-9 * x[0] - jnp.log(x[0]) + 1e9 * x[1] - jnp.log(x[1]) + 4 * x[2] - jnp.log1p(x[2])
        return logs + x[3] * jnp.log(x[3]) + 3 * jnp.abs(x[4] - 0.25) + x[4] ** 2 - x[5] - x[6]

    start = np.array([1, 1, 0, 0, 5, 0, 0, 0.5], dtype)
    lower, upper = np.full(8, -np.inf, dtype), np.full(8, np.inf, dtype)
    lower[3], upper[5] = 0, 2
    found = jax.jit(lambda: minimize_coordinates(awkward, start, lower, upper))()
    assert found.dtype == dtype
    assert_allclose(found, [1e9, 1e-9, -0.75, 1 / np.e, 0.25, 2, np.inf, 0.5], rtol=4 * np.finfo(dtype).eps)


def test_bisection_in_float32_holds_no_float64():
    step = jax.jit(lambda x: minimize_coordinates(lambda u: jnp.sum(u - jnp.log(u)), x, 0, 9))
    assert "xf64>" not in step.lower(np.ones(3, np.float32)).as_text()


def test_an_l1_norm_gives_exact_zeros():
    problem = pds.Problem(
        lambda x: jnp.sum(x**4 / 4 - np.array([9, 0.5]) * x), np.ones(2), regularizer=pds.prox.L1()
    )
    assert pds.run(problem, pds.DualSubgradient(1, "simple"), 1).last.x.tolist() == [[2, 0]]


def test_the_loop_over_coordinates_is_one_kernel_with_no_product():
    n = 4096
    routes, weights = RNG.random((2, n)), RNG.random(n)
    problem = pds.Problem(
        lambda x: -weights @ jnp.log(x), np.ones(n), inequality=lambda x: routes @ x**2 - 1, bounds=(0, 9)
    )
    text = jax.jit(primal_step).lower(problem, pds.VirtualQueue(), WEIGHT, np.ones(n)).compile().as_text()
    computations = dict(re.findall(r"^%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    (body,) = (computations[name] for name in re.findall(r"body=%?([\w.\-]+)", text))
    kernels = [
        line for line in body.splitlines() if " fusion(" in line and f"[{n}]" in line.split(" fusion(")[0]
    ]
    assert len(kernels) == 1
    inside = body + "".join(computations[name] for name in re.findall(r"calls=%?([\w.\-]+)", body))
    assert " dot(" in text and not re.search(r" (dot|reduce|custom-call)\(", inside)
    assert f"[2,{n}]" not in inside


def test_a_quadratic_is_factored_outside_the_loop():
    problem = pds.Problem(by_blocks(jnp.square), np.zeros(6), inequality=lambda x: A @ x - 1)
    form, method = StandardForm(problem), pds.VirtualQueue(3)
    start = Start(form.x0, np.zeros(2), {})
    opening, state = jax.make_jaxpr(lambda: method.init(form, start), return_shape=True)()
    assert "cholesky" in str(opening)
    assert not re.search("cholesky|while|scan", str(jax.make_jaxpr(lambda s: method.step(form, s))(state)))


def test_blocks_run_across_the_arrays_of_a_pytree_and_a_false_claim_gives_nan():
    objective = lambda x: jnp.sum((x["a"].sum(1) - x["b"] - np.array([1, 2])) ** 2)
    x0 = {"a": np.zeros((2, 2)), "b": np.zeros(2)}
    step = jax.jit(lambda problem, method: primal_step(problem, method, np.zeros(0)))
    problem = pds.Problem(objective, x0)
    assert_allclose(step(problem, pds.VirtualQueue(blocks=2)), step(problem, pds.VirtualQueue()), atol=1e-12)
    coupled = pds.Problem(lambda x: objective(x) + x["b"].sum() ** 2, x0)
    assert np.isnan(step(coupled, pds.VirtualQueue(blocks=2))).all()


def test_blocks_that_cannot_be_right_are_refused():
    with pytest.raises(ValueError, match="blocks=2"):
        pds.run(single_path(), pds.VirtualQueue(blocks=2), 1)
    with pytest.raises(ValueError, match="Simplex couples"):
        pds.run(pds.Problem(None, np.ones(4), regularizer=pds.sets.Simplex()), pds.VirtualQueue(blocks=2), 1)


def test_a_step_does_not_jam_at_coupled_kinks():
    def step(rows):
        problem = pds.Problem(lambda x: jnp.abs(rows @ x).sum(), np.zeros(6))
        return primal_step(problem, pds.VirtualQueue(), np.zeros(0))

    def through_the_dual(rows):
        signs = lsq_linear(rows.T / (2 * ALPHA), CENTER, bounds=(-1, 1), method="bvls").x
        return CENTER - signs @ rows / (2 * ALPHA)

    batch = np.random.default_rng(1).standard_normal((9, 5, 6))
    errors = np.abs(
        jax.jit(jax.vmap(step))(batch) - np.array([through_the_dual(rows) for rows in batch])
    ).max(1)
    assert errors.max() < 0.05  # this route is approximate; gradient steps alone are off by 0.3


def test_a_closed_form_gives_the_same_path_and_gradient():
    closed_form = lambda y: np.array(WEIGHTS) / jnp.maximum(y.inequality @ ROUTES, np.array(WEIGHTS) / 11)

    def final_rate(capacity, **options):
        problem = pds.problems.network_utility(ROUTES, capacity, WEIGHTS, max_rate=11)
        return pds.run(problem, pds.DualSubgradient(0.003, **options), 100).average.x[-1, 0]

    automatic, by_hand = (
        jax.jit(jax.value_and_grad(lambda c, options=options: final_rate(c, **options)))(CAPACITY * 1.0)
        for options in ({}, {"argmin": closed_form})
    )
    assert_allclose(np.hstack(automatic), np.hstack(by_hand), rtol=1e-10)


def test_a_proximal_closed_form_gets_the_previous_point_alpha_and_params():
    problem = pds.Problem(
        lambda x, c: c @ x, np.ones(2), params=np.array([1.0, 2]), equality=lambda x, c: x.sum()
    )
    argmin = lambda y, previous, alpha, c: previous - (c + y.equality) / (2 * alpha)
    assert_allclose(pds.run(problem, pds.VirtualQueue(2, argmin=argmin), 1).last.x, [[0.25, 0]])
    with pytest.raises(ValueError, match="argmin must return a point like x0"):
        pds.run(problem, pds.VirtualQueue(2, argmin=lambda *_: jnp.zeros(3)), 1)
