"""Sparse factors, against SciPy."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pdsolve.linalg.sparse import ldl
from pdsolve.tracing.kernels.lowering import in_few_kernels

AMPLE = dict(most_work=1e12, most_bytes=1e9)


def saddle(rows, hessian=None, proximal=1.0):
    """The lower triangle of `[H + I, J'; J, -proximal I]`, and its signs."""
    m, n = rows.shape
    corner = sp.eye_array(n) + (0 if hessian is None else hessian)
    matrix = sp.block_array([[corner, rows.T], [rows, -proximal * sp.eye_array(m)]])
    return sp.tril(matrix).tocoo(), np.repeat([1, -1], [n, m])


def scattered(m, n, per_row, seed=0):
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    return sp.csr_array((rng.normal(size=m * per_row), places), (m, n))


def chain(length):
    """A store with a dense row and a dense column."""
    eye = sp.eye_array(length)
    rows = sp.hstack([eye - sp.eye_array(length, k=-1), eye, np.ones((length, 1))])
    return sp.vstack([rows, np.ones((1, 2 * length + 1))])


def samples(count, features, dense_rows=0):
    """Two rows for each sample, which share its slack, and some rows that hold all slacks."""
    rng = np.random.default_rng(0)
    data, slack = rng.normal(size=(count, features)), -sp.eye_array(count)
    return sp.block_array([[data, slack], [-data, slack], [None, rng.normal(size=(dense_rows, count))]])


def market(buyers, goods):
    """A dense block of the Hessian for each buyer, and a row across all of them for each good."""
    hessian = sp.block_diag([np.ones((goods, goods))] * buyers)
    return saddle(sp.hstack([sp.eye_array(goods)] * buyers), hessian)


def mesh(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line)


def whole(lower):
    return (lower + sp.tril(lower, -1).T).tocsc()


def planned(lower, signs, **budgets):
    return ldl.plan(lower.row, lower.col, signs, **AMPLE | budgets)


@jax.jit
def solved(plan, values, rhs):
    return ldl.solve(plan, ldl.factor(plan, values), rhs)


SYSTEMS = {
    "one": lambda: saddle(sp.csr_array((0, 1))),
    "diagonal": lambda: saddle(sp.csr_array((2, 5))),
    "chain": lambda: saddle(chain(300)),
    "light": lambda: saddle(scattered(40, 60, 3)),
    "heavy": lambda: saddle(scattered(900, 1100, 6)),
    "dense": lambda: saddle(scattered(150, 170, 12)),
    "border": lambda: saddle(samples(150, 12, dense_rows=20)),
    "mesh": lambda: saddle(mesh(70)),
    "blocks": lambda: saddle(sp.block_diag([scattered(20, 30, 40, seed) for seed in range(40)])),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_solution_agrees_with_scipy(name):
    lower, signs = SYSTEMS[name]()
    rhs = np.random.default_rng(0).normal(size=len(signs))
    x = solved(planned(lower, signs), lower.data, rhs)
    np.testing.assert_allclose(x, spsolve(whole(lower), rhs), atol=1e-9)


@pytest.mark.parametrize("name", ["one", "chain", "dense", "border"])
def test_a_kernel_finds_the_same_entry_by_entry(name):
    lower, signs = SYSTEMS[name]()
    plan, rhs = planned(lower, signs), np.random.default_rng(0).normal(size=len(signs))
    in_kernel = lambda values: in_few_kernels(lambda: solved(plan, values, rhs))
    wanted = spsolve(whole(lower), rhs)
    np.testing.assert_allclose(jax.jit(in_kernel)(lower.data), wanted, atol=1e-9)
    halved = jax.jit(jax.vmap(in_kernel))(np.outer([1, 2], lower.data))[1]
    np.testing.assert_allclose(halved, wanted / 2, atol=1e-9)


def test_a_pivot_may_be_allowed_either_sign():
    lower = sp.coo_array(np.array([[-2.0, 0, 0], [1, 3, 0], [0, 1, -1e-3]]))
    x = solved(planned(lower, [1, -1, 1], is_loose=True), lower.data, np.ones(3))
    np.testing.assert_allclose(whole(lower) @ x, 1)


def test_entries_may_repeat_and_lie_in_either_triangle():
    lower, signs = SYSTEMS["light"]()
    plan = ldl.plan(np.r_[lower.row, lower.col], np.r_[lower.col, lower.row], signs, **AMPLE)
    x = solved(plan, np.r_[0.25 * lower.data, 0.75 * lower.data], np.ones(len(signs)))
    np.testing.assert_allclose(whole(lower) @ x, 1, atol=1e-10)


@pytest.mark.parametrize("name", [pytest.param("dense", marks=pytest.mark.long), "border"])
def test_a_batch_in_float32_and_its_export(name):
    lower, signs = SYSTEMS[name]()
    plan, scales = planned(lower, signs), np.float32([[1], [1e-6], [1e6]])
    assert plan.stages if name == "dense" else plan.border
    batch = jax.jit(jax.vmap(lambda values: solved(plan, values, np.ones(len(signs), np.float32))))
    values = scales * lower.data.astype(np.float32)
    np.testing.assert_allclose(whole(lower) @ (scales * batch(values)).T, 1, atol=2e-3)
    for platform in ("cuda", "tpu"):
        text = jax.export.export(batch, platforms=[platform])(values).mlir_module()
        assert "custom_call" not in text and "xf64>" not in text
        assert all("HIGHEST" in line for line in re.findall(".*stablehlo.dot_general.*", text))


@pytest.mark.parametrize("per_row", [3, 200])
def test_repeated_rows_without_regularization_are_solved(per_row):
    rows = scattered(30, 120, per_row)
    lower, signs = saddle(sp.vstack([rows, rows]), proximal=1e-30)
    matrix, plan = whole(lower), planned(lower, signs)
    rhs = matrix @ np.ones(len(signs))
    factors = ldl.factor(plan, lower.data)
    assert np.all(np.asarray(factors.pivots) * plan.signs > 0)
    assert np.isfinite(ldl.solve(plan, factors, rhs)).all()


def test_a_chain_has_few_levels_and_costs_in_step_with_its_length():
    short, long = (planned(*saddle(chain(length))) for length in (2_000, 20_000))
    assert len(long.scalars.entry_spans) < 200
    assert long.work < 11 * short.work and long.bytes < 11 * short.bytes


def test_dense_rows_and_columns_become_a_border():
    plan = planned(*SYSTEMS["border"]())
    assert sorted(plan.order[plan.border.own]) == [*range(12), *range(462, 482)]
    assert planned(*SYSTEMS["chain"]()).border is None


def test_a_border_of_repeated_columns_is_solved():
    rows = samples(150, 12)
    lower, signs = saddle(sp.hstack([rows.tocsc()[:, :3], rows]), hessian=-sp.eye_array(165))
    lower = (lower + 0 * sp.eye_array(len(signs))).tocoo()
    matrix, plan = whole(lower), planned(lower, signs)
    rhs = matrix @ np.ones(len(signs))
    assert plan.border
    np.testing.assert_allclose(matrix @ solved(plan, lower.data, rhs), rhs, atol=1e-3)


@pytest.mark.parametrize("name", ["heavy", "mesh"])
def test_no_turn_of_a_loop_copies_the_factor(name):
    lower, signs = SYSTEMS[name]()
    plan = planned(lower, signs)
    compiled = jax.jit(lambda v: in_few_kernels(lambda: ldl.factor(plan, v))).lower(lower.data).compile()
    bodies = set(re.findall(r"body=(%[\w.-]+)", text := compiled.as_text()))
    loops = [part for part in text.split("\n\n") if part.split()[:1] and part.split()[0] in bodies]
    sizes = [int(size) for part in loops for size in re.findall(r"f64\[(\d+)\]\S* copy\(", part)]
    assert loops and max(sizes, default=0) < len(signs)


def test_budgets_are_kept():
    system = SYSTEMS["heavy"]()
    plan = planned(*system)
    assert planned(*system, most_work=plan.work, most_bytes=2 * plan.bytes) is not None
    assert planned(*system, most_work=0.9 * plan.work) is None
    assert planned(*system, most_bytes=0.9 * plan.bytes) is None
    assert planned(*saddle(scattered(30_000, 30_000, 5)), most_work=1e10) is None


def test_rows_across_the_blocks_of_a_hessian_do_not_join_them():
    lower, signs = market(30, 40)
    plan, rhs = planned(lower, signs), np.random.default_rng(0).normal(size=len(signs))
    assert plan.work < len(signs) ** 3 / 10  # dense factors take a quarter
    np.testing.assert_allclose(solved(plan, lower.data, rhs), spsolve(whole(lower), rhs), atol=1e-9)
