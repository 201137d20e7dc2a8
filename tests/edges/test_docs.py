"""The examples of the README and the manual run, and so do the notebooks at a reduced size."""

import re

import jax
import nbclient
import nbformat
import pytest
from common import ROOT, output_of, python

import pdsolve as pds

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if EXAMPLE.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.filterwarnings("error::pdsolve.ConvergenceWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)  # as JAX comes; a page may turn it on
    try:
        for example in EXAMPLE.findall(page.read_text()):
            exec(compile(example, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_notebooks_run_and_hold_their_figures(path, tmp_path, monkeypatch):
    def figures(notebook):
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    monkeypatch.setenv("PDSOLVE_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert committed == figures(notebook) > 0


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [
        name for name in pds.__all__ if not re.search(rf"^::: pdsolve[\w.]*\.{name}$", reference, re.M)
    ]


def test_the_core_loads_no_extra():
    script = "import sys; from pdsolve import *; print([*{'cvxpy', 'matplotlib'} & set(sys.modules)])"
    assert output_of(python("-c", script)).strip().endswith("[]")
