"""Derivatives of solutions, against finite differences and closed forms.

Compilation dominates, so every kind of constraint, term and set is one part of a single problem.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve import prox, sets

MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}
both_modes = pytest.mark.parametrize("mode", [pytest.param("forward", marks=pytest.mark.long), "reverse"])


class Cusp(prox.Term):
    """A user's term whose kink moves with its parameter: `|u - centre|_1`."""

    coupled_axes = 0

    def __init__(self, centre):
        self.centre = centre

    def value(self, u):
        return jnp.abs(u - self.centre).sum()

    def prox(self, v, step):
        return v - jnp.clip(v - self.centre, -step, step)


class Halfspace(sets.Set):
    """A user's set: the entries sum to at most `limit`."""

    def __init__(self, limit):
        self.limit = limit

    def project(self, v):
        return v - jnp.maximum(v.sum() - self.limit, 0) / v.size


# Each term as a function of its parameter, and a point from which it is pulled onto a kink or a face.
VECTOR = np.array([2.0, 0.3, -1.6])
TERMS = {
    "L1": (prox.L1, VECTOR),
    "Hinge": (prox.Hinge, VECTOR),
    "L2": (prox.L2, np.array([[2.0, -1], [0.1, 0.2]])),
    "LInf": (prox.LInf, VECTOR),
    "Nuclear": (prox.Nuclear, np.array([[2.0, 0.2, 1], [0.9, 0.3, 0.4]])),
    "Cusp": (Cusp, np.array([3.0, 0.5, -1.6])),
    "Box": (lambda p: sets.Box(-p, jnp.array([p, jnp.inf, jnp.inf])), VECTOR),
    "Ball": (sets.Ball, np.array([[2.0, -1], [0.1, 0.2]])),
    "Simplex": (sets.Simplex, np.array([1.0, 0.8, -1])),
    "SecondOrderCone": (lambda p: sets.SecondOrderCone(), np.array([[2.0, -1, 1], [0, 0, 1], [0.1, 0, -1]])),
    "PSDCone": (lambda p: sets.PSDCone(), np.diag([1.0, 1, -1])),
    "Halfspace": (lambda p: Halfspace(p / 2), np.abs(VECTOR)),
}
SMOOTH = ["inequality", "equality", "bounds", "L1 and bounds", "Ball and bounds"]
REGULARIZERS = ["L2", "Nuclear", "Cusp", "Simplex"]
ROWS = [name for name in TERMS if name not in REGULARIZERS]
TARGETS = {
    "regularizer": {name: TERMS[name][1] for name in REGULARIZERS},
    "rows": {name: TERMS[name][1] for name in ROWS},
    "smooth": dict.fromkeys(SMOOTH, VECTOR),
}
PARTS = [(group, name) for group, targets in TARGETS.items() for name in targets]
START = np.array([0.8, 0.0, 0.0])  # the terms' parameter, a move of the targets, and a tilt of the rows


def everything(theta):
    """Each part of x is drawn to its target, and held back by one term, set or constraint."""
    p, move, tilt = theta
    target, unravel = ravel_pytree(TARGETS)
    rng = np.random.default_rng(0)
    target, weights = target + move * rng.normal(size=target.size), 1 + tilt * rng.normal(size=target.size)

    def cost(x, weights):
        return weights @ (ravel_pytree(x)[0] - target) ** 2 / 2

    def rows_of(name):
        return lambda x, _: x["rows"][name] + tilt * (1 + jnp.flip(x["rows"][name]))

    def inequality(x, _):
        u = x["smooth"]["inequality"]
        return jnp.stack([jnp.exp(u + tilt).sum() - 4 * p, u[0] - 9, u[1] - jnp.inf])

    pairs = [(rows_of(name), TERMS[name][0](p)) for name in ROWS]
    smooth = lambda values: {"regularizer": None, "rows": None, "smooth": dict(zip(SMOOTH, values))}
    terms = smooth([None, None, None, prox.L1(p / 2), sets.Ball(1.5 * p)])
    return pds.Problem(
        cost,
        unravel(jnp.zeros(target.size)),
        params=weights,
        inequality=inequality,
        equality=lambda x, _: x["smooth"]["equality"] @ jnp.array([1, tilt, -2]) - p,
        within=[pair for pair in pairs if isinstance(pair[1], sets.Set)],
        penalty=[pair for pair in pairs if not isinstance(pair[1], sets.Set)],
        bounds=(smooth([None, None, -p, -p, -jnp.inf]), smooth([None, None, p, jnp.inf, p / 2])),
        regularizer=terms | {"regularizer": {name: TERMS[name][0](p) for name in REGULARIZERS}},
    )


