"""Products of a float32 matrix with a float64 vector, summed in float64, with no float64 copy.

On a CPU, XLA would convert the whole matrix first, and take up to 30 times as long.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.batching import in_axes
from fwjax._support.control import repeat
from fwjax._support.cpu import ROWS_AT_ONCE, on_single_cpu
from fwjax._support.numerics import dot

MAX_COPIED = 2**17  # entries of a matrix whose float64 copy is harmless, as it fits in the cache
PARTS = 16  # whose sum in float64 takes an eighth of the bytes of the matrix


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def wide_product(matrix: Array, vector: Array, axis: int) -> Array:
    """`vector @ matrix` for axis 0, and `matrix @ vector` for axis 1. Only `vector` may vary."""
    if matrix.size <= MAX_COPIED:
        return _converted(matrix, vector, axis)
    return on_single_cpu(
        lambda: _on_cpu(axis)(matrix, vector), lambda: _converted(matrix, vector, axis)
    )


wide_product.defvjp(
    lambda matrix, vector, axis: (wide_product(matrix, vector, axis), matrix),
    lambda axis, matrix, cotangent: (None, wide_product(matrix, cotangent, 1 - axis)),
)


def _converted(matrix: Array, vector: Array, axis: int) -> Array:
    matrix = matrix.astype(vector.dtype)
    return dot(matrix, vector) if axis else dot(vector, matrix)


@functools.cache
def _on_cpu(axis: int) -> Any:
    @custom_vmap
    def product(matrix: Array, vector: Array) -> Array:
        return (_folded if len(vector) >= PARTS else _in_blocks)(matrix, vector, axis)

    @product.def_vmap
    def _(size: int, batched: Any, matrix: Array, vector: Array) -> tuple[Array, bool]:
        of_one = functools.partial(_in_blocks, axis=axis)
        return jax.vmap(of_one, in_axes(batched))(matrix, vector), True

    return product


def _folded(matrix: Array, vector: Array, axis: int) -> Array:
    """One kernel converts each entry as it reads it, and adds up the parts of the matrix."""
    length = len(vector) // PARTS
    # Otherwise XLA would convert the parts once before the solver's loop, and keep them.
    matrix, vector = lax.optimization_barrier((matrix, vector))

    def part(start: int, stop: int) -> tuple[Array, Array]:
        return lax.slice_in_dim(matrix, start, stop, axis=axis), vector[start:stop]

    pairs = (part(k * length, (k + 1) * length) for k in range(PARTS))
    parts = [own.astype(v.dtype) * jnp.expand_dims(v, 1 - axis) for own, v in pairs]
    while len(parts) > 1:
        parts = list(map(jnp.add, parts[::2], parts[1::2]))
    total = _converted(parts[0], jnp.ones_like(vector[:length]), axis)
    return total + _converted(*part(PARTS * length, len(vector)), axis)


def _in_blocks(matrix: Array, vector: Array, axis: int) -> Array:
    """A batch of vectors shares the conversion of each block of rows."""
    height, width = matrix.shape
    rows = min(max(MAX_COPIED // width, ROWS_AT_ONCE), height)

    def add_block(number: Array, total: Array) -> Array:
        # The last block overlaps the one before, as a slice stays within its array.
        start = jnp.minimum(number * rows, height - rows)
        block = lax.dynamic_slice_in_dim(matrix, start, rows)
        if axis == 1:
            return lax.dynamic_update_slice_in_dim(total, _converted(block, vector, 1), start, 0)
        is_new = start + lax.iota(start.dtype, rows) >= number * rows
        weights = jnp.where(is_new, lax.dynamic_slice_in_dim(vector, start, rows), 0)
        return total + _converted(block, weights, 0)

    zeros = jnp.zeros_like(vector, shape=matrix.shape[1 - axis])
    return repeat(jnp.uint32(-(-height // rows)), add_block, zeros)
