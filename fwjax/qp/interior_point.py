"""Minimise a quadratic over bounds and rows in about a dozen factorisations, for an accelerator.

The method is that of Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method". Its
iterates never reach a bound, so a last phase puts the variables that approach one exactly on it,
and solves for the others. The answer is checked, as rounding or negative curvature can spoil it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.cholesky import solver_of
from fwjax._support.control import loop
from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.qp.constraints import QuadraticProgram
from fwjax.qp.tolerance import EARLY_REDUCTION, InnerTolerance

MAX_ITERATIONS = 40
MAX_FACES = 8
TO_BOUNDARY = 0.995  # a step goes this share of the way to the nearest bound
LEAST_REDUCTION = 1e-4  # of the gap, before it shows which variables approach a bound
RIDGE = 8  # on Newton's equations, in units of their rounding error


class _Interior(NamedTuple):
    """An iterate, or a step. Arrays of two rows hold the lower bounds first, then the upper."""

    shift: Array
    row_multipliers: Array
    room: Array  # the distance to each bound
    multipliers: Array  # of the bounds


class _InteriorLoop(NamedTuple):
    point: _Interior
    approaches: Array  # whether the last step went towards each bound
    iterations: Array
    running: Array


class _FaceLoop(NamedTuple):
    shift: Array
    row_multipliers: Array
    free: Array
    iterations: Array
    left_face: Array  # the last step took a free variable beyond a bound


def interior_point(program: QuadraticProgram, tolerance: InnerTolerance) -> tuple[Array, Array]:
    """A shift, and whether it is feasible and has reduced the gap enough."""
    gap = program.gap(jnp.zeros_like(program.slopes), program.slopes)
    needed, eps = (tolerance.required < jnp.inf) & (gap > 0), epsilon(gap)
    target = jnp.clip(tolerance.required, eps * gap, LEAST_REDUCTION * gap)
    end = _follow_central_path(program, gap, target, needed)
    face = _onto_face(program, end, needed)

    # The solver's next step refines a rough answer, unless it asks for more than the dtype holds:
    # then it has stopped making progress.
    rough = jnp.where(tolerance.required < eps * gap, 0, EARLY_REDUCTION * gap)
    enough = jnp.maximum(tolerance.required, rough)
    solved = ~face.left_face & program.is_solved(face.shift, face.row_multipliers, enough)
    return jnp.where(needed & solved, face.shift, 0), solved | ~needed


def _newton_solver(program: QuadraticProgram, free: Array, barrier: Array) -> Callable:
    """The map from (a, b) to the (d, y) with (matrix + barrier) d + rowsᵀ y = a and rows d = b.

    Only the `free` variables move.
    """
    matrix, rows = program.matrix, jnp.where(free, program.rows, 0)
    diagonal, eps = abs(jnp.diagonal(matrix)), epsilon(matrix)
    # A multiple of rowsᵀ rows changes no solution, and gives curvature to a slack. It is kept so
    # small that it takes no digits from the other variables.
    counts = (diagonal > 0) & (rows != 0)
    penalty = jnp.min(jnp.where(counts, safe_divide(diagonal, rows**2), jnp.inf), axis=1)
    penalty = jnp.where(penalty < jnp.inf, penalty, 0)
    matrix = jnp.where(free[:, None] & free, matrix + dot(rows.T * penalty, rows), 0)
    for_shift = solver_of(matrix + jnp.diag(jnp.where(free, barrier + RIDGE * eps * diagonal, 1)))
    responses = for_shift(rows.T)
    schur = dot(rows, responses)
    is_used = jnp.diagonal(schur) > 0
    for_rows = solver_of(schur + jnp.diag(jnp.where(is_used, RIDGE * eps * jnp.diagonal(schur), 1)))

    def solve(right: Array, row_right: Array) -> tuple[Array, Array]:
        step, multipliers = for_shift(jnp.where(free, right, 0)), 0 * row_right
        for _ in range(2 if len(rows) else 0):  # the second pass removes the first's rounding
            change = for_rows(jnp.where(is_used, dot(rows, step) - row_right, 0))
            step, multipliers = step - dot(responses, change), multipliers + change
        return step, multipliers + penalty * row_right

    return solve


def _start(program: QuadraticProgram, gap: Array) -> _Interior:
    """Zero, moved inwards by as much as changes the quadratic by a fixed share of the gap."""
    below, above = program.below, program.above
    product = gap / len(below)
    rate = abs(program.slopes) + jnp.sqrt(product) * jnp.sqrt(abs(jnp.diagonal(program.matrix)))
    inset = jnp.minimum(safe_divide(product, rate, jnp.inf), (below + above) / 2)
    shift = jnp.clip(0, inset - below, above - inset)
    room = jnp.maximum(jnp.stack([below + shift, above - shift]), inset)
    row_multipliers = jnp.zeros_like(gap, shape=len(program.rows))
    return _Interior(shift, row_multipliers, room, safe_divide(product, room))


def _follow_central_path(
    program: QuadraticProgram, gap: Array, target: Array, needed: Array
) -> _InteriorLoop:
    """Predictor-corrector steps, until the sum of room times multiplier is at most `target`."""
    movable = program.below + program.above > 0
    signs = np.array([[1], [-1]], gap.dtype)

    def longest(point: _Interior, step: _Interior) -> Array:
        by_room = safe_divide(-step.room, point.room)
        by_multipliers = safe_divide(-step.multipliers, point.multipliers)
        return safe_divide(1, jnp.max(jnp.maximum(by_room, by_multipliers)), jnp.inf)

    def moved(point: _Interior, step: _Interior, size: Array) -> _Interior:
        return _Interior(*(old + size * change for old, change in zip(point, step, strict=True)))

    def duality_gap(point: _Interior) -> Array:
        return jnp.sum(point.room * point.multipliers)

    def iteration(last: _InteriorLoop) -> _InteriorLoop:
        point = last.point
        barrier = safe_divide(point.multipliers, point.room)
        solve = _newton_solver(program, movable, jnp.sum(barrier, axis=0))
        slopes = program.slopes_at(point.shift, point.row_multipliers)

        def towards(products: Array) -> _Interior:
            """Newton's step to the point at which room times multiplier has these values."""
            wanted = safe_divide(products, point.room)
            shift, row_multipliers = solve(
                wanted[0] - wanted[1] - slopes, -dot(program.rows, point.shift)
            )
            multipliers = wanted - point.multipliers - barrier * signs * shift
            return _Interior(shift, row_multipliers, signs * shift, multipliers)

        predictor, present = towards(jnp.zeros_like(point.room)), duality_gap(point)
        predicted = duality_gap(moved(point, predictor, jnp.minimum(longest(point, predictor), 1)))
        centre = (predicted / present) ** 3 * present / (2 * jnp.sum(movable, dtype=gap.dtype))
        step = towards(centre - predictor.room * predictor.multipliers)
        new = moved(point, step, jnp.minimum(TO_BOUNDARY * longest(point, step), 1))
        # Near a bound that holds, the room falls faster than the multiplier, whatever their units.
        approaches = safe_divide(new.room, point.room) < safe_divide(
            new.multipliers, point.multipliers
        )
        running = (duality_gap(new) > target) & (last.iterations + 1 < MAX_ITERATIONS)
        return _InteriorLoop(new, approaches, last.iterations + 1, running)

    start = _start(program, gap)
    first = _InteriorLoop(start, jnp.zeros_like(start.room, bool), jnp.int32(0), needed)
    return loop(lambda state: state.running, iteration, first)


