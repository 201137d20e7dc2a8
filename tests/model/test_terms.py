"""Each prox and projection against its definition, solved by CVXPY, and against identities."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import distance_to, solved
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.form.flat_term import FlatTerm

WEIGHTS = np.array([0.2, 1.0, 0.0])
# The term, then its value and its constraints in CVXPY, for a 3 x 3 matrix.
CASES = {
    "L1": (pds.prox.L1(WEIGHTS), lambda u: (cp.sum(cp.abs(u) @ WEIGHTS), [])),
    "Hinge": (pds.prox.Hinge(0.7), lambda u: (0.7 * cp.sum(cp.pos(u)), [])),
    "L2": (pds.prox.L2(3 * WEIGHTS), lambda u: (3 * WEIGHTS @ cp.norm(u, 2, axis=1), [])),
    "LInf": (pds.prox.LInf(4 * WEIGHTS), lambda u: (4 * WEIGHTS @ cp.norm(u, "inf", axis=1), [])),
    "Nuclear": (pds.prox.Nuclear(0.9), lambda u: (0.9 * cp.normNuc(u), [])),
    "Box": (pds.sets.Box(-0.3, None), lambda u: (0, [u >= -0.3])),
    "Ball": (pds.sets.Ball(2 * WEIGHTS), lambda u: (0, [cp.norm(u, 2, axis=1) <= 2 * WEIGHTS])),
    "Simplex": (pds.sets.Simplex(2), lambda u: (0, [u >= 0, cp.sum(u, axis=1) == 2])),
    "SecondOrderCone": (pds.sets.SecondOrderCone(), lambda u: (0, [cp.norm(u[:, :2], 2, axis=1) <= u[:, 2]])),
    "PSDCone": (pds.sets.PSDCone(), lambda u: (0, [u == u.T, u >> 0])),
}
POINTS = np.concatenate(
    [np.random.default_rng(0).normal(size=(30, 3, 3)), np.zeros((1, 3, 3)), np.ones((1, 3, 3))]
)
STEP = 0.8


def prox_of(term, points):
    return np.asarray(jax.jit(jax.vmap(lambda v: term.prox(v, STEP)))(points))


@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_match_their_definitions(name):
    term, model = CASES[name]
    for v, found in zip(POINTS[-5:], prox_of(term, POINTS[-5:])):
        u = cp.Variable((3, 3))
        value, constraints = model(u)
        best = cp.Problem(cp.Minimize(value + cp.sum_squares(u - v) / (2 * STEP)), constraints).solve(
            "CLARABEL"
        )
        assert_allclose(found, u.value, atol=5e-4)
        assert_allclose(
            term.value(jnp.asarray(found)) + np.sum((found - v) ** 2) / (2 * STEP), best, atol=1e-6
        )


@pytest.mark.parametrize("name", CASES)
def test_prox_is_firmly_nonexpansive_and_keeps_float32(name):
    term = CASES[name][0]
    moved, before = np.diff(prox_of(term, POINTS), axis=0), np.diff(POINTS, axis=0)
    assert np.all((moved * (before - moved)).sum((1, 2)) >= -1e-12)
    assert jax.eval_shape(lambda v: term.prox(v, STEP), POINTS[0].astype("f4")).dtype == np.float32


def test_side_by_side_the_terms_obey_moreaus_identity():
    terms = [term for term, _ in CASES.values()]

    @jax.jit
    def both_sides(v, step):
        flat = FlatTerm([None, *terms], [(2,)] + [(3, 3)] * len(terms), v.dtype)
        step = flat.pool(step)
        return flat.prox(v, step) + step * flat.dual_prox(v / step, 1 / step)

    rng = np.random.default_rng(1)
    v = rng.normal(size=2 + 9 * len(terms))
    assert_allclose(both_sides(v, rng.uniform(0.1, 10, v.size)), v, atol=1e-12)


class Huber(pds.prox.Term):
    coupled_axes = 0

    def __init__(self, width):
        self.width = width

    def value(self, u):
        return jnp.sum(jnp.where(abs(u) <= self.width, u**2 / 2, self.width * (abs(u) - self.width / 2)))

    def prox(self, v, step):
        return v - step * jnp.clip(v / (1 + step), -self.width, self.width)


class ZeroMean(pds.sets.Set):
    def project(self, v):
        return v - v.mean()


def test_a_term_and_a_set_of_ones_own():
    target = np.array([3.0, -1, 0.5, 0])
    problem = pds.Problem(
        distance_to(target), jnp.zeros(4), regularizer=ZeroMean(), penalty=(jnp.diff, Huber(0.5))
    )
    x = cp.Variable(4)
    cost = cp.sum_squares(x - target) / 2 + cp.sum(cp.huber(cp.diff(x), 0.5)) / 2
    best = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 0]).solve("CLARABEL")
    solution = solved(problem, tol=1e-8)
    assert_allclose(solution.x, x.value, atol=1e-6)
    assert_allclose(solution.objective, best, atol=1e-6)
    assert 0.5 in jax.tree.leaves(problem.penalty[1])


@pytest.mark.parametrize(
    "make, word",
    [
        (lambda: pds.prox.L1(-1), "weight must be nonnegative"),
        (lambda: pds.prox.L2(np.nan), "weight"),
        (lambda: pds.prox.Hinge("heavy"), "weight must be a number"),
        (lambda: pds.sets.Ball(-2), "radius"),
        (lambda: pds.sets.Simplex(-1), "total"),
        (lambda: pds.sets.Box(1, 0), "lower exceeds upper"),
    ],
)
def test_a_bad_parameter_is_named(make, word):
    with pytest.raises((TypeError, ValueError), match=word):
        make()


def test_the_nuclear_prox_of_an_infinite_matrix_is_nan_and_spares_its_neighbour():
    matrices = np.stack([np.diag([3.0, 0.5, 0]), np.full((3, 3), np.inf)])
    shrunk = pds.prox.Nuclear(1.0).prox(matrices, np.ones((2, 1, 1)))
    np.testing.assert_allclose(shrunk[0], np.diag([2, 0, 0]), atol=1e-12)
    assert np.isnan(shrunk[1]).all()


def test_a_definite_matrix_is_its_own_projection_to_the_last_digit():
    root = np.random.default_rng(0).normal(size=(5, 5))
    definite, project = root @ root.T + np.eye(5), pds.sets.PSDCone().project
    assert (project(jnp.asarray(definite)) == definite).all()
    mixed = jnp.stack([definite, -definite])
    for nearest in project(mixed), jax.vmap(project)(mixed):
        assert_allclose(nearest, [definite, 0 * definite], atol=1e-12)
