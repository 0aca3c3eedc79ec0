"""Sample weights, an intercept and several outputs, against scikit-learn and CVXPY."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import fwjax as fw

rng = np.random.default_rng(0)
A = (rng.standard_normal((40, 6)) + 3) * (rng.random((40, 6)) < 0.6)
b = A @ [1, -2, 0, 0, 0.5, 0] + 7 + rng.standard_normal(40)
y, COUNTS = b > np.quantile(b, 0.7), rng.integers(0, 4, 40)
B = np.c_[b, A @ rng.standard_normal(6) - 20, rng.standard_normal(40)]
X = rng.standard_normal(6)
OBJECTIVES = {
    "squares": lambda A, rows=..., **options: fw.LeastSquares(A, b[rows], **options),
    "logistic": lambda A, rows=..., **options: fw.Logistic(A, y[rows], **options),
    "power 1.2": lambda A, rows=..., **options: fw.PowerLoss(A, b[rows], 1.2, **options),
    "power 4": lambda A, rows=..., **options: fw.PowerLoss(A, b[rows], 4, **options),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_whole_weights_repeat_rows(name):
    rows = np.repeat(np.arange(40), COUNTS)
    weighted, repeated = OBJECTIVES[name](A, sample_weight=COUNTS), OBJECTIVES[name](A[rows], rows)
    for ours, theirs in zip(weighted.value_and_grad(X), repeated.value_and_grad(X), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_intercept_is_the_best_at_any_x(name):
    f = OBJECTIVES[name](A, sample_weight=COUNTS, fit_intercept=True)
    with_ones = OBJECTIVES[name](np.c_[A, np.ones(40)], sample_weight=COUNTS)
    ours, theirs = jax.jit(f.value_and_grad), jax.jit(with_ones.value_and_grad)
    intercept = jax.jit(f.intercept)
    for x in (0 * X, X, 30 * X):
        best = optimize.brentq(lambda c, x=x: theirs(np.r_[x, c])[1][-1], -1e4, 1e4, xtol=1e-14)
        value, gradient = theirs(np.r_[x, best])
        assert_allclose(intercept(x), best, rtol=1e-8)
        assert_allclose(ours(x)[0], value, rtol=1e-12)
        assert_allclose(ours(x)[1], gradient[:-1], rtol=1e-7)
    assert with_ones.intercept(np.r_[X, 1]) == 0


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array], ids=["dense", "sparse"])
def test_a_weighted_lasso_on_raw_data_is_scikit_learns(layout, dtype):
    data, target = load_diabetes(return_X_y=True, scaled=False)
    data, target = np.c_[data, 2000 + np.arange(442) % 20].astype(dtype), target + 1e6
    weights = np.arange(442) % 3
    lasso = Lasso(5.0, tol=1e-14, max_iter=10**6).fit(data.astype(float), target, weights)
    with jax.enable_x64(dtype == np.float64):
        f = fw.LeastSquares(layout(data), target, sample_weight=weights, fit_intercept=True)
        sol = fw.minimize(f, fw.L1Ball(float(abs(lasso.coef_).sum()))).check()
        x, intercept = np.asarray(sol.x, float), float(f.intercept(sol.x))
    least = weights @ (lasso.predict(data.astype(float)) - target) ** 2 / 2
    reached = weights @ (data @ x + intercept - target) ** 2 / 2
    assert_allclose([sol.fun, reached], least, rtol=1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_folds_of_a_logistic_regression_in_one_vmap():
    folds = (np.arange(40) % 3 != np.arange(3)[:, None]) * 1.0
    fits = [LogisticRegression(tol=1e-12, solver="newton-cg").fit(A, y, fold) for fold in folds]

    def solve(fold, radius):
        f = fw.Logistic(A, y, sample_weight=fold, fit_intercept=True)
        sol = fw.minimize(f, fw.L2Ball(radius), rtol=1e-12)
        return jnp.append(sol.x, f.intercept(sol.x)), sol.gap

    found, gaps = jax.vmap(solve)(folds, np.array([np.linalg.norm(fit.coef_) for fit in fits]))
    assert_allclose(found, [np.append(fit.coef_, fit.intercept_) for fit in fits], atol=1e-4)
    assert gaps.max() < 1e-10


@pytest.mark.parametrize(
    ("layout", "domain", "size"),
    [
        (sparse.csc_array, fw.L1Ball(3.0), lambda x: cp.sum(cp.abs(x))),
        (np.asarray, fw.NuclearBall(3.0), cp.normNuc),
    ],
    ids=["sparse L1Ball", "dense NuclearBall"],
)
@pytest.mark.slow
def test_several_outputs(layout, domain, size):
    f = fw.LeastSquares(layout(A), B, sample_weight=COUNTS, fit_intercept=True)
    sol = fw.minimize(f, domain).check()
    x, c = cp.Variable((6, 3)), cp.Variable((1, 3))
    value = cp.sum(COUNTS @ cp.square(A @ x + np.ones((40, 1)) @ c - B)) / 2
    least = cp.Problem(cp.Minimize(value), [size(x) <= 3]).solve(cp.CLARABEL)
    assert_allclose(sol.fun, least, rtol=1e-6)
    assert_allclose(sol.x, x.value, atol=1e-3)
    assert_allclose(f.intercept(sol.x), c.value[0], atol=1e-2)


def test_a_loose_set_gives_ordinary_least_squares():
    fit = LinearRegression().fit(A, B)
    f = fw.LeastSquares(A, B, fit_intercept=True)
    sol = fw.minimize(f, fw.Box(-1e3, 1e3)).check()
    assert_allclose(sol.x, fit.coef_.T, atol=1e-5)
    assert_allclose(f.intercept(sol.x), fit.intercept_, atol=1e-4)


@pytest.mark.parametrize("name", ["squares", "logistic"])
@pytest.mark.slow
def test_derivatives_in_the_weights_and_the_data(name):
    direction = np.random.default_rng(1).standard_normal((40, 7))

    def fitted(t):
        weights = 1 + COUNTS + t * direction[:, 6]
        f = OBJECTIVES[name](A + t * direction[:, :6], sample_weight=weights, fit_intercept=True)
        sol = fw.minimize(f, fw.L1Ball(1.5), method=fw.Pairwise(), rtol=1e-13)
        return sol.fun + sol.x @ X + f.intercept(sol.x)

    value_and_slope = jax.jit(jax.value_and_grad(fitted))
    (low, _), (_, slope), (high, _) = (value_and_slope(h) for h in (-1e-4, 0.0, 1e-4))
    assert_allclose(slope, (high - low) / 2e-4, rtol=1e-5)


FRAME = pd.DataFrame(A, columns=list("abcdef"))
BACKWARDS = pd.Series(COUNTS)[::-1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.LeastSquares(A, b, sample_weight=-COUNTS), "finite and at least 0"),
        (lambda: fw.PowerLoss(A, b, 2, sample_weight=0 * b), "an entry above 0"),
        (lambda: fw.Logistic(A, y, sample_weight=[1, 2]), "2 entries but A has 40 rows"),
        (lambda: fw.Logistic(A, y, sample_weight=y, fit_intercept=True), "needs both classes"),
        (lambda: fw.LeastSquares(FRAME, b, sample_weight=BACKWARDS), "not aligned"),
        (lambda: fw.LeastSquares(FRAME, pd.DataFrame(B)[::-1]), "not aligned"),
        (lambda: fw.LeastSquares(A, B.T), "b has 3 rows but A has 40"),
        (lambda: fw.LeastSquares(A, B)(np.zeros((3, 6))), r"one array of shape \(6, 3\)"),
        (lambda: fw.LeastSquares(A, b, fit_intercept="no"), "True or False"),
    ],
)
def test_wrong_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_wrong_traced_weights_give_a_status():
    def status(weights):
        f = fw.Logistic(A, y, sample_weight=weights, fit_intercept=True)
        return fw.minimize(f, fw.L1Ball(0.1), method=fw.Pairwise()).status

    statuses = jax.vmap(status)(np.array([COUNTS, COUNTS - 1, 0 * COUNTS, y], float))
    assert statuses.tolist() == [fw.Status.CONVERGED] + 3 * [fw.Status.INVALID_INPUT]


def test_a_pickle_without_the_optional_fields_opens():
    old = fw.LeastSquares(A, b)
    del old.__dict__["sample_weight"], old.__dict__["fit_intercept"]
    opened = pickle.loads(pickle.dumps(old))
    assert_allclose(jax.jit(lambda f: f(X))(opened), np.sum((A @ X - b) ** 2) / 2)
