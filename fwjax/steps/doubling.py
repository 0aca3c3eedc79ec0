"""The search for a smoothness constant that the backtracking step rules share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop

MAX_DOUBLINGS = 200


class _Doubling(NamedTuple):
    estimate: Array
    running: Array
    doublings: Array


def first_accepted(
    accepts: Callable[[Array], Array], first: Array, needed: Array, floor: Any = 0.0
) -> Array:
    """The first estimate, doubling from `first`, that `accepts`; `first` if no search is `needed`.

    A rejected estimate is raised to `floor` before it is doubled.
    """

    def double(state: _Doubling) -> _Doubling:
        accepted = accepts(state.estimate)
        estimate = jnp.where(accepted, state.estimate, 2 * jnp.maximum(state.estimate, floor))
        running = ~accepted & (state.doublings < MAX_DOUBLINGS)
        return _Doubling(estimate, running, state.doublings + 1)

    start = _Doubling(first, needed, jnp.int32(0))
    return loop(lambda state: state.running, double, start).estimate
