"""Pairwise steps on a quadratic whose variables have a fixed sum: one rises as another falls.

A step costs one row of the matrix. With upper bounds this is the method of Platt, "Sequential
Minimal Optimization".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop
from fwjax._support.cpu import one_kernel
from fwjax.qp.tolerance import InnerTolerance

# Between two factorisations come so many pairwise steps for each variable, at about the same cost.
STEPS_PER_VARIABLE = 12


class Point(NamedTuple):
    shift: Array
    slopes: Array  # the gradient of the quadratic there, up to a combination of the rows


class _PairwiseLoop(NamedTuple):
    point: Point
    steps: Array
    expected_gap: Array  # see `InnerTolerance.should_continue`
    toward: Array
    away: Array
    strong_gap: Array
    running: Array


def pairwise_steps(
    matrix: Array,
    room: tuple[Array, Array | None],
    start: Point,
    tolerance: InnerTolerance,
    budget: Array,
) -> tuple[Point, Array]:
    """Exact steps until no pair's slopes differ by more than the tolerance; and that difference.

    `room` is how far each variable can fall and rise from a shift of zero. None is no limit.
    """
    steps = one_kernel(_steps) if len(matrix) >= 32 else _steps
    return steps(matrix, room, start, tolerance, budget)


def _steps(
    matrix: Array,
    room: tuple[Array, Array | None],
    start: Point,
    tolerance: InnerTolerance,
    budget: Array,
) -> tuple[Point, Array]:
    (below, above), indices = room, jnp.arange(len(matrix), dtype=jnp.uint32)

    def state_at(point: Point, steps: Array, expected_gap: Array) -> _PairwiseLoop:
        can_rise = None if above is None else point.shift < above
        toward, away, support = _best_pair(point.slopes, below + point.shift > 0, can_rise)
        gap, support = point.slopes[away] - point.slopes[toward], support.astype(below.dtype)
        if above is not None:  # all variables may be at their caps, or all at their floors
            is_pair = (point.shift[toward] < above[toward]) & (point.shift[away] > -below[away])
            gap = jnp.where(is_pair, gap, 0)
        # Where the variables are little correlated, two steps for each free one gain a digit.
        rate, occupancy = support / (support + 1), support / len(below)
        running, expected_gap = tolerance.should_continue(gap, expected_gap, rate, occupancy)
        return _PairwiseLoop(
            point, steps, expected_gap, toward, away, gap, running & (steps < budget)
        )

    def step(state: _PairwiseLoop) -> _PairwiseLoop:
        (shift, slopes), v, s, gap = state.point, state.toward, state.away, state.strong_gap
        fall, curvature = below[s] + shift[s], matrix[v, v] + matrix[s, s] - 2 * matrix[v, s]
        limit = fall if above is None else jnp.minimum(fall, above[v] - shift[v])
        size = jnp.where(curvature * limit > gap, gap / curvature, limit)
        shift_of_s, risen = jnp.where(size < fall, shift[s] - size, -below[s]), shift + size
        if above is not None:
            risen = jnp.where(size < above[v] - shift[v], risen, above)
        shift = jnp.where(indices == s, shift_of_s, jnp.where(indices == v, risen, shift))
        # Subtracting the least slope keeps the digits in which the slopes differ.
        slopes = slopes - slopes[v] + size * (matrix[v] - matrix[s])
        # An exact step levels the pair's slopes. Left to rounding, that tie would choose the next
        # pair, and programs that round differently would take different paths.
        is_level = ((indices == v) | (indices == s)) & (size < limit)
        slopes = jnp.where(is_level, size * (matrix[v, v] - matrix[s, v]), slopes)
        return state_at(Point(shift, slopes), state.steps + 1, state.expected_gap)

    end = loop(lambda state: state.running, step, state_at(start, jnp.int32(0), tolerance.required))
    return end.point, end.strong_gap


def _best_pair(slopes: Array, can_fall: Array, can_rise: Array | None) -> tuple[Array, ...]:
    """The least slope that can rise, the largest that can fall, and how many can do both.

    This is the innermost loop, so it is done in one plain reduction. Each float becomes an integer
    of the same order, whose last bits are overwritten by its index. Values that differ only in
    those bits may therefore be confused, which does no harm.
    """
    kind = jnp.iinfo(f"int{8 * slopes.dtype.itemsize}")
    least, most = kind.dtype.type(kind.min), kind.dtype.type(kind.max)
    index_bits = (1 << len(slopes).bit_length()) - 1
    bits = lax.bitcast_convert_type(slopes, kind.dtype)
    keys = jnp.where(bits < 0, bits ^ most, bits) & ~index_bits | lax.iota(kind.dtype, len(slopes))
    rising = keys if can_rise is None else jnp.where(can_rise, keys, most & ~index_bits)
    is_free = can_fall if can_rise is None else can_fall & can_rise
    low, high, count = lax.reduce(
        (rising, jnp.where(can_fall, keys, least), is_free.astype(kind.dtype)),
        (most, least, kind.dtype.type(0)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return (low & index_bits).astype(jnp.uint32), (high & index_bits).astype(jnp.uint32), count
