"""Models from practice, in their own units. Each gives its data, its `Problem`, and the same in CVXPY."""

import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm

import pdsolve as pds


class Survey:
    """Uncentred answers on scales from one to a thousand, and an outcome that a fifth of them explain."""

    def draw(self, rng, people=300, questions=60):
        plain = rng.normal(size=(people, questions)) + rng.normal(size=(people, 1))
        outcome = plain[:, ::5] @ rng.normal(size=questions // 5) + rng.standard_t(3, people)
        return {"answers": (plain + 2) * np.geomspace(1, 1e3, questions), "outcome": outcome}

    def problem(self, d):
        fit = lambda w: self.loss(d, d["answers"] @ w[1:] + w[0], w[1:])
        return pds.Problem(fit, jnp.zeros(d["answers"].shape[1] + 1))

    def twin(self, cp, d):
        w = cp.Variable(d["answers"].shape[1] + 1)
        return self.twin_loss(cp, d, d["answers"] @ w[1:] + w[0], w[1:]), []


class Lasso(Survey):
    def loss(self, d, fit, w):
        return jnp.mean((fit - d["outcome"]) ** 2) + 2 * jnp.abs(w).sum()

    def twin_loss(self, cp, d, fit, w):
        return cp.sum_squares(fit - d["outcome"]) / fit.size + 2 * cp.norm1(w)


class MedianFit(Survey):
    def loss(self, d, fit, w):
        return jnp.abs(fit - d["outcome"]).mean()

    def twin_loss(self, cp, d, fit, w):
        return cp.norm1(fit - d["outcome"]) / fit.size


class Logistic(Survey):
    def loss(self, d, fit, w):
        return jnp.logaddexp(0, -jnp.sign(d["outcome"]) * fit).sum() + 50 * w @ w

    def twin_loss(self, cp, d, fit, w):
        return cp.sum(cp.logistic(cp.multiply(-np.sign(d["outcome"]), fit))) + 50 * cp.sum_squares(w)


class WellLog:
    """A rock's density down a borehole, in kg per cubic metre, smoothed into layers."""

    def draw(self, rng, depths=800):
        return {"density": np.repeat(rng.uniform(2100, 2700, depths // 40), 40) + rng.normal(0, 60, depths)}

    def problem(self, d):
        cost = lambda u: jnp.sum((u - d["density"]) ** 2) + 900 * jnp.abs(jnp.diff(u)).sum()
        return pds.Problem(cost, jnp.zeros_like(d["density"]))

    def twin(self, cp, d):
        u = cp.Variable(d["density"].size)
        return cp.sum_squares(u - d["density"]) + 900 * cp.tv(u), []


class Reservoir:
    """Two weeks of hourly releases, in cubic metres, sold at dollars for each."""

    def draw(self, rng, hours=336):
        price = 0.02 * (2 + np.sin(np.arange(hours) * np.pi / 12)) * rng.lognormal(0, 0.2, hours)
        return {"price": price, "inflow": rng.gamma(2, 2e3, hours)}

    def problem(self, d):
        level = lambda release: 5e4 + jnp.cumsum(d["inflow"] - release)
        limits = lambda release: (-level(release), level(release) - 9e4)
        return pds.Problem(lambda r: -d["price"] @ r, 0 * d["price"], inequality=limits, bounds=(0, 1.2e4))

    def twin(self, cp, d):
        release = cp.Variable(d["price"].size, bounds=[0, 1.2e4])
        level = 5e4 + cp.cumsum(d["inflow"] - release)
        return -d["price"] @ release, [level >= 0, level <= 9e4]


class Freight:
    """Pallets from 25 depots to 50 shops, at dollars for each."""

    def draw(self, rng):
        return {"rate": rng.uniform(8, 70, (25, 50)), "order": rng.uniform(20, 200, 50)}

    def problem(self, d):
        return pds.Problem(
            lambda sent: jnp.vdot(d["rate"], sent),
            0 * d["rate"],
            inequality=lambda sent: (sent.sum(1) - d["order"].sum() / 22, d["order"] - sent.sum(0)),
            bounds=(0, None),
        )

    def twin(self, cp, d):
        sent = cp.Variable(d["rate"].shape, nonneg=True)
        rows = [cp.sum(sent, 1) <= d["order"].sum() / 22, cp.sum(sent, 0) >= d["order"]]
        return cp.sum(cp.multiply(d["rate"], sent)), rows


class Tracking:
    """The best yearly return of 100 stocks that stays within 3% of an even index."""

    def draw(self, rng, stocks=100):
        weeks = rng.normal(0, 0.03, (156, stocks)) + rng.normal(0, 0.02, (156, 1))
        return {"moves": weeks * np.sqrt(52 / 156), "gain": rng.normal(0.07, 0.03, stocks)}

    def problem(self, d):
        return pds.Problem(
            lambda w: -d["gain"] @ w,
            0 * d["gain"],
            inequality=lambda w: norm(d["moves"] @ (w - 1 / w.size)) - 0.03,
            equality=lambda w: w.sum() - 1,
            bounds=(0, None),
        )

    def twin(self, cp, d):
        w = cp.Variable(d["gain"].size, nonneg=True)
        return -d["gain"] @ w, [cp.norm(d["moves"] @ (w - 1 / w.size)) <= 0.03, cp.sum(w) == 1]


class Raking:
    """Weights for 1,000 respondents, as even as possible, that match 20 census means."""

    def draw(self, rng):
        traits = 1.0 * (rng.random((20, 1000)) < rng.uniform(0.2, 0.8, (20, 1)))
        return {"traits": traits, "census": traits @ rng.dirichlet(np.full(1000, 0.3))}

    def problem(self, d):
        means = lambda w: (d["traits"] @ w / 1000 - d["census"], w.mean() - 1)
        return pds.Problem(lambda w: w @ jnp.log(w), jnp.ones(1000), equality=means, bounds=(0, None))

    def twin(self, cp, d):
        w = cp.Variable(1000)
        return -cp.sum(cp.entr(w)), [d["traits"] @ w / 1000 == d["census"], cp.mean(w) == 1]


class Covariance:
    """The nearest semidefinite matrix, with the same variances, to one of 25 sensors' pairwise estimates."""

    def draw(self, rng, sensors=25):
        noise = np.triu(rng.normal(0, 4, (sensors, sensors)), 1)
        return {"estimate": np.cov(rng.normal(0, 5, (sensors, 12))) + noise + noise.T}

    def problem(self, d):
        return pds.Problem(
            lambda S: jnp.sum((S - d["estimate"]) ** 2),
            0 * d["estimate"],
            equality=lambda S: jnp.diag(S - d["estimate"]),
            within=(lambda S: S, pds.sets.PSDCone()),
        )

    def twin(self, cp, d):
        S = cp.Variable(d["estimate"].shape, PSD=True)
        return cp.sum_squares(S - d["estimate"]), [cp.diag(S) == np.diag(d["estimate"])]


class LowPass:
    """A filter of 30 cosines that passes the low band within 0.05, and lets the least of the high one by."""

    def draw(self, rng):
        edge, cosines = rng.uniform(0.6, 1), lambda *band: np.cos(np.outer(np.linspace(*band), np.arange(30)))
        return {"low": cosines(0, edge, 100), "high": cosines(edge + 0.15, np.pi, 200)}

    def problem(self, d):
        ripple = lambda h: jnp.abs(d["low"] @ h - 1) - 0.05
        return pds.Problem(lambda h: jnp.abs(d["high"] @ h).max(), jnp.zeros(30), inequality=ripple)

    def twin(self, cp, d):
        h = cp.Variable(30)
        return cp.norm_inf(d["high"] @ h), [cp.abs(d["low"] @ h - 1) <= 0.05]


class Turnover:
    """100 stocks with a sample covariance of daily returns, of which at most 40% may be traded."""

    def draw(self, rng):
        returns = rng.normal(3e-4, 0.012, (250, 100)) + rng.normal(0, 0.01, (250, 1))
        return {"risk": np.cov(returns.T), "mean": returns.mean(0), "held": rng.dirichlet(np.ones(100))}

    def problem(self, d):
        return pds.Problem(
            lambda w: 5 * w @ d["risk"] @ w - d["mean"] @ w,
            d["held"],
            inequality=lambda w: jnp.abs(w - d["held"]).sum() - 0.4,
            equality=lambda w: w.sum() - 1,
            bounds=(0, None),
        )

    def twin(self, cp, d):
        w = cp.Variable(100, nonneg=True)
        cost = 5 * cp.quad_form(w, d["risk"]) - d["mean"] @ w
        return cost, [cp.norm1(w - d["held"]) <= 0.4, cp.sum(w) == 1]


MODELS = {
    "lasso": Lasso(),
    "median_fit": MedianFit(),
    "logistic": Logistic(),
    "well_log": WellLog(),
    "reservoir": Reservoir(),
    "freight": Freight(),
    "tracking": Tracking(),
    "raking": Raking(),
    "covariance": Covariance(),
    "low_pass": LowPass(),
    "turnover": Turnover(),
}
