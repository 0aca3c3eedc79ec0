"""The ℓp norm, its oracle and its projection along the last axis, for a traced p in [1, ∞].

Two special cases need no search inside the search, and each earns its code. On a CPU,
`l2_projection` makes ridge and logistic regression 2 to 3 times faster, and `group_projection`
makes the group Lasso and multi-task regression over 6 times faster. Derivatives always come from
here. The first is not one row of the second, which finds a row's norm as a difference, and so loses
a radius that is far below ‖y‖.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.module import Condition, Number, require
from fwjax._support.numerics import argmin, epsilon, feasibility_tol, safe_divide
from fwjax.sets.algorithms.simplex_projection import find_support

MAX_ITERATIONS = 100  # the limit of a root search; even plain bisection would need fewer


def exponent(name: str, value: Number) -> Condition:
    return require(f"{name} must be at least 1 (it may be inf)", lambda v: v >= 1, value)


def _sum(values: Array) -> Array:
    return jnp.sum(values, axis=-1, keepdims=True)


def _power(base: Array, power: Any) -> Array:
    """`base ** power`, but 0 where the base is 0, whatever the power."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** power)


def _relative(values: Array) -> tuple[Array, Array]:
    """Magnitudes over the largest, which becomes exactly 1, and the largest."""
    sizes = abs(values)
    top = jnp.max(sizes, axis=-1, keepdims=True)
    return jnp.where((sizes == top) & (top > 0), 1, jnp.minimum(safe_divide(sizes, top), 1)), top


def lp_norm(values: Array, p: Number) -> Array:
    """‖values‖ₚ, safe at any scale. The last axis is kept, with length 1."""
    sizes, top = _relative(values)
    finite_p = jnp.where(p < jnp.inf, p, 1)
    return top * jnp.where(p < jnp.inf, _power(_sum(_power(sizes, finite_p)), 1 / finite_p), 1)


def is_on_round_sphere(norm: Array, radius: Number, *exponents: Number) -> Array:
    """Whether a point of this `norm` is on the boundary of a ball that has no flat faces."""
    is_round = all(1 < p < jnp.inf for p in exponents)
    return is_round & (norm >= radius * (1 - feasibility_tol(norm)))


def largest_l2_norm(size: int, p: Number) -> Array:
    """The greatest Euclidean norm in the unit ℓp ball of this dimension."""
    return float(size) ** jnp.maximum(0.5 - 1 / p, 0)


def steepest(direction: Array, p: Number) -> Array:
    """A point of the unit ℓp ball that maximises ⟨direction, ·⟩; zero for a zero direction."""
    sizes, _ = _relative(direction)
    first = argmin(-sizes)[..., None] == jnp.arange(sizes.shape[-1])
    shape = jnp.where(p == 1, first, _power(sizes, safe_divide(1, p - 1)))
    return jnp.sign(direction) * safe_divide(shape, lp_norm(shape, p))


def _on_l1_sphere(sizes: Array, radius: Array, weights: Array) -> Array:
    """The weighted projection on a simplex, for `sizes` that may be far larger than `radius`."""
    heights = sizes * weights
    highest = argmin(-heights)[..., None] == jnp.arange(heights.shape[-1])

    def on_face(support: Array) -> Array:
        widths = jnp.where(support, 1 / weights, 0)
        # Measuring from the mean height keeps the digits of a small radius.
        centred = heights - _sum(widths / _sum(widths) * heights)
        return (centred - (_sum(widths * centred) - radius) / _sum(widths)) / weights

    support = find_support(on_face, heights >= 0, highest)
    return jnp.where(support, on_face(support), 0)


class _RootSearch(NamedTuple):
    log_u: Array
    elasticity: Array
    running: Array
    iteration: Any


def _shrunk(sizes: Array, radius: Array, multiplier: Array, p: Array, wanted: Array) -> tuple:
    """The root u of radius·u + multiplier·u^(p-1) = sizes, and -d log u / d log multiplier."""
    safe = jnp.where(sizes > 0, sizes, 1)
    linear, curved = jnp.log(radius) - jnp.log(safe), jnp.log(multiplier) - jnp.log(safe)

    # In log u the logarithm of the left side is convex, so Newton's method descends to the root.
    def newton(search: _RootSearch) -> _RootSearch:
        log_u = search.log_u
        second = curved + (p - 1) * log_u
        excess = jnp.logaddexp(linear + log_u, second)
        share = jnp.exp(second - excess)
        slope = (1 - share) + share * (p - 1)
        noise = 4 * epsilon(sizes) * (1 + (1 + slope) * abs(log_u))
        running = jnp.any(wanted & (excess > noise))
        return _RootSearch(log_u - excess / slope, share / slope, running, search.iteration + 1)

    start = jnp.minimum(-linear, -curved / (p - 1))
    end = loop(
        lambda search: search.running & (search.iteration < MAX_ITERATIONS),
        newton,
        _RootSearch(start, start, jnp.bool_(True), 0),
    )
    return jnp.where(sizes > 0, jnp.exp(end.log_u), 0), end.elasticity


class _MultiplierSearch(NamedTuple):
    unit: Array  # the latest projection, divided by the radius
    multiplier: Array
    low: Array  # the true multiplier lies between `low` and `high`
    high: Array
    running: Array
    iteration: Any


