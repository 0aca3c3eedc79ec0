"""Projection on the ball of the group Lasso in a diagonal metric, from a warm start.

With t the norm of its row, the projection is y · t / (t + λ·steps) for one multiplier λ. A row that
is not zero therefore has 1 / ‖y / (t + λ·steps)‖ = 1. The left side is concave and homogeneous in
(t, λ), and linear if the row's steps are equal. Newton's method solves all these equations together
with Σt = radius. For one row it is that of Moré and Sorensen, "Computing a Trust Region Step".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, fused_reduce, power_of_two, safe_divide
from fwjax.sets.algorithms.p_norm import MAX_ITERATIONS


class Shrinkage(NamedTuple):
    norms: Array  # of the projection's rows
    amount: Array  # λ times the largest step


class _Search(NamedTuple):
    norms: Array
    multiplier: Array
    iterations: Array
    running: Array


def row_norms(matrix: Array) -> Array:
    unit = power_of_two(jnp.max(abs(matrix)))
    return unit * jnp.sqrt(fused_reduce(sums=((matrix / unit) ** 2,), axis=1)[0])


def project_groups(
    y: Array, radius: Array, steps: Array, guess: Shrinkage
) -> tuple[Array, Shrinkage]:
    """The matrix whose rows' norms sum to at most `radius` that minimises Σ (· − y)² / steps."""
    unit, steps = power_of_two(jnp.max(abs(y))), steps / jnp.max(steps)
    y, radius, eps = y / unit, radius / unit, epsilon(y)
    lengths = jnp.sqrt(fused_reduce(sums=(y**2,), axis=1)[0])
    shortest = fused_reduce(minima=(steps,), axis=1)[0]

    def newton(last: _Search) -> _Search:
        norms = jnp.where(last.multiplier > 0, last.norms, lengths)
        # The tangent depends only on the ratio of t to λ. Dividing by the least denominator of
        # each row keeps the powers in range.
        least = (norms + last.multiplier * shortest)[:, None]
        ratios = safe_divide(least, norms[:, None] + last.multiplier * steps)
        squares = (y * ratios) ** 2
        total, by_norm, by_multiplier = fused_reduce(
            sums=(squares, squares * ratios, squares * ratios * steps), axis=1
        )
        # Along the tangent, t = intercept − λ · slope.
        intercept = safe_divide(total, by_norm) * jnp.sqrt(total)
        slope = safe_divide(by_multiplier, by_norm)
        is_active = intercept > last.multiplier * slope
        excess, rate = fused_reduce(sums=(is_active * intercept, is_active * slope))
        multiplier = jnp.maximum(safe_divide(excess - radius, rate), 0)
        new = jnp.maximum(intercept - multiplier * slope, 0)
        # The error of a Newton step is about the square of its length.
        changed = abs(new - last.norms) > eps**0.5 * new + 4 * eps * intercept
        changed |= is_active & (abs(multiplier - last.multiplier) * slope > eps**0.5 * intercept)
        running = jnp.any(changed | ((new > 0) != is_active)) & (last.iterations < MAX_ITERATIONS)
        return _Search(new, multiplier, last.iterations + 1, running)

    is_outside = jnp.sum(lengths) > radius
    start = _Search(guess.norms / unit, guess.amount / unit, jnp.int32(0), is_outside)
    end = loop(lambda search: search.running, newton, start)
    x = y * safe_divide(end.norms[:, None], end.norms[:, None] + end.multiplier * steps)
    x *= safe_divide(radius, jnp.sum(row_norms(x)))
    shrinkage = Shrinkage(unit * end.norms, unit * end.multiplier * is_outside)
    return unit * jnp.where(is_outside, x, y), shrinkage
