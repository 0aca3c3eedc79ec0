"""Inputs that could pass a wrong answer for a right one, each against independent truth."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, kl_div, rel_entr, xlogy
from numpy.testing import assert_allclose
from random_problems import measured_data
from scipy import optimize, sparse, special

import fwjax as fw

pytestmark = [pytest.mark.raw, pytest.mark.optimised, pytest.mark.usefixtures("every_path")]
ACCURACY = {np.float32: 1e-3, np.float64: 1e-6}


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def dtype(request):
    """Float32 as a user has it, with x64 off."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def squares(A, b, x):
    return np.sum((A @ np.asarray(x, float).ravel() - b) ** 2) / 2


@pytest.mark.parametrize("method", [None, fw.AwayStep()], ids=["default", "away"])
def test_a_wrong_slope_on_the_boundary(method, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        q, c = rng.dirichlet(np.ones(8)), rng.normal(size=8)
        f = lambda x, q=q, c=c: jnp.sum(rel_entr(x, q)) + c @ x  # noqa: E731
        sol = fw.minimize(f, fw.Simplex(), np.full(8, 1 / 8), method=method).check()
        least = -special.logsumexp(-c, b=q)
        assert sol.fun == pytest.approx(least, rel=ACCURACY[dtype], abs=1e-6)
        assert sol.lower_bound <= least + 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrong_slope_on_a_face_that_the_oracle_has_never_left(sign):
    q, start = np.array([4.0, 3, 2, 1]), sign * np.eye(4)[0]
    domain = fw.Oracle(_vertex_of_simplex if sign > 0 else lambda g: -_vertex_of_simplex(-g))
    sol = fw.minimize(lambda x: jnp.sum(rel_entr(sign * x, q)), domain, start).check()
    assert_allclose(sign * sol.x, q / 10, atol=1e-4)
    assert sol.lower_bound <= -np.log(10) + 1e-12


def test_a_wrong_slope_in_a_function_that_is_no_sum(dtype):
    c = np.array([3.0, -3, 4, -4])
    f = lambda x: jnp.exp(jnp.mean(rel_entr(x, 1) + rel_entr(1 - x, 1) + c * x))  # noqa: E731
    cube = fw.Oracle(lambda costs: (costs < 0).astype(costs.dtype))
    sol = fw.minimize(f, cube, np.array([0.0, 1, 0, 1])).check()
    assert_allclose(sol.x, special.expit(-c), atol=1e-3)


def _guarded(u):
    """Unlike `rel_entr`, it is finite outside the set."""
    return u * jnp.log(jnp.where(u > 0, u, 1))


def _vertex_with_slack(costs):
    return _vertex_of_simplex(costs) * (costs.min() < 0)


@pytest.mark.parametrize(
    "domain",
    [
        fw.Polytope(A_ub=np.ones((1, 4)), b_ub=np.ones(1)),
        fw.Oracle(_vertex_with_slack),
        fw.ConvexHull(np.eye(5, 4)),
    ],
    ids=["rows", "oracle", "hull"],
)
@pytest.mark.parametrize("entropy", [lambda u: rel_entr(u, 1), _guarded], ids=["rel_entr", "where"])
def test_a_wrong_slope_in_a_slack(domain, entropy):
    for pull in (0.0, 3.0, 80.0):  # the last leaves less slack than the dtype can hold

        def f(x, pull=pull):
            return jnp.sum((x - 0.5) ** 2 - pull * x) + entropy(1 - x.sum())

        best = optimize.minimize_scalar(
            lambda t, pull=pull: 4 * ((t - 0.5) ** 2 - pull * t) + special.rel_entr(1 - 4 * t, 1),
            bounds=(0, 0.25),
            options={"xatol": 1e-12},
        )
        sol = fw.minimize(f, domain, np.full(4, 0.25)).check()
        assert_allclose(sol.x, best.x, atol=1e-4)
        assert sol.lower_bound <= best.fun + 1e-12


def test_a_wrong_slope_beside_a_free_leaf_of_large_scale():
    def f(x):
        a, b = x
        return jnp.sum((a - 0.5) ** 2) + rel_entr(1 - a.sum(), 1) + jnp.sum((b - 1e3) ** 2)

    domain = fw.Polytope(A_ub=np.ones((1, 4)), b_ub=np.ones(1)), None
    a, _ = fw.minimize(f, domain, (np.full(4, 0.25), np.zeros(2))).check().x
    assert_allclose(2 * (a - 0.5), np.log(1 - a.sum()) + 1, atol=1e-4)  # the gradient is zero


def test_an_oracle_for_positive_costs_gets_no_others():
    def cheapest(costs):
        assert costs.min() >= 0
        return np.eye(3)[costs.argmin()]

    f = lambda x: jnp.sum(x**2.5 + jnp.array([1, 1, 9]) * x)  # noqa: E731
    sol = fw.minimize(f, fw.HostOracle(cheapest), np.eye(3)[0]).check()
    assert_allclose(sol.x, [0.5, 0.5, 0], atol=1e-6)


def test_a_minimum_of_zero_is_not_spoilt_by_rounding_x():
    R = np.random.default_rng(2).normal(size=(5, 20)) + 1
    with jax.enable_x64(False):
        sol = fw.minimize(lambda x: jnp.var(R @ x), fw.Simplex(), np.full(20, 0.05)).check()
        assert sol.fun < 1e-12
        for k in (4.0, 6.0, 9.0):
            line = fw.Polytope(A_ub=[[-k, 1.0]], b_ub=[0.0], A_eq=[[1.0, 1.0]], b_eq=[1.0])
            sol = fw.minimize(lambda x, k=k: k * x[0] - x[1], line).check()
            assert_allclose(sol.x, np.array([1, k]) / (1 + k), rtol=1e-6)


def _vertex_of_simplex(costs):
    return jax.nn.one_hot(jnp.argmin(costs), costs.size, dtype=costs.dtype)


@pytest.mark.slow
def test_a_wrong_slope_at_an_upper_bound(dtype):
    c = np.random.default_rng(0).normal(size=6) * 3
    f = lambda x: jnp.sum(kl_div(x, 0.5) + kl_div(1 - x, 0.5) + c * x)  # noqa: E731
    for start in (0.0, 0.5, 1.0):
        sol = fw.minimize(f, fw.Box(0, 1), np.full(6, start)).check()
        assert_allclose(sol.x, special.expit(-c), atol=1e-3)


@pytest.mark.parametrize("free", [True, False], ids=["box", "ball"])
def test_a_large_mean_is_no_exact_fit(free, dtype):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(60), rng.normal(size=(60, 25))[:, 1:]]
    variation = A @ rng.normal(size=25) + 0.3 * rng.normal(size=60)
    for mean in (1e4, 101325) if dtype == np.float32 else (1e7, 1.7e12):
        b = mean + variation
        domain = fw.Box(-np.inf, np.inf) if free else fw.L1Ball(2 * mean)
        x = np.array(fw.minimize(fw.LeastSquares(A, b), domain).check().x, float)
        best = np.linalg.lstsq(A, b - mean)[0]
        x[0] -= mean
        assert squares(A, b - mean, x) <= 1.001 * squares(A, b - mean, best)


