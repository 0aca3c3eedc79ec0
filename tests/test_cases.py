"""Inputs that break solvers of this kind. Each runs through every family of method.

All the squared distances share one function and a few shapes, and so a few compiled programs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw
from fwjax import Status

METHODS = {
    "default": None,
    "restarted": fw.Restarted(fw.AwayStep()),
    "pairwise": fw.Pairwise(),
    "blended": fw.BlendedPairwise(fw.steps.Adaptive()),
}
READ = fw.FullyCorrective()  # the one that `solve` lets read its function
P = np.array([0.2, 0.3, 0.5])
E1 = np.eye(3)[0]


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture(params=[*METHODS, "read"])
def route(request):
    return METHODS.get(request.param, READ)


def family(x, target, weight, linear, constant):
    return constant + weight * jnp.sum((x - target) ** 2) / 2 + linear @ x


# The solver reads `family` as a quadratic, and cannot see into this, so it must search.
hidden_family = jax.checkpoint(family)


def solve(domain, x0, method, target=0.0, weight=1.0, linear=0.0, constant=0.0, **options):
    x0 = np.asarray(x0, options.pop("dtype", float))
    target, linear = (np.broadcast_to(v, x0.shape).astype(x0.dtype) for v in (target, linear))
    args = (target, float(weight), linear, float(constant))
    fun = family if method is READ else hidden_family
    return fw.minimize(fun, domain, x0, args=args, method=method, **options)


@pytest.mark.parametrize("ball", [fw.L2Ball(1.0), fw.LpBall(1.0, 3)], ids=["l2", "l3"])
def test_zero_direction(ball):
    sol = solve(ball, [0, 0, 0], fw.FrankWolfe()).check()
    assert sol.gap == 0 and not sol.x.any()


@pytest.mark.parametrize("slope", [0, 1])
def test_zero_objective_and_ties(route, slope):
    sol = solve(fw.Simplex(), [0, 0, 0], route, weight=0, linear=slope).check()
    assert sol.steps == 0
    assert_array_equal(sol.x, E1)


def test_ties_break_alike_under_vmap():
    def one(slope):
        return fw.minimize(
            lambda x: slope * x.sum(), fw.Simplex(), jnp.zeros(3), method=fw.AwayStep()
        )

    assert_array_equal(jax.vmap(one)(jnp.array([0.0, 1.0])).check().x, [E1, E1])


@pytest.mark.optimised
def test_a_radius_whose_products_round():
    # A compiler may fuse radius · gradient into one subtraction and not into another.
    rng = np.random.default_rng(0)
    objective = fw.LeastSquares(1e3 * rng.standard_normal((12, 9)), rng.standard_normal(12))
    sol = fw.minimize(objective, fw.Simplex(1e-3, axis=1), np.zeros((3, 3)), method=fw.Pairwise())
    assert sol.converged


def test_zero_curvature(route):
    assert_array_equal(
        solve(fw.Simplex(), E1, route, weight=0, linear=[3, 1, 2]).check().x, [0, 1, 0]
    )
    assert_array_equal(
        solve(fw.L1Ball(2), E1, route, weight=0, linear=[0, 1, -2]).check().x, [0, 0, 2]
    )


@pytest.mark.parametrize(
    "domain", [fw.Simplex(), fw.ConvexHull(np.eye(3))], ids=["simplex", "hull"]
)
@pytest.mark.slow
def test_a_gram_matrix_without_a_square_root(domain):
    for curvature in (0.0, -1.0):
        sol = fw.minimize(fw.Quadratic(curvature * np.eye(3), [3.0, 1, 2]), domain, E1)
        assert_array_equal(sol.check().x, [0, 1, 0])


def test_step_beyond_the_set(route):
    sol = solve(fw.Simplex(), E1, route, target=[-4, 5, 0]).check()
    assert sol.x.tolist() == [0, 1, 0] and sol.fun == 16


def test_start_that_is_no_vertex(route):
    sol = solve(fw.L1Ball(1), [0, 0, 0], route, target=[2, 0, 0]).check()
    assert sol.x.tolist() == [1, 0, 0] and sol.fun == 0.5
    assert_allclose(solve(fw.L1Ball(1), [0.1, -0.2, 0.3], route, target=[2, 0, 0]).x, E1, atol=1e-8)


@pytest.mark.parametrize("x0", [0, 0.1, -5])
def test_infeasible_start(route, x0):
    assert_allclose(solve(fw.Simplex(), [x0] * 3, route, weight=2).check().x, 1 / 3, atol=1e-7)


@pytest.mark.parametrize("offset", [0, 1e-16])
@pytest.mark.slow
def test_start_at_the_optimum(route, offset):
    sol = solve(fw.Simplex(), P + [offset, -offset, 0], route, target=P, weight=2).check()
    assert sol.steps <= 3
    assert_allclose(sol.x, P, atol=1e-15)


@pytest.mark.parametrize("form", ["squares", "quadratic"])
@pytest.mark.slow
def test_rounding_noise_counts_the_cancellation_inside_a_product(form):
    differences = np.diff(np.eye(60, dtype=np.float32), axis=0)
    rises = 0.01 * np.random.default_rng(0).standard_normal(59, np.float32)
    objective = {
        "squares": fw.LeastSquares(differences, rises),
        "quadratic": fw.Quadratic(differences.T @ differences, -rises @ differences),
    }[form]
    heights = fw.minimize(objective, fw.Box(100, 101), np.full(60, 100.5, np.float32)).check().x
    assert_allclose(np.diff(heights), rises, atol=1e-4)


def test_the_gap_is_never_stale():
    sol = solve(fw.Simplex(), E1, fw.FrankWolfe(), weight=2, atol=1.5, rtol=0).check()
    assert sol.steps == 1 and sol.gap == pytest.approx(1)


def test_f_never_sees_a_point_outside_its_domain(method):
    least = []

    def f(x):
        jax.debug.callback(lambda x: least.append(x.min()), x)
        return jnp.sum(x**1.5) + 2 * x[2]

    sol = fw.minimize(f, fw.Simplex(), [0.1, 0.2, 0.7], method=method).check()
    jax.effects_barrier()
    assert_allclose(sol.x, [0.5, 0.5, 0], atol=1e-7)
    assert sol.fun == pytest.approx(0.70710678) and min(least) >= 0


def congestion(flow, toll):
    return jnp.sum(flow**1.5 + toll * flow)


@pytest.mark.slow
def test_a_loss_that_is_undefined_just_beyond_the_set(method):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, toll = rng.random((30, 20)) * (rng.random((30, 20)) < 0.15), 3 * rng.random(30)
        A[0] += 0.1
        objective, x0 = fw.LinearModel(congestion, A, toll), np.full(20, 0.05)
        x = fw.minimize(objective, fw.Simplex(), x0, method=method).check().x
        gradient = (1.5 * np.sqrt(A @ x) + toll) @ A
        assert gradient @ x - gradient.min() < 1e-7


def barrier(x):
    return -jnp.sum(jnp.arange(1, 4) * jnp.log(x))


@pytest.mark.parametrize("method", [*METHODS.values(), fw.FrankWolfe(fw.steps.Bisection())])
def test_f_infinite_on_the_boundary(method):
    sol = fw.minimize(barrier, fw.Simplex(), np.full(3, 1 / 3), method=method).check()
    assert_allclose(sol.x, np.arange(1, 4) / 6, atol=1e-7)
    assert sol.fun == pytest.approx(6.06842559)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_entropy_whose_optimum_has_tiny_entries(dtype):
    theta = 3 * np.random.default_rng(0).standard_normal(60).astype(dtype)
    sol = fw.minimize(lambda x: x @ (jnp.log(x) - theta), fw.Simplex(), np.full(60, 1 / 60, dtype))
    assert_allclose(sol.check().x, jax.nn.softmax(theta), rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_entropy_with_tiny_entries_beside_a_term_that_couples_them(dtype):
    rng = np.random.default_rng(3)
    A, b = rng.standard_normal((40, 60)).astype(dtype), 4 * rng.standard_normal(40).astype(dtype)
    f, x0 = lambda x: jnp.sum((A @ x - b) ** 2) / 2 + x @ jnp.log(x), np.full(60, 0.5, dtype)
    x = np.asarray(fw.minimize(f, fw.Box(0, 1), x0, max_steps=60).check().x)
    stationary = np.minimum(np.exp(-1 - (A @ x - b) @ A), 1)
    assert stationary.min() < 1e-15
    assert_allclose(x, stationary, atol=1e-2 if dtype == np.float32 else 1e-5)


def test_large_constant(route):
    assert_allclose(solve(fw.Simplex(), E1, route, P, 2, constant=1e8).check().x, P, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-100, 1e-8, 1, 1e8, 1e100])
def test_tiny_and_huge_scale(route, scale):
    sol = solve(fw.L1Ball(scale), [0, 0, 0], route, scale * np.array([1, 0.5, 0])).check()
    assert_allclose(sol.x / scale, [0.75, 0.25, 0], atol=1e-7)


def test_loose_constraint(route):
    sol = solve(fw.L1Ball(1e6), [0, 0, 0], route, [1, 0.5, 0]).check()
    assert_allclose(sol.x, [1, 0.5, 0], atol=1e-6)


@pytest.mark.slow
def test_repeated_and_collinear_vertices(method):
    hull = fw.ConvexHull([[0, 0], [0, 0], [1, 0], [2, 0], [2, 0], [1, 1], [0, 2], [0.5, 0.5]])
    objective = fw.LeastSquares(np.eye(2), [1.5, 1.0])
    for steps in (0, 1, 2, 3, 1000):
        sol = fw.minimize(objective, hull, method=method, max_steps=steps)
        weights, points = sol.decomposition(hull)
        assert weights.min() > 0 and weights.sum() == pytest.approx(1, abs=1e-15)
        assert_allclose(weights @ points, sol.x, atol=1e-15)
    assert_allclose(sol.check().x, [1.25, 0.75], atol=1e-7)


@pytest.mark.slow
def test_the_gap_belongs_to_x_where_its_vertices_cancel():
    rng = np.random.default_rng(0)
    vertices, Q = rng.standard_normal((20, 4)), np.diag(np.float32([1, 2, 3, 4]))
    sol = fw.minimize(fw.Quadratic(Q), fw.ConvexHull(vertices)).check()
    gradient = Q @ np.asarray(sol.x, float)
    assert float(sol.gap) == pytest.approx(
        float(gradient @ sol.x - (vertices @ gradient).min()), rel=1e-5
    )


def test_equal_and_zero_columns(method):
    A = np.array([[1, 1, 0, 0, -1], [0, 0, 0, 1, 0]])
    sol = fw.minimize(fw.LeastSquares(A, [1, 0.5]), fw.L1Ball(1), method=method).check()
    assert_allclose(A @ sol.x, [0.75, 0.25], atol=1e-7)


@pytest.mark.optimised
@pytest.mark.parametrize("method", [None, fw.Restarted(fw.AwayStep())], ids=["default", "paper"])
@pytest.mark.slow
def test_more_atoms_than_capacity(method):
    sol = solve(fw.Simplex(), np.eye(2000)[0], method, weight=2).check()
    assert_allclose(sol.x, 1 / 2000, atol=1e-8)
    centre, box = np.random.default_rng(0).uniform(-0.1, 0.1, 200), fw.Box(-1, 1)
    for domain in (box, fw.Oracle(box.lmo, box.contains)):
        assert_allclose(solve(domain, np.ones(200), method, centre).check().x, centre, atol=1e-5)


@pytest.mark.parametrize("kind", [fw.FrankWolfe, fw.AwayStep])
@pytest.mark.parametrize("size", [0.0, np.nan])
@pytest.mark.slow
def test_a_step_rule_that_returns_nothing_stalls(kind, size):
    rule = fw.steps.Schedule(jax.tree_util.Partial(jnp.multiply, size))
    sol = solve(fw.Simplex(), E1, kind(rule), P)
    assert sol.status == Status.STALLED and sol.steps < 10


def test_tolerance_out_of_reach(method):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 8)).astype(np.float32), rng.standard_normal(20)
    sol = fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(0.6), method=method, rtol=1e-12)
    assert sol.status == Status.STALLED and sol.steps < 1000
    gradient = (A @ np.asarray(sol.x, float) - b.astype(np.float32)) @ A
    assert max(sol.gap, gradient @ sol.x + 0.6 * abs(gradient).max()) < 1e-5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_is_not_finite(route, bad):
    sol = solve(fw.Simplex(), E1, route, [bad, 0, 0])
    assert sol.status == Status.NON_FINITE and sol.steps == 0
    with pytest.raises(RuntimeError, match="NON_FINITE.*Check the data"):
        sol.check()


def test_degenerate_sets(route):
    assert solve(fw.L1Ball(0), E1, route, P).check().x.tolist() == [0, 0, 0]
    assert solve(fw.Simplex(0), E1, route, P).check().x.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("domain", "point"),
    [(fw.Box([1, 2], [1, 2]), [1, 2]), (fw.Simplex(2), [2]), (fw.ConvexHull([[3, 4]]), [3, 4])],
)
def test_sets_of_one_point(domain, point):
    assert fw.minimize(fw.Quadratic(np.eye(len(point))), domain).check().x.tolist() == point


def test_one_program_serves_new_values(caplog, every_path):
    def f(x, target):
        return jnp.sum((x - target) ** 2)

    for k in range(1, 11):
        method = fw.Restarted(fw.AwayStep(), gamma=k / 10)
        options = {"method": method, "rtol": 10.0**-k, "atol": k * 1e-12, "max_steps": 1000 + k}
        radius = k if k % 2 else np.float64(k)
        with jax.log_compiles():
            fw.minimize(f, fw.L1Ball(radius), np.zeros(3), args=(k * P,), **options).check()
    assert caplog.text.count("Compiling jit(_advance)") == 1
