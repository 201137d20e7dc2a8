"""Network utility maximization: over one path a flow, over several, and together with power."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdsolve.model.arguments import as_array, strong_dtype
from pdsolve.model.problem import Problem
from pdsolve.model.sparse import Sparse, is_sparse
from pdsolve.problems.quadratic import matrix, times
from pdsolve.tracing.arrays import divide, known

Elementwise = Callable[[Array], Array]
_HEADROOM = 1.1  # keeps a default limit on the rates from ever being active


def network_utility(
    routes: Any, capacity: Any, weights: Any = 1.0, *, max_rate: Any = None, utility: Elementwise = jnp.log
) -> Problem:
    """Maximize `weights @ utility(x)` subject to `routes @ x <= capacity` and `0 <= x <= max_rate`.

    The objective is the utility negated, and `multipliers.inequality` are the prices of the links.

    Args:
        routes: links by flows: 1 where a flow uses a link, or the share of it that does. It may be dense,
            `scipy.sparse`, `BCOO`, or a linear function `x -> routes @ x`.
        capacity: of each link, or one for all.
        weights: of each flow, or one for all. If `routes` is a function it must be a vector.
        max_rate: of each flow, or one for all. `DualSubgradient` needs it finite. The default is a
            tenth more than the flow's tightest link lets through, or infinite if `routes` is a function.
        utility: concave and nondecreasing, applied entry by entry.
    """
    routes, dtype = _routes_and_dtype(routes, capacity, weights)
    if callable(routes) and np.ndim(weights) != 1:
        raise ValueError("weights must have one entry for each flow, since routes is a function.")
    flows = np.shape(weights)[0] if callable(routes) else routes.shape[1]
    capacity = _each("capacity", capacity, _count_links(routes, flows, dtype), "link", dtype)
    weights = _each("weights", weights, flows, "flow", dtype)
    return Problem(
        lambda x: -jnp.sum(weights * utility(x)),
        np.ones(flows, dtype),
        inequality=lambda x: times(routes, x) - capacity,
        bounds=(0, _rate_limit(routes, capacity, max_rate, flows, dtype)),
    )


def multipath(
    routes: Any,
    owners: Any,
    capacity: Any,
    weights: Any = 1.0,
    *,
    max_rate: Any = None,
    max_source_rate: Any = None,
    utility: Elementwise = jnp.log,
) -> Problem:
    """Network utility where each source splits its traffic over several paths.

        maximize    weights @ utility(x["sources"])
        subject to  routes @ x["paths"] <= capacity,  each source's rate <= the sum over its paths

    The rates start at zero. The objective is the utility negated, and `multipliers.inequality` has the
    prices of the "links" and of the "sources".

    Args:
        routes: links by paths, in any of the forms that `network_utility` takes.
        owners: the source of each path, numbered from 0.
        capacity: of each link, or one for all.
        weights: of each source, or one for all. If `owners` is traced it must be a vector.
        max_rate: of each path, with the default of `network_utility`.
        max_source_rate: of each source; by default more than its paths' limits add up to.
        utility: concave and nondecreasing, applied entry by entry.
    """
    network = _Multipath(routes, owners, weights, capacity)
    capacity = _each("capacity", capacity, network.links, "link", network.dtype)
    return Problem(
        lambda x: -jnp.sum(network.weights * utility(x["sources"])),
        network.idle(),
        inequality=lambda x: network.excess(x, capacity),
        bounds=(0, network.limits(capacity, max_rate, max_source_rate)),
    )


def flow_power(
    routes: Any,
    owners: Any,
    power_price: Any,
    weights: Any = 1.0,
    *,
    max_power: Any = None,
    max_rate: Any = None,
    max_source_rate: Any = None,
    utility: Elementwise = jnp.log,
    cost: Elementwise = jnp.positive,
) -> Problem:
    """`multipath` where each link buys its capacity with power, `p = x["power"]`.

    A link's capacity is `log(1 + p)`, and `power_price * cost(p)` is taken off the utility.

    Args:
        routes: links by paths.
        owners: the source of each path, numbered from 0.
        power_price: of each link, or one for all.
        weights: of each source, or one for all.
        max_power: of each link, or one for all; by default infinite.
        max_rate: of each path; by default more than a link lets through at full power.
        max_source_rate: of each source; by default more than its paths' limits add up to.
        utility: concave and nondecreasing, applied entry by entry.
        cost: convex, applied entry by entry; by default the power itself.
    """
    network = _Multipath(routes, owners, weights, power_price)
    links, dtype = network.links, network.dtype
    power_price = _each("power_price", power_price, links, "link", dtype)
    max_power = _each("max_power", np.inf if max_power is None else max_power, links, "link", dtype)
    return Problem(
        lambda x: jnp.sum(power_price * cost(x["power"])) - jnp.sum(network.weights * utility(x["sources"])),
        network.idle() | {"power": np.zeros(links, dtype)},
        inequality=lambda x: network.excess(x, jnp.log1p(x["power"])),
        bounds=(0, network.limits(jnp.log1p(max_power), max_rate, max_source_rate) | {"power": max_power}),
    )


class _Multipath:
    """The checked paths and sources that `multipath` and `flow_power` share."""

    def __init__(self, routes: Any, owners: Any, weights: Any, link_data: Any) -> None:
        self.routes, self.dtype = _routes_and_dtype(routes, link_data, weights)
        self.owners = owners if isinstance(owners, jax.Array) else np.array(owners)
        if self.owners.ndim != 1 or self.owners.dtype.kind not in "iu" or not self.owners.size:
            raise ValueError("owners must be a vector of whole numbers: the source of each path, from 0.")
        self.paths, host = self.owners.size, known(self.owners)
        if not callable(self.routes) and self.routes.shape[1] != self.paths:
            raise ValueError(f"owners has {self.paths} entries, but routes has {self.routes.shape[1]} paths.")
        if np.ndim(weights) == 1:
            self.sources = np.shape(weights)[0]
        elif host is not None:
            self.sources = int(host.max()) + 1
        else:
            raise ValueError("weights must have one entry for each source, since owners is traced.")
        if host is not None and not np.array_equal(np.unique(host), np.arange(self.sources)):
            raise ValueError(
                f"owners must give a path to each of the sources 0 to {self.sources - 1}, and to no other."
            )
        self.links = _count_links(self.routes, self.paths, self.dtype)
        self.weights = _each("weights", weights, self.sources, "source", self.dtype)

    def idle(self) -> dict[str, Any]:
        return {"paths": np.zeros(self.paths, self.dtype), "sources": np.zeros(self.sources, self.dtype)}

    def by_source(self, of_paths: Array) -> Array:
        return jax.ops.segment_sum(of_paths, self.owners, self.sources)

    def excess(self, x: dict[str, Array], capacity: Array) -> dict[str, Array]:
        return {
            "links": times(self.routes, x["paths"]) - capacity,
            "sources": x["sources"] - self.by_source(x["paths"]),
        }

    def limits(self, capacity: Array, max_rate: Any, max_source_rate: Any) -> dict[str, Any]:
        paths = _rate_limit(self.routes, capacity, max_rate, self.paths, self.dtype)
        if max_source_rate is None:
            return {
                "paths": paths,
                "sources": _HEADROOM * self.by_source(jnp.broadcast_to(paths, self.paths)),
            }
        return {
            "paths": paths,
            "sources": _each("max_source_rate", max_source_rate, self.sources, "source", self.dtype),
        }


def _routes_and_dtype(routes: Any, *data: Any) -> tuple[Any, Any]:
    routes = Sparse(routes) if is_sparse(routes) else routes
    arrays = [leaf for leaf in jax.tree.leaves((routes, data)) if hasattr(leaf, "dtype")]
    dtype = strong_dtype(arrays) or jnp.result_type(float)
    if callable(routes):
        return routes, dtype
    shape = routes.shape if isinstance(routes, Sparse) else as_array("routes", routes, dtype).shape
    if len(shape) != 2:
        raise ValueError(f"routes must be a matrix with a row for each link, but has shape {shape}.")
    routes = matrix("routes", routes, shape[1], dtype)
    _require_nonnegative("routes", routes.values if isinstance(routes, Sparse) else routes)
    return routes, dtype


def _count_links(routes: Any, flows: int, dtype: Any) -> int:
    return jax.eval_shape(lambda x: times(routes, x), jax.ShapeDtypeStruct((flows,), dtype)).size


def _require_nonnegative(name: str, values: Any) -> None:
    host = known(values)
    if host is not None and not (host >= 0).all():
        raise ValueError(f"{name} must be nonnegative, but holds {host.min()}.")


def _each(name: str, values: Any, count: int, kind: str, dtype: Any) -> Any:
    values = as_array(name, values, dtype)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or {count}: one for each {kind}. It has shape {values.shape}."
        )
    _require_nonnegative(name, values)
    return values


def _rate_limit(routes: Any, capacity: Any, max_rate: Any, flows: int, dtype: Any) -> Any:
    if max_rate is not None or callable(routes):
        return _each("max_rate", np.inf if max_rate is None else max_rate, flows, "column of routes", dtype)
    return _more_than_fits(routes, capacity)


@jax.jit
def _more_than_fits(routes: Any, capacity: Array) -> Array:
    """For each flow, a little more than its tightest link lets through."""
    capacity = jnp.broadcast_to(capacity, routes.shape[:1])
    fill = lambda share, capacity: divide(share, capacity, jnp.where(share > 0, jnp.inf, share))
    if isinstance(routes, Sparse):
        fills = fill(routes.values, capacity[routes.rows])
        tightest = jnp.zeros(routes.shape[1], routes.dtype).at[routes.columns].max(fills)
    else:
        tightest = fill(routes, capacity[:, None]).max(0, initial=0)
    return divide(_HEADROOM, tightest, jnp.inf)