def test_a_constant_in_f_excuses_nothing(dtype):
    rng = np.random.default_rng(3)
    K = np.exp(-(((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 30)) / 0.06) ** 2)) + 0.01
    y = rng.poisson(K @ (rng.uniform(1e4, 1e6, 30) * (rng.random(30) < 0.3))).astype(float)
    f = lambda x: jnp.sum(K @ x - y * jnp.log(K @ x))  # noqa: E731
    x = fw.minimize(f, fw.Box(0, np.inf), np.full(30, y.mean() / 3)).check().x
    assert special.kl_div(y, K @ np.asarray(x, float)).sum() == pytest.approx(88.1735, rel=1e-3)


def test_time_stamps_keep_their_digits(dtype):
    t = 1.7e9 + np.arange(120.0)
    y = 0.5 * (t - t[0]) + np.random.default_rng(0).normal(size=120)
    f = fw.LeastSquares(t[:, None], y, fit_intercept=True)
    slope = np.polyfit(t - t[0], y, 1)[0]
    assert fw.minimize(f, fw.Box(-10, 10)).check().x[0] == pytest.approx(slope, rel=1e-5)
    assert f([slope]) == pytest.approx(np.var(y - slope * (t - t[0])) * 60, rel=1e-4)


def test_a_gram_matrix_keeps_its_digits(dtype):
    rng = np.random.default_rng(0)
    A = 1000 + rng.normal(size=(100, 10))
    b = A @ rng.dirichlet(np.ones(10)) + 0.1 * rng.normal(size=100)
    best = optimize.nnls(np.r_[A - 1000, np.full((1, 10), 1e6)], np.r_[b - 1000, 1e6])[0]
    x = fw.minimize(fw.Quadratic(A.T @ A, -A.T @ b), fw.Simplex()).check().x
    assert abs(x - best).sum() < 0.01


