"""Other JAX solvers, each as a function from one instance of a family to its point, or None."""

import jax.numpy as jnp
from families import FAMILIES


def with_qpax(name, tol):
    import qpax

    def solve(d):
        no_rows = jnp.zeros((0, d["c"].size)), jnp.zeros(0)
        return qpax.solve_qp(2 * d["Q"], d["c"], *no_rows, d["A"], d["b"], solver_tol=tol)[0]

    return solve if name == "qp" else None


def with_jaddle(name, tol):
    from jaddle import jaddle_convex as jaddle

    def build(d):
        parts = FAMILIES[name].parts(d)
        n, l1 = parts["x0"].size, parts.get("l1")
        lower, upper = (jnp.broadcast_to(b, n) for b in parts.get("bounds", (-jnp.inf, jnp.inf)))
        cost = parts["objective"] or (lambda x: 0.0)
        equality, inequality = (parts.get(key, lambda x: jnp.zeros(0)) for key in ("equality", "inequality"))
        if l1 is None:
            floor = 1e-6 if name in ("num", "flow_power") else 0  # its iterates touch the bound of log
            to_x, box = (lambda z: z), (lower + floor, upper)
        else:  # it has no l1 prox, so x is a difference of nonnegative parts
            to_x, box = (lambda z: z[:n] - z[n:]), (jnp.zeros(2 * n), jnp.concatenate([upper, -lower]))
        rows = [lambda z, g=g: jnp.ravel(g(to_x(z))) for g in (equality, inequality)]
        return jaddle.JaddleCP(box[0].size, lambda z: cost(to_x(z)) + (l1 or 0) * z.sum(), *rows, *box), to_x

    tolerances = ("primal_grad_norm", "primal_feasibility", "complementarity_slack")
    solver = jaddle.make_solver(
        lambda d: build(d)[0], max_epochs=80, **{f"{t}_tolerance": tol for t in tolerances}
    )
    return lambda d: build(d)[1](solver(d).solution.primal)


JAX_SOLVERS = {"qpax": with_qpax, "jaddle": with_jaddle}
