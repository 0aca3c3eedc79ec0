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


def one_by_one(function: Callable, *, unless_shared: bool = False) -> Callable:
    """`function`, for which `vmap` is a loop: each instance stays in cache and stops by itself.

    With `unless_shared` it is a loop only if each instance has a sizeable matrix of its own.
    """

    @custom_vmap
    def looped(hoisted: Callable, args: tuple) -> Any:
        return hoisted(*args)

    @looped.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        batched = tuple(batched)

        def instance(place: jax.Array) -> Any:
            def pick(varies: bool, leaf: jax.Array) -> jax.Array:
                return lax.dynamic_index_in_dim(leaf, place, 0, False) if varies else leaf

            return looped(*jax.tree.map(pick, batched, inputs))

        def is_own_matrix(varies: bool, leaf: jax.Array) -> bool:
            return varies and leaf.ndim == 3 and min(leaf.shape[1:]) >= 32

        own = any(jax.tree.leaves(jax.tree.map(is_own_matrix, batched, inputs)))
        if size > 0 and (own or not unless_shared):
            results = lax.map(instance, jnp.arange(size, dtype=jnp.uint32))
        else:
            axes = jax.tree.map(lambda varies: 0 if varies else None, batched)
            results = jax.vmap(looped.fun, axes)(*inputs)
        return results, jax.tree.map(lambda _: True, results)

    def run(*args: Any) -> Any:
        return looped(hoist(function, *args), args) if is_alone() else function(*args)

    return run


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
