PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test examples lint wheel-check oldest bench calibrate

demo: $(VENV)/.installed
	$(BIN)/jaxinc demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# The manual's code, the scripts in models/ and the notebooks.
examples: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m examples tests/examples

# Speed and memory beside the peers. ARGS=--help lists the options, here and below.
bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

# How often the intervals cover the truth.
calibrate: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.calibration $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the built wheel, without extras, away from the checkout and runs the demo there.
wheel-check: $(VENV)/.installed-dev
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --wheel --outdir "$$scratch" . >/dev/null; \
	$(BIN)/python -m venv "$$scratch/venv"; cd "$$scratch"; \
	venv/bin/pip install --quiet ./*.whl; venv/bin/jaxinc demo; test -s jaxinc-demo/incidence.png

# Installs the oldest version of each library that pyproject.toml allows, and runs TESTS on those.
OLDEST ?= .venv-oldest
TESTS ?= tests/test_release.py tests/test_cluster.py tests/inference/test_programs.py tests/tables \
	tests/designs/test_covariates.py tests/designs/prevalence/test_posterior.py
oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/jaxinc demo --no-cache --out $(OLDEST)/demo
	$(OLDEST)/bin/pytest $(TESTS)

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[bayes,cluster,files]" \
		hypothesis openpyxl polars pytest
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxinc needs Python 3.11 or later: run make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
