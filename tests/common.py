"""Small problems and checks that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import pdsolve as pds

ROOT = Path(__file__).resolve().parent.parent
ROUTES = np.array([[1.0, 1, 1], [1, 1, 0], [0, 1, 1]])


def distance_to(point):
    return lambda x: jnp.sum((x - jnp.asarray(point, x.dtype)) ** 2) / 2


def three_flows(capacity):
    """Yu and Neely's network: at capacities (10, 8, 8) the rates are (2, 3.2, 4.8)."""
    dtype = capacity.dtype
    return pds.Problem(
        lambda x: -np.array([1, 2, 3], dtype) @ jnp.log(x),
        np.ones(3, dtype),
        inequality=lambda x: ROUTES.astype(dtype) @ x - capacity,
        bounds=(0, 11),
    )


def under_a_plane(target):
    """The nearest point to `target` whose entries sum to at most one."""
    return pds.Problem(
        distance_to(target), jnp.zeros(target.shape, target.dtype), inequality=lambda x: x.sum() - 1
    )


def projected_under_the_plane(targets):
    return targets - np.maximum(targets.sum(-1, keepdims=True) - 1, 0) / targets.shape[-1]


def solved(problem, method=None, **options):
    solution = pds.solve(problem, method, **options)
    assert solution.status == pds.Status.SOLVED
    return solution


def unsolved(problem, method=None, *, warning=None, **options):
    with pytest.warns(pds.ConvergenceWarning, match=warning) as caught:
        solution = pds.solve(problem, method, **options)
    assert len(caught) == 1 and not solution.converged
    return solution


def python(*arguments, devices=1, **environment):
    """Starts a fresh interpreter, which sees that many CPU devices."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    env = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PYTHONPATH": path} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def output_of(process, timeout=600):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def long(*values):
    """A case of a parametrized test that only `make test-long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)
