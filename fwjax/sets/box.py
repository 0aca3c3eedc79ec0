"""The box."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.labels import LIKE_X
from fwjax._support.module import Condition, PyTree, require
from fwjax._support.numerics import feasibility_tol, norm, safe_divide
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric, OpenEnds
from fwjax.sets.numbering import Numbering
from fwjax.sets.polyhedron import Polyhedron


class Box(ArraySet):
    """{x : lower ≤ x ≤ upper}. The bounds are numbers, or arrays that broadcast to x.

    They may be infinite, for the default method and an f with a second derivative.

    >>> fw.Box(0, [1, 2]).lmo([1, -1]).tolist()
    [0.0, 2.0]
    """

    lower: Any
    upper: Any

    _axes = {"lower": LIKE_X, "upper": LIKE_X}
    _arrays = {
        "lower": lambda name, value: require(
            f"{name} must be below inf", lambda v: v < np.inf, value
        ),
        "upper": lambda name, value: require(
            f"{name} must be above -inf", lambda v: v > -np.inf, value
        ),
    }
    _metric = Metric.DIAGONAL

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield require("lower must not exceed upper", lambda a, b: a <= b, self.lower, self.upper)

    @staticmethod
    def _bounded_in(tree: PyTree, message: str) -> Iterable[Condition]:
        """That no box in `tree` has an infinite bound."""
        for box in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Box)):
            if isinstance(box, Box):
                yield require(
                    message, lambda a, b: (a > -np.inf) & (b < np.inf), box.lower, box.upper
                )

    def _numbering(self, like: PyTree) -> "BoxNumbering":
        return BoxNumbering(self, joined(like)[0].shape)

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        numbering = self._numbering(like)
        return Polyhedron.of_box(numbering.lower, numbering.upper)

    def _open_ends(self, like: PyTree) -> OpenEnds:
        numbering = self._numbering(like)
        return OpenEnds(numbering.lower == -jnp.inf, numbering.upper == jnp.inf)

    def _within(self, x: PyTree, reach: PyTree) -> "Box":
        inside, distance = self._project(joined(x)[0]), joined(reach)[0]
        return self._replace(
            lower=jnp.where(self.lower == -jnp.inf, inside - distance, self.lower),
            upper=jnp.where(self.upper == jnp.inf, inside + distance, self.upper),
        )

    def _start(self, like: PyTree) -> PyTree:
        return self.project(super()._start(like))

    def _centre(self, like: PyTree) -> PyTree:
        # On a half-line the centre lies well inside, and on a whole line at 0.
        middle = self.lower / 2 + self.upper / 2
        middle = jnp.where(middle == jnp.inf, self.lower + abs(self.lower) + 1, middle)
        middle = jnp.where(middle == -jnp.inf, self.upper - abs(self.upper) - 1, middle)
        middle = jnp.clip(jnp.where(jnp.isnan(middle), 0, middle), self.lower, self.upper)
        return full_like(like, jnp.broadcast_to(middle, joined(like)[0].shape))

    def _lmo(self, direction: Array) -> Array:
        vertex = jnp.where(direction < 0, self.upper, self.lower)
        return jnp.where((direction == 0) & jnp.isinf(vertex), self._project(direction), vertex)

    def _contains(self, x: Array) -> Array:
        low, high = self.lower, self.upper
        return jnp.all(
            (x >= low - feasibility_tol(x) * abs(low))
            & (x <= high + feasibility_tol(x) * abs(high))
        )

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        return jnp.where(y <= self.lower, self.lower, jnp.where(y >= self.upper, self.upper, y))

    def _diameter(self, like: Array) -> Array:
        widths = jnp.broadcast_to(self.upper - self.lower, like.shape)
        return jnp.where(jnp.any(widths == jnp.inf), jnp.inf, norm(widths))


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
        weights = jnp.where(self.width[:, None] < jnp.inf, weights, 0.5)  # there is no vertex
        return weights, jnp.all(abs(x - inside) <= feasibility_tol(x) * abs(inside))

    def snap(self, x: Array, weights: Array) -> Array:
        x = jnp.clip(x, self.lower, self.upper)
        return jnp.where(
            weights[:, 1] == 0, self.lower, jnp.where(weights[:, 0] == 0, self.upper, x)
        )

    def vertices(self, index: Array) -> Array:
        return jnp.where(index[:, None] == 0, self.lower, self.upper)
