PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Modules are compiled once, when first used: many tests start a process.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow lint scorecard

demo: $(VENV)/.installed
	$(BIN)/cmore run room --outcomes --rollouts 3000

install: $(VENV)/.installed-dev

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

scorecard: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/scorecard.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.installed
