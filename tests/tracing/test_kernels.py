"""Grouping operations into kernels must change no result, and must not hand XLA what it cannot compile."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdsolve as pds
from pdsolve.linalg import dense
from pdsolve.tracing.capture import IS_TRIED_JAX
from pdsolve.tracing.kernels.lowering import in_few_kernels
from pdsolve.tracing.structure import ELEMENTWISE


def is_unary(fn):
    parameters = inspect.signature(fn).parameters if fn else {}
    return [name for name, p in parameters.items() if p.default is p.empty] == ["x"]


def convolved(v, taps, strides, names):
    return lax.conv_general_dilated(v, taps, strides, ((2, -1), (0, 3)), dimension_numbers=names)


rng = np.random.default_rng(0)
MATRIX, VECTOR = rng.standard_normal((400, 400)) / 20, rng.uniform(0.2, 0.8, 400)
UNARY = [name for name in sorted(ELEMENTWISE) if is_unary(getattr(lax, name, None))]
assert len(UNARY) > 25

PROGRAMS = {
    "entrywise": lambda A, v: [getattr(lax, name)(v) for name in UNARY] + [v**v, v**3],
    "short rows": lambda A, v: [
        fn(v.reshape(100, 4))
        for fn in (jnp.exp, jnp.log, jnp.log1p, lax.rsqrt, lambda u: u ** v[0], lambda u: v[:4] ** u[:, :1])
    ],
    # With more than one core, XLA finds these worth sharing out.
    "many short rows": lambda A, v: [
        fn(v[0] + A[:20].reshape(-1, 2) ** 2) for fn in (jnp.exp, jnp.log, jnp.log1p, lambda u: u ** v[1])
    ],
    "long small products": lambda A, v: [(v[0] * A[:rows, :16]) @ A[:16] for rows in (8, 40)],
    "rearranged": lambda A, v: (v[::-1], v[::3], jnp.pad(v, 2), jnp.tile(v, 2), v[(9 * v).astype(int)], A.T),
    "products with a vector": lambda A, v: (A @ v, v @ A, v @ v, A.reshape(4, 100, 400) @ v, A[:1] @ v),
    "outer product": lambda A, v: jnp.einsum("i,j->ij", v, v) + A,
    "matrix products": lambda A, v: (A @ A, A[:8, :3] @ A[:3, :8], jnp.einsum("ij,ij->i", A, A)),
    "longest sums": lambda A, v: (A[:63, :65].sum(0), A[:63, :65].max(), jnp.argmax(v)),
    "longer sums": lambda A, v: (A[:64, :64].sum(0), jnp.exp(A).max(1), A.ravel() @ A.ravel()),
    "libraries": lambda A, v: (jnp.sort(v), jnp.cumsum(v), jnp.fft.rfft(v), jnp.linalg.inv(A[:5, :5])),
    "scatter": lambda A, v: v.at[(9 * v).astype(int)].add(v),
    "unrolled scatter": lambda A, v: v.at[(9 * v[:131]).astype(int)].add(v[:131]),
    "joins": lambda A, v: (jnp.exp(jnp.concatenate([v, A[0], v[:1]])), jnp.concatenate([v > 0.5, v < 0.3])),
    "long joins": lambda A, v: (jnp.pad(A * v, ((1, 1), (0, 0))), jnp.concatenate([A * v, A[:9]]).ravel()),
    "pads": lambda A, v: (
        jnp.pad(v, (0, 3)) + jnp.pad(v, (3, 0), constant_values=v[0]),
        jnp.pad(A[:9, :20] * v[0], ((1, 2), (0, 3))),
        lax.pad(v, v[1], [(2, -3, 1)]),
        jnp.concatenate([A[:9, :20] * v[0], A[:9, :3]], axis=1),
    ),
    "ragged rows": lambda A, v: (
        A[:9, :51] @ v[:51],
        v[:9] @ A[:9, :51],
        jnp.tensordot(A[:9, :51], v[:9], (0, 0)),
    ),
    "flattened": lambda A, v: (jnp.diff(A[:20, :30]).ravel() * v[0], A[:20, :30].T.reshape(1, -1) + v[1]),
    "scatters that drop or set": lambda A, v: (
        v.at[(900 * v).astype(int) - 200].add(v, mode="drop"),
        v.at[(900 * v).astype(int) - 200].add(v, mode="clip"),
        v.at[jnp.argsort(v)[:50]].set(v[:50]),
        A[:9, :7].at[(12 * v[:20]).astype(int)].add(A[:20, :7], mode="drop"),
        A[:9, :7].at[(9 * v).astype(int), (7 * v[::-1]).astype(int)].add(v),
        A[:9, :7].at[2:5, 1].set(v[:3]),
        v.at[jnp.argsort(v)[:50]].apply(jnp.sin),
    ),
    "reductions": lambda A, v: (
        [reduce(A[:40, :50], axis) for reduce in (jnp.sum, jnp.max, jnp.min) for axis in (0, 1, None)],
        [jnp.max(A[:3], 0), (v > 0.5).any(), (v > 0.5).all(), (v > 0).all(), (v > 1).any(), (v > 0.5).sum()],
        jnp.max(v.at[77].set(jnp.nan)),
    ),
    "running sums": lambda A, v: (lax.cumsum(v, reverse=True), jnp.cumsum(A[:9, :7], 0), A[:9, :7].cumsum(1)),
    "small products": lambda A, v: (
        jnp.inner(A[:8], A[8:13]),
        jnp.tensordot(A[:, :8], A[:, 8:13], (0, 0)),
        A[:1] @ v[:, None],
        [A[:30, :k] @ A[:k, :12] for k in (1, 3, 13)],
        jnp.einsum("ki,jk->ij", A[:12, :30], A[:4, :12]),
    ),
    "convolutions": lambda A, v: (
        [jnp.convolve(v, A[0, :width], mode) for width, mode in [(1, "full"), (6, "same"), (37, "valid")]],
        jax.vmap(jnp.convolve, (0, None))(A[:3] * v, A[3, :5]),
        jax.vmap(jnp.convolve)(A[:3] * v, A[:3, :5]),
        jax.scipy.signal.convolve2d(v.reshape(10, 40), A[:3, :4], "same"),
        jax.grad(lambda u, k: jnp.sum(jax.scipy.signal.convolve2d(u, k) ** 2), (0, 1))(
            v.reshape(10, 40), A[:3, :4]
        ),
        [
            convolved((A[:2] * v).reshape(20, 20, 1, 2), A[:3, :2, None, None], strides, names)
            for names in [("WHCN", "WHIO", "HNWC"), ("WHCN", "HWOI", "NCHW")]
            for strides in [(1, 1), (2, 1)]
        ],
    ),
    "triangles": lambda A, v: [
        lax.linalg.triangular_solve(
            A[:size, :size] + jnp.eye(size, dtype=A.dtype),
            v[:size, None],
            left_side=True,
            lower=lower,
            transpose_a=transposed,
        )
        for size in (9, 70)
        for lower in (False, True)
        for transposed in (False, True)
    ],
    "custom rules": lambda A, v: (jax.nn.relu(v - 0.5), jnp.logaddexp(v, 1), jnp.diagonal(A)),
    "branches": lambda A, v: lax.switch((3 * v[0]).astype(int), [lambda: v, lambda: A @ v, lambda: 0 * v]),
    "empty": lambda A, v: (A[:0] @ v, v[:0] @ A[:0], v[:0].sum(), jnp.sort(v)[:0] + 1, jnp.sin(v[:0])),
    "ignored operands": lambda A, v: jnp.where(False, jnp.sort(v), 1.0) + jnp.concatenate([v[:0], v]),
}


def marks(fn, *args):
    return jax.jit(fn).lower(*args).as_text().count("xla_cpu_small_call")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", PROGRAMS)
def test_results_are_unchanged(name, dtype):
    def looped(A, v):
        return lax.scan(lambda v, _: (jnp.tanh(v / 2 + 0.3) * 0.9, PROGRAMS[name](A, v)), v, length=2)

    args = MATRIX.astype(dtype), VECTOR.astype(dtype)
    grouped = jax.jit(lambda *args: in_few_kernels(lambda: looped(*args)))(*args)
    for found, wanted in zip(jax.tree.leaves(grouped), jax.tree.leaves(jax.jit(looped)(*args)), strict=True):
        np.testing.assert_allclose(
            found, wanted, rtol=300 * np.finfo(dtype).eps, atol=300 * np.finfo(dtype).eps
        )


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_the_logarithm_is_as_exact_as_the_librarys(name):
    special = [0, -1, -2, 1, np.inf, -np.inf, np.nan, 1e-300, 1.7e308]
    near = 10.0 ** rng.uniform(-18, 0, 5000) * rng.choice([-1, 1], 5000)
    v = np.concatenate(
        [special, np.exp(rng.uniform(-700, 700, 5000)), near, 1 + near, rng.uniform(0, 3, 5000)]
    )
    with np.errstate(all="ignore"):
        wanted = getattr(np, name)(v)
    found = jax.jit(lambda v: in_few_kernels(lambda: getattr(lax, name)(v)))(v)
    np.testing.assert_allclose(found, wanted, rtol=4 * np.finfo(float).eps)


def test_powers_lose_no_more_digits_than_their_logarithm_has():
    special = [0, 1, -1, 2, -2, 0.5, 3, -1.5, np.inf, np.nan]
    v, y = (np.ravel(grid) for grid in np.meshgrid(special, special[:-2]))
    v, y = np.append(v, np.exp(rng.uniform(-30, 30, 5000))), np.append(y, rng.uniform(-3, 3, 5000))
    power, square = jax.jit(lambda v, y: in_few_kernels(lambda: (lax.pow(v, y), lax.pow(v, 2.0))))(v, y)
    with np.errstate(all="ignore"):
        wanted = v**y
        digits = 4 + 4 * np.nan_to_num(np.abs(np.log(np.abs(wanted))), posinf=0)
    assert np.isclose(power, wanted, rtol=digits * np.finfo(float).eps, atol=0, equal_nan=True).all()
    np.testing.assert_array_equal(square, v * v)


def test_operands_may_be_constant_equal_or_empty():
    def outer(v):
        same, constant, empty = v * 1, jnp.asarray(2.0) + 1, v[:0]
        return in_few_kernels(lambda: jnp.sin(v) * constant + jnp.cos(same) + empty.sum())

    np.testing.assert_allclose(jax.jit(outer)(VECTOR), 3 * np.sin(VECTOR) + np.cos(VECTOR))


def nearest(target):
    problem = pds.Problem(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(3), inequality=jnp.sum)
    return pds.solve(problem, pds.RescaledLALM()).x


@pytest.mark.skipif(not IS_TRIED_JAX or jax.default_backend() != "cpu", reason="nothing is marked")
def test_only_a_solve_on_a_cpu_is_marked(monkeypatch):
    target = jnp.arange(3.0)
    assert marks(nearest, target) == 1
    assert marks(jax.vmap(nearest), target[None]) > 0
    rows = jnp.asarray(MATRIX[:50, :50], jnp.float32)
    wide = lambda A: pds.Problem(lambda x: x @ x, jnp.zeros_like(A[0]), inequality=lambda x: A @ x + 1)
    assert (
        marks(lambda A: pds.solve(wide(A), pds.RescaledLALM()).x, rows) <= 3
    )  # before, in and after the loop
    assert "small_call" not in jax.export.export(jax.jit(nearest), platforms=["cuda"])(target).mlir_module()
    monkeypatch.setenv("PDSOLVE_PLAIN_KERNELS", "1")
    jax.clear_caches()
    assert marks(nearest, target) == 0
    jax.clear_caches()


@pytest.mark.skipif(not IS_TRIED_JAX, reason="nothing is rewritten")
def test_an_accelerator_gets_library_calls_and_no_short_loops():
    def fn(A, v):
        solve = lambda: dense.definite_solver(dense.gram(A))
        return in_few_kernels(lambda: lax.fori_loop(0, 3, lambda _, v: solve()(v), v))

    args = MATRIX[:9, :20], VECTOR[:9]
    on_cpu, on_gpu = (
        jax.jit(fn).trace(*args).lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda")
    )
    assert "potrf" not in on_cpu and "stablehlo.while" in on_cpu
    assert ("potrf" in on_gpu or "cholesky" in on_gpu) and "stablehlo.while" not in on_gpu


def test_an_untried_jax_takes_the_plain_path(monkeypatch):
    monkeypatch.setattr("pdsolve.tracing.kernels.lowering.IS_TRIED_JAX", False)
    monkeypatch.setattr("pdsolve.tracing.capture.IS_TRIED_JAX", False)
    jax.clear_caches()
    assert marks(nearest, jnp.arange(3.0)) == 0
    np.testing.assert_allclose(nearest(jnp.arange(3.0)), [-1, 0, 1], atol=1e-5)
    jax.clear_caches()


@pytest.mark.parametrize("size", [1, 7, 32, 33, 60])
def test_dense_algebra_matches_numpy(size):
    B, rhs = MATRIX[: 2 * size, :size], VECTOR[:size]
    matrix = jnp.asarray(B.T @ B)
    np.testing.assert_allclose(
        jax.jit(lambda B: in_few_kernels(lambda: dense.gram(B.T)))(B), matrix, atol=1e-14
    )
    np.testing.assert_array_equal(dense.diagonal(matrix), np.diag(matrix))
    solve = jax.jit(lambda matrix: in_few_kernels(lambda: dense.definite_solver(matrix)(jnp.asarray(rhs))))
    np.testing.assert_allclose(solve(matrix), np.linalg.solve(matrix, rhs), rtol=1e-9)
    assert np.isnan(solve(matrix.at[-1, -1].set(-1))).any()


def test_gram_of_very_long_rows():
    rows = rng.standard_normal((3, 150_001))
    np.testing.assert_allclose(dense.gram(jnp.asarray(rows)), rows @ rows.T, rtol=1e-9)
