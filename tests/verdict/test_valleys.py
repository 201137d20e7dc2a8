"""Fits on uncentred features, whose gradient is small long before they are solved."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import long
from scipy import optimize, special

import pdsolve as pds
from pdsolve.form.standard import StandardForm
from pdsolve.verdict.optimality import OptimalityTest

pytestmark = pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")

FREE, TIED = np.eye(4), np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]])
# Each constraint, with a basis of the weights that the best fit may use.
EXTRAS = {
    "free": ({}, FREE),
    "bounded": ({"bounds": (-1e12, 1e12)}, FREE),
    "slack row": ({"inequality": lambda w: w[1] - 100}, FREE),
    "slack rows": ({"inequality": lambda w: jnp.stack([w[1] - 5, -w[1]])}, FREE),
    "equality": ({"equality": lambda w: w[1] - w[2] - w[3]}, TIED),
}


def trend(seed, offset, dtype):
    """A constant, a time that starts at `offset`, and two ordinary features."""
    rng = np.random.default_rng(seed)
    time, others = rng.uniform(0, 5, 30), rng.standard_normal((30, 2))
    y = rng.uniform(-20, 20) + rng.uniform(1, 3) * time + others.sum(1) + 0.3 * rng.standard_normal(30)
    return np.c_[np.ones(30), offset + time, others].astype(dtype), y.astype(dtype)


@pytest.mark.parametrize("extra", [name if name == "equality" else long(name) for name in EXTRAS])
@pytest.mark.parametrize(
    "dtype, tol, easy, hard, error",
    [(np.float32, 1e-4, [300], [2020, 1e4, 3e4], 0.03), (np.float64, 1e-6, [2020, 1e5], [1e6, 1e9], 1e-4)],
)
def test_a_solved_fit_is_the_best_one_but_for_rounding(dtype, tol, easy, hard, error, extra):
    constraint, basis = EXTRAS[extra]
    for offset in easy + hard:
        for seed in range(20):
            X, y = trend(seed, offset, dtype)
            cost = lambda w, X=X, y=y: jnp.sum((X @ w - y) ** 2)
            solution = pds.solve(pds.Problem(cost, np.zeros(4, dtype), **constraint))
            assert solution.converged or offset in hard
            if solution.converged:
                X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
                best = np.linalg.lstsq((X - [0, offset, 0, 0]) @ basis, y)[1][0]
                rounding = np.finfo(dtype).eps * 2 * best**0.5 * np.abs(w) @ np.abs(X).max(0)
                assert np.sum((X @ w - y) ** 2) - best < min(error * best, 30 * tol * best + 8 * rounding)


@pytest.mark.long
def test_logistic_regression_on_years():
    X, y = trend(0, 1e6, np.float64)
    labels = np.sign(y - np.median(y) + 3 * np.cos(np.arange(30)))
    fit = lambda X: pds.solve(pds.Problem(lambda w: jnp.sum(jax.nn.softplus(-labels * (X @ w))), np.zeros(4)))
    raw, centred = fit(X), fit(X - [0, 1e6, 0, 0])
    assert raw.converged and centred.converged
    np.testing.assert_allclose(raw.objective, centred.objective, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(40, 10), (10, 40)])
@pytest.mark.long
def test_exact_fits_and_singular_hessians_are_still_solved(shape, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal(shape).astype(dtype)
        y, Q = X @ rng.standard_normal(shape[1]).astype(dtype), X.T @ X
        for cost in (
            lambda w, X=X, y=y: jnp.sum((X @ w - y) ** 2),
            lambda w, Q=Q, c=y @ X: w @ (Q @ w - 2 * c),
        ):
            solution = pds.solve(pds.Problem(cost, np.zeros(shape[1], dtype)))
            assert solution.converged and solution.steps < 500
            np.testing.assert_allclose(X @ solution.x, y, atol=0.01)


def test_a_fit_with_little_noise_does_not_pass_for_an_exact_one():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.normal(1, 1, (300, 13)) * 10 ** rng.uniform(-1, 1, 13))
        y = np.float32(X @ np.maximum(rng.normal(size=13), 0) * rng.normal(1, 4e-6, 300))
        solution = pds.solve(pds.Problem(lambda w, X=X, y=y: squares(X, y, w), np.zeros(13, np.float32)))
        X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
        assert solution.converged and squares(X, y, w) < 1.01 * np.linalg.lstsq(X, y)[1][0] / len(y)


def readings(seed, mean, level):
    """Twelve raw features, some of which vary little about a large `mean`, and a target near `level`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, 12)) * 10 ** rng.uniform(-1, 2, 12) + rng.uniform(0, mean, 12)
    y = level + 10 * X @ (np.maximum(rng.standard_normal(12), 0) / X.std(0)) + rng.standard_t(3, 300)
    return np.c_[X, np.ones(300)].astype(np.float32), y.astype(np.float32)


