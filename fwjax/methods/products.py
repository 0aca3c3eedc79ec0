"""Minimise a quadratic in the weights of several simplices, given only products with its Hessian.

Each product serves one step along the projected gradient, scaled by the Hessian's diagonal and by
Barzilai and Borwein's rule. While the face stays the same, the steps are made conjugate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax.control import loop
from fwjax.numerics import epsilon, ratio

MEMORY = 0.85  # a step onto a new face may raise the quadratic, up to its moving average


class _Search(NamedTuple):
    shift: Array
    slopes: Array  # less the least in each block
    gap: Array
    value: Array
    average: Array
    scale: Array
    direction: Array
    bend: Array  # the product with the direction
    softness: Array  # one over the direction's curvature; zero unless the next may be conjugate
    turns: Array


def _total(values: Array) -> Array:
    return jnp.sum(values, axis=1, keepdims=True)


def _projected(held: Array, slopes: Array, softness: Array) -> Array:
    """The feasible d that minimises ⟨slopes, d⟩ + ½Σ d²/softness."""

    def refine(carry: tuple) -> tuple:
        free, _, count, _ = carry
        soft = jnp.where(free, softness, 0)
        level = _total(jnp.where(free, softness * slopes, held)) / _total(soft)
        step = softness * (level - slopes)
        now_free = held + step > 0
        return now_free, step, count + 1, jnp.any(now_free != free) & (count < 50)

    start = (held > 0, jnp.zeros_like(held), jnp.int32(0), jnp.bool_(True))
    free, step, _, _ = loop(lambda carry: carry[-1], refine, start)
    # The softest atoms carry the rounding error of the level, so they give it back.
    step, soft = jnp.maximum(step, -held), jnp.where(free, softness, 0)
    return step - soft * ratio(_total(step), _total(soft))


def minimise_products(
    times: Callable[[Array], Array],
    diagonal: Array,
    weights: Array,
    slopes: Array,
    tolerance: Array,
    budget: Array | int,
) -> tuple[Array, Array]:
    """A feasible d that lowers ⟨slopes, d⟩ + ½⟨d, times(d)⟩, and whether the budget sufficed."""
    eps = epsilon(weights)
    # An atom of no curvature, such as the origin, is made soft enough to stay out of the way.
    top = jnp.max(diagonal)
    least = jnp.min(jnp.where(diagonal > eps**2 * top, diagonal, top)) / weights.shape[1]
    softness = ratio(1, jnp.maximum(diagonal, least), 1)
    # Longer steps than this all end on the same vertex.
    longest = jnp.maximum(top, 1) / eps

    def step(s: _Search) -> _Search:
        held = jnp.maximum(weights + s.shift, 0)
        plain = _projected(held, s.slopes, s.scale * softness)
        plain_bend = times(plain)
        same_face = jnp.all((held + plain > 0) == (held > 0))
        overlap = jnp.where(same_face, jnp.sum(plain * s.bend) * s.softness, 0)
        direction, bend = plain - overlap * s.direction, plain_bend - overlap * s.bend

        fall, curvature = -jnp.sum(s.slopes * direction), jnp.sum(direction * bend)
        best, room = ratio(fall, curvature, jnp.inf), ratio(held, -direction, jnp.inf)
        whole = ~same_face & (s.value - fall + curvature / 2 < s.average)
        size = jnp.where(whole, 1, jnp.minimum(best, jnp.where(same_face, jnp.min(room), 1)))
        moving = (fall > 0) & (size < jnp.inf)
        size = jnp.where(moving, size, 0)

        shift = jnp.where(moving & (room <= size), -weights, s.shift + size * direction)
        slopes = s.slopes + size * bend
        slopes -= jnp.min(slopes, axis=1, keepdims=True)
        value = s.value - size * (fall - size * curvature / 2)
        scale = ratio(jnp.sum(plain**2 / softness), jnp.sum(plain * plain_bend), 16 * s.scale)
        return _Search(
            shift=jnp.where(moving, shift, s.shift),
            slopes=slopes,
            gap=jnp.where(moving, jnp.sum((weights + shift) * slopes), 0),
            value=value,
            average=MEMORY * s.average + (1 - MEMORY) * value,
            scale=jnp.minimum(scale, longest),
            direction=direction,
            bend=bend,
            softness=jnp.where(same_face & (size == best), ratio(1, curvature), 0),
            turns=s.turns + 1,
        )

    zeros, zero = jnp.zeros_like(weights), jnp.zeros_like(tolerance)
    gap = jnp.sum(weights * slopes)
    start = _Search(zeros, slopes, gap, zero, zero, zero + 1, zeros, zeros, zero, jnp.int32(0))
    end = loop(lambda s: (s.gap > tolerance) & (s.turns < budget), step, start)
    return end.shift, end.turns < budget
