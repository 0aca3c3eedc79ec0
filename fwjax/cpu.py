"""Ways to run the same computation faster on a single CPU device. None changes a result.

They are off where there are several devices, as they would keep a sharded array from staying so.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from fwjax.hoist import hoist


def is_alone() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def one_by_one(function: Callable) -> Callable:
    """`function`, for which `vmap` is a loop: each instance stays in cache and stops by itself."""

    def run(*args: Any) -> Any:
        return _looped(hoist(function, *args), args) if is_alone() else function(*args)

    return run


@custom_vmap
def _looped(function: Callable, args: tuple) -> Any:
    return function(*args)


@_looped.def_vmap
def _loop(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
    def instance(place: jax.Array) -> Any:
        def pick(varies: bool, leaf: jax.Array) -> jax.Array:
            return lax.dynamic_index_in_dim(leaf, place, 0, False) if varies else leaf

        return _looped(*jax.tree.map(pick, tuple(batched), inputs))

    # An empty batch has no instance to index, but its result still needs a shape.
    if size == 0:
        axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
        results = jax.vmap(_looped.fun, axes)(*inputs)
    else:
        results = lax.map(instance, jnp.arange(size, dtype=jnp.int32))
    return results, jax.tree.map(lambda _: True, results)


def one_kernel(function: Callable) -> Callable:
    """`function`, a loop of small element-wise work and reductions, compiled as a single kernel.

    XLA tags loops so by itself, but in JAX 0.10 only those that touch under a kilobyte. The tag is
    worth a factor of eight. It admits no scatter, sort or LAPACK call, so use it under `one_by_one`.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        if not is_alone():
            return function(*args)
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    return run
