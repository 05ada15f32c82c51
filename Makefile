PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-all lint docs benchmark

# The rigid body's weak ladder, resolved, beside its strong one.
run: $(VENV)/installed
	$(BIN)/ensemble run rigid-body-strong --out results/rigid-body-strong.zarr
	$(BIN)/ensemble run rigid-body-weak-multilevel --out results/rigid-body-weak-multilevel.zarr
	$(BIN)/ensemble report results/rigid-body-strong.zarr results/rigid-body-weak-multilevel.zarr --out results

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m "not slow"

# Those that need Slurm, an SSH server or Chromium are skipped where these are missing.
test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m slow --dist loadfile -rs

test-all: test test-slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a searchable site: open site/index.html.
docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
