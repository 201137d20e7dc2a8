"""Patterns and entries that are read from programs, against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax

import pdsolve as pds
from pdsolve.linalg.sparse import entries
from pdsolve.linalg.sparse.matrix import SparseMatrix

N = 24
RNG = np.random.default_rng(0)
POINT = RNG.uniform(0.5, 1.5, N)
WEIGHTS = RNG.uniform(0.5, 1.5, (N, N))
PICKS = RNG.integers(-N, N, N)
MASK = RNG.random(N) < 0.5
MATRIX = sp.random_array((N, N), density=0.1, rng=RNG)


@jax.custom_vjp
def shifted_in_reverse_only(x):
    return jnp.roll(x, 1) ** 2


shifted_in_reverse_only.defvjp(lambda x: (jnp.roll(x, 1) ** 2, x), lambda x, w: (2 * x * jnp.roll(w, -1),))


def grid(x):
    return x.reshape(4, 6)


def with_loop_index(x):
    return lax.fori_loop(1, N, lambda k, y: y.at[k].set(x[k] * x[k - 1]), jnp.zeros(N))


def convolved(x):
    kernel = WEIGHTS[:4, :2].reshape(4, 1, 2)
    return lax.conv_general_dilated(
        x.reshape(2, 2, 6), kernel, (2,), [(1, 2)], (2,), (3,), feature_group_count=2
    )


# The pattern of each is exactly that of its Jacobian at a generic point.
EXACT = {
    "diff": lambda x: jnp.diff(x, 2),
    "slices": lambda x: x[1::3] * x[::-3],
    "pad": lambda x: lax.pad(grid(x), x[0], [(1, -1, 1), (-2, 2, 0)]),
    "join": lambda x: jnp.concatenate([jnp.stack(jnp.split(x, 3), 1).ravel(), jnp.tile(x[:2], 2)]),
    "unstack": lambda x: jnp.unstack(grid(x), axis=1)[2],
    "transpose": lambda x: x.reshape(2, 3, 4).transpose(2, 0, 1) + grid(x).reshape(4, 2, 3, order="F"),
    "sums": lambda x: jnp.concatenate([grid(x).sum(0), jax.nn.logsumexp(grid(x), 1), x.mean()[None]]),
    "indexing": lambda x: x[PICKS] + grid(x)[PICKS % 4, PICKS // 5 % 6],
    "rows": lambda x: grid(x)[:, np.array([5, 0, 0])],
    "along": lambda x: jnp.take_along_axis(grid(x), PICKS[:8].reshape(4, 2) % 6, 1),
    "outside": lambda x: x.at[2 * PICKS].get(mode="fill", fill_value=0) + x.at[2 * PICKS].get(mode="clip"),
    "add at": lambda x: x.at[2 * PICKS].add(x**2),
    "set at": lambda x: grid(x).at[np.array([2, 0]), 1:3].set(x[-4:].reshape(2, 2)).at[3].set(1.0),
    "segments": lambda x: jax.ops.segment_sum(grid(x), np.array([1, 0, 1, 7]), 3),
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (30,), (4,)), (2,)),
    "sparse": lambda x: pds.Sparse(MATRIX) @ x + x @ pds.Sparse(MATRIX),
    "products": lambda x: WEIGHTS[:3, :4] @ grid(x) + (grid(x) @ WEIGHTS[:6, :6])[:3],
    "paired": lambda x: jnp.einsum("bij,bj->ib", x.reshape(4, 3, 2), grid(x)[::-1, :2]),
    "masks": lambda x: jnp.where(MASK, x, x[::-1]) + jnp.eye(N, k=2) @ x + jnp.roll(x, 5) * MASK,
    "triangle": lambda x: jnp.tril(grid(x)) + jnp.diag(grid(x)).sum(),
    "repeat": lambda x: jnp.repeat(x[:3], np.array([2, 0, 3])),
    "cumsum": lambda x: jnp.cumsum(grid(x), 1) + lax.cumsum(grid(x), 0, reverse=True),
    "convolve": lambda x: jnp.convolve(x, WEIGHTS[0, :3], "same"),
    "convolution": convolved,
    "pooling": lambda x: lax.reduce_window(grid(x), 0.0, lax.add, (2, 3), (1, 2), "SAME"),
    "rules": lambda x: jax.checkpoint(jax.nn.softplus)(x) + jax.nn.relu(x[::-1]) * lax.stop_gradient(x.sum()),
    "custom vjp": shifted_in_reverse_only,
    "map": lambda x: lax.map(lambda row: jnp.diff(row) * x[0], grid(x)),
    "scan": lambda x: lax.scan(lambda c, row: (row * c[0], c + row), x[:6], grid(x), reverse=True)[1],
    "total": lambda x: lax.scan(lambda c, row: (c + row**2, None), jnp.zeros(6), grid(x))[0],
    "loop index": with_loop_index,
    "solves": lambda x: jnp.linalg.solve(
        WEIGHTS[:2, :2] + grid(x)[:, :4].reshape(4, 2, 2), grid(x)[:, 4:, None]
    ),
    "fft": lambda x: jnp.abs(jnp.fft.rfft(grid(x))),
    "full": lambda x: x * x.sum(),
    "constant": lambda x: jnp.ones(3),
    "empty": lambda x: x[:0],
}
# Which entries these have depends on the point.
BOUNDED = {
    "maximum": (lambda x: grid(x).max(1), N),
    "sort": (lambda x: jnp.sort(grid(x), 1), 6 * N),
    "select": (lambda x: jnp.where(x > 1, x, x[::-1]), 2 * N),
    "cond": (lambda x: lax.cond(x[0] > 1, lambda: x, lambda: x[::-1]), 2 * N),
    "moving slice": (lambda x: lax.dynamic_index_in_dim(grid(x), jnp.argmax(x[:4])), N),
    "moving update": (lambda x: grid(x).at[jnp.argmax(x[:4])].set(x[:6]), 2 * N),
    "while": (lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: y + y[::-1], x[:4]), 16),
}


def flat(fn):
    return lambda x: fn(x).ravel()


def assembled(pattern, fn, x):
    """The matrix from the pattern's entries, and the dense Jacobian."""

    @jax.jit
    def both(pattern, x):
        pull = lambda w: jax.vjp(fn, x)[1](w)[0]
        dense = jax.jacrev(fn)(x)
        return pattern.values(lambda v: dense @ v, pull), dense

    values, dense = both(pattern, x)
    return sp.coo_array((values, (pattern.rows, pattern.columns)), dense.shape).toarray(), np.asarray(dense)


