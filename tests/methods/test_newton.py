"""NewtonALM against Clarabel and closed forms, and the hand-over to it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pdsolve as pds

NEWTON = pds.NewtonALM()
RNG = np.random.default_rng(0)
A = RNG.normal(size=(16, 12)) * 10 ** RNG.uniform(-1.5, 1.5, 12)
B, C = RNG.normal(size=16), RNG.normal(size=12)


def clarabel(objective, constraints):
    twin = cp.Problem(cp.Minimize(objective), constraints)
    twin.solve("CLARABEL")
    return twin.solution.opt_val


def test_a_degenerate_lp_in_bad_units_takes_interior_point_step_counts():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(30, 60)) * (rng.random((30, 60)) < 0.2)
    rows[-1] = rows[0] + rows[1]
    best = rng.random(60) * (np.arange(60) < 20)
    cost = rows.T @ rng.normal(size=30) + rng.random(60) * (np.arange(60) >= 35)
    row, column = 10 ** rng.uniform(-3, 3, (30, 1)), 10 ** rng.uniform(-3, 3, 60)
    limit = row[:, 0] * (rows @ best)
    solution = pds.solve(
        pds.problems.lp(cost * column, row * rows * column, limit, limit, bounds=(0, None)), NEWTON
    )
    assert solution.converged and solution.steps <= 25
    assert_allclose(solution.objective, cost @ best, rtol=1e-6)


def test_l1_and_hinge_terms_with_exact_zeros():
    penalty = [(lambda x: A @ x - B, pds.prox.L1(1.0)), (lambda x: 1 - A[:4] @ x, pds.prox.Hinge(3.0))]
    problem = pds.Problem(None, jnp.zeros(12), penalty=penalty, regularizer=pds.prox.L1(2.0), bounds=(-1, 2))
    solution, x = pds.solve(problem, NEWTON), cp.Variable(12)
    twin = cp.norm1(A @ x - B) + 3 * cp.sum(cp.pos(1 - A[:4] @ x)) + 2 * cp.norm1(x)
    assert_allclose(solution.objective, clarabel(twin, [x >= -1, x <= 2]), rtol=1e-5)
    assert list(solution.x == 0) == list(abs(x.value) < 1e-6) and (solution.x == 0).any()


def test_logarithms_from_the_edge_of_their_domain():
    objective = lambda x: -jnp.log(x[:6]).sum() + x[6:] @ jnp.log(x[6:]) + 5 * C @ x
    problem = pds.Problem(objective, jnp.zeros(12), inequality=lambda x: abs(A) @ x - 1, bounds=(0, None))
    x = cp.Variable(12)
    twin = -cp.sum(cp.log(x[:6])) - cp.sum(cp.entr(x[6:])) + 5 * C @ x
    assert_allclose(pds.solve(problem, NEWTON).objective, clarabel(twin, [abs(A) @ x <= 1]), rtol=1e-5)


@pytest.mark.long
def test_cones_and_a_simplex():
    within = [
        (lambda x: jnp.append(A @ x / 10, 1), pds.sets.SecondOrderCone()),
        (lambda x: x[:4].reshape(2, 2) - 0.05 * jnp.eye(2), pds.sets.PSDCone()),
    ]
    problem = pds.Problem(lambda x: C @ x, jnp.zeros(12), within=within, regularizer=pds.sets.Simplex())
    x = cp.Variable(12, nonneg=True)
    square = cp.reshape(x[:4], (2, 2), "C")
    constraints = [cp.norm(A @ x) <= 10, square >> 0.05 * np.eye(2), x[1] == x[2], cp.sum(x) == 1]
    assert_allclose(pds.solve(problem, NEWTON).objective, clarabel(C @ x, constraints), rtol=1e-5)


@pytest.mark.long
def test_conjugate_gradients_form_no_matrix():
    n = 100_000
    target = jnp.sin(jnp.arange(n))
    problem = pds.Problem(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), inequality=lambda x: x @ x - 1)
    solution = pds.solve(problem, NEWTON)
    assert_allclose(solution.x, target / jnp.linalg.norm(target), atol=1e-7)
    with pytest.raises(ValueError, match="80 GB.*cg"):
        pds.solve(problem, pds.NewtonALM(linear_solver="dense"))


def test_an_unknown_linear_solver_is_refused():
    with pytest.raises(ValueError, match="linear_solver"):
        pds.NewtonALM(linear_solver="lu")


@pytest.mark.long
def test_auto_steers_a_double_integrator_in_a_few_steps_per_tick():
    horizon, dt = 20, 0.1
    lag = np.arange(horizon)[:, None] - np.arange(horizon)
    response = np.where(lag >= 0, dt**2 * (lag + 0.5), 0)
    P, starts = response.T @ response + 1e-4 * np.eye(horizon), np.linspace(0.1, 0.12, 8)

    def tick(previous, position):
        problem = pds.problems.qp(P, position * response.sum(0), bounds=(-1, 1))
        solution = pds.solve(problem, warm_start=previous)
        return solution, solution

    first = pds.cold_start(pds.problems.qp(P, np.zeros(horizon), bounds=(-1, 1)))
    solutions, u = jax.lax.scan(tick, first, starts)[1], cp.Variable(horizon)
    assert solutions.converged.all() and solutions.steps[0] <= 25 and solutions.steps[1:].max() <= 3
    twin = cp.quad_form(u, P) / 2 + starts[-1] * response.sum(0) @ u
    assert_allclose(solutions.objective[-1], clarabel(twin, [cp.abs(u) <= 1]), rtol=1e-5)


def test_auto_gives_a_linear_program_to_newton_steps_in_a_solution_of_the_usual_shape():
    rng = np.random.default_rng(0)
    A, price = rng.uniform(0, 9, (20, 40)), rng.uniform(1, 2, 40)
    problem = pds.Problem(lambda x: price @ x, jnp.zeros(40), inequality=lambda x: 50 - A @ x, bounds=(0, 9))
    solution = pds.solve(problem)
    assert solution.converged and solution.steps < 24
    assert_allclose(solution.objective, linprog(price, -A, np.full(20, -50), bounds=(0, 9)).fun, rtol=1e-6)
    assert jax.tree.structure(solution) == jax.tree.structure(pds.cold_start(problem))


def test_auto_leaves_strongly_coupled_variables_to_newton_steps_early():
    rng = np.random.default_rng(0)
    X, y = 5 + rng.normal(size=(180, 60)), rng.integers(0, 2, 180)
    loss = lambda w: jnp.mean(jnp.logaddexp(0, X @ w) - y * (X @ w))
    solution = pds.solve(pds.Problem(loss, jnp.zeros(60)))
    assert solution.converged and solution.steps < 6 * 24
    assert_allclose(X.T @ (jax.nn.sigmoid(X @ solution.x) - y) / 180, 0, atol=1e-5)


@pytest.mark.long
def test_a_matrix_variable_stays_with_first_order_steps_while_they_are_the_cheaper():
    """Thousands of them cost no more than 20 Newton steps in 900 variables."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    variances = np.geomspace(1, 100, 30)
    problem = pds.Problem(
        lambda P: jnp.trace(basis * variances @ basis.T @ P) - jnp.linalg.slogdet(P)[1],
        jnp.eye(30),
        inequality=lambda P: jnp.linalg.eigvalsh(P)[-1] - 0.5,
        within=(lambda P: P, pds.sets.PSDCone()),
    )
    solution = pds.solve(problem)
    assert solution.converged and solution.steps > 1000
    assert_allclose(solution.x, basis * np.minimum(1 / variances, 0.5) @ basis.T, atol=1e-4)


def test_an_easy_problem_is_not_handed_over():
    problem = pds.Problem(lambda x: jnp.sum((x - C) ** 2), jnp.zeros(12), equality=jnp.sum)
    solution = pds.solve(problem)
    assert_allclose(solution.x, C - C.mean(), atol=1e-5)
    assert solution.steps == pds.solve(problem, pds.RescaledLALM()).steps


@pytest.mark.long
def test_newton_steps_read_a_large_hessian_off_the_data():
    """The least of a linear function on an ellipsoid."""
    root, c = np.random.default_rng(0).normal(size=(300, 150)), np.cos(np.arange(150))
    Q = root.T @ root
    problem = pds.Problem(lambda x: c @ x, 0 * c, inequality=lambda x: jnp.exp(x @ (Q @ x)) - 2)
    solution, way = pds.solve(problem, pds.NewtonALM()), np.linalg.solve(Q, -c)
    assert solution.converged and solution.steps < 30
    assert_allclose(solution.x, way * np.sqrt(np.log(2) / (way @ Q @ way)), atol=1e-5)
