# Each target creates the environment that it needs. To use another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow-test system-test rounding-test version-test long-test lint bench notebooks
.PHONY: accelerator-test compile-for-cuda lower-for-tpu device-check
PYTEST := $(BIN)/python -m pytest -q -n auto --dist worksteal

demo: $(VENV)/.base
	$(BIN)/python -m fwjax

test: $(VENV)/.extra-test
	$(PYTEST) -m "not system and not slow and not raw"

slow-test: $(VENV)/.extra-test
	$(PYTEST) -m "(slow or raw) and not system"

system-test: $(VENV)/.extra-test
	$(PYTEST) -m system

# Rounding differs between processors. SSE4.2 has short vectors and no fused multiply-add.
rounding-test: $(VENV)/.extra-test
	XLA_FLAGS=--xla_cpu_max_isa=SSE4_2 $(PYTEST) -m "optimised and not slow" tests/test_raw_data.py

# The tests that lean most on JAX's own machinery, which is what another version of it may break.
VERSION_SUITES := assignment checkpoints derivatives examples jax_tools optim paper right_answers \
	solver structure user_data user_objects
version-test: $(VENV)/.extra-test
	$(PYTEST) -m "not system and not slow" $(VERSION_SUITES:%=tests/test_%.py)

# This one target uses the interpreter as it is, so that it needs no network.
device-check:
	$(PYTHON) -m benchmarks.device $(ROWS)

accelerator-test: compile-for-cuda lower-for-tpu

# The compiler has an environment of its own, and runs in a network namespace with only loopback.
compile-for-cuda: .venv-cuda/.plugin
	unshare --net --map-root-user .venv-cuda/bin/python tools/compile_for_cuda.py

lower-for-tpu: $(VENV)/.base
	$(BIN)/python tools/lower_for_tpu.py

# Without the floor on JAX, a missing plugin sends pip back to releases that download it from a URL.
.venv-cuda/.plugin: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install -q -e . "jax[cuda12]>=0.10"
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
	FWJAX_PROBLEMS=10000 $(BIN)/python -m pytest -q -n auto --dist worksteal \
		tests/test_properties.py tests/test_intersection_properties.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.extra-%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
