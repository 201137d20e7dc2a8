"""Times the value and gradient of CVXPY layers on a batch, beside cvxpylayers, on the same cores."""

import argparse

from timing import describe, pin, timed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*")
parser.add_argument("--count", type=int, default=128)
parser.add_argument("--cores", type=int, default=1)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
pin(args.cores)

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import pdsolve as pds

jax.config.update("jax_enable_x64", True)


def dense_qp(rng, count, n=32, m=32):
    x, R, q, G, h = (
        cp.Variable(n),
        cp.Parameter((n, n)),
        cp.Parameter(n),
        cp.Parameter((m, n)),
        cp.Parameter(m),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [G @ x <= h])
    roots = np.eye(n) + 0.3 * rng.normal(size=(count, n, n)) / n**0.5
    values = (
        roots,
        rng.normal(size=(count, n)),
        rng.normal(size=(count, m, n)),
        rng.uniform(0.5, 1.5, (count, m)),
    )
    return problem, [R, q, G, h], x, values


def control_policy(rng, count, n=8, m=3, horizon=10):
    A, B = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, m))
    x, u, start, weights = (
        cp.Variable((horizon + 1, n)),
        cp.Variable((horizon, m)),
        cp.Parameter(n),
        cp.Parameter(n),
    )
    cost = cp.sum_squares(x @ cp.diag(weights)) + cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, u <= 1, u >= -1])
    return problem, [start, weights], u, (3 * rng.normal(size=(count, n)), rng.uniform(0.5, 2, n))


def portfolio(rng, count, n=50, factors=10):
    w, returns, loadings = cp.Variable(n, nonneg=True), cp.Parameter(n), cp.Parameter((factors, n))
    risk = cp.norm(cp.hstack([loadings @ w, 0.2 * w]))
    problem = cp.Problem(cp.Maximize(returns @ w), [cp.sum(w) == 1, risk <= 0.1])
    return (
        problem,
        [returns, loadings],
        w,
        (rng.normal(0.05, 0.05, (count, n)), 0.1 * rng.normal(size=(factors, n))),
    )


def entropy(rng, count, n=50):
    p, score = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(score @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= 4 / n])
    return problem, [score], p, (rng.normal(size=(count, n)),)


def slope_by_differences(problem, parameters, x, values, moves, weights, step=1e-4):
    """Of the first instance's loss along `moves`, from tight Clarabel solves."""

    def loss(sign):
        for parameter, value, move in zip(parameters, values, moves):
            moved = value + sign * step * move
            parameter.value = moved if moved.shape == parameter.shape else moved[0]
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return np.sum(weights * x.value)

    return (loss(1) - loss(-1)) / (2 * step)


def measure(layer, values, moves, weights, reference):
    """The time of the whole batch, and the error of its first instance's slope."""
    gradient = jax.value_and_grad(lambda values, mask: jnp.sum(mask * weights * layer(*values)[0]))
    mask = np.zeros((args.count, *weights.shape))
    times = [timed(lambda: gradient(values, mask + 1))[1]]
    try:
        compiled = jax.jit(gradient)
        times.append(timed(lambda: compiled(values, mask + 1))[1])
    except jax.errors.JAXTypeError:  # a backend that cannot be traced
        pass
    mask[0] = 1
    slope = sum(np.sum(part * move) for part, move in zip(gradient(values, mask)[1], moves))
    return min(times), abs(slope / reference - 1)


describe("cvxpylayers", "moreau", "diffcp")
ratios = []
for model in dense_qp, control_policy, portfolio, entropy:
    if args.names and model.__name__ not in args.names:
        continue
    rng = np.random.default_rng(args.seed)
    problem, parameters, x, values = model(rng, args.count)
    moves, weights = [rng.normal(size=v.shape) * v.std() for v in values], rng.normal(size=x.shape)
    reference = slope_by_differences(problem, parameters, x, values, moves, weights)
    layers = {"pdsolve": pds.cvxpy.Layer(problem, parameters, [x])}
    layers |= {name: CvxpyLayer(problem, parameters, [x], solver=name) for name in ("MOREAU", "DIFFCP")}
    runs = {
        name: measure(layer, tuple(map(jnp.asarray, values)), moves, weights, reference)
        for name, layer in layers.items()
    }
    ratios.append(min(runs["MOREAU"][0], runs["DIFFCP"][0]) / runs["pdsolve"][0])
    cells = [f"{name} {1e3 * seconds:.0f} ms (error {error:.0e})" for name, (seconds, error) in runs.items()]
    print(f"{model.__name__}: {', '.join(cells)}; ratio {ratios[-1]:.2f}", flush=True)
print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")
