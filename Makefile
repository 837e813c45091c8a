PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LINKED := build/typing/bidtree

.PHONY: setup demo test lint types reference bench

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bidtree needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/bidtree run examples/paper.yaml --out results/demo

test: setup
	$(BIN)/pytest -n 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setuptools' folder mapping, so it reads links laid out as they install.
types: setup
	mkdir -p $(LINKED)
	for part in agents protocol scripts topology scripts/api/*.py; do ln -sfn "../../../$$part" "$(LINKED)/$${part##*/}"; done
	MYPYPATH=$(dir $(LINKED)) $(BIN)/mypy --exclude 'scripts/api/' -p bidtree

reference: setup
	$(BIN)/python -m bidtree.scripts.reference docs

# The peers are large, and are kept out of the environment that the tests use.
bench:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet '.[bench]'
	.venv-bench/bin/bidtree bench
