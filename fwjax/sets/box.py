"""The box."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.labels import LIKE_X
from fwjax._support.module import Condition, PyTree, finite, require
from fwjax._support.numerics import feasibility_tol, norm, safe_divide
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric
from fwjax.sets.numbering import Numbering


class Box(ArraySet):
    """{x : lower ≤ x ≤ upper}. The bounds are finite numbers, or arrays that broadcast to x.

    >>> fw.Box(0, [1, 2]).lmo([1, -1]).tolist()
    [0.0, 2.0]
    """

    lower: Any
    upper: Any

    _axes = {"lower": LIKE_X, "upper": LIKE_X}
    _arrays = {"lower": finite, "upper": finite}
    _metric = Metric.DIAGONAL

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield require("lower must not exceed upper", lambda a, b: a <= b, self.lower, self.upper)

    def _numbering(self, like: PyTree) -> "BoxNumbering":
        return BoxNumbering(self, joined(like)[0].shape)

    def _start(self, like: PyTree) -> PyTree:
        return self.project(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        middle = jnp.clip(self.lower / 2 + self.upper / 2, self.lower, self.upper)
        return full_like(like, jnp.broadcast_to(middle, joined(like)[0].shape))

    def _lmo(self, direction: Array) -> Array:
        return jnp.where(direction < 0, self.upper, self.lower)

    def _contains(self, x: Array) -> Array:
        low, high = self.lower, self.upper
        return jnp.all(
            (x >= low - feasibility_tol(x) * abs(low))
            & (x <= high + feasibility_tol(x) * abs(high))
        )

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        return jnp.where(y <= self.lower, self.lower, jnp.where(y >= self.upper, self.upper, y))

    def _diameter(self, like: Array) -> Array:
        return norm(jnp.broadcast_to(self.upper - self.lower, like.shape))


class BoxNumbering(Numbering):
    """A block for each coordinate, with the weights of its lower and its upper bound."""

    stores_point = True

    def __init__(self, domain: Box, shape: tuple[int, ...]) -> None:
        self.lower = jnp.broadcast_to(domain.lower, shape).ravel()
        self.upper = jnp.broadcast_to(domain.upper, shape).ravel()
        self.width = self.edges = self.upper - self.lower
        self.shape = (self.lower.size, 2)

    def scores(self, gradient: Array) -> Array:
        return jnp.stack([jnp.zeros_like(gradient), gradient * self.width], axis=1)

    def curvatures(self, diagonal: Array) -> Array:
        return jnp.stack([diagonal * self.width**2 / 2] * 2, axis=1)

    def combine(self, weights: Array) -> Array:
        return weights[:, 0] * self.lower + weights[:, 1] * self.upper

    def displacement(self, shift: Array) -> Array:
        return shift[:, 1] * self.width

    def decompose(self, x: Array) -> tuple[Array, Array]:
        inside = jnp.clip(x, self.lower, self.upper)
        below, above = self.upper - inside, inside - self.lower
        weights = jnp.stack(
            [safe_divide(below, self.width, 1), safe_divide(above, self.width, 0)], axis=1
        )
        return weights, jnp.all(abs(x - inside) <= feasibility_tol(x) * abs(inside))

    def snap(self, x: Array, weights: Array) -> Array:
        x = jnp.clip(x, self.lower, self.upper)
        return jnp.where(
            weights[:, 1] == 0, self.lower, jnp.where(weights[:, 0] == 0, self.upper, x)
        )

    def vertices(self, index: Array) -> Array:
        return jnp.where(index[:, None] == 0, self.lower, self.upper)
