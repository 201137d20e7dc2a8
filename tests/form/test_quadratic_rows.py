"""Dense quadratic rows, which are held as symmetric matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdsolve as pds
from pdsolve.form.standard import StandardForm

N, M = 20, 3


def matrices(seed):
    """They are not symmetric, but their symmetric parts are definite."""
    rng = np.random.default_rng(seed)
    B, skew = rng.standard_normal((2, M, N, N))
    return B @ B.mT / N + np.eye(N) + skew - skew.mT, rng.standard_normal((M, N))


@pytest.mark.parametrize(
    "rows",
    [
        lambda Q, c, x: (Q @ x / 2 + c) @ x - 1,
        lambda Q, c, x: jnp.stack([(x - b) @ A @ (x - b) - 1 for A, b in zip(Q, c)]),
    ],
)
@pytest.mark.parametrize("cost", [jnp.sum, lambda x: x @ x, jax.nn.logsumexp])
@pytest.mark.long
def test_derivatives_match_autodiff(rows, cost):
    Q, c = matrices(0)
    fn = lambda x: rows(Q, c, x)
    form = StandardForm(pds.Problem(cost, jnp.zeros(N), inequality=fn)).form_constants()
    x, y, anchor = jnp.asarray(c[0]), jnp.arange(1.0, M + 1), form.anchor(jnp.asarray(c[1]))
    assert anchor is not None
    values, pull_back = form.rows_near(anchor, x)
    np.testing.assert_allclose(values, fn(x), atol=1e-10)
    np.testing.assert_allclose(pull_back(y), y @ jax.jacobian(fn)(x), atol=1e-10)
    np.testing.assert_allclose(form.jacobian(x).dense(), jax.jacobian(fn)(x), atol=1e-10)
    wanted = jax.hessian(lambda x: cost(x) + y @ fn(x))(x)
    np.testing.assert_allclose(form.hessian(x, y).dense(), wanted, atol=1e-10)


def test_matrices_that_would_take_products_to_form_are_not_formed():
    tall = matrices(0)[0].reshape(-1, N)
    problem = pds.Problem(jnp.sum, jnp.zeros(N), inequality=lambda x: jnp.sum((tall @ x) ** 2) - 1)
    assert StandardForm(problem).form_constants().anchor(jnp.ones(N)) is None


@pytest.mark.parametrize("method", [pds.RescaledLALM(), pds.NewtonALM()])
@pytest.mark.parametrize("dtype, distance, error", [(np.float64, 100, 1e-4), (np.float32, 10, 2e-3)])
@pytest.mark.long
def test_lowest_point_of_a_far_ellipsoid(method, dtype, distance, error):
    Q, c = matrices(1)
    Q, slope, center = Q[0].astype(dtype), c[0].astype(dtype), distance * c[1].astype(dtype)
    problem = pds.Problem(
        lambda x: slope @ (x - center), center, inequality=lambda x: (x - center) @ Q @ (x - center) - 1
    )
    solution, direction = pds.solve(problem, method), np.linalg.solve(Q + Q.T, 2 * slope)
    assert solution.converged
    np.testing.assert_allclose(solution.x - center, -direction / np.sqrt(slope @ direction), atol=error)


def test_ellipsoids_that_do_not_meet_are_infeasible():
    Q, c = matrices(2)
    fn = lambda x: jnp.stack([(x - b) @ A @ (x - b) - 1 for A, b in zip(Q, c)])
    with pytest.warns(pds.ConvergenceWarning, match="INFEASIBLE"):
        solution = pds.solve(pds.Problem(jnp.sum, jnp.zeros(N), inequality=fn))
    value, slope = jax.value_and_grad(lambda x: solution.certificate.inequality @ fn(x))(solution.x)
    assert value > 1 and np.abs(slope).max() < 1e-4
