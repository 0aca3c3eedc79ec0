"""Penalties, against closed forms, CVXPY and scikit-learn."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LogisticRegression

import fwjax as fw
from fwjax import penalties

pytestmark = pytest.mark.usefixtures("every_path")
slow = pytest.mark.slow
rng = np.random.default_rng(0)
A = rng.normal(size=(30, 12))
b = A[:, :3] @ [2, -1, 0.5] + rng.normal(size=30)
FIT = fw.LeastSquares(A, b)


def lasso(weight):
    return Lasso(weight / 30, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, b).coef_


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(
        cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11
    )


def test_a_lasso_has_exact_zeros_and_a_true_gap():
    sol, x = fw.minimize(FIT, penalty=penalties.L1(8.0)), lasso(8)
    assert_array_equal(sol.x == 0, x == 0)
    assert sol.certified and sol.lower_bound <= FIT(x) + 8 * abs(x).sum() + 1e-12
    assert_allclose(sol.fun, FIT(x) + 8 * abs(x).sum(), rtol=1e-7)


@slow
def test_a_logistic_loss_on_separable_data_is_certified():
    y = np.sign(A[:, 0])
    sol = fw.minimize(fw.Logistic(A, y), penalty=penalties.L1(0.02))
    peer = LogisticRegression(C=1 / 0.6, l1_ratio=1, solver="liblinear", fit_intercept=False)
    assert sol.certified
    assert_allclose(sol.x, peer.set_params(tol=1e-10).fit(A, y).coef_[0], atol=1e-3)


@slow
def test_with_a_plain_function_and_no_set_the_gap_is_local():
    sol = fw.minimize(lambda x: FIT(x) - 100, None, np.zeros(12), penalty=penalties.L1(8.0)).check()
    assert not sol.certified and sol.lower_bound == -np.inf
    assert_allclose(sol.x, lasso(8), atol=1e-4)


@slow
@pytest.mark.parametrize("of", [None, np.eye(12)], ids=["stacked", "smoothed"])
def test_a_path_of_falling_and_rising_weights_in_a_scan(of):
    weights = np.array([100, 30, 8, 1, 0, 20, 60.0])

    def advance(previous, weight):
        sol = fw.minimize(FIT, penalty=penalties.L1(weight, of), warm_start=previous)
        return sol, (sol.x, sol.converged, sol.lower_bound)

    _, (xs, converged, bounds) = jax.lax.scan(advance, advance(None, 200.0)[0], weights)
    assert converged.all()
    for x, bound, weight in zip(xs, bounds, weights, strict=True):
        best = lasso(weight) if weight else np.linalg.lstsq(A, b)[0]
        assert_allclose(x, best, atol=1e-3)
        assert bound <= FIT(best) + weight * abs(best).sum() + 1e-9


@slow
def test_zeros_are_exact_on_bounds_and_rows():
    domain = fw.Polytope(A_eq=np.ones((1, 12)), b_eq=[1], bounds=(-0.5, 1))
    sol, x = fw.minimize(FIT, domain, penalty=penalties.L1(8.0)).check(), cp.Variable(12)
    best = least(cp.sum_squares(A @ x - b) / 2 + 8 * cp.norm1(x), cp.sum(x) == 1, x >= -0.5, x <= 1)
    assert_allclose(sol.fun, best, rtol=1e-7)
    assert_array_equal(sol.x == 0, abs(x.value) < 1e-6)
    assert 2 < np.count_nonzero(sol.x) < 12 and domain.contains(sol.x)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_groups_are_exactly_zero(dtype):
    x, weights = cp.Variable((4, 3)), np.array([5.0, 15, 15, 15])
    best = least(cp.sum_squares(A @ x.flatten("C") - b) / 2 + weights @ cp.norm(x, axis=1))
    sol = fw.minimize(FIT, None, np.zeros((4, 3), dtype), penalty=penalties.Group(weights))
    assert sol.certified and not sol.x.all()
    assert_array_equal(sol.x == 0, abs(x.value) < 1e-6)
    assert_allclose(sol.fun, best, rtol=1e-4 if dtype == np.float32 else 1e-7)


@slow
def test_a_nuclear_norm_shrinks_the_singular_values():
    left, values, right = np.linalg.svd(y := A[:5, :4], full_matrices=False)
    weight, f = values[1:3].mean(), fw.LeastSquares(np.eye(20), y.ravel())
    sol = fw.minimize(f, None, 0 * y, penalty=penalties.Nuclear(weight)).check()
    assert_allclose(sol.x, left * np.maximum(values - weight, 0) @ right, atol=1e-4)
    assert np.linalg.matrix_rank(sol.x, 1e-12) == 2


@slow
def test_a_support_function_is_the_dual_norm():
    x, penalty = cp.Variable(12), penalties.Support(fw.L1Ball(2.0), 10.0)
    best = least(cp.sum_squares(A @ x - b) / 2 + 20 * cp.norm_inf(x))
    assert_allclose(fw.minimize(FIT, penalty=penalty).check().fun, best, rtol=1e-6)


@slow
def test_a_float32_answer_that_a_heavy_penalty_spoils_is_not_passed():
    y, kinks = np.float32(1000 + b), penalties.L1(1e3, of=lambda x: jnp.diff(x, 2))
    sol = fw.minimize(fw.LeastSquares(np.eye(30, dtype=y.dtype), y), penalty=kinks)
    line = np.polyval(np.polyfit(np.arange(30), y.astype(float), 1), np.arange(30))
    assert_allclose(sol.x, line, atol=0.05)
    assert sol.status == fw.Status.STALLED and sol.fun > 1.001 * np.sum((line - y) ** 2) / 2


@slow
def test_derivatives_of_a_lasso_in_its_weight():
    def solve(weight):
        sol = fw.minimize(FIT, penalty=penalties.L1(weight))
        return sol.x, sol.fun

    x, expected = lasso(8), np.zeros(12)
    expected[x != 0] = -np.linalg.solve((A.T @ A)[x != 0][:, x != 0], np.sign(x[x != 0]))
    by_x, by_fun = jax.jacfwd(solve)(8.0)
    assert_allclose(by_x, expected, atol=1e-7)
    assert_allclose(by_fun, abs(x).sum(), rtol=1e-4)


@slow
def test_a_median_and_its_derivative():
    def median(y):
        loss = penalties.Quantile(0.5, of=lambda x: y - x)
        return fw.minimize(None, None, jnp.zeros(()), penalty=loss).x

    y = 1e4 + 100 * b[:29]
    value, slopes = jax.value_and_grad(median)(y)
    assert_allclose(value, np.median(y), rtol=1e-7)
    assert_allclose(slopes, y == np.median(y), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.L1(-1), "weight must be"),
        (lambda: penalties.CVaR(1), "level must lie"),
        (lambda: penalties.Quantile(75), "level must lie"),
        (lambda: penalties.Support(fw.Box(0, np.inf)), "must be bounded"),
        (lambda: fw.minimize(FIT, penalty=penalties.L1([1, 2])), r"weight has shape \(2,\)"),
        (lambda: fw.minimize(FIT, penalty=penalties.Group()), "needs a matrix"),
        (lambda: fw.minimize(FIT, penalty=penalties.Max(of=A.T)), "30 columns but x has 12"),
        (lambda: fw.minimize(FIT, penalty=penalties.L1(), method=fw.AwayStep()), "takes no"),
        (lambda: fw.minimize(FIT, penalty=penalties.Support(fw.Oracle(jnp.sign))), "must project"),
        (lambda: fw.minimize(FIT, penalty=jnp.sum), "a smooth term belongs in fun"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
