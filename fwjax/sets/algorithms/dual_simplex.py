"""Linear programs over finite bounds and a few rows, on the device.

With finite bounds every basis gives multipliers for the rows, and so a bound on the optimum. The
dual simplex method improves that bound until the basic variables lie within their own bounds. One
iteration may send any number of variables to their other bound. See Koberstein, "The Dual Simplex
Method, Techniques for a Fast and Stable Implementation". A single row needs only a quantile.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.bracketing import weighted_quantile
from fwjax._support.control import loop, select, when
from fwjax._support.numerics import (
    argmin,
    dot,
    epsilon,
    first_true,
    fused_reduce,
    pseudo_random,
    safe_divide,
)
from fwjax.sets.algorithms.one_row import Knapsack
from fwjax.sets.algorithms.tableau import Tableau

# The limit on the iterations for each row, and each doubling of the variables. One to three a row
# are usual. But near an optimum inside the bounds, thousands of reduced costs may nearly tie.
ITERATIONS_PER_ROW = 8
TOLERATED = 64  # a row that is missed by more than so many rounding errors proves the set empty
SUM_ERROR = 4  # the rounding error of a sum, in epsilons of its terms' total size

Bounds = tuple[Array, Array]


class LinearSolution(NamedTuple):
    point: Array
    multipliers: Array
    reduced: Array  # costs − multipliers @ rows
    is_empty: Array


class _Vertex(NamedTuple):
    tableau: Tableau
    at_upper: Array  # of the variables that are not basic


class _Loop(NamedTuple):
    vertex: _Vertex
    point: Array
    tolerated: Array  # the rows that are missed, with no variable left that could help
    is_empty: Array
    iterations: Array
    running: Array


def minimise_linear(
    costs: Array,
    rows: Array,
    totals: Array,
    bounds: Bounds,
    rounding: Array,
    tableau: Tableau | None = None,
) -> LinearSolution:
    """Minimise ⟨costs, w⟩ subject to rows @ w = totals and the `bounds`.

    The last columns of `rows` are those of the identity, and `rounding` is the error of each total.
    A variable without bounds needs several rows, and must be basic in the `tableau` to start from.
    """
    lower, upper = bounds
    if not len(rows):
        point = jnp.where(costs < 0, upper, jnp.where(costs > 0, lower, jnp.clip(0, lower, upper)))
        return LinearSolution(point, totals, costs, jnp.bool_(False))
    if len(rows) == 1:
        return _by_quantile(costs, rows[0], totals[0], bounds, rounding[0])
    tableau = Tableau.of_slacks(rows) if tableau is None else tableau
    return _by_dual_simplex(costs, rows, totals, bounds, rounding, tableau)


def _without_zeros(costs: Array, bounds: Bounds) -> Array:
    """Costs of zero become tiny and distinct, and favour the bound that is nearer to 0.

    Among many of them the simplex method could wander for long, and a vertex be needlessly far.
    """
    lower, upper = bounds
    least = jnp.min(jnp.where(costs != 0, abs(costs), jnp.inf))
    size = jnp.where(least < jnp.inf, epsilon(costs) * least, 1)
    tiny = jnp.where(abs(upper) < abs(lower), -size, size)
    return jnp.where(costs == 0, tiny * (1 + pseudo_random(costs.size, costs.dtype)), costs)


def _by_quantile(
    costs: Array, row: Array, total: Array, bounds: Bounds, rounding: Array
) -> LinearSolution:
    lower, upper = bounds
    distinct = _without_zeros(costs, bounds)
    # A variable outside the row follows its cost alone, as if its coefficient were +0.
    prices = jnp.where(row == 0, jnp.where(distinct < 0, -jnp.inf, jnp.inf), distinct / row)
    prices = jnp.where(jnp.isnan(prices), jnp.inf, prices)  # without an order the search is slow
    # Every comparison must see the very same prices, which XLA might otherwise compute twice.
    prices = lax.optimization_barrier(prices)
    emptiest = jnp.where(row < 0, upper, lower)
    fullest = jnp.where(row < 0, lower, upper)
    knapsack = Knapsack(prices, row * emptiest, row * fullest, total)

    marginal = knapsack.marginal()
    is_marginal = knapsack.indices == marginal
    is_cheaper, is_dearer = knapsack.sides(marginal)
    remainder = total - jnp.sum(knapsack.terms(marginal))
    at_bounds = jnp.where(is_cheaper, fullest, emptiest)
    point = jnp.where(is_marginal, jnp.clip(remainder / row[marginal], lower, upper), at_bounds)

    multiplier = costs[marginal] / row[marginal]
    # Rounding must leave no slope at the marginal price, as a loose bound would magnify it.
    is_tied = is_marginal | ((prices == multiplier) & (row != 0))
    reduced = jnp.where(is_tied, 0 * costs, costs - multiplier * row)

    excess = knapsack.excess(marginal, remainder)
    helps = knapsack.can_move & jnp.where(excess > 0, is_dearer, is_cheaper)
    helpers, size = fused_reduce(sums=(helps, abs(row * point)))
    error = rounding + SUM_ERROR * epsilon(point) * size
    is_empty = (helpers == 0) & (abs(excess) > TOLERATED * error)
    return LinearSolution(point, multiplier[None], reduced, is_empty)


def _by_dual_simplex(
    costs: Array, rows: Array, totals: Array, bounds: Bounds, rounding: Array, tableau: Tableau
) -> LinearSolution:
    lower, upper = bounds
    distinct = _without_zeros(costs, bounds)
    max_iterations = ITERATIONS_PER_ROW * (len(rows) + 2) * len(costs).bit_length()

    def iteration(last: _Loop) -> _Loop:
        tableau, at_upper = last.vertex
        point = jnp.where(tableau.is_basic, 0, jnp.where(at_upper, upper, lower))
        terms = tableau.entries * point
        basic = dot(tableau.inverse, totals) - jnp.sum(terms, axis=1)
        error = dot(abs(tableau.inverse), rounding)
        error += SUM_ERROR * epsilon(point) * jnp.sum(abs(terms), axis=1)
        excess = basic - jnp.clip(basic, tableau.of_basis(lower), tableau.of_basis(upper))
        is_missed = (abs(excess) > error) & ~last.tolerated
        # This is the steepest edge of the dual.
        lengths = jnp.sqrt(jnp.sum(tableau.inverse**2, axis=1))
        row = argmin(jnp.where(is_missed, -abs(excess) / lengths, 1))
        running = jnp.any(is_missed) & (last.iterations < max_iterations)
        vertex, can_help = when(
            running,
            lambda _: _leave_basis(last.vertex, row, excess[row], distinct, upper - lower),
            (last.vertex, jnp.bool_(True)),
        )
        is_empty = ~can_help & (abs(excess[row]) > TOLERATED * error[row])
        return _Loop(
            vertex=vertex,
            point=point.at[tableau.basis].set(basic - excess, mode="promise_in_bounds"),
            tolerated=last.tolerated | (~can_help & (lax.iota(row.dtype, len(rows)) == row)),
            is_empty=is_empty,
            iterations=last.iterations + 1,
            running=running & ~is_empty,
        )

    first = _Vertex(tableau, tableau.reduced(distinct) < 0)
    none = jnp.zeros_like(totals, bool)
    start = _Loop(first, jnp.zeros_like(costs), none, none[0], jnp.int32(0), ~none[0])
    end = loop(lambda state: state.running, iteration, start)

    # The tableau has gathered rounding error, so the reduced costs come from the rows themselves.
    tableau, multipliers, reduced = end.vertex.tableau, jnp.zeros_like(totals), costs
    for _ in range(2):
        correction = dot(tableau.of_basis(reduced), tableau.inverse)
        multipliers, reduced = multipliers + correction, reduced - dot(correction, rows)
    return LinearSolution(end.point, multipliers, reduced, end.is_empty)


def _leave_basis(
    vertex: _Vertex, row: Array, excess: Array, costs: Array, widths: Array
) -> tuple[_Vertex, Array]:
    """Bring the basic variable of `row` back by `excess`; and whether any variable could help.

    The cheapest helpers go all the way to their other bound, and the last one becomes basic.
    """
    tableau, at_upper = vertex
    inwards = jnp.where(at_upper, -1, 1)
    rates = jnp.sign(excess) * inwards * tableau.entries[row]
    helps = (rates > 0) & (widths > 0) & ~tableau.is_basic
    capacity = jnp.where(helps, rates * widths, 0)
    prices = safe_divide(abs(jnp.maximum(inwards * tableau.reduced(costs), 0)), rates)
    # The comparisons below must see the very prices from which the quantile was taken.
    prices = lax.optimization_barrier(prices)
    price, spent = weighted_quantile(prices, capacity, helps, abs(excess))

    tied, indices = helps & (prices == price), lax.iota(jnp.int32, len(costs))
    suffices = tied & (spent + jnp.cumsum(jnp.where(tied, capacity, 0)) >= abs(excess))
    last_tied = jnp.max(jnp.where(tied, indices, 0))
    column = jnp.where(jnp.any(suffices), first_true(suffices), last_tied)
    flips = helps & ((prices < price) | (tied & (indices < column)))
    leaves = indices == tableau.basis[row].astype(jnp.int32)
    moved = _Vertex(tableau.pivoted(row, column), jnp.where(leaves, excess > 0, at_upper ^ flips))
    return select(jnp.any(helps), moved, vertex), jnp.any(helps)
