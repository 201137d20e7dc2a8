"""What a pass of a block or incremental method costs: python bench/passes.py [--small]

Two targets, both in float64:
  a BLALM pass over Xu's QCQP (2000 variables, 200 blocks) costs at most 3 LALM steps;
  a PDIG pass over ten times the components costs at most 12 times as much.
"""

import argparse
import sys
import time
from functools import partial

import jax
from timing import describe, pin

import pdsolve as pds


def seconds_per_step(cases, repeats, clock):
    """For each (problem, method, steps), a long run less a run of one step, which leaves out the set-up.

    The cases take turns, so that a change in the machine's load falls on all of them.
    """
    best = {}
    for _ in range(repeats + 1):  # the first round compiles
        for index, (problem, method, steps) in enumerate(cases):
            for count in (1, 1 + steps):
                start = clock()
                jax.block_until_ready(pds.run(problem, method, count, record_at=[count]))
                best[index, count] = min(clock() - start, best.get((index, count), float("inf")))
    return [(best[index, 1 + steps] - best[index, 1]) / steps for index, (*_, steps) in enumerate(cases)]


def report(title, labels, seconds, target):
    ratio = seconds[1] / seconds[0]
    print(f"\n{title}")
    for label, cost in zip(labels, seconds):
        print(f"  {label:<28}{1e3 * cost:10.3f} ms")
    print(f"  {'ratio':<28}{ratio:10.2f}    target {target}: {'met' if ratio <= target else 'MISSED'}")
    return ratio <= target


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="a quick check at a fifth of the size")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--cpu-time", action="store_true", help="count processor time, on a busy machine")
    parser.add_argument("--cores", type=int, default=1)
    args = parser.parse_args()
    pin(args.cores)
    jax.config.update("jax_enable_x64", True)
    describe()
    measure = partial(
        seconds_per_step,
        repeats=args.repeats,
        clock=time.process_time if args.cpu_time else time.perf_counter,
    )
    key, (n, m) = jax.random.key(0), (400, 200) if args.small else (2000, 1000)

    qcqp, blocks = pds.problems.random.qcqp(key, n), n // 10
    seconds = measure([(qcqp, pds.LALM(0.1), 16), (qcqp, pds.BLALM(blocks, 0.1, rho_z=0.1 / blocks), 128)])
    met = [report(f"QCQP, {n} variables", ["LALM step", f"BLALM pass, {blocks} blocks"], seconds, 3)]
    del qcqp

    steps = dict(primal_step=lambda k: 0.1 / (k + 1) ** 0.5, dual_step=lambda k: 0.1 / (k + 1) ** 0.5)
    families = {
        "Lasso, 39 blocks of rows": lambda count: pds.problems.random.lasso(key, 40, count, subgradient=True),
        "Basis pursuit, one cone for each component": lambda count: (
            pds.problems.random.blockwise_basis_pursuit(key, 100, count)
        ),
    }
    for title, draw in families.items():
        seconds = measure([(draw(count), pds.PDIG(**steps), 100 * m // count) for count in (m, 10 * m)])
        met.append(report(title, [f"PDIG pass, {count} components" for count in (m, 10 * m)], seconds, 12))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
