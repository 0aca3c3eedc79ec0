"""The solvers of a Newton step's quadratic program, each called directly, against CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fwjax.qp import block_pivoting
from fwjax.qp.constraints import QuadraticProgram, Simplices
from fwjax.qp.dense import minimise_dense, minimise_on_simplex
from fwjax.qp.interior_point import interior_point
from fwjax.qp.matrix_free import minimise_matrix_free
from fwjax.qp.square_root import minimise_with_root
from fwjax.qp.tolerance import InnerTolerance

SIZE, RANKS = 16, [0, 3, 10, 16, 40] * 2
ACCURACY = {np.float32: 1e-4, np.float64: 1e-7}
BOTH = pytest.mark.parametrize("dtype", ACCURACY)


def with_rows(seed, rank):
    """Columns of unlike scales, variables that start on a bound, and one that is fixed.

    The last two variables are the rows' slacks.
    """
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-2, 2, SIZE)
    factor = rng.standard_normal((rank, SIZE)) * scales
    below, above = rng.random((2, SIZE)) * (rng.random((2, SIZE)) < 0.8) / scales
    below[0] = above[0] = 0
    rows, slopes = rng.standard_normal((2, SIZE)) * scales, 3 * rng.standard_normal(SIZE) * scales
    rows[:, -2:], factor[:, -2:], slopes[-2:] = np.eye(2), 0, 0
    return QuadraticProgram(factor.T @ factor, slopes, below, above, rows, np.zeros(2)), factor


def with_one_row(seed, rank):
    """Every other program has variables that are not in the row."""
    program, factor = with_rows(seed, rank)
    row = program.rows[:1] * ((np.arange(SIZE) % 3 > 0) | (seed % 2 == 0))
    row[0, -1] = 1
    return program._replace(rows=row, rounding=np.zeros(1)), factor


def on_a_simplex(seed, rank):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((rank, SIZE)) * 10 ** rng.uniform(-1, 1, SIZE)
    weights = np.pad(rng.dirichlet(np.ones(1 + seed)), (0, SIZE - 1 - seed))
    bounds, row = (weights, 2 - weights), np.ones((1, SIZE))
    slopes = 3 * rng.standard_normal(SIZE)
    return QuadraticProgram(factor.T @ factor, slopes, *bounds, row, np.zeros(1)), factor


@functools.cache
def solved(draw, seed, rank):
    """A program, the factor of its matrix, and CVXPY's minimiser and minimum."""
    program, factor = draw(seed, rank)
    best = cp.Variable(SIZE)
    value = program.slopes @ best + cp.quad_form(best, cp.psd_wrap(program.matrix)) / 2
    constraints = [best >= -program.below, best <= program.above, program.rows @ best == 0]
    least = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    return program, factor, best.value, least


def check(program, shift, least, dtype):
    assert shift.dtype == dtype
    shift, rounding = np.asarray(shift, float), 100 * np.finfo(dtype).eps
    span = program.below + program.above
    assert np.all(
        (shift >= -program.below - rounding * span) & (shift <= program.above + rounding * span)
    )
    assert np.all(abs(program.rows @ shift) <= rounding * abs(program.rows) @ span)
    value = program.slopes @ shift + shift @ program.matrix @ shift / 2
    assert_allclose(value, least, rtol=ACCURACY[dtype])


def tight(program):
    return InnerTolerance(100 * jnp.finfo(program.slopes.dtype).eps)


def by_gram(program, _):
    return minimise_on_simplex(program.matrix, program.below, program.slopes, tight(program))


def by_root(program, factor):
    root = jnp.linalg.qr(factor, mode="r").T
    return minimise_with_root(root, program.below, program.slopes, tight(program).required)


def by_products(program, _):
    matrix, weights = program.matrix, Simplices(program.below[None])
    return minimise_matrix_free(
        lambda shift: jnp.matmul(shift, matrix, precision="highest"),
        jnp.diagonal(matrix)[None],
        weights,
        program.slopes[None],
        tight(program),
        5000,
    )[0][0]


def by_dense_solver(program, _):
    gap = abs(program.slopes) @ (program.below + program.above)  # no less than the true one
    return minimise_dense(program, gap, tight(program))


@BOTH
@pytest.mark.parametrize(
    ("solver", "draw"),
    [
        (by_gram, on_a_simplex),
        (by_root, on_a_simplex),
        (by_products, on_a_simplex),
        (by_dense_solver, with_rows),
        (by_dense_solver, with_one_row),
    ],
)
def test_each_solver_reaches_the_minimum_at_any_rank(solver, draw, dtype):
    solve = jax.jit(solver)
    for seed, rank in enumerate(RANKS):
        program, factor, _, least = solved(draw, seed, rank)
        factor = np.pad(factor, ((0, max(RANKS) - rank), (0, 0)))
        check(program, solve(*jax.tree.map(dtype, (program, factor))), least, dtype)


@jax.jit
def by_interior_point(program):
    return interior_point(program, InnerTolerance(1e3 * jnp.finfo(program.slopes.dtype).eps))


@BOTH
@pytest.mark.parametrize("draw", [with_rows, on_a_simplex])
def test_the_interior_point_method_ends_exactly_on_the_optimal_face(draw, dtype):
    for seed, rank in enumerate(RANKS):
        program, _, best, least = solved(draw, seed, rank)
        rounded = jax.tree.map(dtype, program)
        shift, is_solved = jax.device_get(by_interior_point(rounded))
        assert is_solved
        check(program, shift, least, dtype)
        room = np.minimum(program.below + best, program.above - best)
        on_bound = (shift == -rounded.below) | (shift == rounded.above)
        assert on_bound[room <= 1e-8 * (program.below + program.above)].all()


def test_the_interior_point_method_owns_up_to_negative_curvature():
    program = with_rows(0, SIZE)[0]
    shift, is_solved = by_interior_point(program._replace(matrix=-100 * program.matrix))
    assert not is_solved and not shift.any()


@BOTH
def test_block_pivoting_is_right_wherever_it_says_so(dtype):
    cases = [solved(on_a_simplex, seed, rank) for seed, rank in enumerate(RANKS)]
    copies = -(-block_pivoting.MIN_BATCH // len(cases))
    batch = jax.tree.map(lambda *parts: dtype(parts * copies), *(case[0] for case in cases))
    shifts, are_solved = jax.device_get(jax.jit(jax.vmap(block_pivoting.across_batch))(batch))
    for (program, _, _, least), rank, shift, is_solved in zip(
        cases, RANKS, shifts, are_solved, strict=False
    ):
        assert is_solved or rank <= SIZE
        if is_solved:
            check(program, shift, least, dtype)
