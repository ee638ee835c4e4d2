PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST ?= .venv-newest
# Tests spend most of their time compiling, so what they compile is kept, however small.
CACHE := JAX_COMPILATION_CACHE_DIR="$(CURDIR)/.compiled" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
PYTEST := -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow test-monte-carlo test-newest portability lint bench gpu-check notebooks docs

demo: $(VENV)/.has-data
	$(BIN)/jaxii example mroz

test: $(VENV)/.has-dev
	$(CACHE) $(BIN)/python $(PYTEST) -m "not slow"

# Longer fits, the manual's pages, and every built-in model in float32 and for CUDA.
test-slow: $(VENV)/.has-dev
	$(CACHE) $(BIN)/python $(PYTEST) -m "slow and not monte_carlo"

# Coverage, size and power over hundreds of replications.
test-monte-carlo: $(VENV)/.has-dev
	$(CACHE) $(BIN)/python $(PYTEST) --optimised -m monte_carlo

# The code that reads JAX's internals, and each kind of Jacobian, on the newest release of JAX.
test-newest: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --upgrade --editable . \
		jax jaxlib hypothesis pytest pytest-xdist
	$(NEWEST)/bin/python -c 'import jax; print("jax", jax.__version__)'
	$(CACHE) $(NEWEST)/bin/python $(PYTEST) --optimised -m "not slow" tests/backend

portability: test-slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

# Install JAX for your GPU into the environment first, as with pip install 'jax[cuda12]'.
gpu-check: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.gpu_check

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/execute.py

# The manual, in site/. A broken link, formula or reference fails the build.
docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(NEWEST)/bin/python:
	micromamba create --yes --quiet --prefix "$(abspath $(NEWEST))" --channel conda-forge python=3.13 pip

# The dev extra includes docs, so that need not be installed again under a running notebook.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(if $(filter dev,$*),$(VENV)/.has-docs)