def best_huber(X, y):
    basis = np.linalg.qr(X)[0]
    left = y - basis @ (y @ basis)
    return optimize.minimize(lambda z: special.huber(1, basis @ z - left).mean(), np.zeros(13), tol=1e-10).fun


def best_lasso(X, y):
    """By its dual, which projects y on a box of the features' correlations."""
    basis, upper = np.linalg.qr(X)
    along, pull = y @ basis, np.linalg.inv(upper).T * len(y) / 2
    z = optimize.lsq_linear(pull, along, (-0.1, 0.1), "bvls").x
    w = np.linalg.solve(upper, along - pull @ z)
    return np.mean((X @ w - y) ** 2) + 0.1 * abs(w).sum()


squares = lambda X, y, w: ((X @ w - y) ** 2).mean()
best_nonnegative = lambda X, y: optimize.nnls(X, y)[1] ** 2 / len(y)
SUMS = np.tri(13)  # makes the weights from their differences
# Each fit, with its constraints and its least value.
FITS = {
    "squares": (squares, {}, lambda X, y: np.linalg.lstsq(X, y)[1][0] / len(y)),
    "bounds": (squares, {"bounds": (0.0, None)}, best_nonnegative),
    "rows": (squares, {"inequality": lambda w: -w}, best_nonnegative),
    "lasso": (lambda X, y, w: squares(X, y, w) + 0.1 * abs(w).sum(), {}, best_lasso),
    "fused": (
        lambda X, y, w: squares(X, y, w) + 0.1 * (abs(w[0]) + abs(w[1:] - w[:-1]).sum()),
        {},
        lambda X, y: best_lasso(X @ SUMS, y),
    ),
    "huber": (lambda X, y, w: optax.huber_loss(X @ w, y).mean(), {}, best_huber),
}


@pytest.mark.parametrize("kind", [k if k in ("lasso", "huber") else long(k) for k in FITS])
def test_float32_fits_raw_readings_or_says_that_it_cannot(kind):
    cost, constraints, least = FITS[kind]
    for mean, level, is_easy in [(50, 0, True), (5, 1e4, True), (50, 1e4, True), (500, 1e3, False)]:
        for seed in (0, 1, 2, 3, 7, 9, 23, 32, 33, 38):
            X, y = readings(seed, mean, level)
            fit = lambda w, X=X, y=y: cost(X, y, w)
            solution = pds.solve(pds.Problem(fit, np.zeros(13, np.float32), **constraints))
            X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
            assert solution.converged or not is_easy
            if solution.converged:
                assert abs(cost(X, y, w) / least(X, y) - 1) < 0.01


@pytest.mark.long
def test_a_sharp_bend_excuses_no_slope():
    """On the way, this smoothed largest residual has a curvature beside which any gradient is rounding."""
    for seed in range(4):
        X, y = readings(seed, 5, 0)
        y = 3e3 * y
        cost = lambda w, X=X, y=y: jax.nn.logsumexp(jnp.concatenate([X @ w - y, y - X @ w]))
        solution = pds.solve(pds.Problem(cost, np.zeros(13, np.float32)))
        rows = np.block([[X, -np.ones((300, 1))], [-X, -np.ones((300, 1))]])
        least = optimize.linprog(np.eye(14)[-1], rows, np.r_[y, -y], bounds=(None, None)).fun
        assert not solution.converged or solution.objective < 1.01 * least + np.log(600)


