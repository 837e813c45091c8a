PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LINKS := .venv/links
LOWEST := NUMBA_CACHE_DIR="$(CURDIR)/.venv-lowest/compiled" .venv-lowest/bin

.PHONY: setup setup-lowest demo test test-slow test-lowest lint types reference bench

setup: $(INSTALLED)

# Editors and type checkers do not follow setuptools' folder mapping, so they get links laid out
# as the package installs.
$(INSTALLED): pyproject.toml Makefile
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bidtree needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	mkdir -p $(LINKS)/bidtree
	for part in agents protocol scripts topology scripts/api/*.py scripts/api/py.typed; do \
		ln -sfn "../../../$$part" "$(LINKS)/bidtree/$${part##*/}"; done
	for site in .venv/lib/python*/site-packages; do echo ../../../links >"$$site/bidtree-links.pth"; done
	touch $@

demo: setup
	$(BIN)/bidtree run examples/paper.yaml --out results/demo

test: setup
	$(BIN)/pytest -n 2 --ignore tests/system

test-slow: setup
	$(BIN)/pytest -n 2 tests/system

# The oldest libraries that pyproject.toml allows. They need PYTHON to be 3.11 or 3.12.
setup-lowest: .venv-lowest/installed

# The run compiles the kernels, which several tests would otherwise all do at once.
.venv-lowest/installed: pyproject.toml Makefile
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py >.venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --no-compile --requirement .venv-lowest/lowest.txt \
		--editable . psutil pytest pytest-timeout pytest-xdist
	$(LOWEST)/bidtree run examples/town.yaml --out .venv-lowest/town >/dev/null
	touch $@

test-lowest: setup-lowest
	$(LOWEST)/pytest -n 2 tests/protocol tests/system/test_smoke.py \
		tests/system/test_deployed_nodes.py tests/system/test_dask.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache

types: setup
	$(BIN)/mypy

reference: setup
	$(BIN)/python -m bidtree.scripts.cli.reference docs

# The peers are large, and are kept out of the environment that the tests use.
bench:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet '.[bench]'
	.venv-bench/bin/bidtree bench
