"""A product with a sparse vector, which on a single CPU device reads only the rows that count."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.batching import in_axes
from fwjax._support.control import repeat, when
from fwjax._support.cpu import ROWS_AT_ONCE, on_single_cpu
from fwjax._support.numerics import dot
from fwjax._support.wide_products import wide_product


def sum_of_rows(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix`, which skips the rows of weight zero if most are. Not differentiable."""
    return on_single_cpu(lambda: _sum_of_rows(weights, matrix), lambda: _of_all(weights, matrix))


def _of_all(weights: Array, matrix: Array) -> Array:
    is_mixed = weights.dtype != matrix.dtype
    return wide_product(matrix, weights, 0) if is_mixed else dot(weights, matrix)


class _NonzeroRows(NamedTuple):
    rows: Array  # their indices, in the first `found` places
    found: Array


@custom_vmap
def _sum_of_rows(weights: Array, matrix: Array) -> Array:
    def list_row(row: Array, state: _NonzeroRows) -> _NonzeroRows:
        # Every row is written down, and one of weight zero is overwritten by the next.
        rows = lax.dynamic_update_index_in_dim(state.rows, row, state.found, 0)
        return _NonzeroRows(rows, state.found + (weights[row] != 0))

    def add_rows(group: Array, total: Array) -> Array:
        for place in (ROWS_AT_ONCE * group + offset for offset in range(ROWS_AT_ONCE)):
            total += jnp.where(place < count, weights[rows[place]], 0) * matrix[rows[place]]
        return total

    empty = _NonzeroRows(jnp.zeros_like(weights, jnp.uint32), jnp.uint32(0))
    rows, count = repeat(jnp.uint32(len(weights)), list_row, empty)
    few = 4 * count < 3 * len(weights)
    groups = jnp.where(few, (count + ROWS_AT_ONCE - 1) // ROWS_AT_ONCE, 0)
    total = repeat(groups, add_rows, jnp.zeros_like(matrix[0], weights.dtype))
    return when(~few, lambda _: _of_all(weights, matrix), total)


@_sum_of_rows.def_vmap
def _(size: int, batched: Any, *inputs: Array) -> tuple[Array, bool]:
    return jax.vmap(_of_all, in_axes(batched))(*inputs), True
