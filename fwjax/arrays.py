"""Numbers and arrays as people hold them, turned into what JAX computes with."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax.module import Number, PyTree, is_traced


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))


@functools.cache
def _is_short_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4


def as_real(name: str, value: Any) -> Any:
    """`value` as a real NumPy or JAX array, in its own dtype."""
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
            if value.dtype == object and all(isinstance(v, numbers.Real) for v in value.flat):
                value = value.astype(float)  # pandas columns of mixed types
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not _is_real(value.dtype):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def on_device(value: Any, dtype: Any = None) -> jax.Array:
    """A JAX array that stays concrete inside `jit`, so that bad values can still raise."""
    if isinstance(value, jax.Array):
        return value if dtype is None or value.dtype == dtype else value.astype(dtype)
    value = np.asarray(value, jax.dtypes.canonicalize_dtype(dtype or value.dtype))
    with jax.ensure_compile_time_eval():
        # A copy: on a CPU, JAX may share memory that its owner goes on to change.
        return jnp.array(value)


def as_array(name: str, value: Any, ndim: int | None = None) -> jax.Array:
    """`value` as a JAX array of float32 or float64."""
    value = as_real(name, value)
    if ndim is not None and value.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), not shape {value.shape}")
    return on_device(value, working_dtype(value.dtype))


def as_vector(name: str, value: Any) -> jax.Array:
    """`value`, which may be a single row or column, as a vector."""
    value = as_real(name, value)
    if value.ndim == 2 and 1 in value.shape:
        value = value.reshape(-1)
    return as_array(name, value, ndim=1)


def as_number(name: str, value: Any) -> Number:
    """A Python float where possible, as that adopts the problem's dtype.

    An array passes, so that a module can be built once and mapped over by `vmap`.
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

    return jax.tree.map(lambda leaf: as_array(name, leaf), value, is_leaf=is_leaf)
