"""Simplices and the ℓ1 ball: the polytopes whose vertices lie on the coordinate axes."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import Number, PyTree, non_negative, static
from fwjax._support.numerics import argmin, feasibility_tol, safe_divide
from fwjax.sets.algorithms.simplex_projection import project_simplex, project_sub_simplex
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric
from fwjax.sets.numbering import Numbering


class Simplex(ArraySet):
    """{x ≥ 0 : Σx = radius}. With `axis`, the sum runs along it: one simplex for each slice.

    >>> fw.Simplex(axis=1).lmo([[3, 1], [0, 2]]).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    radius: Number = 1.0
    axis: int | None = static(default=None)

    _scalars = {"radius": non_negative}
    _metric = Metric.DIAGONAL

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self.axis is not None and not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis {self.axis} is out of range for x of shape {shape}")

    def _numbering(self, like: PyTree) -> "SimplexNumbering":
        return SimplexNumbering(self, joined(like)[0].shape)

    def _start(self, like: PyTree) -> PyTree:
        return self.lmo(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self.radius / self._numbering(like).shape[1])

    def _lmo(self, direction: Array) -> Array:
        numbering = self._numbering(direction)
        best = argmin(numbering.blocks(direction))[:, None] == jnp.arange(numbering.shape[1])
        return numbering.combine(best.astype(direction.dtype)).reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        margin = feasibility_tol(x) * self.radius
        return jnp.all(x >= -margin) & jnp.all(abs(x.sum(self.axis) - self.radius) <= margin)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        numbering = self._numbering(y)
        steps = None if steps is None else numbering.blocks(steps)
        blocks = project_simplex(numbering.blocks(y), self.radius, steps)
        return numbering.flat(blocks).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        blocks, size = self._numbering(like).shape
        return self.radius * math.sqrt(2 * blocks * (size > 1))


class SimplexNumbering(Numbering):
    """A block for each simplex, whose weights are its entries of x divided by the radius."""

    def __init__(self, domain: Simplex, shape: tuple[int, ...]) -> None:
        self.domain = domain
        self.array_shape = shape if domain.axis is not None else (math.prod(shape),)
        self.axis = (domain.axis or 0) % len(self.array_shape)
        size = self.array_shape[self.axis]
        self.shape = (math.prod(shape) // size, size)
        self.on_axes, self.edges = self.shape[0] == 1, domain.radius

    def blocks(self, x: Array) -> Array:
        return jnp.moveaxis(x.reshape(self.array_shape), self.axis, -1).reshape(self.shape)

    def flat(self, blocks: Array) -> Array:
        others = self.array_shape[: self.axis] + self.array_shape[self.axis + 1 :]
        return jnp.moveaxis(blocks.reshape(*others, -1), -1, self.axis).ravel()

    def scores(self, gradient: Array) -> Array:
        return self.domain.radius * self.blocks(gradient)

    def combine(self, weights: Array) -> Array:
        return self.domain.radius * self.flat(weights)

    def decompose(self, x: Array) -> tuple[Array, Array]:
        mass = jnp.maximum(self.blocks(x), 0)
        weights = safe_divide(mass, mass.sum(1, keepdims=True), jnp.arange(self.shape[1]) == 0)
        return weights, self.domain._contains(x.reshape(self.array_shape))

    def axes(self, index: Array) -> tuple[Array, Array]:
        return index, jnp.broadcast_to(self.domain.radius, index.shape)


class SubSimplex(ArraySet):
    """{x ≥ 0 : Σx ≤ radius}.

    >>> fw.SubSimplex(2.0).lmo([1, -1]).tolist()
    [0.0, 2.0]
    """

    radius: Number = 1.0

    _scalars = {"radius": non_negative}
    _metric = Metric.DIAGONAL

    def _numbering(self, like: PyTree) -> "StarNumbering":
        return StarNumbering(self, joined(like)[0].size, signs=(1,))

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self.radius / (joined(like)[0].size + 1))

    def _lmo(self, direction: Array) -> Array:
        return self._numbering(direction).lmo(direction)

    def _contains(self, x: Array) -> Array:
        margin = feasibility_tol(x) * self.radius
        return jnp.all(x >= -margin) & (jnp.sum(x) <= self.radius + margin)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        return project_sub_simplex(y, self.radius, steps)

    def _diameter(self, like: Array) -> Array:
        return self.radius * math.sqrt(min(like.size, 2))


class L1Ball(ArraySet):
    """{x : ‖x‖₁ ≤ radius}.

    >>> fw.L1Ball(2.0).lmo([1, -3]).tolist()
    [0.0, 2.0]
    """

    radius: Number = 1.0

    _scalars = {"radius": non_negative}
    _metric = Metric.DIAGONAL

    def _numbering(self, like: PyTree) -> "StarNumbering":
        return StarNumbering(self, joined(like)[0].size, signs=(1, -1))

    def _lmo(self, direction: Array) -> Array:
        return self._numbering(direction).lmo(direction)

    def _contains(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) <= self.radius * (1 + feasibility_tol(x))

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        signs = jnp.sign(y)
        inside = jnp.sum(jnp.abs(y)) <= self.radius
        return jnp.where(inside, y, signs * project_sub_simplex(signs * y, self.radius, steps))

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius


class StarNumbering(Numbering):
    """The points sign · radius · eᵢ for each sign in turn, then the origin.

    In the ℓ1 ball the origin is no vertex, but without it a small x would be the difference of
    large weights on opposite vertices, and would lose its digits when the radius is large.
    """

    on_axes = has_origin = True

    def __init__(self, domain: SubSimplex | L1Ball, size: int, signs: tuple[int, ...]) -> None:
        self.domain, self.size, self.signs = domain, size, signs
        self.shape, self.edges = (1, len(signs) * size + 1), domain.radius

    def lmo(self, direction: Array) -> Array:
        # The radius is left out of the comparison, where it could overflow.
        coordinate, value = self.axes(argmin(self._spread(direction.ravel(), 0)))
        vertex = jnp.where(jnp.arange(self.size) == coordinate, value, 0)
        return vertex.astype(direction.dtype).reshape(direction.shape)

    def _spread(self, values: Array, at_origin: Any) -> Array:
        origin = jnp.full(1, at_origin, values.dtype)
        return jnp.concatenate([sign * values for sign in self.signs] + [origin])

    def scores(self, gradient: Array) -> Array:
        return self._spread(self.domain.radius * gradient, 0)[None]

    def combine(self, weights: Array) -> Array:
        parts = weights[0, :-1].reshape(len(self.signs), self.size)
        return self.domain.radius * (parts[0] - parts[1] if len(self.signs) > 1 else parts[0])

    def decompose(self, x: Array) -> tuple[Array, Array]:
        shares = safe_divide(x, self.domain.radius)
        used = jnp.sum(abs(shares) if len(self.signs) > 1 else jnp.maximum(shares, 0))
        weights = jnp.maximum(self._spread(shares, 1 - used), 0) / jnp.maximum(used, 1)
        return weights[None], self.domain._contains(x)

    def without_opposites(self, weights: Array) -> Array:
        if len(self.signs) == 1:
            return weights
        shared = jnp.minimum(weights[0, : self.size], weights[0, self.size : -1])
        return weights - jnp.concatenate([shared, shared, -2 * jnp.sum(shared)[None]])

    def axes(self, index: Array) -> tuple[Array, Array]:
        sign = jnp.where(index == self.shape[1] - 1, 0, jnp.where(index < self.size, 1, -1))
        return index % self.size, sign * self.domain.radius
