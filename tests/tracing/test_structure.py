"""What is read from a function's program, against its dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.linalg.operators import Derivative
from pdsolve.tracing.capture import equations
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.structure import analyze

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(5, 6)), RNG.uniform(1, 2, 6)
THIN = sp.random(5, 6, density=0.4, random_state=0)


@pytest.mark.parametrize(
    "fn, degree, separable",
    [
        (lambda x: A.sum(), 0, True),
        (lambda x: jnp.diff(A @ x / 3 - 1), 1, True),
        (lambda x: pds.Sparse(THIN) @ x, 1, True),
        (lambda x: x @ x + jnp.sum(x[:2] ** 2.0), 2, True),
        (lambda x: jnp.sum((A @ x) ** 2), 2, False),
        (lambda x: x[:3] @ x[3:], 2, False),
        (lambda x: jnp.sum(x * x[::-1]), 2, False),
        (lambda x: jnp.sum(x.reshape(2, 3) * x[:3]), 2, False),
        (lambda x: jnp.sum(x[:4].reshape(2, 2) @ x[:4].reshape(2, 2)), 2, False),
        (lambda x: x[np.array([0, 1])] @ x[np.array([1, 0])], 2, False),
        (lambda x: x.sum() * x[0], 2, False),
        (lambda x: x @ jnp.log(x) + jnp.logaddexp(0, x).sum(), 3, True),
        (lambda x: A[:, :2] @ jnp.log1p(x[4:]) - x[0], 3, True),
        (lambda x: jnp.where(x > 1.5, x, 0).sum(), 3, True),
        (lambda x: jnp.sum(1 / x) + jnp.sum(x**3), 3, True),
        (jax.nn.logsumexp, 3, False),
        (lambda x: x[jnp.argmax(x)] * x[0], 3, False),
    ],
)
def test_degree_and_separability(fn, degree, separable):
    assert analyze(fn, X)[:2] == (degree, separable)
    hessian = np.asarray(jax.jit(jax.hessian(lambda x: jnp.sum(fn(x))))(X))
    assert separable == (not np.any(hessian - np.diag(np.diag(hessian))))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: 1 - A @ jnp.exp(x),
        lambda x: jnp.concatenate([-jnp.diff(x), jnp.cumsum(x) / 3, x.sum()[None]]),
        lambda x: pds.Sparse(THIN) @ x,
    ],
)
def test_squares_are_exact_without_the_matrix(fn):
    @jax.jit
    def both(x):
        jacobian = Derivative(fn, x)
        return jacobian.dense(), jacobian.row_squares(x), jacobian.column_squares(jacobian.value**2), fn(x)

    dense, rows, columns, value = both(X)
    assert_allclose(dense, jax.jit(jax.jacfwd(fn))(X))
    assert_allclose(rows, dense**2 @ X)
    assert_allclose(columns, value**2 @ dense**2)


@pytest.mark.parametrize(
    "fn",
    [
        jax.grad(lambda x: 3 * x @ (A.T @ A[::-1] @ x)),
        lambda x: jnp.concatenate([A @ (2 * x), x, (np.stack([A, -A]) @ x).ravel(), jnp.ones(2)]),
        lambda x: (x @ x + A[0] @ x)[None],
        lambda x: -2 * x,
        lambda x: jnp.concatenate([A[:, :3] @ (2 * x[1:5][1:]), x[2:4], x[::2] @ A[:3]]),
        lambda x: jnp.ones(7),
    ],
)
def test_a_formed_matrix_is_the_jacobian(fn):
    assert_allclose(jax.jit(lambda x: Derivative(fn, x).dense())(X), jax.jit(jax.jacfwd(fn))(X), atol=1e-13)


def test_squares_of_an_opaque_operator_are_estimated():
    kernel = RNG.normal(size=400)
    blur = lambda x: jnp.fft.irfft(jnp.fft.rfft(kernel) * jnp.fft.rfft(x))
    rows = jax.jit(lambda x: Derivative(blur, x).row_squares(x))(np.ones(400))
    assert_allclose(rows.mean(), kernel @ kernel, rtol=0.25)
    assert rows.min() > kernel @ kernel / 30


def test_squares_of_a_steep_function_fit_in_float32():
    """The inner logarithms have a curvature of 1e20, which has no square there."""
    gains, x = np.float32([1e-10, 3e-10]), np.float32([1, 2])
    slopes = jax.grad(lambda x: jnp.log(gains * x).sum())
    rows = jax.jit(lambda x: Derivative(slopes, x).row_squares(jnp.ones_like(x)))(x)
    assert_allclose(rows, x**-4, rtol=1e-5)


def test_hoisting_leaves_only_the_varying_work():
    def loop_body(matrix):
        step = hoisted(lambda x: (matrix[1:] ** 2) @ x, X)
        return [eqn.primitive.name for eqn in equations(jax.make_jaxpr(step)(X))], step(X)

    names, value = loop_body(jnp.asarray(A))
    assert [name for name in names if name != "jit"] == ["dot_general"]
    assert_allclose(value, A[1:] ** 2 @ X)


@pytest.mark.parametrize("matrix", [THIN, THIN.tocsc(), BCOO.fromdense(THIN.toarray(), nse=20)])
def test_sparse_products_match_scipy(matrix):
    sparse = pds.Sparse(matrix)
    assert_allclose(sparse @ X, THIN @ X)
    assert_allclose(X[:5] @ sparse, X[:5] @ THIN)
    assert_allclose(sparse.T @ A, THIN.T @ A)


def test_a_matrix_is_formed_at_once_only_if_the_data_are_as_large_as_the_work():
    table, x = jnp.ones((300, 20)), jnp.ones(20)
    of_data = lambda x: jnp.exp(table @ x) @ table
    of_pairs = lambda x: jnp.exp(x - x[:, None]).sum(1) + table[:20] @ x
    assert Derivative(of_data, x).holds_a_matrix and not Derivative(of_pairs, x).holds_a_matrix
