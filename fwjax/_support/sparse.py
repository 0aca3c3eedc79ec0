"""A matrix held as its non-zero entries."""

import functools

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import Record, static

LANES = 4  # partial sums for each column in `r @ matrix`


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, without the cost of checking them."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def accumulate(terms: Array, index: Array, size: int) -> Array:
    """The vector whose entry i sums the `terms` with `index` i."""
    total = jnp.zeros(size, terms.dtype)
    return total.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


class SparseMatrix(Record):
    """Entries in any order; repeated ones add up. Supports `matrix @ x` and `r @ matrix`."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int] = static()

    def __matmul__(self, vector: Array) -> Array:
        return accumulate(self.values * take(vector, self.cols), self.rows, self.shape[0])

    def __rmatmul__(self, vector: Array) -> Array:
        terms, width = self.values * take(vector, self.rows), self.shape[1]
        if terms.size < 2 * LANES * width:
            return accumulate(terms, self.cols, width)
        # Consecutive entries often share a column, and each addition to its total would wait for
        # the last. Spreading them over several partial sums lets the additions overlap.
        lane = jnp.arange(terms.size, dtype=self.cols.dtype) & (LANES - 1)
        totals = accumulate(terms, self.cols * LANES + lane, width * LANES).reshape(width, LANES)
        return functools.reduce(jnp.add, totals.T)

    def dense(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.cols].add(self.values)
