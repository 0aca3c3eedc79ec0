"""Unscaled data, loose sets and far starts: with default settings, CONVERGED means solved."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import DTYPES
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.datasets import load_breast_cancer

import fwjax as fw

pytestmark = pytest.mark.raw
CANCER = tuple(part.astype(float) for part in load_breast_cancer(return_X_y=True))


@pytest.fixture(params=DTYPES)
def dtype(request):
    """Float32 as users get it, with x64 off."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def check(sol, minimum):
    assert sol.converged, sol
    assert_allclose(sol.fun, minimum, rtol=1e-3 if sol.fun.dtype == np.float32 else 1e-6)


def padded(A, b):
    """With zero rows up to the size of the cancer data, so that the cases share programs."""
    extra = len(CANCER[1]) - len(b)
    return fw.LeastSquares(np.pad(A, ((0, extra), (0, 0))), np.pad(b, (0, extra)))


def synthetic_control(seed=0):
    rng = np.random.default_rng(seed)
    trends = np.cumsum(0.01 * rng.normal(size=(40, 3)), 0)
    levels = 1 + trends @ rng.uniform(0, 1, (3, 30)) + 0.003 * rng.normal(size=(40, 30))
    target = 1 + trends @ [0.4, 0.5, 0.6] + 0.003 * rng.normal(size=40)
    return np.geomspace(8e5, 4e3, 30) * levels, 1e4 * target


@pytest.mark.parametrize("variances", [[1e6, 1, 1], [3e-2**2, 2e-5**2, 6e-5**2]])
@pytest.mark.parametrize("method", [None, fw.Restarted(fw.AwayStep())], ids=["default", "paper"])
@pytest.mark.usefixtures("both_paths")
def test_one_huge_variance_in_every_order(variances, method, dtype):
    for order in map(np.array, itertools.permutations(variances)):
        sol = fw.minimize(fw.Quadratic(np.diag(order)), fw.Simplex(), method=method)
        check(sol, 0.5 / np.sum(1 / order))
        assert_allclose(sol.x, 1 / order / np.sum(1 / order), atol=0.02)


@pytest.mark.usefixtures("both_paths")
def test_synthetic_control_in_levels(dtype):
    A, b = synthetic_control()
    for order in (np.arange(30), np.arange(30)[::-1], np.random.default_rng(1).permutation(30)):
        check(fw.minimize(padded(A[:, order], b), fw.Simplex()), 10974.9134)


@pytest.mark.usefixtures("both_paths")
def test_a_looser_rtol_does_not_bring_the_fault_back(dtype):
    A, b = synthetic_control()
    for first in (0, 20, 29):
        sol = fw.minimize(padded(np.roll(A, -first, axis=1), b), fw.Simplex(), rtol=1e-3).check()
        assert_allclose(sol.fun, 10974.9134, rtol=0.1)


def test_a_rough_answer_to_a_well_scaled_problem_waits_for_the_first_gap_alone():
    A = np.random.default_rng(0).standard_normal((60, 100))
    objective = fw.LeastSquares(A, A[:, :8].sum(axis=1))
    sol = fw.minimize(objective, fw.L1Ball(8.0), method=fw.AwayStep(), rtol=1e-2, history=2000)
    gaps = sol.check().history.trimmed().gap
    assert gaps[-1] <= 1e-2 * gaps[0] < gaps[:-1].min()


@pytest.mark.usefixtures("both_paths")
def test_unscaled_columns(dtype):
    objective = padded(CANCER[0][:400], CANCER[1][:400])
    for radius, minimum in ((3.0, 16.1441120), (10.0, 14.2007348)):
        check(fw.minimize(objective, fw.L1Ball(radius)), minimum)


@pytest.mark.usefixtures("both_paths")
def test_an_inactive_bound_does_not_matter(dtype):
    for upper in (1e2, 1e4, 1e6):
        check(fw.minimize(fw.LeastSquares(*CANCER), fw.Box(0, upper)), 67.5075799)


