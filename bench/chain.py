"""Times hourly battery trading, with the stored energy as variables, beside Clarabel on one core."""

import argparse

from timing import describe, pin, timed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("hours", nargs="*", type=int, default=[8760, 87600])
args = parser.parse_args()
pin()

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import pdsolve as pds

jax.config.update("jax_enable_x64", True)


def battery(price):
    return pds.Problem(
        lambda z: price @ (z["bought"] - z["sold"]),
        dict.fromkeys(("bought", "sold", "stored"), jnp.zeros_like(price)),
        equality=lambda z: jnp.diff(z["stored"], prepend=0) - 0.95 * z["bought"] + z["sold"] / 0.95,
        bounds=(0, {"bought": 50, "sold": 50, "stored": 200}),
    )


def by_clarabel(price):
    bought, sold, stored = (cp.Variable(price.size, bounds=[0, most]) for most in (50, 50, 200))
    balance = cp.diff(cp.hstack([0, stored])) == 0.95 * bought - sold / 0.95
    problem = cp.Problem(cp.Minimize(price @ (bought - sold)), [balance])
    times = [
        problem.solve("CLARABEL", warm_start=False) and problem.solver_stats.solve_time for _ in range(2)
    ]
    return problem.value, min(times)


describe("clarabel")
for hours in args.hours:
    price = 60 + 25 * np.sin(np.arange(hours) * np.pi / 12) + np.random.default_rng(0).normal(0, 10, hours)
    solve = jax.jit(lambda price: pds.solve(battery(price))).lower(price).compile()
    (solution, seconds), (least, theirs) = timed(lambda: solve(price), 2), by_clarabel(price)  # noqa: B023
    assert solution.converged and abs(solution.objective / least - 1) < 1e-5
    memory = solve.memory_analysis().temp_size_in_bytes / 2**20
    print(
        f"{hours} hours: {solution.steps} steps, {seconds:.2f} s, {memory:.0f} MiB; Clarabel {theirs:.2f} s"
    )
