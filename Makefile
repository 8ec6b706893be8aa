# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
# PINS='$(FLOORS)' installs the oldest versions that setup.cfg allows. Give it its own VENV.
PINS ?=
FLOORS = $(shell sed -n '/^install_requires/,/^test =/s/>=/==/p' setup.cfg)
BIN = $(VENV)/bin
# Two test processes with one BLAS thread each are quicker than one with many.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow lint docs bench accuracy coverage replicate notebooks

demo: $(VENV)/has-core
	$(BIN)/python tutorials/quickstart.py

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -q -W --keep-going -E -j 2 -c docs/site -d build/doctrees . build/site

# ARGS=--write puts the figures of the next four into the docs.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python benchmarks/out_of_core.py $(ARGS)

# ARGS='--acic FOLDER' adds the ACIC data sets.
accuracy: $(VENV)/has-bench
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

coverage: $(VENV)/has-test
	$(BIN)/python -m benchmarks.coverage_study $(ARGS)

replicate: $(VENV)/has-lasso
	$(BIN)/python benchmarks/replicate.py $(ARGS)

notebooks: $(VENV)/has-test
	$(BIN)/python tutorials/execute.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e .
	touch $@

$(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e '.[$*]'
	touch $@