@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_exact(name):
    fn = flat(EXACT[name])
    pattern = entries.jacobian(fn, POINT, most_entries=10**4)
    matrix, dense = assembled(pattern, fn, POINT)
    np.testing.assert_allclose(matrix, dense, atol=1e-12)
    assert len(pattern.rows) == np.count_nonzero(dense)


@pytest.mark.parametrize("name", BOUNDED)
def test_pattern_holds_at_every_point(name):
    fn, most = flat(BOUNDED[name][0]), BOUNDED[name][1]
    pattern = entries.jacobian(fn, POINT, most_entries=most)
    points = np.random.default_rng(1).uniform(0.5, 1.5, (20, N))
    seen = np.array(jax.jit(jax.vmap(jax.jacfwd(fn)))(points)).any(axis=0)
    seen[pattern.rows, pattern.columns] = False
    assert not seen.any()


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_and_their_hessians(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice([name for name in EXACT if name not in ("custom vjp", "empty", "fft")], 3)
    keep = rng.random(N) < 0.3

    def fn(x):
        first, second, third = (lambda v, name=name: jnp.resize(EXACT[name](v), N) for name in names)
        return jnp.where(keep, second(jnp.tanh(first(x)) + 2), third(x))

    np.testing.assert_allclose(
        *assembled(entries.jacobian(fn, POINT, most_entries=N * N), fn, POINT), atol=1e-9
    )
    gradient = jax.grad(lambda x: jnp.sin(fn(x)).sum())
    pattern = entries.hessian(gradient, POINT, most_entries=N * N)
    matrix, dense = assembled(pattern, gradient, POINT)
    np.testing.assert_allclose(matrix, np.tril(dense), atol=1e-9)


def test_float_data_never_shape_the_pattern():
    zeros = np.zeros(N)
    fn = lambda x: zeros * x + jnp.where(jnp.asarray(zeros) > 0, x[::-1], 0) + 0 * jnp.roll(x, 2)
    assert len(entries.jacobian(fn, POINT, most_entries=N * N).rows) >= 3 * N - 2


def test_inside_a_trace_values_may_be_traced_and_indices_may_not():
    @jax.jit
    def read(weights, picks, x):
        assert entries.jacobian(lambda x: x[picks], x, most_entries=N * N - 1) is None
        fn = lambda x: weights * x[jnp.asarray(PICKS) % 7]
        pattern = entries.jacobian(fn, x, most_entries=N)
        return pattern.rows, pattern.values(fn, None)

    rows, values = read(WEIGHTS[0].astype(np.float32), PICKS, POINT.astype(np.float32))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, WEIGHTS[0][rows], rtol=1e-6)


