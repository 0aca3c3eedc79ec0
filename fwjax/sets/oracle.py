"""A set given by a user's JAX function."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fwjax._support.hoist import Hoisted, Opaque, hoist
from fwjax._support.module import Condition, PyTree, require, static
from fwjax._support.numerics import dot, feasibility_tol, pseudo_random
from fwjax._support.sharding import varying, varying_axes
from fwjax.sets.base import Atoms, Set, shaped_like


class UserSet(Set):
    """A set made of a user's functions."""

    oracle: Callable = static()
    member: Callable | None = static()

    def __init__(self, lmo: Callable, contains: Callable | None = None) -> None:
        if not callable(lmo):
            raise TypeError(f"lmo must be a function, not {type(lmo).__name__}")
        if contains is not None and not callable(contains):
            raise TypeError(f"contains must be a function, not {type(contains).__name__}")
        self.__dict__.update(oracle=lmo, member=contains)

    def contains(self, x: PyTree) -> Array:
        return super().contains(x) if self.member is None else jnp.asarray(self.member(x))


class JaxSet(UserSet):
    """A set made of a user's JAX functions, whose objects a solve reads anew each time."""

    oracle: Callable
    member: Callable | None

    def __init__(self, lmo: Callable, contains: Callable | None = None) -> None:
        super().__init__(lmo, contains)
        member = None if contains is None else Opaque.of(contains)
        self.__dict__.update(oracle=Opaque.of(lmo), member=member)


class Oracle(JaxSet):
    """The set whose linear oracle is `lmo`, a JAX function from a direction to a minimising point.

    `lmo` may close over traced values. Without `contains`, a JAX function from a point to a
    boolean, `x0` only feeds a first oracle call.

    >>> cube = fw.Oracle(lambda g: jnp.where(g > 0, -1.0, 1.0))
    >>> fw.minimize(jnp.sum, cube, jnp.zeros(2)).x.tolist()
    [-1.0, -1.0]
    """

    def lmo(self, direction: PyTree) -> PyTree:
        return shaped_like(self.oracle(direction), direction)

    def _bind(self, like: PyTree) -> "TracedOracle":
        member = None if self.member is None else hoist(self.contains, like)
        return TracedOracle(hoist(self.lmo, like), member, like)


class TracedOracle(Set):
    """An `Oracle` within one solve: its functions are traced, and their constants are leaves."""

    oracle: Hoisted
    member: Hoisted | None
    like: PyTree

    def __post_init__(self) -> None:
        """Its conditions call the oracle, and so are left to the compiled solve."""

    def lmo(self, direction: PyTree) -> PyTree:
        return self.oracle(direction)

    def contains(self, x: PyTree) -> Array:
        return super().contains(x) if self.member is None else self.member(x)

    def _atoms(self) -> Atoms:
        return Atoms(self, known_to_minimise=True)  # `_conditions` tests that

    def _max_error(self) -> Any:
        """How far the score of `lmo` may lie above the least."""
        return 0.0

    def _conditions(self) -> Iterable[Condition]:
        # An oracle with the wrong sign would report a gap of zero at the worst vertex.
        flat, split = ravel_pytree(self.like)
        probe = varying(pseudo_random(flat.size, flat.dtype) - 0.5, varying_axes(flat))
        low, high = (ravel_pytree(self.lmo(split(sign * probe)))[0] for sign in (1, -1))
        margin = feasibility_tol(flat) * dot(abs(probe), abs(low) + abs(high)) + self._max_error()
        excess: Any = dot(probe, low - high) - margin
        yield require(
            "lmo must minimise ⟨direction, v⟩, not maximise it", lambda e: ~(e > 0), excess
        )
