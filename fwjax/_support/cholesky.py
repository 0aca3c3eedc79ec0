"""Solves with a lower Cholesky factor, in forms that every platform's compiler takes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from fwjax._support.numerics import dot

TPU_BLOCK = 128
# A ridge on Newton's equations, in units of their rounding error; and its growth after a failure.
FIRST_DAMPING, DAMPING_GROWTH = 4, 100


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """The u with factor u = right, or factorᵀ u = right."""
    size = len(factor)

    def plain(factor: Array, right: Array) -> Array:
        return linalg.solve_triangular(factor, right, lower=True, trans=int(transposed))

    def padded(factor: Array, right: Array) -> Array:
        whole = jnp.eye(TPU_BLOCK, dtype=factor.dtype).at[:size, :size].set(factor)
        widths = [(0, TPU_BLOCK - size)] + [(0, 0)] * (right.ndim - 1)
        return plain(whole, jnp.pad(right, widths))[:size]

    # On a batch of factors that fill most of a block, the TPU's compiler runs out of fast memory.
    if TPU_BLOCK // 2 < size < TPU_BLOCK:
        return lax.platform_dependent(factor, right, tpu=padded, default=plain)
    return plain(factor, right)


def solve_factored(factor: Array, right: Array) -> Array:
    """The u with factor factorᵀ u = right."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def solver_of(matrix: Array) -> Callable[[Array], Array]:
    """The map from b to the u with matrix u = b. It gives NaN unless the matrix is definite.

    On a GPU each triangular solve is a library call that interrupts the stream of fused kernels. So
    this makes one, for the factor's inverse, and then only multiplies.
    """
    if len(matrix) <= 1:
        inverse = lax.rsqrt(matrix)
    else:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
    return lambda right: dot(inverse.T, dot(inverse, right))


def least_norm(rows: Array, totals: Array) -> Array:
    """The shortest x with rows x = totals, where each row is about orthonormal to the rest or zero.

    A transpose would give the same value, but not the derivatives in `rows`.
    """
    gram = dot(rows, rows.T)
    is_zero = lax.stop_gradient(gram.diagonal()) < 0.25
    factor = jnp.linalg.cholesky(gram + jnp.diag(is_zero.astype(gram.dtype)))
    return dot(solve_factored(factor, totals), rows)


def solve_on_face(matrix: Array, free: Array, ridge: Array, right: Array) -> Array:
    """Solve (matrix + diag(ridge)) u = right in the `free` variables. `right` is zero elsewhere."""
    indices = jnp.arange(len(matrix), dtype=jnp.uint32)
    masked = jnp.where(free[:, None] & free, matrix, 0)
    masked += jnp.where(indices[:, None] == indices, jnp.where(free & (ridge > 0), ridge, 1), 0)
    # Transposing a symmetric matrix gives LAPACK its layout without a copy.
    factor = lax.linalg.cholesky(masked.T, symmetrize_input=False)
    return solve_factored(factor, right)


def raised_damping(damping: Array, solution: Array) -> Array:
    """The factorisation gives NaN if the ridge was too small."""
    return jnp.where(jnp.isnan(dot(solution, solution)), DAMPING_GROWTH * damping, damping)
