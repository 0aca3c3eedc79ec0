"""Finite bounds on every variable, from the rows of a polyhedron that is bounded.

The new bounds are wider than need be, so that none is ever active.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, repeat, when
from fwjax._support.numerics import dot, epsilon, finite_or_zero
from fwjax.sets.algorithms.dual_simplex import Bounds, minimise_linear
from fwjax.sets.algorithms.tableau import Tableau, with_best_basis

ROUNDS = 2  # of propagation: from the rows to the variables, and from those to the slacks
GROWTH = 1e3  # of the trial bound on the one-sided variables
MAX_TRIALS = 5  # a set that reaches every trial bound counts as unbounded


def implied_bounds(rows: Array, totals: Array, bounds: Bounds) -> Bounds:
    """Bounds that hold wherever rows @ w = totals; not finite if that set is unbounded.

    The last columns of `rows` are those of the identity.
    """
    tight = repeat(ROUNDS, lambda _, old: _propagated(rows, totals, old), bounds)
    if len(rows) > 1:  # propagation finds all that a single row implies
        is_finite = jnp.all(tight[1] - tight[0] < jnp.inf)
        tight = when(~is_finite, lambda old: _by_linear_program(rows, totals, old), tight)
    margin = abs(tight[1] - tight[0])
    return jnp.maximum(bounds[0], tight[0] - margin), jnp.minimum(bounds[1], tight[1] + margin)


def _propagated(rows: Array, totals: Array, bounds: Bounds) -> Bounds:
    """Each row bounds each of its variables, given the bounds of its others."""
    lower, upper = bounds

    def most_of_term(rows: Array, totals: Array) -> Array:
        least = jnp.where(rows > 0, rows * lower, jnp.where(rows < 0, rows * upper, 0))
        is_infinite, finite = ~jnp.isfinite(least), finite_or_zero(least)
        rounding = 16 * epsilon(rows) * (abs(totals) + jnp.sum(abs(finite), axis=1))
        most = (totals + rounding - jnp.sum(finite, axis=1))[:, None] + finite
        return jnp.where(jnp.sum(is_infinite, axis=1, keepdims=True) > is_infinite, jnp.inf, most)

    ends = most_of_term(rows, totals) / rows, -most_of_term(-rows, -totals) / rows
    highest = jnp.where(rows > 0, ends[0], jnp.where(rows < 0, ends[1], jnp.inf))
    lowest = jnp.where(rows > 0, ends[1], jnp.where(rows < 0, ends[0], -jnp.inf))
    return jnp.clip(lowest.max(0), lower, upper), jnp.clip(highest.min(0), lower, upper)


class _Trial(NamedTuple):
    bound: Array
    largest_sum: Array
    number: Array


def _by_linear_program(rows: Array, totals: Array, bounds: Bounds) -> Bounds:
    """Maximise the sum of the one-sided variables' distances to their bounds, which bounds each.

    The variables with no bound at all follow from the others, if they can all be basic.
    """
    lower, upper = bounds
    has_lower, has_upper = lower > -jnp.inf, upper < jnp.inf
    is_free, side = ~has_lower & ~has_upper, has_lower.astype(rows.dtype) - has_upper
    anchor, ones = finite_or_zero(jnp.where(has_lower, lower, upper)), jnp.ones_like(lower)
    tableau = with_best_basis(Tableau.of_slacks(rows), ones, ones * is_free, ones * is_free)
    rounding = 4 * epsilon(rows) * (abs(totals) + dot(abs(rows), abs(anchor)))

    def within(distance: Array) -> Bounds:
        far = anchor + side * distance
        return jnp.where(side < 0, far, lower), jnp.where(side > 0, far, upper)

    def attempt(last: _Trial) -> _Trial:
        bound = GROWTH * last.bound
        found = minimise_linear(-side, rows, totals, within(bound), rounding, tableau)
        total = jnp.sum(side * (found.point - anchor))
        is_inside = ~found.is_empty & (total < bound / 2)
        return _Trial(bound, jnp.where(is_inside, total, jnp.inf), last.number + 1)

    size = jnp.maximum(jnp.max(abs(totals)), jnp.max(abs(anchor)))
    start = _Trial(jnp.where(size > 0, size, 1), jnp.full_like(size, jnp.inf), jnp.int32(0))
    end = loop(lambda t: ~(t.largest_sum < jnp.inf) & (t.number < MAX_TRIALS), attempt, start)
    bounds = within(end.largest_sum + epsilon(size) * end.bound)
    return _propagated(tableau.entries, dot(tableau.inverse, totals), bounds)
