PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EMULATED ?= arm windows

.PHONY: run test test-slow test-readers test-all emulators lint docs examples benchmark

# The rigid body's weak ladder, resolved, beside its strong one.
run: $(VENV)/installed
	$(BIN)/ensemble run rigid-body-strong --out results/rigid-body-strong.zarr
	$(BIN)/ensemble run rigid-body-weak-multilevel --out results/rigid-body-weak-multilevel.zarr
	$(BIN)/ensemble report results/rigid-body-strong.zarr results/rigid-body-weak-multilevel.zarr --out results

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m "not slow"

# Those that need Slurm, an SSH server, Chromium or `make emulators` are skipped where these are missing.
test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m slow --dist loadfile -rs

# With netCDF4 and a CF checker. They have an environment of their own, since they change how xarray writes.
test-readers: $(VENV)-readers/installed-readers
	$(VENV)-readers/bin/pytest tests/storage/test_other_readers.py

test-all: test test-readers test-slow

# Python for ARM Linux and for Windows, in the user's cache folder. It takes qemu-user-static, wine64 and micromamba.
emulators: $(VENV)/installed
	$(BIN)/python tests/emulators.py $(EMULATED)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a searchable site: open site/index.html.
docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

# Runs the manual's code, and writes what it prints and draws into the pages: all of them, or PAGES="docs/time.md".
examples: $(VENV)/installed
	$(BIN)/python tests/pages.py $(or $(PAGES),README.md docs/*.md docs/gallery/*.md)

benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)-readers/installed-readers: pyproject.toml
	$(PYTHON) -m venv $(VENV)-readers
	$(VENV)-readers/bin/pip install --quiet --editable ".[readers]"
	touch $@
