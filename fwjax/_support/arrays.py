"""Numbers and arrays as people hold them, turned into what JAX computes with."""

import functools
import math
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._support.labels import is_labelled
from fwjax._support.module import Number, PyTree, is_traced

ALIGNMENT = 64  # bytes
_REAL = (numbers.Real, np.bool_)


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))


@functools.cache
def _is_short_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4


def _first_masked(value: Any) -> list[int] | None:
    """The index of the first masked entry of a masked array, or of nested lists of them."""
    if isinstance(value, np.ma.MaskedArray):
        return np.argwhere(value.mask)[0].tolist() if np.ma.is_masked(value) else None
    if isinstance(value, list | tuple):
        for place, item in enumerate(value):
            if type(item) not in (int, float) and (inner := _first_masked(item)) is not None:
                return [place, *inner]
    return None


def _missing(given: Any, array: Any) -> Any:
    """Where entries are None or `pandas.NA`. A NaN does not count: the solve reports that."""
    if is_labelled(given):
        dtypes = given.dtypes if given.ndim == 2 else [given.dtype]
        may_miss = np.array([not isinstance(d, np.dtype) or d.kind == "O" for d in dtypes])
        return np.asarray(given.isna()) & may_miss if may_miss.any() else False
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(given, pandas.api.extensions.ExtensionArray):
        return np.asarray(given.isna())
    if array.dtype != object or given is None:
        return False
    absent = getattr(pandas, "NA", None)
    return np.reshape([v is None or v is absent for v in array.flat], array.shape)


def check_complete(name: str, given: Any, array: Any) -> None:
    """Raise ValueError if `given` lacks entries, which its conversion `array` may not show."""
    if given is array and array.dtype != object:
        return
    if (masked := _first_masked(given)) is not None:
        raise ValueError(
            f"{name} has masked entries, the first at {masked}, and a solve cannot honour a mask; "
            "leave those entries out, or replace them with .filled(value)"
        )
    if np.any(missing := _missing(given, array)):
        first = np.argwhere(missing)[0].tolist()
        where = str(first)
        if is_labelled(given):
            sides = zip(("row", "column"), given.axes, first, strict=False)
            where = ", ".join(f"{side} {labels.tolist()[i]!r}" for side, labels, i in sides)
        raise ValueError(
            f"{name} has missing values ({np.sum(missing)} in all), the first at {where}; "
            "drop or fill them, as with .dropna() or .fillna(value)"
        )


def as_real(name: str, value: Any) -> Any:
    """`value` as a real NumPy or JAX array, in its own dtype."""
    if not isinstance(value, jax.Array):
        if hasattr(value, "matvec"):
            raise ValueError(
                f"{name} is a LinearOperator, which JAX cannot trace. Pass a dense or sparse "
                "matrix, or write its product in a JAX function and pass that as fun, G or of"
            )
        given = value
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
        check_complete(name, given, value)
        if value.dtype == object and all(isinstance(v, _REAL) for v in value.flat):
            value = value.astype(float)  # pandas columns of mixed types
    if value.dtype.kind == "c":
        raise ValueError(
            f"{name} must hold real numbers, not {value.dtype}. Stack the real and imaginary "
            "parts: a complex A becomes [[A.real, -A.imag], [A.imag, A.real]]"
        )
    if not _is_real(value.dtype):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def as_new(value: Any) -> Any:
    """A new view of a NumPy array, as JAX may cache the contents of an array by its identity."""
    return value.view() if isinstance(value, np.ndarray) else value


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX on a CPU uses as it is. Others it copies, six times slower than NumPy."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def aligned_copy(value: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A copy even of an aligned array, whose owner may change it while a solve runs."""
    copy = aligned_empty(value.shape, dtype or value.dtype)
    copy[...] = value
    return copy


def adopted(array: np.ndarray) -> jax.Array:
    """`array` as a concrete JAX array that may share its memory, so nobody else may hold it."""
    with jax.core.eval_context():
        return jax.device_put(array)


def on_device(value: Any, dtype: Any = None) -> jax.Array:
    """A JAX array that stays concrete inside `jit`, so that bad values can still raise."""
    if isinstance(value, jax.Array):
        return value if dtype is None or value.dtype == dtype else value.astype(dtype)
    return adopted(aligned_copy(np.asarray(value), dtype))


def as_array(name: str, value: Any, ndim: int | None = None) -> jax.Array:
    """`value` as a JAX array of float32 or float64."""
    value = as_real(name, value)
    if ndim is not None and value.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {value.shape}")
    return on_device(value, working_dtype(value.dtype))


def remainder_of(given: Any, array: Any) -> jax.Array | None:
    """What `as_array` took from the caller's `given` by rounding it to the float32 `array`."""
    if not isinstance(array, jax.Array) or array.dtype != np.float32:
        return None
    if given is None or is_traced(given) or isinstance(given, jax.Array):
        return None
    if _is_short_float((given := as_real("data", given).reshape(array.shape)).dtype):
        return None
    remainder = aligned_copy(given, np.float32)
    with np.errstate(invalid="ignore"):
        np.subtract(given, remainder, out=remainder, dtype=np.float64, casting="unsafe")
    # A vector always has one, so that new values do not change the program.
    return adopted(remainder) if array.ndim == 1 or remainder.any() else None


def as_vector(name: str, value: Any) -> jax.Array:
    """`value`, which may be a single row or column, as a vector."""
    value = as_real(name, value)
    if value.ndim == 2 and 1 in value.shape:
        value = value.reshape(-1)
    return as_array(name, value, ndim=1)


def as_number(name: str, value: Any) -> Number:
    """A Python float where possible, as that adopts the problem's dtype.

    An array is accepted too, so that a module can be built once and mapped over by `vmap`.
    """
    if type(value) in (int, float):
        return float(value)
    value = as_real(name, value)
    if value.ndim == 0 and not isinstance(value, jax.Array):
        return float(value)
    return as_array(name, value)


def check_scalar(name: str, value: Number) -> None:
    if type(value) is not float and jnp.ndim(value):
        raise ValueError(
            f"{name} must be a single number, not an array of shape {jnp.shape(value)}; "
            "use jax.vmap to solve for several"
        )


def working_dtype(dtype: Any) -> Any:
    """The dtype to compute in: integers take JAX's default, half precision takes float32."""
    return jax.dtypes.canonicalize_dtype(np.float32 if _is_short_float(dtype) else np.float64)


def is_number_list(value: Any) -> bool:
    """Whether `value` is an array written as nested lists or tuples, rather than a pytree."""
    return isinstance(value, list | tuple) and all(
        isinstance(item, numbers.Number) or is_number_list(item) for item in value
    )


def as_point(name: str, value: Any) -> PyTree:
    """An array or a pytree of arrays, in floating point."""

    def is_leaf(node: Any) -> bool:
        return is_number_list(node) and len(node) > 0

    def convert(path: tuple, leaf: Any) -> jax.Array:
        return as_array(name + jax.tree_util.keystr(path), leaf)

    if isinstance(value, jax.Array | np.ndarray):
        return as_array(name, value)
    return jax.tree.map_with_path(convert, value, is_leaf=is_leaf)
