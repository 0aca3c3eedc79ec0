"""The ellipsoid."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_array, as_number
from fwjax._support.checksum import Derived
from fwjax._support.cholesky import solve_lower
from fwjax._support.control import loop
from fwjax._support.decompositions import singular_values, svd
from fwjax._support.labels import VARIABLES
from fwjax._support.module import Condition, Number, PyTree, cast, finite, non_negative, require
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    given_epsilon,
    norm,
    normalised,
    safe_divide,
    unit_scale,
)
from fwjax.sets.algorithms.p_norm import MAX_ITERATIONS
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Metric
from fwjax.sets.projector import Projector

NOT_DEFINITE = "matrix must be positive definite"


def _has_clear_pivots(matrix: Any, factor: Any) -> Any:
    """A singular matrix can pass a Cholesky factorisation, on pivots that are rounding noise."""
    return factor.diagonal() ** 2 > 4 * epsilon(matrix) * len(matrix) ** 0.5 * matrix.diagonal()


def _is_definite(matrix: Any) -> Any:
    if isinstance(matrix, jax.Array):
        return _has_clear_pivots(matrix, jnp.linalg.cholesky(matrix))
    try:
        return _has_clear_pivots(matrix, np.linalg.cholesky((matrix + matrix.T) / 2))
    except np.linalg.LinAlgError:
        return False


class Ellipsoid(ArraySet):
    """{x : (x - center)ᵀ matrix (x - center) ≤ radius²}, on the flattened x.

    The symmetric part of `matrix` must be positive definite; a solve factorises it once.
    FrankWolfe.jl's `EllipsoidLMO` does not square its radius: pass the square root of that one.

    >>> fw.Ellipsoid([[4, 0], [0, 1]], center=[1, 1], radius=2).lmo([-1, 0]).round().tolist()
    [2.0, 1.0]
    """

    matrix: Any
    center: Any = 0.0
    radius: Number = 1.0

    _axes = {"matrix": (VARIABLES, VARIABLES), "center": (VARIABLES,)}
    _scalars = {"radius": non_negative}
    _metric = Metric.DIAGONAL_CURVED

    def _converted(self) -> dict[str, Any]:
        matrix = as_array("matrix", self.matrix, ndim=2)
        center = as_number("center", 0.0 if self.center is None else self.center)
        if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise ValueError(f"matrix must be square, not shape {matrix.shape}")
        if jnp.ndim(center) and center.size != len(matrix):
            raise ValueError(f"center has shape {center.shape} but matrix has shape {matrix.shape}")
        return super()._converted() | {"matrix": matrix, "center": center}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield finite("center", self.center)
        yield finite("matrix", self.matrix)
        yield self._definiteness()

    def _definiteness(self) -> Condition:
        return require(NOT_DEFINITE, _is_definite, self.matrix)

    def _factor(self) -> Array:
        """The lower triangular L with L Lᵀ the symmetric part of the matrix."""
        return jnp.linalg.cholesky(self.matrix)

    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(self.center) or (len(self.matrix),)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if math.prod(shape) != len(self.matrix):
            raise ValueError(f"matrix has shape {self.matrix.shape} but x has shape {shape}")

    def _bind(self, like: PyTree) -> "FactoredEllipsoid":
        domain = cast(self, joined(like)[0].dtype)
        factor = Derived(domain._factor())
        return FactoredEllipsoid(domain.matrix, domain.center, domain.radius, factor)

    def _start(self, like: PyTree) -> PyTree:
        return self._centre(like)

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, self.center)

    def _lmo(self, direction: Array) -> Array:
        factor = self._factor()
        whitened = solve_lower(factor, unit_scale(direction).ravel())
        offset = solve_lower(factor, normalised(whitened), transposed=True)
        return (self.center.ravel() - self.radius * offset).reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        factor, x, center = self._factor(), x.ravel(), self.center.ravel()
        # A far centre or a thin axis magnifies the rounding of x.
        rounding = 4 * given_epsilon(x) * norm(dot(abs(x) + abs(center), abs(factor)))
        return norm(dot(x - center, factor)) <= self.radius * (1 + feasibility_tol(x)) + rounding

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        if steps is not None:
            return self._project_rescaled(y, steps)
        factor, center = lax.stop_gradient(self._factor()), self.center.ravel()
        offset = y.ravel() - center
        inside = norm(dot(offset, factor)) <= self.radius
        # Constants stand in where this branch is unused, so that its derivative stays finite.
        offset, radius = jnp.where(inside, 1, offset), jnp.where(inside, 0, self.radius)
        unit = _surface_point(offset, radius, (self.matrix + self.matrix.T) / 2)
        return jnp.where(inside, y, (center + radius * unit).reshape(y.shape))

    def _projector(self, like: PyTree) -> Projector:
        return _EllipsoidProjector(self)

    def _project_rescaled(self, y: Array, steps: Array) -> Array:
        """In the variables x / √steps the metric is Euclidean, and the set is an ellipsoid."""
        scale = jnp.sqrt(steps.ravel() / steps.max())
        matrix, center = scale[:, None] * self.matrix * scale, self.center.ravel() / scale
        factor = Derived(scale[:, None] * self._factor())
        scaled = FactoredEllipsoid(matrix, center, self.radius, factor)
        return (scale * scaled._project(y.ravel() / scale)).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius / singular_values(self._factor())[-1]


class FactoredEllipsoid(Ellipsoid):
    """An ellipsoid that carries its Cholesky factor through a solve."""

    factor: Any = None

    def _definiteness(self) -> Condition:
        return require(NOT_DEFINITE, _has_clear_pivots, self.matrix, self._factor())

    def _factor(self) -> Array:
        return self.factor.value


class _EllipsoidProjector(Projector):
    """It decomposes the matrix once for all the projections of a Newton step."""

    is_scaled = needs_check = True

    def __init__(self, domain: Ellipsoid, steps: Array | None = None) -> None:
        self.domain = domain
        if steps is not None:  # in the variables x / scale the metric is Euclidean
            self.scale = jnp.sqrt(steps / steps.max())
            self.axes = _Axes.of(self.scale[:, None] * domain._factor())

    def prepared(self, steps: Array) -> Projector:
        return _EllipsoidProjector(self.domain, steps)

    def project(self, y: Array, steps: Array, memory: PyTree) -> tuple[Array, PyTree]:
        center, radius = self.domain.center.ravel(), self.domain.radius
        offset = (y - center) / self.scale
        inside = norm(dot(offset, self.axes.factor)) <= radius
        unit = _solve_secular(offset, radius, self.axes)[0]
        return jnp.where(inside, y, center + self.scale * radius * unit), memory


class _Axes(NamedTuple):
    factor: Array
    directions: Array
    roots: Array  # of the matrix's eigenvalues

    @classmethod
    def of(cls, factor: Array) -> "_Axes":
        """The factor's singular values keep thin axes that the matrix's eigenvalues would lose."""
        return cls(factor, *svd(factor)[:2])


class _Search(NamedTuple):
    multiplier: Array
    excess: Array  # the norm of u, in the ellipsoid's metric, less 1
    iteration: Any


def _solve_secular(offset: Array, radius: Array, known: _Axes) -> tuple[Array, ...]:
    """The u and multiplier with (radius + multiplier·matrix) u = offset and uᵀ matrix u = 1.

    Also the eigenvectors and eigenvalues of radius + multiplier·matrix. This is the secular
    equation of Moré and Sorensen, "Computing a Trust Region Step".
    """
    factor, axes, roots = known
    eigenvalues, components = roots**2, roots * dot(offset, axes)

    # 1 / ‖u‖ is concave in the multiplier, so Newton's method climbs to the root from below.
    def newton(search: _Search) -> _Search:
        scales = radius + search.multiplier * eigenvalues
        squares = (components / scales) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        step = (length - 1) * length**2 / jnp.sum(squares * eigenvalues / scales)
        return _Search(jnp.maximum(search.multiplier + step, 0), length - 1, search.iteration + 1)

    start = jnp.maximum(jnp.max((abs(components) - radius) / eigenvalues), 0)
    multiplier = loop(
        lambda search: (search.excess > 4 * epsilon(offset)) & (search.iteration < MAX_ITERATIONS),
        newton,
        _Search(start, jnp.ones_like(start), 0),
    ).multiplier
    scales = radius + multiplier * eigenvalues
    unit = dot(axes, dot(offset, axes) / scales)
    return unit / norm(dot(unit, factor)), multiplier, axes, scales


@jax.custom_jvp
def _surface_point(offset: Array, radius: Array, matrix: Array) -> Array:
    """The projection of an `offset` outside the centred ellipsoid, divided by the radius."""
    return _solve_secular(offset, radius, _Axes.of(jnp.linalg.cholesky(matrix)))[0]


@_surface_point.defjvp
def _surface_point_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (offset, radius, matrix), (doffset, dradius, dmatrix) = primals, tangents
    unit, multiplier, axes, scales = _solve_secular(
        offset, radius, _Axes.of(jnp.linalg.cholesky(matrix))
    )

    def solve(vector: Array) -> Array:
        return dot(axes, dot(vector, axes) / scales)

    normal, normal_change = dot(matrix, unit), dot(dmatrix, unit)
    unconstrained, correction = (
        solve(doffset - unit * dradius - multiplier * normal_change),
        solve(normal),
    )
    excess = dot(normal, unconstrained) + dot(unit, normal_change) / 2
    return unit, unconstrained - safe_divide(correction, dot(normal, correction)) * excess
