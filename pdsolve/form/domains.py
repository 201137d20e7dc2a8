"""Keeps a solve on its start's side of the poles of the objective and the inequalities."""

from jax.tree_util import Partial

from pdsolve.form.standard import StandardForm
from pdsolve.model.problem import Problem
from pdsolve.tracing.poles import Poles


def fenced(problem: Problem) -> Problem:
    """The same problem, with no values beyond those poles. It lives within one trace."""
    read = lambda fn: Poles(lambda x: fn(x, *problem._extra), problem.x0)
    poles = {name: read(fn) for name in ("objective", "inequality") if (fn := getattr(problem, name))}
    poles = {name: found for name, found in poles.items() if found.divisors}
    if not poles:
        return problem
    form = StandardForm(problem)
    start = form.layout.unravel(form.off_edges(form.project(form.x0)))
    ignoring_params = lambda fn: Partial(lambda x, *_: fn(x))
    return problem._with(**{name: ignoring_params(found.fenced(start)) for name, found in poles.items()})
