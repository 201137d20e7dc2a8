"""A small network's first call beside jaddle's, and the time that a repeated solve spends in Python."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe, timed

import pdsolve as pds

ROUTES = jnp.array([[1.0, 1, 1], [1, 1, 0], [0, 1, 1]])
WEIGHTS, CAPACITY = jnp.array([1.0, 2, 3]), jnp.array([10.0, 8, 8])
cost = lambda x, *_: -WEIGHTS @ jnp.log(x)
excess = lambda x, capacity=CAPACITY: ROUTES @ x - capacity


def first_call(solver):
    """Imports and the making of arrays are left out for both."""
    if solver == "pdsolve":
        solve, x0 = pds.solve, jnp.ones(3)
        call = lambda: solve(pds.Problem(cost, x0, inequality=excess, bounds=(0, 11)))
    else:
        from jaddle import jaddle_convex as jaddle

        box = jnp.full(3, 1e-6), jnp.full(3, 11.0)
        build = lambda c: jaddle.JaddleCP(3, cost, lambda x: jnp.zeros(0), lambda x: excess(x, c), *box)
        call = lambda: jax.jit(jaddle.make_solver(build, max_epochs=80))(CAPACITY)
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def overhead():
    """Whole calls, which bound the time outside the compiled program from above."""
    state = lambda c: pds.Problem(cost, jnp.ones(3), params=c, inequality=excess, bounds=(0, 11))
    problem, capacity = state(CAPACITY), np.array([9, 8, 7], np.float32)
    for name, make in [
        ("replace(params=...)", problem.replace),
        ("a new Problem", lambda params: state(params)),
    ]:
        seconds = timed(lambda make=make: pds.solve(make(params=capacity)), 200)[1]
        print(f"solving again with {name}: {1e3 * seconds:.2f} ms in all")


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    if len(sys.argv) > 1:
        print(first_call(sys.argv[1]))
    else:
        describe("jaddle")
        solvers = ("pdsolve", "jaddle")
        fresh = lambda solver: float(subprocess.check_output([sys.executable, __file__, solver]))
        for solver, runs in zip(solvers, np.array([[*map(fresh, solvers)] for _ in range(5)]).T):
            print(f"first call of {solver}, compilation included: {min(runs):.2f} s")
        overhead()
