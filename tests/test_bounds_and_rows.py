"""The default method on bounds and a few rows, against CVXPY and SciPy."""

import cvxpy as cp
import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.svm import SVC

import fwjax as fw
from fwjax.sets.algorithms.highs import program

pytestmark = pytest.mark.slow
ACCURACY = {np.float64: 1e-6, np.float32: 1e-3}


def least(value, constraints):
    return cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)


def sectors(size, cap, limit=0.25):
    blocks = np.kron(np.eye(5), np.ones(size // 5))
    domain = fw.Polytope(blocks, limit * jnp.ones(5), np.ones((1, size)), [1], (0, cap))
    return domain, lambda x: [x >= 0, x <= cap, cp.sum(x) == 1, blocks @ x <= limit]


@pytest.mark.optimised
@pytest.mark.usefixtures("both_paths")
def test_a_kernel_svm_in_float32_is_scikit_learns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 4))
    y = np.sign(X[:, 0] * X[:, 1] + 0.3 * rng.standard_normal(600))
    kernel = np.exp(-np.sum((X[:, None] - X) ** 2, axis=2) / 4)
    fitted = SVC(C=3, kernel="precomputed", tol=1e-9).fit(kernel, y)
    (signed,), own = fitted.dual_coef_, fitted.support_
    best = signed @ kernel[np.ix_(own, own)] @ signed / 2 - abs(signed).sum()
    fun = fw.Quadratic(np.float32(np.outer(y, y) * kernel), -np.ones(600))
    sol = fw.minimize(fun, fw.Polytope(A_eq=[y], b_eq=[0], bounds=(0, 3))).check()
    assert_allclose(sol.fun, best, rtol=1e-4)
    assert sol.steps <= 30 and sol.x.min() == 0 and sol.x.max() == 3


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_faces_inside_and_beyond_the_working_set(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 250)) * (rng.random((300, 250)) < 0.1)
    fun = sparse.csc_array(A) if kind == "sparse" else A
    for noise, cap in ((1, 0.1), (1e-3, 0.006)):
        b, x = A.mean(1) + noise * rng.standard_normal(300), cp.Variable(250)
        domain, constraints = sectors(250, cap, 0.205)
        sol = fw.minimize(fw.LeastSquares(fun, b), domain).check()
        best = least(cp.sum_squares((A @ x - b) / noise) / 2, constraints(x)) * noise**2
        assert_allclose(sol.fun, best, rtol=1e-6)
        assert (np.sum((sol.x > 0) & (sol.x < cap)) > 128) == (noise < 1)
        assert domain.contains(sol.x) and sol.steps <= 20


@pytest.mark.usefixtures("both_paths")
def test_a_product_of_every_kind_of_factor():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((40, 24)), 3 * rng.standard_normal(40)
    domain = [
        fw.Simplex([1.0, 2.0], axis=0),
        fw.L1Ball(0.5, center=0.2, weights=[1, 2, 3, 4]),
        fw.KSparse(0.3, 2),
        fw.SubSimplex(0.4),
        fw.Polytope([[1, -1, 2, 0]], [0.1], bounds=(-1, 1)),
        None,
    ]
    x0 = [np.zeros((2, 2)), *np.zeros((5, 4))]
    sol = fw.minimize(fw.LeastSquares(A, b), domain, x0).check()
    parts = [cp.Variable(4) for _ in range(6)]
    p, q, r, s, t, _ = parts
    constraints = [p >= 0, p[:2] + p[2:] == [1, 2], cp.abs(q - 0.2) @ np.arange(1, 5) <= 0.5]
    constraints += [cp.abs(r) <= 0.3, cp.norm1(r) <= 0.6, s >= 0, cp.sum(s) <= 0.4]
    constraints += [cp.abs(t) <= 1, t @ np.array([1, -1, 2, 0]) <= 0.1]
    best = least(cp.sum_squares(A @ cp.hstack(parts) - b) / 2, constraints)
    assert_allclose(sol.fun, best, rtol=1e-7)


