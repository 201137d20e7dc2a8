"""The exponential and power cones, against points whose projections are known by construction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import solved
from numpy.testing import assert_allclose

import pdsolve as pds

COUNT = 20_000
KINDS = pytest.mark.parametrize("kind", ["exponential", "power"])
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def project(kind, v, alpha):
    return (pds.sets.PowerCone(alpha) if kind == "power" else pds.sets.ExponentialCone()).project(v)


def planted(kind, dtype, decades):
    """A point of the surface plus a multiple of its normal, that point, and alpha."""
    rng = np.random.default_rng(0)
    spread = lambda *shape: 10 ** (rng.uniform(-decades, decades, shape) * rng.random(shape))
    signs, ones = rng.choice([-1, 1], COUNT), np.ones(COUNT)
    alpha = (1 / (1 + spread(COUNT) ** 0.25)).astype(dtype)
    if kind == "power":
        a, b, share = spread(COUNT), spread(COUNT), alpha.astype(float)
        c = a**share * b ** (1 - share)
        ray, normal = [a, b, signs * c], [-share * c / a, (share - 1) * c / b, signs]
    else:
        x = signs * spread(COUNT)
        up, down = np.exp(-np.maximum(x, 0)), np.exp(np.minimum(x, 0))
        ray, normal = [x * up, ones * up, down], [down, (1 - x) * down, -up]
    ray, normal = (
        (u / np.linalg.norm(u, axis=0) * spread(COUNT)).T for u in (np.array(ray), np.array(normal))
    )
    return (ray + normal).astype(dtype), ray, alpha


def awkward(dtype):
    """Every mix of zeros, signs and far-apart magnitudes."""
    sizes = np.array([1e-30, 1e-14, 1e-7, 1e-3, 0.03, 0.5, 1, np.e])
    entries = np.r_[0, sizes, -sizes]
    v = np.stack(np.meshgrid(entries, entries, entries), -1).reshape(-1, 3)
    v = np.resize(v[(np.abs(v).max(1) > 1e-4) | ~v.any(1)], (COUNT, 3))
    return v.astype(dtype), np.random.default_rng(0).choice([0.001, 0.3, 0.5, 0.999], COUNT).astype(dtype)


@KINDS
@DTYPES
def test_the_projection_is_right_to_rounding_at_every_scale(kind, dtype):
    v, nearest, alpha = planted(kind, dtype, 12)
    size = np.abs(v).max(1, keepdims=True)
    for scale in [1.0, *(2.0 ** (sign * np.finfo(dtype).maxexp // 2) for sign in (-1, 1))]:
        found = project(kind, v * scale, alpha)
        assert found.dtype == dtype
        assert_allclose(found / scale / size, nearest / size, atol=30 * np.finfo(dtype).eps, rtol=0)


@KINDS
@DTYPES
def test_awkward_points_split_into_the_cone_and_its_polar(kind, dtype):
    v, alpha = awkward(dtype)
    found = np.asarray(project(kind, v, alpha))
    size, tolerance = np.abs(v).max(1, keepdims=True) + 1e-30, 30 * np.finfo(dtype).eps
    assert np.abs((project(kind, found, alpha) - found) / size).max() < tolerance
    assert np.abs(project(kind, v - found, alpha) / size).max() < tolerance
    assert np.abs(np.sum(found / size * (v - found) / size, axis=1)).max() < tolerance
    assert np.isnan(project(kind, v * [1, np.nan, 1], alpha)).any(1).all()


@KINDS
@DTYPES
@pytest.mark.long
def test_derivatives_are_finite_everywhere_and_match_differences(kind, dtype):
    one = lambda z: project(kind, z[:3], z[3])
    both = jax.jit(jax.vmap(lambda z: (jax.jacfwd(one)(z), jax.jacrev(one)(z), jax.hessian(one)(z))))
    for v, *_, alpha in (awkward(dtype), planted(kind, dtype, 12)):
        forward, reverse, second = both(np.c_[v, alpha])
        assert np.isfinite(forward).all() and np.isfinite(reverse).all() and np.isfinite(second).all()
        assert np.linalg.norm(reverse[..., :3], 2, axis=(1, 2)).max() < 1.01

    v, _, alpha = planted(kind, dtype, 0.5)
    z, direction = np.c_[v, alpha], np.array([0.3, -0.5, 0.7, 0.2])
    forward, reverse, second = both(z)
    ahead, behind = (z + sign * 1e-6 * direction for sign in (1, -1))
    difference = lambda f: (f(ahead) - f(behind)) / 2e-6
    slope = difference(lambda z: project(kind, z[:, :3], z[:, 3]))
    assert_allclose(forward @ direction, slope, atol=1e-4)
    assert_allclose(reverse @ direction, slope, atol=1e-4)
    assert_allclose(second @ direction, difference(jax.jit(jax.vmap(jax.jacfwd(one)))), atol=2e-3)


@pytest.mark.long
def test_a_solve_and_its_derivative_pass_through_both_cones():
    def answer(scores, alpha):
        """The softmax as the most entropy, and a household's purchases at the prices 1 and 2."""
        problem = pds.Problem(
            lambda x: x["t"].sum() - scores @ x["p"] - x["goods"][2],
            {"p": jnp.zeros(3), "t": jnp.zeros(3), "goods": jnp.zeros(3)},
            equality=lambda x: [x["p"].sum() - 1, x["goods"][0] + 2 * x["goods"][1] - 10],
            within=(lambda x: jnp.stack([-x["t"], x["p"], jnp.ones(3)], -1), pds.sets.ExponentialCone()),
            regularizer={"p": None, "t": None, "goods": pds.sets.PowerCone(alpha)},
        )
        x = solved(problem, pds.RescaledLALM(), tol=1e-9).x
        return jnp.append(x["p"], x["goods"][:2])

    def by_hand(scores, alpha):
        return jnp.append(jax.nn.softmax(scores), jnp.array([10 * alpha, 5 * (1 - alpha)]))

    point, direction = (jnp.array([1.0, -0.5, 2]), 0.3), (jnp.array([1.0, 2, -1]), 1.0)
    assert_allclose(jax.jvp(answer, point, direction), jax.jvp(by_hand, point, direction), atol=1e-5)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: pds.sets.PowerCone(1), "alpha must lie strictly between 0 and 1"),
        (lambda: pds.sets.PowerCone([0.5, -0.1]), "alpha must lie strictly between 0 and 1"),
        (lambda: pds.sets.PowerCone(np.nan), "alpha must be a number"),
        (lambda: pds.sets.PowerCone([0.2, 0.5]).project(np.ones(3)), r"alpha has shape \(2,\)"),
        (lambda: pds.sets.ExponentialCone().project(np.ones((3, 2))), "last axis of length 3"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_traced_alpha_out_of_range_gives_nan():
    assert np.isnan(jax.jit(lambda alpha: pds.sets.PowerCone(alpha).project([2, 2, 1]))(1.5)).all()
