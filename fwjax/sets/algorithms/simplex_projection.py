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

from fwjax._support.bracketing import largest_float, ranked
from fwjax._support.control import loop
from fwjax._support.module import Number
from fwjax._support.numerics import argmin, epsilon, safe_divide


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


def count_at_cap(units: Array, size: int) -> Array:
    """At a vertex whose sum is `units` caps, how many entries precede the one that has the rest."""
    return jnp.clip(jnp.floor(lax.stop_gradient(units)), 0, size - 1).astype(jnp.int32)


def project_capped_simplex(
    y: Array, total: Array, cap: Array, steps: Array | None = None
) -> tuple[Array, Array]:
    """Project on {0 ≤ x ≤ cap : Σx = total}, with the sum over the whole array, by bisection on τ.

    Also returns which entries follow small changes of y. At a vertex none does.
    """
    shape, eps, euclidean = y.shape, epsilon(y), steps is None
    y, steps = y.ravel(), jnp.ones(y.size, y.dtype) if steps is None else steps.ravel()
    fixed, budget, limit = lax.stop_gradient((y, total, cap))
    if euclidean:
        # Measured from this entry, τ lies between −cap and 0.
        pivot = ranked(fixed, count_at_cap(safe_divide(budget, limit), y.size))
        y, fixed = y - pivot, fixed - pivot

    def reaches_total(multiplier: Array) -> Array:
        enough = jnp.sum(jnp.clip(fixed - steps * multiplier, 0, limit)) >= budget
        return enough & (multiplier <= 0) if euclidean else enough

    shifted = fixed - steps * largest_float(reaches_total, y.dtype)
    # An entry within rounding of a bound counts as being at that bound.
    free = (shifted > 4 * eps * abs(fixed)) & (shifted < limit - 4 * eps * limit)
    capped = ~free & ~(shifted < limit / 2)
    # At a vertex one entry must still follow the total: the next to leave its cap, if any is there.
    order = jnp.where(capped.any(), jnp.where(capped, fixed - limit, jnp.inf), -fixed) / steps
    follows_total = jnp.where(free.any(), free, jnp.arange(y.size) == argmin(order))
    at_bounds = jnp.where(capped & ~follows_total, cap, 0)
    rest = total - at_bounds.sum()
    if euclidean:
        # Rounding in the sum can lift tied entries off a bound together, though none can move.
        margin = 4 * eps * budget
        moves = jnp.any(free & (shifted > margin) & (shifted < limit - margin))
        y, follows_y = jnp.where(moves, y, fixed), free & moves
    else:
        follows_y = free
    x = jnp.where(
        follows_total, _with_sum(jnp.where(free, y, 0), steps, follows_total, rest), at_bounds
    )
    if euclidean:
        x += lax.stop_gradient(jnp.clip(x, 0, cap) - x)
    return x.reshape(shape), follows_y.reshape(shape)
