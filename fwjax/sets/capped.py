"""Polytopes whose vertices fill the best coordinates up to a cap until a budget is spent."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.bracketing import ranked
from fwjax._support.control import when
from fwjax._support.labels import LIKE_X
from fwjax._support.module import Condition, Number, PyTree, finite, non_negative, require
from fwjax._support.numerics import feasibility_tol, given_epsilon, norm, safe_divide
from fwjax.sets.algorithms.simplex_projection import (
    count_at_cap,
    project_between,
    project_capped_simplex,
)
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Atoms, LooseAtoms, Metric
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.sized import SizeDependent


def fill(values: Array, units: Array) -> Array:
    """The point of {0 ≤ x ≤ 1 : Σx = units} that maximises ⟨values, x⟩; ties go to the first."""
    flat = lax.stop_gradient(values).ravel()
    level = ranked(flat, count_at_cap(units, flat.size))
    above, tied = flat > level, flat == level
    ahead = jnp.sum(above, dtype=jnp.int32) + jnp.cumsum(tied, dtype=jnp.int32) - 1
    share = jnp.clip(units - ahead.astype(flat.dtype), 0, 1)
    return jnp.where(above, 1, jnp.where(tied, share, 0)).reshape(values.shape)


def fill_between(costs: Array, total: Array, floor: Array, cap: Array) -> Array:
    """The vector of {floor ≤ x ≤ cap : Σx = total} with the least ⟨costs, x⟩, by sorting them."""
    order = jnp.argsort(lax.stop_gradient(costs), stable=True)
    floor, cap = floor[order], cap[order]
    # The sum of x if the entries up to each place are at their caps, and the rest at their floors.
    later_floors = jnp.append(lax.cumsum(floor, reverse=True)[1:], jnp.zeros_like(floor[:1]))
    filled = jnp.sum((jnp.cumsum(cap) + later_floors)[:-1] <= total, dtype=jnp.int32)
    places = jnp.arange(costs.size, dtype=jnp.int32)
    x = jnp.where(places < filled, cap, jnp.where(places > filled, floor, 0))
    x = jnp.where(places == filled, jnp.clip(total - jnp.sum(x), floor, cap), x)
    return jnp.zeros_like(x).at[order].set(x)


class CappedSimplex(SizeDependent):
    """{floor ≤ x ≤ cap : Σx = radius}. The floor is 0 by default, and may be negative.

    `cap` and `floor` are numbers, or arrays that broadcast to x. The set is empty, and refused,
    unless radius lies between the sum of the floors and that of the caps.

    >>> fw.CappedSimplex(1.5).lmo([3, 1, 2]).tolist()
    [0.0, 1.0, 0.5]
    >>> fw.CappedSimplex(1.0, cap=[1, 0.5, 2], floor=-0.25).lmo([3, 1, 2]).tolist()
    [-0.25, 0.5, 0.75]
    """

    radius: Number
    cap: Any = 1.0
    floor: Any = None

    _axes = {"cap": LIKE_X, "floor": LIKE_X}
    _scalars = {"radius": finite}
    _arrays = {"cap": finite, "floor": finite}
    _metric = Metric.DIAGONAL

    @property
    def _is_uniform(self) -> bool:
        """Whether all entries lie between 0 and one cap. The oracle then needs no sort."""
        return self.floor is None and jnp.ndim(self.cap) == 0

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        """The floor and the cap of each entry, as vectors."""
        floor = jnp.zeros_like(self.cap) if self.floor is None else self.floor
        floor, cap = (jnp.broadcast_to(bound, like.shape).ravel() for bound in (floor, self.cap))
        return floor, cap

    def _conditions(self) -> Iterable[Condition]:
        if self.floor is None:
            yield non_negative("radius", self.radius)
            yield non_negative("cap", self.cap)
        else:
            yield from super()._conditions()
            yield require("floor must not exceed cap", lambda a, b: a <= b, self.floor, self.cap)

    def _is_not_empty(self, shape: tuple[int, ...]) -> Condition:
        size, floor = math.prod(shape), 0.0 if self.floor is None else self.floor
        tolerance = 4 * given_epsilon(jnp.result_type(self.radius, self.cap, floor))

        def total(bound: Any) -> Any:
            return bound.sum() * (size // bound.size) if np.ndim(bound) else size * bound

        def is_between(radius: Any, floor: Any, cap: Any) -> Any:
            least = total(floor) - tolerance * total(abs(floor))
            return (least <= radius) & (radius <= total(cap) + tolerance * total(abs(cap)))

        message = f"radius must not exceed cap times the {size} entries of x"
        if not self._is_uniform:
            message = f"radius must lie between the sums of floor and of cap over {size} entries"
        return require(f"the set is empty: {message}", is_between, self.radius, floor, self.cap)

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        return Polyhedron.of_sum(*self._bounds(joined(like)[0]), self.radius, equal=True)

    def _atoms(self) -> Atoms:
        # A negative floor lets a vertex be far larger than x. A traced floor's sign is not known.
        return (Atoms if self.floor is None else LooseAtoms)(self, known_to_minimise=True)

    def _start(self, like: PyTree) -> PyTree:
        zeros = super()._start(like)
        # With negative floors, a vertex may be far larger than the solution, and cost it digits.
        return self.lmo(zeros) if self.floor is None else self.project(zeros)

    def _centre(self, like: PyTree) -> PyTree:
        if self._is_uniform:
            return full_like(like, self.radius / joined(like)[0].size)
        floor, widths, spare = self._widths(joined(like)[0])
        # The projection only removes the rounding error of the sum.
        return self.project(full_like(like, floor + widths * safe_divide(spare, widths.sum())))

    def _widths(self, like: Array) -> tuple[Array, Array, Array]:
        """The floors, how far each entry can rise above its own, and how far all do together."""
        floor, cap = self._bounds(like)
        spare = jnp.maximum(self.radius - floor.sum(), 0)
        return floor, jnp.minimum(cap - floor, spare), spare

    def _lmo(self, direction: Array) -> Array:
        if not self._is_uniform:
            vertex = fill_between(direction.ravel(), self.radius, *self._bounds(direction))
            return vertex.reshape(direction.shape)
        cap = jnp.minimum(self.cap, self.radius)
        return cap * fill(-direction, safe_divide(self.radius, cap))

    def _contains(self, x: Array) -> Array:
        (floor, cap), x, size = self._bounds(x), x.ravel(), jnp.sum(abs(x))
        margin = feasibility_tol(x) * jnp.minimum(jnp.maximum(abs(floor), abs(cap)), size)
        within = jnp.all((x >= floor - margin) & (x <= cap + margin))
        return within & (abs(x.sum() - self.radius) <= feasibility_tol(x) * size)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        if self._is_uniform:
            return project_capped_simplex(y, self.radius, self.cap, steps)[0]
        steps = None if steps is None else steps.ravel()
        return project_between(y.ravel(), self.radius, *self._bounds(y), steps).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        if not self._is_uniform:
            # Two points differ by at most twice the weight that is either spent or left unspent.
            _, widths, spare = self._widths(like)
            moved = 2 * jnp.clip(widths.sum() - spare, 0, spare)
            return jnp.minimum(norm(widths), jnp.sqrt(moved) * jnp.sqrt(widths.max()))
        cap = jnp.minimum(self.cap, self.radius)
        places = jnp.arange(like.size, dtype=like.dtype)
        vertex = jnp.clip(safe_divide(self.radius, cap) - places, 0, 1)
        return cap * jnp.linalg.norm(vertex - vertex[::-1])


class KSparse(ArraySet):
    """{x : ‖x‖∞ ≤ radius, ‖x‖₁ ≤ k · radius}: the hull of the points with k entries of ±radius.

    `k` may be fractional, and from x.size upwards the set is a cube.

    >>> fw.KSparse(2.0, 2).lmo([1, -3, 2]).tolist()
    [0.0, 2.0, -2.0]
    """

    radius: Number
    k: Number

    _scalars = {"radius": non_negative, "k": non_negative}
    _metric = Metric.DIAGONAL

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        ones = jnp.ones_like(joined(like)[0]).ravel()
        budget = jnp.minimum(self.k, ones.size) * self.radius
        return Polyhedron.of_ball(0 * ones, ones, budget, self.radius * ones)

    def _lmo(self, direction: Array) -> Array:
        size = jnp.where(direction == 0, 0, self.radius * fill(abs(direction), self.k))
        return jnp.where((direction > 0) & (size > 0), -size, size)

    def _contains(self, x: Array) -> Array:
        limit = self.radius * (1 + feasibility_tol(x))
        return (jnp.max(abs(x)) <= limit) & (jnp.sum(abs(x)) <= self.k * limit)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        signs = jnp.sign(y)
        in_cube = jnp.where(abs(y) < self.radius, y, signs * self.radius)
        total = jnp.minimum(self.k, y.size) * self.radius

        def on_face(_: Array) -> Array:
            return signs * project_capped_simplex(abs(y), total, self.radius, steps)[0]

        # Counted in units of the radius, k entries at the cap add up to exactly k.
        units = jnp.sum(safe_divide(abs(in_cube), self.radius))
        return when(~(units <= self.k), on_face, in_cube, differentiable=True)

    def _diameter(self, like: Array) -> Array:
        k = jnp.minimum(self.k, like.size)
        return 2 * self.radius * jnp.sqrt(jnp.floor(k) + (k - jnp.floor(k)) ** 2)
