"""A solve that starts from `LowRank`, against shrinking the singular values in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwjax as fw

SHAPE, WIDTH = (30, 20), 4
RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.standard_normal((side, 8)))[0] for side in SHAPE)
VALUES = np.arange(8.0, 0, -1)
MATRIX = LEFT * VALUES @ RIGHT.T
ROWS, COLS = np.indices(SHAPE).reshape(2, -1)


def zeros(shape=SHAPE, width=WIDTH, dtype=float):
    return fw.LowRank(*(np.zeros((side, width), dtype) for side in shape))


def shrunk(amount):
    """The radius at which the singular values shrink by this amount, and the optimum there."""
    values = np.maximum(VALUES - amount, 0)
    return float(values.sum()), LEFT * values @ RIGHT.T


def solve(radius, x0=None, matrix=MATRIX, **options):
    f = fw.MatrixCompletion(ROWS, COLS, matrix.ravel(), SHAPE)
    return fw.minimize(f, fw.NuclearBall(radius), zeros() if x0 is None else x0, **options)


@pytest.mark.parametrize("amount", [7.5, 5.5, 4.5])
def test_the_solution_stays_factored_and_has_the_rank_of_the_optimum(amount):
    radius, best = shrunk(amount)
    far = fw.LowRank(*(100 * RNG.standard_normal((side, WIDTH)) for side in SHAPE))
    for x0 in (zeros(), far):
        sol = solve(radius, x0).check()
        assert isinstance(sol.x, fw.LowRank) and sol.x.left.shape == (SHAPE[0], WIDTH)
        assert_allclose(sol.x.left @ sol.x.right.T, best, atol=1e-7)
        assert np.count_nonzero(sol.x.left[0]) == np.linalg.matrix_rank(best)
        gradient = sol.x.dense() - MATRIX
        gap = np.vdot(gradient, sol.x.dense()) + radius * np.linalg.norm(gradient, 2)
        assert_allclose(sol.gap, gap, atol=1e-11)


@pytest.mark.slow
def test_a_width_that_is_too_small_is_named_and_can_be_raised():
    radius, best = shrunk(2.5)
    narrow = solve(radius)
    assert narrow.status == fw.Status.STALLED and narrow.gap > 1
    with pytest.raises(RuntimeError, match="width 4 of its LowRank"):
        narrow.check()
    stored = pickle.loads(pickle.dumps(narrow))
    wider = solve(radius, zeros(width=40), warm_start=stored).check()
    assert_allclose(wider.x.dense(), best, atol=1e-7)


def test_a_solution_inside_the_ball_and_its_decomposition():
    matrix, ball = shrunk(5.5)[1], fw.NuclearBall(100.0)
    sol = solve(ball.radius, matrix=matrix).check()
    weights, points = sol.decomposition(ball)
    assert_allclose(np.linalg.norm(points.dense(), "nuc", axis=(1, 2)), 100)
    assert_allclose(np.tensordot(weights, points.dense(), 1), matrix, atol=1e-6)
    assert weights.min() > 0 and abs(weights.sum() - 1) < 1e-12


@pytest.mark.slow
def test_batches_and_the_derivatives_of_the_value():
    amounts = np.array([6.5, 4.5])
    radii, best = map(np.array, zip(*map(shrunk, amounts), strict=True))
    slopes = jax.grad(lambda radius, matrix: solve(radius, matrix=matrix).fun, (0, 1))
    by_radius, by_matrix = jax.vmap(slopes, (0, None))(radii, jnp.asarray(MATRIX))
    assert_allclose(by_radius, -amounts, rtol=1e-6)
    assert_allclose(by_matrix, MATRIX - best, atol=1e-6)
    with pytest.raises(NotImplementedError, match="LowRank sol.x cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda radius: solve(radius).x.left.sum()), 1.0)


def test_a_plain_function_on_the_spectraplex_in_float32():
    target = (LEFT * VALUES @ LEFT.T - 20 * (np.eye(30) - LEFT @ LEFT.T)).astype("float32")

    def f(x):
        return jnp.sqrt(1 + jnp.sum((x - target) ** 2))

    x0 = zeros((30, 30), dtype="float32")
    *_, sol = fw.iterate(f, fw.Spectraplex(shrunk(5.5)[0]), x0, every=1)
    assert sol.check().x.left.dtype == "float32"
    assert_allclose(sol.x.dense(), LEFT * np.maximum(VALUES - 5.5, 0) @ LEFT.T, atol=2e-3)


@pytest.mark.slow
def test_a_matrix_of_ten_billion_entries_needs_no_dense_memory():
    shape, count = (100_000, 100_000), 20_000  # more entries than one chunk holds
    # The entries lie on the diagonal, so they are the singular values.
    index, values = np.arange(count), np.r_[5.0, 4.0, RNG.random(count - 2)]
    f = fw.MatrixCompletion(index, index, values, shape)
    sol = fw.minimize(f, fw.NuclearBall(3.0), zeros(shape, 2), rtol=1e-6).check()
    assert_allclose(sol.x.left[:3] @ sol.x.right[:3].T, np.diag([2, 1, 0]), atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fw.LowRank(np.zeros((3, 2)), np.zeros((2, 3))), "same number of columns"),
        (lambda: solve(1.0, zeros((20, 30))), r"shape is \(30, 20\)"),
        (lambda: solve(1.0, method=fw.AwayStep()), "needs the default method"),
        (lambda: solve(1.0, {"x": zeros()}), "whole of x0"),
        (lambda: solve(1.0, fw.LowRank(np.full((30, 1), np.nan), RIGHT[:, :1])), "finite"),
        (lambda: fw.minimize(jnp.sum, fw.L2Ball(), zeros()), "NuclearBall or a Spectraplex"),
        (lambda: fw.Solver(jnp.sum, fw.NuclearBall()).init(zeros()), "takes no LowRank"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
