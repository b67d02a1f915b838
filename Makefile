PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-ci test-all lint bench docs

demo: .venv/installed-plot
	$(BIN)/python examples/demo.py

test: .venv/installed-test
	$(PYTEST) -m "not thorough and not as_users and not exhaustive"

test-ci: test
	$(PYTEST) -m "thorough and not as_users and not exhaustive"
	XLA_FLAGS= $(PYTEST) -m "as_users and not exhaustive"

test-all: test-ci
	$(PYTEST) -m "exhaustive and not as_users"
	XLA_FLAGS= $(PYTEST) -m "exhaustive and as_users"

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/installed-test
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
