"""PDIG and its baselines against their updates written out in NumPy, and against PDIG's theorem."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.methods.parameters import draw

M, BLOCKS, N, STEPS = 5, 3, 4, 30
rng = np.random.default_rng(0)
C, D = rng.standard_normal((M, 3, N)), 2 * rng.standard_normal((M, 3))
A, B = rng.standard_normal((BLOCKS, 3, N)), rng.standard_normal((BLOCKS, 3)) / 4 + [0, 0, 1]
OBJECTIVE = pds.Sum(lambda x, p: jnp.abs(p[0] @ x - p[1]).sum(), (C, D))
ROWS = pds.Stack(lambda x, p: p[0] @ x + p[1], (A, B))
PROBLEM = pds.Problem(OBJECTIVE, np.zeros(N), within=(ROWS, pds.sets.SecondOrderCone()), bounds=(-1, 1))
A_MAX = np.linalg.norm(A, 2, axis=(1, 2)).max()
PADDED_A, PADDED_B = (np.concatenate([part, 0 * part[: M - BLOCKS]]) for part in (A, B))


def slope(i, x):
    return np.sign(C[i] @ x - D[i]) @ C[i]


def block(i, x):
    return PADDED_A[i] @ x + PADDED_B[i]


def on_cone(v):
    length = np.linalg.norm(v[:-1])
    if length <= abs(v[-1]):
        return v * (v[-1] > 0)
    return (length + v[-1]) / 2 * np.append(v[:-1] / length, 1)


def theorem_steps(a_max):
    return lambda k: 1 / (a_max + (k + 1) ** 0.5), lambda k: 1 / (a_max * (k + 1) ** 0.5)


@pytest.fixture(scope="module")
def reference():
    x = cp.Variable(N)
    cones = [cp.SOC(a[-1] @ x + b[-1], a[:-1] @ x + b[:-1]) for a, b in zip(A, B)]
    cost = cp.norm1(C.reshape(-1, N) @ x - D.ravel())
    optimum = cp.Problem(cp.Minimize(cost), [*cones, cp.abs(x) <= 1]).solve(cp.CLARABEL)
    return optimum, np.linalg.norm([np.append(*map(np.ravel, cone.dual_value)) for cone in cones])


@pytest.mark.parametrize("bound", [np.inf, 0.3])
def test_pdig_with_cones_missing_blocks_and_a_dual_bound(bound):
    gamma, eta = theorem_steps(A_MAX)
    x, previous, y, path = np.zeros(N), np.zeros(N), np.zeros((M, 3)), [np.zeros(N)]
    for k in range(STEPS):
        for i in range(M):
            y[i] += eta(k) * block(i, x)
            y[i - 1] += eta(k) * PADDED_A[i - 1] @ (x - previous)
            y = np.array([-on_cone(-v) for v in y])
            y /= np.maximum(np.linalg.norm(y, axis=1, keepdims=True) / bound, 1)
            previous, x = x, np.clip(x - gamma(k) * (slope(i, x) + y[i] @ PADDED_A[i]), -1, 1)
        path.append(x)
    trace = pds.run(PROBLEM, pds.PDIG(gamma, eta, bound), STEPS)
    assert_allclose(trace.last.x, path[1:], atol=1e-9)
    assert_allclose(trace.multipliers.within[-1], y[:BLOCKS], atol=1e-9)
    assert_allclose(trace.average.x, np.cumsum(path[:-1], 0) / trace.steps[:, None], atol=1e-9)


def test_pdig_on_undeclared_functions_extrapolates_its_one_block():
    x, previous, y = np.zeros(N), np.zeros(N), np.zeros(3)
    for _ in range(STEPS):
        y = np.maximum(y + 0.2 * block(0, 2 * x - previous), 0)
        previous, x = x, x - 0.1 * (x - 1 + y @ A[0])
    problem = pds.Problem(lambda x: jnp.sum((x - 1) ** 2) / 2, np.zeros(N), inequality=lambda x: block(0, x))
    assert_allclose(pds.run(problem, pds.PDIG(0.1, optax.constant_schedule(0.2)), STEPS).last.x[-1], x)


def test_pdig_meets_the_bound_and_has_the_rate_of_theorem_1(reference):
    K = 100 * 4 ** np.arange(7)
    average = pds.run(PROBLEM, pds.PDIG(*theorem_steps(A_MAX)), K[-1], record_at=K).average
    errors = np.maximum(np.abs(average.objective - reference[0]), average.violation)

    # The constants of Lemma 4, in which the sum of 1 / sqrt(k) is at most 2 sqrt(K).
    L, reach, dual = np.linalg.norm(C, axis=2).sum(1).max(), N**0.5, reference[1] + 1
    b_max, drift = np.linalg.norm(B, axis=1).max(), L + A_MAX * dual
    C1, C3 = M * (M + 3) / 2 * dual * A_MAX * drift, M * (M + 1) / 2 * L * drift
    C2 = M * (M + 3) / 2 * (A_MAX * reach + b_max) * (3 * reach * A_MAX + b_max)
    leading = C1 + C3 + C2 / A_MAX + 2 * M * L**2 + dual**2 * A_MAX + reach**2
    assert (errors <= 2 * leading / K**0.5 + 4 * reach**2 * A_MAX / K).all()
    assert np.log(errors[-1] / errors[-2]) / np.log(4) == pytest.approx(-0.5, abs=0.1)


def test_airig_step_for_step():
    gamma, eta = lambda k: 0.2 / (k + 1) ** 0.5, lambda k: 0.5 / (k + 1) ** 0.25
    x, path = np.zeros(N), []
    for k in range(STEPS):
        for i in range(M):
            push = (block(i, x) - on_cone(block(i, x))) @ PADDED_A[i]
            x = np.clip(x - gamma(k) * (push + eta(k) * slope(i, x)), -1, 1)
        path.append(x)
    trace = pds.run(PROBLEM, pds.AIRIG(gamma, eta, weight_power=0.5), STEPS)
    assert_allclose(trace.last.x, path, atol=1e-9)
    assert_allclose(trace.average.x[-1], np.average(path, 0, gamma(np.arange(STEPS)) ** 0.5), atol=1e-9)


def test_pdsg_step_for_step():
    alpha, rho, beta, key = lambda t: 0.2 / (t + 1) ** 0.5, lambda t: 1 / (t + 2), 0.7, jax.random.key(3)
    draws = np.reshape(jax.vmap(lambda step: draw(key, step, (M, 3), M))(jnp.arange(STEPS)), (-1, 3))
    x, z, path = np.zeros(N), np.zeros((M, 3)), []
    for t, (l, i, j) in enumerate(draws):
        x = np.clip(
            x - alpha(t) * (slope(l, x) + np.maximum(z[i] + beta * block(i, x), 0) @ PADDED_A[i]), -1, 1
        )
        z[j] += rho(t) * np.maximum(-z[j] / beta, block(j, x))
        path.append(x)
    problem = pds.Problem(OBJECTIVE, np.zeros(N), inequality=ROWS, bounds=(-1, 1))
    trace = pds.run(problem, pds.PDSG(alpha, rho, beta, key), STEPS)
    assert_allclose(trace.last.x, path[M - 1 :: M], atol=1e-9)
    assert_allclose(trace.average.x[-1], np.average(path, 0, alpha(np.arange(len(path)))), atol=1e-9)


def test_pig_step_for_step_and_its_refusal():
    gamma, x, path = optax.exponential_decay(0.25, 1, 0.5), np.zeros(N), []
    for k in range(10):
        for i in range(M):
            x = x - 0.25 * 0.5**k * slope(i, x)
            x = x / max(np.linalg.norm(x) / 0.5, 1)
        path.append(x)
    trace = pds.run(pds.Problem(OBJECTIVE, np.zeros(N), regularizer=pds.sets.Ball(0.5)), pds.PIG(gamma), 10)
    assert_allclose(trace.last.x, path, atol=1e-6)
    assert_allclose(trace.average.x[-1], np.average(path, 0, 0.5 ** np.arange(10)), atol=1e-6)
    with pytest.raises(ValueError, match="within. Use PDIG"):
        pds.run(PROBLEM, pds.PIG(), 1)


@pytest.mark.parametrize("method, tol", [(pds.PDIG(), 0.02), (pds.PDSG(), 0.05), (pds.AIRIG(), 0.05)])
@pytest.mark.long
def test_defaults_cope_with_sets_penalties_and_units_in_float32(method, tol):
    radii, targets = np.float32([0.6, 5, 0.9]), np.float32(2 * C[:2, 0])
    x = cp.Variable(N)
    cost = sum(cp.norm(x - t) + cp.sum_squares(x - t) / 2 for t in [np.zeros(N), *targets])
    cost += cp.norm1(cp.diff(x)) / 4 + cp.norm1(x) / 2
    balls = [cp.norm(a @ x) <= radius for a, radius in zip(A, radii)]
    cp.Problem(cp.Minimize(cost), [*balls, cp.sum(x) == 0.5]).solve(cp.CLARABEL)

    for unit in np.float32([1e-4, 1e4]):
        # The first component has no gradient at the start.
        component = lambda x, t, unit=unit: unit * (jnp.linalg.norm(x - t) + jnp.sum((x - t) ** 2) / 2)
        problem = pds.Problem(
            pds.Sum(component, np.vstack([np.zeros(N, np.float32), targets])),
            np.zeros(N, np.float32),
            within=(pds.Stack(lambda x, a: a @ x, np.float32(A)), pds.sets.Ball(radii)),
            equality=lambda x: x.sum() - 0.5,
            penalty=(jnp.diff, pds.prox.L1(unit / 4)),
            regularizer=pds.prox.L1(unit / 2),
        )
        found = pds.run(problem, method, 100_000, record_every=100_000).average.x[0]
        assert found.dtype == np.float32
        assert_allclose(found, x.value, atol=tol)


def test_an_update_that_lands_where_there_is_no_subgradient_goes_on():
    # The first step lands on the bound, where the logarithm has no slope.
    problem = pds.Problem(lambda x: 2 * x - jnp.log(x), 1.0, bounds=(0, None))
    path = pds.run(problem, pds.PIG(lambda k: jnp.where(k == 0, 5, 0.01)), 500).last.x
    assert path[0] == 0 and path[-1] == pytest.approx(0.5)


@pytest.mark.long
def test_a_schedule_is_data_that_can_be_swept_and_differentiated():
    method = lambda size: pds.PDIG(lambda k: size / (k + 1), size)
    assert jax.tree.structure(method(0.1)) == jax.tree.structure(method(0.2))
    loss = lambda size: pds.run(PROBLEM, method(size), 5).last.x[-1].sum()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(0.1 + jnp.array([-1e-7, 0, 1e-7]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-7, rel=1e-5)


class Cone(pds.sets.Set):
    """The second-order cone, as a set that the package does not know."""

    coupled_axes = 1

    def project(self, v):
        return pds.sets.SecondOrderCone().project(v)


def test_the_slater_bound_is_lemma_2(reference):
    depth = np.min(B[:, -1] - np.linalg.norm(B[:, :-1], axis=1)) / 2**0.5
    bound = pds.slater_dual_bound(PROBLEM, np.zeros(N), lower_bound=0)
    assert bound == pytest.approx(np.abs(D).sum() / depth) and bound > reference[1]
    own = pds.Problem(OBJECTIVE, np.zeros(N), within=(ROWS, Cone()), bounds=(-1, 1))
    exact = np.abs(sum(slope(i, np.zeros(N)) for i in range(M))).sum() / depth
    assert reference[1] < exact <= pds.slater_dual_bound(own, np.zeros(N)) < 3 * exact
    with pytest.raises(ValueError, match="no Slater point"):
        pds.slater_dual_bound(PROBLEM, np.full(N, 2.0), lower_bound=0)
    with pytest.raises(ValueError, match="lower_bound"):
        pds.slater_dual_bound(pds.Problem(jnp.sum, [0.0], inequality=lambda x: x**2 - 1), [0.0])


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: pds.PDIG(-0.1), "PDIG: primal_step must be positive"),
        (lambda: pds.PDIG(dual_step=lambda k: 1 / math.sqrt(k + 1)), "dual_step .* jax.numpy"),
        (lambda: pds.PDIG(dual_bound=0), "dual_bound"),
        (lambda: pds.PIG(lambda k: jnp.ones(2) / k), "one number"),
        (lambda: pds.AIRIG(weight_power=1), "weight_power"),
        (lambda: pds.PDSG(key=7), "jax.random.key"),
    ],
)
def test_bad_parameters_are_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
