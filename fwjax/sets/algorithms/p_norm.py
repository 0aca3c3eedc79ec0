"""The ℓp norm, its oracle and its projection along the last axis, for a traced p in [1, ∞]."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.module import Condition, Number, require
from fwjax._support.numerics import argmin, epsilon, safe_divide
from fwjax.sets.algorithms.simplex_projection import project_simplex

MAX_TURNS = 100  # of a root search; bisection alone needs fewer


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


def lp_reach(size: int, p: Number) -> Array:
    """The greatest Euclidean norm in the unit ℓp ball of this dimension."""
    return float(size) ** jnp.maximum(0.5 - 1 / p, 0)


def steepest(direction: Array, p: Number) -> Array:
    """A point of the unit ℓp ball that maximises ⟨direction, ·⟩; zero for a zero direction."""
    sizes, _ = _relative(direction)
    first = argmin(-sizes)[..., None] == jnp.arange(sizes.shape[-1])
    shape = jnp.where(p == 1, first, _power(sizes, safe_divide(1, p - 1)))
    return jnp.sign(direction) * safe_divide(shape, lp_norm(shape, p))


def _shrunk(sizes: Array, radius: Array, price: Array, p: Array, wanted: Array) -> tuple:
    """The root u of radius·u + price·u^(p-1) = sizes, and -d log u / d log price."""
    safe = jnp.where(sizes > 0, sizes, 1)
    linear, curved = jnp.log(radius) - jnp.log(safe), jnp.log(price) - jnp.log(safe)

    # In log u the logarithm of the left side is convex, so Newton's method descends to the root.
    def newton(carry: tuple) -> tuple:
        log_u, _, _, turn = carry
        second = curved + (p - 1) * log_u
        excess = jnp.logaddexp(linear + log_u, second)
        share = jnp.exp(second - excess)
        slope = (1 - share) + share * (p - 1)
        noise = 4 * epsilon(sizes) * (1 + (1 + slope) * abs(log_u))
        return log_u - excess / slope, share / slope, jnp.any(wanted & (excess > noise)), turn + 1

    start = jnp.minimum(-linear, -curved / (p - 1))
    log_u, response, _, _ = loop(
        lambda carry: carry[2] & (carry[3] < MAX_TURNS), newton, (start, start, jnp.bool_(True), 0)
    )
    return jnp.where(sizes > 0, jnp.exp(log_u), 0), response


def _on_smooth_sphere(
    sizes: Array, radius: Array, p: Array, weights: Array, wanted: Array
) -> Array:
    """The projection over the radius for 1 < p < ∞, by a bracketed search for the multiplier."""
    sizes, top = _relative(sizes)
    radius, eps = safe_divide(radius, top), epsilon(sizes)

    def newton(carry: tuple) -> tuple:
        unit, price, low, high, going, turn = carry
        u, response = _shrunk(sizes, radius, price / weights, p, going)
        length = lp_norm(u, p)
        unit = jnp.where(going, safe_divide(u, length), unit)
        low, high = jnp.where(length > 1, price, low), jnp.where(length > 1, high, price)
        # Newton's method on length^(1-p), which is linear in the price for p = 2 or a small radius.
        slope = (p - 1) * _sum(_power(unit, p) * response)
        guess = price * (1 + jnp.expm1((p - 1) * jnp.log(length)) / slope)
        going &= (abs(length - 1) > 4 * eps) & ~(abs(guess - price) <= 4 * eps * price)
        going &= high - low > 4 * eps * high
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        guess = jnp.where((guess > low) & (guess < high), guess, middle)
        return unit, jnp.where(going, guess, price), low, high, going, turn + 1

    high = lp_norm(weights * sizes, p / (p - 1))
    return loop(
        lambda carry: jnp.any(carry[4]) & (carry[5] < MAX_TURNS),
        newton,
        (sizes, high, jnp.zeros_like(high), high, wanted, 0),
    )[0]


@jax.custom_jvp
def project_lp(y: Array, radius: Array, p: Array, weights: Array) -> Array:
    """The x with ‖x‖ₚ ≤ radius that minimises Σ weights·(x - y)².

    All four are arrays of one dtype; `radius` is a scalar or has a last axis of length 1.
    """
    sizes = abs(y)
    inside, smooth = lp_norm(y, p) <= radius, (p > 1) & (p < jnp.inf)
    unit = _on_smooth_sphere(sizes, radius, jnp.where(smooth, p, 2), weights, smooth & ~inside)
    on_l1_sphere = project_simplex(
        sizes, radius, jnp.broadcast_to(1 / weights, y.shape), refine=True
    )
    flat = jnp.where(p == 1, on_l1_sphere, jnp.minimum(sizes, radius))
    return jnp.where(inside, y, jnp.sign(y) * jnp.where(smooth, radius * unit, flat))


def _geometry(x: Array, y: Array, radius: Array, p: Array, weights: Array) -> tuple:
    """For a finite p and y outside: x over the radius, the normal, the multiplier, the gains."""
    unit = jnp.where(radius > 0, safe_divide(x, radius), steepest(weights * y, p))
    normal = jnp.sign(unit) * _power(abs(unit), p - 1)
    price = jnp.maximum(_sum(weights * (y - x) * unit), 0)
    # The gain is radius / (radius + price·(p-1)·|unit|^(p-2)), written with no negative power.
    kept = radius * _power(abs(unit), jnp.maximum(2 - p, 0))
    lost = price / weights * (p - 1) * _power(abs(unit), jnp.maximum(p - 2, 0))
    at_zero = jnp.where(
        p == 2, safe_divide(radius, radius + price / weights), (p > 2) & (radius > 0)
    )
    return unit, normal, price, jnp.where(unit == 0, at_zero, safe_divide(kept, kept + lost))


def lp_gains(x: Array, y: Array, radius: Array, p: Array, weights: Array) -> Array:
    """The D in the Jacobian of `x = project_lp(y, ...)`, which is diag(D) less a rank-one term."""
    gains = _geometry(x, y, radius, jnp.where(p < jnp.inf, p, 2), weights)[3]
    return jnp.where(lp_norm(y, p) <= radius, 1, jnp.where(p < jnp.inf, gains, abs(y) < radius))


@project_lp.defjvp
def _project_lp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate x + price·normal/weights = y and ‖x‖ₚ = radius."""
    (y, radius, p, weights), (dy, dradius, dp, dweights) = primals, tangents
    x = project_lp(*primals)
    finite_p = jnp.where(p < jnp.inf, p, 2)
    inside = lp_norm(y, p) <= radius
    # Where this branch is unused it must still be finite, or its transpose would be NaN.
    used = ~inside & (p < jnp.inf)
    unit, normal, price, gains = _geometry(jnp.where(used, x, 0), y, radius, finite_p, weights)
    log_unit = jnp.log(jnp.where(unit == 0, 1, abs(unit)))
    push = dy - unit * dradius + ((y - x) * dweights - price * normal * log_unit * dp) / weights
    swell = radius * _sum(normal * unit * log_unit) / finite_p * dp
    recoil = gains * normal / weights
    recoil = safe_divide(recoil, _sum(recoil * normal))
    curved = unit * dradius + gains * push - recoil * (_sum(normal * gains * push) + swell)
    boxed = jnp.where(abs(y) < radius, dy, jnp.sign(y) * dradius)
    return x, jnp.where(inside, dy, jnp.where(p < jnp.inf, curved, boxed))
