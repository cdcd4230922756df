PYTHON ?= python3
BIN := .venv/bin
PARALLEL := --numprocesses 2 --dist loadfile

.PHONY: install demo test test-slow test-oldest-ray lint bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/platform run example:tourism --time-budget 2m

test: install
	$(BIN)/python -m pytest $(PARALLEL)

test-slow: install
	$(BIN)/python -m pytest $(PARALLEL) --no-loadscope-reorder -m slow

# The oldest Ray that pyproject.toml allows, laid over the environment's own.
OLDEST_RAY := $(shell sed -n 's/.*"ray\[.*\]>=\([0-9.]*\),.*/\1/p' pyproject.toml)

.venv/ray-$(OLDEST_RAY): .venv/installed
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $@ 'ray==$(OLDEST_RAY).0'

test-oldest-ray: .venv/ray-$(OLDEST_RAY)
	PYTHONPATH=$(CURDIR)/$< EXPECTED_RAY=$(OLDEST_RAY) $(BIN)/python -m pytest -m '' tests/cluster/test_end_to_end.py \
		tests/cluster/test_launcher_file.py::test_it_meets_rays_schema

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv-peer/installed: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet --requirement $<
	touch $@

bench: install .venv-peer/installed
	$(BIN)/python benchmarks/speed.py $(ARGS)