def test_ridge_regression_on_unscaled_columns(dtype):
    A, b = CANCER
    left, values, _ = np.linalg.svd(A, full_matrices=False)
    for penalty in (3.0, 0.1):  # a penalty's solution is that of the ball which it just touches
        coefficients = values * (b @ left) / (values**2 + penalty)
        minimum = np.sum((left @ (values * coefficients) - b) ** 2) / 2
        radius = float(np.linalg.norm(coefficients))
        check(fw.minimize(fw.LeastSquares(A, b), fw.L2Ball(radius)), minimum)


def squares(A, b, x):
    return np.sum((A @ np.asarray(x, float) - b) ** 2) / 2


def test_similar_columns_in_a_loose_ball_converge(dtype):
    """Bright overlapping peaks. Rounding moves all their slopes alike, and so hides no gain."""
    rng = np.random.default_rng(0)
    A = np.exp(-((np.linspace(0, 29, len(CANCER[1]))[:, None] - np.arange(30)) ** 2) / 3) + 0.01
    b = rng.poisson(A @ (1e5 * rng.gamma(0.7, size=30))).astype(float)
    best = np.linalg.lstsq(A, b)[0]
    for looseness in (3, 30):
        ball = fw.L2Ball(float(looseness * np.linalg.norm(best)))
        check(fw.minimize(fw.LeastSquares(A, b), ball), squares(A, b, best))


def house_prices():
    """Floor area, plot, year, latitude, longitude, rooms, a view, income, tax and a constant."""
    rng = np.random.default_rng(0)
    area, plot = rng.lognormal([[7.5], [9]], [[0.4], [1]], (2, 400))
    year, view = rng.integers(1900, 2020, 400), rng.random(400) < 0.1
    north, east, income = rng.normal([[47.5], [-122], [6e4]], [[0.1], [0.1], [2e4]], (3, 400))
    rooms, tax = np.round(area / 600 + rng.normal(0, 0.5, 400)), rng.uniform(0, 0.05, 400)
    A = np.c_[area, plot, year, north, east, rooms, view, income, tax, np.ones(400)]
    return A, 200 * area + 500 * (year - 1900) + 2e5 * view + rng.normal(0, 5e4, 400)


def test_opposite_vertices_of_a_loose_ball_do_not_stall_a_quadratic(dtype):
    A, b = house_prices()
    best = np.linalg.lstsq(A, b)[0]
    for looseness in np.geomspace(1, 30, 24):
        ball = fw.L1Ball(float(looseness * abs(best).sum()))
        sol = fw.minimize(fw.Quadratic(A.T @ A, -b @ A), ball)
        check(sol, squares(A, b, best) - b @ b / 2)


@pytest.mark.usefixtures("both_paths")
def test_opposite_vertices_do_not_stall_a_batch_that_shares_its_matrix(dtype):
    A, b = house_prices()
    best = np.linalg.lstsq(A, b)[0]
    ball, shares = fw.L1Ball(float(abs(best).sum())), np.geomspace(1, 1 / 30, 128)
    solve = jax.vmap(lambda c: fw.minimize(fw.Quadratic(A.T @ A, c), ball))
    sol = solve(np.outer(shares, -b @ A).astype(dtype))
    assert sol.converged.all()
    minima = shares**2 * (squares(A, b, best) - b @ b / 2)
    assert_allclose(sol.fun, minima, rtol=1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.usefixtures("both_paths")
def test_on_a_hull_the_noise_of_a_large_column_hides_no_slope(dtype):
    A, b = CANCER[0][:400, :10], CANCER[0][:400, 23]
    for seed, radius in itertools.product(range(6), (100.0, 400.0, 2000.0)):
        points = np.random.default_rng(seed).normal(size=(40, 10))
        x, weights = cp.Variable(10), cp.Variable(40, nonneg=True)
        hull = [x == radius * weights @ points, cp.sum(weights) == 1]
        cp.Problem(cp.Minimize(cp.norm(A @ x - b)), hull).solve(cp.CLARABEL)
        sol = fw.minimize(fw.LeastSquares(A, b), fw.ConvexHull(radius * points))
        check(sol, squares(A, b, x.value))
        assert sol.steps <= 50  # steps that cannot see the small columns take thousands


def test_a_logistic_loss_of_raw_columns_on_a_hull(dtype):
    A, labels = CANCER[0][:400, :10], 2 * CANCER[1][:400] - 1
    for seed in range(4):
        points = 10 * np.random.default_rng(seed).normal(size=(40, 10))
        x, weights = cp.Variable(10), cp.Variable(40, nonneg=True)
        loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x))) / len(A)
        hull = [x == weights @ points, cp.sum(weights) == 1]
        minimum = cp.Problem(cp.Minimize(loss), hull).solve(cp.CLARABEL)
        check(fw.minimize(fw.Logistic(A, labels), fw.ConvexHull(points)), minimum)


