"""The helpers whose worth lies in what the compiler makes of them."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from pdsolve.tracing.arrays import when


def test_a_rare_branch_stays_within_its_loop_under_vmap():
    def spectrum_if_large(matrix):
        return when(matrix[0, 0] > 1, lambda _: jnp.linalg.eigvalsh(matrix), matrix[0])

    matrices = np.array([[[1.0, 2], [2, 1]], [[3, 1], [1, 3]]])
    compiled = jax.jit(jax.vmap(spectrum_if_large)).lower(matrices).compile()
    assert_allclose(compiled(matrices), [[1, 2], [2, 4]])
    called, always_run = compiled.as_text().split("\nENTRY")
    assert "syevd" in called and "syevd" not in always_run
