"""A set whose oracle is accurate only to a known δ."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, as_point, check_scalar
from fwjax._support.hoist import Opaque, hoist
from fwjax._support.module import Condition, Number, PyTree, non_negative
from fwjax.sets.base import Atoms, Query, shaped_like
from fwjax.sets.oracle import JaxSet, TracedOracle


class ApproximateOracle(JaxSet):
    """A set whose `lmo(direction, delta)` returns a point v of C with ⟨direction, v⟩ ≤ least + δ.

    `lmo` is a JAX function and may close over traced values. `delta` is a number of at least 0,
    or a JAX function of the step k, counted from 0. The solver adds δ to the gap, which so stays
    a bound and never falls below δ (Freund and Grigas, "New Analysis and Results for the
    Frank-Wolfe Method", section 5.1). The set's own `lmo(direction)` uses the δ of step 0.

    >>> def near_corner(g, delta):
    ...     return jnp.where(abs(g) <= delta / g.size, 0.0, -jnp.sign(g))
    >>> fw.ApproximateOracle(near_corner, delta=0.1).lmo([2, 0.01]).tolist()
    [-1.0, 0.0]
    """

    delta: Number | None
    schedule: Callable | None

    def __init__(
        self, lmo: Callable, delta: Number | Callable, contains: Callable | None = None
    ) -> None:
        super().__init__(lmo, contains)
        if callable(delta):
            self.__dict__.update(delta=None, schedule=Opaque.of(delta))
        else:
            self.__dict__.update(delta=as_number("delta", delta), schedule=None)
        self.__post_init__()

    def _conditions(self) -> Iterable[Condition]:
        if self.schedule is None:
            yield non_negative("delta", self.delta)

    def _check(self, like: PyTree) -> None:
        if self.schedule is None:
            check_scalar("delta", self.delta)

    def _answer(self, direction: PyTree, step: Array) -> tuple[PyTree, Array]:
        delta = self.delta if self.schedule is None else self.schedule(step)
        check_scalar("delta", delta)
        delta = jnp.asarray(delta, jnp.result_type(*jax.tree.leaves(direction)))
        point = shaped_like(self.oracle(direction, delta), direction)
        # A negative δ would shrink the gap below the truth.
        return point, jnp.where(delta >= 0, delta, jnp.nan)

    def lmo(self, direction: PyTree) -> PyTree:
        return self._answer(as_point("direction", direction), jnp.int32(0))[0]

    def _atoms(self) -> Atoms:
        return ApproximateAtoms(self)

    def _bind(self, like: PyTree) -> "TracedApproximateOracle":
        member = None if self.member is None else hoist(self.contains, like)
        return TracedApproximateOracle(hoist(self._answer, like, jnp.int32(0)), member, like)


class TracedApproximateOracle(TracedOracle):
    """Its `oracle` maps a direction and a step to a point and δ."""

    def lmo(self, direction: PyTree) -> PyTree:
        return self.oracle(direction, jnp.int32(0))[0]

    def _answer(self, direction: PyTree, step: Array) -> tuple[PyTree, Array]:
        return self.oracle(direction, jnp.asarray(step, jnp.int32))

    def _atoms(self) -> Atoms:
        return ApproximateAtoms(self, known_to_minimise=True)

    def _max_error(self) -> Array:
        return self.oracle(self.like, jnp.int32(0))[1]

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative("delta", self._max_error())
        yield from super()._conditions()


class ApproximateAtoms(Atoms):
    """Points from an approximate oracle, whose error is the δ of the current step."""

    def find(self, direction: PyTree, query: Query) -> tuple[PyTree, Array]:
        return self.domain._answer(direction, query.step)
