"""Times a lasso written with `jnp.abs` beside the same one with `prox.L1`, on one core."""

from timing import describe, pin, timed_in_turns

pin()

import jax
import jax.numpy as jnp
import numpy as np

import pdsolve as pds

jax.config.update("jax_enable_x64", True)


def written(X, y, alpha):
    return pds.Problem(lambda w: jnp.mean((X @ w - y) ** 2) + alpha * jnp.abs(w).sum(), jnp.zeros(X.shape[1]))


def stated(X, y, alpha):
    return pds.Problem(
        lambda w: jnp.mean((X @ w - y) ** 2), jnp.zeros(X.shape[1]), regularizer=pds.prox.L1(alpha)
    )


describe()
rng = np.random.default_rng(0)
for shape in (200, 50), (500, 1000):
    X = rng.normal(size=shape)
    data = jax.device_put((X, X[:, :10].sum(1) + rng.normal(size=len(X)), 0.1))
    solves = [jax.jit(lambda data, build=build: pds.solve(build(*data))) for build in (written, stated)]
    (first, ours), (second, theirs) = timed_in_turns([lambda f=f, data=data: f(data) for f in solves], 10)
    assert first.converged and second.converged and abs(first.objective / second.objective - 1) < 1e-5
    print(f"{shape}: jnp.abs {1e3 * ours:.2f} ms, prox.L1 {1e3 * theirs:.2f} ms; ratio {ours / theirs:.2f}")
