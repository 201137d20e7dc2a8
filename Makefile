PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-newest lint docs bench accelerators

demo: $(VENV)/.core
	$(BIN)/pdsolve demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m long

# The parts that read JAX's programs, on the newest release that this Python can get.
test-newest:
	$(PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax pytest pytest-xdist --editable .
	$(VENV)-newest/bin/pytest -n 2 tests/tracing tests/form/test_lifting.py tests/linalg/test_sparse_entries.py \
		tests/release/test_release.py::test_a_stored_solution_loads_whole_and_is_a_warm_start

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/zensical build --strict --clean

bench: $(VENV)/.bench
	$(BIN)/python bench/race.py --figure docs/race.png

# NVIDIA's and Google's compilers, 4 GB in all, in the releases that this JAX asks for. They need no device.
accelerators: $(VENV)-h100 $(VENV)-v5e
	PYTHONPATH=$(VENV)-h100 $(BIN)/python bench/accelerators.py h100
	PYTHONPATH=$(VENV)-v5e $(BIN)/python bench/accelerators.py v5e

JAX = $(shell $(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")
LIBTPU = $(shell $(BIN)/python -c "import importlib.metadata as m; \
	print(next(r.split(';')[0] for r in m.requires('jax') if r.startswith('libtpu')))")

$(VENV)-h100: | $(VENV)/.core
	$(BIN)/python -m pip install --quiet --target $@ "jax-cuda13-plugin[with-cuda]==$(JAX)"

$(VENV)-v5e: | $(VENV)/.core
	$(BIN)/python -m pip install --quiet --target $@ --no-deps "$(LIBTPU)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
