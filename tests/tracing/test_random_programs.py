"""Each rule that reads a program, against the function itself, on seeded random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.linalg.operators import Derivative
from pdsolve.tracing.hoisting import hoisted
from pdsolve.tracing.program import Traced
from pdsolve.tracing.structure import analyze

N = 4
UNARY = [
    lambda u, w: w * u,
    lambda u, w: u / w - 1,
    lambda u, w: u[::-1],
    lambda u, w: u[np.array([0, 0, 3, 1])],
    lambda u, w: jnp.cumsum(u),
    lambda u, w: jnp.outer(w, w[::-1]) @ u,
    lambda u, w: jnp.where(w > 1, u, w),
    lambda u, w: u.at[1].add(u[2]),
    lambda u, w: jnp.diff(u, prepend=0),
    lambda u, w: lax.scan(lambda carry, v: (carry / 2 + v, carry), 0.0, u)[1],
    lambda u, w: lax.cond(w[0] > 1, jnp.negative, jnp.square, u),
    lambda u, w: u**2,
    lambda u, w: u ** jnp.array(4),
    lambda u, w: jnp.sin(u),
    lambda u, w: jnp.where(u > 0, u, 0),
    lambda u, w: jax.nn.softplus(u),
]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, lambda u, v: jnp.append(u[:2], v[2:]), lambda u, v: u @ v + u]


def random_function(rng, depth=3):
    if depth == 0 or rng.random() < 0.15:
        return lambda x: x
    first = random_function(rng, depth - 1)
    if rng.random() < 0.3:
        join, second = BINARY[rng.integers(len(BINARY))], random_function(rng, depth - 1)
        return lambda x: join(first(x), second(x))
    apply, weights = UNARY[rng.integers(len(UNARY))], rng.uniform(0.5, 1.5, N)
    return lambda x: apply(first(x), weights)


@pytest.mark.parametrize("seed", range(40))
def test_what_is_read_holds_of_the_function(seed):
    rng = np.random.default_rng(seed)
    fn, (a, b) = random_function(rng), rng.uniform(-1, 1, (2, N))
    found = analyze(fn, a)

    @jax.jit
    def measured(x):
        values = Traced(fn, x)(x), hoisted(fn, x)(x), fn(x)
        return values, Derivative(fn, x).dense(), jax.jacfwd(fn)(x), jax.hessian(fn)(x)

    (values, formed, slope, bend), (*_, other_slope, other_bend) = measured(a), measured(b)
    assert_allclose(values[:2], [values[2]] * 2, atol=1e-12)
    assert_allclose(formed, slope, atol=1e-12)
    assert not found.affine or np.allclose(slope, other_slope)
    assert not found.quadratic or np.allclose(other_slope - slope, other_bend @ (b - a))
    assert not found.separable or np.allclose(bend * (1 - np.eye(N)), 0)


def test_a_derivative_rule_keeps_the_data_of_its_own_problem():
    functions = []
    for scale in (np.array([2.0]), np.array([5.0])):
        rule = jax.custom_jvp(lambda x: jnp.sum(scale * x))  # noqa: B023
        rule.defjvps(lambda dot, _, x: jnp.sum(scale * dot))  # noqa: B023
        functions.append(Traced(rule, np.ones(1)))
    slope = jax.jit(lambda fn: jax.grad(fn)(jnp.ones(1)))
    assert [float(slope(fn)[0]) for fn in functions] == [2, 5]


def test_large_sparse_integers_are_not_wrapped():
    with jax.enable_x64(False):
        assert_allclose(pds.Sparse(sp.csr_array(np.array([[3 * 10**9]]))) @ jnp.ones(1), 3e9)