def test_a_host_oracle_may_change_unless_it_is_fixed(dtype):
    cap, f = np.ones(3), fw.LeastSquares(np.eye(3), [0.8, 0.5, 0.3])
    lmo = lambda g: np.where(g < 0, cap, 0.0)  # noqa: E731
    first = fw.minimize(f, fw.HostOracle(lmo)).check()
    assert fw.minimize(f, fw.HostOracle(lmo, fixed=True), warm_start=first).check().steps == 0
    cap[2] = 0.1
    again = fw.minimize(f, fw.HostOracle(lmo), warm_start=first).check()
    assert_allclose(again.x, [0.8, 0.5, 0.1], atol=1e-3)


def test_no_step_goes_uphill(dtype):
    t, noise = np.linspace(4, 6, 80), np.random.default_rng(0).normal(size=80)
    for s in 10.0 ** np.arange(4, 11):
        y = s * (3 * np.exp(-(((t - 4.9) / 0.25) ** 2) / 2) + 0.05 * noise)
        f = lambda p, y=y: jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)  # noqa: E731
        sol = fw.minimize(f, fw.Box([0, 4, 0.01], np.inf), [4 * s, 5.2, 0.4], history=200)
        assert sol.check().fun / s**2 == pytest.approx(0.172930, rel=1e-4)
        assert sol.fun <= np.nanmin(sol.history.fun) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("domain", "method", "least"),
    [
        (fw.Box(-1, 1), None, -1.5),
        pytest.param(fw.Box(-1, 1), fw.FrankWolfe(), -1.5, marks=pytest.mark.slow),
        pytest.param(fw.L1Ball(), None, -0.5, marks=pytest.mark.slow),
        pytest.param(fw.L2Ball(), None, -0.5, marks=pytest.mark.slow),
        pytest.param(fw.KSparse(1, 2), None, -1, marks=pytest.mark.slow),
    ],
)
def test_a_maximum_is_left(domain, method, least, dtype):
    sol = fw.minimize(fw.Quadratic(-np.eye(3)), domain, method=method).check()
    assert sol.fun == pytest.approx(least) and sol.lower_bound == -np.inf and not sol.certified


def test_separable_data_has_no_minimum(dtype):
    s = np.r_[np.zeros(15), np.ones(6), 3, 3, 3, 4, 6, 6, 9, 12]
    free, A = fw.Box(-np.inf, np.inf), np.c_[np.ones(29), s]
    with pytest.raises(RuntimeError, match="UNBOUNDED.*without a minimum"):
        fw.minimize(fw.Logistic(A, s > 2), free).check()
    assert fw.minimize(fw.Logistic(A, (s > 2) ^ (s == 6)), free).converged


@pytest.mark.slow
def test_a_loss_that_reaches_zero_has_a_minimum(dtype):
    A = np.c_[[-1.0, -1, 1, 1], [0, -1, 3, 4]]
    hinge = lambda x: jnp.sum(jnp.maximum(1 - A @ x, 0) ** 2)  # noqa: E731
    assert fw.minimize(hinge, fw.Box(-np.inf, np.inf), np.zeros(2)).check().fun < 1e-10


def test_two_arrays_are_the_lower_and_the_upper_bounds():
    lower, upper = np.array([0.0, 1]), np.array([2.0, 3])
    assert fw.Polytope(bounds=(lower, upper)).bounds.tolist() == [[0, 2], [1, 3]]
    assert fw.Polytope(bounds=[(0, 1), (2, 3)]).bounds.tolist() == [[0, 1], [2, 3]]


