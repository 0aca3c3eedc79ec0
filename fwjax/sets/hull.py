"""The convex hull of given points."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_array
from fwjax._support.labels import VARIABLES
from fwjax._support.module import Condition, PyTree, finite
from fwjax._support.numerics import argmin, dot, feasibility_tol, first_true, norm, unit_scale
from fwjax.sets.algorithms.nearest_point import project_hull
from fwjax.sets.array_set import ArraySet, full_like
from fwjax.sets.base import Atoms
from fwjax.sets.numbering import Numbering


class ConvexHull(ArraySet):
    """The convex combinations of `vertices`, one per row. They may repeat or lie inside the hull.

    >>> fw.ConvexHull([[0, 0], [1, 0], [0, 1]]).lmo([1, -1]).tolist()
    [0.0, 1.0]
    """

    vertices: Any

    _axes = {"vertices": ("vertices", VARIABLES)}

    def _converted(self) -> dict[str, Any]:
        vertices = as_array("vertices", self.vertices)
        if vertices.ndim < 2 or vertices.size == 0:
            raise ValueError(f"vertices must hold one point per row, not shape {vertices.shape}")
        return {"vertices": vertices}

    def _conditions(self) -> Iterable[Condition]:
        yield finite("vertices", self.vertices)

    @property
    def _rows(self) -> Array:
        return self.vertices.reshape(len(self.vertices), -1)

    def _shape(self) -> tuple[int, ...]:
        return self.vertices.shape[1:]

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._shape() and self._shape() != (math.prod(shape),):
            raise ValueError(f"vertices have shape {self._shape()} but x has shape {shape}")

    def _numbering(self, like: PyTree) -> "HullNumbering":
        return HullNumbering(self._rows)

    def _start(self, like: PyTree) -> PyTree:
        return full_like(like, self.vertices[0])

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self._rows.mean(0))

    def _lmo(self, direction: Array) -> Array:
        best = argmin(dot(self._rows, unit_scale(direction).ravel()))
        return self._rows[best].reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        return abs(self._project(x) - x).max() <= feasibility_tol(x) * abs(self.vertices).max()

    def _atoms(self) -> Atoms:
        return HullAtoms(self, known_to_minimise=True)

    def _project(self, y: Array) -> Array:
        return project_hull(y.ravel(), self._rows).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        centred = self._rows - self._rows.mean(0)
        return 2 * norm(centred[argmin(-jnp.sum(unit_scale(centred) ** 2, axis=1))])


class HullAtoms(Atoms):
    def is_feasible(self, x: PyTree) -> None:
        return None  # `contains` solves a quadratic program, which costs too much for a start


class HullNumbering(Numbering):
    """One block, with a weight for each given point."""

    decomposes = False
    mixes_coordinates = True

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self.shape, self.edges = (1, len(rows)), jnp.max(abs(rows - rows[0]))

    def scores(self, gradient: Array) -> Array:
        return dot(self.rows, gradient)[None]

    def curvatures(self, diagonal: Array) -> Array:
        return dot((self.rows - self.rows.mean(0)) ** 2, diagonal)[None]

    def combine(self, weights: Array) -> Array:
        return dot(weights[0], self.rows)

    def decompose(self, x: Array) -> tuple[Array, Array]:
        # Weights for any other point would take a solve of their own.
        equal = jnp.all(self.rows == x, axis=1)
        weights = jnp.arange(len(equal)) == first_true(equal)
        return weights.astype(x.dtype)[None], jnp.any(equal)

    def vertices(self, index: Array) -> Array:
        return self.rows[index]
