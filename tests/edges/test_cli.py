"""The `pdsolve` command. All its files have one shape, so that they share a compilation."""

import json
import re
import subprocess
import sys

import jax
import pytest
from pytest import approx

import pdsolve as pds
from pdsolve.cli import main
from pdsolve.cli.arguments import METHODS

# With a limit of 4, the most of 1 + 3 tables + 2 chairs is 12, at (3, 1).
WORKSHOP = """\
NAME workshop
OBJSENSE MAX
ROWS
 N profit
 L wood
COLUMNS
 tables profit 3 wood 1
 chairs profit 2 wood 1
RHS
 rhs profit -1 wood 4
BOUNDS
 UP bnd tables 3
ENDATA
"""
FILES = {
    "good.mps": WORKSHOP,
    "infeasible.mps": WORKSHOP.replace("wood 4", "wood -4"),
    "unbounded.mps": WORKSHOP.replace("2 wood 1", "2 wood -1"),
    "typo.mps": WORKSHOP.replace("2 wood", "2 wod"),
    "doubtful.mps": "*SENSE:Maximize\n" + WORKSHOP.replace("OBJSENSE MAX\n", ""),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(command):
        try:
            with jax.enable_x64(False):
                code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


def test_the_report_is_in_the_files_own_sense(run):
    code, out, err = run("solve good.mps")
    assert (code, err) == (0, "")
    assert out.startswith("good.mps: SOLVED") and "residuals" in out and "time" in out
    assert float(re.search(r"objective +(\S+) \(maximize\)", out)[1]) == approx(12, rel=1e-5)


def test_json_has_values_by_name_in_float64(run):
    code, out, _ = run("solve good.mps --json --tol 1e-11 --max-steps 1e5 --method auto")
    report = json.loads(out)
    assert (code, report["status"], report["name"]) == (0, "SOLVED", "workshop")
    assert report["x"] == approx({"tables": 3, "chairs": 1}, abs=1e-9)
    assert report["multipliers"] == {
        "rows": approx({"wood": 2}),
        "bounds": approx({"tables": 1, "chairs": 0}),
    }
    assert max(report["residuals"].values()) <= 1e-11


def test_what_has_no_solution_has_a_certificate(run):
    code, out, _ = run("solve infeasible.mps unbounded.mps good.mps --json")
    infeasible, unbounded, good = map(json.loads, out.splitlines())
    assert code == 1 and good["status"] == "SOLVED"
    assert (infeasible["status"], infeasible["objective"]) == ("INFEASIBLE", None)
    assert infeasible["certificate"]["rows"]["wood"] > 0
    assert unbounded["status"] == "UNBOUNDED" and unbounded["certificate"]["x"]["chairs"] > 0
    assert "no point meets" in run("solve infeasible.mps")[1]


def test_a_bad_file_does_not_stop_the_others(run):
    code, out, err = run("solve typo.mps absent.mps . doubtful.mps --json")
    assert code == 2
    assert [json.loads(line)["status"] for line in out.splitlines()] == ["BAD_INPUT"] * 3 + ["SOLVED"]
    assert "error: typo.mps: line 8: unknown row 'wod'" in err and "error: absent.mps: No such file" in err
    assert "warning: doubtful.mps: line 1" in err


def test_out_of_steps_with_a_bar_and_a_plot(run, monkeypatch, tmp_path):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    code, out, err = run("solve good.mps good.mps --max-steps 1 --method rescaled-lalm --plot steps.svg")
    assert code == 1 and "MAX_STEPS after 1 steps" in out and "--max-steps" in out
    assert re.search(r"good.mps: +0%", err)
    assert (tmp_path / "steps.svg").read_text().count("good.mps: MAX_STEPS") == 2


@pytest.mark.parametrize(
    "command, word",
    [
        ("", "required"),
        ("good.mps", "solve"),
        ("solve", "FILE"),
        *[(f"solve good.mps --tol {bad}", "--tol") for bad in ("0", "nan", "inf", "tight")],
        *[(f"solve good.mps --max-steps {bad}", "--max-steps") for bad in ("-1", "1.5", "1e99", "nan")],
        ("solve good.mps --method simplex", "NewtonALM"),
        ("solve good.mps --encoding klingon", "encoding"),
        ("solve --plot good.mps typo.mps", "picture"),
        ("solve good.mps --plot absent/steps.png", "no folder"),
        ("demo --instances 0", "--instances"),
    ],
)
def test_a_mistake_is_named_before_anything_is_solved(run, command, word):
    code, out, err = run(command)
    assert (code, out) == (2, "") and word in err


@pytest.mark.parametrize("name", METHODS)
def test_each_method_on_offer_needs_no_parameter(name):
    assert isinstance(getattr(pds, name)(), pds.Method)


def test_a_plot_without_matplotlib_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    code, _, err = run("solve good.mps --plot steps.png")
    assert code == 2 and ".[plot]" in err


@pytest.mark.parametrize(
    "command, code, text",
    [
        ("--version", 0, f"pdsolve {pds.__version__}"),
        ("solve --help", 0, "--tol"),
        ("solve absent.mps", 2, ""),
    ],
)
def test_quick_answers_do_not_wait_for_jax(command, code, text):
    python = [sys.executable, "-X", "importtime", "-m", "pdsolve"]
    result = subprocess.run([*python, *command.split()], capture_output=True, text=True, timeout=120)
    assert result.returncode == code and text in result.stdout
    assert "pdsolve.cli" in result.stderr and not re.search(r"\| +jax$", result.stderr, re.MULTILINE)


def test_the_demo_solves_its_batch(run):
    code, out, err = run("demo --instances 200 --seed 3")
    assert code == 0 and "200 of 200" in out and "problems a second" in out and "200/200" in err
    assert 0 < float(re.search(r"worst residual +([^,]+)", out)[1]) <= 1e-4
