"""Minimise a quadratic in the weights of several simplices, given only products with its Hessian.

Each product serves one step along the projected gradient, scaled by the Hessian's diagonal and by
Barzilai and Borwein's rule. While the face stays the same, the steps are made conjugate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, fused_reduce, safe_divide
from fwjax.methods.corrective.inner_tolerance import InnerTolerance

MEMORY = 0.85  # a step onto a new face may raise the quadratic, up to its moving average
QUICK = 0.6  # a quick search cuts the gap to this share with each product
PATIENCE = 64  # after so many products, no atom enters while the face holds ...
UNFINISHED = 0.1  # ... this share of the gap


class _Search(NamedTuple):
    shift: Array
    slopes: Array  # less the least in each block
    value: Array
    average: Array
    scale: Array
    direction: Array
    hvp: Array  # the product with the direction
    softness: Array  # one over the direction's curvature; zero unless the next may be conjugate
    confined: Array  # no atom may enter
    pace: Array
    turns: Array
    going: Array


class _Level(NamedTuple):
    """A trial level for each block, and what comes of it."""

    tried: Array
    better: Array
    error: Array
    changes: Array  # atoms that enter or leave
    turns: Array
    going: Array


def _projected(held: Array, slopes: Array, softness: Array) -> tuple[Array, Array]:
    """The feasible d that minimises ⟨slopes, d⟩ + ½Σ d²/softness, and whether it keeps the face.

    Atoms that keep some weight move by softness · (level − slope). Newton's method finds the
    level of each block: from the second trial on it falls, until it is exact.
    """

    def moves(level: Array) -> Array:
        return jnp.maximum(softness * (level - slopes), -held)

    def refine(last: _Level) -> _Level:
        level, first = last.better, last.turns == 0
        step = jnp.where(first, 0, moves(level))
        free = held + step > 0
        terms = jnp.where(free, softness * slopes, held), jnp.where(free, softness, 0)
        totals = fused_reduce(sums=(*terms, step, free != (held > 0)), axis=1)
        pull, soft, excess, changes = (total[:, None] for total in totals)
        going = first | (jnp.any(abs(pull / soft - level) > 0) & (last.turns < 50))
        return _Level(level, pull / soft, excess / soft, changes, last.turns + 1, going)

    zeros = jnp.zeros_like(held[:, :1])
    start = _Level(zeros, zeros, zeros, zeros.astype(jnp.int32), jnp.int32(0), jnp.bool_(True))
    end = loop(lambda level: level.going, refine, start)
    step = moves(end.tried)
    # The softest atoms carry the rounding error of the level, so they give it back.
    return step - jnp.where(held + step > 0, softness * end.error, 0), ~jnp.any(end.changes)


def minimise_products(
    times: Callable[[Array], Array],
    diagonal: Array,
    weights: Array,
    slopes: Array,
    aim: InnerTolerance,
    budget: Array | int,
) -> tuple[Array, Array]:
    """A feasible d that lowers ⟨slopes, d⟩ + ½⟨d, times(d)⟩, and whether the budget sufficed.

    The slopes are scaled so that their strong Wolfe gap is one.
    """
    eps = epsilon(weights)
    # An atom of no curvature, such as the origin, is made soft enough to stay out of the way.
    top = jnp.max(diagonal)
    least = jnp.min(jnp.where(diagonal > eps**2 * top, diagonal, top)) / weights.shape[1]
    softness = safe_divide(1, jnp.maximum(diagonal, least), 1)
    # Longer steps than this all end on the same vertex.
    longest = jnp.maximum(top, 1) / eps

    def step(s: _Search) -> _Search:
        held = jnp.maximum(weights + s.shift, 0)
        plain, same_face = _projected(
            held, s.slopes, jnp.where(s.confined & (held == 0), 0, s.scale * softness)
        )
        overlap, length = fused_reduce(sums=(plain * s.hvp, plain**2 / softness))
        overlap = jnp.where(same_face, overlap * s.softness, 0)
        # A product with the direction itself keeps its digits where the curvature is slight.
        direction = plain - overlap * s.direction
        hvp = times(direction)

        room = safe_divide(held, -direction, jnp.inf)
        fall, curvature, limit = fused_reduce(
            sums=(-s.slopes * direction, direction * hvp), minima=(room,)
        )
        plain_curvature = curvature + safe_divide(overlap**2, s.softness)
        best = safe_divide(fall, curvature, jnp.inf)
        whole = ~same_face & (s.value - fall + curvature / 2 < s.average)
        size = jnp.where(whole, 1, jnp.minimum(best, jnp.where(same_face, limit, 1)))
        moving = (fall > 0) & (size < jnp.inf)
        size = jnp.where(moving, size, 0)

        shift = jnp.where(room <= size, -weights, s.shift + size * direction)
        shift = jnp.where(moving, shift, s.shift)
        slopes, held = s.slopes + size * hvp, weights + shift
        low, low_held = fused_reduce(minima=(slopes, jnp.where(held > 0, slopes, jnp.inf)), axis=1)
        slopes = abs(slopes - low[:, None])
        gap, support = fused_reduce(sums=(held * slopes, held > 0))
        going, pace = aim.pursued(gap, s.pace, QUICK, support / weights.size)
        # On a stiff problem an atom may enter and leave without end, and spoil conjugacy each time.
        confined = (s.turns >= PATIENCE) & (gap - jnp.sum(low_held - low) > UNFINISHED * gap)
        value = s.value - size * (fall - size * curvature / 2)
        return _Search(
            shift=shift,
            slopes=slopes,
            value=value,
            average=MEMORY * s.average + (1 - MEMORY) * value,
            scale=jnp.minimum(safe_divide(length, plain_curvature, 16 * s.scale), longest),
            direction=direction,
            hvp=hvp,
            softness=jnp.where(same_face & (size == best), safe_divide(1, curvature), 0),
            confined=confined,
            pace=pace,
            turns=s.turns + 1,
            going=moving & going & (s.turns + 1 < budget),
        )

    zeros, zero = jnp.zeros_like(weights), jnp.zeros_like(aim.needed)
    start = _Search(
        shift=zeros,
        slopes=slopes,
        value=zero,
        average=zero,
        scale=zero + 1,
        direction=zeros,
        hvp=zeros,
        softness=zero,
        confined=jnp.bool_(False),
        pace=aim.needed,
        turns=jnp.int32(0),
        going=aim.needed < 1,
    )
    end = loop(lambda s: s.going, step, start)
    return end.shift, end.turns < budget
