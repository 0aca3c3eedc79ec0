"""The minimum of a convex function φ on [0, limit], found as the zero of its derivative.

The searches test the derivative, which stays accurate after differences in φ are lost to rounding.
They keep the zero inside a bracket, and bisect that whenever a faster step is in doubt, as in
Brent, "Algorithms for Minimization without Derivatives".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, safe_divide

MAX_TRIALS = 200

ValueAndSlope: TypeAlias = Callable[[Array], tuple[Array, Array]]  # t ↦ (φ(t), φ′(t))


class _Bracket(NamedTuple):
    """The slope is negative at `low`. At `high` it is positive, or φ is not finite."""

    low: Array
    high: Array
    trial: Array  # the next point to evaluate
    last: Array  # the point evaluated last
    last_slope: Array
    distance: Array  # from `last` to `trial`
    previous_distance: Array  # the same, one trial earlier
    found: Array  # `low` meets the tolerance
    trials: Array


def step_resolution(point: Array, direction: Array) -> Array:
    """The step along `direction` below which rounding leaves every entry of `point` as it is."""
    return epsilon(point) * jnp.min(safe_divide(abs(point), abs(direction), jnp.inf))


def by_bisection(at: ValueAndSlope, slope: Array, limit: Array, resolution: Array) -> Array:
    """The minimiser, to within rounding or `resolution`. `slope` is φ′(0)."""
    return _find_zero(at, slope, limit, resolution, 0.0, lambda bracket, slope: jnp.nan)


def by_secants(at: ValueAndSlope, slope: Array, limit: Array, resolution: Array) -> Array:
    """The same by the secant method, which also stops once |φ′| has fallen to √ε · |φ′(0)|."""

    def secant(b: _Bracket, slope: Array) -> Array:
        inverse_curvature = (b.trial - b.last) / (slope - b.last_slope)
        # Step from the point with the smaller slope, so that a zero close to 0 keeps its digits.
        return jnp.where(
            abs(slope) < abs(b.last_slope),
            b.trial - slope * inverse_curvature,
            b.last - b.last_slope * inverse_curvature,
        )

    return _find_zero(at, slope, limit, resolution, epsilon(slope) ** 0.5, secant)


def _find_zero(
    at: ValueAndSlope,
    first_slope: Array,
    limit: Array,
    resolution: Array,
    rtol: float,
    propose: Callable,
) -> Array:
    """Where the slope crosses zero, or `limit` if it never does.

    `propose(bracket, slope at its trial)` suggests the next trial; NaN asks for the midpoint.
    """
    eps = epsilon(first_slope)

    def running(b: _Bracket) -> Array:
        wide = b.high - b.low > jnp.maximum(2 * eps * b.high, resolution)
        return ~b.found & (wide | (b.trials == 0)) & (b.trials < MAX_TRIALS)

    def narrow(b: _Bracket) -> _Bracket:
        value, slope = at(b.trial)
        slope = jnp.where(jnp.isfinite(value) & jnp.isfinite(slope), slope, jnp.inf)
        found = abs(slope) <= -rtol * first_slope
        low = jnp.where(found | (slope < 0), b.trial, b.low)
        high = jnp.where(slope < 0, b.high, b.trial)
        trial = propose(b, slope)
        # Brent's safeguard: accept a trial only if the distance between trials keeps halving.
        accepted = (low < trial) & (trial < high) & (2 * abs(trial - b.trial) < b.previous_distance)
        trial = jnp.where(accepted, trial, (low + high) / 2)
        return _Bracket(
            low=low,
            high=high,
            trial=trial,
            last=b.trial,
            last_slope=slope,
            distance=abs(trial - b.trial),
            previous_distance=b.distance,
            found=found,
            trials=b.trials + 1,
        )

    zero, infinity = jnp.zeros_like(limit), jnp.full_like(limit, jnp.inf)
    start = _Bracket(
        low=zero,
        high=limit,
        trial=limit,
        last=zero,
        last_slope=first_slope,
        distance=infinity,
        previous_distance=infinity,
        found=~(first_slope < 0),
        trials=jnp.int32(0),
    )
    return loop(running, narrow, start).low
