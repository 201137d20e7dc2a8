"""The CVXPY solver, against CVXPY's own test problems and against Clarabel."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pdsolve as pds
from pdsolve.cvxpy import PDSolve
from pdsolve.cvxpy.cones import batches, blocks_of
from pdsolve.cvxpy.solver import _problem


@pytest.mark.parametrize(
    "check",
    [
        standard.StandardTestLPs.test_lp_3,  # unbounded
        standard.StandardTestSOCPs.test_socp_3ax0,
        standard.StandardTestSOCPs.test_socp_3ax1,
        standard.StandardTestSDPs.test_sdp_1min,
        standard.StandardTestSDPs.test_sdp_1max,
    ],
    ids=lambda check: check.__name__,
)
@pytest.mark.long
def test_cvxpys_own_problems(check):
    check(PDSolve())


@pytest.mark.filterwarnings("ignore:.*dimension greater than 2")
@pytest.mark.long
def test_every_kind_of_constraint_matches_clarabel_in_float32_mode():
    rng = np.random.default_rng(0)
    x, Y, Z = cp.Variable(8, bounds=[-0.1, None]), cp.Variable((3, 3)), cp.Variable((2, 2, 2))
    balls = [cp.SOC(1 + x[k] / 10, x[:k] - rng.normal(size=k) / 4) for k in range(1, 8)]
    constraints = [cp.sum(x) == 1, x[:3] <= [0.1, 0.2, 9], *balls, Y >> x[0] * np.eye(3), Z >> 0]
    distance = sum(cp.sum_squares(v - 2 * rng.normal(size=v.shape)) for v in (x, Y, Z))
    problem = cp.Problem(cp.Maximize(3 - distance), constraints)

    def answer(**options):
        problem.solve(**options)
        duals = [dual.value for constraint in constraints for dual in constraint.dual_variables]
        return [problem.solution.opt_val, x.value, Y.value, Z.value, *duals]

    expected = answer(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    with jax.enable_x64(False):
        found = answer(solver=PDSolve(), tol=1e-9)
        assert not jax.config.jax_enable_x64
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-4, strict=True)
    assert x.value.min() == -0.1
    shapes = [y.shape for y in problem.solver_stats.extra_stats.multipliers.within]
    assert shapes[1:] == [(5, 8), (2, 3), (1, 3, 3), (2, 2, 2)]


@pytest.mark.long
def test_exponential_and_power_cones_match_clarabel_and_prove_infeasibility():
    x, t, most = cp.Variable(3), cp.Variable(2), cp.Parameter(value=2.0)
    budget = cp.sum(x) <= most
    growth = cp.ExpCone(t, np.ones(2), x[:2] + 0.5)
    means = cp.PowCone3D(x[:2], x[1:], t + 0.5, [0.3, 0.6])
    problem = cp.Problem(cp.Maximize(t @ [1, 2] + cp.sum(cp.entr(x))), [budget, growth, means, t >= -0.2])

    def answer(**options):
        problem.solve(**options)
        return [problem.solution.opt_val, x.value, budget.dual_value, *growth.dual_value, *means.dual_value]

    for ours, theirs in zip(answer(solver=PDSolve(), tol=1e-8), answer(solver=cp.CLARABEL), strict=True):
        assert_allclose(ours, theirs, atol=2e-4, strict=True)

    most.value = 0.2
    assert problem.solve(solver=PDSolve()) == -np.inf and problem.status == cp.INFEASIBLE
    # Each product is nonnegative at a feasible point, but their sum is negative even at the origin.
    assert growth.dual_residual.max() < 1e-6 and means.dual_residual.max() < 1e-6
    _, b, c = growth.dual_value
    constants = 0.2 * budget.dual_value + 0.2 * problem.constraints[-1].dual_value.sum()
    assert constants + np.sum(b + c / 2 + means.dual_value[2] / 2) < 0


def test_matrices_of_many_sizes_are_padded_with_an_identity_and_stay_symmetric():
    rng, x = np.random.default_rng(0), cp.Variable(4, value=[0.1, 0.2, -0.3, 0.7])
    matrices = [cp.reshape(rng.normal(size=(k * k, 4)) @ x, (k, k), "C") + 3 for k in (1, 2, 3, 4, 5, 6)]
    data, _, _ = cp.Problem(cp.Minimize(0), [M >> 0 for M in matrices]).get_problem_data(PDSolve())
    _, *cones = _problem(data, blocks_of(data["param_prob"])).within
    found = [np.asarray(M) for fn, _ in cones for M in fn(x.value)]
    assert len(cones) == 3 and len(found) == 5
    for padded, M in zip(found, matrices[::-1]):
        expected = block_diag(np.eye(len(padded) - M.shape[0]), (M.value + M.value.T) / 2)
        assert_allclose(padded, expected, atol=1e-14)
        assert (padded == padded.T).all()


@pytest.mark.parametrize("axes", [1, 2])
def test_many_cones_make_few_batches_and_little_padding(axes):
    sizes = np.random.default_rng(0).integers(2, 60, 500)
    cones = [np.full((size,) * axes, index) for index, size in enumerate(sizes)]
    found = batches(cones)
    assert len(found) <= 5 * axes
    for padded in (padded for batch in found for padded in batch):
        cone = cones[padded.max()]
        assert (padded >= 0).sum() == cone.size and padded.size <= 2 * cone.size
    assert sorted(padded.max() for batch in found for padded in batch) == list(range(500))


@pytest.fixture
def disc():
    """The lowest point of the unit disc along (1, 2) with x >= floor. Its solves share a compilation."""
    x, floor = cp.Variable(2), cp.Parameter(2, value=[-0.3, -2])
    return cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [x >= floor, cp.SOC(1, x)]), floor


@pytest.mark.long
def test_warm_starts_survive_a_new_solver_object(disc):
    problem, floor = disc

    def steps(**options):
        problem.solve(solver=PDSolve(pds.Auto()), **options)
        assert_allclose(problem.value, floor.value[0] - 2 * np.sqrt(1 - floor.value[0] ** 2), rtol=1e-5)
        return problem.solver_stats.num_iters

    cold = steps()
    assert cold > 0 and steps() == 0 and steps(warm_start=False) == cold
    floor.value = [-0.2, -2]
    assert steps() > 0
    assert PDSolve() == PDSolve() != PDSolve(pds.RescaledLALM())


def test_an_infinite_limit_is_no_limit_or_no_room(disc):
    problem, floor = disc
    floor.value = [-np.inf, -2]
    assert_allclose(problem.solve(solver=PDSolve()), -np.sqrt(5), rtol=1e-5)
    floor.value = [np.inf, -2]
    assert problem.solve(solver=PDSolve()) == np.inf and problem.status == cp.INFEASIBLE


def test_the_duals_of_an_infeasible_problem_prove_it(disc):
    problem, floor = disc
    floor.value = [0.9, 0.9]
    assert problem.solve(solver=PDSolve()) == np.inf and problem.status == cp.INFEASIBLE
    y, (top, z) = (constraint.dual_value for constraint in problem.constraints)
    # For a feasible x, y'(x - floor) + z'x + top would be at least 0; it is negative for every x.
    assert y.min() >= 0 and np.linalg.norm(z) <= top * (1 + 1e-6) and top < y @ floor.value
    assert_allclose(y, -z.ravel(), rtol=1e-4)


def test_running_out_of_steps_is_a_user_limit_and_verbose_shows_it(disc, capsys):
    problem, _ = disc
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=PDSolve(pds.RescaledLALM()), max_steps=2, verbose=True)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 2
    assert np.isfinite(problem.value)
    printed = capsys.readouterr().out
    assert "step        2   primal" in printed and "MAX_STEPS" in printed


def test_what_it_cannot_take(disc):
    with pytest.raises(TypeError, match="'eps'.*tol"):
        disc[0].solve(solver=PDSolve(), eps=1e-3)
    with pytest.raises(ValueError, match="tol"):
        disc[0].solve(solver=PDSolve(), tol=-1)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True) - 0.5))).solve(solver=PDSolve())


def test_without_cvxpy_the_error_names_the_extra():
    code = "import sys; sys.modules['cvxpy'] = None; import pdsolve; pdsolve.cvxpy"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert ".[cvxpy]" in result.stderr
