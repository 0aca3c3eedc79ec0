"""Small numerical pieces, in the forms that XLA runs fastest."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.precision import given_dtype

# A fused sum adds its terms one by one. A longer one would lose digits, so is left to `jnp.sum`.
MAX_FUSED_SUM = 2**14


@contextlib.contextmanager
def own_conventions() -> Iterator[None]:
    """Full-precision products and JAX's default promotion, for the code that is traced within."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def epsilon(value: Any) -> float:
    """The machine epsilon of the dtype of `value`."""
    return float(jnp.finfo(jnp.result_type(value)).eps)


def given_epsilon(value: Any) -> float:
    """The machine epsilon of the dtype in which the caller holds `value`."""
    return epsilon(given_dtype(value))


def feasibility_tol(x: Array) -> float:
    """The relative violation that a set's `contains` forgives: 1e-11, or 1e-5 in float32."""
    return given_epsilon(x) ** 0.7


def dot(left: Array, right: Array) -> Array:
    """`left @ right` in full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def fused_reduce(
    *, sums: Sequence[Array] = (), minima: Sequence[Array] = (), axis: int | None = None
) -> list[Array]:
    """Several reductions of arrays of one shape, sums first. A sum of booleans counts them.

    XLA makes one kernel of this, where it would compile and run three for each `jnp.sum`.
    """
    terms = [term.astype(jnp.int32) if term.dtype == bool else term for term in (*sums, *minima)]
    terms, axis = ([term.ravel() for term in terms], 0) if axis is None else (terms, axis)
    if sums and terms[0].shape[axis] > MAX_FUSED_SUM:
        totals = [jnp.sum(term, axis, term.dtype) for term in terms[: len(sums)]]
        return totals + [jnp.min(term, axis) for term in terms[len(sums) :]]
    kinds = [(lax.add, 0)] * len(sums) + [(lax.min, np.inf)] * len(minima)
    starts = [term.dtype.type(start) for term, (_, start) in zip(terms, kinds, strict=True)]

    def combined(left: list, right: list) -> list:
        return [join(a, b) for (join, _), a, b in zip(kinds, left, right, strict=True)]

    return lax.reduce(terms, starts, combined, (axis,))


def first_true(mask: Array) -> Array:
    """The first index along the last axis where `mask` holds, or 0 if none does."""
    return lax.argmax(mask, mask.ndim - 1, jnp.int32)


def argmin(values: Array) -> Array:
    """The index of the least entry along the last axis, as an int32."""
    # Never `values == values.min()`: XLA may compute `values` twice, and round differently.
    return lax.argmin(values, values.ndim - 1, jnp.int32)


def safe_divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """`numerator / denominator` where the denominator is positive, else `otherwise`."""
    usable = denominator > 0
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def finite_or_zero(values: Array) -> Array:
    """`values` with zeros in place of NaN and infinities."""
    return jnp.where(jnp.isfinite(values), values, 0)


def power_of_two(values: Array) -> Array:
    """The largest power of two up to `values`, by which division is exact; 1 for 0."""
    kind = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{kind.bits}"))
    power = lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, values.dtype)
    return jnp.where(power > 0, power, 1)


def unit_scale(values: Array) -> Array:
    """`values` divided by their largest magnitude, so that squares neither overflow nor vanish."""
    return safe_divide(values, jnp.max(jnp.abs(values)))


def norm(values: Array) -> Array:
    """The Euclidean norm, safe at any scale."""
    return jnp.max(jnp.abs(values)) * jnp.sqrt(jnp.sum(unit_scale(values) ** 2))


def normalised(values: Array) -> Array:
    """`values` divided by their Euclidean norm, at any scale; zero stays zero."""
    values = unit_scale(values)
    return safe_divide(values, jnp.sqrt(jnp.sum(values**2)))


def pseudo_random(size: int, dtype: Any, seed: Any = 0) -> Array:
    """Fixed numbers in [0, 1) with no pattern that data is likely to share; cheap to compile."""
    first = 1 + jnp.uint32(seed) * jnp.uint32(size)
    bits = (jnp.arange(size, dtype=jnp.uint32) + first) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    return ((bits ^ (bits >> 13)) >> 8).astype(dtype) / 2**24
