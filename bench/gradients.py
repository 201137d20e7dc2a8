"""What a gradient costs: value and gradient against the solve alone, and the QP's beside other JAX solvers.

    python bench/gradients.py [FAMILY ...] [--count 256] [--seed 0] [--jit] [--no-peers]

Gradients are taken in all of an instance's data, in float64 at 1e-6, on one core and without compilation.
The target is a ratio of at most 2. pdsolve is called as it is, so its times include tracing; with --jit
each call is one compiled program, and the benchmark takes several minutes.
"""

import argparse
from functools import partial

from timing import describe, pin, timed, timed_in_turns

if __name__ == "__main__":
    pin()

import jax
import jax.numpy as jnp
from families import FAMILIES, draw

import pdsolve as pds

TOL = 1e-6
PEER_COUNT = 32
LOSSES = {"objective": lambda solution: solution.objective.sum(), "x": lambda solution: loss(solution.x)}


def loss(x):
    return jnp.sum(jnp.sin(x))


def milliseconds(fn, data, jit):
    """The result of `fn`, and its time for one instance."""
    call = jax.jit(fn) if jit else fn
    result, seconds = timed(lambda: call(data))
    return result, 1e3 * seconds / len(jax.tree.leaves(data)[0])


def against_the_solve(name, data, jit):
    solve = lambda data: pds.solve_batch(data, build=FAMILIES[name].problem, tol=TOL)
    calls = [solve] + [jax.value_and_grad(lambda data, of=of: of(solve(data))) for of in LOSSES.values()]
    runs = timed_in_turns([partial(jax.jit(call) if jit else call, data) for call in calls], 4)
    (solution, *derivatives), seconds = zip(*runs)
    assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives)), f"{name}: not finite"
    alone, *others = (1e3 * s / solution.status.size for s in seconds)
    line = f"{name:<12}{int(solution.converged.sum()):>7}{alone:>10.3f}"
    print(line + "".join(f"{both:>12.3f}{both / alone:>7.2f}" for both in others), flush=True)


def qpax_solution():
    import qpax

    def solution(d):
        no_equalities = jnp.zeros((0, d["c"].size)), jnp.zeros(0)
        # Its gradient is that of a smoothed problem, by default much more so than this.
        options = dict(solver_tol=TOL, target_kappa=TOL)
        return qpax.solve_qp_primal(d["Q"] + d["Q"].T, d["c"], *no_equalities, d["A"], d["b"], **options)

    return solution


def jaddle_solution():
    from jaddle import jaddle_convex

    def build(d):
        parts, free = FAMILIES["qp"].parts(d), jnp.full(d["c"].size, jnp.inf)
        no_equalities = lambda x: jnp.zeros(0)
        return jaddle_convex.JaddleCP(
            free.size, parts["objective"], no_equalities, parts["inequality"], -free, free
        )

    kinds = "primal_grad_norm", "primal_feasibility", "complementarity_slack"
    return jaddle_convex.make_solution(build, max_epochs=80, **{f"{kind}_tolerance": TOL for kind in kinds})


def exact_gradient(data):
    """From the linear system of the active rows, which a tight solve identifies."""
    tight = pds.solve_batch(data, build=FAMILIES["qp"].problem, tol=1e-10)

    def of_instance(d, active):
        A = jnp.where(active[:, None], d["A"], 0)
        matrix = jnp.block([[d["Q"] + d["Q"].T, A.T], [A, jnp.diag(1.0 - active)]])
        return loss(jnp.linalg.solve(matrix, jnp.concatenate([-d["c"], active * d["b"]]))[: d["c"].size])

    return jax.jit(jax.vmap(jax.grad(of_instance)))(data, tight.multipliers.inequality > 1e-9)


def against_peers(batch, jit):
    reference = exact_gradient(batch)

    def report(name, forms, count, jit):
        data, exact = jax.tree.map(lambda leaf: leaf[:count], (batch, reference))
        runs = [
            milliseconds(jax.value_and_grad(lambda d, form=form: loss(form(d))), data, jit) for form in forms
        ]
        (_, gradient), time = min(runs, key=lambda run: run[1])
        lengths = lambda tree: sum(jnp.sum(a.reshape(len(a), -1) ** 2, axis=1) for a in tree.values()) ** 0.5
        errors = lengths(jax.tree.map(jnp.subtract, gradient, exact)) / lengths(exact)
        median, worst, nans = jnp.nanmedian(errors), jnp.nanmax(errors), int(jnp.isnan(errors).sum())
        print(f"{name:<12}{time:>10.3f}{median:>14.1e}{worst:>14.1e}{nans:>6}", flush=True)

    print("\nThe QP family: value and gradient of a loss of x. A peer takes the faster of vmap and lax.map.")
    print(f"{'solver':<12}{'ms':>10}{'median error':>14}{'worst error':>14}{'NaN':>6}")
    report("pdsolve", [lambda d: pds.solve_batch(d, build=FAMILIES["qp"].problem, tol=TOL).x], None, jit)
    for name, make in [("qpax", qpax_solution), ("jaddle", jaddle_solution)]:
        try:
            solution = make()
        except ImportError:
            print(f"{name:<12}not installed")
            continue
        report(
            name,
            [jax.vmap(solution), lambda d, solution=solution: jax.lax.map(solution, d)],
            PEER_COUNT,
            True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "families", nargs="*", metavar="FAMILY", help=f"of {', '.join(FAMILIES)}; all by default"
    )
    parser.add_argument("--count", type=int, default=256, help="instances of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jit", action="store_true", help="put each call of pdsolve under jax.jit")
    parser.add_argument("--no-peers", action="store_true", help="leave out qpax and jaddle")
    args = parser.parse_args()
    names = args.families or list(FAMILIES)
    if unknown := set(names) - set(FAMILIES):
        parser.error(f"no family is called {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    describe("qpax", "jaddle")
    batch = lambda name: jax.device_put(draw(name, args.count, args.seed))
    print("Milliseconds an instance: the solve, then value and gradient of the objective and of a loss of x.")
    print(f"{'family':<12}{'solved':>7}{'solve':>10}" + "".join(f"{of:>12}{'ratio':>7}" for of in LOSSES))
    for name in names:
        against_the_solve(name, batch(name), args.jit)
    if "qp" in names and not args.no_peers:
        against_peers(batch("qp"), args.jit)


if __name__ == "__main__":
    main()
