PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-newest lint docs bench

demo: $(VENV)/.core
	$(BIN)/pdsolve demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m long

# The parts that read JAX's programs, on the newest release that this Python can get.
test-newest:
	$(PYTHON) -m venv $(VENV)-newest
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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
