PYTHON ?= python3
BIN := .venv/bin

# The newest Python for which all dependencies have wheels.
NEWEST := 3.14
SMOKE := tests/panel tests/locations tests/linalg/test_compiled.py tests/cli/test_tables.py \
	$(addprefix tests/readers/test_,arrays.py downloads.py files.py formulas.py guesses.py) \
	tests/parallel/test_check.py::test_jobs_that_are_tasks_do_not_queue_behind_themselves

.PHONY: demo test test-sge test-lowest test-newest lint s3-server

demo: .venv/product
	$(BIN)/tvpdist fit examples/grunfeld.csv --entity firm --time year --y invest --x value --x capital --estimator bayes --out grunfeld.zarr

# Two files at a time, each on one BLAS thread: many of the tests start processes of their own.
test: .venv/tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

test-sge: .venv/tools
	OPENBLAS_NUM_THREADS=1 cluster/test-sge.sh $(BIN)/pytest -q tests/hpc/test_grid_engine.py

# A short selection, interpreted, with the lowest declared versions and with the newest Python.
test-lowest test-newest: export TVPDIST_COMPILE = never
test-lowest test-newest: export OPENBLAS_NUM_THREADS = 1

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python .ci/sample_jobs.py
	.venv-lowest/bin/python -m pytest -q $(SMOKE)

test-newest: .venv-newest/installed .venv/tools
	.venv-newest/bin/python .ci/sample_jobs.py
	.venv-newest/bin/python -m pytest -q $(SMOKE)
	TVPDIST_OTHER_PYTHON=.venv-newest/bin/python $(BIN)/python -m pytest -q tests/parallel/test_check.py -k another_python

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# SeaweedFS, for the tests of object stores. They are skipped if there is no `weed` here or on the PATH.
s3-server: .tools/bin/weed

.tools/bin/weed:
	micromamba create --yes --quiet --prefix $(CURDIR)/.tools --override-channels --channel conda-forge seaweedfs=4.18

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/product

SMOKE_INSTALL := -m pip install --quiet --no-compile --prefer-binary --editable ".[all]" hypothesis mpmath polars pytest statsmodels

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py >.venv-lowest/constraints.txt
	.venv-lowest/bin/python $(SMOKE_INSTALL) --constraint .venv-lowest/constraints.txt
	touch $@

.venv-newest/installed: pyproject.toml
	rm -rf .venv-newest
	micromamba create --yes --quiet --prefix $(CURDIR)/.venv-newest --override-channels --channel conda-forge python=$(NEWEST) pip
	.venv-newest/bin/python $(SMOKE_INSTALL)
	touch $@
