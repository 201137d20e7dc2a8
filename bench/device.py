"""Times the eight families on this machine's JAX device, beside the JAX peers, and prints a table to share.

Each solver gets the same batch, already on the device, as one compiled call. A peer's error is its largest
relative distance from pdsolve's objective, or violation, over the instances that pdsolve solved.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
from families import FAMILIES, draw
from jax_peers import JAX_SOLVERS
from timing import describe, timed

import pdsolve as pds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", default=list(FAMILIES))
parser.add_argument("--count", type=int, default=4096)
parser.add_argument("--lanes", type=int)
parser.add_argument("--float64", action="store_true")
args = parser.parse_args()
jax.config.update("jax_enable_x64", args.float64)
warnings.simplefilter("ignore")
TOL = 1e-6 if args.float64 else 1e-4


def error(family, d, x, best):
    parts, nothing = family.parts(d), lambda x: jnp.zeros(1)
    value = jnp.sum((parts["objective"] or nothing)(x)) + (parts.get("l1") or 0) * jnp.abs(x).sum()
    violations = parts.get("inequality", nothing)(x), jnp.abs(parts.get("equality", nothing)(x))
    return jnp.max(jnp.array([jnp.abs(value - best) / (1 + jnp.abs(best)), *map(jnp.max, violations)]))


def peer_cell(peer, name, batch, solution):
    try:
        solve = JAX_SOLVERS[peer](name, TOL)
    except ImportError:
        return "not installed"
    if solve is None:
        return ""
    compiled = jax.jit(jax.vmap(solve))
    points, seconds = timed(lambda: compiled(batch), 2)
    errors = jax.vmap(lambda *one: error(FAMILIES[name], *one))(batch, points, solution.objective)
    return f"{args.count / seconds:,.0f} (error {jnp.where(solution.converged, errors, 0).max():.0e})"


def row(name):
    batch, build = jax.device_put(draw(name, args.count, 0)), FAMILIES[name].problem
    solve = jax.jit(lambda batch: pds.solve_batch(batch, build=build, tol=TOL, lanes=args.lanes))
    solution, seconds = timed(lambda: solve(batch), 2)
    own = f"{args.count / seconds:,.0f} ({solution.converged.sum()} solved)"
    return [name, own, *(peer_cell(peer, name, batch, solution) for peer in JAX_SOLVERS)]


describe(*JAX_SOLVERS)
print(f"problems a second, {args.count} at a time, to {TOL}\n")
print(f"| family | pdsolve | {' | '.join(JAX_SOLVERS)} |\n" + "|---" * (2 + len(JAX_SOLVERS)) + "|")
for name in args.families:
    print(f"| {' | '.join(row(name))} |", flush=True)
