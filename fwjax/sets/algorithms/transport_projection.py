"""The projection on {X ≥ 0 with given row and column sums}, in a diagonal metric.

The X that minimises Σ (X − y)² / steps is max(y − steps · prices, 0), where the price of an entry
adds the multipliers of its row and its column. A semismooth Newton method on the dual finds them
(Li, Sun and Toh, "On the Efficient Computation of a Generalized Jacobian of the Projector over the
Birkhoff Polytope"). Marginals and prices list the rows first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop, select, when
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    finite_or_zero,
    fused_reduce,
    power_of_two,
    safe_divide,
)
from fwjax.sets.algorithms.bipartite import Laplacian, marginals_of, sides, spread

TARGET = 4  # the relative error of a marginal at which the search ends, in epsilons
INACTIVE_WEIGHT = 0.1  # see `_weights`
# The whole Newton step is taken, or a line search ends, once the dual's slope is this much smaller.
WHOLE_STEP_SLOPE = 0.75
SEARCH_SLOPE = 0.25
MAX_TRIALS = 40  # of a line search
MAX_DETOUR = 64  # see `_has_drifted`
MAX_STALLS = 32  # steps that may be spent on marginals far below the largest


class Memory(NamedTuple):
    """What a projection leaves for the next one to start from."""

    prices: Array
    largest_step: Array  # of the metric that the prices belong to

    @classmethod
    def empty(cls, marginals: Array) -> "Memory":
        return cls(jnp.zeros_like(marginals), jnp.zeros_like(marginals[0]))


class Result(NamedTuple):
    x: Array  # NaN if the search failed
    memory: Memory
    iterations: Array


class _Problem(NamedTuple):
    """The data, scaled so that the largest marginal and a middling step are about 1."""

    y: Array
    steps: Array  # zero, as is y, in the rows and columns without mass
    marginals: Array


class _Dual(NamedTuple):
    prices: Array
    # y − steps · prices. It is updated rather than recomputed, so that its positive entries keep
    # their digits however large y and the prices are.
    shifted: Array
    excess: Array  # of the row and column sums over the marginals


class _Search(NamedTuple):
    dual: _Dual
    peaks: Array  # the largest magnitude of each shifted entry since it was computed from y
    running: Array
    stalls: Array  # steps that ended at a feasible matrix but did not halve the error
    iteration: Array


def allowed_excess(marginals: Array) -> Array:
    """By how much the sums of a feasible matrix may miss each marginal."""
    # A small marginal can inherit the rounding error of a large one that it shares an entry with.
    return feasibility_tol(marginals) * marginals + 8 * epsilon(marginals) * marginals.max()


def project(
    y: Array, steps: Array, marginals: Array, memory: Memory, max_iterations: int
) -> Result:
    """The projection of the matrix `y`, without derivatives. The totals must agree to rounding.

    A `y` near the last one takes one or two iterations, and one near the set about ten. Far away
    the problem is a linear program, and takes about one for each row and column. It can fail if
    the prices must move entries whose steps differ by more than about 1/ε².
    """
    y, steps, marginals, memory = lax.stop_gradient((y, steps, marginals, memory))
    has_mass = jnp.minimum(*sides(marginals, y)) > 0
    y, steps = jnp.where(has_mass, y, 0), jnp.where(has_mass, steps, 0)
    mass, step = power_of_two(marginals.max()), _middle_step(steps)
    problem = _Problem(y / mass, steps / step, marginals / mass)
    # If the steps were multiplied by a factor, the prices stay as they were if y is a gradient
    # step of the new length, and are divided by that factor if y is the same.
    growth = safe_divide(steps.max(), memory.largest_step, 1)
    guess = memory.prices * (step / mass)
    end = _newton_method(problem, _start(problem, guess, guess / growth), max_iterations)
    x = _without_rounding_noise(problem, end.dual.shifted)
    found = jnp.all(abs(marginals_of(x) - problem.marginals) <= allowed_excess(problem.marginals))
    found &= jnp.isfinite(y + steps).all() & ~_has_drifted(problem, end)
    prices = jnp.where(found, finite_or_zero(end.dual.prices * (mass / step)), 0)
    memory = Memory(prices, finite_or_zero(steps.max()))
    return Result(jnp.where(found, x * mass, jnp.nan), memory, end.iteration)


def project_once(y: Array, steps: Array, marginals: Array) -> Result:
    """`project` with no memory, and with patience, as no other attempt follows."""
    return project(y, steps, marginals, Memory.empty(marginals), 200 + 10 * len(marginals))


def _middle_step(steps: Array) -> Array:
    """A unit for the steps, in which both they and their inverses are far from overflow."""
    largest = steps.max()
    least = jnp.where(steps > 0, steps, largest).min()
    return power_of_two(jnp.sqrt(least) * jnp.sqrt(largest))


def _dual(problem: _Problem, prices: Array, shifted: Array) -> _Dual:
    return _Dual(prices, shifted, marginals_of(jnp.maximum(shifted, 0)) - problem.marginals)


def _dual_at(problem: _Problem, prices: Array) -> _Dual:
    return _dual(problem, prices, problem.y - problem.steps * spread(prices, problem.y))


def _error(problem: _Problem, dual: _Dual) -> Array:
    """The largest relative error of a marginal."""
    return safe_divide(abs(dual.excess), problem.marginals).max()


def _start(problem: _Problem, first: Array, second: Array) -> _Dual:
    """The better of two guesses at the prices, or a cold start if both are far off."""
    duals = [_dual_at(problem, prices) for prices in (first, second)]
    misses = [abs(dual.excess).sum() for dual in duals]
    is_near = jnp.minimum(*misses) < problem.marginals.sum() / 2
    return when(~is_near, lambda _: _cold_start(problem), select(misses[0] < misses[1], *duals))


def _cold_start(problem: _Problem) -> _Dual:
    """Price each row, then each column, so that no entry has over half of what it can hold."""
    y, steps, marginals = problem
    shares = jnp.minimum(*sides(marginals, y)) / 2

    def highest_price(shifted: Array, axis: int) -> Array:
        return finite_or_zero(safe_divide(shifted - shares, steps, -jnp.inf).max(axis))

    rows = highest_price(y, 1)
    columns = highest_price(y - steps * rows[:, None], 0)
    return _dual_at(problem, jnp.concatenate([rows, columns]))


def _newton_method(problem: _Problem, start: _Dual, max_iterations: int) -> _Search:
    target = TARGET * epsilon(problem.y)

    def iterate(search: _Search) -> _Search:
        dual = _newton_step(problem, search.dual)
        error = _error(problem, dual)
        is_feasible = jnp.all(abs(dual.excess) <= allowed_excess(problem.marginals) / 2)
        stalls = search.stalls + (is_feasible & (error > _error(problem, search.dual) / 2))
        has_stalled = is_feasible & (stalls >= jnp.where(error > 4 * target, MAX_STALLS, 1))
        running = (error > target) & (error < jnp.inf) & ~has_stalled
        peaks = jnp.maximum(search.peaks, abs(dual.shifted))
        new = _Search(dual, peaks, running, stalls, search.iteration + 1)
        return when(~running & _has_drifted(problem, new), refreshed, new)

    def refreshed(search: _Search) -> _Search:
        return begin(_dual_at(problem, search.dual.prices), search.iteration)

    def begin(dual: _Dual, iteration: Array) -> _Search:
        running = _error(problem, dual) > target
        return _Search(dual, abs(dual.shifted), running, jnp.int32(0), iteration)

    first = begin(start, jnp.int32(0))
    return loop(lambda search: search.running & (search.iteration < max_iterations), iterate, first)


def _has_drifted(problem: _Problem, search: _Search) -> Array:
    """Whether an entry lost digits on a detour through values far larger than its own."""
    return jnp.any(search.peaks > MAX_DETOUR * (1 + abs(problem.y) + abs(search.dual.shifted)))


def _newton_step(problem: _Problem, dual: _Dual) -> _Dual:
    excess = _removable_excess(problem, dual.excess)
    prices, sums = Laplacian.of(_weights(problem, dual.shifted, excess)).solve(excess)
    move = problem.steps * sums

    def moved(size: Array | float) -> _Dual:
        return _dual(problem, dual.prices + size * prices, dual.shifted - size * move)

    def searched(_: _Dual) -> _Dual:
        return moved(_line_search(dual.shifted, move, sums, slope))

    whole, slope = moved(1.0), dot(prices, excess)
    last_slope = slope + dot(prices, whole.excess - dual.excess)
    is_good = abs(last_slope) <= WHOLE_STEP_SLOPE * slope
    is_good |= _error(problem, whole) <= 64 * epsilon(slope)
    return when(~is_good, searched, whole)


def _removable_excess(problem: _Problem, excess: Array) -> Array:
    """The excess without its rounding error, which would drown that of the small marginals."""
    marginals = problem.marginals
    excess = jnp.where(abs(excess) > epsilon(excess) * marginals, excess, 0)
    # No prices can change the total of the rows without that of the columns.
    signs = jnp.where(jnp.arange(len(excess)) < len(problem.y), 1, -1).astype(excess.dtype)
    return excess - signs * marginals * safe_divide(dot(signs, excess), marginals.sum())


def _weights(problem: _Problem, shifted: Array, excess: Array) -> Array:
    """How fast each entry falls with its price, for the Newton equations.

    For an entry at zero the true rate is zero, which can leave the equations without a solution.
    It gets a fraction of the slope of the secant to where it would carry the excess of its row or
    column. That vanishes with the excess, and unlike a multiple of the identity it has no units.
    """
    wanted = jnp.minimum(*sides(abs(excess), shifted))
    secant = INACTIVE_WEIGHT / sum(shifted.shape) * safe_divide(wanted, wanted - shifted)
    return problem.steps * jnp.where(shifted > 0, 1, secant)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    size: Array
    reach: Array  # the factor by which to look further while one end is open
    found: Array
    trials: Array


def _line_search(shifted: Array, move: Array, sums: Array, first_slope: Array) -> Array:
    """A step near the best, which can be many orders of magnitude longer or shorter than 1.

    The dual's slope is piecewise linear. Newton's method finds its zero, guarded by bisection.
    """

    def narrow(last: _Bracket) -> _Bracket:
        moved = shifted - last.size * move
        change, curvature = fused_reduce(
            sums=(
                (jnp.maximum(moved, 0) - jnp.maximum(shifted, 0)) * sums,
                jnp.where(moved > 0, move * sums, 0),
            )
        )
        slope = first_slope + change
        low = jnp.where(slope > 0, last.size, last.low)
        high = jnp.where(slope > 0, last.high, last.size)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / last.reach)
        middle = jnp.where(high < jnp.inf, middle, low * last.reach)
        newton = last.size + slope / curvature
        use_newton = (low < newton) & (newton < high) & (last.trials % 3 < 2)
        found = abs(slope) <= SEARCH_SLOPE * first_slope
        size = jnp.where(found, last.size, jnp.where(use_newton, newton, middle))
        return _Bracket(low, high, size, jnp.minimum(4 * last.reach, 2**16), found, last.trials + 1)

    one = jnp.ones_like(first_slope)
    start = _Bracket(0 * one, jnp.inf * one, one, 4 * one, ~(first_slope > 0), jnp.int32(0))
    end = loop(lambda last: ~last.found & (last.trials < MAX_TRIALS), narrow, start)
    return jnp.where(end.found, end.size, end.low)


def _without_rounding_noise(problem: _Problem, shifted: Array) -> Array:
    """max(shifted, 0), with zeros also for the entries that are rounding errors of the sums."""
    weights = jnp.where(shifted > 0, problem.steps, 0)
    heaviest = jnp.maximum(weights.max(1, keepdims=True), weights.max(0))
    # An entry with a far shorter step takes up less of those errors, and may be tiny by right.
    share = jnp.minimum(safe_divide(weights, heaviest) * epsilon(shifted) ** (-1 / 3), 1)
    noise = TARGET * epsilon(shifted) * share * jnp.minimum(*sides(problem.marginals, shifted))
    return jnp.where(shifted <= noise, 0, shifted)
