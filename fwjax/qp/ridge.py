"""A ridge on the Gram matrix, for the step after one that has failed.

Where slope and curvature are both rounding error, as between opposite vertices, a step can go so
far that it is of no use. With a ridge the matrix curves upwards in every direction.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import any_in_batch, repeat
from fwjax._support.numerics import epsilon
from fwjax.qp.dense import minimise_on_simplex
from fwjax.qp.tolerance import InnerTolerance

RIDGE = 16  # epsilons of the diagonal, which outweigh the matrix's rounding error


def minimise_with_ridge(
    matrix: Array,
    weights: Array,
    slopes: Array,
    tolerance: InnerTolerance,
    needs_ridge: Array,
    *,
    may_be_shared: bool,
) -> Array:
    """`minimise_on_simplex`, with a ridge on `matrix` if it `needs_ridge`."""

    def solve(has_ridge: Array, tolerance: InnerTolerance) -> Array:
        ridge = jnp.where(has_ridge, RIDGE * epsilon(matrix) * abs(jnp.diagonal(matrix)), 0)
        return minimise_on_simplex(matrix + jnp.diag(ridge), weights, slopes, tolerance)

    if not may_be_shared:
        return solve(needs_ridge, tolerance)

    # Under `vmap` that would give each instance its own copy of the matrix. So the batch is solved
    # without a ridge, and then with one for the instances that need it, if there are any.
    def solve_some(number: Array, shift: Array) -> Array:
        has_ridge = number == 1
        chosen = needs_ridge == has_ridge
        wanted = jax.tree.map(lambda gap: jnp.where(chosen, gap, jnp.inf), tolerance)
        return jnp.where(chosen, solve(has_ridge, wanted), shift)

    return repeat(1 + jnp.int32(any_in_batch(needs_ridge)), solve_some, jnp.zeros_like(weights))
