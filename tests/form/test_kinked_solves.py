"""Problems with kinks, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import distance_to, long, solved, unsolved
from jax import lax
from jax.numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose

import pdsolve as pds

TARGET = np.array([3.0, -2, 0.5, -0.25])


def shrinking(weight, radius):
    rows = lambda x: jnp.array([jnp.abs(x).sum() - radius, 0.5 - x[0]])
    return pds.Problem(lambda x: distance_to(TARGET)(x) + weight * norm(x, 1), np.zeros(4), inequality=rows)


def test_the_answer_is_in_the_terms_of_the_problem_as_written():
    loose, tight = solved(shrinking(1.0, 9.0)), solved(shrinking(0.25, 3.0))
    assert_allclose([loose.x, tight.x], [[2, -1, 0, 0]] * 2, atol=1e-5)
    assert not loose.x[2:].any() and tight.multipliers.within is tight.multipliers.penalty is None
    assert_allclose(tight.multipliers.inequality, [0.75, 0], atol=1e-4)
    assert solved(shrinking(0.25, 3.0), warm_start=tight).steps == 0
    size, first = unsolved(shrinking(1.0, 0.25), warning="INFEASIBLE").certificate.inequality
    assert 0 < first <= 1.000001 * size < 2 * first


def boxed(limit, weight=2.0):
    """A box for the first two entries, a disc for the others, and a row that never binds."""
    rows = lambda x: jnp.r_[x.sum() - 9, weight * jnp.abs(x[:2]) - limit, norm(x[2:]) - limit / 4]
    return pds.Problem(distance_to(TARGET), np.zeros(4), inequality=rows)


@pytest.mark.long
def test_rows_that_became_sets_keep_their_multipliers():
    solution, length = solved(boxed(1.0)), norm(TARGET[2:])
    assert_allclose(solution.x, [0.5, -0.5, *TARGET[2:] / length / 4], atol=1e-5)
    assert_allclose(solution.multipliers.inequality, [0, 1.25, 0.75, length - 0.25], atol=1e-5)
    assert solved(boxed(1.0), warm_start=solution).steps == 0
    proof = unsolved(boxed(-1.0), warning="INFEASIBLE").certificate.inequality
    # The weighted sum of the rows is then least at the origin, and positive there.
    assert 0 <= proof[0] <= proof[1:].min() / 2 and proof @ np.array([-9, 1, 1, 0.25]) > 0

    def answer(limit, weight):
        solution = pds.solve(boxed(limit, weight), pds.NewtonALM())
        return solution.multipliers.inequality, solution.status

    slopes = jax.jit(jax.jacfwd(answer, (0, 1), has_aux=True))
    assert_allclose(slopes(1.0, 2.0)[0], [[0, -0.25, -0.25, -0.25], [0, -0.5, -0.25, 0]], atol=1e-4)
    assert slopes(1.0, -2.0)[1] == pds.Status.NONCONVEX


def test_derivatives_and_traced_signs():
    def answer(weight, radius):
        solution = pds.solve(shrinking(weight, radius), pds.NewtonALM())
        return solution.x, solution.status

    both = jax.jit(jax.jacfwd(answer, (0, 1), has_aux=True))
    assert_allclose(both(1.0, 9.0)[0], [[-1, 1, 0, 0], [0, 0, 0, 0]], atol=1e-4)
    assert_allclose(both(0.25, 3.0)[0], [[0, 0, 0, 0], [0.5, -0.5, 0, 0]], atol=1e-4)
    assert both(-1.0, 9.0)[1] == pds.Status.NONCONVEX


def test_a_maximum_with_a_negative_traced_weight_is_not_called_unbounded():
    build = lambda weight: pds.Problem(lambda x: x @ x + weight * x.max(), np.zeros(2))
    assert (
        jax.jit(lambda weight: pds.solve(build(weight), pds.NewtonALM()).status)(-1.0) == pds.Status.NONCONVEX
    )


def test_kinks_with_helpers_agree_with_clarabel():
    target = 3 * np.random.default_rng(0).normal(size=(3, 3))

    def objective(X):
        queue = lax.scan(lambda waiting, v: (jax.nn.relu(waiting + v),) * 2, 0.0, X[0])[1]
        spectra = eigvalsh(X)[1:].sum() + norm(X, 2)
        return (
            distance_to(target)(X)
            + spectra
            + lax.top_k(X[1], 2)[0].sum()
            + lax.cummax(X[2]).sum()
            + queue.sum()
        )

    X, queue = cp.Variable((3, 3)), [0]
    for k in range(3):
        queue.append(cp.pos(queue[-1] + X[0, k]))
    cost = cp.sum_squares(X - target) / 2 + cp.lambda_sum_largest((X + X.T) / 2, 2) + cp.sigma_max(X)
    cost += cp.sum_largest(X[1], 2) + cp.sum(cp.cummax(X[2])) + sum(queue)
    least = cp.Problem(cp.Minimize(cost), [cp.norm(X[:, 0], 3) <= 1]).solve("CLARABEL")
    problem = pds.Problem(objective, np.zeros((3, 3)), inequality=lambda X: norm(X[:, 0], 3) - 1)
    assert_allclose(solved(problem, pds.NewtonALM()).objective, least, rtol=1e-5)


@pytest.mark.long
def test_a_matrix_that_is_symmetric_but_for_rounding_is_not_constrained():
    """The best design for a parabola has a third of its trials at each end and in the middle."""
    V = np.linspace(-1, 1, 9)[:, None] ** np.arange(3)
    outer = V[:, :, None] * V[:, None] * (1 + 1e-15 * np.random.default_rng(0).normal(size=(9, 3, 3)))
    volume = lambda w: -jnp.linalg.slogdet(jnp.tensordot(w, outer, 1))[1]
    problem = pds.Problem(volume, np.ones(9) / 9, equality=lambda w: w.sum() - 1, bounds=(0, None))
    assert_allclose(solved(problem, pds.NewtonALM()).x, (np.arange(9) % 4 == 0) / 3, atol=1e-5)


def test_a_failed_solve_names_the_kink_that_was_left():
    problem = pds.Problem(lambda x: jnp.abs(jnp.exp(x) - 2).sum(), np.zeros(1))
    unsolved(problem, pds.RescaledLALM(), max_steps=24, warning="abs .* test_kinked_solves.py:.* not affine")


def production(seed):
    rng = np.random.default_rng(seed)
    use = rng.exponential(size=(150, 60)) * (rng.random((150, 60)) < 0.2) * 10 ** rng.uniform(-2, 2, 60)
    return {"use": use, "stock": rng.uniform(100, 1000, 150), "price": rng.uniform(1, 10, 60)}


def test_soft_limits_that_are_far_from_the_start_are_found():
    """No curvature shows them until they are passed, and fewer end up passed than there are variables."""
    objective = lambda x, p: 10 * jnp.sum(jax.nn.relu(p["use"] @ x - p["stock"]) ** 2) - p["price"] @ x
    for data in map(production, range(3)):
        solution = solved(pds.Problem(objective, np.zeros(60), params=data, bounds=(0, None)))
        x = cp.Variable(60, nonneg=True)
        cost = 10 * cp.sum_squares(cp.pos(data["use"] @ x - data["stock"])) - data["price"] @ x
        assert_allclose(solution.objective, cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rtol=1e-6)


def test_a_soft_limit_has_the_derivative_of_its_closed_form():
    def answer(weight):
        cost = lambda x: weight * jnp.sum(jax.nn.relu(x - 1) ** 2) + distance_to(TARGET)(x)
        return pds.solve(pds.Problem(cost, np.zeros(4))).x

    x, slope = jax.jvp(answer, (0.5,), (1.0,))
    assert_allclose([x, slope], [[2, *TARGET[1:]], [-1, 0, 0, 0]], atol=1e-5)


def test_only_the_net_weight_of_kinks_with_one_corner_needs_a_sign():
    def trading(buy, sell):
        bill = lambda x: jnp.sum(buy * jnp.maximum(x, 0) + sell * jnp.minimum(x, 0))
        return pds.Problem(lambda x: distance_to(TARGET)(x) + bill(x), np.zeros(4))

    solve = jax.jit(lambda *prices: pds.solve(trading(*prices)))
    solution = solve(1.0, 0.25)
    assert solution.converged
    assert_allclose(solution.x, [2, -2.25, 0, -0.5], atol=1e-5)
    assert solve(0.3, 0.3).converged
    assert solve(0.25, 1.0).status == pds.Status.NONCONVEX


def test_a_limit_on_the_norm_of_excesses_is_met():
    """Most excesses are zero, where a bound on their variables would be degenerate."""
    rows = lambda x, p: jnp.linalg.norm(jax.nn.relu(p["use"] @ x - p["stock"]) / p["stock"]) - 0.2
    profit = lambda x, p: -p["price"] @ x
    for data in map(production, range(3)):
        solution = solved(pds.Problem(profit, np.zeros(60), params=data, bounds=(0, None), inequality=rows))
        x = cp.Variable(60, nonneg=True)
        limit = cp.norm(cp.pos(data["use"] @ x / data["stock"] - 1)) <= 0.2
        expected = cp.Problem(cp.Minimize(profit(x, data)), [limit]).solve("CLARABEL")
        assert_allclose(solution.objective, expected, rtol=1e-5)


def test_prices_that_cancel_in_a_budget_are_not_taken_for_concavity():
    """Trades pay for themselves, and some cost no fee. Fees that are negative do make it concave."""

    def trading(fee, wish):
        cash = lambda x: (1 + fee) @ jax.nn.relu(x) - (1 - fee) @ jax.nn.relu(-x)
        return pds.Problem(distance_to(wish), jnp.zeros(20), inequality=cash)

    with jax.enable_x64(False):
        solve, fee = jax.jit(lambda *data: pds.solve(trading(*data))), 0.01 * (np.arange(20) % 3)
        for wish in np.random.default_rng(0).normal(300, 1000, size=(12, 20)):
            x = cp.Variable(20)
            best = cp.Problem(cp.Minimize(cp.sum_squares(x - wish / 1e3)), [x.sum() + fee @ cp.abs(x) <= 0])
            solution, _ = solve(fee, wish), best.solve("CLARABEL")
            assert solution.converged
            assert_allclose(solution.x, 1e3 * x.value, atol=2)
        assert solve(-fee, np.abs(wish)).status == pds.Status.NONCONVEX


def test_weights_by_rank_agree_with_clarabel_unless_they_are_out_of_order():
    losses, shares = np.random.default_rng(0).normal(-10, 40, (20, 4)), np.linspace(0, 1, 21)

    @jax.jit
    def least_risk(weights):
        risk = lambda x: jnp.sort(losses @ x) @ weights
        problem = pds.Problem(risk, np.zeros(4), equality=lambda x: x.sum() - 1, bounds=(0, None))
        return pds.solve(problem, pds.NewtonALM())

    # The equal weights of the second and third differ by rounding, both ways.
    for weights in np.diff([shares**3, np.maximum(shares - 0.7, 0), shares, shares**2 - shares]):
        x, solution = cp.Variable(4, nonneg=True), least_risk(weights)
        best = cp.Problem(cp.Minimize(cp.dotsort(losses @ x, weights)), [cp.sum(x) == 1]).solve("CLARABEL")
        assert solution.converged
        assert_allclose(solution.objective, best, rtol=1e-5)
    for weights in np.diff(shares**3)[::-1], 1 - 5e-7 * np.arange(20):  # each step of this is within tol
        assert least_risk(weights).status == pds.Status.NONCONVEX


@pytest.mark.parametrize(
    "bill, best",
    [
        (lambda x, price: price * jnp.maximum(x, 0).sum() + 2 * price * jnp.maximum(x, 0).max(), [3, -2, 3]),
        long(lambda x, price: 2 * price * jnp.abs(x).sum() - price * jnp.abs(x).sum(), [5, -1, 3]),
    ],
)
def test_a_kink_that_is_written_twice_with_traced_prices(bill, best):
    """Each price moves its entries by as much: the demand charge only the peak, and the rebate back."""
    build = lambda price: pds.Problem(lambda x: distance_to([6, -2, 4])(x) + bill(x, price), jnp.zeros(3))
    solution = jax.jit(lambda price: pds.solve(build(price)))(1.0)
    assert solution.converged
    assert_allclose(solution.x, best, atol=2e-3)
