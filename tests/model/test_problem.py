"""Stating a problem: what is refused, which dtype it gets, and what counts as its data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from common import distance_to, solved, three_flows
from numpy.testing import assert_allclose

import pdsolve as pds

BALL = pds.sets.Ball(1.0)


@pytest.mark.parametrize(
    "message, arguments",
    [
        ("objective must return one number", dict(objective=lambda x: x)),
        ("objective must be a function", dict(objective=3.0)),
        ("objective cannot be traced", dict(objective=lambda x: np.exp(x).sum())),
        ("objective cannot be traced", dict(objective=lambda x: x[0] if x[0] > 0 else x[1])),
        (r"objective failed .* objective\(x, params\)", dict(objective=lambda x: x[0], params=1.0)),
        ("inequality returns booleans", dict(inequality=lambda x: x <= 1)),
        ("inequality returns None", dict(inequality=lambda x: None)),
        ("inequality failed", dict(inequality=lambda x: jnp.ones((2, 4)) @ x)),
        ("inequality.*Sparse", dict(inequality=lambda x: sp.eye(3).tocsr() @ x)),
        ("equality needs an affine", dict(equality=lambda x: x @ x - 1)),
        ("within needs an affine", dict(within=(jnp.exp, BALL))),
        ("within must be a pair", dict(within=BALL)),
        ("within must be a pair", dict(within=(BALL, lambda x: x))),
        ("within needs a set", dict(within=(lambda x: x, pds.prox.L1(1)))),
        ("within: PSDCone cannot act", dict(within=(lambda x: x, pds.sets.PSDCone()))),
        ("within.*jnp.stack", dict(within=(lambda x: [x[0], x[1]], BALL))),
        ("penalty got the class", dict(penalty=(lambda x: x, pds.prox.L1))),
        ("regularizer: the parameters", dict(regularizer=pds.prox.L1(np.ones(2)))),
        ("regularizer needs a term", dict(regularizer=jnp.abs)),
        ("regularizer must be one value", dict(regularizer={"u": BALL})),
        ("bounds must be a pair", dict(bounds=1.0)),
        ("bounds must be a pair", dict(bounds=[(0, 1)] * 3)),
        ("bounds have shape", dict(bounds=(np.zeros(2), None))),
        ("bounds leave no room", dict(bounds=(1, 0))),
        ("bounds leave no room", dict(bounds=(np.nan, None))),
        ("x0 holds NaN", dict(x0=[0, np.inf, 0])),
        ("x0 has no entries", dict(x0=None)),
        ("x0 must be real", dict(x0=np.zeros(3, complex))),
        ("x0 must hold arrays", dict(x0="zeros")),
        ("params must hold arrays", dict(params={"name": "a"})),
    ],
)
def test_a_mistake_names_its_argument(message, arguments):
    with pytest.raises((TypeError, ValueError), match=message):
        pds.Problem(**{"objective": jnp.sum, "x0": jnp.zeros(3), **arguments})


@pytest.mark.parametrize(
    "message, options",
    [
        ("tol", dict(tol=0)),
        ("tol", dict(tol="tight")),
        ("max_steps", dict(max_steps=-1)),
        ("max_steps", dict(max_steps=2.5)),
        (r"method.*LALM\(\)", dict(method=pds.LALM)),
        ("warm_start must be a Solution", dict(warm_start=np.ones(3))),
    ],
)
def test_a_bad_option_is_named(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        pds.solve(three_flows(np.ones(3)), **options)


@pytest.mark.parametrize(
    "x0, data, dtype",
    [
        (np.zeros(2, "f4"), np.ones(2), "f4"),
        (np.zeros(2), np.ones(2, "f4"), "f8"),
        ([0, 0], np.ones(2, "f4"), "f4"),
        (np.zeros(2, int), np.ones(2), "f8"),
        ([0.0, 0.0], np.ones(2, int), "f8"),
        (jnp.zeros(2, jnp.bfloat16), np.ones(2), "f4"),
    ],
)
def test_the_dtype_is_that_of_x0_or_else_of_the_data(x0, data, dtype):
    problem = pds.Problem(lambda x: 2.0 * jnp.sum((x - data) ** 2), x0, bounds=([0, 0], 5))
    assert problem.dtype == dtype and problem.x0.shape == (2,)


def structure(objective):
    return jax.tree.structure(pds.Problem(objective, jnp.zeros(2)))


def test_captured_values_are_data():
    def objective(array, scalar, index):
        inner = jax.jit(lambda x: scalar * (array @ x))
        return lambda x: inner(x) + scalar * jnp.logaddexp(x, array).sum() + jax.nn.relu(x)[index].sum()

    first = structure(objective(np.ones(2), 0.5, np.array([0])))
    assert first == structure(objective(jnp.arange(2.0), np.float64(3), np.array([1])))
    assert first != structure(objective(np.ones(2), 0.5, np.array([0, 1])))
    assert structure(lambda x: jnp.sum(x**2)) != structure(lambda x: jnp.sum(x**4))


def test_data_hidden_in_a_rule_or_a_loop_tells_functions_apart():
    def with_slope(slope):
        square = jax.custom_jvp(lambda x: x @ x)
        square.defjvp(lambda x, dx: (x[0] @ x[0], slope * x[0] @ dx[0]))
        return square

    def looping(factor):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: factor * total + x @ x, 0.0)

    for make in (with_slope, looping):
        assert structure(make(2.0)) == structure(make(2.0)) != structure(make(3.0))


def test_a_problem_keeps_the_values_that_it_was_built_with():
    target = np.array([1.0, 2])
    objective = lambda x: jnp.sum((x - target) ** 2)
    first = pds.Problem(objective, jnp.zeros(2))
    target[:] = 3
    second = pds.Problem(objective, jnp.zeros(2))
    target = np.array([5.0, 6])
    third = pds.Problem(objective, jnp.zeros(2))
    assert_allclose([solved(p).x for p in (first, second, third)], [[1, 2], [3, 3], [5, 6]], atol=1e-5)


def test_a_loop_over_a_weight_compiles_once(compilations):
    def lasso(weight, tol):
        objective = lambda x: weight * distance_to([4, -1])(x)
        return solved(pds.Problem(objective, [0, 0], regularizer=pds.prox.L1(weight * weight)), tol=tol).x

    lasso(0.25, 1e-6)
    with compilations() as compiled:
        found = [lasso(0.5, 1e-7), lasso(np.float64(2), 1e-8), lasso(3, 1e-6)]
    assert not compiled()
    assert_allclose(found, [[3.5, -0.5], [2, 0], [1, 0]], atol=1e-5)


def test_replace_gives_new_values_without_tracing(compilations):
    calls = []

    def objective(x, params):
        calls.append(x)
        return jnp.sum((x - params["target"]) ** 2)

    problem = pds.Problem(objective, jnp.zeros(2), params={"target": np.ones(2)}, bounds=(0, 2))
    solved(problem)
    with compilations() as compiled:
        x = solved(problem.replace(params={"target": np.array([-1.0, 9])}, x0=[1, 1], bounds=(0, 3))).x
    assert len(calls) == 1 and not compiled() and list(np.asarray(x)) == [0, 3]
    with pytest.raises(ValueError, match="params must keep its shapes"):
        problem.replace(params={"target": np.ones(3)})


def test_stack_refuses_what_differs_in_more_than_data():
    plain = pds.Problem(jnp.sum, jnp.zeros(2), inequality=lambda x: x - 1)
    assert pds.stack([plain, plain, plain]).x0.shape == (3, 2)
    with pytest.raises(ValueError, match=r"problems\[1\].*inequality"):
        pds.stack([plain, pds.Problem(jnp.sum, jnp.zeros(2), inequality=lambda x: x**2 - 1)])
    with pytest.raises(ValueError, match="stacked"):
        pds.solve(pds.stack([plain, plain]))


def test_keys_and_lists_are_data():
    noisy = lambda x, key: jnp.sum((x - jax.random.normal(key, (2,))) ** 2)
    assert pds.stack(
        [pds.Problem(noisy, [0, 0], params=jax.random.key(i)) for i in range(3)]
    ).params.shape == (3,)
    assert pds.Sum(lambda x, a: a * x, [1.0, 2, 3])(2.0) == 12


def test_a_function_may_print(capsys):
    def objective(x):
        jax.debug.print("at {}", x)
        return (x - 1) ** 2

    assert_allclose(solved(pds.Problem(objective, 0.0)).x, 1, atol=1e-5)
    jax.effects_barrier()
    assert "at 0" in capsys.readouterr().out


def test_declared_functions_equal_the_plain_ones():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=3)
    problem = pds.Problem(
        pds.Sum(lambda x, row, p: p * (row[0] @ x - row[1]) ** 2, (A, b)),
        jnp.zeros(3),
        params=2.0,
        inequality=pds.Composite(lambda u, x, p: u @ u + x[0] - p, A),
        equality=pds.Stack(lambda x, row, p: row @ x - p, A),
    )
    assert_allclose(problem.objective(x, 2.0), 2 * np.sum((A @ x - b) ** 2))
    assert_allclose(problem.inequality(x, 2.0), np.sum((A @ x) ** 2) + x[0] - 2)
    assert_allclose(problem.equality(x, 2.0), A @ x - 2)
    with pytest.raises(ValueError, match="share their first axis"):
        pds.Sum(jnp.dot, (A, b[:2]))
