"""The doubly stochastic matrices."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from optax.assignment import hungarian_algorithm

from fwjax._support.bracketing import bisect
from fwjax._support.control import loop
from fwjax._support.module import PyTree, Record, static
from fwjax._support.numerics import dot, epsilon, feasibility_tol, unit_scale
from fwjax._support.sharding import untyped
from fwjax.sets.array_set import ArraySet, full_like, joined
from fwjax.sets.base import Atoms, Projection, Query


class Permutation(Record):
    """The matrix with a one at (i, columns[i]), with the shape and pytree structure of x."""

    columns: Array
    shape: tuple[int, ...] = static()
    structure: Any = static()


class Birkhoff(ArraySet):
    """{X ≥ 0 : every row and column sums to 1}, the convex hull of the permutation matrices.

    x is a square matrix, or one flattened row by row.

    >>> fw.Birkhoff().lmo([[2, 1], [1, 3]]).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    def _check(self, like: PyTree) -> None:
        if len(jax.tree.leaves(like)) != 1:
            raise ValueError("x must be one square matrix for Birkhoff, not several arrays")
        super()._check(like)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        side = math.isqrt(math.prod(shape))
        if shape not in ((side, side), (side * side,)):
            raise ValueError(f"x must be a square matrix for Birkhoff, not of shape {shape}")

    def _start(self, like: PyTree) -> PyTree:
        array, split = joined(like)
        return split(jnp.eye(len(_square(array)), dtype=array.dtype))

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, 1 / math.isqrt(joined(like)[0].size))

    def _lmo(self, direction: Array) -> Array:
        columns = _assign(_square(direction))
        return jax.nn.one_hot(columns, len(columns), dtype=direction.dtype).reshape(direction.shape)

    def _atoms(self) -> Atoms:
        return PermutationAtoms(self, known_to_minimise=True)

    def _contains(self, x: Array) -> Array:
        return jnp.all(x >= -feasibility_tol(x)) & jnp.all(
            abs(_excess(_square(x))) <= feasibility_tol(x)
        )

    def _project(self, y: Array) -> Array:
        return _on_face(_square(y), _support(_square(y))).reshape(y.shape)

    def _projection(self, like: PyTree) -> Projection:
        return super()._projection(like)._replace(apply=_project_near, exact=False)

    def _diameter(self, like: Array) -> Array:
        side = len(_square(like))
        return jnp.asarray(math.sqrt(2 * side * (side > 1)), like.dtype)


class PermutationAtoms(Atoms):
    """Permutation matrices, each stored as n integers."""

    def find(self, direction: PyTree, query: Query) -> tuple[Permutation, Array]:
        array = joined(direction)[0]
        atom = Permutation(_assign(_square(array)), array.shape, jax.tree.structure(direction))
        # A permutation's score reads only n entries, so a NaN elsewhere is reported as the error.
        return atom, jnp.where(jnp.isfinite(array).all(), 0, jnp.nan).astype(array.dtype)

    def score(self, atom: Permutation, direction: PyTree) -> Array:
        costs = _square(joined(direction)[0])
        return costs[jnp.arange(len(costs)), atom.columns].sum()

    def combine(self, atoms: Permutation, weights: Array) -> PyTree:
        side = atoms.columns.shape[-1]
        matrix = jnp.zeros((side, side), weights.dtype)
        matrix = matrix.at[jnp.arange(side), atoms.columns].add(weights[:, None])
        return atoms.structure.unflatten([matrix.reshape(atoms.shape)])


def _project_near(y: PyTree, x: PyTree, steps: PyTree) -> PyTree:
    """The projection of `y`, found with the help of its approximation `x`."""
    array, split = joined(y)
    far, near = _square(array), _square(joined(x)[0])
    # All points on the ray from x through y project on the same face, and near ones converge fast.
    normal = _reduced(far - near)
    support = _support(near + normal / jnp.maximum(normal.max() / 16, 1))
    return split(_on_face(far, support))


