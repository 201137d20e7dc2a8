"""Compiles batched solves for an H100 or a TPU v5e, without the device, and counts what the compiler plans.

Nothing is run or timed. A block is the innermost loop of `solve`: 24 steps of the default method. Its bytes
are those of every kernel's whole operands and results, and a loop of unknown length in it counts once.

The TPU's library looks for a cloud metadata server when it loads, so the script runs only in a network
namespace of its own, which needs Linux and `unshare`. `make accelerators` installs the compilers.
"""

import argparse
import dataclasses
import math
import os
import re
import shutil
import sys
import time

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("target", choices=["h100", "v5e"])
parser.add_argument("cases", nargs="*")
parser.add_argument("--lanes", type=int, default=4096)
parser.add_argument("--offline", action="store_true", help=argparse.SUPPRESS)
args = parser.parse_args()
if not args.offline:
    if shutil.which("unshare") is None:
        sys.exit("This needs `unshare`, to keep the compilers off the network.")
    os.environ.update(JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="3", TPU_SKIP_MDS_QUERY="1")
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")
    os.execvp("unshare", ["unshare", "--map-root-user", "--net", sys.executable, *sys.argv, "--offline"])

import jax
import jax.numpy as jnp
from families import FAMILIES, draw
from jax.experimental import topologies

import pdsolve as pds
from pdsolve.drivers.batching.batch import lane_bytes
from pdsolve.drivers.batching.stream import TURNS

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3350 * 10**9,
    "device_memory_size": 85 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
NO_KERNEL = re.compile("parameter|constant|tuple|get-tuple-element|bitcast|after-all|opt-barrier|copy-done")


def described_device():
    if args.target == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 12 }} gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1").devices[0]


@dataclasses.dataclass
class Count:
    """Of one pass through a computation, with that of one turn of each loop in it."""

    launches: int = 0
    bytes: int = 0
    loops: list["Count"] = dataclasses.field(default_factory=list)

    def add(self, other, times=1):
        self.launches += times * other.launches
        self.bytes += times * other.bytes


def count(text, name):
    body = re.search(rf"^(?:ENTRY )?%{re.escape(name)} \(.*?^}}", text, re.DOTALL | re.MULTILINE)[0]
    total, sizes = Count(), {}
    for result, types, kind, rest in re.findall(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*)", body):
        arrays = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", types)
        width = lambda dtype: 1 if dtype == "pred" else int(re.sub(r"\D", "", dtype)) // 8
        sizes[result] = sum(width(t) * math.prod(map(int, re.findall(r"\d+", dims))) for t, dims in arrays)
        operands, _, options = rest.partition(")")
        if kind == "while":
            total.loops.append(count(text, re.search(r"body=%([\w.-]+)", options)[1]))
            turns = re.search(r"known_trip_count\D*(\d+)", options)
            total.add(total.loops[-1], int(turns[1]) if turns else 1)
        elif kind in ("call", "conditional"):
            total.add(
                max((count(text, c) for c in re.findall(r"%([\w.-]+)", options)), key=lambda c: c.launches)
            )
        elif not NO_KERNEL.fullmatch(kind):
            total.add(Count(1, sizes[result] + sum(sizes[o] for o in re.findall(r"%([\w.-]+)", operands))))
    return total


def in_cone(cone):
    """The nearest point of the cone whose entries sum to one."""
    return lambda d: pds.Problem(
        lambda x: jnp.sum((x - d["target"]) ** 2),
        jnp.zeros_like(d["target"]),
        equality=lambda x: x.sum() - 1,
        within=(lambda x: x, cone),
    )


def family(name, method=None, *, turns=1, gradient=False):
    return (
        FAMILIES[name].problem,
        {k: v.shape[1:] for k, v in draw(name, 1, 0).items()},
        method,
        turns,
        gradient,
    )


def components(d):
    fit = pds.Sum(lambda x, row: (row[:-1] @ x - row[-1]) ** 2, d["samples"])
    limits = pds.Stack(lambda x, row: row @ x - 1, d["limits"])
    return pds.Problem(fit, jnp.zeros(20), inequality=limits, bounds=(-5, 5))


CONES = {
    "second-order": (pds.sets.SecondOrderCone(), (10, 5)),
    "semidefinite": (pds.sets.PSDCone(), (6, 6)),
    "exponential": (pds.sets.ExponentialCone(), (10, 3)),
    "power": (pds.sets.PowerCone(0.3), (10, 3)),
}
CASES = {name: family(name) for name in ("qp", "qcqp", "num")}
CASES |= {"pool": family("qp", turns=TURNS), "gradient": family("qp", gradient=True)}
CASES |= {name: (in_cone(cone), {"target": shape}, None, 1, False) for name, (cone, shape) in CONES.items()}
CASES |= {
    type(method).__name__: family("separable", method)
    for method in (
        pds.DualSubgradient(),
        pds.VirtualQueue(),
        pds.LinearizedVirtualQueue(),
        pds.ALM(),
        pds.LALM(),
        pds.BLALM(4),
    )
}
CASES |= {
    type(method).__name__: (components, {"samples": (50, 21), "limits": (50, 20)}, method, 1, False)
    for method in (pds.PDIG(), pds.PDSG(), pds.AIRIG())
}


def report(name, build, shapes, method, turns, gradient):
    solve = lambda data: pds.solve_batch(data, method, build=build, lanes=args.lanes)
    fn = jax.grad(lambda data: solve(data).x.sum()) if gradient else solve
    typed = lambda *lead, **place: {
        key: jax.ShapeDtypeStruct((*lead, *shape), "float32", **place) for key, shape in shapes.items()
    }
    data, start = typed(turns * args.lanes, sharding=SHARDING), time.perf_counter()
    program = (
        jax.jit(fn).lower(data).compile({"xla_gpu_autotune_level": "0"} if args.target == "h100" else None)
    )
    seconds, text, plan = time.perf_counter() - start, program.as_text(), program.memory_analysis()
    assert not re.search(r'custom_call_target="[^"]*callback', text), f"{name} calls the host"

    memory = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    estimate = args.lanes * lane_bytes(jax.eval_shape(build, typed()), method or pds.Auto(), typed())
    # A stage's loop has loops of its own, the largest of which is a block. The default's first is wanted.
    stages = [loop for loop in count(text, re.search(r"ENTRY %(\S+)", text)[1]).loops if loop.loops]
    stage = stages[0] if method is None else max(stages, key=lambda loop: loop.launches)
    block = max(stage.loops, key=lambda loop: loop.launches)
    counts = f"{block.launches} | {block.bytes / 1e9:.2f}" if turns == 1 else " | "
    print(f"| {name} | {counts} | {memory / 1e9:.2f} | {estimate / 1e9:.2f} | {seconds:.0f} |", flush=True)


SHARDING = jax.sharding.SingleDeviceSharding(described_device())
print(f"{args.target}, jax {jax.__version__}, float32, {args.lanes} lanes\n")
print(
    "| case | a block's launches | its GB | memory, GB | estimate, GB | seconds to compile |\n"
    + "|---" * 6
    + "|"
)
for name in args.cases or CASES:
    report(name, *CASES[name])
