"""What every method promises: it runs under jit and vmap, in both dtypes, on pytrees, and on accelerators."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import long, three_flows
from numpy.testing import assert_allclose

import pdsolve as pds

# Each method, and how near 2000 of its steps must come: the incremental ones converge like 1 / sqrt(t).
METHODS = [
    (pds.Auto(), 1e-3),
    (pds.RescaledLALM(), 1e-3),
    (pds.NewtonALM(), 1e-3),
    (pds.DualSubgradient(), 1e-3),
    (pds.VirtualQueue(), 1e-3),
    (pds.LinearizedVirtualQueue(), 1e-3),
    (pds.ALM(), 1e-3),
    (pds.LALM(), 1e-3),
    (pds.BLALM(2), 1e-3),
    (pds.OptaxLALM(optax.sgd(0.1)), 1e-3),
    (pds.PDIG(), 0.1),
    (pds.PDSG(), 0.1),
    (pds.AIRIG(), 0.3),
    (pds.PIG(), 0.1),
]
EACH = pytest.mark.parametrize("method, accuracy", METHODS, ids=[type(m).__name__ for m, _ in METHODS])


def problem_for(method, target):
    """The nearest point to the target with u[0] + u[1] <= 1 and v <= 1. PIG takes no rows: it gets a box."""
    dtype = target.dtype
    flat = lambda z: jnp.append(z["u"], z["v"])
    rows = pds.Stack(lambda z, a: a @ flat(z) - 1, np.array([[1, 1, 0], [0, 0, 1]], dtype))
    is_pig = isinstance(method, pds.PIG)
    return pds.Problem(
        pds.Sum(lambda z, d: (d[0] @ flat(z) - d[1]) ** 2 / 2, (np.eye(3, dtype=dtype), target)),
        {"u": np.zeros(2, dtype), "v": np.zeros((), dtype)},
        inequality=None if is_pig else rows,
        bounds=(-2, {"u": 0.5, "v": 1} if is_pig else 2),
    )


def test_every_public_method_is_listed():
    classes = [getattr(pds, name) for name in pds.__all__]
    public = {c for c in classes if isinstance(c, type) and issubclass(c, pds.Method)} - {pds.Method}
    assert public == {type(method) for method, _ in METHODS}


@EACH
@pytest.mark.parametrize("dtype", [long("f4"), "f8"])
@pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")
def test_jit_vmap_and_pytrees(method, accuracy, dtype):
    """float32 goes through `solve`, and float64 through `run`."""

    def final(method, target):
        problem = problem_for(method, target)
        if dtype == "f4":
            return pds.solve(problem, method, max_steps=2000).x
        steps = 40 if isinstance(method, pds.NewtonALM) else 2000
        return jax.tree.map(lambda x: x[-1], pds.run(problem, method, steps, record_every=steps).last.x)

    x = jax.jit(jax.vmap(final, (None, 0)))(method, np.array([[1, 1, 0.5], [0.2, -0.3, 1.5]], dtype))
    chex.assert_type(jax.tree.leaves(x), np.dtype(dtype))
    assert_allclose(x["u"], [[0.5, 0.5], [0.2, -0.3]], atol=accuracy)
    assert_allclose(x["v"], [0.5, 1], atol=accuracy)


def assert_fit_for_accelerators(fn, argument, platforms=("cuda", "tpu")):
    text = jax.export.export(jax.jit(fn), platforms=platforms)(argument).mlir_module()
    assert not [target for target in re.findall(r"custom_call @([\w.]+)", text) if "callback" in target]
    # JAX's own SVD for TPUs holds a table of float64 coefficients when 64-bit mode is on.
    assert set(re.findall(r"<\w+xf64>", text)) <= ({"<2x3xf64>"} if "cuda" not in platforms else set())
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@EACH
@pytest.mark.long
def test_the_exported_solve(method, accuracy):
    assert_fit_for_accelerators(lambda t: pds.solve(problem_for(method, t), method), np.ones(3, "f4"))


def test_the_exported_gradient_of_a_wide_batch():
    loss = lambda capacities: pds.solve_batch(capacities, build=three_flows, lanes="wide").x[:, 0].sum()
    assert_fit_for_accelerators(jax.grad(loss), np.ones((8, 3), "f4"))


@pytest.mark.parametrize("term, platform", [(pds.prox.Nuclear(0.1), "cuda"), (pds.prox.LInf(0.1), "tpu")])
@pytest.mark.long
def test_the_exported_gradient_through_cones(term, platform):
    def loss(target):
        cones = [(lambda X: X, pds.sets.PSDCone()), (lambda X: X[0], pds.sets.SecondOrderCone())]
        problem = pds.Problem(
            lambda X: jnp.sum((X - target) ** 2), 0 * target, within=cones, regularizer=term
        )
        return pds.solve(problem).x.sum()

    assert_fit_for_accelerators(jax.grad(loss), np.ones((3, 3), "f4"), [platform])


def test_only_progress_calls_the_host():
    program = lambda shown: str(
        jax.make_jaxpr(lambda c: pds.solve(three_flows(c), pds.LALM(), progress=shown))(np.ones(3))
    )
    assert "callback" in program(True) and "callback" not in program(False)
