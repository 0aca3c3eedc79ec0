# Each target creates the environment that it needs. To use another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow-test system-test accelerator-test lint bench notebooks long-test

demo: $(VENV)/.base
	$(BIN)/python -m fwjax

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "not system and not slow"

slow-test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "slow and not system"

system-test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m system

# Each compiler has an environment of its own, and runs in a network namespace with only loopback.
accelerator-test: compile-for-cuda compile-for-tpu

compile-for-%: .venv-%/.plugin
	unshare --net --map-root-user .venv-$*/bin/python tools/compile_for.py $*

# Without the floor on JAX, a missing plugin sends pip back to releases that download it from a URL.
.PRECIOUS: .venv-%/.plugin
.venv-%/.plugin: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install -q -e . "jax[$(subst cuda,cuda12,$*)]>=0.10"
	touch $@

lint: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks $(ROWS)

notebooks: $(VENV)/.extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

long-test: $(VENV)/.extra-test
	FWJAX_PROBLEMS=10000 $(BIN)/python -m pytest -q -n auto tests/test_properties.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.extra-%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
