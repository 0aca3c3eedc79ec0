"""Polytopes whose vertices fill the best coordinates up to a cap until a budget is spent."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.arrays import as_number
from fwjax._support.control import repeat
from fwjax._support.module import Condition, Number, PyTree, non_negative, require, static
from fwjax._support.numerics import epsilon, safe_divide
from fwjax.sets.algorithms.weighted import onto_capped_simplex
from fwjax.sets.base import HasRadius, Metric, feasibility_tol, full_like, joined


def ranked(values: Array, rank: Array) -> Array:
    """The entry of a vector that has `rank` others above it."""
    if values.size <= 64:
        return jnp.sort(values)[values.size - 1 - rank]
    # XLA sorts slowly on CPUs. Integers in the same order as the floats are found bit by bit.
    width = 8 * values.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}").type
    top = unsigned(1 << (width - 1))
    bits = lax.bitcast_convert_type(values, unsigned)
    keys = jnp.where(bits >= top, ~bits, bits | top)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, bit = carry
        enough = jnp.sum(keys >= (key | bit), dtype=jnp.int32) > rank
        return jnp.where(enough, key | bit, key), bit >> 1

    key, _ = repeat(width, refine, (unsigned(0), top))
    return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), values.dtype)


def _full_count(units: Array, size: int) -> Array:
    """How many coordinates reach the cap ahead of the one that takes what is left."""
    return jnp.clip(jnp.floor(lax.stop_gradient(units)), 0, size - 1).astype(jnp.int32)


def fill(values: Array, units: Array) -> Array:
    """The point of {0 ≤ x ≤ 1 : Σx = units} that maximises ⟨values, x⟩; ties go to the first."""
    flat = lax.stop_gradient(values).ravel()
    level = ranked(flat, _full_count(units, flat.size))
    above, tied = flat > level, flat == level
    ahead = jnp.sum(above, dtype=jnp.int32) + jnp.cumsum(tied, dtype=jnp.int32) - 1
    share = jnp.clip(units - ahead.astype(flat.dtype), 0, 1)
    return jnp.where(above, 1, jnp.where(tied, share, 0)).reshape(values.shape)


def project_capped(y: Array, total: Array, cap: Array) -> Array:
    """clip(y − τ, 0, cap) for the τ that gives the sum `total`, on a vector."""
    fixed, budget, limit = lax.stop_gradient((y, total, cap))
    pivot = ranked(fixed, _full_count(safe_divide(budget, limit), y.size))
    y, fixed = y - pivot, fixed - pivot

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        enough = jnp.sum(jnp.clip(fixed - middle, 0, limit)) >= budget
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    start = (-jnp.minimum(limit, budget), jnp.zeros_like(budget))
    low, high = repeat(jnp.finfo(y.dtype).nmant + 1, halve, start)
    capped = fixed - limit > high
    free = (fixed >= low) & ~capped
    # At a vertex, tied coordinates touch a bound together and yet cannot trade with each other.
    margin = 4 * epsilon(y) * budget
    moves = jnp.any((fixed - high > margin) & (fixed - low < limit - margin))
    y = jnp.where(moves, y, fixed)
    held = jnp.where(capped, cap, jnp.where(free, y, 0))
    x = jnp.where(free, y - (held.sum() - total) / free.sum().astype(y.dtype), held)
    return x + lax.stop_gradient(jnp.clip(x, 0, cap) - x)


class CappedSimplex(HasRadius):
    """{0 ≤ x ≤ cap : Σx = radius}. It is empty, and refused, if radius exceeds cap · x.size.

    >>> fw.CappedSimplex(1.5).lmo([3, 1, 2]).tolist()
    [0.0, 1.0, 0.5]
    """

    radius: Number
    cap: Number = 1.0

    _checks_values = True
    _scalars = ("radius", "cap")
    _metric = Metric.DIAGONAL

    def _converted(self) -> dict[str, Any]:
        return {**super()._converted(), "cap": as_number("cap", self.cap)}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield non_negative("cap", self.cap)

    def _fits(self, size: int) -> Condition:
        room = size * (1 + 4 * epsilon(jnp.result_type(self.radius, self.cap)))
        return require(
            f"the set is empty: radius must not exceed cap times the {size} entries of x",
            lambda radius, cap: radius <= room * cap,
            self.radius,
            self.cap,
        )

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        self._fits(math.prod(shape)).enforce()

    def _bind(self, like: PyTree) -> "SizedCappedSimplex":
        return SizedCappedSimplex(self.radius, self.cap, joined(like)[0].size)

    def _start(self, like: PyTree) -> PyTree:
        return self.lmo(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self.radius / joined(like)[0].size)

    def _lmo(self, direction: Array) -> Array:
        cap = jnp.minimum(self.cap, self.radius)
        return cap * fill(-direction, safe_divide(self.radius, cap))

    def _contains(self, x: Array) -> Array:
        margin = feasibility_tol(x) * jnp.minimum(self.cap, self.radius)
        within = jnp.all((x >= -margin) & (x <= self.cap + margin))
        return within & (abs(x.sum() - self.radius) <= feasibility_tol(x) * self.radius)

    def _project(self, y: Array) -> Array:
        return project_capped(y.ravel(), self.radius, self.cap).reshape(y.shape)

    def _project_weighted(self, y: Array, steps: Array) -> Array:
        return onto_capped_simplex(y.ravel(), steps.ravel(), self.radius, self.cap).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        cap = jnp.minimum(self.cap, self.radius)
        places = jnp.arange(like.size, dtype=like.dtype)
        vertex = jnp.clip(safe_divide(self.radius, cap) - places, 0, 1)
        return cap * jnp.linalg.norm(vertex - vertex[::-1])


class SizedCappedSimplex(CappedSimplex):
    """A capped simplex that knows the size of x, and so whether it is empty."""

    size: int = static(default=0)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield self._fits(self.size)


class KSparse(HasRadius):
    """{x : ‖x‖∞ ≤ radius, ‖x‖₁ ≤ k · radius}: the hull of the points with k entries of ±radius.

    `k` may be fractional, and from x.size upwards the set is a cube.

    >>> fw.KSparse(2.0, 2).lmo([1, -3, 2]).tolist()
    [0.0, 2.0, -2.0]
    """

    radius: Number
    k: Number

    _scalars = ("radius", "k")
    _metric = Metric.DIAGONAL

    def _converted(self) -> dict[str, Any]:
        return {**super()._converted(), "k": as_number("k", self.k)}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield non_negative("k", self.k)

    def _lmo(self, direction: Array) -> Array:
        size = jnp.where(direction == 0, 0, self.radius * fill(abs(direction), self.k))
        return jnp.where((direction > 0) & (size > 0), -size, size)

    def _contains(self, x: Array) -> Array:
        limit = self.radius * (1 + feasibility_tol(x))
        return (jnp.max(abs(x)) <= limit) & (jnp.sum(abs(x)) <= self.k * limit)

    def _project(self, y: Array) -> Array:
        return self._project_by(project_capped, y)

    def _project_by(self, onto_face: Callable, y: Array) -> Array:
        signs = jnp.sign(y)
        in_cube = jnp.where(abs(y) < self.radius, y, signs * self.radius)
        total = jnp.minimum(self.k, y.size) * self.radius
        on_face = signs * onto_face(abs(y).ravel(), total, self.radius).reshape(y.shape)
        # Counted in units of the radius, k entries at the cap add up to exactly k.
        units = jnp.sum(safe_divide(abs(in_cube), self.radius))
        return jnp.where(units <= self.k, in_cube, on_face)

    def _project_weighted(self, y: Array, steps: Array) -> Array:
        return self._project_by(
            lambda sizes, *fields: onto_capped_simplex(sizes, steps.ravel(), *fields), y
        )

    def _diameter(self, like: Array) -> Array:
        k = jnp.minimum(self.k, like.size)
        return 2 * self.radius * jnp.sqrt(jnp.floor(k) + (k - jnp.floor(k)) ** 2)
