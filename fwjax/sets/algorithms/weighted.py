"""Projections in a diagonal metric: the point of a set that minimises Σ (x − y)² / steps.

Derivatives of a solve call them at y = x − steps·∇f, which is never far from the set. Each finds
the face first and then projects on its affine hull, so that derivatives see only the face.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop, repeat
from fwjax._support.module import Number
from fwjax._support.numerics import argmin, safe_divide


class _Search(NamedTuple):
    support: Array
    changed: Array


def _with_sum(y: Array, steps: Array, free: Array, total: Number) -> Array:
    """y − steps·τ, for the τ that makes the `free` entries of the last axis add up to `total`."""
    excess = jnp.sum(jnp.where(free, y, 0), axis=-1, keepdims=True) - total
    return y - excess * safe_divide(
        steps, jnp.sum(jnp.where(free, steps, 0), axis=-1, keepdims=True)
    )


def onto_simplex(y: Array, steps: Array, radius: Number) -> Array:
    """Michelot's method, along the last axis."""
    fixed, budget = lax.stop_gradient((y, radius))
    last_to_leave = argmin(-fixed / steps)[..., None] == jnp.arange(y.shape[-1])

    def shrink(search: _Search) -> _Search:
        positive = _with_sum(fixed, steps, search.support, budget) > 0
        kept = search.support & (positive | last_to_leave)
        return _Search(kept, jnp.any(kept != search.support))

    start = _Search(jnp.ones(y.shape, bool), jnp.bool_(True))
    support = loop(lambda search: search.changed, shrink, start).support
    return jnp.where(support, _with_sum(y, steps, support, radius), 0)


def onto_sub_simplex(y: Array, steps: Array, radius: Number) -> Array:
    clipped = jnp.where(y > 0, y, 0)
    on_face = onto_simplex(y.ravel(), steps.ravel(), radius).reshape(y.shape)
    return jnp.where(jnp.sum(clipped) <= radius, clipped, on_face)


def onto_capped_simplex(y: Array, steps: Array, total: Array, cap: Array) -> Array:
    """clip(y − steps·τ, 0, cap) for the τ that gives the sum `total`, on a vector."""
    fixed, budget, limit = lax.stop_gradient((y, total, cap))
    width = 8 * y.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}").type
    top = unsigned(1 << (width - 1))

    def level(key: Array) -> Array:
        return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), y.dtype)

    # τ may have any magnitude, so bisect on integers that are in the same order as the floats.
    def refine(place: Array, key: Array) -> Array:
        trial = key | (top >> place.astype(unsigned))
        enough = jnp.sum(jnp.clip(fixed - steps * level(trial), 0, limit)) >= budget
        return jnp.where(enough, trial, key)

    key = repeat(width, refine, unsigned(0))
    shifted = fixed - steps * level(key)
    margin = 4 * jnp.finfo(y.dtype).eps * limit
    # At a vertex, tied coordinates touch a bound together and yet cannot trade with each other.
    inner = (shifted > 4 * jnp.finfo(y.dtype).eps * abs(fixed)) & (shifted < limit - margin)
    # One coordinate is always free to follow the total: at a vertex, the next to leave its cap.
    full = ~inner & ~(shifted < limit / 2)
    first = argmin(jnp.where(full.any(), jnp.where(full, fixed - limit, jnp.inf), -fixed) / steps)
    free = jnp.where(inner.any(), inner, jnp.arange(y.size) == first)
    held = jnp.where(full & ~free, cap, 0)
    return jnp.where(free, _with_sum(y, steps, free, total - held.sum()), held)
