PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary heyoka --constraint constraints.txt

UV := $(BIN)/uv --quiet --system-certs
NEWEST_PYTHON ?= python3.14
LOWEST_PYTHON ?= python3.11

.PHONY: run test test-slow test-site test-newest test-lowest coverage gpu lint figures benchmark
.PHONY: notebooks site examples

run: $(VENV)/.base
	$(BIN)/jaxpp simulate nonautonomous_two_prey --scenario permanence

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "slow and not site"

test-site: site $(VENV)/.test
	$(BIN)/python -m pytest -q -m site tests/manual tests/explore

coverage: $(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not site" --cov --cov-report term-missing

test-newest: OTHER_PYTHON = $(NEWEST_PYTHON)
test-newest: RESOLUTION = highest
# From Python 3.14 on, measuring it costs next to nothing.
test-newest: COVERAGE = --cov
test-lowest: OTHER_PYTHON = $(LOWEST_PYTHON)
test-lowest: RESOLUTION = lowest-direct
test-newest test-lowest: test-%: $(VENV)/.versions
	$(UV) venv --clear --python $(OTHER_PYTHON) .venv-$*
	$(UV) build --wheel --out-dir .venv-$*/wheel
	$(UV) pip install --python .venv-$* --resolution $(RESOLUTION) -r pyproject.toml --extra test
	$(UV) pip install --python .venv-$* --no-deps .venv-$*/wheel/*.whl
	.venv-$*/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow or versions" $(COVERAGE)

# With the libraries that are there: it installs nothing.
gpu:
	$(PYTHON) -m experiments.on_gpu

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

site: $(VENV)/.notebooks $(VENV)/.site
	$(BIN)/python -m manual site

examples: $(VENV)/.base
	$(BIN)/python -m manual examples $(PAGES)

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q jaxpp
	@touch $@

$(addprefix $(VENV)/.,test lint notebooks site benchmark versions): $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable ".[$*]"
	@touch $@
