"""Loops and branches that keep their meaning and their cost under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.sharding import varying, varying_axes

T = TypeVar("T")


def select(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def when(condition: Any, update: Callable[[T], T], value: T, differentiable: bool = False) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, a bare `lax.cond` would always run `update`, and copy the data that it closes
    over for each instance. This runs it only if some instance needs it. To be `differentiable`
    costs a pass over the result.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value

    def run(value: T, typed: Callable) -> T:
        def updated(old: T) -> T:
            # A pytree may hold None, which custom_vmap would take for an axis.
            leaves, structure = jax.tree.flatten(old)
            new = structure.flatten_up_to(typed(update(old)))
            keep = select if differentiable else _kept
            return structure.unflatten(keep(condition, new, leaves))

        return lax.cond(_for_any(condition), updated, lambda old: old, value)

    return _settled(run, value, varying_axes(condition))


def loop(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""

    def run(start: T, typed: Callable) -> T:
        return lax.while_loop(lambda c: typed(going(c)), lambda c: typed(step(c)), start)

    return _settled(run, start)


def repeat(count: Any, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from zero."""

    def run(start: T, typed: Callable) -> T:
        return lax.fori_loop(0 * count, count, lambda place, c: typed(step(place, c)), start)

    return _settled(run, start)


class _VariesMore(Exception):
    """Holds the axes along which a result varies, and which its input did not."""


def _settled(run: Callable, value: T, axes: frozenset = frozenset()) -> T:
    """`run(value, typed)`, where `typed` gives a result the type of `value`.

    Under `shard_map` a loop's input must be declared to vary along all the axes that its output
    does. Those are found by trying.
    """
    axes |= varying_axes(value)

    def typed(result: Any) -> Any:
        if not varying_axes(result) <= axes:
            raise _VariesMore(varying_axes(result))
        return varying(result, axes)

    try:
        return run(varying(value, axes), typed)
    except _VariesMore as more:
        return _settled(run, value, axes | more.args[0])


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
