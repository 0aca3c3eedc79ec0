"""Loops and branches that keep their meaning and their cost under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.rare import Rare, carrying_needs, omissions
from fwjax._support.sharding import varying, varying_axes

T = TypeVar("T")


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def when(condition: Any, update: Callable[[T], T], value: T, differentiable: bool = False) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, a bare `lax.cond` would always run `update`, and copy the data that it closes
    over for each instance. This runs it only if some instance needs it, and then gives the other
    instances their old values back. JAX can differentiate the result only with `differentiable`,
    which makes that selection outside `vmap` too, at the cost of a pass over the result.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value

    def run(bodies: list[Callable], start: tuple, typed: Callable) -> tuple:
        def updated(old: tuple) -> tuple:
            # Pass flat leaves: a pytree may hold None, which `custom_vmap` reads as "not batched".
            leaves, structure = jax.tree.flatten(old)
            new = structure.flatten_up_to(typed(bodies[0](old)))
            keep = select if differentiable else _select_in_batch
            return structure.unflatten(keep(condition, new, leaves))

        return lax.cond(any_in_batch(condition), updated, lambda old: old, start)

    return _control(run, update, value, varying_axes(condition))


def branch(condition: Array, chosen: Callable[[T], T], otherwise: Callable[[T], T], value: T) -> T:
    """`chosen(value)` or `otherwise(value)`. A batch runs only those that it needs."""
    return when(~condition, otherwise, when(condition, chosen, value))


def rarely(
    path: Rare, condition: Any, update: Callable[[T], T], value: T, is_usual: bool = False
) -> T:
    """`when`, for a branch that a direct call leaves out until a run needs it; see `rare.py`.

    It is kept for a kind of problem on which it `is_usual`.
    """
    own = omissions()
    if own is None or is_usual or path in own.compiled or isinstance(condition, bool):
        return when(condition, update, value)
    own.needs.append(lax.select(condition, np.int32(path), np.int32(0)))
    return value


def loop(running: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, which also works under `shard_map`."""

    def run(bodies: list[Callable], start: tuple, typed: Callable) -> tuple:
        return lax.while_loop(lambda c: typed(running(c[0])), lambda c: typed(bodies[0](c)), start)

    return _control(run, step, start)


def repeat(count: Any, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from zero, which also works under `shard_map`."""

    def run(bodies: list[Callable], start: tuple, typed: Callable) -> tuple:
        return lax.fori_loop(0 * count, count, lambda i, c: typed(bodies[0](i, c)), start)

    return _control(run, step, start)


def _control(run: Callable, body: Callable, value: T, axes: frozenset = frozenset()) -> T:
    def with_types(bodies: list[Callable], start: tuple) -> tuple:
        return _with_stable_types(functools.partial(run, bodies), start, axes)

    return carrying_needs(with_types, [body], value)


class _VariesMore(Exception):
    """A result varies along mesh axes that its input did not. The argument is the result's axes."""


def _with_stable_types(run: Callable, value: T, axes: frozenset) -> T:
    """`run(value, typed)`, where `typed` gives a result the type of `value`.

    Under `shard_map` an array's type says along which mesh axes it differs between devices, and a
    loop's input must have the type of its output. Only tracing the loop shows that type, so trace
    it, and start again with a wider type for the input whenever the output turns out wider.
    """
    axes |= varying_axes(value)

    def typed(result: Any) -> Any:
        if not varying_axes(result) <= axes:
            raise _VariesMore(varying_axes(result))
        return varying(result, axes)

    try:
        return run(varying(value, axes), typed)
    except _VariesMore as more:
        return _with_stable_types(run, value, axes | more.args[0])


@custom_vmap
def any_in_batch(condition: Array) -> Array:
    """`condition`; under `vmap`, whether it holds for any instance."""
    return condition


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list, condition: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(condition)), False


@custom_vmap
def _select_in_batch(condition: Array, new: T, old: T) -> T:
    """`new`; under `vmap`, `old` for the instances whose `condition` is false."""
    return new


@_select_in_batch.def_vmap
def _select_in_batch_rule(size: int, batched: list, *inputs: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
    result = jax.vmap(select, axes)(*inputs)
    return result, [True] * len(result)
