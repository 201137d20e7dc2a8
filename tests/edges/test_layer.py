"""The CVXPY layer, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import long
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.cvxpy import Layer

TIGHT = dict(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def quadratic():
    P, G, cap = (
        cp.Parameter((3, 3), PSD=True),
        cp.Parameter((2, 3), sparsity=[(0, 0, 1), (0, 2, 1)]),
        cp.Parameter(),
    )
    x, top = cp.Variable(3), cp.Variable(bounds=[-1, cap])
    problem = cp.Problem(
        cp.Maximize(np.array([4, 3, 5]) @ x - cp.quad_form(x, P) + cap), [G @ x <= 1, x[0] == x[1], x <= top]
    )
    return problem, [P, G, cap], [x], [np.eye(3) + 0.2, np.array([[3.0, 0, 1], [0, 1, 0]]), 0.9]


def conic():
    C, a = cp.Parameter((2, 2), symmetric=True), cp.Parameter(3)
    X, w = cp.Variable((2, 2), PSD=True), cp.Variable(3, nonneg=True)
    rows = [
        cp.trace(X) == 1,
        cp.SOC(X[0, 0] + 0.1, w),
        cp.PowCone3D(w[0], w[1], 2 * w[2], 0.3),
        X >> 0.1 * np.eye(2),
    ]
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X) - a @ w - cp.sum(cp.entr(w))), rows)
    return problem, [C, a], [X, w], [np.array([[3.0, 1], [1, -1]]), np.array([1.0, 2, 3])]


def geometric():
    x, area, power = cp.Variable(2, pos=True), cp.Parameter(pos=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x[0] ** power * x[1]), [x[0] + 2 * x[1] <= area])
    return problem, [area, power], [x], [3.0, 0.5]


def by_clarabel(problem, parameters, variables, values, gp):
    for parameter, value in zip(parameters, values):
        parameter.value = value
    problem.solve(gp=gp, **TIGHT)
    return [variable.value for variable in variables]


@pytest.mark.filterwarnings("ignore:.*(sparse|inaccurate)")
@pytest.mark.parametrize("model", [long(quadratic), conic, long(geometric)])
def test_values_duals_and_derivatives_are_those_of_cvxpy(model):
    (problem, parameters, variables, values), gp = model(), model is geometric
    layer = Layer(problem, parameters, variables, gp=gp, tol=1e-8, method=pds.NewtonALM())
    moves = [np.asarray(value) * (0.5 + k) + 0.3 * (np.asarray(value) != 0) for k, value in enumerate(values)]
    found, rates = jax.jvp(layer.solve, tuple(map(jnp.asarray, values)), tuple(map(jnp.asarray, moves)))
    assert found.converged
    for ours, theirs in zip(found.variables, by_clarabel(problem, parameters, variables, values, gp)):
        assert_allclose(ours, theirs, atol=1e-5, strict=True)
    assert_allclose(found.objective, problem.value, rtol=1e-6)
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    assert_allclose(flat(found.duals), flat([row.dual_value for row in problem.constraints]), atol=1e-4)
    moved = lambda h: by_clarabel(
        problem, parameters, variables, [v + h * d for v, d in zip(values, moves)], gp
    )
    assert_allclose(flat(rates.variables), (flat(moved(1e-2)) - flat(moved(-1e-2))) / 2e-2, atol=1e-3)


def budget(**options):
    """The point of sum at most `total` that is nearest to `target`, and the price of that limit."""
    x, target, total = cp.Variable(3, nonneg=True), cp.Parameter(3, name="target"), cp.Parameter(name="total")
    limit = cp.sum(x) <= total
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [limit])
    return Layer(problem, [target, total], [x, limit.dual_variables[0]], method=pds.NewtonALM(), **options)


@pytest.mark.long
def test_an_infeasible_instance_spoils_no_other_in_float32():
    layer, target = budget(), np.array([1, 2, 3], np.float32)

    def loss(target, totals):
        found = layer.solve(target, totals)
        return found.variables[0][:, 0].sum(), found

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (by_target, by_totals), found = gradient(target, np.array([4.5, -1, 9], np.float32))
    assert found.status.tolist() == [0, pds.Status.INFEASIBLE, 0] and found.objective.dtype == np.float32
    assert_allclose(found.variables[1][::2], [0.5, 0], atol=1e-3)
    assert_allclose(by_totals, [1 / 3, 0, 0], atol=1e-3)
    assert_allclose(by_target, [5 / 3, -1 / 3, -1 / 3], atol=1e-3)


@pytest.mark.long
def test_a_warm_started_scan_exports_with_no_callback():
    layer, target = budget(), jnp.array([1.0, 2, 3])

    def sweep(totals):
        def tick(earlier, total):
            found = layer.solve(target, total, warm_start=earlier)
            return found, found.solution.steps

        return jax.lax.scan(tick, layer.cold_start(target, 0.0), totals)

    exported = jax.export.export(jax.jit(sweep))(jnp.zeros(2))
    assert "python_cpu_callback" not in exported.mlir_module()
    last, steps = exported.call(jnp.array([4.5, 4.5]))
    assert steps[0] > 0 == steps[1]
    assert_allclose(last.variables[0], target - 0.5, atol=1e-5)


@pytest.mark.long
def test_the_value_has_a_hessian():
    layer = budget()
    assert_allclose(
        jax.hessian(lambda total: layer.solve(jnp.array([1.0, 2, 3]), total).objective)(4.5), 1 / 3, atol=1e-5
    )


def test_mistakes_are_named():
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    plain = cp.Problem(cp.Minimize(cp.square(x - a) + b * x))
    with pytest.raises(ValueError, match=r"not DPP, because of .*a \* b"):
        Layer(cp.Problem(cp.Minimize(x), [x >= a * b]), [a, b], [x])
    with pytest.raises(ValueError, match=r"lacks \['b'\]"):
        Layer(plain, [a], [x])
    with pytest.raises(ValueError, match=r"variables has \['z'\]"):
        Layer(plain, [a, b], [cp.Variable(name="z")])
    with pytest.raises(ValueError, match="Pass gp=True"):
        Layer(*geometric()[:3])
    with pytest.raises(TypeError, match="'target', 'total'.*got 1"):
        budget()(np.ones(3))
    with pytest.raises(ValueError, match=r"parameter target has shape \(4,\)"):
        budget()(np.ones(4), 1.0)
    with pytest.raises(ValueError, match="batch axes must have one length"):
        budget()(np.ones((2, 3)), np.ones(5))


@pytest.mark.filterwarnings("ignore:.*in log")
@pytest.mark.long
def test_bounds_squares_and_entropies_are_presolved_and_keep_values_duals_and_slopes():
    rng, x, p, q = np.random.default_rng(0), cp.Variable(3), cp.Variable(4), cp.Variable(4, nonneg=True)
    R, prior, weight, cap = cp.Parameter((4, 3)), cp.Parameter(4), cp.Parameter(nonneg=True), cp.Parameter(3)
    cost = cp.sum_squares(R @ x - p + 2) - weight * cp.sum(cp.log(1.3 - 2 * q)) - cp.sum(cp.entr(p))
    cost += cp.sum(cp.kl_div(p, q)) + cp.sum(cp.rel_entr(q, prior))
    rows = [2 * x <= cap, x >= -0.4, x[0] >= -0.3, p >= 0.15, q >= 0.21, cp.sum(p) == 1]
    problem, parameters = cp.Problem(cp.Minimize(cost), rows), [R, prior, weight, cap]
    values = [rng.normal(size=(4, 3)), rng.uniform(0.2, 4, 4), np.array(0.3), np.array([0.1, 0.2, 3])]
    moves = [rng.normal(size=value.shape) for value in values]

    def by_clarabel(step):
        for parameter, value, move in zip(parameters, values, moves):
            parameter.value = value + step * move
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return np.hstack([problem.value, x.value, p.value, q.value, *(row.dual_value for row in rows)])

    def ours(*values):
        found = layer.solve(*values)
        assert found.solution.x.shape == (11,) and len(found.solution.multipliers.within) == 1
        return jnp.hstack([found.objective, *found.variables, *found.duals])

    layer = pds.cvxpy.Layer(problem, parameters, [x, p, q], tol=1e-9)
    found, slope = jax.jvp(ours, values, moves)
    assert_allclose(found, by_clarabel(0), atol=1e-4)
    assert_allclose(slope, (by_clarabel(3e-3) - by_clarabel(-3e-3)) / 6e-3, atol=1e-2)
    with pytest.warns(pds.ConvergenceWarning):
        assert layer.solve(*values[:3], np.full(3, -1.0)).status == pds.Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_an_entropy_layer_is_the_softmax_however_sharp(dtype):
    p, score = cp.Variable(20, bounds=[0, 2]), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(score @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    scores = np.geomspace(0.01, 1000, 24)[:, None] * np.random.default_rng(0).normal(size=(24, 20))
    layer, move = Layer(problem, [score], [p]), np.cos(scores)
    found = jax.jvp(lambda s: layer(s)[0], [scores.astype(dtype)], [move.astype(dtype)])
    exact = jax.jvp(jax.nn.softmax, [scores], [move])
    assert_allclose(found, exact, atol=3e-3 if dtype == np.float32 else 3e-5)
