"""Mixed precision: the data and the results are float32, and a solve carries float64 between them.

See Higham and Mary, "Mixed Precision Algorithms in Numerical Linear Algebra".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.module import PyTree

NARROW, WIDE = np.dtype(np.float32), np.dtype(np.float64)

_is_mixed = jax.make_user_context(False)  # JAX keeps the traces for each value apart


def in_mixed_precision(function: Callable) -> Callable:
    """`function`, in which float64 values stand for a problem that was given in float32."""

    def run(*args: Any) -> Any:
        with _is_mixed(True):
            return function(*args)

    return run


def given_dtype(value: Any) -> np.dtype:
    """The dtype in which the caller holds `value`. It says how exact their data can be."""
    dtype = jnp.result_type(value)
    return NARROW if _is_mixed.value and dtype == WIDE else dtype


def rounded(value: Array) -> Array:
    """`value` in its own dtype, with only the digits of its `given_dtype`."""
    kind = jnp.finfo(given_dtype(value))
    # XLA may drop a conversion that is followed by its inverse.
    return lax.reduce_precision(value, kind.nexp, kind.nmant)


def remainder_in_float32(value: Array) -> Array:
    """What a cast to float32 takes from a float64 `value`."""
    kind = jnp.finfo(NARROW)
    return lax.stop_gradient(value - lax.reduce_precision(value, kind.nexp, kind.nmant)).astype(
        NARROW
    )


class Split(NamedTuple):
    """A pytree in a form that keeps twice its digits when it leaves a solve and enters the next."""

    leading: PyTree
    remainders: list | None  # one for each floating-point leaf; None where a solve has no more


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def split(tree: PyTree) -> Split:
    if not _is_mixed.value:
        return Split(tree, None)
    remainders = [leaf - rounded(leaf) for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
    return Split(tree, [jnp.where(jnp.isfinite(own), own, 0) for own in remainders])


def joined(parts: Split) -> PyTree:
    if parts.remainders is None:
        return parts.leading
    remainders = iter(parts.remainders)
    return jax.tree.map(lambda v: v + next(remainders) if _is_float(v) else v, parts.leading)


def as_bits(value: Array) -> Array:
    """`value` as words that leave a solve whole, and in which `jax_debug_nans` sees no NaN."""
    words = lax.bitcast_convert_type(value, jnp.uint32 if _is_mixed.value else f"u{value.itemsize}")
    # A TPU's float32 solve must give results of the same shapes.
    return jnp.stack([words, words], axis=-1) if _is_mixed.value and value.dtype != WIDE else words


def from_bits(words: Array, dtype: Any) -> Array:
    is_doubled = _is_mixed.value and dtype != WIDE
    return lax.bitcast_convert_type(words[..., 0] if is_doubled else words, dtype)
