"""Minimise a quadratic in the weights of one simplex, given its matrix.

Pairwise steps cost one row each, and on a well-conditioned problem they finish the job. When they
are slow, Wolfe's method takes over on the face that they have found: solve Newton's equations
there, walk towards the solution, drop the atom that blocks the way, and solve again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from fwjax._support.control import loop, when
from fwjax._support.cpu import one_kernel, sequential_vmap
from fwjax._support.numerics import argmin, dot, epsilon, fused_reduce, safe_divide
from fwjax.methods.corrective.inner_tolerance import InnerTolerance

SWEEPS = 12  # pairwise steps for each atom between two factorisations, which cost about as much


class _Point(NamedTuple):
    shift: Array
    slopes: Array  # up to a constant


@sequential_vmap
def minimise_gram(matrix: Array, weights: Array, slopes: Array, aim: InnerTolerance) -> Array:
    """A feasible shift d of the weights that nearly minimises ⟨slopes, d⟩ + ½⟨d, matrix d⟩."""
    size = len(weights)
    pairwise = one_kernel(_pairwise) if size >= 32 else _pairwise

    def turn(carry: tuple) -> tuple:
        point, blocked, damping, count, _ = carry
        budget = jnp.where(blocked, 0, SWEEPS * size)
        point, spread = pairwise(matrix, weights, point, aim, budget)
        going = (spread > aim.needed) & (count < size + 16)
        solved = when(
            going, lambda old: _newton(matrix, weights, old[0], old[2]), (point, blocked, damping)
        )
        return *solved, count + 1, going

    start, damping = _Point(jnp.zeros_like(weights), slopes), jnp.full_like(aim.needed, 4)
    carry = (start, jnp.bool_(False), damping, jnp.int32(0), jnp.bool_(True))
    return loop(lambda carry: carry[-1], turn, carry)[0].shift


def _extremes(values: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """The places of about the least value and the largest allowed one; how many are allowed.

    One pass suffices, as integers in the order of the floats carry the place in their last bits.
    """
    kind = jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    least, most = kind.dtype.type(kind.min), kind.dtype.type(kind.max)
    last_bits = (1 << len(values).bit_length()) - 1
    bits = lax.bitcast_convert_type(values, kind.dtype)
    keys = jnp.where(bits < 0, bits ^ most, bits) & ~last_bits | lax.iota(kind.dtype, len(values))
    low, high, count = lax.reduce(
        (keys, jnp.where(allowed, keys, least), allowed.astype(kind.dtype)),
        (most, least, kind.dtype.type(0)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return (low & last_bits).astype(jnp.uint32), (high & last_bits).astype(jnp.uint32), count


def _pairwise(
    matrix: Array, weights: Array, point: _Point, aim: InnerTolerance, budget: Array
) -> tuple[_Point, Array]:
    """Exact pairwise steps until the strong Wolfe gap, which is returned too, is small."""
    places = jnp.arange(len(weights), dtype=jnp.uint32)

    def surveyed(shift: Array, slopes: Array, count: Array, pace: Array) -> tuple:
        toward, away, support = _extremes(slopes, weights + shift > 0)
        spread, support = slopes[away] - slopes[toward], support.astype(slopes.dtype)
        # With little correlation, two steps for each active atom gain a digit.
        going, pace = aim.pursued(spread, pace, support / (support + 1), support / len(weights))
        return shift, slopes, count, pace, toward, away, spread, going & (count < budget)

    def step(carry: tuple) -> tuple:
        shift, slopes, count, pace, v, s, spread, _ = carry
        held, curvature = weights[s] + shift[s], matrix[v, v] + matrix[s, s] - 2 * matrix[v, s]
        size = jnp.where(curvature * held > spread, spread / curvature, held)
        left = jnp.where(size < held, shift[s] - size, -weights[s])
        shift = jnp.where(places == s, left, jnp.where(places == v, shift + size, shift))
        # Slopes near zero keep the digits by which they differ.
        return surveyed(shift, slopes - slopes[v] + size * (matrix[v] - matrix[s]), count + 1, pace)

    end = loop(lambda carry: carry[-1], step, surveyed(*point, jnp.int32(0), aim.needed))
    return _Point(*end[:2]), end[-2]


def _newton(
    matrix: Array, weights: Array, point: _Point, damping: Array
) -> tuple[_Point, Array, Array]:
    """Walk towards the minimum on the current face. Also: if an atom blocked, and the damping."""
    held, diagonal = weights + point.shift, abs(jnp.diagonal(matrix))
    # One atom, the pivot, absorbs the constraint. The flattest adds the least rounding.
    pivot = argmin(jnp.where(held > 0, diagonal, jnp.inf)).astype(jnp.uint32)
    places, row = jnp.arange(len(matrix), dtype=jnp.uint32), matrix[pivot]
    others = (held > 0) & (places != pivot)
    descent = jnp.where(others, point.slopes[pivot] - point.slopes, 0)
    # The ridge handles dependent atoms. Its last term bounds the step where f is linear.
    ridge = damping * epsilon(matrix) * (diagonal + diagonal[pivot] + abs(descent))
    ridge = jnp.where(others & (ridge > 0), ridge, 1)
    reduced = jnp.where(others[:, None] & others, matrix - row[:, None] - (row - row[pivot]), 0)
    reduced += jnp.where(places[:, None] == places, ridge, 0)
    # Transposing a symmetric matrix gives LAPACK its layout without a copy.
    factor = lax.linalg.cholesky(lax.optimization_barrier(reduced).T, symmetrize_input=False)
    inner = cho_solve((factor, True), descent)
    step = jnp.where(places == pivot, -jnp.sum(inner), inner)

    hvp, room = dot(matrix, step), safe_divide(held, -step, jnp.inf)
    fall, curvature, limit = fused_reduce(sums=(descent * inner, step * hvp), minima=(room,))
    size = jnp.minimum(safe_divide(fall, curvature, jnp.inf), limit)
    useful = (fall > 0) & (size < jnp.inf)
    shift = jnp.where(room <= size, -weights, point.shift + size * step)
    moved = _Point(
        jnp.where(useful, shift, point.shift), point.slopes + jnp.where(useful, size * hvp, 0)
    )
    return moved, useful & (limit <= size), jnp.where(jnp.isnan(fall), 100 * damping, damping)
