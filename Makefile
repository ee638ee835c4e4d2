PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow portability lint bench notebooks docs

demo: $(VENV)/.has-data
	$(BIN)/jaxii example mroz

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

# Monte Carlo checks, the manual's pages, and every built-in model in float32 and for CUDA.
test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

portability: test-slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/execute.py

# The manual, in site/. A broken link, formula or reference fails the build.
docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