def _onto_face(program: QuadraticProgram, end: _InteriorLoop, needed: Array) -> _FaceLoop:
    """Fix the variables that approach a bound, and solve for the rest until none crosses one."""
    below, above, point = program.below, program.above, end.point
    # The barrier stays as a ridge. It keeps the step short along directions without curvature.
    barrier = jnp.sum(safe_divide(point.multipliers, point.room), axis=0)

    def iteration(last: _FaceLoop) -> _FaceLoop:
        step, row_multipliers = _newton_solver(program, last.free, barrier)(
            -program.slopes_at(last.shift, last.row_multipliers), -dot(program.rows, last.shift)
        )
        shift = last.shift + step
        crosses = (shift < -below) | (shift > above)
        return _FaceLoop(
            shift=jnp.clip(shift, -below, above),
            row_multipliers=last.row_multipliers + row_multipliers,
            free=last.free & ~crosses,
            iterations=last.iterations + 1,
            left_face=jnp.any(crosses),
        )

    is_lower = point.room[0] <= point.room[1]
    fixed = jnp.where(is_lower, end.approaches[0], end.approaches[1]) | (below + above == 0)
    shift = jnp.where(fixed, jnp.where(is_lower, -below, above), point.shift)
    first = _FaceLoop(shift, point.row_multipliers, ~fixed, jnp.int32(0), needed)
    return loop(lambda face: face.left_face & (face.iterations < MAX_FACES), iteration, first)