def outputs(theta):
    solution = pds.solve(everything(theta), pds.RescaledLALM(), tol=1e-11, max_steps=5000)
    return solution.x, solution.multipliers, solution.objective


def central_differences(fn, theta, h=1e-5):
    pairs = [(fn(theta + move), fn(theta - move)) for move in h * np.eye(theta.size)]
    slopes = [jax.tree.map(lambda a, b: (np.array(a) - np.array(b)) / (2 * h), *pair) for pair in pairs]
    return jax.tree.map(lambda *columns: np.stack(columns, -1), *slopes)


@functools.cache
def jacobians(mode):
    return central_differences(outputs, START) if mode == "differences" else MODES[mode](outputs)(START)


@both_modes
@pytest.mark.parametrize(("group", "name"), PARTS)
def test_each_part_of_the_solution(mode, group, name):
    expected = jacobians("differences")[0][group][name]
    assert np.abs(expected).max() > 0.05
    assert_allclose(jacobians(mode)[0][group][name], expected, atol=1e-5)


@both_modes
@pytest.mark.parametrize("kind", ["inequality", "equality", "within", "penalty", "bounds"])
def test_each_kind_of_multiplier(mode, kind):
    found, expected = (ravel_pytree(getattr(jacobians(how)[1], kind))[0] for how in (mode, "differences"))
    assert np.abs(expected).max() > 0.05
    assert_allclose(found, expected, atol=1e-5)


@both_modes
def test_the_objective(mode):
    assert_allclose(jacobians(mode)[2], jacobians("differences")[2], atol=1e-5)


@pytest.mark.parametrize("name", ["PSDCone", "Nuclear"])
@pytest.mark.parametrize("outer", MODES)
def test_second_derivatives_at_repeated_eigenvalues(name, outer):
    term, rng = TERMS[name][0](0.5), np.random.default_rng(0)
    matrix = np.diag([1.0, 1, -1, -1] if name == "PSDCone" else [1.0, 1, 0, 0])
    moves, weights = rng.normal(size=(2, 4, 4, 2))
    slope = jax.grad(lambda t: jnp.sum(weights[..., 0] * term.prox(matrix + moves @ t, 1.0)))
    expected = central_differences(jax.jit(slope), np.zeros(2))
    assert_allclose(jax.jit(MODES[outer](slope))(np.zeros(2)), expected, atol=1e-6)


@pytest.mark.long
def test_hessians_of_the_solution_and_the_objective():
    def of(theta):
        """The point of a disc that is nearest to (a, 2), found by the solver and in closed form."""
        target, radius = jnp.array([theta[0], 2.0]), theta[1]
        cost = lambda x: jnp.sum((x - target) ** 2)
        problem = pds.Problem(cost, jnp.zeros(2), within=(lambda x: x, sets.Ball(radius)))
        solution, nearest = pds.solve(problem, pds.RescaledLALM(), tol=1e-11), target / jnp.hypot(*target)
        return jnp.array([[solution.x[0], solution.objective], [radius * nearest[0], cost(radius * nearest)]])

    found, expected = jax.jit(jax.hessian(of))(jnp.array([1.0, 0.7]))
    assert_allclose(found, expected, atol=1e-7)


def test_a_run_is_differentiated_by_unrolling():
    def gap(theta):
        eta, beta, limit = theta
        problem = pds.Problem(
            lambda x: jnp.sum((x - VECTOR) ** 2),
            jnp.zeros(3),
            inequality=lambda x: x @ x - limit,
            bounds=(None, jnp.array([1, jnp.inf, jnp.inf])),
            regularizer=prox.L1(limit / 4),
        )
        return pds.run(problem, pds.LALM(beta=beta, eta=eta), 12, record_every=4).last.objective.sum()

    theta = np.array([9.0, 0.3, 1.5])
    expected = central_differences(jax.jit(gap), theta)
    for mode in MODES.values():
        assert_allclose(jax.jit(mode(gap))(theta), expected, rtol=1e-6)