def spread_out(rng, condition):
    """140 features whose singular values fall evenly by `condition`, in no particular directions."""
    left, right = (np.linalg.qr(rng.standard_normal((rows, 140)))[0] for rows in (400, 140))
    return left * np.geomspace(20, 20 / condition, 140) @ right


def ramps(rng, power):
    return np.maximum(rng.uniform(0, 1, (400, 1)) - np.linspace(-0.01, 0.99, 140), 0) ** power


def categories(rng, mean):
    """Two sets of indicators, which both sum to one, beside raw features."""
    first, second = np.eye(35)[rng.integers(35, size=(2, 400))]
    return np.c_[first, second, rng.standard_normal((400, 70)) + rng.uniform(0, mean, 70)]


@pytest.mark.parametrize(
    "design, setting, is_easy",
    [(spread_out, 1e4, True), (categories, 1e3, True), (spread_out, 1e6, False), (ramps, 2, False)],
)
def test_float32_fits_many_alike_features_or_says_that_it_cannot(design, setting, is_easy):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = np.float32(design(rng, setting))
        y = np.float32(X @ rng.uniform(0, 1, 140) + 0.3 * rng.standard_normal(400))
        solution = pds.solve(pds.Problem(lambda w, X=X, y=y: squares(X, y, w), np.zeros(140, np.float32)))
        X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
        assert solution.converged or not is_easy
        assert not solution.converged or squares(X, y, w) < 1.002 * squares(X, y, np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("kind, least_solved", [("huber", 0.75), long("rows", 0.3), long("fused", 0.3)])
def test_shortcuts_go_beyond_what_float32_factors_resolve(kind, least_solved):
    """A valley that ends at limits or kinks is rarely misjudged, so those kinds get many seeds."""
    (cost, constraints, least), solved = FITS[kind], []
    for seed in range(20 if kind == "huber" else 1000):
        X, y = readings(seed, 2000, 1e4)
        fit = lambda w, X=X, y=y: cost(X, y, w)
        solution = pds.solve(pds.Problem(fit, np.zeros(13, np.float32), **constraints))
        X, y, w = (np.asarray(a, float) for a in (X, y, solution.x))
        assert not solution.converged or cost(X, y, w) < 1.02 * least(X, y)
        solved.append(solution.converged)
    assert np.mean(solved) >= least_solved


def test_only_a_point_that_could_pass_or_be_the_best_is_searched():
    X, y = trend(0, 1e4, np.float64)
    form = StandardForm(pds.Problem(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(4)))
    floor = np.insert(np.linalg.lstsq(X[:, [0, 2, 3]], y)[0], 1, 0)  # with no trend at all
    gap = jax.jit(
        lambda tol, best: OptimalityTest(form, tol).assess(floor, np.zeros(0), best)[0].residuals.gap
    )
    assert gap(1e-9, 1e-9) < 1e-6
    assert min(gap(1e-9, 1e-2), gap(1e-3, 1e-9)) > 0.1


def test_a_valley_is_followed_through_a_light_kink_but_not_a_heavy_one():
    """The point lies just before two corners, and a step through the second would lose all gain."""

    @jax.jit
    def gap(weight):
        cost = lambda w: 1e8 * (w.sum() - 100) ** 2 + (w[0] - 3) ** 2 + (w[1] + 9) ** 2
        corners = lambda w: w[:2] * np.array([1, -1]), pds.prox.Hinge(jnp.array([weight, 1e3]))
        form = StandardForm(pds.Problem(cost, np.zeros(3), penalty=corners))
        return OptimalityTest(form, 1e-6).assess(np.array([-1e-8, 1e-8, 100]), np.zeros(2))[0].residuals.gap

    assert gap(7.0) < 1e-6 and gap(2.0) > 0.01
