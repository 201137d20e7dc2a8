"""Random problems built around a known answer, degenerate and in bad units: no claim may be wrong."""

from functools import partial

import jax
import numpy as np
import pytest

import pdsolve as pds

pytestmark = pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")

N, M, EQUALITIES, COUNT = 10, 16, 2, 48
DTYPES = [np.float32, np.float64]
ERROR = {np.float32: 5e-3, np.float64: 5e-5}
# Giving no answer is no false claim, but must stay the exception.
SOLVED_SHARE, DIAGNOSED_SHARE = {np.float32: 0.95, np.float64: 1.0}, {np.float32: 0.6, np.float64: 0.8}


def optimal(rng, curved):
    """Data for which `x` is optimal, with a singular P, repeated rows, and active rows of price zero."""
    x, root = rng.normal(size=N), rng.normal(size=(rng.integers(N + 1), N))
    A = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.6)
    A[-1], A[-2] = 2 * A[-3], 0
    Q = curved * rng.random((M, N)) * (rng.random((M, 1)) < 0.5)
    B = rng.normal(size=(EQUALITIES, N))
    active, at_bound = rng.random(M) < 0.5, rng.random(N) < 0.3
    y = active * rng.random(M) * (rng.random(M) < 0.7)
    z = at_bound * rng.random(N) * (rng.random(N) < 0.7)
    P = root.T @ root
    q = z - P @ x - (A + Q * x).T @ y - B.T @ rng.normal(size=EQUALITIES)
    b = A @ x + Q @ x**2 / 2 + ~active * rng.random(M)
    lower = np.where(at_bound, x, np.where(rng.random(N) < 0.5, x - rng.random(N), -np.inf))
    return dict(P=P, q=q, A=A, Q=Q, b=b, B=B, e=B @ x, lower=lower), x


def infeasible(rng, curved):
    """A positive mix of the first four rows is smallest at `x`, and positive there."""
    d, x = optimal(rng, curved)
    A, Q, weights = d["A"], d["Q"], rng.uniform(0.5, 1, 4)
    A[0] -= weights @ (A + Q * x)[:4] / weights[0]
    d["b"][:4] = (A @ x + Q @ x**2 / 2)[:4] - 10 ** rng.uniform(-1, 0)
    return d, x


def unbounded(rng, curved):
    """`x` is feasible, and nothing resists a ray of falling cost."""
    d, x = optimal(rng, curved)
    ray = rng.random(N) * (np.arange(N) < 4)
    flatten = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
    A, Q, B = np.where((d["A"] @ ray > 0)[:, None], -d["A"], d["A"]), d["Q"] * (ray == 0), d["B"] @ flatten
    A[0] = A[0] @ flatten
    d.update(P=flatten @ d["P"] @ flatten, q=flatten @ d["q"] - ray, A=A, Q=Q, B=B, e=B @ x)
    d["b"] = A @ x + Q @ x**2 / 2 + rng.random(M)
    return d, x


def in_other_units(d, rng):
    column, row, cost = 10 ** rng.uniform(-2, 2, N), 10 ** rng.uniform(-2, 2, M), 10 ** rng.uniform(-4, 4)
    scaled = dict(
        P=cost * d["P"] * np.outer(column, column),
        q=cost * d["q"] * column,
        A=d["A"] * np.outer(row, column),
        Q=d["Q"] * np.outer(row, column**2),
        b=d["b"] * row,
        B=d["B"] * column,
        e=d["e"],
        lower=d["lower"] / column,
    )
    return scaled, dict(column=column, row=row)


def build(d, curved):
    return pds.Problem(
        lambda x: x @ d["P"] @ x / 2 + d["q"] @ x,
        0 * d["q"],
        inequality=lambda x: d["A"] @ x - d["b"] + (d["Q"] @ x**2 / 2 if curved else 0),
        equality=lambda x: d["B"] @ x - d["e"],
        bounds=(d["lower"], None),
    )


@partial(jax.jit, static_argnums=1)
def solve_all(data, curved):
    return jax.lax.map(lambda d: pds.solve(build(d, curved)), data)


