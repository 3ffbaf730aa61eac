# Each target does all its own set-up, in .venv. `make demo PYTHON=python3.13` picks the Python.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
LOWEST_PYTHON ?= 3.11
LOWEST_EXTRAS ?= test,codecs,torch
LOWEST_TESTS ?= tests

.PHONY: demo test cluster-tests notebooks lowest lint docs pictures benchmarks

demo: .venv/.installed
	$(BIN)/daskrecon demo

test: .venv/.installed-test
	@$(BIN)/python -m compileall -q daskrecon
	$(BIN)/pytest --numprocesses 2 --dist loadfile --ignore tests/test_notebooks.py -m 'not slow'

cluster-tests: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

notebooks: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 tests/test_notebooks.py

# Every dependency and extra at its lower bound. Old releases have no wheels for a new Python.
lowest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(LOWEST_PYTHON) $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[$(LOWEST_EXTRAS)]'
	DASKRECON_CACHE=$(abspath $(LOWEST))/cache $(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile $(LOWEST_TESTS)

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

pictures: .venv/.installed-test
	$(BIN)/daskrecon demo -o docs/pictures/demo.png --overwrite
	$(BIN)/python -m tests.manual.walking
	$(BIN)/python -m tests.manual.faults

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
