# Both targets do all their own set-up, in .venv. `make demo PYTHON=python3.13` picks the Python.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test cluster-tests notebooks lint benchmarks

demo: .venv/.installed
	$(BIN)/daskrecon demo

test: .venv/.installed-test
	@$(BIN)/python -m compileall -q daskrecon
	$(BIN)/pytest --numprocesses 2 --dist loadfile --ignore tests/test_notebooks.py -m 'not slow'

cluster-tests: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

notebooks: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 tests/test_notebooks.py

benchmarks: .venv/.installed-benchmarks
	$(BIN)/python benchmarks/run.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("daskrecon needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
