"""Sets that serve only as the duals of penalties. Their fields have been checked already."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.decompositions import svd
from fwjax._support.module import Number, PyTree
from fwjax._support.numerics import dot, safe_divide
from fwjax.sets.algorithms.matrix_functions import map_singular_values
from fwjax.sets.array_set import ArraySet
from fwjax.sets.base import Set


def _lengths(rows: Array) -> Array:
    """As a column, with a finite derivative at zero."""
    squares = jnp.sum(rows**2, axis=1, keepdims=True)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


class RowBalls(ArraySet):
    """The matrices whose rows have ℓ2 norms of at most `radii`, a column."""

    radii: Array

    def _lmo(self, direction: Array) -> Array:
        return -self.radii * safe_divide(direction, _lengths(direction))

    def _project(self, y: Array) -> Array:
        return jnp.where(_lengths(y) < self.radii, y, -self._lmo(y))


def _capped(values: Array, radius: Array) -> tuple[Array, Array]:
    return jnp.where(values < radius, values, radius), (values < radius).astype(values.dtype)


class SpectralBall(ArraySet):
    """The matrices with no singular value above `radius`."""

    radius: Number

    def _lmo(self, direction: Array) -> Array:
        left, _, right = svd(direction)
        return -self.radius * dot(left, right)

    def _project(self, y: Array) -> Array:
        return map_singular_values(_capped, y, self.radius)


class Scaled(Set):
    """`factor` times the points of a set, for a factor of at least zero."""

    domain: Set
    factor: Number

    def lmo(self, direction: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: self.factor * leaf, self.domain.lmo(direction))

    def project(self, y: PyTree) -> PyTree:
        nearest = self.domain.project(jax.tree.map(lambda leaf: safe_divide(leaf, self.factor), y))
        return jax.tree.map(lambda leaf: self.factor * leaf, nearest)
