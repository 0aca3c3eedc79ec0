"""Polytopes whose oracle is a sort and whose projection is an isotonic regression.

The regression pools adjacent violators, all at once in each pass. See Blondel, Teboul, Berthet and
Djolonga, "Fast Differentiable Sorting and Ranking".
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_vector
from fwjax._support.control import loop
from fwjax._support.module import Condition, PyTree, finite, non_negative, require
from fwjax._support.numerics import argmin, dot, feasibility_tol, norm, safe_divide, unit_scale
from fwjax.sets.algorithms.ordered_projection import (
    Face,
    block_sums,
    project_ball,
    project_permutahedron,
    unsort,
)
from fwjax.sets.algorithms.vertex_search import Combination, permutations_of
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.ordered_projector import OrderedProjector
from fwjax.sets.projector import Projector


class _Pooling(NamedTuple):
    cuts: Array  # entry i is true where sorted entries i and i + 1 lie in different blocks
    changed: Array
    kept: Any = None  # for the ball: which entries have not been set to zero


def _descending(values: Array) -> Array:
    return jnp.sort(values.ravel(), descending=True)


def _unsort(values: Array, order: Array, like: Array) -> Array:
    """The array shaped like `like` whose entries, taken in `order`, are `values`."""
    return unsort(values, order).reshape(like.shape)


def _pooled(values: Array, cuts: Array) -> Array:
    """`values` with each block replaced by its mean. A block ends at i where `cuts[i]` holds."""
    return jnp.divide(*block_sums(cuts, values, jnp.ones_like(values)))


class SortedWeightSet(ArraySet):
    """A set that pairs the sorted entries of x with sorted `weights`, one for each entry."""

    @property
    def _weights(self) -> Array:
        return self.__dict__["weights"]  # each subclass declares the field, in its own position

    @property
    def _ranked(self) -> Array:
        return _descending(self._weights)

    def _converted(self) -> dict[str, Any]:
        weights = as_vector("weights", self._weights)
        if weights.size == 0:
            raise ValueError("weights must not be empty")
        return {**super()._converted(), "weights": weights}

    def _shape(self) -> tuple[int, ...]:
        return self._weights.shape

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self._shape() != (math.prod(shape),):
            raise ValueError(f"weights has shape {self._shape()} but x has shape {shape}")


class Permutahedron(SortedWeightSet):
    """The convex hull of all the permutations of `weights`.

    >>> fw.Permutahedron([1, 2, 3]).lmo([0.5, -1, 2]).tolist()
    [2.0, 3.0, 1.0]
    """

    weights: Any

    def _conditions(self) -> Iterable[Condition]:
        yield finite("weights", self.weights)

    def _start(self, like: PyTree) -> PyTree:
        return self.lmo(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self.weights.mean())

    def _lmo(self, direction: Array) -> Array:
        return _unsort(self._ranked, jnp.argsort(direction.ravel()), direction)

    def _contains(self, x: Array) -> Array:
        excess = jnp.cumsum(_descending(x) - self._ranked)
        margin = feasibility_tol(x) * jnp.cumsum(abs(self._ranked) + abs(self.weights).mean())
        return jnp.all(excess <= margin) & (excess[-1] >= -margin[-1])

    def _project(self, y: Array) -> Array:
        order = jnp.argsort(y.ravel(), descending=True)
        values, weights = y.ravel()[order], self._ranked
        fixed = lax.stop_gradient((values, weights))

        def merge(pooling: _Pooling) -> _Pooling:
            cuts = pooling.cuts
            fall, allowed = (jnp.diff(_pooled(part, cuts)) for part in fixed)
            violated = cuts & (fall > allowed)
            return _Pooling(cuts & ~violated, violated.any())

        start = _Pooling(jnp.ones(y.size - 1, bool), jnp.bool_(True))
        cuts = loop(lambda pooling: pooling.changed, merge, start).cuts
        return _unsort(values - _pooled(values, cuts) + _pooled(weights, cuts), order, y)

    def _projector(self, like: PyTree) -> Projector:
        weights = self._ranked
        # The blocks follow the multipliers, which x does not show. So begin with a single block.
        return OrderedProjector(
            self._project,
            lambda y, steps, face: project_permutahedron(y, weights, steps, face),
            lambda x: Face.of(jnp.zeros_like(x)),
        )

    def _extreme_points(self, x: PyTree) -> Combination | None:
        return permutations_of(np.asarray(self._ranked), np.ravel(joined(x)[0]))

    def _diameter(self, like: Array) -> Array:
        return norm(self._ranked - self._ranked[::-1])


class OrderedWeightBall(SortedWeightSet):
    """{x : Σ wᵢ |x|₍ᵢ₎ ≤ radius}, where the i-th largest weight meets the i-th largest magnitude.

    This is the ball of the ordered weighted ℓ1 (SLOPE) norm. `weights` may come in any order.
    See Zeng and Figueiredo, "The Ordered Weighted ℓ1 Norm: Atomic Formulation, Projections, and
    Algorithms".

    >>> fw.OrderedWeightBall(3.0, [2, 1, 1]).lmo([4, -3, 0]).tolist()
    [-1.0, 1.0, 0.0]
    """

    radius: Any
    weights: Any

    _scalars = {"radius": non_negative}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield non_negative("weights", self.weights)
        yield require("weights must not all be 0", lambda w: (w > 0).any(-1), self.weights)

    def _lmo(self, direction: Array) -> Array:
        sizes = abs(unit_scale(direction)).ravel()
        order = jnp.argsort(sizes, descending=True)
        costs = jnp.cumsum(self._ranked)
        last = argmin(-jnp.cumsum(sizes[order]) / costs)
        chosen = _unsort(jnp.arange(sizes.size) <= last, order, direction) & (direction != 0)
        return jnp.where(chosen, -jnp.sign(direction) * (self.radius / costs[last]), 0)

    def _contains(self, x: Array) -> Array:
        return dot(self._ranked, _descending(abs(x))) <= self.radius * (1 + feasibility_tol(x))

    def _project(self, y: Array) -> Array:
        signs = jnp.where(y < 0, -1, 1).astype(y.dtype)
        order = jnp.argsort(abs(y).ravel(), descending=True)
        sizes, weights = (signs * y).ravel()[order], self._ranked
        problem = (sizes, weights / weights[0], self.radius / weights[0])

        def merge(pooling: _Pooling) -> _Pooling:
            cuts, kept = pooling.cuts, pooling.kept
            x = _on_face(*lax.stop_gradient(problem), cuts, kept)
            violated = cuts & kept[1:] & (jnp.diff(x) > 0)
            peak = lax.cummax(jnp.where(kept, x, -jnp.inf), reverse=True)
            dropped = kept & (peak < jnp.minimum(x[0], 0))
            return _Pooling(cuts & ~violated, violated.any() | dropped.any(), kept & ~dropped)

        # Each pass raises the multiplier of the constraint, so no merge is ever undone.
        inside = dot(weights, sizes) <= self.radius
        start = _Pooling(jnp.ones(y.size - 1, bool), ~inside, jnp.ones(y.size, bool))
        end = loop(lambda pooling: pooling.changed, merge, start)
        x = jnp.where(end.kept, _on_face(*problem, end.cuts, end.kept), 0)
        # This factor is 1 in exact arithmetic. It undoes the rounding error that a far y causes.
        x = x * safe_divide(self.radius, dot(weights, x))
        return jnp.where(inside, y, signs * _unsort(x, order, y))

    def _projector(self, like: PyTree) -> Projector:
        weights = self._ranked
        return OrderedProjector(
            self._project,
            lambda y, steps, face: project_ball(y, self.radius, weights, steps, face),
            lambda x: Face.of(abs(x)),
        )

    def _diameter(self, like: Array) -> Array:
        counts = jnp.arange(1, like.size + 1, dtype=like.dtype)
        return 2 * self.radius * jnp.max(jnp.sqrt(counts) / jnp.cumsum(self._ranked))


def _on_face(sizes: Array, weights: Array, radius: Array, cuts: Array, kept: Array) -> Array:
    """The point nearest to `sizes` that is constant on blocks and whose kept part has this norm."""
    sizes, weights = _pooled(sizes, cuts), _pooled(weights, cuts)
    normal = jnp.where(kept, weights, 0)
    return sizes - weights * ((dot(normal, sizes) - radius) / dot(normal, normal))