@pytest.mark.slow
def test_a_start_near_the_optimum(dtype):
    rng = np.random.default_rng(0)
    G = np.corrcoef(rng.normal(size=(100, 30))) + 0.1 * rng.normal(size=(100, 100))
    G = np.where(np.eye(100), 1, (G + G.T) / 2)

    def f(X, y):
        d = jnp.diag(X) - 1
        return jnp.sum((X - G) ** 2) / 2 + y @ d + 5 * d @ d

    X = fw.minimize(f, fw.Spectraplex(100), np.eye(100), args=np.zeros(100)).check().x
    sol = fw.minimize(f, fw.Spectraplex(100), X, args=10 * (np.diag(X) - 1), max_steps=20)
    assert sol.check().fun == pytest.approx(10.6786, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cap"), [(0, 1), (0, 20 / 20_000), (2, 1)])
def test_an_entropy_under_moments(seed, cap, dtype):
    rng, n = np.random.default_rng(seed), 20_000
    age, income = rng.uniform(18, 80, n), rng.lognormal(10.8, 0.6, n)
    features = np.c_[age, age**2, income, rng.random((n, 9)) < np.linspace(0.05, 0.5, 9)]
    scores = (features - features.mean(0)) / features.std(0)
    tilt = special.softmax(scores @ (0.1 * rng.normal(size=12)))
    rows = np.r_[np.ones((1, n)), features.T]
    domain = fw.Polytope(A_eq=rows, b_eq=rows @ tilt, bounds=(0, cap))
    sol = fw.minimize(lambda w: jnp.sum(xlogy(w, n * w)), domain, np.full(n, 1 / n), max_steps=200)
    assert sol.check().fun == pytest.approx(tilt @ np.log(n * tilt), rel=ACCURACY[dtype])


@pytest.mark.slow
def test_a_tiny_answer_converges(dtype):
    dynamics, push, horizon = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2]), 10
    powers = [np.linalg.matrix_power(dynamics, k) for k in range(horizon + 1)]
    free = np.concatenate(powers[1:])
    forced = np.block(
        [
            [(powers[i - j] @ push)[:, None] * (j <= i) for j in range(horizon)]
            for i in range(horizon)
        ]
    )
    Q = forced.T @ forced + 0.1 * np.eye(horizon)

    def control(carry, _):
        state, last = carry
        f = fw.Quadratic(Q, forced.T @ free @ state)
        sol = fw.minimize(f, fw.Box(-1, 1), warm_start=last)
        return (dynamics @ state + push * sol.x[0], sol), (sol.status, sol.steps, state)

    start = jnp.array([3.0, 0]), fw.minimize(fw.Quadratic(Q), fw.Box(-1, 1))
    status, steps, states = jax.lax.scan(control, start, length=200)[1]
    assert abs(states[-1]).max() < 1e-12
    assert (status == fw.Status.CONVERGED).all() and steps.max() <= 2


@pytest.mark.slow
def test_si_units(dtype):
    rng = np.random.default_rng(0)
    A = (3e-21 * rng.random((90, 110))).astype(dtype).astype(float)
    b = A @ (1e11 * rng.random(110) * (rng.random(110) < 0.3)) + 1e-10 * rng.normal(size=90)
    x = fw.minimize(fw.LeastSquares(A, b), fw.Box(0, np.inf)).check().x
    least = (optimize.nnls(1e20 * A, 1e8 * b)[1] / 1e8) ** 2 / 2
    assert squares(A, b, x) <= least * (1 + ACCURACY[dtype])


def test_a_start_that_cannot_be_confirmed_names_contains():
    domain = fw.Oracle(lambda g: jax.nn.one_hot(jnp.argmin(g), 3))
    f = lambda x: -jnp.arange(1, 4) @ jnp.log(x)  # noqa: E731
    with pytest.raises(RuntimeError, match="NON_FINITE.*contains"):
        fw.minimize(f, domain, np.full(3, 1 / 3), method=fw.FrankWolfe()).check()


