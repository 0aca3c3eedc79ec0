"""The spectral sets whose oracle needs a full decomposition: Schatten balls and the Fantope."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.control import when
from fwjax._support.decompositions import eigh, singular_values, svd
from fwjax._support.module import Condition, Number, PyTree, non_negative, require
from fwjax._support.numerics import dot, feasibility_tol, given_epsilon, norm, unit_scale
from fwjax.sets.algorithms.matrix_functions import map_eigenvalues, map_singular_values
from fwjax.sets.algorithms.p_norm import (
    exponent,
    is_on_round_sphere,
    largest_l2_norm,
    lp_gains,
    lp_norm,
    project_lp,
    steepest,
)
from fwjax.sets.algorithms.simplex_projection import project_capped_simplex
from fwjax.sets.algorithms.vertex_search import Combination, in_frame
from fwjax.sets.array_set import ArraySet, joined
from fwjax.sets.sized import SizeDependent


def check_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"x must be a matrix, not shape {shape}")


def check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"x must be a square matrix, not shape {shape}")


def identity(like: PyTree, trace: Number) -> PyTree:
    """The multiple of the identity with this trace."""
    array, split = joined(like)
    return split((jnp.eye(len(array), dtype=array.dtype) * trace / len(array)).astype(array.dtype))


def has_spectrum(x: Array, cap: Number, trace: Number) -> Array:
    """Whether `x` is symmetric, with eigenvalues in [0, cap] that sum to `trace`."""
    values, margin = eigh(x)[0], feasibility_tol(x) * jnp.minimum(cap, trace)
    within = (values[0] >= -margin) & (values[-1] <= cap + margin)
    on_plane = abs(jnp.trace(x) - trace) <= feasibility_tol(x) * trace
    return within & on_plane & jnp.all(abs(x - x.T) <= margin)


def _onto_lp_ball(values: Array, radius: Array, p: Array) -> tuple[Array, Array]:
    fields = (radius, p, jnp.ones((), values.dtype))
    new = project_lp(values, *fields)
    return new, lp_gains(new, values, *fields)


class SchattenBall(ArraySet):
    """{X : the singular values of the matrix X have an ℓp norm of at most radius}, 1 ≤ p ≤ ∞.

    p = ∞ bounds the spectral norm. `NuclearBall` is the same set as p = 1, and is solved faster.

    >>> abs(fw.SchattenBall(2.0, p=float("inf")).lmo([[3, 0], [0, 1]])).round().tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    radius: Number = 1.0
    p: Number = 2.0

    _scalars = {"radius": non_negative, "p": exponent}

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_matrix(shape)

    def _lmo(self, direction: Array) -> Array:
        left, values, right = svd(unit_scale(direction))
        return -self.radius * dot(left * steepest(values, self.p), right)

    def _contains(self, x: Array) -> Array:
        x, radius, p = lax.stop_gradient((x, self.radius, self.p))
        # Each zero singular value is computed as rounding noise, and these add up.
        spread = float(min(x.shape)) ** (1 / p)
        limit = radius * (1 + feasibility_tol(x) + given_epsilon(x) * spread)
        # A bound by the Frobenius norm accepts the usual start, zero, without a decomposition.
        surely = norm(x) * jnp.maximum(spread / min(x.shape) ** 0.5, 1) <= radius
        return when(~surely, lambda _: lp_norm(singular_values(x), p)[0] <= limit, surely)

    def _extreme_points(self, x: PyTree) -> Combination | None:
        left, values, right = svd(matrix := joined(x)[0])
        if is_on_round_sphere(lp_norm(values, self.p)[0], self.radius, self.p):
            return Combination(np.ones(1), np.asarray(matrix).reshape(1, -1))
        return in_frame(lambda costs: -self.radius * steepest(costs, self.p), left, values, right)

    def _project(self, y: Array) -> Array:
        return map_singular_values(_onto_lp_ball, y, self.radius, self.p)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius * largest_l2_norm(min(like.shape), self.p)


def _filled(size: int, k: Array) -> Array:
    """Ones, the fractional part of k, then zeros; NaN if k exceeds `size`.

    Exactly one entry has a derivative in k, also where k is whole.
    """
    places = jnp.arange(size, dtype=k.dtype)
    last = jnp.minimum(jnp.floor(k), size - 1)
    return jnp.where(places == last, k - last, places < last) * jnp.where(k <= size, 1, jnp.nan)


def _onto_capped_simplex(values: Array, k: Array) -> tuple[Array, Array]:
    """The projection of rising eigenvalues on {0 ≤ λ ≤ 1 : Σλ = k}, and its gains."""
    new, free = project_capped_simplex(values, k, jnp.ones_like(k))
    # At a vertex no eigenvalue is free, and the projection is the oracle's answer for −values.
    return jnp.where(free.any(), new, _filled(len(values), k)[::-1]), free.astype(k.dtype)


def _fill_lowest(values: Array, k: Array) -> tuple[Array, Array]:
    return _filled(len(values), k), jnp.zeros_like(values)


class Fantope(SizeDependent):
    """{X symmetric : 0 ⪯ X ⪯ I, tr X = k}: the convex hull of the projectors of rank k.

    k may be fractional, and is at most the side of X. Only the symmetric part of a direction
    matters.

    >>> fw.Fantope(2).lmo(jnp.diag(jnp.array([1, 3, 2]))).diagonal().round().tolist()
    [1.0, 0.0, 1.0]
    """

    k: Number

    _scalars = {"k": non_negative}

    def _is_not_empty(self, shape: tuple[int, ...]) -> Condition:
        side = shape[0]
        return require(f"k must be at most the side of x, {side}", lambda k: k <= side, self.k)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_square(shape)
        super()._check_shape(shape)

    def _start(self, like: PyTree) -> PyTree:
        return self._centre(like)

    def _centre(self, like: PyTree) -> PyTree:
        return identity(like, self.k)

    def _lmo(self, direction: Array) -> Array:
        return map_eigenvalues(_fill_lowest, unit_scale(direction), self.k)

    def _contains(self, x: Array) -> Array:
        return has_spectrum(x, 1, self.k)

    def _project(self, y: Array) -> Array:
        return map_eigenvalues(_onto_capped_simplex, y, self.k)

    def _extreme_points(self, x: PyTree) -> Combination | None:
        values, vectors = eigh(joined(x)[0])
        filled = np.asarray(_filled(len(values), jnp.asarray(self.k)))
        return in_frame(lambda costs: filled[costs.argsort().argsort()], vectors, values, vectors.T)

    def _diameter(self, like: Array) -> Array:
        spectrum = _filled(len(like), self.k)
        return norm(spectrum - spectrum[::-1])
