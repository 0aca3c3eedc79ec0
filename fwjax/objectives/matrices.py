"""The data matrix of a structured objective: dense, sparse, or a sampling of entries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, vmap

from fwjax._support.control import loop, repeat
from fwjax._support.cpu import ROWS_AT_ONCE, on_single_cpu
from fwjax._support.module import Record, static
from fwjax._support.numerics import dot
from fwjax._support.precision import WIDE
from fwjax._support.sharding import replicated
from fwjax._support.sparse import SparseMatrix, accumulate, take
from fwjax._support.wide_products import MAX_COPIED, wide_product


class Matrix(Record):
    """A linear map A. Every subclass has a `shape`."""

    def times(self, x: Array) -> Array:
        """A x."""
        raise NotImplementedError

    def transposed_times(self, r: Array) -> Array:
        """Aᵀ r."""
        raise NotImplementedError

    def columns(self, index: Array, scale: Array) -> Array:
        """Row k is scale[k] · A[:, index[k]]."""
        raise NotImplementedError

    def squared_norms(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A."""
        raise NotImplementedError

    def widened(self) -> "Matrix":
        """This float32 map, for float64 vectors."""
        return self


class Dense(Matrix):
    array: Array
    remainder: Array | None = None  # what rounding to float32 took from the caller's data

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def times(self, x: Array) -> Array:
        # If x were sharded differently from the matrix, XLA might move the matrix instead of x.
        return dot(self.array, replicated(x, self.array))

    def transposed_times(self, r: Array) -> Array:
        return dot(r, self.array)  # many times faster on XLA's CPU back end than A.T @ r

    def columns(self, index: Array, scale: Array) -> Array:
        return scale[:, None] * take(self.array.T, index)

    def squared_norms(self, weights: Array) -> Array:
        # On a CPU, XLA runs the plain sum down the columns, up to 30 times slower than by rows.
        def add_rows(group: Array, total: Array) -> Array:
            for row in (ROWS_AT_ONCE * group + offset for offset in range(ROWS_AT_ONCE)):
                entries = self.array[row].astype(weights.dtype)
                total += jnp.where(row < len(weights), weights[row] * entries**2, 0)
            return total

        groups = -(-len(weights) // ROWS_AT_ONCE)
        return on_single_cpu(
            lambda: repeat(groups, add_rows, jnp.zeros_like(self.array[0], weights.dtype)),
            lambda: jnp.sum(weights[:, None] * self.array.astype(weights.dtype) ** 2, axis=0),
        )

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def rows(self, index: Array) -> Array:
        return take(self.array, index)

    def whole(self) -> Array:
        """The matrix, in the dtype of its products."""
        return self.array

    def widened(self) -> "Dense":
        summed = WideSums(self.array, self.remainder)
        return summed if self.array.size > MAX_COPIED else Dense(summed.whole())


class WideSums(Dense):
    """A large float32 matrix, which stays as it is in memory and multiplies in float64."""

    def _of_parts(self, linear: Callable[[Array], Array]) -> Array:
        result = linear(self.array).astype(WIDE)
        return result if self.remainder is None else result + linear(self.remainder)

    def times(self, x: Array) -> Array:
        return self._of_parts(lambda part: wide_product(part, replicated(x, part), 1))

    def transposed_times(self, r: Array) -> Array:
        return self._of_parts(lambda part: wide_product(part, r, 0))

    def columns(self, index: Array, scale: Array) -> Array:
        return scale[:, None] * self._of_parts(lambda part: take(part.T, index))

    def diagonal(self) -> Array:
        return self._of_parts(jnp.diagonal)

    def rows(self, index: Array) -> Array:
        return self._of_parts(lambda part: take(part, index))

    def whole(self) -> Array:
        return self._of_parts(lambda part: part)


class LowPrecision(Dense):
    """A float32 matrix, which multiplies in float32 and returns the dtype of the vector."""

    def times(self, x: Array) -> Array:
        return dot(self.array, x.astype(self.array.dtype)).astype(x.dtype)

    def transposed_times(self, r: Array) -> Array:
        return dot(r.astype(self.array.dtype), self.array).astype(r.dtype)


class _PartialColumn(NamedTuple):
    next_entry: Array
    column: Array


class Sparse(Matrix):
    """A sparse matrix in compressed-column form.

    The entries are sorted by column, and those of column j lie from starts[j] up to starts[j + 1].
    Zeros may follow as padding. They are spread over the rows and columns, since a GPU makes the
    additions to any one total in turn.
    """

    entries: SparseMatrix
    starts: Array
    remainder: Array | None = None  # what rounding to float32 took from the caller's entries

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def dtype(self) -> Any:
        return self.entries.values.dtype

    def times(self, x: Array) -> Array:
        return self.entries @ x

    def transposed_times(self, r: Array) -> Array:
        return r @ self.entries

    def squared_norms(self, weights: Array) -> Array:
        squares = self.entries.values.astype(weights.dtype) ** 2
        return weights @ self.entries._replace(values=squares)

    def columns(self, index: Array, scale: Array) -> Array:
        entries, height = self.entries, self.shape[0]
        # Shapes must be fixed, so a column is read in windows of about twice the mean length.
        window = jnp.arange(2 * entries.values.size // self.shape[1] + 8, dtype=self.starts.dtype)

        def column(start: Array, stop: Array) -> Array:
            def add_window(state: _PartialColumn) -> _PartialColumn:
                places = state.next_entry + window
                values = jnp.where(places < stop, entries.values.at[places].get(mode="clip"), 0)
                rows = entries.rows.at[places].get(mode="clip")
                next_entry = state.next_entry + window.size
                return _PartialColumn(next_entry, state.column.at[rows].add(values))

            empty = _PartialColumn(start, jnp.zeros(height, entries.values.dtype))
            return loop(lambda state: state.next_entry < stop, add_window, empty).column

        return scale[:, None] * vmap(column)(self.starts[index], self.starts[index + 1])

    def diagonal(self) -> Array:
        rows, cols, values = self.entries.rows, self.entries.cols, self.entries.values
        return accumulate(jnp.where(rows == cols, values, 0), rows, self.shape[0])

    def widened(self) -> "Sparse":
        if self.remainder is None:
            return self
        values = self.entries.values.astype(WIDE) + self.remainder
        return Sparse(self.entries._replace(values=values), self.starts)

    def lengths(self, index: Array) -> Array:
        """How many entries each of these columns has."""
        return self.starts[index + 1] - self.starts[index]

    def packed_columns(self, index: Array, scale: Array, capacity: int) -> SparseMatrix:
        """The scaled columns in `index` as a sparse matrix, cut off after `capacity` entries."""
        lengths = self.lengths(index)
        ends = jnp.cumsum(lengths)
        places = jnp.arange(capacity, dtype=ends.dtype)
        # For each entry of the result: its column there, and its position in `self.entries`.
        column = jnp.cumsum(jnp.zeros(capacity, ends.dtype).at[ends[:-1]].add(1, mode="drop"))
        is_real, shape = places < ends[-1], (self.shape[0], index.size)
        source = jnp.where(is_real, (self.starts[index] - ends + lengths)[column] + places, 0)
        values = take(self.entries.values, source) * scale[column]
        rows = take(self.entries.rows, source)
        return zero_padded(SparseMatrix(rows, column, values, shape), is_real)


def zero_padded(entries: SparseMatrix, is_real: Array) -> SparseMatrix:
    """`entries`, with zeros in many different places for those that are not real."""
    places, (height, width) = jnp.arange(is_real.size, dtype=entries.rows.dtype), entries.shape
    return entries._replace(
        rows=jnp.where(is_real, entries.rows, places % height),
        cols=jnp.where(is_real, entries.cols, places % width),
        values=jnp.where(is_real, entries.values, 0),
    )


class Sampling(Matrix):
    """The map from a flattened matrix of shape `of` to its entries at (rows, cols)."""

    rows: Array
    cols: Array
    of: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows.size, self.of[0] * self.of[1])

    def times(self, x: Array) -> Array:
        return x.reshape(self.of)[self.rows, self.cols]

    def times_rank_one(self, left: Array, right: Array) -> Array:
        """`times` for x = outer(left, right), without forming x."""
        return take(left, self.rows) * take(right, self.cols)

    def scattered(self, r: Array) -> SparseMatrix:
        """`transposed_times`, as a sparse matrix of shape `of`."""
        return SparseMatrix(self.rows, self.cols, r, self.of)

    def transposed_times(self, r: Array) -> Array:
        return self.scattered(r).dense().ravel()

    def squared_norms(self, weights: Array) -> Array:
        return self.transposed_times(weights)

    def columns(self, index: Array, scale: Array) -> Array:
        row, col = jnp.divmod(index[:, None], self.of[1])
        return jnp.where((self.rows == row) & (self.cols == col), scale[:, None], 0)


class Identity(Matrix):
    def times(self, x: Array) -> Array:
        return x

    def transposed_times(self, r: Array) -> Array:
        return r

    def squared_norms(self, weights: Array) -> Array:
        return weights


class EachOutput(Matrix):
    """The map from a flattened X with `outputs` columns to the flattened `matrix` @ X."""

    matrix: Dense | Sparse
    outputs: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size * self.outputs for size in self.matrix.shape)

    def _on_columns(self, product: Callable[[Array], Array], flat: Array) -> Array:
        return vmap(product, 1, 1)(flat.reshape(-1, self.outputs)).ravel()

    def times(self, x: Array) -> Array:
        return self._on_columns(self.matrix.times, x)

    def transposed_times(self, r: Array) -> Array:
        return self._on_columns(self.matrix.transposed_times, r)

    def squared_norms(self, weights: Array) -> Array:
        return self._on_columns(self.matrix.squared_norms, weights)

    def columns(self, index: Array, scale: Array) -> Array:
        column, output = jnp.divmod(index, self.outputs)
        is_output = output[:, None, None] == jnp.arange(self.outputs)
        stacked = jnp.where(is_output, self.matrix.columns(column, scale)[:, :, None], 0)
        return stacked.reshape(len(index), -1)

    def widened(self) -> Matrix:
        return self._replace(matrix=self.matrix.widened())
