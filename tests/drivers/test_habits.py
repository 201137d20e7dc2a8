"""What JAX users do with any function, done with a solve."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from common import output_of, projected_under_the_plane, python, under_a_plane
from numpy.testing import assert_allclose

import pdsolve as pds

TARGET = np.array([1.0, 2, 3])
METHOD = pds.RescaledLALM()

ON_A_MESH = """
import jax, numpy as np, pdsolve as pds
from common import projected_under_the_plane, under_a_plane

targets = np.arange(6, dtype=np.float32).reshape(2, 3)
nearest = jax.vmap(lambda target: pds.solve(under_a_plane(target), pds.RescaledLALM()).x)
mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))
with jax.set_mesh(mesh):
    sharded = jax.device_put(targets, jax.P("i"))
    for fn in nearest, jax.shard_map(nearest, out_specs=jax.P("i")):
        np.testing.assert_allclose(jax.jit(fn)(sharded), projected_under_the_plane(targets), atol=1e-3)
"""


def test_a_solve_is_mapped_over_a_mesh():
    output_of(python("-c", ON_A_MESH, devices=2))


def test_a_copied_problem_is_solved_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = pds.solve(copy.deepcopy(under_a_plane(TARGET)), METHOD)
    assert_allclose(solution.x, projected_under_the_plane(TARGET), atol=1e-5)


def test_a_ref_and_a_typed_key_are_data():
    ref, key = jax.new_ref(jnp.asarray(TARGET)), jax.random.key(0)
    problem = pds.Problem(lambda x: jnp.sum((x - ref[...] - jax.random.normal(key, (3,))) ** 2), np.zeros(3))
    assert_allclose(pds.solve(problem, METHOD).x, TARGET + jax.random.normal(key, (3,)), atol=1e-5)


def test_a_float32_gradient_exports_with_no_float64_array():
    def loss(target):
        solution = pds.solve(under_a_plane(target))
        return solution.x[0], solution

    exported = jax.export.export(jax.jit(jax.grad(loss, has_aux=True)), platforms=["tpu"])(
        TARGET.astype("f4")
    )
    assert "xf64>" not in exported.mlir_module()
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


def test_the_threads_of_a_batch_take_on_the_settings_of_their_caller():
    seen = set()

    class Positive(pds.sets.Set):
        def project(self, v):
            seen.add(jax.config.jax_default_prng_impl)
            return jnp.maximum(v, 0)

    build = lambda a: pds.Problem(lambda x: jnp.sum((x - a) ** 2), np.zeros(3), regularizer=Positive())
    with jax.default_prng_impl("rbg"):
        assert pds.solve_batch(np.ones((300, 3)), METHOD, build=build).converged.all()
    assert seen == {"rbg"}