@pytest.mark.usefixtures("both_paths")
def test_the_constant_in_a_quadratic_excuses_no_poor_fit(dtype):
    """Here |f| is 200,000 times the residual, so 1e-3 of it would allow any fit at all."""
    A, b = synthetic_control()
    sol = fw.minimize(fw.Quadratic(A.T @ A, -b @ A), fw.Simplex()).check()
    assert squares(A, b, sol.x) <= 10974.9135 + 4 * np.finfo(dtype).eps * abs(sol.fun)


@pytest.mark.optimised
@pytest.mark.slow
def test_looking_at_a_run_is_not_taken_for_a_step_that_gained_nothing():
    A, b = synthetic_control()
    with jax.enable_x64(False):
        problem = fw.Quadratic(A.T @ A, -b @ A), fw.Simplex()
        *_, last = fw.iterate(*problem, every=1)
        assert last.converged and squares(A, b, last.x) <= 10974.9135 + 5e-7 * abs(last.fun)
        solver = fw.Solver(*problem, method=fw.FullyCorrective())
        state = solver.init(np.eye(30)[0])
        for _ in range(8):
            state = solver.step(state)
            assert solver.solution(state).converged == state.done
        assert state.done


def test_the_constant_in_a_likelihood_excuses_no_poor_fit(dtype):
    A = synthetic_control()[0]
    counts = A[:, [3, 20, 28]] @ [0.001, 0.3, 0.699]  # so the best fit is exact
    sol = fw.minimize(fw.LinearModel(lambda m: jnp.sum(m - counts * jnp.log(m)), A), fw.Simplex())
    fit = A @ np.asarray(sol.check().x, float)
    assert_allclose(fit, counts, rtol=1e-4 if dtype == np.float32 else 1e-7)


