"""How well x meets the constraints and penalties, each in its own units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import dot, epsilon, given_epsilon, norm, safe_divide
from fwjax.solver.state import Evaluation, SolverState
from fwjax.solver.stopping import Limits
from fwjax.terms.scales import reach_of
from fwjax.terms.term import Term, Update

SHARE = 0.1  # of the tolerance, that the terms may use
FLOOR = 0.01  # a variable counts as at least this share of a typical one
ROUNDING = 64  # the error of a residual, in ε of its terms


class Measure(NamedTuple):
    """Of one term; or, stacked, of all."""

    residual: Array  # a norm, which is only ever compared with that of another round
    is_feasible: Array
    slack: Array  # the most that the term has bought, or has left to gain
    size: Array  # of its part of the Lagrangian
    margin: Array  # what a residual within the tolerance could buy
    stiffness: Array  # by how many times the multipliers magnify the rounding error of u


def extent_of(x: Array, units: Array) -> Array:
    return norm(x / units) / x.size**0.5


def measured(
    updates: list[tuple[Term, Array, Update]], x: Array, state: SolverState, limits: Limits
) -> Measure:
    """The size of u is that of its terms. If x tends to zero, its earlier size takes over."""
    assert state.duals is not None
    units = state.duals.units
    moves = abs(x) + FLOOR * jnp.maximum(extent_of(x, units), FLOOR * state.duals.extent) * units
    accuracy = jnp.maximum(SHARE * limits.rtol, ROUNDING * epsilon(x))
    each = [_measure(term, u, own, reach_of(term, x, moves), accuracy) for term, u, own in updates]
    return Measure(*map(jnp.stack, zip(*each, strict=True)))


def _measure(term: Term, u: Array, update: Update, sizes: Array, accuracy: Array) -> Measure:
    slopes, misses, weights = abs(update.estimate), abs(update.residual), term.weights
    sizes += FLOOR * slopes / weights  # this is left if x has always been zero
    stiffness = safe_divide(dot(weights * (slopes > 0) * sizes, sizes), dot(slopes, sizes))
    if term.is_penalty:
        size = dot(slopes + abs(term.support(u)), sizes + abs(u))
        residual = safe_divide(norm(misses), norm(sizes + abs(u)))
        return Measure(residual, jnp.bool_(True), term.slack(u, update), size, 0 * size, stiffness)
    sizes += abs(u - update.residual)
    is_feasible, size = jnp.all(misses <= accuracy * sizes), dot(slopes, sizes)
    residual = jnp.sqrt(dot(weights * misses, misses) / jnp.max(weights))
    return Measure(residual, is_feasible, dot(slopes, misses), size, accuracy * size, stiffness)


def are_met(measure: Measure, state: SolverState, evaluation: Evaluation, limits: Limits) -> Array:
    """For each term, whether it is feasible, and its slack fits in what the gap has left over."""
    value, size = abs(evaluation.shown.value), jnp.sum(measure.size)
    # A constant in f must excuse nothing.
    height = jnp.minimum(value, jnp.maximum(evaluation.height, size))
    tolerance, eps = limits.tolerance(jnp.maximum(state.first_gap, size), height), epsilon(value)
    room = jnp.clip(tolerance - state.gap, SHARE**3 * tolerance, SHARE * tolerance)
    rounding = max(ROUNDING * eps, given_epsilon(value) / 16) * measure.size + eps * value
    return measure.is_feasible & (measure.slack <= room / len(measure.size) + rounding)
