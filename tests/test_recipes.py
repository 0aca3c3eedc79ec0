"""Each recipe runs as printed, in float32, and agrees with the solver that a specialist uses."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.svm import SVC

pytestmark = [pytest.mark.system, pytest.mark.optimised]
ROOT = Path(__file__).parents[1]


@pytest.fixture
def recipe(request, tmp_path, monkeypatch):
    """The variables of the recipe that the test is named after."""
    name = request.node.name.removeprefix("test_")
    assert f"examples/{name}.py" in (ROOT / "docs" / "recipes.md").read_text()
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield SimpleNamespace(**runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__"))


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def test_portfolio(recipe):
    x, Q, mean = cp.Variable(60), 1e4 * recipe.covariance, 1e4 * recipe.mean
    limits = x >= 0, x <= 0.04, recipe.sectors @ x <= 0.22, cp.sum(x) == 1
    for appetite, weights in zip(recipe.appetites, recipe.weights, strict=True):
        least(cp.quad_form(x, Q) / 2 - appetite * mean @ x, *limits)
        assert_allclose(weights, x.value, atol=2e-4)
    assert_allclose((recipe.weights @ recipe.sectors.T).max(), 0.22, rtol=1e-5)


def test_synthetic_control(recipe):
    x, before = cp.Variable(30), recipe.before / 100
    for region, weights in enumerate(recipe.weights.astype(float)):
        misfit = cp.sum_squares(before @ x - before[:, region])
        best = least(misfit, x >= 0, cp.sum(x) == 1, x[0] == 0, x[region] == 0)
        assert_allclose(np.sum((before @ weights - before[:, region]) ** 2), best, rtol=1e-3)
    assert_allclose(recipe.effects[30:, 0].mean(), -1500, rtol=0.05)


def test_kernel_svm(recipe):
    theirs = SVC(C=recipe.C, gamma=recipe.gamma, tol=1e-8).fit(recipe.X, recipe.y)
    assert_allclose(recipe.decision(recipe.X), theirs.decision_function(recipe.X), atol=5e-3)


def test_unmixing(recipe):
    with_sum = np.vstack([recipe.spectra, np.full(4, 1e8)])
    pixels = recipe.image.reshape(-1, 100)
    theirs = [optimize.nnls(with_sum, np.append(pixel, 1e8))[0] for pixel in pixels]
    assert_allclose(recipe.shares.reshape(-1, 4), theirs, atol=1e-3)


def test_mixture_weights(recipe):
    weights, L = np.full(120, 1 / 120), recipe.likelihoods
    for _ in range(5000):  # expectation maximisation
        weights *= (1 / (L @ weights)) @ L / len(L)
    theirs = -np.mean(np.log(L @ weights))
    assert theirs - 2e-4 <= recipe.sol.fun <= theirs + 1e-5


def test_optimal_design(recipe):
    # The known optimum on a square: its corners, the middles of its sides, and its centre.
    corner, side, centre = 0.1458, 0.0802, 0.0962
    expected = np.zeros((11, 11))
    expected[::5, ::5] = [[corner, side, corner], [side, centre, side], [corner, side, corner]]
    assert_allclose(recipe.weights.reshape(11, 11), expected, atol=3e-4)


def test_gromov_wasserstein(recipe):
    theirs = ot.gromov.gromov_wasserstein2(recipe.left, recipe.right, recipe.p, recipe.q)
    assert_allclose(recipe.sol.fun, theirs, rtol=1e-3)


def test_graph_matching(recipe):
    options = {"maximize": True, "P0": recipe.start, "rng": np.random.default_rng(0)}
    theirs = optimize.quadratic_assignment(recipe.A, recipe.B, options=options)
    assert_array_equal(recipe.matching, theirs.col_ind)
    assert_array_equal(recipe.matching, recipe.order)


def test_matrix_completion(recipe):
    theirs = np.zeros(recipe.shape)
    for _ in range(200):  # projected gradients, with a full decomposition
        theirs[recipe.seen] = recipe.ratings
        left, values, right = np.linalg.svd(theirs, full_matrices=False)
        level = np.max((np.cumsum(values) - recipe.radius) / np.arange(1, 201))
        theirs = left * np.maximum(values - level, 0) @ right
    assert_allclose(recipe.predicted, theirs, atol=0.01)


def test_task_weights(recipe):
    gradients, x = np.asarray(jax.jacrev(recipe.losses)(recipe.params), float), cp.Variable(3)
    least(cp.sum_squares(x @ gradients / abs(gradients).max()), x >= 0, cp.sum(x) == 1)
    assert_allclose(recipe.train_step(recipe.params)[1], x.value, atol=1e-3)
    assert np.all(np.diff(recipe.history, axis=0) < 0)


def test_rebalance(recipe):
    w, old = cp.Variable(100), recipe.old
    risk = cp.norm(cp.hstack([w @ recipe.loadings, cp.multiply(recipe.specific, w)])) <= 0.11
    turnover = cp.norm1(w - old) <= 0.6
    caps, floors = recipe.sectors @ w <= 0.28, recipe.sectors @ w >= 0.22
    limits = cp.abs(w) <= 0.05, cp.sum(w) == 1, caps, floors, turnover, risk
    best = least(0.002 * cp.norm1(w - old) - recipe.returns @ w, *limits)
    assert_allclose(recipe.sol.fun, best, rtol=1e-4)
    assert_allclose(recipe.risk_price, risk.dual_value, rtol=1e-2)
    assert_allclose(recipe.turnover_price, turnover.dual_value, rtol=1e-2)
    assert_allclose(recipe.of_sectors, caps.dual_value - floors.dual_value, atol=1e-4)


def test_nearest_correlation(recipe):
    x = cp.Variable((30, 30), PSD=True)
    best = least(cp.sum(cp.multiply(recipe.trust, (x - recipe.estimate) ** 2)) / 2, cp.diag(x) == 1)
    assert_allclose(recipe.sol.fun, best, rtol=1e-3)
    assert_allclose(recipe.sol.x, x.value, atol=2e-3)
    assert recipe.before < -0.1 and recipe.after > -1e-5


def test_quantile_path(recipe):
    for alpha, w, value in zip(recipe.alphas, recipe.path.x, recipe.path.fun, strict=True):
        peer = QuantileRegressor(quantile=0.9, alpha=float(alpha)).fit(recipe.X, recipe.y)
        loss = mean_pinball_loss(recipe.y, peer.predict(recipe.X), alpha=0.9)
        assert_allclose(value, loss + alpha * abs(peer.coef_).sum(), rtol=1e-3)
        assert_allclose(w[:12], peer.coef_, atol=0.1)
    assert np.flatnonzero(recipe.path.x[4, :12]).tolist() == [0, 1, 2]
