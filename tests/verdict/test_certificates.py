"""Problems with no solution are told apart from those that only look so. test_planted.py has random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve import Status

pytestmark = pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")

NEWTON, ZERO, INF = pds.NewtonALM(), jnp.zeros(2), np.inf


@jax.jit
def solve_qp(P, q, A, u):
    return pds.solve(pds.problems.qp(P, q, A, u=u), NEWTON)


def small_qp(q, A, u, P=((0, 0), (0, 0))):
    return solve_qp(*(np.array(part, float) for part in (P, q, A, u)))


@pytest.mark.parametrize(
    "status, q, A, u",
    [
        (Status.INFEASIBLE, [1, 0], [[1, 0], [-1, 0]], [0, -1e-4]),
        (Status.INFEASIBLE, [0, 0], [[0, 0], [1, 1]], [-1, 1]),
        (Status.INFEASIBLE, [-1, -1], [[1, -1], [-1, 1]], [0, -1]),
        (Status.UNBOUNDED, [-1, -1], [[1, -1], [-1, 1]], [2, -1]),
        (Status.UNBOUNDED, [-1, 0], [[1, 0], [0, 1]], [INF, 1]),
        (Status.SOLVED, [1, 0], [[1, 0], [-1, 0]], [0, 0]),
        (Status.SOLVED, [1, 0], [[0, 0], [-1, 0]], [-1e-17, 1]),
        (Status.SOLVED, [-1, 0], [[1, 0], [-1, 0]], [1e12, 0]),
        (Status.SOLVED, [0, 1], [[-1, -1e-9], [1, 0]], [-2, 1]),
    ],
    ids=[
        "narrowly",
        "constant row",
        "a ray but no point",
        "a ray and a point",
        "infinite limit",
        "no interior",
        "constant row with rounding",
        "distant limit",
        "distant feasible set",
    ],
)
def test_the_status_of_a_linear_program(status, q, A, u):
    solution, A, u = small_qp(q, A, u), np.array(A), np.array(u)
    assert solution.status == status and solution.steps < 100
    y, ray = solution.certificate.within, solution.certificate.x
    if status == Status.INFEASIBLE:
        assert y.min() >= 0 and abs(y @ A).max() <= 1e-7 and y @ u < 0
    else:
        assert not y.any() and (A @ solution.x <= u + 1e-6 * (1 + abs(u))).all()
    if status == Status.UNBOUNDED:
        assert np.dot(q, ray) < 0 and (A @ ray)[u < INF].max() <= 1e-7
    else:
        assert not ray.any()


def test_faint_curvature_is_not_unboundedness():
    solution = small_qp([0, -1], np.zeros((2, 2)), [1, 1], P=np.diag([1, 1e-12]))
    assert_allclose(solution.x[1], 1e12, rtol=1e-5)


def test_a_flat_valley_with_a_slope_is_not_solved_far_away():
    solution = small_qp([-1, 0], np.zeros((2, 2)), [1, 1], P=[[1, -1], [-1, 1]])
    assert solution.status == Status.UNBOUNDED
    assert_allclose(solution.certificate.x, [1, 1], atol=1e-7)


@pytest.mark.parametrize("q", [[0, 0], [0.1, 0.2]])
def test_a_saddle_is_no_solution(q):
    assert small_qp(q, np.eye(2), [1, 1], P=np.diag([1, -1])).status == Status.NONCONVEX


def test_discs_that_do_not_meet():
    discs = lambda x, centre: jnp.array([x @ x - 1, jnp.sum((x - centre) ** 2) - 1])
    centres = jnp.array([[3.0, 1], [2.01, 0], [1.99, 0]])
    solve = lambda centre: pds.solve(pds.Problem(jnp.sum, ZERO, inequality=lambda x: discs(x, centre)))
    solutions = jax.lax.map(solve, centres)
    assert list(solutions.status) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.SOLVED]
    for centre, y in zip(centres[:2], solutions.certificate.inequality):
        lowest = y[1] / y.sum() * centre
        assert y.min() >= 0 and y @ discs(lowest, centre) > 0


def test_a_cone_that_misses_a_half_space():
    cone = (lambda x: x, pds.sets.SecondOrderCone())
    problem = pds.Problem(None, jnp.zeros(3), within=cone, inequality=lambda x: x[2] - x[0] / 2 + 1)
    solution = pds.solve(problem, NEWTON)
    y, v = solution.certificate.inequality, solution.certificate.within
    assert solution.status == Status.INFEASIBLE and y > 0 and jnp.linalg.norm(v[:2]) <= -v[2]
    assert_allclose(v, -y * np.array([-0.5, 0, 1]), atol=1e-7)


@pytest.mark.long
def test_a_smooth_objective_that_flattens_or_keeps_falling():
    def solve(slope):
        objective = lambda x: jnp.sqrt(1 + x[0] ** 2) - slope * x[0] + jnp.exp(x[1]) - x[1]
        return pds.solve(pds.Problem(objective, ZERO), NEWTON)

    solutions = jax.lax.map(solve, jnp.array([0.6, 2.0]))
    assert list(solutions.status) == [Status.SOLVED, Status.UNBOUNDED]
    assert_allclose(solutions.x[0], [0.75, 0], atol=1e-5)
    assert_allclose(solutions.certificate.x[1], [1, 0], atol=1e-7)


def test_variables_that_drift_at_no_cost_do_not_excuse_a_violation():
    # x[1] - x[2] stands for one free variable, and x[0] >= 1 is violated.
    problem = pds.problems.lp(
        [1.0, 0, 0], np.array([[1.0, 0, 0], [1, 1, -1]]), [1, 0], [INF, 0], bounds=(0, None)
    )
    start = pds.cold_start(problem, NEWTON).replace(x=jnp.array([0, 1e16, 1e16]))
    solution = pds.solve(problem, NEWTON, warm_start=start)
    assert solution.converged
    assert_allclose(solution.objective, 1, rtol=1e-5)


def test_a_large_bounded_set_in_float32_is_not_unbounded():
    cost = np.array([1, 2, 2], np.float32)
    problem = pds.Problem(lambda x: cost @ x, 0 * cost, regularizer=pds.sets.Ball(1e6))
    assert_allclose(pds.solve(problem, NEWTON).objective, -3e6, rtol=1e-3)


def test_a_distant_point_may_not_miss_a_row_by_its_whole_constant():
    rows = lambda x: jnp.array([x[0] - x[1], 1 - x[0] + x[1]])
    assert not pds.solve(pds.Problem(None, jnp.full(2, 1e8), inequality=rows), max_steps=0).converged


def test_a_stationary_start_on_a_separable_saddle():
    problem = pds.Problem(lambda x: np.array([-1.0, 10]) @ x**2, ZERO, bounds=(-1, 1))
    assert pds.solve(problem).status == Status.NONCONVEX


def test_a_heavy_penalty_counts_in_the_gap():
    signal = np.repeat([0.0, 1.0], 10)
    penalty = (jnp.diff, pds.prox.L1(1e6))
    solution = pds.solve(pds.Problem(lambda x: jnp.sum((x - signal) ** 2), 0 * signal, penalty=penalty))
    assert solution.converged
    assert_allclose(solution.objective, 5, rtol=1e-5)


def test_a_disc_and_a_half_plane_that_miss_each_other_in_float32():
    rows = lambda x: jnp.array([x @ x - 1, 3 - x.sum()])
    with pytest.warns(pds.ConvergenceWarning):
        solution = pds.solve(pds.Problem(jnp.sum, np.zeros(2, "f4"), inequality=rows), pds.NewtonALM())
    disc, plane = np.asarray(solution.certificate.inequality)
    # The least value of disc * (x @ x - 1) + plane * (3 - x.sum()), in closed form.
    assert solution.status == pds.Status.INFEASIBLE and 3 * plane - disc - plane**2 / (2 * disc) > 0


@pytest.mark.long
def test_a_point_far_outside_a_cone_proves_no_conflict():
    """These are feasible and unbounded. On the way out, the iterates miss the norm's limit by 1e11."""
    rng = np.random.default_rng(0)
    A, ray = rng.normal(size=(48, 10, 40)), rng.random((48, 40)) * (rng.random((48, 40)) < 0.5)
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    across = lambda M: M - (M @ ray[:, :, None]) * ray[:, None]
    A, c = across(A), across(rng.normal(size=(48, 1, 40)))[:, 0] - 0.2 * ray
    data = {"A": A, "b": (A @ rng.uniform(0, 5, (48, 40, 1)))[..., 0], "c": c}

    def build(d):
        near = lambda x: jnp.linalg.norm(d["A"] @ x - d["b"]) - 1
        return pds.Problem(lambda x: d["c"] @ x, jnp.zeros(40), inequality=near, bounds=(0, None))

    status = pds.solve_batch(data, NEWTON, build=build).status
    assert set(status.tolist()) <= {Status.UNBOUNDED, Status.MAX_STEPS}
    assert np.mean(status == Status.UNBOUNDED) > 0.9


def test_unbounded_programs_in_standard_form():
    """Every step runs into some bound, so none is itself a ray."""
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(16, 30, 200)), rng.normal(size=(16, 200))
    data = {"A": A, "b": A @ rng.uniform(0, 5, 200), "c": c}

    def build(d):
        balance = lambda x: d["A"] @ x - d["b"]
        return pds.Problem(lambda x: d["c"] @ x, jnp.zeros(200), equality=balance, bounds=(0, None))

    solution = pds.solve_batch(data, NEWTON, build=build)
    rays = np.asarray(solution.certificate.x)
    assert (solution.status == Status.UNBOUNDED).all() and (rays >= 0).all() and ((c * rays).sum(1) < 0).all()
    assert_allclose(A @ rays[..., None], 0, atol=1e-9)
