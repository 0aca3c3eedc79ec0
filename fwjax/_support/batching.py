"""A choice between two computations by what a batch shares."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from fwjax._support.hoist import hoist
from fwjax._support.rare import omissions


def in_axes(batched: Any) -> tuple:
    """The `in_axes` for `jax.vmap`, from the flags that a `custom_vmap` rule is given."""
    return jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))


def batch_first(results: Any) -> tuple[Any, Any]:
    """What a `custom_vmap` rule returns if all its results are batched."""
    return results, jax.tree.map(lambda _: True, results)


def if_shared(
    value: Array, min_batch: int, use: Callable[[Array], Any], otherwise: Callable
) -> Any:
    """`use(value)` under a `vmap` of `min_batch` instances that share `value`; else `otherwise()`.

    Where `value` is not used, it is not computed.
    """
    if omissions() is not None:  # a direct call has no batch
        return otherwise()

    @custom_vmap
    def chosen(value: Array, use: Callable, otherwise: Callable) -> Any:
        return otherwise()

    @chosen.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        def shared(value: Array, use: Callable, _: Callable) -> Any:
            return use(value)

        function = chosen.fun if batched[0] or size < min_batch else shared
        return batch_first(jax.vmap(function, in_axes(batched), axis_size=size)(*inputs))

    alone = hoist(otherwise)
    # `checkify` cannot see into a `custom_vmap`, and a collective needs the whole batch.
    return alone() if alone.jaxpr.effects else chosen(value, hoist(use, value), alone)
