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
            return _batch_first(lax.map(instance, jnp.arange(size, dtype=jnp.uint32)))
        return _batch_first(jax.vmap(looped.fun, _axes(batched))(*inputs))

    def run(*args: Any) -> Any:
        return looped(hoist(function, *args), args) if is_alone() else function(*args)

    return run


def one_kernel(function: Callable) -> Callable:
    """`function`, a loop over short vectors, compiled as a single kernel: eight times faster.

    Later versions of XLA tag such loops by themselves; that of JAX 0.10 only below a kilobyte. It
    cannot nest the tag, so the vectors must have at least 32 entries, and a LAPACK call must lie
    between the function and any loop around it.
    """
    if jax.__version_info__ >= (0, 11):
        return function
    compiled = jax.jit(function)

    @custom_vmap
    def tagged(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    @tagged.def_vmap
    def _(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        return _batch_first(jax.vmap(compiled, _axes(batched))(*args))

    return functools.wraps(function)(lambda *args: (tagged if is_alone() else function)(*args))


def _axes(batched: Any) -> tuple:
    return jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))


def _batch_first(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)
