"""Derivatives of degenerate, badly scaled, failed and large problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.linalg.minres import minres

METHOD = pds.RescaledLALM()


def qp(curvature, q, A, b):
    objective = lambda x: curvature @ x**2 / 2 - q @ x
    return pds.Problem(objective, jnp.zeros_like(q), inequality=lambda x: A @ x - b)


@jax.jit
def _slopes(curvature, q, A, b):
    def point(q, b):
        solution = pds.solve(qp(curvature, q, A, b), METHOD, tol=1e-9)
        return (solution.x, solution.multipliers.inequality), solution.converged

    return jax.jacrev(point, argnums=(0, 1), has_aux=True)(q, b)


def slopes(*data):
    """The Jacobians of x in q and b, and those of the multipliers."""
    (of_x, of_y), converged = _slopes(*(np.array(part, float) for part in data))
    assert converged
    return *of_x, *of_y


def test_repeated_rows_share_their_effect():
    x_q, x_b, y_q, y_b = slopes([1, 1], [3, 3], [[1, 1], [1, 1], [0, 0]], [2, 2, 1])
    assert_allclose(x_q, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-7)
    assert_allclose(x_b, [[0.25, 0.25, 0]] * 2, atol=1e-7)
    assert_allclose(y_q, [[0.25, 0.25], [0.25, 0.25], [0, 0]], atol=1e-7)
    assert_allclose(y_b[:2, :2], np.full((2, 2), -0.125), atol=1e-7)


def test_a_kink_gives_one_of_its_sides():
    x_q, *others = slopes([1, 1], [1, 0], [[1, 0], [0, 1], [0, 0]], [1, np.inf, 0])
    assert any(np.allclose(x_q, np.diag([side, 1])) for side in (0, 1))
    assert all(np.isfinite(part).all() for part in others)


def test_a_vertex_follows_its_rows_and_ignores_the_costs():
    A = np.array([[1.0, 2], [3, 1], [-1, 0]])
    x_q, x_b, y_q, _ = slopes([0, 0], [1, 1], A, [4, 5, 0])
    assert_allclose(x_q, 0, atol=1e-7)
    assert_allclose(x_b[:, :2], np.linalg.inv(A[:2]), atol=1e-7)
    assert_allclose(y_q[:2], np.linalg.inv(A[:2].T), atol=1e-7)


def test_a_face_of_solutions_gives_finite_slopes():
    x_q, x_b, *_ = slopes([0, 0], [1, 1], [[1, 1], [-1, 0], [0, -1]], [2, 5, 5])
    assert np.abs(x_q).max() < 1e-6
    assert_allclose(x_b.sum(0), [1, 0, 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    cost, rows, unit = (10 ** rng.uniform(-3, 3, size) for size in ((), 3, 2))
    A, unit = np.array([[1.0, 1], [1, 0], [0, 1]]), np.sqrt(unit)
    scaled = cost * unit**2, cost * unit * [3, 3], rows[:, None] * A * unit, rows * [2, 1.001, 5]
    x_q, x_b, *_ = slopes(*scaled)  # the second row is all but active
    assert_allclose(unit[:, None] * x_q * cost * unit, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)
    assert_allclose(unit[:, None] * x_b * rows, [[0.5, 0, 0]] * 2, atol=1e-6)


def masked_loss(floors, shared):
    def build(floor):
        cost = lambda x: jnp.sum((x - shared) ** 2) + 0 * floor * shared * x[0]
        return pds.Problem(
            cost, jnp.zeros(2, floors.dtype), inequality=lambda x: floor - x[:1], bounds=(None, 5)
        )

    solution = pds.solve_batch(floors, METHOD, build=build, max_steps=500, lanes=2)
    return jnp.where(solution.converged, solution.x.sum(1) + solution.objective, 0).sum()


def test_failed_instances_add_nothing_in_float32():
    floors = jnp.array([0, 3, 9, np.nan], jnp.float32)  # inactive, active, infeasible, broken
    own, shared = jax.jit(jax.grad(masked_loss, (0, 1)))(floors, jnp.float32(1))
    assert own.dtype == jnp.float32
    assert_allclose(own, [0, 1 + 4, 0, 0], atol=2e-3)
    assert_allclose(shared, 2 + 1 - 4, atol=2e-3)


def test_the_gradient_of_the_objective_solves_no_system():
    def program(field):
        fn = lambda q: getattr(pds.solve(qp(jnp.ones(2), q, jnp.eye(2), 1), pds.LALM(1, eta=4)), field).sum()
        return jax.export.export(jax.jit(jax.grad(fn)))(jnp.ones(2)).mlir_module()

    assert "potrf" in program("x")
    assert not any(word in program("objective") for word in ("potrf", "syevd"))


@pytest.mark.long
def test_a_large_sparse_problem_stays_sparse():
    n, m, rng = 3000, 1000, np.random.default_rng(0)
    A = scipy.sparse.random(m, n, 3 / n, rng=rng, format="csr") + scipy.sparse.eye(m, n)
    curvature, (q, w), b = rng.uniform(1, 3, n), rng.normal(size=(2, n)), rng.random(m)
    twice = pds.Sparse(scipy.sparse.vstack([A, A[:50]]))  # with some rows repeated

    def loss(q, b):
        solution = pds.solve(qp(curvature, q, twice, b), METHOD, tol=1e-9)
        return w @ solution.x, solution.multipliers.inequality

    args = q, np.append(b, b[:50])
    compiled = jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(*args).compile()
    (by_q, by_b), y = compiled(*args)
    active = np.flatnonzero(y[:m] > 1e-7)
    system = scipy.sparse.bmat([[scipy.sparse.diags(curvature), A[active].T], [A[active], None]], "csc")
    expected = scipy.sparse.linalg.spsolve(system, np.append(w, np.zeros(active.size)))
    assert active[0] < 50
    assert_allclose(by_q, expected[:n], atol=1e-6)
    assert_allclose(by_b[:m].at[:50].add(by_b[m:])[active], expected[n:], atol=1e-6)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * n * m / 4


@jax.jit
def _minres(matrix, rhs, budget):
    return minres(lambda v: matrix @ v, rhs, float(jnp.finfo(rhs.dtype).eps) ** 0.75, budget)


def symmetric_system(seed, values):
    rng = np.random.default_rng(seed)
    basis, rhs = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.normal(size=60)
    values, rhs = values * rng.choice([-1, 1], 60), rhs / np.linalg.norm(rhs)
    inverse = np.divide(1, values, out=np.zeros(60), where=values != 0)
    return (basis * values) @ basis.T, rhs, basis @ (inverse * (rhs @ basis))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("nullity", [0, 5])
@pytest.mark.parametrize(("dtype", "smallest", "error"), [("float64", 1e-3, 1e-7), ("float32", 3e-2, 1e-2)])
def test_minres_finds_the_shortest_least_squares_solution(seed, nullity, dtype, smallest, error):
    values = np.append(np.geomspace(smallest, 1, 60 - nullity), np.zeros(nullity))
    matrix, rhs, expected = symmetric_system(seed, values)
    found = _minres(matrix.astype(dtype), rhs.astype(dtype), 2000)
    assert np.linalg.norm(found - expected) < error * np.linalg.norm(expected)


@pytest.mark.parametrize("smallest", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("budget", [5, 200, 5000])
def test_minres_is_right_or_nan(smallest, budget):
    matrix, rhs, expected = symmetric_system(0, np.geomspace(smallest, 1, 60))
    found = _minres(matrix, rhs, budget)
    assert np.isnan(found).all() or np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
    assert budget > 5 or np.isnan(found).all()
