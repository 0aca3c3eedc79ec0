"""Minimise a quadratic over bounds and one row, which scaling turns into a fixed sum.

Pairwise steps cost one row of the matrix each, and on a well-conditioned problem they finish the
job. When they are slow, an active-set method takes over on the face that they have found: solve
Newton's equations there, walk towards the solution, fix the variable that blocks the way, and solve
again. That is the minor cycle of Wolfe, "Finding the Nearest Point in a Polytope".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.cholesky import FIRST_DAMPING, raised_damping, solve_on_face
from fwjax._support.control import loop, rarely, when
from fwjax._support.cpu import sequential_vmap
from fwjax._support.numerics import argmin, dot, epsilon, fused_reduce, safe_divide
from fwjax._support.rare import Rare
from fwjax.qp.constraints import QuadraticProgram
from fwjax.qp.pairwise import STEPS_PER_VARIABLE, Point, pairwise_steps
from fwjax.qp.tolerance import InnerTolerance

SPARE_ITERATIONS = 16  # beyond one for each variable that may have to leave the face


class FixedSum(NamedTuple):
    """Minimise ⟨slopes, d⟩ + ½⟨d, matrix d⟩ for −below ≤ d ≤ above, where d sums to zero.

    The last two fields are None on a simplex, whose program is then a third shorter.
    """

    matrix: Array
    slopes: Array
    below: Array
    above: Array | None = None
    in_sum: Array | None = None  # the other variables have only their bounds

    def room(self, shift: Array) -> tuple[Array, Array | float]:
        return self.below + shift, jnp.inf if self.above is None else self.above - shift

    def room_of_pairs(self, shift: Array) -> tuple[Array, Array | None]:
        """Bounds that hold the variables outside the sum at `shift`."""
        if self.in_sum is None or self.above is None:
            return self.below, self.above
        return jnp.where(self.in_sum, self.below, -shift), jnp.where(self.in_sum, self.above, shift)


class _ActiveSetLoop(NamedTuple):
    point: Point
    blocked: Array  # the last Newton step ended on the boundary, so another follows at once
    damping: Array  # the ridge on Newton's equations, in units of their rounding error
    iterations: Array
    running: Array


def solver(program: QuadraticProgram, gap: Array) -> Callable[[InnerTolerance], Array]:
    """From a tolerance to the shift. The scaling is done once for a batch that shares it."""
    (row,) = program.rows
    units = jnp.where(row == 0, 1, row)
    ends = -program.below * units, program.above * units
    matrix, slopes = program.matrix / units / units[:, None], program.slopes / units
    problem = FixedSum(matrix, slopes, -jnp.minimum(*ends), jnp.maximum(*ends), row != 0)
    # The gap falls about in proportion to the measure that pairwise steps test.
    ratio = safe_divide(_largest_difference(problem, Point(0 * slopes, slopes)), gap)

    def solve(tolerance: InnerTolerance) -> Array:
        shift = minimise(problem, tolerance.scaled(ratio))
        unscaled = jnp.where(shift == ends[1], program.above, shift / units)
        return jnp.where(shift == 0, 0, jnp.where(shift == ends[0], -program.below, unscaled))

    return solve


@sequential_vmap
def minimise(problem: FixedSum, tolerance: InnerTolerance) -> Array:
    """A shift at which no two slopes differ by more than the tolerance, where that would help."""
    size = len(problem.slopes)

    def iteration(state: _ActiveSetLoop) -> _ActiveSetLoop:
        budget = jnp.where(state.blocked, 0, STEPS_PER_VARIABLE * size)
        room = problem.room_of_pairs(state.point.shift)
        point, gap = pairwise_steps(problem.matrix, room, state.point, tolerance, budget)
        if problem.in_sum is not None:
            point, gap = rarely(
                Rare.OTHER_SOLVER,
                ~jnp.all(problem.in_sum),
                lambda own: _step_outside_sum(problem, own[0], ~state.blocked),
                (point, gap),
            )
        running = (gap > tolerance.required) & (state.iterations < size + SPARE_ITERATIONS)
        state = when(running, lambda own: _newton_step(problem, own), state._replace(point=point))
        return state._replace(iterations=state.iterations + 1, running=running)

    start = _ActiveSetLoop(
        point=Point(jnp.zeros_like(problem.slopes), problem.slopes),
        blocked=jnp.bool_(False),
        damping=jnp.full_like(tolerance.required, FIRST_DAMPING),
        iterations=jnp.int32(0),
        running=jnp.bool_(True),
    )
    return loop(lambda state: state.running, iteration, start).point.shift


def _largest_difference(problem: FixedSum, point: Point) -> Array:
    """Between two slopes in the sum, or from zero outside it, where the bounds allow a move."""
    (below, above), slopes, in_sum = problem.room(point.shift), point.slopes, problem.in_sum
    rising, falling = jnp.where(above > 0, slopes, jnp.inf), jnp.where(below > 0, -slopes, jnp.inf)
    inside = [jnp.where(jnp.asarray(in_sum), own, jnp.inf) for own in (rising, falling)]
    outside = jnp.where(jnp.asarray(in_sum), 0, jnp.minimum(rising, falling))
    lowest, minus_highest, alone = fused_reduce(minima=(*inside, outside))
    return jnp.maximum(jnp.maximum(-minus_highest - lowest, -alone), 0)


def _step_outside_sum(problem: FixedSum, point: Point, may_move: Array) -> tuple[Point, Array]:
    """A projected gradient step in the variables that no pair moves; and the difference left."""
    matrix, is_outside = problem.matrix, ~jnp.asarray(problem.in_sum)
    below, above = problem.room(point.shift)
    # Pairwise steps subtract a constant from all slopes, which is wrong for these.
    slopes = jnp.where(is_outside, problem.slopes + dot(matrix, point.shift), point.slopes)
    lengths = safe_divide(abs(slopes), jnp.diagonal(matrix), jnp.inf)
    lengths = jnp.minimum(lengths, jnp.where(slopes > 0, below, above))
    direction = jnp.where(is_outside & may_move, -jnp.sign(slopes) * lengths, 0)
    moved = _along(problem, Point(point.shift, slopes), direction, -slopes * direction)[0]
    return moved, _largest_difference(problem, moved)


def _newton_step(problem: FixedSum, state: _ActiveSetLoop) -> _ActiveSetLoop:
    """Walk towards the minimum on the current face, until a variable reaches a bound."""
    matrix, (shift, slopes) = problem.matrix, state.point
    (below, above), diagonal = problem.room(shift), abs(jnp.diagonal(matrix))
    in_sum = True if problem.in_sum is None else problem.in_sum
    is_free = (below > 0) & (above > 0)
    # The sum is fixed, so one variable, the pivot, is eliminated. That with the least curvature
    # adds the least rounding error to the reduced matrix.
    pivot = argmin(jnp.where(is_free & in_sum, diagonal, jnp.inf)).astype(jnp.uint32)
    is_pivot = (jnp.arange(len(matrix), dtype=jnp.uint32) == pivot) & in_sum
    free, row, follows = is_free & ~is_pivot, matrix[pivot], in_sum * jnp.ones_like(slopes)
    reduced = matrix - row[:, None] * follows - follows[:, None] * (row - row[pivot] * follows)
    descent = jnp.where(free, slopes[pivot] * follows - slopes, 0)
    # The ridge handles dependent variables. Its last term bounds the step where f is linear.
    width = 1 if problem.above is None else below + above
    sizes = diagonal + diagonal[pivot] * follows + safe_divide(abs(descent), width)
    solution = solve_on_face(reduced, free, state.damping * epsilon(matrix) * sizes, descent)
    direction = jnp.where(is_pivot, -jnp.sum(solution * follows), solution)
    point, blocked = _along(problem, state.point, direction, descent * solution)
    damping = raised_damping(state.damping, solution)
    return state._replace(point=point, blocked=blocked, damping=damping)


def _along(problem: FixedSum, start: Point, direction: Array, gains: Array) -> tuple[Point, Array]:
    """The exact step, whose slope is minus the sum of the `gains`; and whether a bound ends it."""
    (below, above), hvp = problem.room(start.shift), dot(problem.matrix, direction)
    limits = safe_divide(jnp.where(direction < 0, below, above), abs(direction), jnp.inf)
    decrease_rate, curvature, limit = fused_reduce(sums=(gains, direction * hvp), minima=(limits,))
    size = jnp.minimum(safe_divide(decrease_rate, curvature, jnp.inf), limit)
    descends = (decrease_rate > 0) & (size < jnp.inf)
    bound = -problem.below
    if problem.above is not None:
        bound = jnp.where(direction < 0, bound, problem.above)
    shift = jnp.where(limits <= size, bound, start.shift + size * direction)
    slopes = start.slopes + jnp.where(descends, size * hvp, 0)
    return Point(jnp.where(descends, shift, start.shift), slopes), descends & (limit <= size)
