"""Singular values and eigenvalues, in forms that are safe on every platform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.platforms import by_platform

MAX_JACOBI_SIDE = 32  # up to which cuSOLVER has a kernel for a whole batch


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition U, σ, Vᵀ, with σ falling."""
    return _guarded(partial(_svd, compute_uv=True), matrix)


def singular_values(matrix: Array) -> Array:
    return _guarded(partial(_svd, compute_uv=False), matrix)


def eigh(matrix: Array, symmetrize: bool = True) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors as columns, of the symmetric part or the lower half."""
    return _guarded(partial(jnp.linalg.eigh, symmetrize_input=symmetrize), matrix)


def _guarded(decompose: Callable, matrix: Array) -> Any:
    """NaN for a matrix that is not finite.

    On such a matrix LAPACK might not return, and cuSOLVER can raise an error for the whole batch.
    """
    usable = jnp.all(jnp.isfinite(matrix))
    parts = decompose(jnp.where(usable, matrix, 0))
    return jax.tree.map(lambda part: jnp.where(usable, part, jnp.nan), parts)


def _svd(matrix: Array, compute_uv: bool) -> Any:
    """On a GPU, JAX would take Jacobi's method up to sides of 1,024.

    Its error grows with the side, to hundreds of times the dtype's precision, which is more than a
    set's `contains` forgives. For a thin matrix it also forms the square U. The QR algorithm does
    neither.
    """
    default = partial(lax.linalg.svd, matrix, full_matrices=False, compute_uv=compute_uv)
    if max(matrix.shape) <= MAX_JACOBI_SIDE:
        return default()
    by_qr = partial(default, algorithm=lax.linalg.SvdAlgorithm.QR)
    return by_platform(
        cpu=default, accelerator=lambda: lax.platform_dependent(tpu=default, default=by_qr)
    )
