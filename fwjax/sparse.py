"""A matrix held as its non-zero entries."""

import jax.numpy as jnp
from jax import Array

from fwjax.module import Record, static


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
        return accumulate(self.values * take(vector, self.rows), self.cols, self.shape[1])

    def dense(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.cols].add(self.values)
