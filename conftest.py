"""Shared by the tests and the docstring examples."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwjax as fw
from benchmarks.datasets import MissingData
from tests.compiling import compile_quickly

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(fw=fw, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    compile_quickly(request.node.get_closest_marker("optimised") is None)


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
