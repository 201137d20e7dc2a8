"""The share of first-order lane-steps that do work when lanes step together, as on an accelerator.

The pool's schedule depends only on each instance's number of blocks, so it is replayed from those. With
--time, `lanes=32` is timed on one core instead.
"""

import argparse
import heapq

from timing import describe, pin, timed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*")
parser.add_argument("--lanes", type=int, default=256)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--time", action="store_true")
args = parser.parse_args()
pin()

import jax
import numpy as np
from families import FAMILIES, draw

import pdsolve as pds

jax.config.update("jax_enable_x64", True)


def turns_of_a_pool(blocks):
    free_at = [0] * args.lanes
    for length in blocks:
        heapq.heapreplace(free_at, free_at[0] + max(length, 1))
    return max(free_at)


def line(name):
    build = FAMILIES[name].problem
    if args.time:
        batch = jax.device_put(draw(name, 1024, args.seed))
        return f"{timed(lambda: pds.solve_batch(batch, build=build, lanes=32), 5)[1] / 1.024:.3f} ms"
    steps = pds.solve_batch(draw(name, 16 * args.lanes, args.seed), build=build).steps
    blocks = np.asarray(steps) // pds.RescaledLALM.period  # a Newton finish seldom adds up to one
    work, in_rounds = blocks.sum() / args.lanes, blocks.reshape(16, -1).max(1).sum()
    return f"{work / turns_of_a_pool(blocks):.2f} in a pool, {work / in_rounds:.2f} a laneful at a time"


describe()
for name in args.families or FAMILIES:
    print(f"{name}: {line(name)}", flush=True)
