"""ALM, LALM and BLALM against Xu's formulas written out in NumPy, and against his theorems."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.methods.averages import Mean
from pdsolve.methods.backtracking import Trial, backtrack
from pdsolve.methods.parameters import draw

N, STEPS = 7, 600


class QCQP:
    """A small QCQP with equalities, its augmented Lagrangian, and its solution by CVXPY."""

    def __init__(self, seed, box):
        rng = np.random.default_rng(seed)
        G = rng.standard_normal((4, N, N))
        self.Q, self.c = np.eye(N) + G @ G.mT / N, rng.standard_normal((4, N))
        self.c[0] *= 3
        self.d, self.box = np.array([0, -0.5, -1, -30]), box
        self.A, self.b = rng.standard_normal((2, N)), 0.1 * rng.standard_normal(2)
        self.problem = pds.problems.qcqp(
            self.Q[0], self.c[0], self.Q[1:], self.c[1:], self.d[1:], A=self.A, b=self.b, bounds=(-box, box)
        )
        x = cp.Variable(N)
        cost, *rows = (cp.quad_form(x, Q) / 2 + c @ x + d for Q, c, d in zip(self.Q, self.c, self.d))
        constraints = [self.A @ x == self.b, cp.hstack(rows) <= 0, cp.abs(x) <= box]
        self.optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        self.x, self.y, self.z = x.value, constraints[0].dual_value, constraints[1].dual_value

    def values(self, x):
        return (self.Q @ x / 2 + self.c) @ x + self.d

    def augmented(self, x, y, z, beta):
        (f, *g), r = self.values(x), self.A @ x - self.b
        weights = np.maximum(z + beta * np.array(g), 0)
        value = f + y @ r + beta / 2 * r @ r + (weights @ weights - z @ z) / (2 * beta)
        return value, np.r_[1, weights] @ (self.Q @ x + self.c) + (y + beta * r) @ self.A

    def iterate(self, blocks, order, beta, rho_y, rho_z, etas):
        """Algorithm 2 with (64); with one block, Algorithm 1 with (17). Yields x and its eta."""
        x, y, z, etas = np.zeros(N), np.zeros(2), np.zeros(3), list(etas)
        for i in order:
            value, gradient = self.augmented(x, y, z, beta)
            while True:
                new = x.copy()
                new[blocks[i]] = np.clip(x - gradient / etas[i], -self.box, self.box)[blocks[i]]
                model = value + gradient @ (new - x) + etas[i] / 2 * np.sum((new - x) ** 2)
                if self.augmented(new, y, z, beta)[0] <= model + 1e-13:
                    break
                etas[i] *= 1.5
            x = new
            y, z = y + rho_y * (self.A @ x - self.b), z + rho_z * np.maximum(-z / beta, self.values(x)[1:])
            yield x, etas[i]

    def infeasibility(self, x):
        return np.linalg.norm(self.A @ x - self.b) + np.maximum(self.values(x)[1:], 0).sum()


instance = functools.cache(QCQP)


@pytest.mark.parametrize("seed", range(3))
def test_lalm_backtracks_and_averages_as_the_paper_does_and_meets_theorem_3_3(seed):
    p, (beta, rho_y, rho_z) = instance(seed, 0.4), (1, 0.8, 0.5)
    path, etas = map(np.array, zip(*p.iterate([slice(None)], [0] * STEPS, beta, rho_y, rho_z, [1.0])))
    trace = pds.run(p.problem, pds.LALM(beta, rho_y, rho_z, initial_eta=1), STEPS)
    assert_allclose(trace.last.x, path, atol=1e-9)
    assert_allclose(trace.average.x, (path.T / etas).cumsum(1).T / (1 / etas).cumsum()[:, None], atol=1e-9)

    factor, start, y = etas[-1] / etas[0] / trace.steps, etas[0] / 2 * p.x @ p.x, np.linalg.norm(p.y)
    error_bound = factor * (start + 2 * y**2 / rho_y + 2 * p.z @ p.z / rho_z)
    violation_bound = factor * (start + (1 + y) ** 2 / (2 * rho_y) + np.sum((1 + p.z) ** 2) / (2 * rho_z))
    errors = np.abs(trace.average.objective - p.optimum)
    assert (errors <= error_bound).all()
    assert (np.array([p.infeasibility(x) for x in np.asarray(trace.average.x)]) <= violation_bound).all()
    assert errors[-1] / errors[STEPS // 2 - 1] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_lalm_converges_linearly_near_a_nondegenerate_solution(seed):
    p = instance(seed, 10.0)
    path = np.asarray(pds.run(p.problem, pds.LALM(1, 0.5, 0.5, initial_eta=1), STEPS).last.x)
    assert_allclose(path[-1], p.x, atol=1e-4)
    moves = np.linalg.norm(np.diff(path, axis=0), axis=1)
    # Each factor of 1000 takes about as many steps as the one before.
    crossings = [np.flatnonzero(moves > level)[-1] for level in (1e-4, 1e-7, 1e-10)]
    assert crossings[-1] < STEPS - 10
    assert np.diff(crossings)[1] == pytest.approx(np.diff(crossings)[0], rel=0.3)


def test_blalm_updates_and_averages_as_the_paper_does_with_uneven_blocks():
    p, key, n, steps = instance(0, 0.4), jax.random.key(1), 3, 40
    order = np.ravel(jax.vmap(lambda step: draw(key, step, (n,), n))(jnp.arange(steps)))
    path = np.array([x for x, _ in p.iterate(np.array_split(range(N), n), order, 1, 0.3, 0.1, [1.0] * n)])
    k = np.arange(len(path))[:, None]
    averages = (path + (path.cumsum(0) - path) / n) / (1 + k / n)
    # The objective and the equalities are plain functions here, and only the inequalities are maintained.
    functions = dict(inequality=p.problem.inequality, equality=lambda x: p.A @ x - p.b)
    mixed = pds.Problem(lambda x: p.problem.objective(x), np.zeros(N), bounds=(-0.4, 0.4), **functions)
    trace = pds.run(mixed, pds.BLALM(n, 1, 0.3, 0.1, key=key, initial_eta=1), steps)
    assert_allclose(trace.last.x, path[n - 1 :: n], atol=1e-9)
    assert_allclose(trace.average.x, averages[n - 1 :: n], atol=1e-9)


def test_blalm_meets_theorem_4_2_in_the_mean():
    p, n, beta, eta = instance(1, 0.4), N, 0.5, 40.0
    run = lambda key: pds.run(p.problem, pds.BLALM(n, beta, eta=eta, key=key), STEPS, record_every=20)
    trace = jax.vmap(run)(jax.random.split(jax.random.key(0), 16))
    start = (1 - 1 / n) * (beta / 2 * p.b @ p.b - p.optimum) + eta / 2 * p.x @ p.x
    factor, y = 1 / (1 + trace.steps[0] - 1 / n), np.linalg.norm(p.y)
    errors = np.abs(trace.average.objective.mean(0) - p.optimum)
    violations = np.apply_along_axis(p.infeasibility, -1, trace.average.x).mean(0)
    assert (errors <= factor * (start + 2 * y**2 / beta + 4 * p.z @ p.z / beta)).all()
    assert (violations <= factor * (start + (1 + y) ** 2 / (2 * beta) + np.sum((1 + p.z) ** 2) / beta)).all()
    assert_allclose(trace.last.objective[:, -1], p.optimum, atol=1e-4)


def test_a_block_update_multiplies_only_by_the_blocks_columns():
    def products(jaxpr, inside):
        for eqn in jaxpr.eqns:
            if inside and eqn.primitive.name == "dot_general":
                yield max(var.aval.size for var in eqn.invars)
            is_pass = eqn.primitive.name == "scan" and eqn.params["length"] == 20
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from products(inner, inside or is_pass)

    problem = pds.problems.basis_pursuit(np.ones((30, 100)), np.ones(30), 0.1)
    jaxpr = jax.make_jaxpr(lambda: pds.run(problem, pds.BLALM(20, 1), 1))()
    assert max(products(jaxpr.jaxpr, False)) == 30 * 5


def test_alm_takes_exact_steps_and_has_their_derivative():
    p, (beta, rho) = instance(0, 0.4), (2.0, 1.5)

    def by_formula(b):
        y = np.zeros(2)
        for _ in range(5):
            x = np.linalg.solve(p.Q[0] + beta * p.A.T @ p.A, (beta * b - y) @ p.A - p.c[0])
            y = y + rho * (p.A @ x - b)
        return x

    def by_alm(b):
        rows = dict(equality=lambda x: p.A @ x - b, inequality=lambda x: x.sum() - 1000)
        problem = pds.Problem(lambda x: x @ (p.Q[0] @ x / 2 + p.c[0]), np.zeros(N), **rows)
        return (pds.run(problem, pds.ALM(beta, rho), 5).last.x[-1],) * 2

    jacobian, x = jax.jacrev(by_alm, has_aux=True)(p.b)
    assert_allclose(x, by_formula(p.b), atol=1e-10)
    assert_allclose(jacobian.T, [by_formula(p.b + e) - by_formula(p.b) for e in np.eye(2)], atol=1e-8)


@pytest.mark.parametrize("method", [pds.LALM, functools.partial(pds.BLALM, 2)], ids=["LALM", "BLALM"])
@pytest.mark.long
def test_a_run_with_fixed_steps_has_a_reverse_derivative(method):
    def loss(scale):
        rows = pds.Composite(lambda u, x: u @ u - scale, scale * np.eye(3))
        problem = pds.Problem(lambda x: jnp.sum((x - 2) ** 2), np.zeros(3), inequality=rows)
        return pds.run(problem, method(scale, eta=30 * scale), 20).average.x[-1].sum()

    values, slopes = jax.vmap(jax.value_and_grad(loss))(jnp.array([1 - 1e-6, 1, 1 + 1e-6]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("method", [pds.LALM(), pds.BLALM(3), pds.ALM()], ids=lambda m: type(m).__name__)
@pytest.mark.long
def test_defaults_cope_with_every_kind_of_row_and_with_units_in_float32(method):
    target = np.random.default_rng(0).standard_normal((3, 2)).astype(np.float32) * 2
    u, w = cp.Variable((3, 2)), cp.Variable()
    cost = cp.sum_squares(u - target) - cp.log(w) + cp.sum(cp.norm(u, axis=1)) / 2 + cp.abs(u[0, 0] - w)
    cp.Problem(cp.Minimize(cost), [cp.norm(u[:, 1]) <= 1, cp.sum(u) + w == 1]).solve(cp.CLARABEL)

    def last(unit):
        problem = pds.Problem(
            lambda x: unit * (jnp.sum((x["u"] - target) ** 2) - jnp.log(x["w"])),
            dict(u=np.zeros((3, 2), np.float32), w=np.float32(0)),
            equality=lambda x: x["u"].sum() + x["w"] - 1,
            inequality=lambda x: x["w"] - jnp.inf,
            within=(lambda x: x["u"][:, 1], pds.sets.Ball(1)),
            penalty=(lambda x: x["u"][0, 0] - x["w"], pds.prox.L1(unit)),
            regularizer=dict(u=pds.prox.L2(unit / 2), w=None),
            bounds=(dict(u=None, w=0), None),
        )
        steps = 40 if isinstance(method, pds.ALM) else 2000
        return pds.run(problem, method, steps, record_every=steps).last.x

    for x in map(last, np.float32([1e-5, 1, 1e5])):
        assert x["u"].dtype == np.float32
        assert_allclose(np.append(x["u"], x["w"]), np.append(u.value, w.value), atol=2e-4)


@pytest.mark.parametrize("method", [pds.LALM, functools.partial(pds.BLALM, 1)], ids=["LALM", "BLALM"])
def test_a_step_to_a_finite_value_without_a_slope_is_shortened(method):
    problem = pds.Problem(lambda x: 5 * x - jnp.sqrt(x), 9.0, bounds=(0, None))
    path = pds.run(problem, method(initial_eta=0.5), 200).last.x
    assert path.min() > 0 and path[-1] == pytest.approx(0.01)


def test_backtracking_is_fooled_neither_by_cancellation_nor_by_a_domain():
    @jax.jit
    def search(x, eta, offset):
        smooth = lambda x: (jnp.sum(offset + x - jnp.log(x)) - offset - 1, ())
        here = Trial(x, *smooth(x), eta)
        return backtrack(smooth, lambda v, _: v, here, 1 - 1 / x)

    assert search(jnp.array([1 + 1e-5]), jnp.array(2.5), 1e9).eta == 2.5
    from_far = search(jnp.array([3.0]), jnp.array(1e-3), 0.0)
    assert 0 < from_far.x[0] < 3 and np.isfinite(from_far.value)


def test_a_float32_mean_keeps_its_digits():
    add = lambda mean, k: (mean.add(1 + 1 / k), None)
    counts = np.arange(1, 10**6 + 1, dtype=np.float32)
    mean, _ = jax.lax.scan(add, Mean.empty(np.float32(0)), counts)
    assert mean.value(0.0) == pytest.approx(1 + np.mean(1 / counts.astype(float)), abs=3e-7)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: pds.LALM(beta=-1), "LALM: beta must be positive"),
        (lambda: pds.LALM(eta=np.inf), "eta must be positive and finite"),
        (lambda: pds.LALM(eta=[1, 2]), "vmap"),
        (lambda: pds.LALM(eta=1, initial_eta=1), "only one"),
        (lambda: pds.ALM(1, rho_z=5), "rho_z"),
        (lambda: pds.ALM("big"), "beta must be a number"),
        (lambda: pds.BLALM(2.5), "blocks"),
        (lambda: pds.BLALM(2, key=0), "jax.random.key"),
        (lambda: pds.run(pds.Problem(None, np.ones(3)), pds.BLALM(2, eta=np.ones(3)), 1), "2 blocks"),
        (
            lambda: pds.run(pds.Problem(None, np.ones(3), regularizer=pds.sets.Simplex()), pds.BLALM(2), 1),
            "fewer blocks, or LALM",
        ),
    ],
)
def test_bad_parameters_are_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_whole_numbers_are_data():
    assert jax.tree.structure(pds.LALM(1, eta=40)) == jax.tree.structure(pds.LALM(2, eta=0.5))