def outcomes(plant, curved, dtype, seed=0):
    """For each instance: its data in plain units, its planted point, the units, and the solution."""
    rng = np.random.default_rng(seed)
    planted = [plant(rng, curved) for _ in range(COUNT)]
    scaled, units = zip(*(in_other_units(d, rng) for d, _ in planted))
    with jax.enable_x64(dtype is np.float64):
        solutions = jax.device_get(solve_all(jax.tree.map(lambda *v: np.array(v, dtype), *scaled), curved))
    assert solutions.x.dtype == dtype
    return [(*planted[i], units[i], jax.tree.map(lambda v, i=i: v[i], solutions)) for i in range(COUNT)]


def violation(d, x):
    rows = (d["A"] @ x + d["Q"] @ x**2 / 2 - d["b"]) / (1 + abs(d["A"]) @ abs(x) + d["Q"] @ x**2)
    return max(rows.max(), (abs(d["B"] @ x - d["e"]) / (1 + abs(d["B"]) @ abs(x))).max())


def claims(results, status, dtype):
    """The results that claim `status`, once it is clear that they are enough and none claims otherwise."""
    statuses = np.array([solution.status for *_, solution in results])
    assert set(statuses) <= {status, pds.Status.MAX_STEPS, pds.Status.NONFINITE}
    assert (
        np.mean(statuses == status)
        >= (SOLVED_SHARE if status == pds.Status.SOLVED else DIAGNOSED_SHARE)[dtype]
    )
    return [result for result in results if result[-1].status == status]


each_kind = pytest.mark.parametrize(
    "curved", [False, pytest.param(True, marks=pytest.mark.long)], ids=["affine", "curved"]
)
each_dtype = pytest.mark.parametrize("dtype", DTYPES)


@each_kind
@each_dtype
def test_solved_means_optimal(curved, dtype):
    for d, best, units, solution in claims(outcomes(optimal, curved, dtype), pds.Status.SOLVED, dtype):
        x = solution.x * units["column"]
        value = lambda x, d=d: x @ d["P"] @ x / 2 + d["q"] @ x
        assert abs(value(x) - value(best)) <= ERROR[dtype] * (1 + abs(d["q"]) @ abs(best))
        assert violation(d, x) <= ERROR[dtype]
        assert (solution.x >= (d["lower"] / units["column"]).astype(dtype)).all()


@each_kind
@each_dtype
def test_infeasible_comes_with_a_proof(curved, dtype):
    for d, _, units, solution in claims(outcomes(infeasible, curved, dtype), pds.Status.INFEASIBLE, dtype):
        x, ray = solution.x * units["column"], solution.certificate
        y, v, z = ray.inequality * units["row"], ray.equality, ray.bounds / units["column"]
        J = d["A"] + d["Q"] * x
        assert y.min() >= 0 and z.max() <= 0
        slope, size = J.T @ y + d["B"].T @ v + z, abs(J.T) @ y + abs(d["B"].T) @ abs(v)
        assert abs(slope).max() <= ERROR[dtype] * size.max()
        rows = y @ (d["A"] @ x + d["Q"] @ x**2 / 2 - d["b"]) + v @ (d["B"] @ x - d["e"])
        assert rows + z[z < 0] @ (x - d["lower"])[z < 0] > 0


@each_kind
@each_dtype
def test_unbounded_comes_with_a_point_and_a_ray(curved, dtype):
    for d, _, units, solution in claims(outcomes(unbounded, curved, dtype), pds.Status.UNBOUNDED, dtype):
        ray = solution.certificate.x * units["column"]
        ray, small = ray / abs(ray).max(), 10 * ERROR[dtype]
        assert violation(d, solution.x * units["column"]) <= ERROR[dtype]
        assert d["q"] @ ray < 0 and abs(d["P"] @ ray).max() <= small * (1 + abs(d["P"]).max())
        assert (d["A"] @ ray + d["Q"] @ abs(ray)).max() <= small and abs(d["B"] @ ray).max() <= small
        assert ray[np.isfinite(d["lower"])].min(initial=0) >= 0