def test_a_variance_that_cancels_to_zero_converges(dtype):
    """With more assets than days, some long-short portfolio has no variance at all."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        returns = 0.01 * (rng.normal(size=(20, 60)) + rng.normal(size=(20, 1)) * rng.random(60))
        sol = fw.minimize(fw.Quadratic(np.cov(returns.T)), fw.CappedSimplex(1, 1, -1)).check()
        x = np.asarray(sol.x, float)
        assert np.var(returns @ x) <= np.finfo(dtype).eps * np.var(returns) * abs(x).sum() ** 2


@pytest.mark.usefixtures("both_paths")
def test_a_minimum_of_zero(dtype):
    A = synthetic_control()[0]
    weights = np.zeros(30)
    weights[[3, 20, 28]] = 0.1, 0.3, 0.6
    sol = fw.minimize(padded(A, A @ weights), fw.Simplex()).check()
    rtol = 1e-5 if dtype == np.float32 else 1e-8
    assert np.linalg.norm(A @ (sol.x - weights)) <= 2 * rtol * np.linalg.norm(A @ weights)


def pseudo_huber_loss(fit, b):
    residual = (fit - b) / 100
    return jnp.sum(residual**2 / (1 + jnp.sqrt(1 + residual**2)))


def pseudo_huber(A, b):
    return fw.LinearModel(pseudo_huber_loss, A, b)


@pytest.mark.parametrize("objective", [padded, pseudo_huber])
@pytest.mark.optimised
def test_exact_fits_converge_however_the_gram_matrix_rounds(objective):
    """These columns are so alike that in float32 a tenth of their Gram matrices mislead."""
    for seed in range(100):
        rng, A, weights = np.random.default_rng(seed), synthetic_control(seed)[0], np.zeros(30)
        weights[rng.choice(30, 3, replace=False)] = rng.dirichlet(np.ones(3))
        with jax.enable_x64(False):
            x = np.asarray(fw.minimize(objective(A, A @ weights), fw.Simplex()).check().x)
        assert np.linalg.norm(A @ (x - weights)) <= 2e-5 * np.linalg.norm(A @ weights)


def mixture_loss(x, densities):
    return -jnp.sum(jnp.log(densities @ x))


@pytest.mark.parametrize("x0", [None, np.ones(30)], ids=["no x0", "infeasible x0"])
@pytest.mark.usefixtures("both_paths")
def test_a_likelihood_that_is_enormous_at_every_vertex(x0, dtype):
    rng = np.random.default_rng(0)
    z = np.r_[rng.normal(-2, 1, 1200), rng.normal(3, 1, 800)]
    densities = np.exp(-((z[:, None] - np.linspace(-8, 8, 30)) ** 2) / 2)
    if x0 is None:
        sol = fw.minimize(fw.LinearModel(lambda p: -jnp.sum(jnp.log(p)), densities), fw.Simplex())
    else:
        sol = fw.minimize(mixture_loss, fw.Simplex(), x0, args=(densities,))
    check(sol, 2315.03961)


def minus_logarithms(x):
    return -jnp.sum(jnp.log(x))


@pytest.mark.parametrize(
    ("domain", "centre"),
    [
        (fw.CappedSimplex(2.0, 0.75), 0.5),
        (fw.ConvexHull(np.eye(4)), 0.25),
        (fw.Polytope(A_eq=np.ones((1, 4)), b_eq=[1.0]), 0.25),
    ],
    ids=["CappedSimplex", "ConvexHull", "Polytope"],
)
def test_the_solvers_own_start_moves_to_the_centre(domain, centre):
    sol = fw.minimize(minus_logarithms, domain, np.full(4, 9.0), method=fw.Pairwise()).check()
    assert_allclose(sol.x, centre, atol=1e-3)


def test_the_callers_feasible_start_stays():
    sol = fw.minimize(minus_logarithms, fw.Simplex(), np.eye(4)[0], method=fw.Pairwise())
    assert sol.status == fw.Status.NON_FINITE and sol.x.tolist() == [1, 0, 0, 0]


def with_a_power(x, A, b, power):
    return jnp.sum((A @ x - b) ** 2) / 2 + 100 * x[-1] + x[-1] ** power


@pytest.mark.parametrize("path", ["Gram", "matrix-free"])
def test_newton_steps_survive_a_non_finite_second_derivative(path, dtype):
    """The last entry is zero at the optimum, where x^1.5 and a traced x^1 have no Hessian."""
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((60, 20)), full_matrices=False)
    A = left * np.geomspace(1, 1e-2, 20) @ right
    b = A[:, :-1] @ rng.dirichlet(np.full(19, 5.0)) + 1e-3 * rng.standard_normal(60)
    if path == "Gram":
        domain = fw.Simplex()
        bordered = np.vstack([A[:, :-1], np.full(19, 1e3)])
        best = optimize.nnls(bordered, np.r_[b, 1e3])[0]
    else:
        domain, best = fw.Box(0, 1), optimize.nnls(A[:, :-1], b)[0]
    steps = {}
    for power in (2.0, 1.0, 1.5):
        sol = fw.minimize(with_a_power, domain, np.full(20, 0.05), args=(A, b, power))
        check(sol, np.sum((A[:, :-1] @ best - b) ** 2) / 2)
        steps[power] = int(sol.steps)
    assert max(steps.values()) <= 2 * steps[2.0] + 3, steps
