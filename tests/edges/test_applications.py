"""The QCQP, basis pursuit, lasso and minimax templates against CVXPY, and their random instances."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve import problems

rng = np.random.default_rng(0)
A = rng.standard_normal((7, 6)) * (rng.random((7, 6)) < 0.6)
D, G = rng.standard_normal((6, 9)), rng.standard_normal((4, 6))
b, h = A @ rng.standard_normal(6), rng.random(4)
Q = np.stack([M @ M.T for M in rng.standard_normal((3, 6, 4))])
c, d = rng.standard_normal((3, 6)), -1 - rng.random(3)
KINDS = dict(
    dense=np.asarray,
    scipy=sp.csc_array,
    bcoo=lambda M: BCOO.from_scipy_sparse(sp.coo_array(M)),
    function=lambda M: lambda x: M @ x,
)
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def assert_solves_like(problem, cost, constraints):
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    last = pds.run(problem, pds.LALM(), 60_000, record_every=60_000).last
    assert last.objective[0] == pytest.approx(optimum, abs=1e-6)
    assert last.violation[0] < 1e-7


def test_lasso_with_every_part():
    x = cp.Variable(6)
    cost = cp.sum_squares(A @ x - b) / 2 + 0.3 * cp.norm1(x) + 0.2 * cp.norm1(cp.diff(x))
    parts = dict(fusion=0.2, equality=(np.ones((1, 6)), 1), inequality=(G, h), bounds=(-1, None))
    problem = problems.lasso(sp.csr_array(A), b, 0.3, components=3, **parts)
    assert_solves_like(problem, cost, [cp.sum(x) == 1, G @ x <= h, x >= -1])


def test_basis_pursuit_with_a_dictionary():
    x = cp.Variable(9)
    problem = problems.basis_pursuit(A, b, 0.5, dictionary=D)
    assert isinstance(problem.inequality, pds.Composite)
    assert_solves_like(problem, cp.norm1(x), [cp.norm(A @ D @ x - b) <= 0.5])


def test_blockwise_basis_pursuit():
    x = cp.Variable(6)
    blocks = [cp.norm(A[rows] @ x - b[rows]) <= 0.5 / 3**0.5 for rows in np.array_split(range(7), 3)]
    assert_solves_like(problems.blockwise_basis_pursuit(A, b, 0.5, 3), cp.norm1(x), blocks)


def test_minimax():
    x = cp.Variable(6)
    functions = pds.Composite(lambda Qx, x: (Qx / 2 + c) @ x + d, Q)
    problem = problems.minimax(functions, np.ones(6), bounds=(-0.2, 2), regularizer=pds.prox.L1(0.1))
    assert isinstance(problem.inequality, pds.Composite)
    values = [cp.quad_form(x, cp.psd_wrap(Q[j])) / 2 + c[j] @ x + d[j] for j in range(3)]
    assert_solves_like(problem, cp.maximum(*values) + 0.1 * cp.norm1(x), [x >= -0.2, x <= 2])


def evaluate(fn, x):
    return jax.jit(lambda fn, x: fn(x))(fn, x)


def test_minimax_of_a_list_and_of_a_stack():
    x, stack = c[0], pds.Stack(lambda x, row: row @ x["u"], G)
    stacked = problems.minimax(stack, dict(u=x))
    listed = problems.minimax([lambda x: G[0] @ x, lambda x: G[1:] @ x], x)
    assert isinstance(stacked.inequality, pds.Stack)
    for problem in (stacked, listed):
        assert_allclose(evaluate(problem.inequality, problem.x0), G @ x - max(G @ x), atol=1e-12)


@every_kind
def test_every_kind_of_matrix_states_the_same_functions(kind):
    x, z = c[0], D[0]
    lasso = problems.lasso(
        kind(A), b, 0.3, fusion=2, inequality=(kind(G), h), components=3, size=6, subgradient=True
    )
    cost = np.sum((A @ x - b) ** 2) / 2 + 0.3 * np.abs(x).sum() + 2 * np.abs(np.diff(x)).sum()
    assert lasso.objective.count == 3 and evaluate(lasso.objective, x) == pytest.approx(cost)
    assert_allclose(evaluate(lasso.inequality, x), np.insert(G @ x - h, [3, 4], -1).reshape(3, 2))

    pursuit = problems.basis_pursuit(kind(A), b, dictionary=kind(D), size=9)
    assert_allclose(evaluate(pursuit.equality, z), A @ D @ z - b)
    for stacked in (False, True):
        qcqp = problems.qcqp(kind(Q[0]), c[0], [kind(M) for M in Q], c, d, stacked=stacked)
        assert isinstance(qcqp.inequality, pds.Stack) == stacked
        assert_allclose(evaluate(qcqp.inequality, x), (Q @ x / 2 + c) @ x + d)


def test_a_large_sparse_matrix_stays_sparse_in_blocks():
    n = 100_000
    problem = problems.lasso(sp.eye_array(n), np.ones(n), 0.1, components=1000)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) < 10 * n


@pytest.mark.parametrize(
    "draw",
    [
        lambda key, **options: problems.random.qcqp(key, 8, 2, **options),
        lambda key, **options: problems.random.minimax(key, 8, 2, stacked=True, **options),
        lambda key, **options: problems.random.basis_pursuit(key, 8, 4, **options),
        lambda key, **options: problems.random.basis_pursuit(key, 8, 4, operator=True, **options),
        lambda key, **options: problems.random.blockwise_basis_pursuit(
            key, 8, 2, subgradient=True, **options
        ),
        lambda key, **options: problems.random.lasso(key, 8, 3, fusion=0.1, **options),
    ],
)
def test_random_instances_trace_under_vmap_in_float32(draw):
    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.eval_shape(jax.vmap(lambda key: draw(key, dtype=jnp.float32)), keys)
    assert batch.dtype == jnp.float32
    assert all(leaf.shape[0] == 3 for leaf in jax.tree.leaves(batch))
    assert all(leaf.dtype != jnp.float64 for leaf in jax.tree.leaves(batch) if leaf.ndim > 1)


@pytest.mark.long
def test_the_operator_instance_stores_no_matrix_and_recovers_a_sparse_vector():
    problem = jax.jit(lambda key: problems.random.basis_pursuit(key, 64, 32, nonzeros=3, operator=True))(
        jax.random.key(0)
    )
    assert max(np.size(leaf) for leaf in jax.tree.leaves(problem)) <= 2 * 64
    last = pds.run(problem, pds.LALM(), 2000, record_every=2000).last
    assert last.violation[0] < 1e-9 and np.sum(np.abs(last.x) > 0.02) == 3


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: problems.lasso(A, b[:3], 1), "b must be a vector"),
        (lambda: problems.lasso(A, b, -1), "weight must be nonnegative"),
        (lambda: problems.lasso(A, b, 1, components=8), "only 7 rows"),
        (lambda: problems.lasso(A, b, 1, inequality=G), "pair"),
        (lambda: problems.basis_pursuit(lambda x: x, b, 1), "Pass size"),
        (lambda: problems.basis_pursuit(A, b, -1), "radius"),
        (lambda: problems.basis_pursuit(A, b, 1, dictionary=D.T), "9 columns"),
        (lambda: problems.qcqp(None, c[0], Q * [[[1]], [[-1]], [[1]]], c, d), r"Q\[1\].*semidefinite"),
        (lambda: problems.qcqp(None, c[0], Q[0], c, d), "list of 3"),
        (lambda: problems.qcqp(None, c[0], Q, c, d, A=G), "both"),
        (lambda: problems.minimax([], np.zeros(2)), "functions"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
