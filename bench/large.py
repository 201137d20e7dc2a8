"""Single large problems at 1e-6, without compilation, beside interior-point and active-set solvers."""

import argparse
import resource
import sys
import time
import warnings

import cvxpy as cp
import jax
import numpy as np
import piqp
from families import FAMILIES, sparse_network
from race import time_c_solver
from timing import describe, timed

import pdsolve as pds


def through_cvxpy(twin, *solvers):
    return {s: lambda s=s: (time_c_solver(s, [twin])[1], twin[0].value) for s in solvers}


def dense_piqp(d):
    """CVXPY would give PIQP sparse matrices, which is many times slower."""
    solver, (P, A) = piqp.DenseSolver(), (np.asfortranarray(M) for M in (2 * d["Q"], d["A"]))
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-6
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-6
    start = time.perf_counter()
    solver.setup(P, d["c"], None, None, A, None, d["b"])
    solver.solve()
    return time.perf_counter() - start, solver.result.info.primal_obj


def compare(title, problem, peers):
    solution, own = timed(lambda: pds.solve(problem))
    print(f"{title}: pdsolve {own:.3g} s, {pds.Status(int(solution.status)).name} in {solution.steps} steps")
    for peer, run in peers.items():
        seconds, value = run()
        difference = abs(solution.objective - value) / (1 + abs(value))
        print(
            f"  {peer} {seconds:.3g} s, {seconds / own:.1f} times as long; objectives {difference:.0e} apart"
        )


def family(seed, name, n, *solvers):
    d = FAMILIES[name].draw(np.random.default_rng(seed), n=n)
    peers = {"PIQP": lambda: dense_piqp(d)} if name == "qp" else {}
    peers |= through_cvxpy(FAMILIES[name].twin(d), *solvers)
    compare(f"{name}, n = {n}", FAMILIES[name].problem(jax.device_put(d)), peers)


def network(seed):
    routes, capacity, weights = data = sparse_network(10_000, seed)
    x = cp.Variable(weights.size)
    twin = cp.Problem(cp.Minimize(-weights @ cp.log(x)), [routes @ x <= capacity]), x
    compare("network, 10,000 flows", pds.problems.network_utility(*data), through_cvxpy(twin, "CLARABEL"))


def million(seed, rounds=5):
    """The sizes take turns and run equally long, so that a busy machine slows them alike."""
    sizes = (10_000, 100_000, 1_000_000)
    problems = [pds.problems.network_utility(*sparse_network(flows, seed)) for flows in sizes]
    solutions = [pds.solve(problem) for problem in problems]

    def mean_time(problem, repeats):
        start = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(pds.solve(problem))
        return (time.perf_counter() - start) / repeats

    times = np.array([[mean_time(p, sizes[-1] // n) for p, n in zip(problems, sizes)] for _ in range(rounds)])
    for k, (flows, solution) in enumerate(zip(sizes, solutions)):
        line = f"{flows:,} flows: {pds.Status(int(solution.status)).name} in {solution.steps} steps"
        line += f", {np.median(times[:, k]):.3g} s"
        if k:
            least, median, most = np.quantile(times[:, k] / times[:, k - 1], [0, 0.5, 1])
            line += f", {median:.1f} times the last ({least:.1f} to {most:.1f})"
        print(line)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    print(f"the process peaked at {peak:.2f} GiB")


CASES = {
    "million": million,  # first, since peak memory never falls
    "qp": lambda seed: family(seed, "qp", 1200, "DAQP", "CLARABEL"),
    "qcqp": lambda seed: family(seed, "qcqp", 500, "CLARABEL"),
    "network": network,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}")
    parser.add_argument("--seed", type=int, default=0, help="of the problems' data")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    describe("clarabel", "daqp", "piqp")
    for case in arguments.cases:
        CASES[case](arguments.seed)
