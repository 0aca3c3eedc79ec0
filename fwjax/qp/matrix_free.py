"""Minimise a quadratic over bounds and rows, given only products with its Hessian.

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
from fwjax.qp.constraints import BoundsAndRows, Simplices
from fwjax.qp.tolerance import InnerTolerance

# A step onto a new face may raise the quadratic up to a moving average of its values, which decays
# at this rate (Zhang and Hager, "A Nonmonotone Line Search Technique and Its Application to
# Unconstrained Optimization").
AVERAGE_DECAY = 0.85
FAST_RATE = 0.6  # a fast solve reduces the gap to this share with each product
# On an ill-conditioned problem an atom may enter and leave again and again, and each time the
# conjugate directions are lost. So after FREEZE_AFTER products, no atom may enter while the current
# face accounts for more than FACE_SHARE of the gap.
FREEZE_AFTER, FACE_SHARE = 64, 0.1


class _State(NamedTuple):
    shift: Array
    slopes: Array  # the gradient of the quadratic at `shift`, up to a combination of the rows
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
    constraints: Simplices | BoundsAndRows,
    slopes: Array,
    tolerance: InnerTolerance,
    max_products: Array | int,
) -> tuple[Array, Array]:
    """A feasible d that lowers ⟨slopes, d⟩ + ½⟨d, hvp_of(d)⟩, and whether the products sufficed.

    The problem is scaled so that the gap, and the range of each variable, are at most about one.
    """
    eps, largest = epsilon(slopes), jnp.max(diagonal)
    # An atom without curvature, such as the origin of an ℓ1 ball, gets a step so long that it can
    # give or take whatever weight the other atoms need.
    floor = jnp.min(jnp.where(diagonal > eps**2 * largest, diagonal, largest)) / slopes.shape[-1]
    inverse_diagonal = safe_divide(1, jnp.maximum(diagonal, floor), 1)
    max_step_scale = jnp.maximum(largest, 1) / eps  # all longer steps end on the same vertex

    def iteration(last: _State) -> _State:
        barred = last.face_is_frozen & constraints.at_bound(last.shift)
        steps = jnp.where(barred, 0, last.step_scale * inverse_diagonal)
        gradient_step, same_face, slopes = constraints.gradient_step(last.shift, last.slopes, steps)
        overlap, squared_length = fused_reduce(
            sums=(gradient_step * last.hvp, gradient_step**2 / inverse_diagonal)
        )
        beta = jnp.where(same_face, overlap * last.inverse_curvature, 0)
        direction = gradient_step - beta * last.direction
        # Combining two earlier products instead would lose the digits of a slight curvature.
        hvp = hvp_of(direction)

        limits = constraints.limits(last.shift, direction)
        decrease_rate, curvature, limit = fused_reduce(
            sums=(-slopes * direction, direction * hvp), minima=(limits,)
        )
        exact_size = safe_divide(decrease_rate, curvature, jnp.inf)
        takes_whole = ~same_face & (last.value - decrease_rate + curvature / 2 < last.average_value)
        size = jnp.where(takes_whole, 1, jnp.minimum(exact_size, jnp.where(same_face, limit, 1)))
        descends = (decrease_rate > 0) & (size < jnp.inf)
        size = jnp.where(descends, size, 0)

        shift = constraints.advanced(last.shift, direction, size, limits)
        shift = jnp.where(descends, shift, last.shift)
        value = last.value - size * (decrease_rate - size * curvature / 2)
        slopes, gap, gap_on_face, support = constraints.measured(shift, slopes + size * hvp)
        running, expected_gap = tolerance.should_continue(
            gap, last.expected_gap, FAST_RATE, support / slopes.size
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

    zeros, zero = jnp.zeros_like(slopes), jnp.zeros_like(tolerance.required)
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
