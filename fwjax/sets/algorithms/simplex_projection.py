"""Projections on the simplex and the capped simplex, which several other sets reduce to.

Each gives the point x of its set that minimises Σ (x − y)² / steps. That is y − τ·steps, clipped to
the bounds, for the multiplier τ that gives the right sum. Each finds the face first, without
derivatives, and then projects on the face's affine hull, so that derivatives see only the face.

Without `steps` the metric is Euclidean, and y may be any distance from the set: a constant can be
subtracted from y without changing x, which keeps the digits that matter. With `steps` there is no
such constant, but derivatives of a solve ask only for y = x − steps·∇f, which is near the set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.bracketing import bisect, largest_float, ranked
from fwjax._support.control import loop
from fwjax._support.module import Number
from fwjax._support.numerics import argmin, epsilon, safe_divide, unit_scale


class _Search(NamedTuple):
    support: Array
    changed: Array


def _with_sum(y: Array, steps: Array, free: Array, total: Number) -> Array:
    """y − τ·steps, for the τ that makes the `free` entries of the last axis add up to `total`."""
    excess = jnp.sum(jnp.where(free, y, 0), axis=-1, keepdims=True) - total
    free_steps = jnp.sum(jnp.where(free, steps, 0), axis=-1, keepdims=True)
    return y - excess * safe_divide(steps, free_steps)


def find_support(on_face: Callable[[Array], Array], candidates: Array, largest: Array) -> Array:
    """The support of a projection on a simplex, in a few passes and with no sort.

    `on_face(support)` projects on the affine hull of a face. Drop the entries that it does not
    leave positive, and repeat (Michelot, "A Finite Algorithm for Finding the Projection of a Point
    onto the Canonical Simplex of Rⁿ"). The `largest` entries always stay, or a radius of zero would
    empty the support.
    """

    def shrink(search: _Search) -> _Search:
        kept = search.support & ((on_face(search.support) > 0) | largest)
        return _Search(kept, jnp.any(kept != search.support))

    return loop(lambda search: search.changed, shrink, _Search(candidates, jnp.bool_(True))).support


def project_simplex(y: Array, radius: Number, steps: Array | None = None) -> Array:
    """Project on {x ≥ 0 : Σx = radius} along the last axis."""
    if steps is None:
        y, steps = y - lax.stop_gradient(jnp.max(y, axis=-1, keepdims=True)), jnp.ones_like(y)
        largest, candidates = y == 0, y >= -radius
    else:
        largest = argmin(lax.stop_gradient(-y / steps))[..., None] == jnp.arange(y.shape[-1])
        candidates = jnp.ones(y.shape, bool)
    fixed, budget = lax.stop_gradient((y, radius))
    support = find_support(lambda face: _with_sum(fixed, steps, face, budget), candidates, largest)
    return jnp.where(support, _with_sum(y, steps, support, radius), 0)


def project_sub_simplex(y: Array, radius: Number, steps: Array | None = None) -> Array:
    """Project on {x ≥ 0 : Σx ≤ radius}, with the sum over the whole array."""
    clipped = jnp.where(y > 0, y, 0)
    on_face = project_simplex(y.ravel(), radius, None if steps is None else steps.ravel())
    return jnp.where(jnp.sum(clipped) <= radius, clipped, on_face.reshape(y.shape))


def project_weighted_simplex(
    y: Array, radius: Number, weights: Array, steps: Array | None = None
) -> Array:
    """Project on {x ≥ 0 : Σ weights·x = radius}, a simplex in the variables weights·x."""
    scaled, metric = (weights * y).ravel(), (unit_scale(weights) ** 2).ravel()
    if steps is None:  # subtracting a multiple of the metric does not change the projection
        ratios = scaled / metric
        scaled = (ratios - lax.stop_gradient(jnp.max(ratios))) * metric
    else:
        metric *= steps.ravel()
    return project_simplex(scaled, radius, metric).reshape(y.shape) / weights


def count_at_cap(units: Array, size: int) -> Array:
    """At a vertex whose sum is `units` caps, how many entries precede the one that has the rest."""
    return jnp.clip(jnp.floor(lax.stop_gradient(units)), 0, size - 1).astype(jnp.int32)


def project_capped_simplex(
    y: Array, total: Array, cap: Array, steps: Array | None = None
) -> tuple[Array, Array]:
    """Project on {0 ≤ x ≤ cap : Σx = total}, with the sum over the whole array, by bisection on τ.

    Also returns which entries follow small changes of y. At a vertex none does.
    """
    shape, y = y.shape, y.ravel()
    fixed, budget, limit = lax.stop_gradient((y, total, cap))
    if steps is None:
        # Measured from this entry, τ lies between −cap and 0.
        pivot = ranked(fixed, count_at_cap(safe_divide(budget, limit), y.size))
        face = _face_near_zero(fixed - pivot, budget, limit)
        y = jnp.where(face.is_vertex, fixed, y) - pivot
    else:
        face = _face_at_any_scale(fixed, budget, 0, limit, steps.ravel())
    at_bounds = jnp.where(face.capped, cap, 0)
    flat_steps = jnp.ones_like(y) if steps is None else steps.ravel()
    x = jnp.where(
        face.free, _with_sum(y, flat_steps, face.free, total - at_bounds.sum()), at_bounds
    )
    if steps is None:
        x += lax.stop_gradient(jnp.clip(x, 0, cap) - x)
    return x.reshape(shape), (face.free & ~face.is_vertex).reshape(shape)


def project_between(
    y: Array, total: Array, floor: Array, cap: Array, steps: Array | None = None
) -> Array:
    """Project a vector on {floor ≤ x ≤ cap : Σx = total}, for bounds of any sign and size."""
    bounds = lax.stop_gradient((total, floor, cap))
    if steps is None:
        # Measure y from its entry nearest to τ, which is then no further from τ than x is from 0.
        steps, fixed = jnp.ones_like(y), lax.stop_gradient(y)
        tau = _multiplier(fixed, *bounds, steps)
        y -= fixed[argmin(abs(fixed - jnp.clip(tau, fixed.min(), fixed.max())))]
    face = _face_at_any_scale(lax.stop_gradient(y), *bounds, steps)
    at_bounds = jnp.where(face.free, 0, jnp.where(face.capped, cap, floor))
    y = jnp.where(face.is_vertex, 0, y)  # the one free entry then follows the total alone
    x = jnp.where(face.free, _with_sum(y, steps, face.free, total - at_bounds.sum()), at_bounds)
    return x + lax.stop_gradient(jnp.clip(x, floor, cap) - x)


class _Face(NamedTuple):
    free: Array  # never empty: at a vertex, some entry at a bound must still follow the total
    capped: Array
    is_vertex: Array


def _reaches(total: Array, shifted: Array, floor: Number, cap: Array) -> Array:
    return jnp.sum(jnp.clip(shifted, floor, cap)) >= total


def _face_near_zero(y: Array, total: Array, cap: Array) -> _Face:
    """The face for equal steps and τ in [−cap, 0], where a pass for each digit is enough."""
    low, high = bisect(
        lambda tau: _reaches(total, y - tau, 0, cap),
        -jnp.minimum(cap, total),
        jnp.zeros_like(total),
        jnp.finfo(y.dtype).nmant + 1,
    )
    capped = y - cap > high
    # At a vertex, tied entries touch a bound together and yet cannot trade with each other.
    margin = 4 * epsilon(y) * total
    inner = (y - high > margin) & (y - low < cap - margin)
    return _Face((y >= low) & ~capped, capped, ~inner.any())


def _multiplier(y: Array, total: Array, floor: Number, cap: Array, steps: Array) -> Array:
    return largest_float(lambda tau: _reaches(total, y - steps * tau, floor, cap), y.dtype)


def _face_at_any_scale(y: Array, total: Array, floor: Number, cap: Array, steps: Array) -> _Face:
    """The face for unequal steps or bounds, where τ may have any magnitude."""
    shifted = y - steps * _multiplier(y, total, floor, cap, steps)
    # An entry within rounding of a bound counts as being at that bound.
    eps = epsilon(y)
    inner = (shifted > floor + 4 * eps * (abs(y) + abs(floor))) & (
        shifted < cap - 4 * eps * abs(cap)
    )
    capped = ~inner & ~(shifted < floor / 2 + cap / 2)
    # At a vertex, free the next entry to leave its cap or, if none can, its floor.
    can_fall, can_rise = capped & (floor < cap), ~capped & (floor < cap)
    distance = jnp.where(
        can_fall.any(),
        jnp.where(can_fall, y - cap, jnp.inf),
        jnp.where(can_rise, floor - y, jnp.inf),
    )
    free = jnp.where(inner.any(), inner, jnp.arange(y.size) == argmin(distance / steps))
    return _Face(free, capped & ~free, ~inner.any())