def test_few_rows_need_no_host_and_each_instance_has_its_status():
    rng = np.random.default_rng(0)
    factor, mean = rng.standard_normal((30, 20)), rng.standard_normal(20)

    def risk(x):  # its logarithms need the centre of the set
        return jnp.sum((factor @ x) ** 2) - mean @ x - 0.01 * jnp.sum(jnp.log(x))

    def solve(limit):
        return fw.minimize(risk, sectors(20, 0.1, limit)[0])

    limits, batch = jnp.array([0.21, 0.3, 0.19]), jax.jit(jax.vmap(solve))
    exported = jax.export.export(jax.jit(lambda v: batch(v).x), platforms=["cuda", "tpu"])(limits)
    assert "callback" not in exported.mlir_module()
    sol = batch(limits)
    assert sol.status.tolist() == [0, 0, fw.Status.INVALID_INPUT] and np.isnan(sol.gap[2])
    for limit, value in zip(limits[:2].tolist(), sol.fun, strict=False):
        x = cp.Variable(20)
        f = cp.sum_squares(factor @ x) - mean @ x - 0.01 * cp.sum(cp.log(x))
        assert_allclose(value, least(f, sectors(20, 0.1, limit)[1](x)), rtol=1e-6)


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.usefixtures("both_paths")
def test_bounds_that_only_the_rows_imply(dtype):
    @jax.jit
    def nearest(rows, point):
        domain = fw.Polytope(rows, jnp.ones(4, dtype), bounds=(None, None))
        return fw.minimize(fw.LeastSquares(jnp.eye(2, dtype=dtype), point), domain)

    diamond, point = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]], dtype), dtype([2, 1.5])
    for size in (1e-4, 1, 1e4):
        sol = nearest(diamond / dtype(size), point * dtype(size)).check()
        assert_allclose(sol.x / size, [0.75, 0.25], atol=1e-5)
    for unbounded in (diamond[[0, 1, 0, 1]], diamond[[0, 3, 0, 3]]):  # a wedge and a strip
        sol = nearest(unbounded, point).check()
        assert_allclose(sol.x, [0.75, 0.25], atol=1e-5)
        assert sol.lower_bound == -np.inf


@pytest.mark.usefixtures("both_paths")
def test_a_linear_objective_on_degenerate_and_dependent_rows():
    size, rng = 7, np.random.default_rng(0)
    rows = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    domain, zeros = fw.Polytope(A_eq=rows, b_eq=np.ones(2 * size)), np.zeros((size**2,) * 2)
    for costs in (*rng.integers(0, 3, (6, size, size)), np.zeros((size, size))):
        best = costs[optimize.linear_sum_assignment(costs)].sum()
        for x0 in (np.zeros(size**2), np.full(size**2, 1 / size)):
            sol = fw.minimize(fw.Quadratic(zeros, costs), domain, x0).check()
            assert_allclose(sol.fun, best, atol=1e-12)
            assert domain.contains(sol.x)


def test_many_rows_start_from_the_last_vertex_on_the_host(monkeypatch):
    rng, size, iterations = np.random.default_rng(0), 450, []
    rows = sparse.random_array((350, size), density=0.02, rng=rng).toarray()
    domain, costs = fw.Polytope(rows, np.ones(350), bounds=(0, 1)), -rng.random(size)

    def counted(highs, run=highspy.Highs.run):
        run(highs)
        iterations.append(highs.getInfo().simplex_iteration_count)

    monkeypatch.setattr(highspy.Highs, "run", counted)
    own, host = costs + 1e-3 * rng.random(size), program(domain._constraints(size))
    vertex = host.minimise(own, host.minimise(costs, np.zeros(size))[0])[0]
    assert sum(iterations[1:]) < iterations[0] / 4
    best = optimize.linprog(own, rows, np.ones(350), bounds=(0, 1)).fun
    assert_allclose(own @ vertex, best, rtol=1e-9)
    assert_allclose(fw.minimize(lambda x: own @ x, domain).check().fun, best, rtol=1e-9)


