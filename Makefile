PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Without bytecode, every command that a test starts would take seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs bench explore

demo: $(VENV)/.base
	$(BIN)/gibbsfield demo

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# The register of approximations, on fresh seeds.
explore: $(VENV)/.base
	$(BIN)/python -m validation.approximations $(or $(MINUTES),5)

# An environment of its own, as the peers need another build of OpenCV.
bench: $(VENV)-bench/.ready
	$(VENV)-bench/bin/python -m benchmarks $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.base

$(VENV)-bench/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --editable ".[bench,netcdf,gis,lidar,dask]"
	touch $@
