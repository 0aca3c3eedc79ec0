"""Simplices and the ℓ1 ball: the polytopes whose vertices lie on the coordinate axes."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, check_scalar
from fwjax._support.labels import LIKE_X
from fwjax._support.module import Condition, Number, PyTree, finite, non_negative, positive, static
from fwjax._support.numerics import argmin, feasibility_tol, norm, safe_divide
from fwjax.sets.algorithms.simplex_projection import (
    project_simplex,
    project_sub_simplex,
    project_weighted_simplex,
)
from fwjax.sets.algorithms.tableau import MAX_TABLEAU
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric
from fwjax.sets.centred import CentredBall
from fwjax.sets.numbering import Numbering
from fwjax.sets.polyhedron import Part, Polyhedron


class Simplex(ArraySet):
    """{x ≥ 0 : Σx = radius}. With `axis`, the sum runs along it: one simplex for each slice.

    `radius` may then have an entry for each slice, in the shape of `x.sum(axis)`.

    >>> fw.Simplex(axis=1).lmo([[3, 1], [0, 2]]).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    radius: Number = 1.0
    axis: int | None = static(default=None)

    _metric = Metric.DIAGONAL

    @property
    def _axes(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return {"radius": LIKE_X[1:] if self.axis in (0, -2) else LIKE_X[:1]}

    def _converted(self) -> dict[str, Any]:
        return {"radius": as_number("radius", self.radius)}

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative("radius", self.radius)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self.axis is None:
            check_scalar("radius", self.radius)
        elif not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis {self.axis} is out of range for x of shape {shape}")
        else:
            before, after = shape[: self.axis % len(shape)], shape[self.axis % len(shape) + 1 :]
            if jnp.shape(self.radius) not in ((), (*before, *after), (*before, 1, *after)):
                raise ValueError(
                    f"radius has shape {jnp.shape(self.radius)}, but must be a single number or "
                    f"have the shape of x.sum({self.axis}), which is {(*before, *after)}"
                )

    def _numbering(self, like: PyTree) -> "SimplexNumbering":
        return SimplexNumbering(self, joined(like)[0].shape)

    def _polyhedron(self, like: PyTree) -> Polyhedron | None:
        numbering, zeros = self._numbering(like), jnp.zeros_like(joined(like)[0]).ravel()
        # Dense rows would waste the structure of many long simplices.
        if (count := numbering.shape[0]) * zeros.size > max(MAX_TABLEAU, 4 * zeros.size):
            return None
        in_block = jnp.eye(count, dtype=zeros.dtype)[:, :, None] + zeros[: numbering.shape[1]]
        rows = jax.vmap(numbering.flat)(in_block)
        radii = jnp.broadcast_to(jnp.ravel(self.radius), (count,))
        beyond = 2 * numbering.combine(jnp.ones(numbering.shape, zeros.dtype))
        return Polyhedron(zeros, beyond, rows, radii, jnp.zeros_like(radii), (Part(zeros.size),))

    def _start(self, like: PyTree) -> PyTree:
        return self.lmo(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        numbering = self._numbering(like)
        return full_like(like, numbering.combine(jnp.ones(numbering.shape) / numbering.shape[1]))

    def _lmo(self, direction: Array) -> Array:
        numbering = self._numbering(direction)
        best = argmin(numbering.blocks(direction))[:, None] == jnp.arange(numbering.shape[1])
        return numbering.combine(best.astype(direction.dtype)).reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        numbering = self._numbering(x)
        blocks, radii = numbering.blocks(x), numbering.radii
        margin, excess = feasibility_tol(x) * radii, blocks.sum(1, keepdims=True) - radii
        return jnp.all(blocks >= -margin) & jnp.all(abs(excess) <= margin)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        numbering = self._numbering(y)
        steps = None if steps is None else numbering.blocks(steps)
        blocks = project_simplex(numbering.blocks(y), numbering.radii, steps)
        return numbering.flat(blocks).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        blocks, size = self._numbering(like).shape
        if jnp.ndim(self.radius):
            return norm(self.radius) * math.sqrt(2 * (size > 1))
        return self.radius * math.sqrt(2 * blocks * (size > 1))


class SimplexNumbering(Numbering):
    """A block for each simplex, whose weights are its entries of x divided by the radius."""

    def __init__(self, domain: Simplex, shape: tuple[int, ...]) -> None:
        self.domain = domain
        self.array_shape = shape if domain.axis is not None else (math.prod(shape),)
        self.axis = (domain.axis or 0) % len(self.array_shape)
        size = self.array_shape[self.axis]
        self.shape = (math.prod(shape) // size, size)
        self.on_axes, self.radii, self.edges = self.shape[0] == 1, domain.radius, domain.radius
        if jnp.ndim(domain.radius):
            self.radii, self.edges = domain.radius.reshape(-1, 1), domain.radius.ravel()

    def blocks(self, x: Array) -> Array:
        return jnp.moveaxis(x.reshape(self.array_shape), self.axis, -1).reshape(self.shape)

    def flat(self, blocks: Array) -> Array:
        others = self.array_shape[: self.axis] + self.array_shape[self.axis + 1 :]
        return jnp.moveaxis(blocks.reshape(*others, -1), -1, self.axis).ravel()

    def scores(self, gradient: Array) -> Array:
        return self.radii * self.blocks(gradient)

    def combine(self, weights: Array) -> Array:
        return self.flat(self.radii * weights)

    def decompose(self, x: Array) -> tuple[Array, Array]:
        mass = jnp.maximum(self.blocks(x), 0)
        weights = safe_divide(mass, mass.sum(1, keepdims=True), jnp.arange(self.shape[1]) == 0)
        return weights, self.domain._contains(x.reshape(self.array_shape))

    def axes(self, index: Array) -> tuple[Array, Array]:
        return index, jnp.broadcast_to(jnp.squeeze(self.radii), index.shape)


class SubSimplex(ArraySet):
    """{x ≥ 0 : Σx ≤ radius}.

    >>> fw.SubSimplex(2.0).lmo([1, -1]).tolist()
    [0.0, 2.0]
    """

    radius: Number = 1.0

    _scalars = {"radius": non_negative}
    _metric = Metric.DIAGONAL

    def _numbering(self, like: PyTree) -> "StarNumbering":
        return StarNumbering(self, joined(like)[0].shape, signs=(1,))

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        zeros = jnp.zeros_like(joined(like)[0]).ravel()
        return Polyhedron.of_sum(zeros, zeros + 2 * self.radius, self.radius, equal=False)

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


class L1Ball(CentredBall):
    """{x : Σ weights·|x − center| ≤ radius}. By default the centre is 0 and the weights are 1.

    Both broadcast to x, and the weights are positive.

    >>> fw.L1Ball(2.0).lmo([1, -3]).tolist()
    [0.0, 2.0]
    >>> fw.L1Ball(2.0, center=1, weights=[1, 4]).lmo([1, -3]).tolist()
    [-1.0, 1.0]
    """

    weights: Any = None

    _axes = {"center": LIKE_X, "weights": LIKE_X}
    _arrays = {"center": finite, "weights": positive}
    _metric = Metric.DIAGONAL

    def _numbering(self, like: PyTree) -> "StarNumbering":
        return StarNumbering(self, joined(like)[0].shape, (1, -1), self.center, self.weights)

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        star, zeros = self._numbering(like), jnp.zeros_like(joined(like)[0]).ravel()
        center = zeros if star.center is None else star.center
        weights = zeros + 1 if star.norm_weights is None else star.norm_weights
        return Polyhedron.of_ball(center, weights, self.radius, zeros + 2 * star.lengths)

    def _lmo(self, direction: Array) -> Array:
        return self._numbering(direction).lmo(direction)

    def _norm(self, offset: Array) -> Array:
        return jnp.sum(jnp.abs(offset if self.weights is None else self.weights * offset))

    def _project_offset(self, y: Array, steps: Array | None) -> Array:
        signs = jnp.sign(y)
        if self.weights is None:
            sizes = project_sub_simplex(signs * y, self.radius, steps)
        else:
            weights = jnp.broadcast_to(self.weights, y.shape)
            sizes = project_weighted_simplex(signs * y, self.radius, weights, steps)
        return jnp.where(self._norm(y) <= self.radius, y, signs * sizes)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius / (1 if self.weights is None else jnp.min(self.weights))


class StarNumbering(Numbering):
    """The points center + sign · radius · eᵢ / weightᵢ for each sign in turn, then the centre.

    In the ℓ1 ball the centre is no vertex, but without it a small x would be the difference of
    large weights on opposite vertices, and would lose its digits when the radius is large.
    """

    on_axes = has_origin = True

    def __init__(
        self,
        domain: SubSimplex | L1Ball,
        shape: tuple[int, ...],
        signs: tuple[int, ...],
        center: Any = None,
        norm_weights: Any = None,
    ) -> None:
        self.domain, self.array_shape, self.signs = domain, shape, signs
        self.size = math.prod(shape)
        self.shape = (1, len(signs) * self.size + 1)
        self.center, self.norm_weights = (
            None if field is None else jnp.broadcast_to(field, shape).ravel()
            for field in (center, norm_weights)
        )
        # The distance from the centre to the vertices on each axis.
        self.lengths = self._unweighted(domain.radius)
        self.edges = domain.radius if norm_weights is None else jnp.max(self.lengths)

    def _unweighted(self, values: Array) -> Array:
        return values if self.norm_weights is None else values / self.norm_weights

    def _from_center(self, offset: Array) -> Array:
        return offset if self.center is None else self.center + offset

    def lmo(self, direction: Array) -> Array:
        # The radius is left out of the comparison, where it could overflow.
        coordinate, value = self.axes(argmin(self._spread(self._unweighted(direction.ravel()), 0)))
        vertex = self._from_center(jnp.where(jnp.arange(self.size) == coordinate, value, 0))
        return vertex.astype(direction.dtype).reshape(direction.shape)

    def _spread(self, values: Array, at_origin: Any) -> Array:
        origin = jnp.full(1, at_origin, values.dtype)
        return jnp.concatenate([sign * values for sign in self.signs] + [origin])

    def scores(self, gradient: Array) -> Array:
        return self._spread(self.lengths * gradient, 0)[None]

    def combine(self, weights: Array) -> Array:
        return self._from_center(self.displacement(weights))

    def displacement(self, shift: Array) -> Array:
        parts = shift[0, :-1].reshape(len(self.signs), self.size)
        return self.lengths * (parts[0] - parts[1] if len(self.signs) > 1 else parts[0])

    def decompose(self, x: Array) -> tuple[Array, Array]:
        shares = safe_divide(x if self.center is None else x - self.center, self.lengths)
        used = jnp.sum(abs(shares) if len(self.signs) > 1 else jnp.maximum(shares, 0))
        weights = jnp.maximum(self._spread(shares, 1 - used), 0) / jnp.maximum(used, 1)
        return weights[None], self.domain._contains(x.reshape(self.array_shape))

    def without_opposites(self, weights: Array) -> Array:
        if len(self.signs) == 1:
            return weights
        shared = jnp.minimum(weights[0, : self.size], weights[0, self.size : -1])
        return weights - jnp.concatenate([shared, shared, -2 * jnp.sum(shared)[None]])

    def axes(self, index: Array) -> tuple[Array, Array]:
        sign = jnp.where(index == self.shape[1] - 1, 0, jnp.where(index < self.size, 1, -1))
        coordinate = index % self.size
        lengths = self.lengths if self.norm_weights is None else self.lengths[coordinate]
        return coordinate, sign * lengths
