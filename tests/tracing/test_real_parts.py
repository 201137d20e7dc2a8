"""Complex arithmetic, restated on real parts, against the functions as they were written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdsolve as pds
from pdsolve.tracing.program import Traced
from pdsolve.tracing.real_parts import in_real_parts

rng = np.random.default_rng(0)
A = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
X, AT = jnp.asarray(rng.normal(size=(2, 4))), np.array([3, 0, 3])

WITH_RULES = {
    "products": lambda z, u: (A @ z) * z.conj() + A.conj().T @ u - u @ A,
    "signs": lambda z, u: -z.conj() + (-z) * (-z).conj() - jnp.conj(-(z * u)),
    "only real": lambda z, u: -(u.astype(z.dtype).conj()),
    "only imaginary": lambda z, u: jnp.concatenate([u.astype(z.dtype), z.conj(), -z]),
    "quotients": lambda z, u: z / u + z.mean() + jnp.vdot(z, z),
    "indices": lambda z, u: z[AT] + jnp.take(z.conj(), AT) + (-z).at[AT].add(1 - 2j)[:3],
    "settings": lambda z, u: z.conj().at[AT[:2]].set(u[:2]) + jnp.where(AT[0] > np.arange(4), z, 2),
    "shapes": lambda z, u: jnp.pad(jnp.outer(z, u).T[::-1], 1, constant_values=1j).cumsum(0),
    "diagonals": lambda z, u: jnp.diag(A * z) + jnp.trace(A * z) + jnp.stack(jnp.split(z, 2)).ravel(),
    "convolutions": lambda z, u: jnp.convolve(z, A[0]) + jnp.correlate(z, z, "full"),
    "integers": lambda z, u: z * np.arange(4) + (u > 0) * z,
}
WITHOUT = {
    "transforms": lambda z, u: jnp.fft.ifft(jnp.fft.fft(z) * A[0]) + jnp.fft.rfft(u, 6),
    "curves": lambda z, u: jnp.exp(1j * u) * z**3 + jnp.abs(z) + A[0] / z,
    "fills": lambda z, u: z.at[AT + 1].get(mode="fill", fill_value=1) + z.at[0].apply(jnp.exp)[:3],
    "loops": lambda z, u: jax.lax.scan(lambda s, v: (s * 1j + v, s), z[0], z)[1],
    "hypot": lambda z, u: z * jnp.hypot(z.real, u),
}


def restated(spelling):
    def fn(x):
        result = spelling(x[0] + 1j * x[1], x[1])
        return jnp.stack([result.real, result.imag])

    return fn, in_real_parts(Traced(fn, X))


@pytest.mark.parametrize("name", WITH_RULES | WITHOUT)
def test_values_and_derivatives_are_kept(name):
    fn, real = restated((WITH_RULES | WITHOUT)[name])
    both = lambda fn: jax.jit(lambda x: jax.jvp(fn, (x,), (x[::-1],)) if name != "fills" else fn(x))(X)
    np.testing.assert_allclose(both(real), both(fn), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", WITH_RULES)
def test_only_the_data_stay_complex(name):
    program = restated(WITH_RULES[name])[1].program
    _, moving = program.partly(
        [jnp.zeros(program.avals[s].shape, program.avals[s].dtype) for s in program.captured]
    )
    assert not any(jnp.iscomplexobj(aval) for op in moving for aval in program.types(op)[1])


@pytest.mark.parametrize(
    "size",
    [
        lambda z: jnp.linalg.norm(z),
        lambda z: jnp.sqrt(jnp.vdot(z, z).real),
        lambda z: jnp.sqrt(jnp.sum(jnp.abs(z) ** 2)),
        lambda z: jnp.abs(z).max(),
        lambda z: jnp.hypot(z.real, z.imag).sum(),
    ],
)
def test_norms_are_still_read(size):
    text = pds.describe(pds.Problem(lambda x: size(A @ (x[0] + 1j * x[1]) - 1), X))
    assert "test_real_parts.py" in text and "norm" in text and "left" not in text


def test_a_complex_lasso_is_a_soft_threshold():
    unitary, y = np.linalg.qr(A)[0], np.array([3 + 4j, 0.1j, -2, 0.3 - 0.2j])

    def loss(x):
        z = x[0] + 1j * x[1]
        return jnp.sum(jnp.abs(unitary @ (z - y)) ** 2) / 2 + jnp.abs(z).sum()

    solution = pds.solve(pds.Problem(loss, jnp.zeros((2, 4))))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0] + 1j * solution.x[1], [2.4 + 3.2j, 0, -1, 0], atol=1e-5)


def test_problems_stack_whatever_their_complex_numbers():
    problems = [pds.Problem(lambda x, c=c: jnp.abs(c * x[0] - 1).sum(), X) for c in (1j, 1 + 0j, 2 - 1j)]
    assert pds.stack(problems).x0.shape == (3, 2, 4)
