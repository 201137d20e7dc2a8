"""Programs written against a release keep working, and the solutions that it stored open."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose
from released import HERE, plain_values, public_names, stored_problem

import pdsolve as pds

RELEASES = pytest.mark.parametrize("release", ["dba63f9"])


def positional(arguments):
    return [name for name, kind, _ in arguments if kind.startswith("POSITIONAL")]


def required(arguments):
    return {name for name, kind, is_needed in arguments if is_needed and not kind.startswith("VAR")}


@RELEASES
def test_every_name_takes_the_arguments_that_it_took(release):
    today = public_names()
    for name, old in json.loads((HERE / f"{release}.json").read_text()).items():
        new = today[name]
        assert {argument[0] for argument in old} <= {argument[0] for argument in new}, name
        assert positional(new)[: len(positional(old))] == positional(old), name
        assert required(new) <= required(old), name


@RELEASES
def test_a_stored_solution_loads_whole_and_is_a_warm_start(release):
    stored, values = pickle.loads((HERE / f"{release}.pickle").read_bytes())
    assert plain_values(stored) == values and "SOLVED" in repr(stored)
    again = pds.solve(stored_problem(), warm_start=stored)
    assert again.converged and again.steps < stored.steps
    assert_allclose(again.objective, stored.objective, rtol=1e-6)
