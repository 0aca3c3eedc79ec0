"""Minimise a quadratic in the weights of one simplex, given its matrix.

Pairwise steps cost one row of the matrix each, and on a well-conditioned problem they finish the
job. When they are slow, an active-set method takes over on the face that they have found: solve
Newton's equations there, walk towards the solution, drop the atom that blocks the way, and solve
again. That is the minor cycle of Wolfe, "Finding the Nearest Point in a Polytope".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from fwjax._support.control import loop, when
from fwjax._support.cpu import one_kernel, sequential_vmap
from fwjax._support.numerics import argmin, dot, epsilon, fused_reduce, safe_divide
from fwjax.methods.corrective.inner_tolerance import InnerTolerance

# Between two factorisations come so many pairwise steps for each atom, which cost about the same.
PAIRWISE_STEPS_PER_ATOM = 12


class _Point(NamedTuple):
    shift: Array
    slopes: Array  # the gradient of the quadratic there, up to a constant


class _ActiveSetLoop(NamedTuple):
    point: _Point
    blocked: Array  # the last Newton step ended on the boundary, so another follows at once
    damping: Array  # the ridge on Newton's equations, in units of their rounding error
    iterations: Array
    running: Array


@sequential_vmap
def minimise_with_gram(
    matrix: Array, weights: Array, slopes: Array, tolerance: InnerTolerance
) -> Array:
    """A feasible shift d of the weights that nearly minimises ⟨slopes, d⟩ + ½⟨d, matrix d⟩."""
    size = len(weights)
    pairwise_steps = one_kernel(_pairwise_steps) if size >= 32 else _pairwise_steps

    def iteration(state: _ActiveSetLoop) -> _ActiveSetLoop:
        budget = jnp.where(state.blocked, 0, PAIRWISE_STEPS_PER_ATOM * size)
        point, gap = pairwise_steps(matrix, weights, state.point, tolerance, budget)
        running = (gap > tolerance.required) & (state.iterations < size + 16)
        state = state._replace(point=point)
        state = when(running, lambda state: _newton_step(matrix, weights, state), state)
        return state._replace(iterations=state.iterations + 1, running=running)

    start = _ActiveSetLoop(
        point=_Point(jnp.zeros_like(weights), slopes),
        blocked=jnp.bool_(False),
        damping=jnp.full_like(tolerance.required, 4),
        iterations=jnp.int32(0),
        running=jnp.bool_(True),
    )
    return loop(lambda state: state.running, iteration, start).point.shift


def _argmin_and_argmax(values: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """The indices of the least value and of the largest allowed one, and how many are allowed.

    This is the innermost loop, so it is done in one plain reduction. Each float becomes an integer
    of the same order, whose last bits are overwritten by its index. Values that differ only in
    those bits may therefore be confused, which does no harm.
    """
    kind = jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    least, most = kind.dtype.type(kind.min), kind.dtype.type(kind.max)
    index_bits = (1 << len(values).bit_length()) - 1
    bits = lax.bitcast_convert_type(values, kind.dtype)
    keys = jnp.where(bits < 0, bits ^ most, bits) & ~index_bits | lax.iota(kind.dtype, len(values))
    low, high, count = lax.reduce(
        (keys, jnp.where(allowed, keys, least), allowed.astype(kind.dtype)),
        (most, least, kind.dtype.type(0)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return (low & index_bits).astype(jnp.uint32), (high & index_bits).astype(jnp.uint32), count


class _PairwiseLoop(NamedTuple):
    point: _Point
    steps: Array
    expected_gap: Array  # see `InnerTolerance.should_continue`
    toward: Array
    away: Array
    strong_gap: Array
    running: Array


def _pairwise_steps(
    matrix: Array, weights: Array, start: _Point, tolerance: InnerTolerance, budget: Array
) -> tuple[_Point, Array]:
    """Exact pairwise steps until the strong Wolfe gap, which is returned too, is small."""
    indices = jnp.arange(len(weights), dtype=jnp.uint32)

    def state_at(point: _Point, steps: Array, expected_gap: Array) -> _PairwiseLoop:
        toward, away, support = _argmin_and_argmax(point.slopes, weights + point.shift > 0)
        gap, support = point.slopes[away] - point.slopes[toward], support.astype(weights.dtype)
        # Where the atoms are little correlated, two steps for each active atom gain a digit.
        rate, occupancy = support / (support + 1), support / len(weights)
        running, expected_gap = tolerance.should_continue(gap, expected_gap, rate, occupancy)
        return _PairwiseLoop(
            point, steps, expected_gap, toward, away, gap, running & (steps < budget)
        )

    def step(state: _PairwiseLoop) -> _PairwiseLoop:
        (shift, slopes), v, s, gap = state.point, state.toward, state.away, state.strong_gap
        limit, curvature = weights[s] + shift[s], matrix[v, v] + matrix[s, s] - 2 * matrix[v, s]
        size = jnp.where(curvature * limit > gap, gap / curvature, limit)
        shift_of_s = jnp.where(size < limit, shift[s] - size, -weights[s])
        shift = jnp.where(indices == s, shift_of_s, jnp.where(indices == v, shift + size, shift))
        # Subtracting the least slope keeps the digits in which the slopes differ.
        slopes = slopes - slopes[v] + size * (matrix[v] - matrix[s])
        return state_at(_Point(shift, slopes), state.steps + 1, state.expected_gap)

    end = loop(lambda state: state.running, step, state_at(start, jnp.int32(0), tolerance.required))
    return end.point, end.strong_gap


def _newton_step(matrix: Array, weights: Array, state: _ActiveSetLoop) -> _ActiveSetLoop:
    """Walk towards the minimum on the current face, until a weight reaches zero."""
    point, diagonal = state.point, abs(jnp.diagonal(matrix))
    current = weights + point.shift
    # The weights sum to one, so one of them, the pivot's, is eliminated. The atom with the least
    # curvature adds the least rounding error to the reduced matrix.
    pivot = argmin(jnp.where(current > 0, diagonal, jnp.inf)).astype(jnp.uint32)
    indices, row = jnp.arange(len(matrix), dtype=jnp.uint32), matrix[pivot]
    free = (current > 0) & (indices != pivot)
    descent = jnp.where(free, point.slopes[pivot] - point.slopes, 0)
    # The ridge handles dependent atoms. Its last term bounds the step where f is linear.
    ridge = state.damping * epsilon(matrix) * (diagonal + diagonal[pivot] + abs(descent))
    ridge = jnp.where(free & (ridge > 0), ridge, 1)
    reduced = jnp.where(free[:, None] & free, matrix - row[:, None] - (row - row[pivot]), 0)
    reduced += jnp.where(indices[:, None] == indices, ridge, 0)
    # Transposing a symmetric matrix gives LAPACK its layout without a copy.
    factor = lax.linalg.cholesky(lax.optimization_barrier(reduced).T, symmetrize_input=False)
    solution = cho_solve((factor, True), descent)
    direction = jnp.where(indices == pivot, -jnp.sum(solution), solution)

    hvp, limits = dot(matrix, direction), safe_divide(current, -direction, jnp.inf)
    decrease_rate, curvature, limit = fused_reduce(
        sums=(descent * solution, direction * hvp), minima=(limits,)
    )
    size = jnp.minimum(safe_divide(decrease_rate, curvature, jnp.inf), limit)
    descends = (decrease_rate > 0) & (size < jnp.inf)
    shift = jnp.where(limits <= size, -weights, point.shift + size * direction)
    return state._replace(
        point=_Point(
            jnp.where(descends, shift, point.shift),
            point.slopes + jnp.where(descends, size * hvp, 0),
        ),
        blocked=descends & (limit <= size),
        # The factorisation gives NaN if the ridge was too small.
        damping=jnp.where(jnp.isnan(decrease_rate), 100 * state.damping, state.damping),
    )
