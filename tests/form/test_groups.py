"""Maxima and norms over groups of unequal sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ops import segment_max, segment_min, segment_sum
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.form.lifting.solutions import lifting_of
from pdsolve.form.standard import StandardForm

GROUP = np.array([0, 2, 2, 9, 1, 2, 0, -7])  # two entries belong to none
Y, W = np.array([3.0, 1, -2, 5, 0.5, 2, -4, 1]), np.array([1.0, 2, 3])
PAIRS = np.array([[0, 0, 1, 1], [1, 0, 0, 0]])

SPELLINGS = {
    "max": lambda x: W @ segment_max(Y * x, GROUP, 3),
    "min": lambda x: -W @ segment_min(x - Y, GROUP, 3),
    "from a start": lambda x: W @ x[:3].at[GROUP].max(jnp.abs(x), mode="clip"),
    "columns": lambda x: segment_max(x.reshape(4, 2), GROUP[[0, 1, 2, 4]], 3).sum(),
    "mapped": lambda x: jax.vmap(lambda u, at: segment_max(u, at, 2))(x.reshape(2, 4), PAIRS).sum(),
    "norm": lambda x: jnp.sqrt(segment_sum(x**2, GROUP, 4)).sum(),
    "weighted norm": lambda x: jnp.sum((W * segment_sum(Y**2 * (x - 1) ** 2, GROUP, 3) / 2 + 0.1) ** 0.5),
    "norm of rows": lambda x: jnp.sqrt(segment_sum((x.reshape(4, 2) ** 2).sum(1), GROUP[:4], 3)).sum(),
    "groups of groups": lambda x: jnp.sqrt(segment_sum(segment_sum(x**2, GROUP, 3), PAIRS[1, :3], 2)).sum(),
    "in a loop": lambda x: jax.lax.map(
        lambda u: jnp.sqrt(segment_sum(u[0] ** 2, u[1], 2)) + segment_max(*u, 2), (x.reshape(2, 4), PAIRS)
    ).sum(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_lifted_problem_is_linear_and_starts_at_the_function(name):
    fn = SPELLINGS[name]

    @jax.jit
    def measured(problem):
        form = StandardForm(lifting_of(problem, True).problem)
        assert form.objective_structure.affine and form.rows_structure.affine
        return form.objective(form.x0), fn(problem.x0)

    assert_allclose(*measured(pds.Problem(fn, np.random.default_rng(1).normal(size=8))), rtol=1e-12)


def test_a_softmax_by_groups_stays_smooth():
    def soft(x, group=GROUP % 3):
        top = segment_max(x, group, 3)
        return jnp.sum(top + jnp.log(segment_sum(jnp.exp(x - top[group]), group, 3)))

    assert "max of groups in the objective at test_groups.py" in (text := pds.describe(pds.Problem(soft, Y)))
    assert "Solved as" not in text


def test_groups_shrink_and_level_as_their_closed_forms_say():
    def cost(x):
        sizes, tops = jnp.sqrt(segment_sum(x[0] ** 2, GROUP, 4)), segment_max(x[1], GROUP, 3)
        return jnp.sum((x - Y) ** 2) / 2 + sizes.sum() + W @ tops

    solution = pds.solve(pds.Problem(cost, jnp.zeros((2, 8))))
    assert solution.converged
    assert_allclose(solution.x[0], Y * [4 / 5, 2 / 3, 2 / 3, 1, 0, 2 / 3, 4 / 5, 1], atol=1e-5)
    assert_allclose(solution.x[1], [2, 0, -2, 5, -1.5, 0, -4, 1], atol=1e-5)