@pytest.mark.parametrize(("k", "scale"), [(3, 1), (2.5, 0.05)], ids=["on a face", "inside"])
def test_the_decomposition_lists_extreme_points(k, scale):
    point, domain = scale * np.random.default_rng(0).standard_normal(8), fw.KSparse(0.5, k)
    sol = fw.minimize(fw.LeastSquares(np.eye(8), point), domain).check()
    weights, points = sol.decomposition(domain)
    assert len(weights) > 1 and weights.min() > 0
    assert_allclose(weights @ points, sol.x, atol=1e-14)
    wanted = 0.5 * np.clip(k - np.arange(8), 0, 1)[::-1]
    assert_allclose(np.sort(abs(points)), np.tile(wanted, (len(weights), 1)), atol=1e-14)


def test_a_warm_start_moves_into_a_set_that_has_shrunk():
    point = np.random.default_rng(0).standard_normal(20) / 10
    fun, tighter = fw.LeastSquares(np.eye(20), point), sectors(20, 0.07, 0.21)[0]
    first = fw.minimize(fun, sectors(20, 0.2)[0]).check()
    start = fw.minimize(fun, tighter, warm_start=first, max_steps=0)
    assert tighter.contains(start.x) and not tighter.contains(first.x)
    sol = fw.minimize(fun, tighter, warm_start=first, max_steps=9).check()
    assert_allclose(sol.x, tighter.project(point), atol=1e-7)


SHARED = {
    "simplex": (fw.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "ball": (fw.L1Ball(0.7), lambda x: [cp.norm1(x) <= 0.7]),
    "capped": (fw.CappedSimplex(1, 0.3), lambda x: [x >= 0, x <= 0.3, cp.sum(x) == 1]),
    "orthant": (fw.Box(0, np.inf), lambda x: [x >= 0]),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("simplex", np.float32),
        ("ball", np.float64),
        ("capped", np.float32),
        ("orthant", np.float64),
    ],
)
def test_a_large_batch_of_tiny_problems_on_one_matrix(name, dtype):
    """The columns are close together, and two are equal. One instance has a NaN."""
    rng, (domain, constraints), count = np.random.default_rng(0), SHARED[name], 1001
    A = 5 + rng.standard_normal((150, 7))
    A[:, 6] = A[:, 5]
    b = rng.dirichlet(np.full(7, 0.3), count) @ A.T + 0.1 * rng.standard_normal((count, 150))
    b[17, 3] = np.nan
    solve = jax.vmap(lambda b: fw.minimize(fw.LeastSquares(A.astype(dtype), b), domain))
    sol = jax.device_get(solve(b.astype(dtype)))
    assert_array_equal(np.flatnonzero(sol.status), [17])
    assert sol.status[17] == fw.Status.NON_FINITE
    fits = np.sum((sol.x @ A.T - b) ** 2, axis=1) / 2
    assert_allclose(sol.fun, fits, rtol=ACCURACY[dtype])
    for place in (0, 16, 500, 501, count - 1):
        x = cp.Variable(7)
        best = least(cp.sum_squares(A @ x - b[place]) / 2, constraints(x))
        assert_allclose(fits[place], best, rtol=ACCURACY[dtype])


def test_a_dense_start_is_thinned_only_if_that_lowers_f():
    rng = np.random.default_rng(0)
    z = rng.choice([-2.0, 3.0], 3000) + rng.standard_normal(3000)
    likelihoods = np.exp(-((z[:, None] - np.linspace(-6, 6, 150)) ** 2) / 2)

    def solve(A, **options):
        fun = fw.LinearModel(lambda z: -jnp.mean(jnp.log(z)), A)
        return fw.minimize(fun, fw.Simplex(), np.full(150, 1 / 150), history=12, **options)

    assert np.sum(solve(likelihoods, max_steps=1).x > 0) < 30
    x = solve(likelihoods, max_steps=11).check().x
    assert np.mean(likelihoods / (likelihoods @ x)[:, None], axis=0).max() <= 1 + 1e-7
    # Here every weight is needed, and a thinned start is far worse.
    counts = rng.integers(0, 150, 3000)
    sol = solve(np.eye(150)[counts] + 1e-9, max_steps=50).check()
    assert np.all(np.diff(sol.history.trimmed().fun) <= 1e-12)
    assert_allclose(sol.x, np.bincount(counts) / 3000, atol=1e-6)
