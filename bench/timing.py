"""What every benchmark shares: timing, pinning to cores, and saying where it ran."""

import os
import platform
import time
from importlib import metadata


def pin(cores=1):
    """Keeps this process on that many cores. Call it before JAX and BLAS size their thread pools."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, set(sorted(os.sched_getaffinity(0))[:cores]))


def timed(call, repeats=3):
    """The result of `call` and its best time in seconds, after one run that compiles."""
    import jax

    result, best = jax.block_until_ready(call()), float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        best = min(best, time.perf_counter() - start)
    return result, best


def timed_in_turns(calls, rounds):
    """`timed` for each call, the best of some rounds. Taking turns lets a busy machine slow them alike."""
    runs = [timed(call) for call in calls]
    for _ in range(rounds - 1):
        runs = [(result, min(best, timed(call)[1])) for call, (result, best) in zip(calls, runs)]
    return runs


def describe(*peers):
    """Prints the backend and the versions of JAX and of those peers that are installed."""
    import jax

    versions = []
    for package in ("jax", *peers):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"{package} not installed")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = f"{jax.default_backend()} ({jax.devices()[0].device_kind})"
    print(f"backend {device}, {cores} {platform.machine()} core(s); {', '.join(versions)}", flush=True)
