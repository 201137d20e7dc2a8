"""Curves of several straight pieces become hinges, and the function stays the same."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.tracing.kinks.graph import names_in

RNG = np.random.default_rng(0)
A, POINTS = (
    RNG.normal(size=(4, 4)),
    np.sort(RNG.uniform(-3, 3, (4, 4))),
)  # square, so that axes can be mixed up
DATA = {
    "xp": POINTS,
    "fp": POINTS**2,
    "edges": np.array([0, 1.1, 2.3, 4, np.inf]),
    "rates": np.arange(1.0, 5),
}
table = lambda u, d: jnp.interp(u, d["xp"][0], d["fp"][0])

CURVES = {
    "table": table,
    "table of one entry": lambda u, d: table(u[0], d) + table(u[1], d),
    "tables by column": lambda u, d: jax.vmap(jnp.interp, (1, 0, 0))(u + A * u[:, None], d["xp"], d["fp"]),
    "concave table": lambda u, d: -d["rates"] @ jnp.interp(u, d["xp"][0], -d["fp"][0]),
    "table of a magnitude": lambda u, d: jnp.interp(jnp.abs(u), d["edges"][:4], d["edges"][:4] ** 2),
    "worst of a table": lambda u, d: table(u, d).max(),
    "tiers": lambda u, d: jnp.sum(
        d["rates"] * jnp.clip(u[:, None] - d["edges"][:-1], 0, jnp.diff(d["edges"]))
    ),
    "tiers by a product": lambda u, d: jnp.clip(u[:, None], d["edges"][:-1], d["edges"][1:]) @ d["rates"],
    "tiers of a total": lambda u, d: jnp.clip(u.sum(), d["edges"][:-1], d["edges"][1:]) @ d["rates"],
    "tiers in turn": lambda u, d: sum(
        d["rates"][k] * jnp.clip(u, *d["edges"][k : k + 2]).sum() for k in range(3)
    ),
    "nested where": lambda u, d: jnp.where(u < 0, -u, jnp.where(u < d["rates"], 0, u - d["rates"])),
    "band": lambda u, d: jnp.where((u > -1) & (u < 1), 0, jnp.abs(u) - 1),
    "distance to a band": lambda u, d: jnp.abs(u - jnp.clip(u, -1, d["rates"])),
    "dead band": lambda u, d: jnp.abs(jnp.sign(u) * jnp.maximum(jnp.abs(u) - d["rates"], 0)),
    "select": lambda u, d: jnp.select([u < 0, u < 1], [-u, 0], u - 1),
    "piecewise": lambda u, d: jnp.piecewise(u, [u < 0, u > 1], [jnp.negative, lambda v: 2 * v - 2, 0]),
    "cond": lambda u, d: jax.vmap(lambda v: lax.cond(v > 0, lambda: 2 * v, lambda: -v))(u),
    "fmax": lambda u, d: jnp.fmax(u, 0),
    "saturation": lambda u, d: -jax.nn.relu6(u) - lax.clamp(0.0, u, 1.0),
}
LEFT = {
    "jump": lambda u: jnp.where(u < 0, -u, jnp.where(u < 1, 0, u)),
    "dent": lambda u: jnp.interp(u, POINTS[0], np.array([0, 2, 2.1, 9])),
    "period": lambda u: jnp.interp(u, np.arange(3.0), np.array([0, 1, 3]), period=4),
    "fixed charge": lambda u: jnp.where(u == 0, 0, 1 + jnp.clip(u, 0, 1)),
    "choice by another entry": lambda u: jnp.where(((u > 0) & (u < 9))[::-1], u, 0) + jnp.clip(u, 0, 1) ** 2,
    "tiers apart": lambda u: jnp.clip(u, 0, 1).sum() + u @ u + 2 * jax.nn.relu(u - 1).sum(),
    "many tiers": lambda u: jnp.clip(u[:, None] - np.arange(40), 0, 1) @ np.arange(40.0),
    "table of other kinks": lambda u: jnp.interp(jax.nn.relu(u).sum(), np.arange(3.0), np.array([0, 1, 3])),
    "under a square": lambda u: (jnp.clip(u, -1, 1) - 2) ** 2,
    "huber": optax.huber_loss,
}


def roles(problem):
    return {kink.role for kink in problem._kinks["objective"].kinks}


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_of_traced_data_is_read_and_keeps_its_values_and_slopes(name):
    @jax.jit
    def both(data, points):
        written = lambda x: jnp.sum(CURVES[name](A @ x - 0.1, data))
        problem = pds.Problem(written, np.ones(4))
        assert "left" not in roles(problem)
        return [
            jax.vmap(jax.value_and_grad(fn))(points) for fn in (problem._kinks["objective"].plain, written)
        ]

    (values, slopes), (expected, expected_slopes) = both(DATA, np.random.default_rng(2).normal(0, 2, (40, 4)))
    assert_allclose(values, expected, atol=1e-12)
    assert_allclose(slopes, expected_slopes, atol=1e-12)


def test_a_known_convex_curve_leaves_a_linear_program():
    problem = pds.Problem(lambda x: CURVES["tiers"](x, DATA) + jnp.abs(x - 1).sum(), np.ones(4))
    assert "objective: affine" in pds.describe(problem).partition("Solved as")[2]


def test_known_knots_stay_known_beside_traced_samples():
    def check(y):
        problem = pds.Problem(lambda x: CURVES["select"](A @ x - y, {}).sum(), np.ones(4))
        assert "stop_gradient" not in names_in(problem._kinks["objective"].plain.program)

    jax.eval_shape(check, A[0])


def test_rounding_in_a_float32_table_is_no_jump():
    coarse = jax.tree.map(np.float32, DATA)
    assert roles(pds.Problem(lambda x: table(x, coarse).sum(), np.ones(4))) == {"penalty"}


def test_a_curve_of_sharded_data_is_left():
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))):
        rows, rates = jax.device_put((A, DATA["rates"]), jax.P("rows"))
        band = lambda x: CURVES["nested where"](rows @ x, {"rates": rates}).sum()
        assert roles(pds.Problem(band, np.ones(4))) == {"left"}


def test_a_kink_in_other_rows_cannot_cancel_a_curve():
    problem = pds.Problem(None, np.ones(4), inequality=lambda x: (table(x, DATA) - 9, jnp.abs(x) - 1))
    assert [kink.role != "left" for kink in problem._kinks["inequality"].kinks] == [True, True]


def test_a_curve_follows_new_params():
    problem = pds.Problem(lambda x, d: table(x, d).sum(), np.ones(4), params=DATA)
    other, plain = DATA | {"fp": np.exp(POINTS)}, problem._kinks["objective"].plain
    assert roles(problem) == {"penalty"}
    assert_allclose(jax.jit(plain)(A[0], other), np.interp(A[0], POINTS[0], other["fp"][0]).sum())


@pytest.mark.parametrize("name", LEFT)
def test_what_is_no_convex_curve_is_left(name):
    assert roles(pds.Problem(lambda x: LEFT[name](A @ x).sum(), np.ones(4))) == {"left"}


def test_a_curve_that_is_left_is_named_once():
    text = pds.describe(pds.Problem(lambda x: LEFT["dent"](A @ x).sum(), np.ones(4)))
    line = f"test_curves.py:{LEFT['dent'].__code__.co_firstlineno}"
    assert text.count("left in place") == 1 and f"curve in the objective at {line} was left" in text
