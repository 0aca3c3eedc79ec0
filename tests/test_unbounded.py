"""Infinite bounds and free leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import fwjax as fw

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("every_path")]
ACCURACY = {np.float64: 1e-6, np.float32: 1e-3}
BOTH = pytest.mark.parametrize("dtype", ACCURACY)
ORTHANT, EVERYWHERE = fw.Box(0, np.inf), fw.Box(-np.inf, np.inf)


@pytest.mark.optimised
@BOTH
def test_random_raw_least_squares_is_scipys_or_not_converged(dtype):
    rng, statuses = np.random.default_rng(0), []
    for _ in range(60):
        A = rng.standard_normal((20, 9)) + rng.choice([0, 0, 100]) * rng.standard_normal((20, 1))
        b = A @ rng.standard_normal(9) + rng.standard_normal(20)
        units = 10 ** (rng.uniform(-1, 1, 9) * rng.choice([0, 4]) + rng.uniform(-4, 4))
        A, b = (A * units).astype(dtype), (b * 10 ** rng.uniform(-4, 4)).astype(dtype)
        lower, upper = rng.choice([-np.inf, 0], 9), rng.choice([np.inf, np.inf, 1], 9)
        x0 = rng.choice([0, 1, 1e3]) * rng.standard_normal(9).astype(dtype)
        sol = fw.minimize(fw.LeastSquares(A, b), fw.Box(lower, upper), x0.astype(dtype))
        bounds, size = (lower * units / abs(b).max(), upper * units / abs(b).max()), abs(b).max()
        found = optimize.lsq_linear(A / units, b / size, bounds, method="bvls", tol=1e-14)
        value = np.sum((A.astype(float) @ np.asarray(sol.x, float) - b) ** 2) / 2
        assert np.all((lower <= sol.x) & (sol.x <= upper)) and sol.lower_bound == -np.inf
        assert sol.status <= fw.Status.STALLED and np.isfinite(sol.gap)
        assert not sol.converged or value <= found.cost * size**2 * (1 + ACCURACY[dtype])
        statuses.append(bool(sol.converged))
    assert sum(statuses) >= 57


@pytest.mark.optimised
@BOTH
def test_non_negative_least_squares_on_raw_data(dtype):
    A, b = load_breast_cancer(return_X_y=True)
    sol = fw.minimize(fw.LeastSquares(A.astype(dtype), b), ORTHANT).check()
    x, residual = optimize.nnls(A, b)
    assert_allclose(sol.fun, residual**2 / 2, rtol=ACCURACY[dtype])
    assert np.array_equal(sol.x > 0, x > 0)


def test_the_gap_covers_the_stated_box():
    gradient, x0 = np.array([1.0, -2, 3]), np.array([1.0, 0, -4])
    domain = fw.Box([0, 0, -np.inf], np.inf)
    sol = fw.minimize(fw.Quadratic(np.eye(3), gradient - x0), domain, x0, max_steps=0)
    assert_allclose(sol.gap, 1 + 2 * 4000 + 3 * 4000)


@BOTH
def test_a_free_leaf_is_the_intercept(dtype):
    A, y = load_breast_cancer(return_X_y=True)
    A = A / A.std(0)
    fitted = LogisticRegression(C=0.05, tol=1e-12, max_iter=10_000, solver="newton-cg").fit(A, y)
    (w,), (c,) = fitted.coef_, fitted.intercept_
    A, y, x0 = A.astype(dtype), y.astype(dtype), {"w": np.zeros(30, dtype), "b": dtype(0)}

    def loss(x):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(A @ x["w"] + x["b"], y))

    sol = fw.minimize(loss, {"w": fw.L2Ball(np.linalg.norm(w)), "b": None}, x0).check()
    assert_allclose(sol.fun, loss({"w": w, "b": c}), rtol=ACCURACY[dtype])
    sol = fw.minimize(loss, {"w": fw.L1Ball(3.0), "b": None}, x0).check()
    same = fw.minimize(fw.Logistic(A, y, fit_intercept=True), fw.L1Ball(3.0)).check()
    assert_allclose(sol.fun, same.fun, rtol=ACCURACY[dtype])


@pytest.mark.parametrize(
    "domain",
    [fw.NuclearBall(1.0), fw.Simplex(axis=1), fw.Oracle(lambda g: -jnp.sign(g))],
    ids=["a Euclidean projection", "many rows", "only an oracle"],
)
def test_a_free_leaf_beside_any_set(domain):
    shape = (300, 2) if isinstance(domain, fw.Simplex) else (3, 2)
    target = 2 * np.random.default_rng(1).standard_normal(shape)

    def fun(x):
        return jnp.sum((x[0] - target) ** 2) + jnp.sum((x[1] - 50 - x[0].mean(0)) ** 2)

    sol = fw.minimize(fun, (domain, None), (np.zeros(shape), np.zeros(2))).check()
    nearest = target.clip(-1, 1) if isinstance(domain, fw.Oracle) else domain.project(target)
    assert_allclose(sol.fun, np.sum((nearest - target) ** 2), rtol=1e-6)


def test_none_also_stands_over_leaves_that_are_no_variables():
    x0 = {"w": np.zeros(2), "b": np.zeros(()), "activation": jnp.square, "unused": None}
    domain = {"w": fw.L1Ball(1.0), "b": None, "activation": None, "unused": None}
    sol = fw.minimize(lambda x: x["activation"](x["w"] - 1).sum() + (x["b"] + 9) ** 2, domain, x0)
    assert_allclose([*sol.check().x["w"], sol.x["b"]], [0.5, 0.5, -9])


@BOTH
def test_a_problem_that_is_unbounded_below_says_so_promptly(dtype):
    flat = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    cases = {
        "linear": (np.zeros((3, 3)), [1, -1, 0], True),
        "linear in one variable": (np.diag([1, 0, 1]), [-1, -1e-3, -1], True),
        "flat along x₀ = x₁": (flat, [1, -2, -1], True),
        "concave": (np.diag([1, -1, 1]), [0, -1, 0], True),
        "flat, and rising": (flat, [2, -1, -1], False),
        "flat, and level": (flat, [1, -1, -1], False),
        "far away": (np.diag([1, 1e-12, 1]), [0, -1, 0], False),
    }
    for name, (Q, c, is_unbounded) in cases.items():
        sol = fw.minimize(fw.Quadratic(Q.astype(dtype), c), ORTHANT)
        wanted = fw.Status.UNBOUNDED if is_unbounded else fw.Status.CONVERGED
        assert sol.status == wanted and sol.steps <= 10, name
    assert_allclose(sol.x, [0, 1e12, 0], rtol=1e-3)
    with pytest.raises(RuntimeError, match="unbounded below"):
        fw.minimize(lambda x: 5 - x.sum(), ORTHANT, np.zeros(3, dtype)).check()


def test_logarithms_on_a_half_line():
    counts = np.array([1e-3, 2, 5e4])
    sol = fw.minimize(lambda x: jnp.sum(x - counts * jnp.log(x)), fw.Box(np.zeros(3), np.inf))
    assert_allclose(sol.check().fun, np.sum(counts - counts * np.log(counts)), rtol=1e-6)
    assert not fw.minimize(lambda x: -jnp.log(x).sum(), ORTHANT, np.ones(3)).converged


def test_traced_bounds_in_a_batch_with_derivatives_and_a_warm_start():
    def solve(upper, point, **options):
        return fw.minimize(fw.LeastSquares(np.eye(3), point), fw.Box(0, upper), **options)

    point, uppers = jnp.array([-1.0, 0.5, 7]), jnp.array([1, np.inf])
    sol = jax.vmap(solve, (0, None))(uppers, point).check()
    assert_allclose(sol.x, [[0, 0.5, 1], [0, 0.5, 7]])
    assert np.isfinite(sol.lower_bound).tolist() == [True, False]
    jacobians = jax.vmap(jax.jacrev(lambda *a: solve(*a).x, (0, 1)), (0, None))(uppers, point)
    assert_allclose(jacobians[0], [[0, 0, 1], [0, 0, 0]], atol=1e-12)
    assert_allclose(jacobians[1], [np.diag([0, 1, 0]), np.diag([0, 1, 1])], atol=1e-12)
    unbounded = jax.tree.map(lambda leaf: leaf[1], sol)
    assert_allclose(solve(np.inf, 100 * point, warm_start=unbounded).check().x, [0, 50, 700])
    with pytest.raises(ValueError, match="unbounded set has no decomposition"):
        unbounded.decomposition(ORTHANT)


def test_what_cannot_do_without_bounds_says_so():
    fun = fw.Quadratic(np.eye(2))
    with pytest.raises(ValueError, match="AwayStep needs a bounded set"):
        fw.minimize(fun, [fw.Simplex(), None], [np.ones(1), np.ones(1)], method=fw.AwayStep())
    traced = jax.jit(lambda upper: fw.minimize(fun, fw.Box(1, upper), method=fw.AwayStep()))
    assert traced(np.inf).status == fw.Status.INVALID_INPUT and traced(2.0).converged

    class OnHost(fw.Objective):
        def value_and_grad(self, x):
            return jax.pure_callback(lambda x: (x @ x, 2 * x), (x[0], x), x)

    with pytest.raises(RuntimeError, match="unbounded while f has no second derivative"):
        fw.minimize(OnHost(), EVERYWHERE, np.ones(2)).check()


@pytest.mark.parametrize("build", [fw.optim.frank_wolfe, fw.optim.adagrad_frank_wolfe])
def test_an_optimiser_on_infinite_bounds(build):
    domain, target = (
        fw.Box([0, 0, -np.inf, 0], [np.inf, np.inf, np.inf, 1]),
        np.array([-1, 3, -2, 5]),
    )
    optimiser, x0 = build(domain, 0.3), jnp.full(4, -1.0)

    def step(carry, _):
        updates, state = optimiser.update(carry[0] - target, carry[1], carry[0])
        return (carry[0] + updates, state), carry[0] + updates

    path = jax.lax.scan(step, (x0, optimiser.init(x0)), length=2000)[1]
    assert jax.vmap(domain.contains)(path).all()
    assert_allclose(path[-1], [0, 3, -2, 1], atol=1e-3)
