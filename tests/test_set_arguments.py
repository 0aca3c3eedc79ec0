"""Centres, weights, floors and radii. The contract suites try each on a well-scaled example."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fwjax as fw

pytestmark = pytest.mark.slow
rng = np.random.default_rng(0)
A = rng.standard_normal((60, 300)) * (rng.random((60, 300)) < 0.3)
b, CENTER, WEIGHTS = rng.standard_normal(60), rng.standard_normal(300), rng.uniform(0.1, 9, 300)


@pytest.mark.parametrize(
    ("objective", "method"),
    [
        (fw.LeastSquares(A, b), None),
        (fw.LeastSquares(sparse.csc_array(A), b), None),
        (fw.Quadratic(A.T @ A, -b @ A), None),
        (fw.LeastSquares(A, b), fw.Restarted(fw.AwayStep())),
    ],
    ids=["dense", "sparse", "quadratic", "paper"],
)
def test_a_centred_weighted_ball_and_a_warm_start_on_another(objective, method):
    sol = None
    for center in (CENTER, 0.9 * CENTER):
        domain = fw.L1Ball(20.0, center, WEIGHTS)
        sol = fw.minimize(objective, domain, method=method, warm_start=sol).check()
        x = cp.Variable(300)
        inside = WEIGHTS @ cp.abs(x - center) <= 20
        least = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [inside]).solve(cp.CLARABEL)
        assert_allclose(np.sum((A @ sol.x - b) ** 2), least, rtol=1e-6)
        assert domain.contains(sol.x) and np.sum(sol.x != center) <= 60
        assert_allclose(np.tensordot(*sol.decomposition(domain), 1), sol.x, atol=1e-12)


@pytest.mark.optimised
@pytest.mark.parametrize(("ball", "order"), [(fw.L1Ball, 1), (fw.L2Ball, 2)])
def test_a_small_ball_about_a_far_centre_in_float32(ball, order):
    data, center = A[:, :20].astype(np.float32), (100 * CENTER[:20]).astype(np.float32)
    target = (data @ center + b).astype(np.float32)
    with jax.enable_x64(False):
        domain = ball(0.2, center)
        sol = fw.minimize(fw.LeastSquares(data, target), domain).check()
        assert domain.contains(sol.x)
    offset, residual = cp.Variable(20), data.astype(float) @ center - target
    value = cp.sum_squares(data @ offset + residual) / 2
    least = cp.Problem(cp.Minimize(value), [cp.norm(offset, order) <= 0.2]).solve(cp.CLARABEL)
    assert_allclose(sol.fun, least, rtol=1e-3)


@pytest.mark.optimised
def test_loose_floors_and_caps_keep_the_budget_in_float32():
    covariance = np.cov(A[:, :20].T + b)
    best = np.linalg.solve(covariance, np.ones(20))
    for limit in (10.0, 1e3, 1e6):
        with jax.enable_x64(False):
            sol = fw.minimize(fw.Quadratic(covariance), fw.CappedSimplex(1, limit, -limit))
        # Float32 cannot certify a small gap over vertices that are far larger than x.
        assert sol.converged or (limit > 10 and sol.status == fw.Status.STALLED)
        assert_allclose(np.sum(np.asarray(sol.x, float)), 1, rtol=1e-5)
        assert_allclose(sol.fun, 0.5 / best.sum(), rtol=1e-3)


def test_far_points_project_on_the_nearest_face():
    y = np.float32([3e8, -1e8, 2e8, 2e8])
    assert_allclose(fw.L1Ball(1, weights=[2, 1, 1, 4]).project(y), [0, 0, 1, 0], atol=1e-6)
    assert_allclose(fw.CappedSimplex(1, [1, 1, 2, 2], -0.5).project(y), [1, -0.5, 0.25, 0.25])


def test_an_optimiser_stays_in_sets_with_these_arguments():
    domain = {
        "u": fw.L1Ball(1, center=5, weights=[1, 2]),
        "v": fw.L2Ball(5, center=[10, 10]),
        "w": fw.CappedSimplex(1, cap=[3, 1], floor=-1),
        "z": fw.Simplex([1, 2], axis=1),
    }
    gradient = {key: np.array([-3.0, 4]) for key in "uvw"} | {"z": np.eye(2)}
    params = fw.optim.feasible(domain, gradient)
    assert fw.Product(domain).contains(params)
    optimiser = fw.optim.frank_wolfe(domain, 1.0)
    updates, _ = optimiser.update(gradient, optimiser.init(params), params)
    vertices = {"u": [6, 5], "v": [13, 6], "w": [2, -1], "z": [[0, 1], [2, 0]]}
    for key, vertex in vertices.items():
        assert_allclose(params[key] + updates[key], vertex, atol=1e-12)


NAMED = fw.LeastSquares(pd.DataFrame(np.eye(2), columns=["a", "b"]), [1, 2])
REORDERED = pd.Series({"b": 1.0, "a": 2.0})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.L1Ball(1, weights=[1, 0]), "weights must be finite and above 0"),
        (lambda: fw.L2Ball(1, [0, np.nan]), "center must be finite"),
        (lambda: fw.L1Ball(1, [0, 0], [1, 1, 1]), r"center has shape \(2,\) but weights"),
        (lambda: fw.L2Ball(1, [0, 0, 0]), r"center has shape \(3,\) but x has shape \(2,\)"),
        (lambda: fw.CappedSimplex(1, 0.5, [0, 0.6]), "floor must not exceed cap"),
        (lambda: fw.CappedSimplex(1, [0.5, 0.4]), "the set is empty"),
        (lambda: fw.CappedSimplex(1, 1, 0.6), "the set is empty"),
        (lambda: fw.Simplex([1, 2]), "radius must be a single number"),
        (lambda: fw.Simplex([1, 2], axis=0), r"the shape of x.sum\(0\)"),
        (lambda: fw.CappedSimplex(1, REORDERED), "not aligned"),
        (lambda: fw.L1Ball(1, weights=REORDERED), "not aligned"),
    ],
)
def test_wrong_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        fw.minimize(NAMED, build())


def test_a_traced_set_that_is_empty_gives_a_status():
    def status(floor):
        return fw.minimize(NAMED, fw.CappedSimplex(1, 0.6, floor), method=fw.Pairwise()).status

    statuses = jax.vmap(status)(np.array([[0.5, 0.5], [0.5, 0.6], [0.7, -1]]))
    assert statuses.tolist() == [fw.Status.CONVERGED] + 2 * [fw.Status.INVALID_INPUT]
