"""Projection on a set of matrices with rank-one atoms, without a full decomposition.

The projection keeps only the few largest singular values of y. So each call improves a subspace by
one block iteration, and projects the small core of y within it. See Ding, Fei, Xu and Yang,
"Spectral Frank-Wolfe Algorithm: Strict Complementarity and Linear Convergence".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import loop, when
from fwjax._support.decompositions import eigh, svd
from fwjax._support.module import Number
from fwjax._support.numerics import dot, epsilon, pseudo_random, safe_divide
from fwjax._support.sparse import SparseMatrix
from fwjax.sets.algorithms.simplex_projection import project_simplex, project_sub_simplex
from fwjax.sets.projector import Projector

NARROWEST = 16  # vectors in a subspace; each wider one has four times as many
PATIENCE = 8  # so many projections in a row may fill the subspace, as early ones often do


class Factors(NamedTuple):
    """The matrix left · diag(values) · rightᵀ. The columns are orthonormal, and the values fall."""

    left: Array
    values: Array
    right: Array

    def dense(self) -> Array:
        return dot(self.left * self.values, self.right.T)


class Products(NamedTuple):
    """A matrix Y, known by its products with blocks of vectors."""

    times: Callable[[Array], Array]  # V ↦ Y V
    transposed_times: Callable[[Array], Array]  # U ↦ Yᵀ U

    @classmethod
    def of(cls, matrix: Array | SparseMatrix) -> "Products":
        if isinstance(matrix, SparseMatrix):
            return cls(matrix.times_block, matrix.T.times_block)
        return cls(lambda block: dot(matrix, block), lambda block: dot(block.T, matrix).T)

    @classmethod
    def of_factors(cls, left: Array, right: Array) -> "Products":
        return cls(lambda V: dot(left, dot(right.T, V)), lambda U: dot(right, dot(left.T, U)))

    def plus(self, other: "Products") -> "Products":
        return Products(
            lambda V: self.times(V) + other.times(V),
            lambda U: self.transposed_times(U) + other.transposed_times(U),
        )


class Spectrum:
    """How a set with rank-one atoms acts on singular values or eigenvalues."""

    is_symmetric = False

    def __init__(self, total: Number) -> None:
        self.total = total  # the radius or the trace

    def decompose(self, matrix: Array) -> Factors:
        raise NotImplementedError

    def leading(self, matrix: Products, right: Array) -> Factors:
        """The leading part of `matrix`, improved from an estimate of its `right` vectors."""
        raise NotImplementedError

    def project(self, values: Array) -> Array:
        raise NotImplementedError

    def extreme_points(self, x: Factors) -> tuple[np.ndarray, Array, Array]:
        """On the host: weights, and the stacked left and right vectors of atoms that give x."""
        noise = len(x.left) ** 0.5 * epsilon(x.values)
        weights = np.asarray(safe_divide(x.values, self.total), float)
        weights = weights[: max(np.count_nonzero(weights > noise * weights[0]), 1)]
        index, signs = np.arange(len(weights)), np.ones_like(weights)
        if (rest := 1 - weights.sum()) > 4 * noise and not self.is_symmetric:
            # Inside the ball, the rest of the weight goes to two atoms that cancel.
            weights = np.r_[weights[0] + rest / 2, weights[1:], rest / 2]
            index, signs = np.r_[index, 0], np.r_[signs, -1]
        scales = self.total * signs[:, None].astype(x.values.dtype)
        shares = weights / weights.sum() if weights.any() else weights + 1
        return shares, scales * x.left.T[index], x.right.T[index]


class SingularValues(Spectrum):
    def decompose(self, matrix: Array) -> Factors:
        left, values, right = svd(matrix)
        return Factors(left, values, right.T)

    def leading(self, matrix: Products, right: Array) -> Factors:
        basis = jnp.linalg.qr(matrix.times(right))[0]
        right, values, rotation = svd(matrix.transposed_times(basis))
        return Factors(dot(basis, rotation.T), values, right)

    def project(self, values: Array) -> Array:
        return project_sub_simplex(values, self.total)


class Eigenvalues(Spectrum):
    """Those of the symmetric part."""

    is_symmetric = True

    def decompose(self, matrix: Array) -> Factors:
        values, vectors = eigh(matrix)
        return Factors(vectors[:, ::-1], values[::-1], vectors[:, ::-1])

    def leading(self, matrix: Products, right: Array) -> Factors:
        # Powers alone would find the large negative values too. So keep the old vectors, and choose
        # among both by the method of Rayleigh and Ritz.
        product = matrix.times(right) + matrix.transposed_times(right)
        basis, width = jnp.linalg.qr(jnp.hstack([right, product]))[0], right.shape[1]
        core = self.decompose(dot(basis.T, matrix.times(basis)))
        vectors = dot(basis, core.right[:, :width])
        return Factors(vectors, core.values[:width], vectors)

    def project(self, values: Array) -> Array:
        return project_simplex(values, self.total)


def random_block(rows: int, width: int, like: Array) -> Array:
    return (pseudo_random(rows * width, like.dtype) - 0.5 + 0 * like.ravel()[0]).reshape(-1, width)


class _Subspace(NamedTuple):
    right: Array  # has room for the widest subspace
    level: Array  # the index of the present width
    times_full: Array


class SubspaceProjector(Projector):
    """Shapes are fixed in a compiled solve, so it switches between a few widths as the rank grows.

    The last of them is the whole matrix.
    """

    def __init__(self, spectrum: Spectrum, shape: tuple[int, ...]) -> None:
        self.spectrum, self.shape = spectrum, shape
        side = min(shape)
        self.widths = [w for w in (NARROWEST * 4**k for k in range(4)) if 3 * w <= side]

    def _level_for(self, rank: Array) -> Array:
        """The narrowest subspace with a quarter to spare, in which new directions can be found."""
        return sum((4 * rank > 3 * width for width in self.widths), jnp.int32(0))

    def _leading(self, y: Array, old: _Subspace, use: Callable, result: tuple) -> tuple:
        """`use(factors)`, which is shaped like `result`; and the next right vectors."""

        def at_level(level: int, _: tuple) -> tuple:
            if level == len(self.widths):
                factors = self.spectrum.decompose(y)
            else:
                factors = self.spectrum.leading(Products.of(y), old.right[:, : self.widths[level]])
            kept = factors.right[:, : old.right.shape[1]]
            return use(factors), old.right.at[:, : kept.shape[1]].set(kept)

        both = result, old.right
        for level in range(len(self.widths) + 1):
            both = when(old.level == level, functools.partial(at_level, level), both)
        return both

    def init(self, x: Array, vertex: Array) -> _Subspace | tuple:
        if not self.widths:
            return ()
        # One block iteration finds the whole range of a matrix whose rank is below the width.
        both = (x + vertex).reshape(self.shape)

        def rank(factors: Factors) -> tuple:
            values = factors.values
            return (jnp.sum(values > 64 * epsilon(x) * values[0], dtype=jnp.int32),)

        def attempt(old: _Subspace) -> _Subspace:
            (found,), right = self._leading(both, old, rank, (old.level,))
            is_full = self._level_for(found) > old.level
            return _Subspace(right, old.level + is_full, is_full.astype(jnp.int32))

        right = random_block(self.shape[1], self.widths[-1], x)
        return loop(
            lambda subspace: (subspace.times_full > 0) & (subspace.level < len(self.widths)),
            attempt,
            _Subspace(right, jnp.int32(0), jnp.int32(1)),
        )

    def project(self, y: Array, steps: Array, memory: _Subspace) -> tuple[Array, _Subspace]:
        def projected(factors: Factors) -> tuple:
            values = self.spectrum.project(factors.values)
            x = factors._replace(values=values).dense()
            x = x / 2 + x.T / 2 if self.spectrum.is_symmetric else x
            return x.ravel(), jnp.sum(values > 0, dtype=jnp.int32)

        if not self.widths:
            return projected(self.spectrum.decompose(y.reshape(self.shape)))[0], memory
        (x, rank), right = self._leading(
            y.reshape(self.shape), memory, projected, (y, memory.level)
        )
        wanted = self._level_for(rank)
        times_full = jnp.where(wanted > memory.level, memory.times_full + 1, 0) % PATIENCE
        return x, _Subspace(right, jnp.where(times_full > 0, memory.level, wanted), times_full)
