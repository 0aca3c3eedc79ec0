"""Reads a user's matrix, whether dense or a sparse one of SciPy or JAX."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from fwjax._support.arrays import (
    adopted,
    aligned_empty,
    as_array,
    as_real,
    on_device,
    remainder_of,
    working_dtype,
)
from fwjax._support.module import is_traced
from fwjax._support.precision import WIDE
from fwjax._support.sparse import SparseMatrix
from fwjax.objectives.matrices import Dense, Sparse, zero_padded


def as_matrix(name: str, value: Any) -> Any:
    """A JAX array, or `Sparse` for SciPy and JAX sparse matrices."""
    if isinstance(value, Sparse):
        return value
    if _is_jax_sparse(value, "BCSR"):
        value = value.to_bcoo()
    if _is_jax_sparse(value, "BCOO") or scipy.sparse.issparse(value):
        if len(value.shape) != 2:
            raise ValueError(f"{name} must have 2 dimension(s), not shape {value.shape}")
        read = _from_bcoo if _is_jax_sparse(value, "BCOO") else _from_scipy
        matrix: Any = read(name, value)
    else:
        matrix = as_array(name, value, ndim=2)
    if 0 in matrix.shape:
        raise ValueError(f"{name} is empty: it has shape {matrix.shape}")
    return matrix


def is_sparse(value: Any) -> bool:
    is_of_jax = _is_jax_sparse(value, "BCOO") or _is_jax_sparse(value, "BCSR")
    return is_of_jax or isinstance(value, Sparse) or scipy.sparse.issparse(value)


def _is_jax_sparse(value: Any, kind: str) -> bool:
    # The module is not imported here, as a later JAX may drop it. If `value` is such a matrix,
    # the user has imported the module already.
    return isinstance(value, getattr(sys.modules.get("jax.experimental.sparse"), kind, ()))


def as_operator(matrix: Any, remainder: Array | None = None) -> Dense | Sparse:
    """The result of `as_matrix` as a `Matrix`."""
    if isinstance(matrix, Sparse):
        return matrix._replace(remainder=remainder)
    return Dense(matrix, remainder)


def remainder_of_data(given: Any, converted: Any) -> Array | None:
    """`remainder_of`, also for the result of `as_matrix`."""
    if not isinstance(converted, Sparse):
        return remainder_of(given, converted)
    values = converted.entries.values
    if not scipy.sparse.issparse(given) or values.dtype == WIDE:
        return None
    data = given.tocsc().data[: np.asarray(converted.starts)[-1]]
    remainder = remainder_of(np.pad(data, (0, values.size - data.size)), values)
    return remainder if remainder is not None and np.any(np.asarray(remainder)) else None


def _from_scipy(name: str, value: Any) -> Sparse:
    value = value.tocsc()
    count, (height, width) = int(value.indptr[-1]), value.shape
    if max(count, *value.shape) >= 2**31 - 2**27:
        raise ValueError(f"{name} has {count} non-zeros in shape {value.shape}; the limit is 2e9")
    # Rounding the count up by at most a sixteenth lets similar matrices share a compiled solve.
    unit = 1 << max(count.bit_length() - 5, 4)
    capacity = (count // unit + 1) * unit

    def padded(array: np.ndarray, dtype: Any, padding: Any) -> Array:
        result = aligned_empty((capacity,), dtype)
        result[:count], result[count:] = array[:count], padding
        return adopted(result)

    data, spare = as_real(name, value.data), np.arange(capacity - count, dtype=np.int32)
    cols = np.repeat(np.arange(width, dtype=np.int32), np.diff(value.indptr))
    entries = SparseMatrix(
        rows=padded(value.indices, np.int32, spare % height),
        cols=padded(cols, np.int32, spare % width),
        values=padded(data, working_dtype(data.dtype), 0),
        shape=(int(height), int(width)),
    )
    return Sparse(entries, on_device(value.indptr, np.int32))


def _from_bcoo(name: str, value: Any) -> Sparse:
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    height, width = value.shape
    if not is_traced(value):
        data, (rows, cols) = as_real(name, np.asarray(value.data)), np.asarray(value.indices).T
        real = (rows < height) & (cols < width)  # BCOO pads with indices out of range
        entries = (data[real].astype(working_dtype(data.dtype)), (rows[real], cols[real]))
        return _from_scipy(name, scipy.sparse.coo_array(entries, shape=value.shape))
    indices = jnp.pad(value.indices.astype(jnp.int32), ((0, 1), (0, 0)), constant_values=width)
    rows, cols = indices.T
    values = jnp.pad(as_array(name, value.data), (0, 1))
    cols = jnp.where(rows < height, jnp.minimum(cols, width), width)  # padding sorts last
    cols, rows, values = lax.sort((cols, rows, values), num_keys=1)
    starts = jnp.searchsorted(cols, jnp.arange(width + 1, dtype=jnp.int32)).astype(jnp.int32)
    return Sparse(zero_padded(SparseMatrix(rows, cols, values, value.shape), cols < width), starts)
