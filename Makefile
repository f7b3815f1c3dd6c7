PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary heyoka --constraint constraints.txt

.PHONY: run test test-slow lint figures benchmark notebooks

run: $(VENV)/.base
	$(BIN)/jaxpp simulate nonautonomous_two_prey --scenario permanence

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

figures: $(VENV)/.base
	$(BIN)/python -m experiments

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m experiments.benchmarks

notebooks: $(VENV)/.notebooks
	$(BIN)/jupytext --to ipynb notebooks/*.py

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q jaxpp
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks $(VENV)/.benchmark: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable ".[$*]"
	@touch $@
