"""Random networks, and the quadratic problems of Yu and Neely's experiments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdsolve.drivers.options import checked_count
from pdsolve.model.problem import Problem
from pdsolve.problems import networks
from pdsolve.tracing.arrays import full_precision


def network_utility(
    key: Array, links: int = 20, flows: int = 30, *, hops: int = 3, dtype: Any = float
) -> Problem:
    """Each flow crosses `hops` links drawn at random. Capacities and weights are uniform on [1, 2]."""
    routes, capacity, weights = _network(key, links, checked_count("flows", flows, 1), 1, hops, dtype)
    return networks.network_utility(routes, capacity, weights)


def multipath(
    key: Array, links: int = 20, sources: int = 10, *, paths: int = 3, hops: int = 3, dtype: Any = float
) -> Problem:
    """Each source has `paths` paths, drawn like the flows of `network_utility`."""
    routes, capacity, weights = _network(key, links, sources, paths, hops, dtype)
    return networks.multipath(routes, _owners(sources, paths), capacity, weights)


def flow_power(
    key: Array, links: int = 20, sources: int = 10, *, paths: int = 3, hops: int = 3, dtype: Any = float
) -> Problem:
    """The network of `multipath`, with prices of power uniform on [0.25, 0.5] and at most 20 of it a link."""
    routes, scale, weights = _network(key, links, sources, paths, hops, dtype)
    return networks.flow_power(routes, _owners(sources, paths), scale / 4, weights, max_power=20)


def _network(
    key: Array, links: int, sources: int, paths: int, hops: int, dtype: Any
) -> tuple[Array, Array, Array]:
    for name, count in dict(links=links, sources=sources, paths=paths, hops=hops).items():
        checked_count(name, count, 1)
    keys = jax.random.split(key, 3)
    first_links = jnp.broadcast_to(jnp.arange(links)[:, None] < hops, (links, sources * paths))
    routes = jax.random.permutation(keys[0], first_links.astype(dtype), independent=True)
    return (
        routes,
        jax.random.uniform(keys[1], (links,), dtype, 1, 2),
        jax.random.uniform(keys[2], (sources,), dtype, 1, 2),
    )


def _owners(sources: int, paths: int) -> list[int]:
    return [path // paths for path in range(sources * paths)]


def qp(key: Array, n: int = 400, *, dtype: Any = float) -> Problem:
    """Minimize `x @ Q @ x + d @ x` subject to `A @ x <= b`, with n variables and n rows.

    Q has random eigenvectors and eigenvalues uniform on [1, 3], A is standard normal, and d and b are
    uniform on [0, 1]: the large QPs of Yu and Neely's paper on dual subgradient methods. The arrays are
    the problem's `params`, by these names.
    """
    n, keys = checked_count("n", n, 1), jax.random.split(key, 4)
    basis = jax.random.orthogonal(keys[0], n, dtype=dtype)
    with full_precision():
        Q = (basis * jax.random.uniform(keys[1], (n,), dtype, 1, 3)) @ basis.T
    d, b = jax.random.uniform(keys[2], (2, n), dtype)
    return Problem(
        lambda x, p: x @ (p["Q"] @ x + p["d"]),
        jnp.zeros_like(d),
        params=dict(Q=(Q + Q.T) / 2, d=d, A=jax.random.normal(keys[3], (n, n), dtype), b=b),
        inequality=lambda x, p: p["A"] @ x - p["b"],
    )


def separable_qcqp(key: Array, n: int = 100, *, dtype: Any = float) -> Problem:
    """Minimize `P @ x**2 + c @ x` subject to `Q @ x**2 + d @ x <= e` and `0 <= x <= 1`.

    The vectors are uniform, P on [0, 4], c on [-15, 20], Q on [0, 1] and d on [-1, 1], and the number e
    on [4, 5], as in Yu and Neely's paper on virtual queues. They are the problem's `params`, by these names.
    """
    n = checked_count("n", n, 1)
    ranges = dict(P=(0, 4), c=(-15, 20), Q=(0, 1), d=(-1, 1), e=(4, 5))
    params = {
        name: jax.random.uniform(own_key, () if name == "e" else (n,), dtype, *ranges[name])
        for name, own_key in zip(ranges, jax.random.split(key, len(ranges)))
    }
    return Problem(
        lambda x, p: p["P"] @ x**2 + p["c"] @ x,
        jnp.zeros_like(params["c"]),
        params=params,
        inequality=lambda x, p: p["Q"] @ x**2 + p["d"] @ x - p["e"],
        bounds=(0, 1),
    )
