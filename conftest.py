"""Shared by the tests and the docstring examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwjax as fw

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(fw=fw, jax=jax, jnp=jnp, np=np)
