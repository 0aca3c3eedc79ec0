"""The sets that sort, in a diagonal metric and on unscaled columns, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from marks import DTYPES
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import fwjax as fw
from fwjax.sets.algorithms.ordered_projection import Face, project_ball, project_permutahedron

SIZE = 12


def in_ball(x, radius, weights):
    return [cp.dotsort(cp.abs(x), weights) <= radius]


def in_permutahedron(x, weights):
    limits = np.cumsum(np.sort(weights)[::-1])
    partial = [cp.sum_largest(x, k) <= limit for k, limit in enumerate(limits[:-1], 1)]
    return [cp.sum(x) == limits[-1], *partial]


def least_squares(A, b, constraints, *fields):
    """The minimiser, found in variables that give the columns unit length."""
    lengths, z = np.linalg.norm(A, axis=0), cp.Variable(A.shape[1])
    loss = cp.sum_squares(A / lengths @ z - b)
    problem = cp.Problem(cp.Minimize(loss), constraints(z / lengths, *fields))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status == cp.OPTIMAL
    return z.value / lengths


def projection_problems():
    """With ties and zeros in y and in the weights, and any face as the guess."""
    for seed in range(24):
        rng = np.random.default_rng(seed)
        y, weights = 2 * rng.normal(size=SIZE), np.sort(rng.uniform(0, 3, SIZE))[::-1]
        if seed % 2:
            y, weights = y.round(), weights.round()
        guess = Face.of(rng.integers(0, 1 + seed % 5, SIZE).astype(float))
        yield y, weights, 10 ** rng.uniform(-2, 2, SIZE), guess, 10 ** rng.uniform(-1, 2)


def test_the_projection_on_the_ball_in_a_diagonal_metric():
    project = jax.jit(project_ball)
    for y, weights, steps, guess, radius in projection_problems():
        roots = steps**-0.5
        expected = least_squares(np.diag(roots), roots * y, in_ball, radius, weights)
        assert_allclose(project(y, radius, weights, steps, guess)[0], expected, atol=1e-4)


def test_the_projection_on_the_permutahedron_in_a_diagonal_metric():
    project = jax.jit(project_permutahedron)
    for y, weights, steps, guess, _ in projection_problems():
        roots = steps**-0.5
        expected = least_squares(np.diag(roots), roots * y, in_permutahedron, weights)
        assert_allclose(project(y, weights, steps, guess)[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["OrderedWeightBall", "Permutahedron"])
def test_regression_on_unscaled_columns(name, dtype):
    A, b = (part.astype(float) for part in load_breast_cancer(return_X_y=True))
    free, weights = np.linalg.lstsq(A, b)[0], np.linspace(2, 1, A.shape[1])
    if name == "Permutahedron":
        cases = [(fw.Permutahedron, in_permutahedron, [share * free]) for share in (0.01, 0.1)]
    else:
        cases = [(fw.OrderedWeightBall, in_ball, [radius, weights]) for radius in (1, 10, 40, 200)]
    for build, constraints, fields in cases:
        best = least_squares(A, b, constraints, *fields)
        with jax.enable_x64(dtype == np.float64):
            sol = fw.minimize(fw.LeastSquares(A, b), build(*fields)).check()
            assert sol.x.dtype == dtype and build(*fields).contains(sol.x)
        found, least = (np.sum((A @ np.asarray(x) - b) ** 2) for x in (sol.x, best))
        assert_allclose(found, least, rtol=1e-3 if dtype == np.float32 else 1e-6)