def test_dense_rows_and_columns_together_take_few_products():
    def fn(x):
        table, t = x[1:].reshape(30, 30), x[0]
        return jnp.concatenate([table.sum(0) - t, table.sum(1) - t, jnp.diff(x) - t, x.sum()[None]])

    x = np.linspace(1, 2, 901)
    pattern = entries.jacobian(fn, x, most_entries=10**4)
    assert pattern.products <= 6
    np.testing.assert_allclose(*assembled(pattern, fn, x))
    arrow = jax.grad(lambda x: jnp.sum((x[1:] - x[0]) ** 4) + jnp.sum(jnp.diff(x) ** 4))
    pattern = entries.hessian(arrow, x, most_entries=10**4)
    assert pattern.products <= 5
    matrix, dense = assembled(pattern, arrow, x)
    np.testing.assert_allclose(matrix, np.tril(dense))


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_products_with_a_dense_block_among_other_entries(is_symmetric):
    rng = np.random.default_rng(0)
    mask = np.tril(rng.random((150, 150)) < 0.02) | np.eye(150, dtype=bool)
    mask[np.ix_(np.arange(60, 150)[rng.random(90) < 0.9], np.arange(1, 62, 2))] = True
    lower = rng.normal(size=mask.shape) * np.tril(mask)
    rows, columns = lower.nonzero()
    pattern = entries.Pattern(rows, columns, (), float)
    assert pattern.block[0] > 70 and pattern.block[1] >= 30
    at = pattern.rows, pattern.columns
    matrix = SparseMatrix(lower[at], *at, mask.shape, pattern.block, is_symmetric=is_symmetric)
    wanted, v = lower + is_symmetric * np.tril(lower, -1).T, jnp.asarray(rng.random(150))
    found = jax.jit(lambda M: [M.apply(v), M.transposed(v), M.row_squares(v), M.column_squares(v)])(matrix)
    np.testing.assert_allclose(found, [wanted @ v, v @ wanted, wanted**2 @ v, v @ wanted**2], atol=1e-12)


def test_long_programs_are_read_without_their_dense_intermediates():
    x = jax.ShapeDtypeStruct((50_000,), float)
    count = lambda fn: len(entries.jacobian(fn, x, most_entries=10**5).rows)
    assert count(lambda x: jnp.cumsum(x)[-1:]) == 50_000
    assert count(lambda x: jnp.sum((x - x.mean()) ** 2)[None]) == 50_000
    assert count(lambda x: lax.scan(lambda c, u: (0.9 * c + u, None), 0.0, x)[0][None]) == 50_000
    assert entries.jacobian(jnp.cumsum, x, most_entries=10**5) is None
    assert entries.hessian(jax.grad(jax.nn.logsumexp), x, most_entries=10**5) is None
