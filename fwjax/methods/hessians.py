"""The Hessian in the weights, and Newton's equations on a face of the weights' simplices."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from fwjax.active_set.base import one_hot
from fwjax.numerics import argmin, dot, epsilon, ratio


class Face(NamedTuple):
    """Minimise ⟨slopes, d⟩ + ½⟨d, Hd⟩ over the d that are zero off `free` and sum to zero."""

    free: Array
    slopes: Array
    weights: Array  # where d starts from
    tolerance: Array  # the spread of the slopes on the face that is small enough
    damping: Array


class Hessian:
    most_solves: int

    def times(self, shift: Array) -> Array:
        raise NotImplementedError

    def solve(self, face: Face) -> tuple[Array, Array]:
        """The minimiser d, NaN if the damping was too small, and the slopes there."""
        raise NotImplementedError


class Gram(Hessian):
    """An explicit matrix for a single block, solved by Cholesky's method."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.most_solves = 2 * len(matrix) + 8

    def times(self, shift: Array) -> Array:
        return dot(self.matrix, shift[0])[None]

    def solve(self, face: Face) -> tuple[Array, Array]:
        matrix, free, slopes = self.matrix, face.free[0], face.slopes[0]
        places, diagonal = jnp.arange(len(matrix)), abs(jnp.diagonal(matrix))
        # One atom, the pivot, absorbs the constraint. The flattest adds the least rounding.
        pivot = argmin(jnp.where(free, diagonal, jnp.inf))
        others, row = free & (places != pivot), matrix[pivot]
        descent = jnp.where(others, slopes[pivot] - slopes, 0)
        # The ridge handles dependent atoms. Its second term bounds the step where f is linear.
        ridge = face.damping * epsilon(matrix) * (diagonal + diagonal[pivot] + abs(descent))
        ridge = jnp.where(others & (ridge > 0), ridge, 1)
        reduced = matrix - row[:, None] - (row - row[pivot])
        reduced = jnp.where(others[:, None] & others, reduced, 0) + jnp.diag(ridge)
        # Transposing a symmetric matrix gives LAPACK its layout without a copy.
        factor = lax.linalg.cholesky(reduced.T, symmetrize_input=False)
        shift = cho_solve((factor, True), descent)
        shift = jnp.where(places == pivot, -jnp.sum(shift), shift)[None]
        return shift, face.slopes + self.times(shift)


class _Search(NamedTuple):
    shift: Array
    slopes: Array
    direction: Array
    energy: Array
    count: Array
    going: Array


class Products(Hessian):
    """Known only through its products, and solved by preconditioned conjugate gradients."""

    most_solves = 40
    most_products = 400

    def __init__(self, times: Callable[[Array], Array], diagonal: Array) -> None:
        self._times, self.diagonal = times, diagonal

    def times(self, shift: Array) -> Array:
        return self._times(shift)

    def solve(self, face: Face) -> tuple[Array, Array]:
        free, eps = face.free, epsilon(face.slopes)
        top = jnp.max(self.diagonal)
        softness = jnp.where(free, 1 / jnp.maximum(ratio(self.diagonal, top, 1), eps**0.75), 0)
        pivot = one_hot(argmin(-softness), softness)
        total = jnp.sum(softness, axis=1, keepdims=True)

        def steepest(slopes: Array) -> tuple[Array, Array, Array]:
            """The preconditioned descent direction, its energy, and the slopes' spread."""
            excess = jnp.where(free, slopes - jnp.sum(pivot * slopes, axis=1, keepdims=True), 0)
            excess -= jnp.sum(softness * excess, axis=1, keepdims=True) / total
            direction = -softness * excess * (1 - pivot)
            direction -= pivot * jnp.sum(direction, axis=1, keepdims=True)
            spread = 2 * jnp.sum(jnp.max(jnp.where(free, abs(excess), 0), axis=1))
            return direction, jnp.sum(softness * excess**2), spread

        direction, first_energy, spread = steepest(face.slopes)

        def iterate(s: _Search) -> _Search:
            bend = self.times(s.direction)
            # Where f is flat or concave, go well past the boundary and stop.
            furthest = ratio(4, jnp.max(abs(s.direction)))
            size = jnp.minimum(ratio(s.energy, jnp.sum(s.direction * bend), jnp.inf), furthest)
            shift, slopes = s.shift + size * s.direction, s.slopes + size * bend
            descent, energy, spread = steepest(slopes)
            # A solution that leaves the face only has to tell which weights to drop.
            leaves = jnp.any(face.weights + shift < 0) & (energy < 1e-2 * first_energy)
            going = (spread > face.tolerance) & (size < furthest) & ~leaves
            going &= (energy > eps**2 * first_energy) & (s.count < self.most_products)
            direction = descent + ratio(energy, s.energy) * s.direction
            return _Search(shift, slopes, direction, energy, s.count + 1, going)

        zero, going = jnp.zeros_like(direction), spread > face.tolerance
        start = _Search(zero, face.slopes, direction, first_energy, jnp.int32(0), going)
        end = lax.while_loop(lambda s: s.going, iterate, start)
        return end.shift, end.slopes
