"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def select(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, a bare `lax.cond` would always run `update`, and copy the data that it closes
    over for each instance. This runs it only if some instance needs it.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value

    def updated(old: T) -> T:
        # A pytree may hold None, which custom_vmap would take for an axis.
        leaves, structure = jax.tree.flatten(old)
        return structure.unflatten(_kept(condition, structure.flatten_up_to(update(old)), leaves))

    return lax.cond(_for_any(condition), updated, lambda old: old, value)


@custom_vmap
def _for_any(condition: Array) -> Array:
    return condition


@_for_any.def_vmap
def _for_any_in_batch(size: int, batched: list, condition: Array) -> tuple[Array, bool]:
    return _for_any(jnp.any(condition)), False


@custom_vmap
def _kept(condition: Array, new: T, old: T) -> T:
    return new


@_kept.def_vmap
def _kept_in_batch(size: int, batched: list, *inputs: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
    result = jax.vmap(select, axes)(*inputs)
    return result, [True] * len(result)
