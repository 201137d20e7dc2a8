"""Decentralized flow control: what one link and one source do in one round.

In a round every source takes a step with the prices of the links that it uses, and then every link with
the new rates of the paths that cross it. Nothing else is exchanged. Together they take exactly the step of
`VirtualQueue(alpha)` on `problems.multipath` or, with power links, on `problems.flow_power`.

Source: Yu and Neely, "A Simple Parallel Algorithm with an O(1/t) Convergence Rate for General Convex
Programs", Algorithm 2 and section 4.3.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdsolve.methods.queues.argmin_separable import minimize_coordinates
from pdsolve.tracing.arrays import clip, known

__all__ = ["Link", "PowerLink", "Source", "link_step", "power_link_step", "source_step"]


class Link(NamedTuple):
    """The state of a link of fixed capacity: its virtual queue, and the price that it sends to sources."""

    queue: Array
    price: Array

    @classmethod
    def start(cls, rates: Any, capacity: Any) -> "Link":
        """The first state, given the first rates of the paths that cross the link."""
        return cls(*_first_queue(_floats(rates).sum() - capacity))


class PowerLink(NamedTuple):
    """The state of a link whose capacity is `log(1 + power)`."""

    power: Array
    queue: Array
    price: Array

    @classmethod
    def start(cls, rates: Any, power: Any = 0.0) -> "PowerLink":
        """The first state, given the first rates of the paths that cross the link."""
        load = _floats(rates).sum()
        power = jnp.asarray(power, load.dtype)
        return cls(power, *_first_queue(load - jnp.log1p(power)))


class Source(NamedTuple):
    """The state of a source. It sends each entry of `paths` to the links of that path, and keeps the rest.

    Attributes:
        paths: the rate on each of its paths.
        rate: the rate whose utility it counts.
        queue: the virtual queue that holds `rate` to the sum of `paths`.
        price: the price of that constraint.
    """

    paths: Array
    rate: Array
    queue: Array
    price: Array

    @classmethod
    def start(cls, paths: Any, rate: Any = 0.0) -> "Source":
        """The first state, from any rates within their limits."""
        paths = _floats(paths)
        rate = jnp.asarray(rate, paths.dtype)
        return cls(paths, rate, *_first_queue(rate - paths.sum()))


def link_step(link: Link, rates: Any, capacity: Any) -> Link:
    """Updates a link's queue and price from the new `rates` of the paths that cross it."""
    return Link(*_next_queue(link.queue, _floats(rates).sum() - capacity))


def power_link_step(
    link: PowerLink,
    rates: Any,
    alpha: Any,
    power_price: Any,
    *,
    max_power: Any = jnp.inf,
    cost: Callable[[Array], Array] = jnp.positive,
) -> PowerLink:
    """Chooses a link's power at its present price, then updates its queue and price from the new `rates`.

    The other arguments are `VirtualQueue`'s alpha and this link's share of those of `problems.flow_power`.
    """
    net_cost = lambda power: power_price * cost(power) - link.price * jnp.log1p(power)
    power = _proximal_step(net_cost, link.power, alpha, max_power)
    return PowerLink(power, *_next_queue(link.queue, _floats(rates).sum() - jnp.log1p(power)))


def source_step(
    source: Source,
    prices: Any,
    routes: Any,
    alpha: Any,
    weight: Any = 1.0,
    *,
    max_rate: Any = jnp.inf,
    max_source_rate: Any = jnp.inf,
    utility: Callable[[Array], Array] = jnp.log,
) -> Source:
    """Updates a source's rates, and then its own queue and price.

    Args:
        source: its state.
        prices: the latest prices of the links that it uses.
        routes: those links by its paths: 1 where a path crosses a link.
        alpha: as in `VirtualQueue`, and the same throughout the network.
        weight: that of its utility.
        max_rate: the limit on each of its paths.
        max_source_rate: the limit on its rate.
        utility: concave and nondecreasing.
    """
    prices, routes = (jnp.asarray(array, source.paths.dtype) for array in (prices, routes))
    if routes.shape != (prices.size, source.paths.size):
        raise ValueError(
            f"routes must have a row for each of the {prices.size} prices and a column for each of the "
            f"source's {source.paths.size} paths, but has shape {routes.shape}."
        )
    net_cost = lambda rate: source.price * rate - weight * utility(rate)
    rate = _proximal_step(net_cost, source.rate, alpha, max_source_rate)
    path_prices = jnp.sum(prices[:, None] * routes, axis=0)
    paths = clip(source.paths - (path_prices - source.price) / (2 * alpha), 0, max_rate)
    return Source(paths, rate, *_next_queue(source.queue, rate - paths.sum()))


def _floats(values: Any) -> Array:
    values = jnp.asarray(values)
    return values.astype(jnp.result_type(values, float))


def _first_queue(excess: Array) -> tuple[Array, Array]:
    queue = jnp.maximum(-excess, 0)
    return queue, queue + excess


def _next_queue(queue: Array, excess: Array) -> tuple[Array, Array]:
    queue = jnp.maximum(-excess, queue + excess)
    return queue, queue + excess


def _proximal_step(cost: Callable[[Array], Array], previous: Array, alpha: Any, most: Any) -> Array:
    host = known(alpha)
    if host is not None and not (host > 0).all():
        raise ValueError(f"alpha must be positive, but is {host}.")
    total = lambda u: cost(u) + alpha * (u - previous) ** 2
    return minimize_coordinates(total, previous, 0, jnp.asarray(most, previous.dtype))