def _square(array: Array) -> Array:
    return array.reshape(math.isqrt(array.size), -1)


def _reduced(costs: Array) -> Array:
    """`costs` less the least of each row, then of each column, which favours no permutation."""
    costs = costs - costs.min(1, keepdims=True)
    return costs - costs.min(0, keepdims=True)


def _assign(costs: Array) -> Array:
    """The column of each row in a cheapest assignment, by optax's Hungarian method."""
    # The solver's loops need not end on costs that are not finite.
    costs = _reduced(unit_scale(jnp.where(jnp.isfinite(costs), costs, 0)))
    rows, columns = untyped(hungarian_algorithm, lax.stop_gradient(costs))
    return jnp.zeros(len(costs), jnp.int32).at[rows].set(columns.astype(jnp.int32))


def _excess(matrix: Array) -> Array:
    """The sums of the rows, then of the columns, less one."""
    return jnp.concatenate([matrix.sum(1), matrix.sum(0)]) - 1


def _spread(prices: Array) -> Array:
    """The matrix whose entries add the price of their row to that of their column."""
    rows, columns = jnp.split(prices, 2)
    return rows[:, None] + columns


def _coupling(support: Array) -> Array:
    """The Jacobian of the row and column sums over `support` in the prices, up to its sign."""
    return jnp.block([[jnp.diag(support.sum(1)), support], [support.T, jnp.diag(support.sum(0))]])


def _on_face(y: Array, support: Array) -> Array:
    """The matrix nearest to `y` that has unit sums and vanishes off `support`."""
    cutoff = 8 * math.sqrt(len(y)) * epsilon(y)
    inverse = jnp.linalg.pinv(_coupling(support), rtol=cutoff, hermitian=True)
    x = support * y
    for _ in range(2):  # the second pass removes the rounding error of the first
        x = x - support * _spread(dot(inverse, _excess(x)))
    return x


class _DualSearch(NamedTuple):
    shifted: Array  # y less the prices
    error: Array  # the largest amount by which a row or column sum misses 1
    iteration: Array


def _support(y: Array) -> Array:
    """Ones where the projection of `y` is positive, or NaN if it was not found.

    The projection is max(y − prices, 0), where the prices are the multipliers of the row and column
    sums. A damped semismooth Newton method on the dual finds them (Li, Sun and Toh, "On the
    Efficient Computation of a Generalized Jacobian of the Projector over the Birkhoff Polytope").
    """
    side = len(y)

    def excess(shifted: Array) -> Array:
        return _excess(jnp.maximum(shifted, 0))

    def newton(search: _DualSearch) -> _DualSearch:
        shifted = search.shifted
        damping = jnp.maximum(1e-3 * jnp.minimum(search.error, 1), 8 * side * epsilon(y))
        hessian = _coupling((shifted > 0).astype(y.dtype))
        hessian += damping * jnp.eye(2 * side, dtype=y.dtype)
        prices = cho_solve(cho_factor(hessian), excess(shifted))
        move = _spread(prices)

        def is_falling(size: Array) -> Array:
            return dot(prices, excess(shifted - size * move)) > 0

        # The dual is piecewise quadratic, so the best step can be far longer or shorter than 1.
        shortest, longest = jnp.asarray(2.0**-24, y.dtype), jnp.asarray(2.0**24, y.dtype)
        moved = shifted - bisect(is_falling, shortest, longest, 22, geometric=True).high * move
        return _DualSearch(moved, abs(excess(moved)).max(), search.iteration + 1)

    start, tolerance = -_reduced(-lax.stop_gradient(y)) + 1 / side, feasibility_tol(y)
    end = loop(
        lambda search: (search.error > tolerance / 8) & (search.iteration < 100 + 20 * side),
        newton,
        _DualSearch(start, abs(excess(start)).max(), jnp.int32(0)),
    )
    return jnp.where(end.error <= tolerance, (end.shifted > tolerance).astype(y.dtype), jnp.nan)
