PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint s3-server

demo: .venv/product
	$(BIN)/tvpdist fit examples/grunfeld.csv --entity firm --time year --y invest --x value --x capital --estimator bayes --out grunfeld.zarr

# Two files at a time, each on one BLAS thread: many of the tests start processes of their own.
test: .venv/tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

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