@pytest.mark.parametrize("domain", [fw.NuclearBall(2), fw.Spectraplex(2)], ids=["svd", "eigh"])
def test_a_second_derivative_at_repeated_values_is_refused(domain):
    with pytest.raises(NotImplementedError, match="not offered"):
        jax.hessian(lambda y: domain.project(y)[0, 0])(jnp.eye(4))


def test_a_sparse_matrix_keeps_its_digits(dtype):
    t = 1.7e9 + np.arange(120.0)
    f = fw.LeastSquares(sparse.csr_array(t[:, None]), (t - t[0]) / 2, fit_intercept=True)
    assert fw.minimize(f, fw.Box(-10, 10)).check().x[0] == pytest.approx(0.5, rel=1e-5)


def test_float64_data_keeps_its_digits_under_a_float32_start():
    t = 1.7e9 + np.arange(120.0)
    f = fw.LeastSquares(t[:, None], (t - t[0]) / 2, fit_intercept=True)
    x = fw.minimize(f, fw.Box(-10, 10), np.zeros(1, np.float32)).check().x
    assert x.dtype == np.float32 and x[0] == pytest.approx(0.5, rel=1e-5)


def raw_columns(kind, seed, dtype):
    """60 × 25 least squares in that dtype; its minimiser without a set, and the minimum."""
    rng = np.random.default_rng(seed)
    A, b, _ = measured_data(rng, kind.replace("scaled", "plain"), 60, 25, "float32")
    if kind == "scaled":
        A *= np.geomspace(1e-3, 1e3, 25)[rng.permutation(25)]
    A, b = (own.astype(dtype).astype(float) for own in (A, b))
    norms = np.linalg.norm(A, axis=0)
    best = np.linalg.lstsq(A / norms, b)[0] / norms
    return A, b, best, squares(A, b, best.astype(dtype))


ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(25, 25)))[0]
# Each holds every x with entries of at most r.
LOOSE_SETS = {
    "L1Ball": lambda r: fw.L1Ball(50 * r),
    "LpBall": lambda r: fw.LpBall(50 * r, 1.5),
    "NuclearBall": lambda r: fw.NuclearBall(50 * r),
    "SchattenBall": lambda r: fw.SchattenBall(50 * r, 3),
    "GroupBall": lambda r: fw.GroupBall(50 * r),
    "OrderedWeightBall": lambda r: fw.OrderedWeightBall(50 * r, np.linspace(1, 0.5, 25)),
    "Ellipsoid": lambda r: fw.Ellipsoid(np.diag(np.linspace(1, 2, 25)) / (50 * r) ** 2),
    "ConvexHull": lambda r: fw.ConvexHull(50 * r * np.r_[ROTATION, -ROTATION]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOSE_SETS)
def test_raw_columns_on_a_loose_set(name, dtype):
    for kind, seed in itertools.product(("census", "time stamps", "scaled"), range(3)):
        A, b, best, least = raw_columns(kind, seed, dtype)
        f, x0 = fw.LeastSquares(A.astype(dtype), b.astype(dtype)), np.zeros((5, 5), dtype)
        sol = fw.minimize(f, LOOSE_SETS[name](float(abs(best).max())), x0)
        assert sol.converged and squares(A, b, sol.x) <= least * (1 + ACCURACY[dtype]), (kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [fw.Simplex(), fw.Spectraplex(), fw.Fantope(2), fw.Permutahedron(np.arange(25.0) / 300)],
    ids=lambda domain: type(domain).__name__,
)
def test_raw_columns_on_a_tight_set(domain, dtype):
    """The minimiser is planted inside the set, with a residual that the columns cannot explain."""
    for kind, seed in itertools.product(("census", "scaled"), range(3)):
        A, b, best, _ = raw_columns(kind, seed, dtype)
        directions = np.random.default_rng(seed).normal(size=(40, 5, 5)).astype(dtype)
        planted = np.asarray(jax.vmap(domain.lmo)(directions), float).mean(0).ravel()
        b = A @ planted + (b - A @ best)
        x = fw.minimize(fw.LeastSquares(A, b), domain, np.zeros((5, 5))).check().x
        assert squares(A, b, x) <= squares(A, b, planted) * (1 + ACCURACY[dtype]), (kind, seed)


@pytest.mark.slow
def test_entropies_in_every_spelling(dtype):
    spellings = (kl_div, lambda x, q: -entr(x) - x * np.log(q), lambda x, q: xlogy(x, x / q))
    for spelling, seed in itertools.product(spellings, range(12)):
        rng = np.random.default_rng(seed)
        q, c = rng.dirichlet(np.ones(8)), 2 * rng.normal(size=8)
        domain = fw.CappedSimplex(1, 1) if spelling is kl_div else fw.Simplex()
        f = lambda x: jnp.sum(spelling(x, q)) + c @ x  # noqa: B023, E731
        sol = fw.minimize(f, domain, np.full(8, 1 / 8)).check()
        assert sol.fun == pytest.approx(-special.logsumexp(-c, b=q), rel=ACCURACY[dtype])


def test_certified_says_that_the_gap_is_the_proof(dtype):
    A, b, _, _ = raw_columns("census", 0, dtype)
    tight = fw.minimize(fw.LeastSquares(A[:, 4:], b - b.mean()), fw.L1Ball(1)).check()
    assert tight.certified and tight.gap <= ACCURACY[dtype] * tight.lower_bound
    exact_fit = fw.minimize(fw.LeastSquares(A[:, 4:], A[:, 4:].sum(1) / 30), fw.L1Ball(1)).check()
    assert exact_fit.lower_bound <= 0 and not exact_fit.certified


def test_another_method_ends_with_a_float64_certificate():
    A, b, _, _ = raw_columns("census", 0, np.float32)
    with jax.enable_x64(False):
        sol = fw.minimize(fw.LeastSquares(A, b), fw.Simplex(), method=fw.AwayStep(), max_steps=900)
    gradient = (A @ np.asarray(sol.x, float) - b) @ A
    assert sol.gap == pytest.approx(gradient @ np.asarray(sol.x, float) - gradient.min(), rel=1e-5)


@pytest.mark.slow
def test_mixed_precision_under_nested_transformations():
    A, b, _, _ = raw_columns("census", 0, np.float32)
    inverse = np.linalg.pinv(A / abs(A).max(0)) / abs(A).max(0)[:, None]

    def coefficient(b):
        return fw.minimize(fw.LeastSquares(A, b), fw.Box(-1e6, 1e6)).x[5]

    def scanned(targets):
        return jax.lax.scan(lambda c, b: (c + jax.jit(coefficient)(b), None), 0.0, targets)[0]

    with jax.enable_x64(False):
        targets = jnp.asarray(np.stack([b, 2 * b])[:, None])
        values, slopes = jax.vmap(jax.jit(jax.value_and_grad(scanned)))(targets)
        assert not jax.config.jax_enable_x64 and values.dtype == slopes.dtype == np.float32
    assert_allclose(values, inverse[5] @ b * np.array([1, 2]), rtol=1e-5)
    assert_allclose(slopes[0, 0], inverse[5], atol=1e-2 * abs(inverse[5]).max())


@pytest.mark.slow
def test_a_float32_solve_makes_no_float64_copy():
    def solve(A, b):
        return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball()).x

    with jax.enable_x64(False):
        A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((1000, 20_000), (1000,)))
        memory = jax.jit(solve).lower(A, b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * A.size / 2


def test_a_large_float32_matrix_multiplies_in_float64():
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(3001), 2000 + rng.normal(size=(3001, 49))].astype(np.float32)
    b = (A[:, 1:] @ rng.normal(size=49) + rng.normal(size=3001)).astype(np.float32)
    with jax.enable_x64(False):
        x = fw.minimize(fw.LeastSquares(A, b), fw.Box(-1e5, 1e5)).check().x
    A, b = A.astype(float), b.astype(float)
    assert squares(A, b, x) <= 1.001 * squares(A, b, np.linalg.lstsq(A, b)[0])


@pytest.mark.slow
def test_a_derivative_rule_that_needs_float32_keeps_the_solve_there():
    with jax.enable_x64(False):
        f = lambda x: -jnp.linalg.slogdet(jnp.diag(x)).logabsdet  # noqa: E731
        x = fw.minimize(f, fw.Simplex(), [0.5, 0.3, 0.15, 0.05]).check().x
    assert_allclose(x, 0.25, atol=1e-3)
