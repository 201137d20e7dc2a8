"""Eight families of problems from the four papers, each stated for pdsolve and for CVXPY.

A family draws an instance as a dict of NumPy arrays. `parts` gives its functions and bounds, from
which both pdsolve's `Problem` and the JAX peers' are made; `model` states it independently in CVXPY.
"""

import inspect

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import pdsolve as pds


def positive_definite(rng, n, smallest, largest):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    root = rotation * np.sqrt(rng.uniform(smallest, largest, n))
    return root @ root.T


def routing(rng, links, paths):
    """Each path crosses two to five links."""
    hops = rng.integers(2, 6, paths)
    return (rng.random((links, paths)).argsort(0) < hops).astype(float)


def quadratic_form(cp, x, matrix):
    return cp.sum_squares(np.linalg.cholesky(matrix).T @ x)


class Family:
    def problem(self, d):
        parts = self.parts(d)
        l1 = parts.pop("l1", None)
        return pds.Problem(**parts, regularizer=None if l1 is None else pds.prox.L1(l1))

    def twin(self, d):
        """The CVXPY problem and its variable."""
        import cvxpy as cp

        x = cp.Variable(self.parts(d)["x0"].size)
        cost, constraints = self.model(cp, d, x)
        return cp.Problem(cp.Minimize(cost), constraints), x


class QP(Family):
    """A dense, strongly convex QP with as many inequalities as variables."""

    def draw(self, rng, n=50):
        return dict(
            Q=positive_definite(rng, n, 1, 3), c=rng.random(n), A=rng.normal(size=(n, n)), b=rng.random(n)
        )

    def parts(self, d):
        return dict(
            objective=lambda x: x @ (d["Q"] @ x) + d["c"] @ x,
            x0=jnp.zeros_like(d["c"]),
            inequality=lambda x: d["A"] @ x - d["b"],
        )

    def model(self, cp, d, x):
        return cp.quad_form(x, d["Q"], assume_PSD=True) + d["c"] @ x, [d["A"] @ x <= d["b"]]


class Separable(Family):
    """A diagonal QP on the unit box with one diagonal quadratic budget."""

    def draw(self, rng, n=100):
        ranges = dict(p=(0, 4), c=(-15, 20), q=(0, 1), a=(-1, 1))
        return {key: rng.uniform(*span, n) for key, span in ranges.items()} | {
            "budget": rng.uniform(4, 5) * n / 100
        }

    def parts(self, d):
        return dict(
            objective=lambda x: jnp.sum((d["p"] * x + d["c"]) * x),
            x0=jnp.zeros_like(d["c"]),
            inequality=lambda x: jnp.sum((d["q"] * x + d["a"]) * x) - d["budget"],
            bounds=(0.0, 1.0),
        )

    def model(self, cp, d, x):
        cost, use = (cp.sum_squares(cp.multiply(d[a] ** 0.5, x)) + d[b] @ x for a, b in ("pc", "qa"))
        return cost, [use <= d["budget"], x >= 0, x <= 1]


class QCQP(Family):
    """Dense quadratic constraints on a box."""

    def draw(self, rng, n=50, m=10):
        Q = np.array([positive_definite(rng, n, 0.1, 3) for _ in range(1 + m)])
        return dict(Q=Q, c=rng.normal(size=(1 + m, n)), room=n * rng.uniform(0.01, 0.1, m))

    def parts(self, d):
        return dict(
            objective=lambda x: (d["Q"][0] @ x / 2 + d["c"][0]) @ x,
            x0=jnp.zeros_like(d["c"][0]),
            inequality=lambda x: (d["Q"][1:] @ x / 2 + d["c"][1:]) @ x - d["room"],
            bounds=(-10.0, 10.0),
        )

    def model(self, cp, d, x):
        rows = [
            quadratic_form(cp, x, Q) / 2 + c @ x <= r for Q, c, r in zip(d["Q"][1:], d["c"][1:], d["room"])
        ]
        return cp.quad_form(x, d["Q"][0], assume_PSD=True) / 2 + d["c"][0] @ x, [*rows, x >= -10, x <= 10]


