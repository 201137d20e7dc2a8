"""Times series of control problems on one core, as batches and as warm-started sequences, beside qpax.

    python bench/control.py FOLDER [SERIES ...]

A series is the files NAME0.npz, NAME1.npz, ... of the folder (see qp_folder.py). They share P and A, differ
in q and u, and have only upper limits, as LIPMWALK and WHLIPBAL of the qpsolvers MPC test set do. Times are
microseconds per problem in float64 at a tolerance of 1e-6, without compilation. qpax takes no warm start; its
time is the better of `vmap` and `lax.map`.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

from timing import describe, pin, timed_in_turns

if __name__ == "__main__":
    pin()

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from qp_folder import read

import pdsolve as pds

TOL = 1e-6


def race(name, qps):
    P, A = qps[0].P.toarray(), qps[0].A.toarray()
    data = jnp.stack([qp.q for qp in qps]), jnp.stack([qp.u for qp in qps])

    def build(d):
        return pds.problems.qp(P, d[0], A, u=d[1])

    def answer(solution):
        return jnp.where(solution.converged[..., None], solution.x, jnp.nan), solution.steps

    def batch(data):
        return answer(pds.solve_batch(data, build=build, tol=TOL))

    def sequence(data, method=None):
        def tick(previous, d):
            solution = pds.solve(build(d), method, tol=TOL, warm_start=previous)
            return solution, answer(solution)

        return jax.lax.scan(tick, pds.cold_start(build((data[0][0], data[1][0])), method), data)[1]

    def peer(d):
        x, *_, steps = qpax.solve_qp(P, d[0], jnp.zeros((0, len(P))), jnp.zeros(0), A, d[1], solver_tol=TOL)
        return x, steps

    contestants = {
        "vmap": jax.vmap(peer),
        "map": lambda data: jax.lax.map(peer, data),
        "pdsolve, cold batch": batch,
        "pdsolve, warm sequence": sequence,
        "NewtonALM, warm sequence": lambda data: sequence(data, pds.NewtonALM()),
    }
    calls = [partial(jax.jit(fn), data) for fn in contestants.values()]
    runs = dict(zip(contestants, timed_in_turns(calls, 40)))
    runs = {"qpax": min(runs.pop("vmap"), runs.pop("map"), key=lambda run: run[1]), **runs}
    print(f"{name}: {len(qps)} problems, {A.shape[1]} variables, {A.shape[0]} rows")
    for label, ((xs, steps), seconds) in runs.items():
        error = max(qp.error(x) for qp, x in zip(qps, xs))
        print(
            f"  {label:<24} {1e6 * seconds / len(qps):6.0f} us, {runs['qpax'][1] / seconds:4.1f} times qpax, "
            f"{np.mean(steps):4.1f} steps, worst error {error:.0e}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("series", nargs="*", default=["LIPMWALK", "WHLIPBAL"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe("qpax")
    for name in args.series:
        paths = (args.folder / f"{name}{index}.npz" for index in itertools.count())
        qps = [read(path) for path in itertools.takewhile(Path.exists, paths)]
        if not qps:
            parser.error(f"{args.folder} has no {name}0.npz")
        race(name, qps)


if __name__ == "__main__":
    main()
