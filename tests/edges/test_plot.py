"""What `pds.plot` draws."""

import io
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.drivers.run import Records

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")
STEPS = np.arange(1, 201)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def trace(last, average, violation=1 / STEPS):
    last, average = (
        Records(None, values, np.broadcast_to(violation, values.shape), None, None)
        for values in (last, average)
    )
    return pds.Trace(np.broadcast_to(STEPS, last.objective.shape), last, average)


def test_errors_of_several_traces_with_a_reference_slope():
    traces = dict(a=trace(5 - 0.9**STEPS, 5 + 1 / STEPS), b=trace(5 + 2 / STEPS, 5 + 2 / STEPS))
    left, right = pds.plot.convergence(traces, 5, slopes=[-0.5])
    assert [text.get_text() for text in left.get_legend().texts] == ["a, last", "a, average", "b"]
    assert {axis.get_xscale() for axis in (left, right)} == {left.get_yscale(), right.get_yscale()} == {"log"}
    for line, expected in zip(left.lines, [0.9**STEPS, 1 / STEPS, 2 / STEPS]):
        assert_allclose(line.get_ydata(), expected, atol=1e-14)
    assert np.polyfit(*np.log(right.lines[-1].get_xydata().T), 1)[0] == pytest.approx(-0.5)
    left.figure.savefig(io.BytesIO())


def test_a_batch_is_a_median_in_a_band():
    optima = np.arange(5.0)
    values = optima[:, None] + np.array([[1], [2], [3], [4], [np.nan]]) / STEPS
    left, _ = pds.plot.convergence(trace(values, values), optima, band=(0, 0.75))
    assert_allclose(left.lines[0].get_ydata(), 3 / STEPS)
    edge = left.collections[0].get_paths()[0].vertices
    assert set(np.round(edge.prod(1), 9)) == {1, 4}


def test_no_optimum_and_no_violation():
    left, right = pds.plot.convergence(trace(-1.0 * STEPS, -1.0 * STEPS, violation=0), slopes=[-1])
    assert left.get_yscale() == "linear" and right.texts[0].get_text() == "zero throughout"
    left.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    "options",
    [dict(traces=[]), dict(points="best"), dict(optimum=np.ones(3)), dict(band=(10, 90)), dict(axes=[])],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        pds.plot.convergence(**{"traces": trace(1 / STEPS, 1 / STEPS), **options})


def test_a_missing_matplotlib_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import pdsolve; pdsolve.plot"
    assert ".[plot]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