class BPDN(Family):
    """Basis pursuit denoising, with one entry in twenty nonzero."""

    def draw(self, rng, m=50, n=100):
        A, noise = rng.normal(size=(m, n)), rng.normal(0, 0.1, m)
        signal = rng.normal(size=n) * (rng.permutation(n) < n // 20)
        return dict(A=A, b=A @ signal + noise, level=noise @ noise)

    def parts(self, d):
        misfit = lambda x: jnp.sum((d["A"] @ x - d["b"]) ** 2) - d["level"]
        return dict(objective=None, x0=jnp.zeros_like(d["A"][0]), inequality=misfit, l1=1.0)

    def model(self, cp, d, x):
        return cp.norm1(x), [cp.norm2(d["A"] @ x - d["b"]) <= d["level"] ** 0.5]


class NUM(Family):
    """Proportionally fair rates on fixed routes."""

    def draw(self, rng, links=50, flows=100):
        return dict(
            R=routing(rng, links, flows), capacity=rng.uniform(1, 10, links), w=rng.uniform(1, 3, flows)
        )

    def parts(self, d):
        return dict(
            objective=lambda x: -d["w"] @ jnp.log(x),
            x0=jnp.ones_like(d["w"]),
            inequality=lambda x: d["R"] @ x - d["capacity"],
            bounds=(0.0, 11.0),
        )

    def model(self, cp, d, x):
        return -d["w"] @ cp.log(x), [d["R"] @ x <= d["capacity"], x <= 11]


class FlowPower(Family):
    """Three paths for each source, and links whose capacity is bought with power."""

    def draw(self, rng, links=40, sources=20):
        R = routing(rng, links, 3 * sources)
        return dict(R=R, w=rng.uniform(1, 3, sources), price=rng.uniform(0.1, 0.4, links))

    def split(self, d, x):
        links, paths = d["R"].shape
        return x[:paths], x[paths:-links], x[-links:]

    def parts(self, d):
        def cost(x):
            _, rates, powers = self.split(d, x)
            return d["price"] @ powers - d["w"] @ jnp.log(rates)

        def excess(x):
            flows, rates, powers = self.split(d, x)
            return jnp.concatenate([d["R"] @ flows - jnp.log1p(powers), rates - flows.reshape(-1, 3).sum(1)])

        x0 = jnp.ones(sum(d["R"].shape) + d["w"].size, d["w"].dtype)
        return dict(objective=cost, x0=x0, inequality=excess, bounds=(0.0, 20.0))

    def model(self, cp, d, x):
        flows, rates, powers = self.split(d, x)
        carried = sum(flows[k::3] for k in range(3))
        rows = [d["R"] @ flows <= cp.log1p(powers), rates <= carried, x >= 0, x <= 20]
        return d["price"] @ powers - d["w"] @ cp.log(rates), rows


class Lasso(Family):
    """A lasso whose coefficients ascend and have a given sum."""

    def draw(self, rng, rows=200, n=40):
        ends = rng.uniform(0, 10, (2, n // 4))
        truth = np.sort(np.concatenate([-ends[0], np.zeros(n - ends.size), ends[1]]))
        C = rng.normal(size=(rows, n))
        return dict(C=C, y=C @ truth + rng.normal(0, 0.1, rows), total=truth.sum())

    def parts(self, d):
        return dict(
            objective=lambda x: jnp.sum((d["C"] @ x - d["y"]) ** 2) / 2,
            x0=jnp.zeros_like(d["C"][0]),
            inequality=lambda x: -jnp.diff(x),
            equality=lambda x: x.sum() - d["total"],
            bounds=(-10.0, 10.0),
            l1=0.1,
        )

    def model(self, cp, d, x):
        C, y = d["C"], d["y"]
        misfit = cp.quad_form(x, C.T @ C, assume_PSD=True) / 2 - (y @ C) @ x + y @ y / 2
        return misfit + 0.1 * cp.norm1(x), [cp.diff(x) >= 0, cp.sum(x) == d["total"], x >= -10, x <= 10]


class Minimax(Family):
    """The least logistic loss of the worst group; the last variable is that level."""

    def draw(self, rng, groups=5, rows=40, n=20):
        truths = rng.normal(size=n) + rng.normal(0, 0.5, (groups, 1, n))
        features = rng.normal(size=(groups, rows, n))
        labels = np.sign((features * truths).sum(-1) + rng.normal(0, 3, (groups, rows)))
        return dict(Z=labels[..., None] * features)

    def parts(self, d):
        limit = np.append(np.full(d["Z"].shape[-1], 10.0), np.inf)
        return dict(
            objective=lambda x: x[-1],
            x0=jnp.zeros(limit.size, d["Z"].dtype),
            inequality=lambda x: jnp.logaddexp(0, -(d["Z"] @ x[:-1])).mean(1) - x[-1],
            bounds=(-limit, limit),
        )

    def model(self, cp, d, x):
        losses = [cp.mean(cp.logistic(-Z @ x[:-1])) <= x[-1] for Z in d["Z"]]
        return x[-1], [*losses, x[:-1] >= -10, x[:-1] <= 10]


FAMILIES = {
    "qp": QP(),
    "separable": Separable(),
    "qcqp": QCQP(),
    "bpdn": BPDN(),
    "num": NUM(),
    "flow_power": FlowPower(),
    "lasso": Lasso(),
    "minimax": Minimax(),
}


def draw(name, count, seed=0, **size):
    """`count` instances of a family, stacked along a leading axis."""
    rng = np.random.default_rng(seed)
    instances = [FAMILIES[name].draw(rng, **size) for _ in range(count)]
    return {key: np.array([instance[key] for instance in instances]) for key in instances[0]}


def scaled(name, factor):
    """The family's sizes times a factor. The numbers of quadratic rows and of groups stay."""
    sizes = inspect.signature(FAMILIES[name].draw).parameters.values()
    fixed = {"qcqp": "m", "minimax": "groups"}.get(name)
    return {p.name: round(factor * p.default) for p in sizes if p.default is not p.empty and p.name != fixed}


def sparse_network(flows, seed=0):
    """Routes, capacities and weights for many flows, each over two to five of half as many links."""
    rng, links = np.random.default_rng(seed), flows // 2
    owners = np.repeat(np.arange(flows), rng.integers(2, 6, flows))
    routes = sp.csr_array(
        (np.ones(owners.size), (rng.integers(links, size=owners.size), owners)), (links, flows)
    )
    return routes, rng.uniform(1, 10, links), rng.uniform(1, 3, flows)
