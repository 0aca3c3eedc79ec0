"""Minimise a quadratic over bounds and rows, given its matrix."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.numerics import epsilon
from fwjax._support.platforms import by_platform, is_cpu
from fwjax.qp import block_pivoting, one_row, reduced_gradient, splitting
from fwjax.qp.constraints import QuadraticProgram
from fwjax.qp.interior_point import interior_point
from fwjax.qp.tolerance import InnerTolerance


def minimise_dense(program: QuadraticProgram, gap: Array, tolerance: InnerTolerance) -> Array:
    """A feasible d that nearly minimises the `program`, whose Frank-Wolfe gap at 0 is `gap`."""
    prepared = one_row.solver if len(program.rows) == 1 else reduced_gradient.solver
    return _by_platform(program, tolerance, prepared(program, gap))


def minimise_on_simplex(
    matrix: Array, weights: Array, slopes: Array, tolerance: InnerTolerance
) -> Array:
    """The same for weights that sum to one, which need neither scaling nor upper bounds."""
    row, rounding = jnp.ones_like(weights)[None], jnp.full(1, epsilon(weights), weights.dtype)
    # No weight can reach the upper bound of 2, which only keeps all numbers finite.
    program = QuadraticProgram(matrix, slopes, weights, 2 - weights, row, rounding)
    simplex = one_row.FixedSum(matrix, slopes, weights)
    return _by_platform(program, tolerance, functools.partial(one_row.minimise, simplex))


def _by_platform(
    program: QuadraticProgram,
    tolerance: InnerTolerance,
    by_cheap_steps: Callable[[InnerTolerance], Array],
) -> Array:
    """The solution, from a method that suits the platform or else `by_cheap_steps`.

    Those steps are the fastest way for one instance on a CPU, and the fallback elsewhere.
    """
    if is_cpu() and len(program.slopes) > block_pivoting.MAX_VARIABLES:
        return by_cheap_steps(tolerance)
    shift, solved = by_platform(
        cpu=lambda: block_pivoting.across_batch(program),
        accelerator=lambda: _on_accelerator(program, tolerance),
    )
    needed, wanted = _left_over(solved, tolerance)
    return when(needed, lambda _: by_cheap_steps(wanted), shift)


def _on_accelerator(program: QuadraticProgram, tolerance: InnerTolerance) -> tuple[Array, Array]:
    """In a large batch, a dozen factorisations for each instance would take nearly all the time."""
    if len(program.slopes) <= block_pivoting.MAX_VARIABLES:
        first = block_pivoting.across_batch(program)
    else:
        first = splitting.across_batch(program, tolerance)
    return select(first[1], first, interior_point(program, _left_over(first[1], tolerance)[1]))


def _left_over(solved: Array, tolerance: InnerTolerance) -> tuple[Array, InnerTolerance]:
    """Whether another solver is needed; and a tolerance at which it takes no step if it is not."""
    needed = ~solved & (tolerance.required < jnp.inf)
    return needed, jax.tree.map(lambda gap: jnp.where(needed, gap, jnp.inf), tolerance)
