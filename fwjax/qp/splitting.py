"""Solve a large batch of quadratic programs with one factorisation for each distinct matrix.

The method is that of Douglas and Rachford, also known as ADMM. It alternates between the quadratic
on the rows, which takes a product with a fixed inverse, and the bounds, which take a clip. A batch
that shares its matrix shares that inverse. The method is slow on an ill-conditioned face, so each
answer is checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from fwjax._support.batching import batch_first, in_axes
from fwjax._support.cholesky import solver_of
from fwjax._support.control import loop
from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.qp.block_pivoting import MIN_BATCH
from fwjax.qp.constraints import QuadraticProgram
from fwjax.qp.tolerance import InnerTolerance

RELAXATION = 1.7
# The weights, over the curvatures. Larger ones suit a face on which most bounds hold.
WEIGHT, SLACK_WEIGHT = 1.5, 6
AT_ONCE = 10  # iterations between two tests
MAX_TESTS = 40
MAX_CORRECTIONS = 8
ENOUGH = 1e-3  # of the gap; the solver's next step refines such an answer


@custom_vmap
def across_batch(program: QuadraticProgram, tolerance: InnerTolerance) -> tuple[Array, Array]:
    """The solution, and whether it was found. Outside a large batch it is not even sought."""
    return jnp.zeros_like(program.slopes), jnp.zeros_like(program.slopes[0], bool)


@across_batch.def_vmap
def _(size: int, batched: Any, program: QuadraticProgram, tolerance: InnerTolerance) -> tuple:
    axes = in_axes(batched)
    if size < MIN_BATCH:
        return batch_first(jax.vmap(across_batch.fun, axes, axis_size=size)(program, tolerance))
    # What holds for the whole batch keeps a shared inverse shared.
    is_fixed = jnp.all(jnp.atleast_2d(program.below + program.above) == 0, axis=0)
    solve = jax.vmap(_split, (*axes, None), axis_size=size)
    return batch_first(solve(program, tolerance, is_fixed))


class _Splitting(NamedTuple):
    point: Array  # the shift, plus the bounds' multipliers over the weights
    error: Array  # about the gap
    tests: Array


def _split(program: QuadraticProgram, tolerance: InnerTolerance, is_fixed: Array) -> tuple:
    matrix, slopes, below, above, rows, _ = program
    gap = program.gap(jnp.zeros_like(slopes), slopes)
    needed, eps = (tolerance.required < jnp.inf) & (gap > 0), epsilon(gap)
    weights = _weights(program) * jnp.where(is_fixed, eps**-0.25, 1)
    inverse = solver_of(matrix + jnp.diag(weights))(jnp.eye(len(matrix), dtype=matrix.dtype))
    responses = dot(rows, inverse)
    to_multipliers = solver_of(dot(responses, rows.T))(responses) if len(rows) else rows
    inverse -= dot(responses.T, to_multipliers)

    def pull(point: Array) -> Array:
        return weights * (2 * jnp.clip(point, -below, above) - point) - slopes

    def iterations(last: _Splitting) -> _Splitting:
        point = last.point
        for _ in range(AT_ONCE):
            miss = dot(pull(point), inverse) - jnp.clip(point, -below, above)
            point += RELAXATION * miss
        return _Splitting(point, dot(weights * abs(miss), widths), last.tests + 1)

    def is_running(state: _Splitting) -> Array:
        return needed & (state.error > target) & (state.tests < MAX_TESTS)

    widths, target = below + above, jnp.maximum(tolerance.required, 16 * eps * gap)
    end = loop(is_running, iterations, _Splitting(jnp.zeros_like(slopes), gap, jnp.int32(0)))
    shift = _onto_rows(program, jnp.clip(end.point, -below, above), weights, needed)
    multipliers = dot(to_multipliers, pull(end.point))
    enough = jnp.where(tolerance.required < eps * gap, 0, ENOUGH * gap)
    solved = program.is_solved(shift, multipliers, jnp.maximum(tolerance.required, enough))
    return jnp.where(needed & solved, shift, 0), solved | ~needed


def _weights(program: QuadraticProgram) -> Array:
    """A variable without curvature, such as a slack, has that of its rows."""
    diagonal, squares = abs(jnp.diagonal(program.matrix)), program.rows**2
    of_rows = safe_divide(1, dot(squares, safe_divide(1, diagonal)))
    return jnp.where(diagonal > 0, WEIGHT * diagonal, SLACK_WEIGHT * dot(of_rows, squares))


def _onto_rows(program: QuadraticProgram, shift: Array, weights: Array, needed: Array) -> Array:
    """A nearby shift that meets the rows, by moves of the variables that lie between bounds."""
    below, above, rows = program.below, program.above, program.rows

    def corrected(last: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, count = last
        moves = rows * jnp.where((shift > -below) & (shift < above), 1 / weights, 0)
        gram = dot(moves, rows.T)
        ridge = jnp.where(jnp.diagonal(gram) > 0, 8 * epsilon(gram) * jnp.diagonal(gram), 1)
        shift -= dot(solver_of(gram + jnp.diag(ridge))(dot(rows, shift)), moves)
        return jnp.clip(shift, -below, above), count + 1

    def is_running(last: tuple[Array, Array]) -> Array:
        return needed & ~program.meets_rows(last[0]) & (last[1] < MAX_CORRECTIONS)

    return loop(is_running, corrected, (shift, jnp.int32(0)))[0] if len(rows) else shift
