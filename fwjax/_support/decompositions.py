"""Singular values and eigenvalues, in forms that are safe on every platform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from fwjax._support.custom_derivatives import register_batching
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
    default = partial(_thin_svd, matrix, compute_uv=compute_uv)
    by_qr = partial(_without_jacobi.bind, matrix, compute_uv=compute_uv)
    is_small = max(matrix.shape) <= MAX_JACOBI_SIDE
    parts = default() if is_small else by_platform(cpu=default, accelerator=by_qr)
    return tuple(parts) if compute_uv else parts[0]


def _thin_svd(matrix: Array, compute_uv: bool, algorithm: Any = None) -> list[Array]:
    parts = lax.linalg.svd(matrix, full_matrices=False, compute_uv=compute_uv, algorithm=algorithm)
    return jax.tree.leaves(parts)


_by_qr = partial(_thin_svd, algorithm=lax.linalg.SvdAlgorithm.QR)


def _types(matrix: Any, **options: Any) -> list:
    return jax.make_jaxpr(partial(_thin_svd, **options))(matrix).out_avals


def _jvp(primals: list, tangents: list, **options: Any) -> tuple[list, list]:
    return jax.jvp(partial(_thin_svd, **options), tuple(primals), tuple(tangents))


def _batch(_: Any, operands: list, axes: list, **options: Any) -> tuple[list, list]:
    if axes[0] is None:
        parts = _without_jacobi.bind(*operands, **options)
        return parts, [None] * len(parts)
    parts = _without_jacobi.bind(jnp.moveaxis(operands[0], axes[0], 0), **options)
    return parts, [0] * len(parts)


# A branch would not do: an export for several platforms lowers each branch for all of them, and a
# TPU refuses the QR algorithm.
_without_jacobi = Primitive("svd_without_jacobi")
_without_jacobi.multiple_results = True
_without_jacobi.def_impl(_thin_svd)
_without_jacobi.def_abstract_eval(_types)
mlir.register_lowering(_without_jacobi, mlir.lower_fun(_thin_svd))
for _platform in ("cuda", "rocm"):
    mlir.register_lowering(_without_jacobi, mlir.lower_fun(_by_qr), platform=_platform)
ad.primitive_jvps[_without_jacobi] = _jvp
register_batching(_without_jacobi, _batch)
