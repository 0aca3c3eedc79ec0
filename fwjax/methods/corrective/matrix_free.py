"""Minimise a quadratic in the weights of several simplices, given only products with its Hessian.

Each product serves one step along the projected gradient, which is preconditioned by the Hessian's
diagonal. Its length follows Barzilai and Borwein, "Two-Point Step Size Gradient Methods". While
the face stays the same the steps are made conjugate, as in Moré and Toraldo, "On the Solution of
Large Quadratic Programming Problems with Bound Constraints".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, fused_reduce, safe_divide
from fwjax.methods.corrective.inner_tolerance import InnerTolerance

# A step onto a new face may raise the quadratic up to a moving average of its values, which decays
# at this rate (Zhang and Hager, "A Nonmonotone Line Search Technique and Its Application to
# Unconstrained Optimization").
AVERAGE_DECAY = 0.85
FAST_RATE = 0.6  # a fast solve reduces the gap to this share with each product
# On an ill-conditioned problem an atom may enter and leave again and again, and each time the
# conjugate directions are lost. So after FREEZE_AFTER products, no atom may enter while the current
# face accounts for more than FACE_SHARE of the gap.
FREEZE_AFTER, FACE_SHARE = 64, 0.1
MAX_MULTIPLIER_ITERATIONS = 50


class _MultiplierSearch(NamedTuple):
    """A trial multiplier for the constraint of each block, and what comes of it."""

    tried: Array
    improved: Array
    error: Array  # of the tried one, from the amount by which its step misses the constraint
    face_changes: Array  # how many atoms its step adds or drops
    iterations: Array
    running: Array


def _projected_gradient(weights: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
    """The feasible d that minimises ⟨slopes, d⟩ + ½Σ d²/steps, and whether it keeps the face.

    Atoms that keep some weight move by steps · (multiplier − slope). Newton's method finds the
    multiplier of each block. Unlike a general projection on the simplex, this begins on the
    current face, which is usually right, and works on d, whose digits weights + d would lose.
    """

    def shift_for(multiplier: Array) -> Array:
        return jnp.maximum(steps * (multiplier - slopes), -weights)

    def iteration(last: _MultiplierSearch) -> _MultiplierSearch:
        multiplier, is_first = last.improved, last.iterations == 0
        shift = jnp.where(is_first, 0, shift_for(multiplier))
        free = weights + shift > 0
        terms = jnp.where(free, steps * slopes, weights), jnp.where(free, steps, 0)
        totals = fused_reduce(sums=(*terms, shift, free != (weights > 0)), axis=1)
        numerator, free_steps, excess, face_changes = (total[:, None] for total in totals)
        improved = numerator / free_steps
        changed = jnp.any(abs(improved - multiplier) > 0)
        running = is_first | (changed & (last.iterations < MAX_MULTIPLIER_ITERATIONS))
        return _MultiplierSearch(
            multiplier, improved, excess / free_steps, face_changes, last.iterations + 1, running
        )

    zeros = jnp.zeros_like(weights[:, :1])
    start = _MultiplierSearch(
        zeros, zeros, zeros, zeros.astype(jnp.int32), jnp.int32(0), jnp.bool_(True)
    )
    end = loop(lambda search: search.running, iteration, start)
    shift = shift_for(end.tried)
    # Rounding in the multiplier mostly moves the atoms with the longest steps. Take that out again.
    shift -= jnp.where(weights + shift > 0, steps * end.error, 0)
    return shift, ~jnp.any(end.face_changes)


class _State(NamedTuple):
    shift: Array
    slopes: Array  # the gradient of the quadratic at `shift`, less the least in each block
    value: Array
    average_value: Array
    step_scale: Array  # Barzilai and Borwein's step size
    direction: Array
    hvp: Array  # the product of the Hessian with `direction`
    inverse_curvature: Array  # along `direction`; zero unless the next may be conjugate to it
    face_is_frozen: Array  # no atom may enter
    expected_gap: Array  # see `InnerTolerance.should_continue`
    products: Array
    running: Array


def minimise_matrix_free(
    hvp_of: Callable[[Array], Array],
    diagonal: Array,
    weights: Array,
    slopes: Array,
    tolerance: InnerTolerance,
    max_products: Array | int,
) -> tuple[Array, Array]:
    """A feasible d that lowers ⟨slopes, d⟩ + ½⟨d, hvp_of(d)⟩, and whether the products sufficed.

    The slopes are scaled so that their strong Wolfe gap is one.
    """
    eps, largest = epsilon(weights), jnp.max(diagonal)
    # An atom without curvature, such as the origin of an ℓ1 ball, gets a step so long that it can
    # give or take whatever weight the other atoms need.
    floor = jnp.min(jnp.where(diagonal > eps**2 * largest, diagonal, largest)) / weights.shape[1]
    inverse_diagonal = safe_divide(1, jnp.maximum(diagonal, floor), 1)
    max_step_scale = jnp.maximum(largest, 1) / eps  # all longer steps end on the same vertex

    def iteration(last: _State) -> _State:
        current = jnp.maximum(weights + last.shift, 0)
        barred = last.face_is_frozen & (current == 0)
        steps = jnp.where(barred, 0, last.step_scale * inverse_diagonal)
        gradient_step, same_face = _projected_gradient(current, last.slopes, steps)
        overlap, squared_length = fused_reduce(
            sums=(gradient_step * last.hvp, gradient_step**2 / inverse_diagonal)
        )
        beta = jnp.where(same_face, overlap * last.inverse_curvature, 0)
        direction = gradient_step - beta * last.direction
        # Combining two earlier products instead would lose the digits of a slight curvature.
        hvp = hvp_of(direction)

        limits = safe_divide(current, -direction, jnp.inf)
        decrease_rate, curvature, limit = fused_reduce(
            sums=(-last.slopes * direction, direction * hvp), minima=(limits,)
        )
        exact_size = safe_divide(decrease_rate, curvature, jnp.inf)
        takes_whole = ~same_face & (last.value - decrease_rate + curvature / 2 < last.average_value)
        size = jnp.where(takes_whole, 1, jnp.minimum(exact_size, jnp.where(same_face, limit, 1)))
        descends = (decrease_rate > 0) & (size < jnp.inf)
        size = jnp.where(descends, size, 0)

        shift = jnp.where(limits <= size, -weights, last.shift + size * direction)
        shift = jnp.where(descends, shift, last.shift)
        value = last.value - size * (decrease_rate - size * curvature / 2)
        slopes, current = last.slopes + size * hvp, weights + shift
        least, least_active = fused_reduce(
            minima=(slopes, jnp.where(current > 0, slopes, jnp.inf)), axis=1
        )
        slopes = abs(slopes - least[:, None])
        gap, support = fused_reduce(sums=(current * slopes, current > 0))
        gap_on_face = gap - jnp.sum(least_active - least)
        running, expected_gap = tolerance.should_continue(
            gap, last.expected_gap, FAST_RATE, support / weights.size
        )
        gradient_curvature = curvature + safe_divide(beta**2, last.inverse_curvature)
        step_scale = safe_divide(squared_length, gradient_curvature, 16 * last.step_scale)
        return _State(
            shift=shift,
            slopes=slopes,
            value=value,
            average_value=AVERAGE_DECAY * last.average_value + (1 - AVERAGE_DECAY) * value,
            step_scale=jnp.minimum(step_scale, max_step_scale),
            direction=direction,
            hvp=hvp,
            inverse_curvature=jnp.where(
                same_face & (size == exact_size), safe_divide(1, curvature), 0
            ),
            face_is_frozen=(last.products >= FREEZE_AFTER) & (gap_on_face > FACE_SHARE * gap),
            expected_gap=expected_gap,
            products=last.products + 1,
            running=descends & running & (last.products + 1 < max_products),
        )

    zeros, zero = jnp.zeros_like(weights), jnp.zeros_like(tolerance.required)
    start = _State(
        shift=zeros,
        slopes=slopes,
        value=zero,
        average_value=zero,
        step_scale=zero + 1,
        direction=zeros,
        hvp=zeros,
        inverse_curvature=zero,
        face_is_frozen=jnp.bool_(False),
        expected_gap=tolerance.required,
        products=jnp.int32(0),
        running=tolerance.required < 1,
    )
    end = loop(lambda state: state.running, iteration, start)
    return end.shift, end.products < max_products
