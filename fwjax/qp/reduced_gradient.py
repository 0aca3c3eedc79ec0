"""Minimise a quadratic over bounds and a few rows, given its matrix.

This is the scheme of `one_row.py` for any rows. Cheap steps find the face, and Newton steps solve
the problem on it. Each row has a basic variable that keeps it satisfied, so a cheap step moves one
other variable, and the basic ones follow. See Murtagh and Saunders, "Large-Scale Linearly
Constrained Optimization".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.cholesky import FIRST_DAMPING, raised_damping, solve_on_face
from fwjax._support.control import loop, when
from fwjax._support.cpu import sequential_vmap
from fwjax._support.numerics import argmin, dot, epsilon, fused_reduce, safe_divide
from fwjax.qp.constraints import BoundsAndRows, QuadraticProgram
from fwjax.qp.pairwise import Point
from fwjax.qp.tolerance import InnerTolerance
from fwjax.sets.algorithms.tableau import Tableau, with_best_basis

SETTLED = 8  # the face has settled after a step for every so many variables has left it unchanged


class _Quadratic(NamedTuple):
    matrix: Array
    constraints: BoundsAndRows
    curvatures: Array  # the diagonal, with estimates where that is zero, as it is for a slack


class _ActiveSetLoop(NamedTuple):
    point: Point
    tableau: Tableau
    blocked: Array  # the last Newton step ended on the boundary, so another follows at once
    damping: Array  # the ridge on Newton's equations, in units of their rounding error
    iterations: Array
    running: Array


def solver(program: QuadraticProgram, gap: Array) -> Callable[[InnerTolerance], Array]:
    """From a tolerance to the shift. `gap` is the Frank-Wolfe gap at a shift of zero."""
    matrix, constraints = program.matrix, BoundsAndRows(*program[2:])
    problem = _Quadratic(matrix, constraints, constraints.curvatures(abs(jnp.diagonal(matrix))))

    @sequential_vmap
    def solve(tolerance: InnerTolerance) -> Array:
        start = _ActiveSetLoop(
            point=Point(jnp.zeros_like(program.slopes), program.slopes),
            tableau=Tableau.of_slacks(constraints.rows),
            blocked=jnp.bool_(False),
            damping=jnp.full_like(gap, FIRST_DAMPING),
            iterations=jnp.int32(0),
            running=gap > tolerance.required,
        )
        iteration = functools.partial(_iteration, problem, tolerance=tolerance)
        return loop(lambda state: state.running, iteration, start).point.shift

    return solve


def _iteration(
    problem: _Quadratic, state: _ActiveSetLoop, tolerance: InnerTolerance
) -> _ActiveSetLoop:
    def with_new_basis(state: _ActiveSetLoop) -> _ActiveSetLoop:
        # Basic variables of little curvature add the least rounding error to the reduced matrix.
        room = problem.constraints.room(state.point.shift)
        tableau = with_best_basis(state.tableau, lax.rsqrt(problem.curvatures), *room)
        point = state.point._replace(slopes=tableau.reduced(state.point.slopes))
        return state._replace(point=point, tableau=tableau)

    # Cheap steps and Newton steps take turns, and each begins with a new basis.
    size, state = len(problem.matrix), with_new_basis(state)
    wants_newton = state.blocked | (state.iterations % 2 == 1)
    state = when(wants_newton, lambda old: _newton_step(problem, old), state)
    state = when(~wants_newton, lambda old: _coordinate_steps(problem, old, tolerance), state)
    # A blocked Newton step counts twice, so that cheap steps come next once one gets through.
    iterations = state.iterations + jnp.where(state.blocked, 2, 1)
    return state._replace(
        iterations=iterations, running=state.running & (iterations < 2 * size + 32)
    )


class _CoordinateLoop(NamedTuple):
    point: Point
    tableau: Tableau
    entering: Array  # the variable that moves next
    gap: Array
    steps: Array
    steps_on_face: Array


def _coordinate_steps(
    problem: _Quadratic, start: _ActiveSetLoop, tolerance: InnerTolerance
) -> _ActiveSetLoop:
    """Exact steps along one variable at a time, until the gap is small or the face has settled."""
    matrix, constraints, curvatures = problem
    size, count = len(matrix), len(constraints.rows)
    indices = lax.iota(jnp.int32, size)

    def state_at(point: Point, tableau: Tableau, steps: Array, on_face: Array) -> _CoordinateLoop:
        below, above = constraints.room(point.shift)
        rate, room = abs(point.slopes), jnp.where(point.slopes > 0, below, above)
        entering, gap = _argmax_and_sum(rate * jnp.minimum(rate / curvatures, room), rate * room)
        return _CoordinateLoop(point, tableau, entering, gap, steps, on_face)

    def step(state: _CoordinateLoop) -> _CoordinateLoop:
        (shift, slopes), tableau, entering = state.point, state.tableau, state.entering
        sign, column = -jnp.sign(slopes[entering]), tableau.entries[:, entering]
        basis = tableau.basis.astype(jnp.int32)
        direction = (indices == entering) - tableau.combined(
            column, lambda i: (basis[i, None] == indices).astype(column.dtype)
        )
        hvp = matrix[entering] - tableau.combined(column, lambda i: matrix[tableau.basis[i]])
        direction, hvp = sign * direction, sign * hvp
        limits = constraints.limits(shift, direction)
        curvature, limit = fused_reduce(sums=(direction * hvp,), minima=(limits,))
        length = jnp.minimum(safe_divide(abs(slopes[entering]), curvature, jnp.inf), limit)
        if count:
            # Of the basic variables that reach a bound, the one that moves fastest leaves.
            blocks = tableau.of_basis(limits) <= length
            row = argmin(jnp.where(blocks, -abs(column), 1))
            pivots = blocks[row] & (limits[entering] > length)
            tableau = when(pivots, lambda old: old.pivoted(row, entering), tableau)
        below, above = constraints.room(shift)
        same_face = (length < limit) & (below[entering] > 0) & (above[entering] > 0)
        moved = Point(
            constraints.advanced(shift, direction, length, limits),
            tableau.reduced(slopes + length * hvp),
        )
        on_face = jnp.where(same_face, state.steps_on_face + 1, 0)
        return state_at(moved, tableau, state.steps + 1, on_face)

    def is_running(state: _CoordinateLoop) -> Array:
        has_time = (state.steps < 4 * size) & (state.steps_on_face <= size // SETTLED)
        return (state.gap > tolerance.required) & has_time

    end = loop(is_running, step, state_at(start.point, start.tableau, jnp.int32(0), jnp.int32(0)))
    return start._replace(
        point=end.point, tableau=end.tableau, running=end.gap > tolerance.required
    )


def _argmax_and_sum(values: Array, terms: Array) -> tuple[Array, Array]:
    """Both in one reduction."""

    def joined(a: tuple, b: tuple) -> tuple:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1]), a[2] + b[2]

    zero = values.dtype.type(0)
    operands = values, lax.iota(jnp.int32, len(values)), terms
    return lax.reduce(operands, (zero - 1, np.int32(0), zero), joined, (0,))[1:]


def _newton_step(problem: _Quadratic, state: _ActiveSetLoop) -> _ActiveSetLoop:
    """Walk towards the minimum on the current face, until a variable reaches a bound."""
    (matrix, constraints, _), (shift, slopes), tableau = problem, state.point, state.tableau
    below, above = constraints.room(shift)
    free = (below > 0) & (above > 0) & ~tableau.is_basic
    # A basic variable that is at a bound may block the step, and cheap steps then exchange it.
    reduced, sizes, entries = matrix, abs(jnp.diagonal(matrix)), tableau.entries
    if len(entries):
        half = matrix - dot(entries.T, tableau.of_basis(matrix))
        reduced = half - dot(tableau.of_basis(half.T).T, entries)
        sizes += dot(tableau.of_basis(sizes), entries**2)
    descent = jnp.where(free, -slopes, 0)
    # The ridge handles dependent variables. Its last term bounds the step where f is linear.
    ridge = state.damping * epsilon(matrix) * (sizes + safe_divide(abs(descent), below + above))
    solution = solve_on_face(reduced, free, ridge, descent)
    direction = tableau.completed(solution)

    hvp, limits = dot(matrix, direction), constraints.limits(shift, direction)
    decrease_rate, curvature, limit = fused_reduce(
        sums=(descent * solution, direction * hvp), minima=(limits,)
    )
    size = jnp.minimum(safe_divide(decrease_rate, curvature, jnp.inf), limit)
    descends = (decrease_rate > 0) & (size < jnp.inf) & (size > 0)
    return state._replace(
        point=Point(
            jnp.where(descends, constraints.advanced(shift, direction, size, limits), shift),
            slopes + jnp.where(descends, size * hvp, 0),
        ),
        blocked=descends & (limit <= size),
        damping=raised_damping(state.damping, solution),
    )
