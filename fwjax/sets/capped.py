"""Polytopes whose vertices fill the best coordinates up to a cap until a budget is spent."""

import math

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.bracketing import ranked
from fwjax._support.control import when
from fwjax._support.module import Condition, Number, PyTree, non_negative, require
from fwjax._support.numerics import epsilon, feasibility_tol, safe_divide
from fwjax.sets.algorithms.simplex_projection import count_at_cap, project_capped_simplex
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric
from fwjax.sets.sized import SizeDependent


def fill(values: Array, units: Array) -> Array:
    """The point of {0 ≤ x ≤ 1 : Σx = units} that maximises ⟨values, x⟩; ties go to the first."""
    flat = lax.stop_gradient(values).ravel()
    level = ranked(flat, count_at_cap(units, flat.size))
    above, tied = flat > level, flat == level
    ahead = jnp.sum(above, dtype=jnp.int32) + jnp.cumsum(tied, dtype=jnp.int32) - 1
    share = jnp.clip(units - ahead.astype(flat.dtype), 0, 1)
    return jnp.where(above, 1, jnp.where(tied, share, 0)).reshape(values.shape)


class CappedSimplex(SizeDependent):
    """{0 ≤ x ≤ cap : Σx = radius}. It is empty, and refused, if radius exceeds cap · x.size.

    >>> fw.CappedSimplex(1.5).lmo([3, 1, 2]).tolist()
    [0.0, 1.0, 0.5]
    """

    radius: Number
    cap: Number = 1.0

    _scalars = {"radius": non_negative, "cap": non_negative}
    _metric = Metric.DIAGONAL

    def _is_not_empty(self, shape: tuple[int, ...]) -> Condition:
        size = math.prod(shape)
        max_units = size * (1 + 4 * epsilon(jnp.result_type(self.radius, self.cap)))
        return require(
            f"the set is empty: radius must not exceed cap times the {size} entries of x",
            lambda radius, cap: radius <= max_units * cap,
            self.radius,
            self.cap,
        )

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

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        return project_capped_simplex(y, self.radius, self.cap, steps)[0]

    def _diameter(self, like: Array) -> Array:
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
