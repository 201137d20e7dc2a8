"""Linear operations that JAX has primitives of its own for, against their dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO, BCSR

import pdsolve as pds
from pdsolve.tracing.program import Traced
from pdsolve.tracing.sparsity.reading import jacobian_pattern
from pdsolve.tracing.structure import analyze

rng = np.random.default_rng(0)
A = rng.normal(size=(8, 6)) * (rng.random((8, 6)) < 0.4) * (np.arange(8) % 7 != 0)[:, None]
LISTED, COMPRESSED = BCOO.fromdense(A, nse=30), BCSR.fromdense(A, nse=30)  # padded, with empty rows
X, AT = jnp.asarray(rng.normal(size=6)), np.array([4, 0, 4])
BANDS = -jnp.ones(6).at[0].set(0), jnp.full(6, 2.5), -jnp.ones(6).at[-1].set(0)

SPARSE = {
    "listed": lambda x: LISTED @ x,
    "compressed": lambda x: COMPRESSED @ x,
    "from the left": lambda x: jnp.pad(x, 1) @ LISTED,
    "transposed": lambda x: LISTED.T @ jnp.pad(x, 1),
    "columns": lambda x: (LISTED @ jnp.stack([x, x[::-1]], 1)).ravel(),
    "rows": lambda x: (jnp.stack([x, x[::-1]]) @ LISTED.T).ravel(),
    "in a loop": lambda x: jax.lax.scan(lambda *_: (None, jax.jit(LISTED.__matmul__)(x)), None, length=1)[1][
        0
    ],
    "subtracted": lambda x: x.at[AT].subtract(x[1:4]),
    "multiplied": lambda x: x.at[AT].multiply(np.array([2.0, 3, 5])),
    "diagonal": lambda x: jnp.diagonal(x.reshape(2, 3), 1),
}
OTHERS = {
    "batched": lambda x: BCOO.fromdense(A, n_batch=1, nse=6) @ x,
    "assembled": lambda x: BCOO((x, LISTED.indices[:6]), shape=A.shape).todense(),
    "tridiagonal": lambda x: jax.lax.linalg.tridiagonal_solve(*BANDS, x[:, None]),
}


@pytest.mark.parametrize("name", SPARSE | OTHERS)
def test_they_are_known_to_be_affine(name):
    fn = (SPARSE | OTHERS)[name]
    traced = Traced(fn, X)
    assert analyze(traced, X).affine
    np.testing.assert_allclose(jax.jit(traced)(X), jax.jit(fn)(X), atol=1e-14)


@pytest.mark.parametrize("name", SPARSE)
def test_their_patterns_are_read(name):
    traced = Traced(SPARSE[name], X)
    pattern = jacobian_pattern(traced, X, 1e6).toarray() != 0
    entries = np.asarray(jax.jit(jax.jacfwd(traced))(X)) != 0
    assert (pattern >= entries).all() and pattern.sum() <= entries.sum() + 2  # padding lies at the origin


def test_products_of_variables_are_not_affine():
    product = lambda x: BCOO((x, LISTED.indices[:6]), shape=A.shape) @ x
    scaled = lambda x: x.at[:3].multiply(x[3:])
    solved = lambda x: jax.lax.linalg.tridiagonal_solve(BANDS[0], x, BANDS[2], jnp.ones((6, 1)))
    assert not any(analyze(Traced(fn, X), X).affine for fn in (product, scaled, solved))


def test_entries_of_a_sparse_matrix_are_differentiated():
    def total(values, wrap):
        return wrap(lambda x: BCOO((values, LISTED.indices), shape=A.shape) @ x)(X) @ jnp.arange(8.0)

    slopes = [jax.grad(total)(LISTED.data, wrap) for wrap in (lambda fn: fn, lambda fn: Traced(fn, X))]
    np.testing.assert_allclose(*slopes, atol=1e-14)


def test_a_median_fit_with_a_bare_sparse_matrix():
    y, slack = np.arange(8.0) - 3, np.eye(8)
    solution = pds.solve(pds.Problem(lambda x: jnp.abs(LISTED @ x - y).sum(), jnp.zeros(6), bounds=(-1, 1)))
    program = scipy.optimize.linprog(
        np.r_[np.zeros(6), np.ones(8)],
        np.block([[A, -slack], [-A, -slack]]),
        np.r_[y, -y],
        bounds=[(-1, 1)] * 6 + [(0, None)] * 8,
    )
    assert solution.converged and solution.objective == pytest.approx(program.fun, rel=1e-5)
