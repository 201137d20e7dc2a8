"""Barrier steps on cones and with sparse factors, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import long, solved, unsolved
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve import sets
from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.methods.newton import attempts
from pdsolve.methods.newton.cones.symmetric import SecondOrder
from pdsolve.methods.newton.factors import order_of, refined
from pdsolve.methods.newton.scales import scales_at
from pdsolve.methods.newton.stiffness import Stiffness
from pdsolve.methods.newton.system import Local, Model, constants_of


@pytest.mark.parametrize("linear_solver", [long("dense"), "sparse"])
def test_every_cone_in_one_problem(linear_solver):
    rng = np.random.default_rng(0)
    cost, G, S = rng.normal(size=8), rng.normal(size=(6, 8)), rng.normal(size=(3, 3, 8))
    S, x = S + S.swapaxes(0, 1), cp.Variable(8)
    rows = [
        cp.norm(G @ x) <= 2,
        cp.norm(x[:2]) <= 0.3,
        cp.exp(x[2]) <= 1 + x[3],
        cp.PowCone3D(x[4] + 1, 1, x[5] + 1, 0.3),
    ]
    rows += [np.eye(3) + cp.reshape(S.reshape(9, 8) @ x, (3, 3), order="C") >> 0, cp.abs(x) <= 1]
    least = cp.Problem(cp.Minimize(cost @ x), rows).solve("CLARABEL")
    within = [
        (lambda x: G @ x, sets.Ball(2.0)),
        (lambda x: jnp.append(x[:2], 0.3), sets.SecondOrderCone()),
        (lambda x: jnp.array([x[2], 1, 1 + x[3]]), sets.ExponentialCone()),
        (lambda x: jnp.array([x[4] + 1, 1, x[5] + 1]), sets.PowerCone(0.3)),
        (lambda x: np.eye(3) + S @ x, sets.PSDCone()),
    ]
    problem = pds.Problem(lambda x: cost @ x, np.zeros(8), within=within, bounds=(-1, 1))
    solution = solved(problem, pds.NewtonALM(linear_solver=linear_solver))
    assert solution.steps < 50
    assert_allclose(solution.objective, least, rtol=1e-5)


@pytest.mark.long
def test_exponential_cones_give_the_softmax_to_more_digits_than_the_root_of_the_gap():
    def shares(scores):
        cones = (lambda x: jnp.stack([-x[1], x[0], jnp.ones(3)], -1), sets.ExponentialCone())
        cost, total = (lambda x: x[1].sum() - scores @ x[0]), lambda x: x[0].sum() - 1
        return pds.solve(
            pds.Problem(cost, np.zeros((2, 3)), equality=total, within=cones), pds.NewtonALM()
        ).x[0]

    scores = 1.5 * np.random.default_rng(0).normal(size=(100, 3))
    assert_allclose(jax.lax.map(shares, scores), jax.nn.softmax(scores), atol=5e-5)


def test_few_rows_are_factored_in_place_of_many_variables():
    """Some variables are free, and one equality is the sum of two others."""
    rng, x = np.random.default_rng(0), cp.Variable(90)
    A = rng.uniform(size=(9, 90))
    A[0] = A[1] + A[2]
    cost = rng.normal(size=9) @ A + rng.uniform(1, 9, 90) * (np.arange(90) >= 2)
    b, lower = A @ rng.uniform(0, 50, 90), np.where(np.arange(90) < 2, -np.inf, 0)
    rows = [A[:6] @ x == b[:6], cp.norm(A[6:] @ x - b[6:]) <= 20, x[2:] >= 0]
    least = cp.Problem(cp.Minimize(cost @ x), rows).solve("CLARABEL")
    problem = pds.Problem(
        lambda x: cost @ x,
        np.zeros(90),
        equality=lambda x: A[:6] @ x - b[:6],
        within=(lambda x: A[6:] @ x - b[6:], sets.Ball(20.0)),
        bounds=(lower, None),
    )
    assert order_of(StandardForm(problem)) == 9
    solution = solved(problem, pds.NewtonALM(linear_solver="dense"))
    assert solution.steps < 30
    assert_allclose(solution.objective, least, rtol=1e-5)


def test_a_rounded_zero_in_the_matrix_does_not_change_the_scales():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 15)) * (rng.uniform(size=(4, 15)) < 0.8)

    @jax.jit
    def sizes(matrix):
        form = StandardForm(pds.Problem(jnp.sum, np.zeros(15), equality=lambda x: matrix @ x - 1))
        return scales_at(Local(Model(form, constants_of(form, None), None), form.x0, jnp.zeros(4)), form.x0)

    assert_allclose(sizes(np.where(A == 0, 1e-17, A)).variable, sizes(A).variable, rtol=1e-9)


@pytest.mark.parametrize("proximal, drift", [(0, 0), (100, 0), (0, 0.7)])
def test_a_solve_is_refused_if_its_factors_miss_the_rows(proximal, drift):
    rng = np.random.default_rng(0)
    J, b, diagonal = rng.normal(size=(4, 6)), jnp.asarray(rng.normal(size=4)), jnp.full(6, 1e-3)
    form = StandardForm(pds.Problem(jnp.sum, np.zeros(6), equality=lambda x: J @ x))
    local = Local(Model(form, constants_of(form, None), None), form.x0, jnp.zeros(4))

    def inverse(a, rows):
        dx = jnp.linalg.solve(J.T @ J + jnp.diag(diagonal + proximal), a + J.T @ rows)
        return dx + drift * np.linalg.pinv(J) @ b, J @ dx - rows

    solve = refined(local, Stiffness(jnp.ones(4)), diagonal, inverse, (jnp.full(6, 0.1), jnp.ones(4)))
    dx, _ = solve(jnp.zeros(6), b, jnp.asarray(False))
    assert np.isfinite(dx).all() == (drift == 0)


def test_a_fit_for_each_group_gets_sparse_factors_and_one_for_all_does_not():
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(2000, 200)), rng.integers(10, size=2000)
    each = pds.Problem(lambda W: jnp.exp(jnp.sum(W[group] * X[:, :20], axis=1)).sum(), np.zeros((10, 20)))
    assert "sparse factors" in pds.describe(each)
    assert "dense factors" in pds.describe(
        pds.Problem(lambda w: jnp.exp((w * X).sum(1)).sum(), np.zeros(200))
    )


def test_a_chain_of_small_cones_gets_sparse_factors():
    links = lambda p: jnp.linalg.norm(jnp.diff(p, axis=0), axis=1) - 1
    assert "sparse factors" in pds.describe(pds.Problem(jnp.sum, np.zeros((50, 2)), inequality=links))


def test_an_infeasible_matrix_inequality_is_proved_so():
    matrix = lambda x: jnp.array([[x[0], 2 + x[1]], [2 + x[1], 1 - x[0]]])
    problem = pds.Problem(jnp.sum, np.zeros(2), within=(matrix, sets.PSDCone()), bounds=(-1, 1))
    ray = unsolved(problem, pds.NewtonALM(), warning="INFEASIBLE").certificate
    assert np.linalg.eigvalsh(ray.within).max() < 1e-9
    assert np.sum(ray.within * matrix(np.zeros(2))) > np.abs(ray.bounds).sum()


@pytest.mark.parametrize("upper", [None, 0.3], ids=["one-sided", "two-sided"])
@pytest.mark.long
def test_limits_on_some_of_the_variables(upper):
    rng, x = np.random.default_rng(2), cp.Variable((5, 3))
    cost, A, free = rng.normal(size=(5, 3)), rng.normal(size=(4, 15)), [None] * 5
    rows = [A @ cp.vec(x, order="C") <= 1, cp.sum(x) == 1, x[1] >= 0, x[3] <= -0.1]
    rows += [x[1] <= upper] if upper else []
    objective = cp.sum_squares(x[::2] - cost[::2]) + cp.sum(cp.pos(x[2])) + cp.sum(x[1]) - 2 * cp.sum(x[3])
    least = cp.Problem(cp.Minimize(objective), rows).solve("CLARABEL")
    problem = pds.Problem(
        lambda x: jnp.sum((jnp.stack(x)[::2] - cost[::2]) ** 2) + x[1].sum() - 2 * x[3].sum(),
        (np.zeros(3),) * 5,
        inequality=lambda x: A @ jnp.concatenate(x) - 1,
        equality=lambda x: jnp.stack(x).sum() - 1,
        regularizer=(*free[:2], pds.prox.Hinge(), *free[:2]),
        bounds=((None, 0, *free[:3]), (None, upper, None, -0.1, None)),
    )
    solution = solved(problem, pds.NewtonALM())
    assert_allclose(solution.objective, least, rtol=1e-5)
    assert_allclose(solution.multipliers.inequality, rows[0].dual_value, atol=1e-4)
    assert_allclose(solution.multipliers.bounds[3], rows[3].dual_value, atol=1e-4)


def test_a_sparse_conic_program_goes_straight_to_barrier_steps():
    """The shortest path through a row of unit discs, whose centers lie on a line."""
    centers = np.stack([3.0 * np.arange(50), np.zeros(50)], axis=1)
    length = lambda x: jnp.linalg.norm(jnp.diff(x, axis=0), axis=1).sum()
    problem = pds.Problem(length, centers, within=(lambda x: x - centers, sets.Ball(1.0)))
    assert "sparse factors" in pds.describe(problem)
    solution = solved(problem)
    assert solution.steps < pds.RescaledLALM.period
    assert_allclose(solution.objective, 3 * 49 - 2, rtol=1e-6)


def chain(drop, n):
    """Springs in a row between two walls, `drop` apart. The solution is a straight line."""
    ends = lambda x: jnp.array([x[0], x[-1] - drop])
    return pds.Problem(lambda x: jnp.sum(jnp.diff(x) ** 2), np.zeros(n), equality=ends, bounds=(-9, 9))


@pytest.mark.long
def test_a_long_chain_and_its_derivative_take_sparse_factors():
    assert "sparse factors" in pds.describe(chain(1.0, 6000))

    def middle(drop):
        solution = pds.solve(chain(drop, 6000), pds.NewtonALM(), tol=1e-9)
        return solution.x[2000], solution.steps

    (values, steps), slopes = jax.jit(jax.vmap(jax.value_and_grad(middle, has_aux=True)))(jnp.array([1.0, 2]))
    assert steps.max() < 30
    assert_allclose([values, slopes], np.array([[1, 2], [1, 1]]) * 2000 / 5999, rtol=1e-5)


def test_factors_that_cannot_fit_are_refused_before_they_are_allocated():
    problem = pds.Problem(lambda x: (x @ x) ** 2, np.zeros(100_000))
    with pytest.raises(ValueError, match='linear_solver="sparse" found no factors.*"cg"'):
        pds.solve(problem, pds.NewtonALM(linear_solver="sparse"))
    assert "conjugate gradients" in pds.describe(problem)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_cones_scaling_maps_the_price_to_the_slack(size):
    s, z = np.random.default_rng(size).normal(size=(2, 20, size))
    s[:, -1], z[:, -1] = (1 + np.linalg.norm(v[:, :-1], axis=1) for v in (s, z))

    @jax.jit
    def there_and_back(s, z):
        scaling = SecondOrder().scaling(s, z)
        turned, stretches = scaling.rotate(z).ravel(), jnp.stack([scaling.spread**0, scaling.spread])
        back = lambda stretch: scaling.unrotate((stretch * turned).reshape(s.shape))
        return jax.lax.map(back, stretches.reshape(2, -1))

    assert_allclose(there_and_back(s, z), [z, s], atol=1e-12)


@pytest.mark.long
def test_the_unit_of_the_variables_in_a_norm_hardly_changes_the_steps():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(6, 30)), rng.normal(size=6)

    def least_effort(unit):
        effort = lambda x: jnp.linalg.norm(x, axis=1).sum() / unit
        problem = pds.Problem(effort, jnp.zeros((10, 3)), equality=lambda x: A / unit @ x.ravel() - b)
        return solved(problem, pds.NewtonALM())

    plain, small, large = (least_effort(jnp.asarray(unit)) for unit in (1.0, 1e-6, 1e6))
    assert_allclose([small.objective, large.objective], plain.objective, rtol=1e-6)
    assert max(small.steps, large.steps) < 1.5 * plain.steps


@pytest.mark.parametrize("gaps, is_over", [((1e-3, 1e-26, 1e-15), False), ((1e-3, 1e-9, 1e-4), True)])
def test_a_rising_gap_ends_the_first_attempt_unless_it_is_rounding(gaps, is_over):
    model = Model(StandardForm(pds.Problem(jnp.sum, jnp.ones(2), bounds=(0, 1))), None, None)
    attempt = attempts.following(model, attempts.first(model))
    for gap in gaps:
        attempt = attempts.after_step(model, attempt, jnp.ones(()), jnp.asarray(gap))
    assert attempt.is_over == is_over


@pytest.mark.parametrize("noise, lower", [(10, -np.inf), (3e4, -np.inf), (3e3, 0.0)])
def test_hubers_loss_on_prices_that_dwarf_its_width(noise, lower):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(300, 12)) * 10 ** rng.uniform(-1, 2, 12) + 1, np.ones(300)]
    prices = 3e5 + 3e4 * X[:, :12] @ (rng.normal(size=12) / X[:, :12].std(0)) + noise * rng.standard_t(3, 300)
    problem = pds.Problem(lambda w: optax.huber_loss(X @ w, prices).sum(), np.zeros(13), bounds=(lower, None))
    solution = solved(problem, pds.NewtonALM())
    # Clarabel needs the prices in units of the noise.
    w = cp.Variable(13, nonneg=lower == 0)
    twin = cp.Problem(cp.Minimize(noise * cp.sum(cp.huber(X @ w - prices / noise, 1 / noise))))
    assert_allclose(solution.objective, noise / 2 * twin.solve("CLARABEL"), rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "samples", "stages"),
    [
        (lambda misses: jnp.abs(misses).sum(), 4, 2),
        (lambda misses: jnp.abs(misses).sum(), 40, 1),
        (lambda misses: jnp.linalg.norm(misses, axis=1).max(), 40, 1),
        (lambda misses: jnp.linalg.norm(misses), 40, 2),
        (lambda misses: jnp.abs(misses).sum() + misses[0] @ misses[0], 20, 2),
        (lambda misses: jnp.abs(misses).sum() + misses[0] @ misses[0], 40, 1),
    ],
)
def test_a_program_with_many_corners_skips_first_order_steps(loss, samples, stages):
    table = np.random.default_rng(0).normal(size=(samples, 2, 3))
    problem = pds.Problem(lambda x: loss(table @ x - 1), jnp.zeros(3))
    assert len(pds.Auto().prepared(Outline(None, problem, lifts=True)).stages()) == stages


@pytest.mark.parametrize("power", [2, long(4)])
def test_powers_that_are_flat_at_the_start_take_few_steps_in_any_unit(power):
    """Of the powers of `unit * slopes * x` with shares x, the largest is least where all are equal."""
    slopes = np.linspace(1, 4, 8, dtype=np.float32)

    def worst(x, unit):
        return jnp.max((unit * slopes * x) ** power)

    problem = pds.Problem(worst, 0 * slopes, params=slopes[0], equality=lambda x, _: x.sum() - 1)
    for unit in np.float32([1, 30, 1000 if power == 2 else 100]):
        solution = pds.solve(problem.replace(params=unit), pds.NewtonALM())
        assert solution.converged and solution.steps < 25
        assert_allclose(solution.x, 1 / slopes / np.sum(1 / slopes), rtol=1e-3)


def test_an_objective_that_is_flat_at_the_start_takes_few_steps_in_any_unit():
    """Parallel pipes share a flow so that each loses the same head, which is `resistance * flow**2`."""
    resistance = np.linspace(1, 4, 8, dtype=np.float32)
    problem = pds.Problem(
        lambda flows, _: resistance @ jnp.abs(flows) ** 3,
        0 * resistance,
        params=resistance[0],
        equality=lambda flows, demand: flows.sum() - demand,
    )
    for demand in np.float32([1, 1e3, 1e5]):
        solution = pds.solve(problem.replace(params=demand), pds.NewtonALM())
        assert solution.converged and solution.steps < 25
        assert_allclose(solution.x, demand * resistance**-0.5 / np.sum(resistance**-0.5), rtol=1e-3)
