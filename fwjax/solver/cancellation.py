"""What the value of f can still show where its terms cancel, so that it is mostly rounding error.

That happens at a minimum of zero, such as a portfolio without variance. It also happens far out
along a flat direction, where every x seems optimal to rounding although a smaller one may be far
better. The value and the slope of f at the origin tell the two apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import dot, epsilon, given_epsilon
from fwjax.objectives.images import Image
from fwjax.problem import Problem
from fwjax.solver.noise import PERTURBATION, Noise
from fwjax.solver.state import SolverState
from fwjax.solver.zero_minimum import acceptable_error, evaluate_origin, is_about_zero


class Cancellation(NamedTuple):
    least_value: Array  # a smaller |f| is zero but for rounding
    is_minimum: Array  # f is zero, and if it is convex it is nowhere lower
    is_inconclusive: Array  # f is too inaccurate to judge x


def cancellation_at(
    problem: Problem, state: SolverState, noise: Noise, to_vertex: Image, target: Array
) -> Cancellation:
    """The `Cancellation` at the present x. `target` is half of the tolerance on f."""
    x, value = problem.geometry.point(state.iterate.active), state.value
    # Where the terms of Ax cancel, the last digits of x matter far more than those of the image.
    # The error that they cause is scaled down to a perturbation of two epsilons.
    scaled_error = noise.value_error * (2 / PERTURBATION) ** 2
    # The perturbation changes f only so much. The rest of the measured error arises in a sum like
    # xᵀQx, and counts in full.
    error_along_x = dot(noise.gradient_error, abs(x))
    largest_slope = dot(abs(noise.gradient), abs(x)) + error_along_x
    change_by_perturbation = PERTURBATION * epsilon(x) * largest_slope
    least_value = jnp.maximum(scaled_error, noise.value_error - change_by_perturbation)

    # Rounding makes a singular Q slightly indefinite, so f may end further below zero than above.
    may_be_minimum = (-error_along_x <= value) & (value <= least_value)
    # An error beyond the tolerance must be small beside the slope along x, or f at the origin.
    exceeds_tolerance = scaled_error > 2 * target
    may_be_inconclusive = exceeds_tolerance & (
        scaled_error > acceptable_error(dot(noise.gradient, x))
    )

    origin = evaluate_origin(problem, may_be_minimum | may_be_inconclusive, value)
    is_minimum = may_be_minimum & origin.is_stationary & (origin.value == 0)
    is_large_beside_origin = ~origin.is_stationary & (scaled_error > acceptable_error(origin.value))
    if problem.geometry.has_larger_terms:
        # The last digit of a weight then moves f by about ε times the gap, whatever the size of x.
        # That excuses no more than the last digit of f at the origin.
        by_weights = epsilon(value) * state.gap > given_epsilon(value) * abs(origin.value)
        is_large_beside_origin |= ~origin.is_stationary & by_weights
    level = 2 * jnp.maximum(least_value, abs(value))
    return Cancellation(
        least_value,
        is_minimum=is_minimum & is_about_zero(problem.model, state, to_vertex, level),
        is_inconclusive=may_be_inconclusive & is_large_beside_origin,
    )
