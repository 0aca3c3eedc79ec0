"""The spectral sets whose extreme points have rank one: the nuclear ball and the spectraplex."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.control import when
from fwjax._support.decompositions import eigh
from fwjax._support.module import Number, PyTree, non_negative
from fwjax._support.numerics import dot, normalised, safe_divide, unit_scale
from fwjax._support.sparse import SparseMatrix, take
from fwjax.sets.algorithms.krylov import Operator, bound_top, estimate_top
from fwjax.sets.algorithms.matrix_functions import map_eigenvalues, symmetric
from fwjax.sets.algorithms.simplex_projection import project_simplex
from fwjax.sets.algorithms.vertex_search import Combination
from fwjax.sets.array_set import ArraySet, joined
from fwjax.sets.base import Atoms, Query, RankOne
from fwjax.sets.projector import Projector
from fwjax.sets.spectral import SchattenBall, check_matrix, check_square, has_spectrum, identity
from fwjax.sets.subspace import Eigenvalues, SingularValues, Spectrum, SubspaceProjector

Matrix = Array | SparseMatrix

SMALL_SIDE = 48  # up to here every oracle call decomposes a dense direction in full
DENSE_SIDE = 4096  # up to here a certificate comes from a dense decomposition
DENSE_ENTRIES = 2**25  # the largest dense copy of a sparse direction that a certificate makes
DENSE_GAIN = 150  # a dense product does so many terms in the time that a sparse one does one


def _as_matrix(direction: Any) -> Matrix:
    return direction if isinstance(direction, SparseMatrix) else joined(direction)[0]


def _scaled(matrix: Matrix) -> tuple[Matrix, Array]:
    """`matrix` divided by its largest magnitude, so that squares stay in range, and that size."""
    if isinstance(matrix, SparseMatrix):
        return matrix._replace(values=unit_scale(matrix.values)), jnp.max(abs(matrix.values))
    return unit_scale(matrix), jnp.max(abs(matrix))


def _products(matrix: Matrix) -> tuple[Operator, Operator]:
    """v ↦ matrix v and u ↦ matrixᵀ u."""
    if isinstance(matrix, SparseMatrix):
        return matrix.__matmul__, matrix.__rmatmul__
    return lambda v: dot(matrix, v), lambda u: dot(u, matrix)


def _top(
    matrix: Matrix,
    operator: Operator,
    from_dense: Callable[[Array], Array],
    hint: Array,
    known: Array,
    query: Query,
) -> tuple[Array, ...]:
    """The top eigenvector of `operator`, its value, and how far the true value may lie above it.

    `from_dense` builds the operator's matrix from a dense `matrix`. `hint` and `known` are the
    previous atom's vector and its present Rayleigh quotient.
    """
    side = len(hint)

    def as_dense() -> Array:
        if not isinstance(matrix, SparseMatrix):
            return from_dense(matrix)
        if matrix.shape[0] * matrix.shape[1] <= min(DENSE_ENTRIES, DENSE_GAIN * matrix.values.size):
            return from_dense(matrix.dense())
        return lax.map(operator, jnp.eye(side, dtype=hint.dtype))

    def proven(_: Any) -> tuple[Array, ...]:
        if side > DENSE_SIDE:
            return bound_top(operator, hint, query.step)
        values, vectors = eigh(as_dense())
        return vectors[:, -1], values[-1], jnp.zeros_like(values[-1])

    if side <= SMALL_SIDE and not isinstance(matrix, SparseMatrix):
        return proven(None)
    estimate = estimate_top(operator, hint, known, jnp.logical_not(query.certify))
    return when(query.certify, proven, estimate)


def _only_last(values: Array) -> tuple[Array, Array]:
    zeros = jnp.zeros_like(values)
    return zeros.at[-1].set(1), zeros


def _top_projector(matrix: Array) -> Array:
    """vvᵀ for the top eigenvector v. Its derivative survives ties among the other eigenvalues."""
    return map_eigenvalues(_only_last, matrix)


class RankOneAtoms(Atoms):
    """Matrices of rank one, stored as two vectors and found by Lanczos's method."""

    rank_one = True
    estimates_error = True

    def score(self, atom: RankOne, direction: Any) -> Array:
        matrix = _as_matrix(direction)
        if isinstance(matrix, SparseMatrix):
            return dot(matrix.values, take(atom.left, matrix.rows) * take(atom.right, matrix.cols))
        return dot(dot(atom.left, matrix), atom.right)

    def combine(self, atoms: RankOne, weights: Array) -> Array:
        return dot(atoms.left.T * weights, atoms.right)

    def _unit_hint(self, query: Query, shape: tuple[int, ...], dtype: Any) -> RankOne:
        if query.hint is None:
            return RankOne(jnp.zeros(shape[0], dtype), jnp.zeros(shape[1], dtype))
        return RankOne(*map(normalised, query.hint))


class RankOneSet(ArraySet):
    """A set of matrices whose extreme points have rank one."""

    def _spectrum(self) -> Spectrum:
        raise NotImplementedError

    def _projector(self, like: PyTree) -> Projector:
        return SubspaceProjector(self._spectrum(), joined(like)[0].shape)

    def _extreme_points(self, x: PyTree) -> Combination:
        spectrum = self._spectrum()
        weights, left, right = spectrum.extreme_points(spectrum.decompose(joined(x)[0]))
        points = left[:, :, None] * right[:, None, :]
        return Combination(weights, np.asarray(points).reshape(len(weights), -1))


