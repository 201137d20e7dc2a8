"""The default method on every part of a problem, and on the faults that users of other solvers report."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROUTES, distance_to, solved, three_flows, under_a_plane, unsolved
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import pdsolve as pds

CAPACITY = np.array([10.0, 8, 8])


@pytest.mark.parametrize("dtype, accuracy", [("f8", 1e-5), ("f4", 2e-3)])
def test_the_papers_network(dtype, accuracy):
    solution = solved(three_flows(CAPACITY.astype(dtype)))
    assert_allclose(solution.x, [2, 3.2, 4.8], atol=accuracy)
    assert_allclose(solution.multipliers.inequality, [0.5, 0, 0.125], atol=accuracy)
    assert {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"} == {np.dtype(dtype)}
    assert "SOLVED after" in str(solution) and "-7.725" in str(solution) and len(str(solution)) < 300


def everything(d):
    def objective(z, p):
        return (
            jnp.sum((p["C"] @ z["u"] - p["y"]) ** 2)
            + distance_to(p["M"])(z["S"])
            + distance_to(p["t"])(z["w"])
        )

    return pds.Problem(
        objective,
        {"u": jnp.zeros(4), "w": jnp.zeros(3), "S": jnp.zeros((2, 2))},
        params=d,
        inequality=lambda z, p: {
            "size": z["u"] @ z["u"] - 1,
            "soft": jax.nn.logsumexp(z["u"] + z["w"][0]) - 1.7,
        },
        equality=lambda z, p: z["u"][0] - z["S"][0, 1],
        within=[
            (lambda z, p: z["S"], pds.sets.PSDCone()),
            (lambda z, p: jnp.append(z["u"][:2], z["w"][1]), pds.sets.SecondOrderCone()),
        ],
        penalty=(lambda z, p: jnp.diff(z["u"]), pds.prox.Hinge(0.5)),
        bounds=({"u": -0.4, "w": None, "S": None}, {"u": None, "w": 0.5, "S": None}),
        regularizer={"u": pds.prox.L1(0.3), "w": pds.sets.Simplex(), "S": None},
    )


def test_every_part_at_once_matches_cvxpy():
    rng = np.random.default_rng(0)
    shapes = dict(C=(6, 4), y=(6,), M=(2, 2), t=(3,))
    for _ in range(4):
        d = {key: 2 * rng.normal(size=shape) for key, shape in shapes.items()}
        u, w, S = cp.Variable(4), cp.Variable(3), cp.Variable((2, 2), PSD=True)
        cost = (
            cp.sum_squares(d["C"] @ u - d["y"])
            + (cp.sum_squares(S - d["M"]) + cp.sum_squares(w - d["t"])) / 2
        )
        cost += 0.5 * cp.sum(cp.pos(cp.diff(u))) + 0.3 * cp.norm1(u)
        rows = [cp.log_sum_exp(u + w[0]) <= 1.7, u[0] == S[0, 1], u >= -0.4, w <= 0.5, cp.sum_squares(u) <= 1]
        rows += [cp.norm(u[:2]) <= w[1], w >= 0, cp.sum(w) == 1]
        best = cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")

        solution = solved(everything(d), tol=1e-8)
        assert_allclose(solution.objective, best, rtol=1e-6)
        assert_allclose(solution.x["u"], u.value, atol=1e-3)
        y = solution.multipliers
        assert_allclose([y.inequality["soft"], y.equality], [r.dual_value for r in rows[:2]], atol=5e-3)
        assert_allclose(y.bounds["u"], -rows[2].dual_value, atol=5e-3)
        assert [part.shape for part in y.within] == [(2, 2), (3,)] and y.penalty.shape == (3,)
        assert solution.x["u"].min() >= -0.4 and solution.x["w"].max() <= 0.5


def test_random_qps_meet_the_optimality_conditions():
    rng = np.random.default_rng(1)
    root, A = rng.normal(size=(200, 8, 5)), rng.normal(size=(200, 6, 8))
    P, q, b = root @ root.transpose(0, 2, 1), 3 * rng.normal(size=(200, 8)), rng.uniform(0, 1, (200, 6))
    build = lambda d: pds.problems.qp(d[0], d[1], d[2], u=d[3], bounds=(-1, 1))
    solution = pds.solve_batch((P, q, A, b), build=build, tol=1e-8)
    x, y, z = map(np.asarray, (solution.x, solution.multipliers.within, solution.multipliers.bounds))
    slack = b - np.einsum("kij,kj->ki", A, x)
    assert_allclose(np.einsum("kij,kj->ki", P, x) + q + np.einsum("ki,kij->kj", y, A) + z, 0, atol=1e-6)
    assert slack.min() >= -1e-7 and y.min() >= 0 and abs(y * slack).max() <= 1e-6
    assert abs(x).max() <= 1 and abs(abs(z) - z * x).max() <= 1e-6


def test_stepping_one_at_a_time_is_the_method_that_solve_runs():
    problem, method = three_flows(CAPACITY), pds.RescaledLALM()
    solution = solved(problem, method, tol=1e-5)
    trace = pds.run(problem, method, int(solution.steps), record_every=5, record=lambda x: ROUTES @ x)
    assert trace.steps[-1] == solution.steps
    assert_allclose(trace.last.x[-1], solution.x, rtol=1e-7)
    assert_allclose(trace.last.recorded, trace.last.x @ ROUTES.T)


def monotone_fit(data):
    return pds.Problem(distance_to(data), 0 * data, inequality=lambda x: -jnp.diff(x), bounds=(0.2, 0.8))


def test_relaxed_steps_are_fewer_and_the_same_one_at_a_time(monkeypatch):
    data = np.linspace(0, 1, 60) + np.random.default_rng(0).normal(size=60) / 3
    problem, method = monotone_fit(data), pds.RescaledLALM()
    relaxed = solved(problem, method)
    assert_allclose(relaxed.x, np.clip(isotonic_regression(data).x, 0.2, 0.8), atol=1e-5)
    trace = pds.run(problem, method, int(relaxed.steps), record_every=3)
    assert_allclose(trace.last.x[-1], relaxed.x, atol=1e-6)
    assert trace.last.x.min() >= 0.2 and trace.last.x.max() <= 0.8

    class Plain(pds.RescaledLALM):
        """A class of its own is traced anew."""

    monkeypatch.setattr("pdsolve.methods.rescaled.method._RELAXATION", 1)
    assert solved(problem, Plain()).steps > relaxed.steps


@pytest.mark.long
def test_a_swinging_balance_shortens_total_variation(monkeypatch):
    rng, u = np.random.default_rng(0), cp.Variable((16, 16))
    images = np.kron(rng.uniform(0, 255, (8, 4, 4)), np.ones((4, 4))) + 20 * rng.normal(size=(8, 16, 16))

    def denoise(image):
        variation = lambda u: jnp.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]).sum()
        return pds.Problem(lambda u: variation(u) + 0.01 * jnp.sum((u - image) ** 2), jnp.zeros((16, 16)))

    swung = pds.solve_batch(images, build=denoise, method=pds.RescaledLALM())
    best = cp.Problem(cp.Minimize(cp.tv(u) + 0.01 * cp.sum_squares(u - images[0]))).solve("CLARABEL")
    assert swung.converged.all()
    assert_allclose(swung.objective[0], best, rtol=1e-6)

    class Plain(pds.RescaledLALM):
        """A class of its own is traced anew."""

    monkeypatch.setattr("pdsolve.methods.rescaled.method._sums_norms", lambda form: False)
    assert pds.solve_batch(images, build=denoise, method=Plain()).steps.sum() > swung.steps.sum()


@pytest.mark.long
def test_warm_starts_as_the_carry_of_a_scan():
    capacities = CAPACITY * np.array([1, 1, 1.001, 0.5])[:, None]

    def control(earlier, capacity):
        solution = pds.solve(three_flows(capacity), warm_start=earlier)
        return solution, (solution.x, solution.steps)

    with jax.checking_leaks():
        last, (x, steps) = jax.lax.scan(control, pds.cold_start(three_flows(CAPACITY)), capacities)
    assert_allclose(x, capacities[:, :1] * [0.2, 0.32, 0.48], atol=1e-4)
    assert last.converged and steps[1] == 0 and steps[2] <= steps[0]
    chex.assert_trees_all_equal_shapes_and_dtypes(last, pds.cold_start(three_flows(CAPACITY)))


def test_a_warm_start_from_newton_steps_skips_the_first_stage():
    earlier = solved(three_flows(CAPACITY), pds.NewtonALM())
    again = jax.jit(lambda capacity: pds.solve(three_flows(capacity), warm_start=earlier))
    same, moved = again(CAPACITY), again(1.01 * CAPACITY)
    assert same.converged and same.steps == 0
    assert moved.converged and 0 < moved.steps < pds.RescaledLALM.period
    assert_allclose(moved.x, [2.02, 3.232, 4.848], atol=1e-4)


def test_a_postponed_test_keeps_the_budget_and_comes_within_six_blocks():
    class Restless(pds.RescaledLALM):
        def is_unsettled(self, form, state, tol):
            return jnp.ones((), bool)

    problem, period = under_a_plane(np.array([2.0, 1])), Restless.period
    assert solved(problem, Restless()).steps == 6 * period
    assert solved(problem, Restless(), max_steps=4 * period + 1).steps == 4 * period


def test_a_start_of_ones_own_is_tested_before_the_first_step():
    problem = under_a_plane(np.array([2.0, 1]))
    blank = pds.cold_start(problem)
    start = blank.replace(x=[1, 0], multipliers=blank.multipliers._replace(inequality=1.0))
    assert solved(problem, warm_start=start).steps == 0
    with pytest.raises(ValueError, match="warm_start"):
        pds.solve(three_flows(CAPACITY), warm_start=start)


def general(d):
    """A diagonal QP with every kind of row, so that one program serves many cases."""
    return pds.Problem(
        lambda x: d["h"] @ (x - d["t"]) ** 2 / 2 + d["c"] @ x,
        d["x0"],
        inequality=lambda x: d["A"] @ x - d["b"],
        equality=lambda x: d["E"] @ x - d["e"],
        bounds=(d["lower"], d["upper"]),
    )


def case(dtype="f8", **given):
    defaults = dict(h=[1, 1], t=[1, 3], c=[0, 0], x0=[0, 0], A=np.zeros((2, 2)), b=[0, 0], E=np.zeros((2, 2)))
    defaults |= dict(e=[0, 0], lower=[-np.inf] * 2, upper=[np.inf] * 2)
    return {key: np.array(value, dtype) for key, value in (defaults | given).items()}


@pytest.mark.parametrize("dtype, accuracy", [("f8", 1e-5), ("f4", 2e-3)])
@pytest.mark.parametrize(
    "data, answer",
    [
        pytest.param({}, [1, 3], id="zero rows"),
        pytest.param(dict(b=[-1e-17, 0]), [1, 3], id="a constant row that is off by rounding"),
        pytest.param(dict(h=[0, 0], E=[[1, 1], [1, -1]], e=[3, 1]), [2, 1], id="a zero objective"),
        pytest.param(dict(h=[1, 0], x0=[0, 7]), [1, 7], id="an unused variable"),
        pytest.param(dict(E=[[1, 1], [3, 3]], e=[2, 6]), [0, 2], id="repeated rows"),
        pytest.param(
            dict(lower=[2, -9], upper=[2, 9], A=[[1, 1], [0, 0]], b=[3, 0]), [2, 1], id="a fixed variable"
        ),
        pytest.param(dict(A=np.eye(2), b=[np.inf, 1]), [1, 1], id="an infinite right-hand side"),
        pytest.param(
            dict(h=[0, 0], c=[-1, -1], A=[[1, 2], [3, 1]], b=[4, 1e20], lower=[0, 0]), [4, 0], id="1e20"
        ),
        pytest.param(dict(t=[0, 0], x0=[5, -2]), [0, 0], id="a minimum at the origin"),
        pytest.param(dict(A=[[1, 0.5], [-0.5, 1]]), [0, 0], id="the tip of a cone"),
        pytest.param(dict(h=[0, 0], c=[1, 2], A=[[-1, 0], [0.3, -1]]), [0, 0], id="a homogeneous LP"),
    ],
)
def test_degenerate_data(data, answer, dtype, accuracy):
    assert_allclose(solved(general(case(dtype, **data))).x, answer, atol=accuracy)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["objective", "row", "variable"])
@pytest.mark.parametrize(
    "data, answer",
    [
        (dict(A=[[1, 1], [0, 1]], b=[2, 1.9]), [0.1, 1.9]),
        (dict(A=np.eye(2), b=[0.999, 3.5]), [0.999, 3]),
        (dict(h=[0, 0], c=[-1, -1], A=[[1, 2], [3, 1]], b=[4, 7], lower=[0, 0]), [2, 1]),
    ],
)
def test_units_change_neither_answer_nor_status(data, answer, what, factor):
    d, unit = case(**data), np.array([factor if what == "variable" else 1, 1])
    cost, row = factor if what == "objective" else 1, np.array([factor if what == "row" else 1, 1])
    d |= dict(h=cost * d["h"] / unit**2, t=d["t"] * unit, c=cost * d["c"] / unit)
    d |= dict(A=row[:, None] * d["A"] / unit, b=row * d["b"])
    assert_allclose(solved(general(d)).x / unit, answer, atol=2e-5)


@pytest.mark.parametrize("x0", [0.0, 1e-30, 50.0])
def test_entropy_from_the_edge_of_its_domain(x0):
    scores = np.array([1.0, 0, -6])
    problem = pds.Problem(
        lambda x: x @ jnp.log(x) - scores @ x,
        np.array([x0, 1, 1]),
        equality=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    assert_allclose(solved(problem).x, jax.nn.softmax(scores), atol=1e-5)


def test_a_step_that_leaves_the_domain_is_taken_back():
    problem = pds.Problem(lambda x: 100 * x[0] + x[1] - jnp.log(x).sum(), jnp.full(2, 5.0))
    assert_allclose(solved(problem).x, [0.01, 1], rtol=1e-4)


@pytest.mark.parametrize("coupling", [lambda x: 0, lambda x: (x[1] - 4 * x[2]) ** 2])
def test_curvature_that_is_infinite_on_an_active_bound(coupling):
    objective = lambda x: jnp.sum(x**1.5) - np.array([-1, 3, 1.5]) @ x + coupling(x)
    assert_allclose(solved(pds.Problem(objective, jnp.zeros(3), bounds=(0, None))).x, [0, 4, 1], atol=1e-4)


def test_a_squared_norm_whose_gradient_jax_gives_as_nan_at_the_start():
    objective = lambda x: jnp.linalg.norm(x - np.array([2, 4])) ** 2 + jnp.linalg.norm(x) ** 2
    assert_allclose(solved(pds.Problem(objective, jnp.zeros(2))).x, [1, 2], atol=1e-5)


def test_a_function_with_only_a_reverse_rule():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, bar: (2 * x * bar,))
    problem = pds.Problem(
        lambda x: square(x - 2).sum(), jnp.zeros(2), inequality=lambda x: square(x).sum() - 2
    )
    assert_allclose(solved(problem).x, [1, 1], atol=1e-5)


@pytest.mark.parametrize("steps", [0, 7, 30])
def test_running_out_of_steps_keeps_a_finite_point(steps):
    solution = unsolved(three_flows(CAPACITY), max_steps=steps, tol=1e-14, warning="max_steps")
    assert solution.status == pds.Status.MAX_STEPS and solution.steps <= steps
    assert np.isfinite(solution.objective) and np.isfinite(solution.x).all()


def test_nan_data_is_a_status_and_ends_the_solve_at_once():
    solution = unsolved(general(case(b=[np.nan, 0])), warning="NONFINITE")
    assert solution.status == pds.Status.NONFINITE and solution.steps < 100


def test_the_top_of_a_concave_objective_is_no_solution():
    assert unsolved(general(case(h=[-1, -1], t=[0, 0])), warning="convex").status == pds.Status.NONCONVEX


def test_progress_shows_a_bar(capsys):
    solved(three_flows(CAPACITY), progress=True)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
