"""How kinks are read, and that the lifted problem is the function itself where its variables are tight."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.form.lifting.solutions import lifting_of
from pdsolve.form.standard import StandardForm
from pdsolve.tracing.kinks.graph import names_in

A, W = np.random.default_rng(0).normal(size=(6, 6)), np.arange(1.0, 7)
matrix = lambda x: (A @ x).reshape(2, 3)
symmetric = lambda x: jnp.diag(x[:3]) + x[3:, None] + x[3:]


def backlog(x):
    def day(carry, supply):
        waiting = jax.nn.relu(carry[0] + 0.5 - supply)
        return (waiting, carry[1] + waiting + jnp.abs(supply)), None

    return lax.scan(day, (0.0, 0.0), x)[0][1]


KINKED = {
    "scaled slices": (lambda x: jnp.abs(W[1:] * x[1:]).sum() + norm(x[::2], 1), ["regularizer"] * 2),
    "groups": (lambda x: norm(x.reshape(2, 3), axis=0) @ W[:3], ["penalty"]),
    "whole norm": (norm, ["regularizer"]),
    "hinge": (lambda x: optax.hinge_loss(A @ x, np.sign(A[0])).mean(), ["penalty"]),
    "pinball": (lambda x: jnp.where(A @ x < 1, 0.1 * (1 - A @ x), 0.9 * (A @ x - 1)).sum(), ["penalty"]),
    "leaky": (lambda x: jax.nn.leaky_relu(x).sum(), ["penalty"]),
    "concave": (lambda x: -jnp.log(jnp.minimum(x, 0.1) + 9).sum() - x.min(), ["variable"] * 2),
    "nested": (lambda x: jnp.maximum(norm(A @ x, np.inf), jnp.ptp(x)), ["variable"] * 3 + ["penalty"]),
    "power of abs": (lambda x: jnp.sum(jnp.abs(x - 1) ** 1.5), ["bounded variable"]),
    "soft maximum": (lambda x: jax.nn.logsumexp(jnp.abs(x)), ["bounded variable"]),
    "hypot": (lambda x: jnp.hypot(x[:3], x[3:] - 1).sum(), ["penalty"]),
    "weighted root": (lambda x: jnp.sqrt(W @ x**2 + x @ x / 2 + 1) + jnp.std(x), ["penalty"] * 2),
    "modulus": (
        lambda x: jnp.abs(jnp.fft.rfft(x)).max() + norm(jnp.fft.fft(x)),
        ["set", "variable", "penalty"],
    ),
    "farthest": (lambda x: jnp.max(W[:3] * norm(x.reshape(3, 2) - 1, axis=1) + x[0]), ["set", "variable"]),
    "p-norm": (lambda x: norm(A @ x, 3), ["variable"]),
    "largest": (lambda x: lax.top_k(x, 2)[0].sum() - jnp.sort(x)[:3].mean(), ["variable"] * 2),
    "negated sort": (lambda x: (-jnp.sort(-x))[:2].sum(), ["variable"]),
    "ordered weights": (lambda x: jnp.sort(A @ x) @ (W - 3) - W[::-1] @ jnp.sort(x), ["variable"] * 2),
    "sorted l1": (lambda x: lax.top_k(jnp.abs(x), 3)[0] @ W[2::-1], ["variable"] * 2),
    "ranks of the worst off": (lambda x: -jnp.sum(jnp.sort(x)[:2] * W[1::-1]), ["variable"]),
    "ranks by column": (lambda x: jnp.mean(W[:3, None] * jnp.sort(matrix(x).T, 0)), ["variable"]),
    "l1 of hinges": (lambda x: norm(jax.nn.relu(x), 1) + norm(jnp.minimum(A @ x, 0), 1), ["penalty"] * 2),
    "semideviation": (lambda x: norm(jnp.where(A @ x < W, A @ x - W, 0)), ["variable", "penalty"]),
    "guarded root": (lambda x: jnp.sqrt(jnp.maximum(W @ x**2, 0)), ["penalty"]),
    "outside a band": (lambda x: W @ jnp.abs(x - jnp.clip(x, A[0], A[1])), ["penalty"] * 2),
    "distance to a box": (
        lambda x: norm((jnp.maximum(jnp.minimum(x, A[1]), A[0]) - x) / W),
        ["variable", "variable", "penalty"],
    ),
    "squared distance": (lambda x: (e := x - lax.clamp(-0.1, x, 0.2)) @ e, ["variable"] * 2),
    "drawdown": (lambda x: jnp.max(lax.cummax(x) - x), ["variable"] * 2),
    "eigenvalues": (
        lambda x: eigvalsh(symmetric(x))[1:].sum() - eigvalsh(symmetric(x)).min(),
        ["variable"] * 2,
    ),
    "singular values": (lambda x: norm(matrix(x), 2) + norm(matrix(x), "nuc"), ["variable", "penalty"]),
    "scan": (backlog, ["variable", "penalty"]),
    "soft limits": (
        lambda x: W @ (jax.nn.relu(A @ x - 1) ** 2 + jnp.minimum(0, A[0] * (A @ x)) ** 2),
        ["variable"] * 2,
    ),
    "weighted soft limits": (
        lambda x: (W * (v := jax.nn.relu(A @ x))) @ v + jnp.sum((A[0] * jnp.minimum(x, 0)) ** 2),
        ["variable"] * 2,
    ),
    "soft limit written twice": (lambda x: 3 * jax.nn.relu(A @ x) @ jax.nn.relu(A @ x), ["variable"]),
    "imports and the rest": (lambda x: 2 * W @ (p := jax.nn.relu(x)) + W @ (x - p), ["penalty"]),
    "buying and selling": (
        lambda x: 2 * W @ jnp.maximum(A @ x + 1, 0) - W @ jax.nn.relu(-(A @ x) - 1),
        ["penalty", "rewritten"],
    ),
    "sales and salvage": (
        lambda x: -jnp.sum(9 * jnp.minimum(x, A) + W * jnp.maximum(x - A, 0)),
        ["penalty", "rewritten"],
    ),
    "cancelling": (
        lambda x: jnp.sum(0.3 * jnp.minimum(x, 0) + 0.3 * jax.nn.relu(x)),
        ["penalty", "rewritten"],
    ),
    "worst bill": (
        lambda x: jnp.max(2 * jax.nn.relu(A + x) @ W + jnp.minimum(A + x, 0) @ W),
        ["variable", "rewritten", "variable"],
    ),
    "energy and demand charges": (
        lambda x: 2 * W @ jax.nn.relu(x) + W @ jnp.minimum(x, 0) + jnp.max(jax.nn.relu(x)),
        ["variable", "rewritten", "rewritten", "variable"],
    ),
    "fee and rebate": (lambda x: 2 * W @ jnp.abs(x - 1) - W @ jnp.abs(1 - x), ["penalty", "rewritten"]),
    "check loss": (lambda x: jnp.sum((W - A @ x) * (0.9 - (A @ x > W))), ["penalty"]),
    "tariff": (lambda x: jnp.where(x - 0.1 > 0, 2 * W, W) @ (x - 0.1), ["penalty"]),
    "two masks": (lambda x: jnp.sum(2 * W * x * (x >= 0) + (x < 0) * (x / W)), ["penalty", "rewritten"]),
    "sign beside hypot": (lambda x: (W * jnp.sign(x - 1)) @ (x - 1) + jnp.hypot(x[0], 2), ["penalty"] * 2),
    "overlapping groups": (
        lambda x: jnp.sqrt((A > 0) * 1.0 @ x**2).sum() + jnp.sqrt(x**2 @ A**2) @ W,
        ["penalty"] * 2,
    ),
    "floor written twice": (lambda x: jnp.sum(jnp.maximum(x, 1) * jnp.maximum(x, 1)), ["bounded variable"]),
    "squared sum of hinges": (lambda x: (W @ jax.nn.relu(A @ x)) ** 2, ["bounded variable"]),
    "norm of shortfalls": (lambda x: norm(jnp.minimum(A @ x, 0) / A[0]), ["variable", "penalty"]),
    "worst-case risk": (lambda x: norm(jnp.hstack([A @ x, W @ jnp.abs(x)])), ["variable", "penalty"]),
    "market impact": (lambda x: jnp.abs(x) @ (W[0] + jnp.sqrt(jnp.abs(x) / 3)), ["bounded variable"]),
    "open clip": (lambda x: W @ jnp.clip(A @ x, 1, np.inf), ["penalty"]),
    "cubed hinge": (lambda x: jnp.sum(jnp.maximum(0, A @ x) ** 3), ["bounded variable"]),
    "squared norm": (lambda x: norm(A @ x) ** 2, ["rewritten"]),
    "log det": (lambda x: -jnp.linalg.slogdet(symmetric(x) + 9 * np.eye(3))[1], ["rewritten"]),
}
UNTOUCHED = {
    "huber": optax.huber_loss,
    "softplus": lambda u: jnp.maximum(u, 0) + jnp.log1p(jnp.exp(-jnp.abs(u))),
    "corners apart": lambda u: 3 * jax.nn.relu(u) + jnp.exp(u) + -3 * jax.nn.relu(-u - 1),
    "masks that jump": lambda u: (u > 1) * (u - 0.5) + (u > 0) * (u <= 1) * u**2 / 2,
    "masks that cancel": lambda u: (u > 0) * u + (u <= 0) * jnp.expm1(u),
    "asymmetric square": lambda u: u**2 + jnp.minimum(u, 0) ** 2,
    "smoothed hinge": lambda u: jax.nn.relu(u) ** 2 - jax.nn.relu(u - W) ** 2,
    "falling price": lambda u: jnp.abs(u) * (9 - jnp.abs(u)),
    "subtracted squared hinge": lambda u: jnp.exp(u + W) - jax.nn.relu(u) ** 2 / 2,
    "squared hinge of a curve": lambda u: jax.nn.relu(jnp.log(u + 9) - 1) ** 2,
    "guarded log": lambda u: -jnp.log(jnp.where(u > 0, u, 1e-30)) - jnp.log(jnp.maximum(u, 1e-30)),
    "jump": lambda u: jnp.where(u > 0, u + 1, 0),
    "huber by a clip": lambda u: jnp.clip(u, -1, 1) ** 2 / 2 + jnp.abs(u - jnp.clip(u, -1, 1)),
    "missing data": lambda u: jnp.where((e := u - np.where(W > 1, W, np.nan)) > 0, e, 0) ** 2,
    "curved argument": lambda u: jnp.abs(u**2 - 9),
}

LIMITED = {
    "weighted": (lambda x: W * jnp.abs(A @ x - 1) - x, ["set"]),
    "joined": (lambda x: jnp.r_[x[:2], jnp.abs(matrix(x)).ravel() / 2 - 1, norm(x) - 3], ["set"] * 2),
    "tree": (lambda x: {"b": norm(A @ x, np.inf) - 1, "a": (x @ x - 9, -1 - x.min())}, ["set"] * 2),
    "open": (lambda x: norm(matrix(x), axis=1) - np.array([np.inf, 1]), ["set"]),
    "spectra": (lambda x: (eigvalsh(symmetric(x))[-1] - 1, norm(matrix(x), 2) - x[0]), ["set"] * 2),
    "scan": (lambda x: lax.scan(lambda s, u: (s + u, norm(s) - 2), W[:2], x.reshape(3, 2))[1], ["set"]),
    "two in a row": (lambda x: jnp.abs(x[:3]) + jnp.abs(x[3:]) - 1, ["set", "variable"]),
    "used twice": (lambda x: ((size := jnp.abs(x)) - 1, size.sum() - 2), ["variable"]),
    "repeated": (lambda x: norm(x) - W, ["variable"]),
    "reordered": (lambda x: jnp.abs(matrix(x)).T - 1, ["variable"]),
    "budget": (lambda x: 2 * jax.nn.relu(x) + jnp.minimum(x, 0) - W, ["variable", "rewritten"]),
    "curved": (lambda x: norm(x) + x @ x - 1, ["variable"]),
}


def roles(problem, function="objective"):
    kinks = problem._kinks[function].kinks if problem._kinks else ()
    return [kink.role for kink in kinks if kink.kind != "same"]


@pytest.mark.parametrize("name", KINKED)
def test_the_lifted_problem_is_smooth_and_agrees_with_the_function(name):
    (fn, expected), x = KINKED[name], np.random.default_rng(1).normal(size=6)
    problem = pds.Problem(fn, x)
    assert roles(problem) == expected

    @jax.jit
    def measured(problem):
        lifted = lifting_of(problem, True).problem
        form, rest = StandardForm(lifted), pds.Problem(lifted.objective, lifted.x0)
        assert form.rows_structure.affine
        if name == "outside a band":  # a minimum of its limits stays
            assert form.objective_structure.affine
        elif name != "soft maximum":
            assert names_in(rest.objective.program).isdisjoint(["abs", "max", "min"])
        return form.total(form.x0, form.rows(form.x0)), fn(problem.x0)

    assert_allclose(*measured(problem), rtol=1e-12)


@pytest.mark.parametrize("name", LIMITED)
def test_a_limited_kink_leaves_the_same_points_feasible(name):
    fn, expected = LIMITED[name]
    assert roles(pds.Problem(None, np.zeros(6), inequality=fn), "inequality") == expected

    @jax.jit
    def excess(x, margin):
        """The largest row is raised or lowered to `margin`."""
        worst = jnp.stack([jnp.max(rows) for rows in jax.tree.leaves(fn(x))]).max()
        shifted = lambda x: jax.tree.map(lambda rows: rows + (margin - worst), fn(x))
        form = StandardForm(lifting_of(pds.Problem(None, x, inequality=shifted), True).problem)
        return jnp.abs(form.violation(form.rows(form.x0))).max()

    for x in np.random.default_rng(1).normal(size=(3, 6)):
        assert excess(x, -1e-3) < 1e-12 and excess(x, 1e-3) > 1e-5


def test_a_long_loop_in_python_is_read():
    rows = lambda x: sum([x] * 1100, jnp.abs(x)) - 1
    assert roles(pds.Problem(None, np.zeros(2), inequality=rows), "inequality") == ["set"]


@pytest.mark.parametrize("name", UNTOUCHED)
def test_what_lifting_would_break_is_left(name):
    problem = pds.Problem(lambda x: UNTOUCHED[name](A @ x).sum(), np.ones(6))
    assert set(roles(problem)) <= {"left", "smooth"}


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda x, w: w[0] * jax.nn.relu(x) ** 2 + w[1] * jax.nn.relu(A @ x) ** 2, {"variable"}),
        (lambda x, w: w[0] * jax.nn.relu(x) ** 2 + w[1] * jax.nn.relu(x - W) ** 2, {"smooth"}),
        (lambda x, w: w[0] * (A @ x) ** 2 + w[1] * jax.nn.relu(x) ** 2, {"smooth"}),
        (lambda x, w: jax.nn.relu(x[:, None] - np.arange(2)) ** 2 @ w, {"smooth"}),
    ],
    ids=["apart", "shifted", "beside a square", "spline"],
)
def test_squared_hinges_stay_smooth_if_a_weight_could_be_negative_in_a_convex_whole(cost, expected):
    assert set(roles(pds.Problem(lambda x, w: cost(x, w).sum(), np.ones(6), params=np.ones(2)))) == expected


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (lambda x: jnp.sort(x)[1:-1] @ W[:4], "sort"),
        (lambda x: x[jnp.argmax(x)], "argmax"),
        (lambda x: lax.cond(x[0] > 0, lambda: x[0], lambda: -x[0]), "choice of a branch"),
        (lambda x: jnp.piecewise(x, [x < 0], [jnp.negative, jnp.square]).sum(), "choice of a branch"),
    ],
)
def test_a_corner_that_is_not_read_is_named(fn, name):
    assert f"{name} in the objective at test_lifting.py" in pds.describe(pds.Problem(fn, np.ones(6)))


def test_unknown_weights_under_a_square_are_taken_to_be_positive():
    risk = lambda x, spread: jnp.sum(spread * jnp.abs(x)) ** 2
    assert roles(pds.Problem(risk, np.ones(6), params=W)) == ["bounded variable"]
    assert roles(pds.Problem(lambda x: risk(x, W - W.mean()), np.ones(6))) == ["left"]


@pytest.mark.parametrize(
    ("fn", "bends"),
    [
        (lambda x, w: -w @ jnp.where(x < w, x, w), [-1]),
        (lambda x, w: jnp.sum(x - w * jnp.where(x > w, w, x)), [-1]),
        (lambda x, w: -jnp.min(w * jnp.where(x < w, x, w)), [-1, -1]),
        (lambda x, w: -w @ jnp.where(x < w, 2 * x, 2 * w), [-1]),
        (lambda x, w: jnp.sum(x - w * jnp.where(x > w, 2 * w, w + x)), [-1]),
        (lambda x, w: -jnp.min(w * jnp.where(x < w, 2 * x, 2 * w)), [-1, -1]),
        (lambda x, w: (-w[::-1] / 2) @ jnp.log(jnp.minimum(x, w)), [-1]),
        (lambda x, w: (w - 1) @ jnp.minimum(x, 0), [-1]),
        (lambda x, w: x.max() + w[0] * jnp.log(jnp.exp((x - x.max()) / w[0]).sum()), []),
        (lambda x, w: w @ (x**2 - jax.nn.relu(jnp.abs(x) - 1) ** 2), []),
    ],
    ids=[
        *(f"{scaled}{name}" for scaled in ("", "scaled ") for name in ("sales", "profit", "worst sales")),
        *("utility", "negative weight", "logsumexp", "huber"),
    ],
)
def test_traced_weights_do_not_make_a_convex_function_seem_concave(fn, bends):
    def check(w):
        kinks = pds.Problem(lambda x: fn(x, w), np.ones(6))._kinks["objective"].kinks
        assert [kink.bend for kink in kinks if kink.role not in ("left", "smooth")] == bends

    jax.eval_shape(check, W)


def test_a_mask_is_read_each_time_and_keeps_its_line():
    loss = lambda x: jnp.sum(x * (0.9 - (x < 0)))
    for _ in range(2):
        text = pds.describe(pds.Problem(loss, np.ones(6)))
        assert f"at test_lifting.py:{loss.__code__.co_firstlineno} became a penalty" in text


def test_the_description_names_each_kink_and_compiles_nothing(compilations):
    objective = lambda x: jnp.abs(x).sum() - jnp.max(A @ x)
    with compilations() as compiled:
        text = pds.describe(pds.Problem(objective, np.ones(6)))
        assert not compiled()
    line = f"in the objective at test_lifting.py:{objective.__code__.co_firstlineno}"
    assert f"abs {line} became a regularizer" in text and f"max {line} was left in place" in text