class NuclearBall(RankOneSet):
    """{X : the singular values of the matrix X sum to at most radius}.

    `lmo` is exact to rounding. A solve finds the top singular pair by a warm-started Lanczos
    method, and confirms the gap that it reports by a dense decomposition. If both sides of X exceed
    4096, a long run from a pseudo-random start bounds the error instead; that bound fails for
    fewer than one start in a million.

    >>> abs(fw.NuclearBall(2.0).lmo([[3, 0], [0, 1]])).round().tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    radius: Number = 1.0

    _scalars = {"radius": non_negative}

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_matrix(shape)

    def _lmo(self, direction: Array) -> Array:
        if direction.shape[0] > direction.shape[1]:
            return self._lmo(direction.T).T
        matrix = unit_scale(direction)
        return -self.radius * normalised(dot(_top_projector(dot(matrix, matrix.T)), matrix))

    def _atoms(self) -> Atoms:
        return NuclearAtoms(self, known_to_minimise=True)

    def _spectrum(self) -> Spectrum:
        return SingularValues(self.radius)

    def _as_schatten(self) -> SchattenBall:
        return SchattenBall()._replace(radius=self.radius, p=jnp.ones_like(self.radius))

    def _contains(self, x: Array) -> Array:
        return self._as_schatten()._contains(x)

    def _project(self, y: Array) -> Array:
        return self._as_schatten()._project(y)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius


class NuclearAtoms(RankOneAtoms):
    """−radius · uvᵀ for the top singular pair, from the Gram matrix of the shorter side."""

    def find(self, direction: Any, query: Query) -> tuple[RankOne, Array]:
        matrix, scale = _scaled(_as_matrix(direction))
        hint = self._unit_hint(query, matrix.shape, scale.dtype)
        wide = matrix.shape[0] <= matrix.shape[1]
        to_short_side, to_long_side = _products(matrix) if wide else _products(matrix)[::-1]
        short, value, excess = _top(
            matrix,
            lambda vector: to_short_side(to_long_side(vector)),
            lambda dense: dot(dense, dense.T) if wide else dot(dense.T, dense),
            hint.left if wide else hint.right,
            jnp.maximum(-self.score(hint, matrix), 0) ** 2,
            query,
        )
        long = normalised(to_long_side(short))
        left, right = (short, long) if wide else (long, short)
        value, radius = jnp.maximum(value, 0), jnp.asarray(self.domain.radius, scale.dtype)
        error = safe_divide(excess, jnp.sqrt(value + excess) + jnp.sqrt(value), excess)
        return RankOne(-radius * left, right), radius * (scale * error)


def _onto_simplex(values: Array, trace: Array) -> tuple[Array, Array]:
    new = project_simplex(values, trace)
    return new, (new > 0).astype(new.dtype)


class Spectraplex(RankOneSet):
    """{X symmetric : X ⪰ 0, tr X = trace}. Only the symmetric part of a direction matters.

    A solve finds the lowest eigenvector as `NuclearBall` finds its pair, with the same guarantee.

    >>> abs(fw.Spectraplex(2.0).lmo([[3, 0], [0, 1]])).round().tolist()
    [[0.0, 0.0], [0.0, 2.0]]
    """

    trace: Number = 1.0

    _scalars = {"trace": non_negative}

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_square(shape)

    def _start(self, like: PyTree) -> PyTree:
        return self._centre(like)

    def _centre(self, like: PyTree) -> PyTree:
        return identity(like, self.trace)

    def _lmo(self, direction: Array) -> Array:
        return self.trace * _top_projector(-unit_scale(direction))

    def _atoms(self) -> Atoms:
        return SpectraplexAtoms(self, known_to_minimise=True)

    def _spectrum(self) -> Spectrum:
        return Eigenvalues(self.trace)

    def _contains(self, x: Array) -> Array:
        return has_spectrum(x, self.trace, self.trace)

    def _project(self, y: Array) -> Array:
        return map_eigenvalues(_onto_simplex, y, self.trace)

    def _diameter(self, like: Array) -> Array:
        return self.trace * (2 * (len(like) > 1)) ** 0.5


class SpectraplexAtoms(RankOneAtoms):
    """trace · vvᵀ for the lowest eigenvector of the symmetric part of the direction."""

    def find(self, direction: Any, query: Query) -> tuple[RankOne, Array]:
        matrix, scale = _scaled(_as_matrix(direction))
        hint = self._unit_hint(query, matrix.shape, scale.dtype)
        forward, backward = _products(matrix)
        known = jnp.where(jnp.any(hint.left != 0), -self.score(hint, matrix), -jnp.inf)
        lowest, _, excess = _top(
            matrix,
            lambda vector: -(forward(vector) + backward(vector)) / 2,
            jnp.negative,
            hint.right,
            known,
            query,
        )
        trace = jnp.asarray(self.domain.trace, scale.dtype)
        return RankOne(trace * lowest, lowest), trace * (scale * excess)

    def combine(self, atoms: RankOne, weights: Array) -> Array:
        return symmetric(super().combine(atoms, weights))
