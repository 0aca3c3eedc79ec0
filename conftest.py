"""Shared by the tests and the docstring examples."""

import collections
import contextlib
import functools
import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwjax as fw
from benchmarks.datasets import MissingData
from fwjax._support.rare import EVERY_PATH
from fwjax.api import runs

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")

# Most tests run a program once on a few numbers, so tracing and compiling it are all their cost.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]  # the other cores have tests of their own
if jax.__version_info__ < (0, 11):  # the code generator that a direct call uses there
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.getenv("XLA_FLAGS", "")])


def pytest_configure(config):
    """A program is compiled once for all workers, targets and runs. `--cache-clear` starts anew."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # other processes inherit it
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("programs"))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.15)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(fw=fw, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    is_optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimised)


@pytest.fixture(autouse=True)
def _docstrings_in_float32(request):
    """A user who copies an example has JAX's defaults."""
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def every_path(monkeypatch):
    """A direct call compiles its whole program at once. Hard problems would need two tries more."""
    monkeypatch.setattr(runs, "_Experience", functools.partial(runs._Experience, EVERY_PATH))


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def both_paths(request):
    """Runs a test with the program for a CPU, and again with that for a GPU or TPU."""
    with fw.accelerator_path() if request.param == "accelerator" else contextlib.nullcontext():
        yield


@pytest.fixture
def nnx():
    """Flax NNX. It imports JAX's private names, so a new JAX can break it until Flax catches up."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"Flax NNX cannot be imported with JAX {jax.__version__}: {error}")
    return nnx


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process may map only so many compiled kernels."""
    yield
    jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))


def _counts(reporter):
    """What the property tests counted, added up."""
    totals = collections.defaultdict(collections.Counter)
    for outcome in ("passed", "failed"):
        for report in reporter.getreports(outcome):
            for name, counts in report.user_properties:
                totals[name].update(counts)
                totals["all"].update(counts)
    return totals


def pytest_sessionfinish(session):
    """In the long test, the default method must solve 99% of its problems in each dtype."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None or "FWJAX_PROBLEMS" not in os.environ:
        return
    for name, counts in _counts(reporter).items():
        if name.startswith("default") and counts["CONVERGED"] < 0.99 * counts["problems"]:
            reporter.write_line(f"too few problems have converged: {name}")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    for name, counts in sorted(_counts(terminalreporter).items()):
        figures = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
        terminalreporter.write_line(f"random problems, {name}: {figures}")