def _on_smooth_sphere(
    sizes: Array, radius: Array, p: Array, weights: Array, wanted: Array
) -> Array:
    """The projection divided by the radius, for 1 < p < ∞.

    Newton's method finds the constraint's multiplier, and bisects whenever it leaves its bracket.
    """
    sizes, top = _relative(sizes)
    radius, eps = safe_divide(radius, top), epsilon(sizes)

    def newton(search: _MultiplierSearch) -> _MultiplierSearch:
        multiplier, running = search.multiplier, search.running
        u, elasticity = _shrunk(sizes, radius, multiplier / weights, p, running)
        length = lp_norm(u, p)
        unit = jnp.where(running, safe_divide(u, length), search.unit)
        low = jnp.where(length > 1, multiplier, search.low)
        high = jnp.where(length > 1, search.high, multiplier)
        # Solve length^(1-p) = 1, which is linear in the multiplier for p = 2 or a small radius.
        slope = (p - 1) * _sum(_power(unit, p) * elasticity)
        guess = multiplier * (1 + jnp.expm1((p - 1) * jnp.log(length)) / slope)
        running &= (abs(length - 1) > 4 * eps) & ~(abs(guess - multiplier) <= 4 * eps * multiplier)
        running &= high - low > 4 * eps * high
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        guess = jnp.where((guess > low) & (guess < high), guess, middle)
        multiplier = jnp.where(running, guess, multiplier)
        return _MultiplierSearch(unit, multiplier, low, high, running, search.iteration + 1)

    high = lp_norm(weights * sizes, p / (p - 1))
    return loop(
        lambda search: jnp.any(search.running) & (search.iteration < MAX_ITERATIONS),
        newton,
        _MultiplierSearch(sizes, high, jnp.zeros_like(high), high, wanted, 0),
    ).unit


@jax.custom_jvp
def project_lp(y: Array, radius: Array, p: Array, weights: Array) -> Array:
    """The x with ‖x‖ₚ ≤ radius that minimises Σ weights·(x - y)².

    All four are arrays of one dtype; `radius` is a scalar or has a last axis of length 1.
    """
    sizes = abs(y)
    inside, smooth = lp_norm(y, p) <= radius, (p > 1) & (p < jnp.inf)
    unit = _on_smooth_sphere(sizes, radius, jnp.where(smooth, p, 2), weights, smooth & ~inside)
    flat = jnp.where(p == 1, _on_l1_sphere(sizes, radius, weights), jnp.minimum(sizes, radius))
    return jnp.where(inside, y, jnp.sign(y) * jnp.where(smooth, radius * unit, flat))


def _geometry(x: Array, y: Array, radius: Array, p: Array, weights: Array) -> tuple:
    """For a finite p and y outside: x / radius, the normal, the multiplier and `lp_gains`."""
    unit = jnp.where(radius > 0, safe_divide(x, radius), steepest(weights * y, p))
    normal = jnp.sign(unit) * _power(abs(unit), p - 1)
    multiplier = jnp.maximum(_sum(weights * (y - x) * unit), 0)
    # The gain is radius / (radius + multiplier·(p-1)·|unit|^(p-2)), here with no negative power.
    kept = radius * _power(abs(unit), jnp.maximum(2 - p, 0))
    lost = multiplier / weights * (p - 1) * _power(abs(unit), jnp.maximum(p - 2, 0))
    at_zero = jnp.where(
        p == 2, safe_divide(radius, radius + multiplier / weights), (p > 2) & (radius > 0)
    )
    return unit, normal, multiplier, jnp.where(unit == 0, at_zero, safe_divide(kept, kept + lost))


def lp_gains(x: Array, y: Array, radius: Array, p: Array, weights: Array) -> Array:
    """The D in the Jacobian of `x = project_lp(y, ...)`, which is diag(D) less a rank-one term."""
    gains = _geometry(x, y, radius, jnp.where(p < jnp.inf, p, 2), weights)[3]
    return jnp.where(lp_norm(y, p) <= radius, 1, jnp.where(p < jnp.inf, gains, abs(y) < radius))


@project_lp.defjvp
def _project_lp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate x + multiplier·normal/weights = y and ‖x‖ₚ = radius."""
    (y, radius, p, weights), (dy, dradius, dp, dweights) = primals, tangents
    x = project_lp(*primals)
    finite_p = jnp.where(p < jnp.inf, p, 2)
    inside = lp_norm(y, p) <= radius
    # Where this branch is unused it must still be finite, or its transpose would be NaN.
    used = ~inside & (p < jnp.inf)
    unit, normal, multiplier, gains = _geometry(jnp.where(used, x, 0), y, radius, finite_p, weights)
    log_unit = jnp.log(jnp.where(unit == 0, 1, abs(unit)))
    unconstrained = (
        dy - unit * dradius + ((y - x) * dweights - multiplier * normal * log_unit * dp) / weights
    )
    norm_change = radius * _sum(normal * unit * log_unit) / finite_p * dp
    correction = gains * normal / weights
    correction = safe_divide(correction, _sum(correction * normal))
    curved = (
        unit * dradius
        + gains * unconstrained
        - correction * (_sum(normal * gains * unconstrained) + norm_change)
    )
    on_cube = jnp.where(abs(y) < radius, dy, jnp.sign(y) * dradius)
    return x, jnp.where(inside, dy, jnp.where(p < jnp.inf, curved, on_cube))
