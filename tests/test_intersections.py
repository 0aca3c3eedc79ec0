"""Intersections, constraints and multipliers, against closed forms and CVXPY."""

import pickle

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator

import fwjax as fw

pytestmark = pytest.mark.usefixtures("every_path")
slow = pytest.mark.slow
rng = np.random.default_rng(0)
A, b, G = rng.normal(size=(12, 6)), rng.normal(size=12), rng.normal(size=(3, 6))
FIT, NEAREST = fw.LeastSquares(A, b), fw.Quadratic(np.eye(2), [-3.0, -4.0])


def capped_fit(radius, **options):
    return fw.minimize(FIT, fw.Simplex() & fw.Constraint(G, fw.L2Ball(radius)), **options)


def by_clarabel(radius):
    x = cp.Variable(6)
    limits = [x >= 0, cp.sum(x) == 1, cp.norm(G @ x) <= radius]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2), limits)
    return problem.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10), x.value, limits


RADIUS = 0.8 * np.linalg.norm(G @ by_clarabel(100)[1])
BEST, SOLUTION, LIMITS = by_clarabel(RADIUS)


def test_a_cone_and_its_multiplier(both_paths):
    sol = capped_fit(RADIUS).check()
    assert sol.certified and sol.lower_bound <= BEST + 1e-9 and 0 <= sol.violation < 1e-8
    assert_allclose(sol.fun, BEST, rtol=1e-7)
    assert sol.x.min() >= 0 and abs(sol.x.sum() - 1) < 1e-15
    normal, price = sol.multipliers
    assert_allclose(np.linalg.norm(price), LIMITS[2].dual_value, rtol=1e-3)
    assert_allclose(normal, LIMITS[1].dual_value - LIMITS[0].dual_value, atol=1e-3)
    assert_allclose((A @ sol.x - b) @ A + normal + price @ G, 0, atol=1e-9)


@slow
def test_the_bound_is_true_however_a_run_ends_and_it_can_go_on(tmp_path):
    sol = capped_fit(RADIUS, max_steps=1)
    assert sol.status == fw.Status.MAX_STEPS and sol.lower_bound <= BEST
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", sol)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", sol)
    chex.assert_trees_all_equal(restored, sol, pickle.loads(pickle.dumps(sol)))
    for _ in range(30):
        restored = capped_fit(RADIUS, max_steps=2, warm_start=restored)
        assert restored.lower_bound <= BEST + 1e-9
    assert_allclose(restored.check().fun, BEST, rtol=1e-7)
    for radius in RADIUS * np.array([0.5, 3]):  # for which those multipliers are far off
        best = by_clarabel(radius)[0]
        for steps in (0, 1, 100):
            sol = capped_fit(radius, max_steps=steps, warm_start=restored)
            assert sol.lower_bound <= best + 1e-9
        assert_allclose(sol.check().fun, best, rtol=1e-7)


@slow
def test_iterate_and_solver_reach_the_same_point():
    domain = fw.Simplex() & fw.Constraint(G, fw.L2Ball(RADIUS))
    *earlier, last = fw.iterate(FIT, domain, every=2)
    assert earlier and all(sol.lower_bound <= BEST + 1e-9 for sol in earlier)
    assert_allclose(last.check().x, SOLUTION, atol=1e-4)
    solver = fw.Solver(FIT, domain)
    state = jax.lax.fori_loop(0, 40, lambda _, own: solver.step(own), solver.init())
    assert_allclose(state.x, SOLUTION, atol=1e-4)
    assert_allclose(state.fun, BEST, rtol=1e-7)
    assert_allclose(solver.solution(state).multipliers[1], last.multipliers[1], atol=1e-3)


@slow
def test_in_a_batch_sets_that_are_apart_spoil_no_other_instance(both_paths):
    def solve(center):
        return fw.minimize(NEAREST, fw.Box(0, 1) & fw.L2Ball(1.0, center))

    sol = jax.vmap(solve)(jnp.array([[0.0, 0], [3, 3], [1, 0]]))
    assert sol.status.tolist() == [0, fw.Status.INVALID_INPUT, 0] and sol.steps[1] < 20
    assert_allclose(sol.x[::2], [[0.6, 0.8], [1, 1]], atol=1e-4)
    assert sol.violation[1] == np.inf


@slow
@pytest.mark.parametrize(
    ("domain", "names"),
    [
        (fw.Simplex() & fw.Box(0.6, 1), "Simplex and Box"),
        (fw.Box(0, 1) & fw.Box(2, 3), r"Box \(set 0\) and Box \(set 1\)"),
        (fw.L2Ball() & fw.Constraint(jnp.sum, fw.Box(2, 3)), r"L2Ball and Constraint\(G, Box\)"),
        (fw.Constraint(lambda x: x @ x, fw.Box(-np.inf, -1)), "no x meets Constraint"),
    ],
)
def test_sets_that_do_not_meet_are_named(domain, names):
    with pytest.raises(ValueError, match=names):
        fw.minimize(NEAREST, domain)


@slow
@pytest.mark.parametrize("form", ["alone", "later", "host"])
def test_a_polytope_has_minus_scipys_marginals(form):
    own = np.random.default_rng(1)
    count = 600 if form == "host" else 5
    rows = {"A_ub": own.normal(size=(count, 6)) * 1e3, "b_ub": np.full(count, 500.0)}
    rows |= {"A_eq": np.ones((1, 6)) / 64, "b_eq": [0.001], "bounds": (-0.2, 0.4)}
    c, domain = own.normal(size=6), fw.Polytope(**rows)
    domain = fw.L2Ball(10.0) & domain if form == "later" else domain
    found = fw.minimize(fw.Quadratic(np.zeros((6, 6)), c), domain, multipliers=True).check()
    ours, theirs = found.multipliers[-1], optimize.linprog(c, **rows)
    assert_allclose(ours.ub, -theirs.ineqlin.marginals, atol=1e-8)
    assert_allclose(ours.eq, -theirs.eqlin.marginals, rtol=1e-5)
    assert_allclose(ours.bounds, -theirs.lower.marginals - theirs.upper.marginals, atol=1e-5)


@slow
def test_a_smooth_inequality_is_taken_as_convex_and_an_equality_as_local():
    inside = fw.minimize(
        NEAREST, fw.Box(-9, 9) & fw.Constraint(lambda x: x @ x, fw.Box(-np.inf, 1))
    )
    assert inside.certified
    assert_allclose(inside.multipliers[1], 2, rtol=1e-4)
    circle = fw.Box(-9, 9) & fw.Constraint(lambda x: x @ x, fw.Box(36, 36))
    outside = fw.minimize(NEAREST, circle, np.ones(2)).check()
    assert_allclose(outside.x, [3.6, 4.8], rtol=1e-4)
    assert outside.lower_bound == -np.inf and not outside.certified


@slow
@pytest.mark.parametrize("first", [fw.Box(-np.inf, np.inf), fw.Box(-2e9, 2e9)])
def test_a_start_at_which_a_constraint_is_flat_does_no_harm(first):
    c = np.array([1.0, 2, 3])

    @jax.jit
    def solve(radius, x0):
        ball = fw.Constraint(lambda x: x @ x, fw.Box(-np.inf, radius**2))
        return fw.minimize(lambda x: c @ x, first & ball, x0, max_steps=300)

    for radius, start in [(1, 1e-8), (1, 1e-3), (1, 0), (300, 0), (1e9, 0), (1e-4, 10)]:
        sol = solve(np.float32(radius), np.full(3, start, np.float32)).check()
        assert_allclose(sol.fun, -radius * np.linalg.norm(c), rtol=1e-4)


@slow
def test_a_constraint_that_is_not_convex_proves_nothing():
    def solve(f, g, bounds, x0):
        return fw.minimize(f, fw.Box(*bounds) & fw.Constraint(g, fw.Box(-np.inf, 0)), np.array(x0))

    sol = solve(lambda x: x[0] + 2 * x[1], lambda x: 1 - x[0] * x[1], (0, 10), [5.0, 5])
    assert sol.status == fw.Status.STALLED or np.isclose(sol.check().fun, 8**0.5)
    sol = solve(lambda x: (x[0] - 0.1) ** 2, lambda x: 1 - x @ x, (-2, 2), [-1.5])
    assert sol.lower_bound <= 0.81 and not sol.certified


@slow
def test_a_semidefinite_constraint():
    """The largest off-diagonal entry of a correlation matrix, beside two of 0.6 and 0.8."""

    def matrix(x):
        return jnp.array([[1, 0.6, x[0]], [0.6, 1, 0.8], [x[0], 0.8, 1]])

    domain = fw.Box(-1, 1) & fw.Constraint(matrix, fw.Spectraplex(3))
    assert_allclose(fw.minimize(lambda x: -x[0], domain, np.zeros(1)).check().x, 0.96, rtol=1e-6)


@slow
def test_an_intersection_may_be_a_factor_of_a_product():
    def f(x):
        return NEAREST(x["w"]) + (x["bias"] - 2) ** 2

    domain = {"w": fw.Box(0, 0.7) & fw.L2Ball(0.8), "bias": None}
    sol = fw.minimize(f, domain, {"w": np.zeros(2), "bias": 0.0}).check()
    assert_allclose([*sol.x["w"], sol.x["bias"]], [0.48, 0.64, 2], rtol=1e-4)


@slow
@pytest.mark.parametrize("first", ["ball", "box"])
def test_derivatives_match_difference_quotients(first):
    """Behind the box the rows are stacked, and behind the ball they have multipliers."""

    def solve(p):
        start = fw.L2Ball(0.5 * p[0]) if first == "ball" else fw.Box(-0.2 * p[0], 0.25)
        rows = fw.Constraint(G[:2] + p[1] * G[1:], fw.Box(0.1 * p[2], jnp.array([0.1 * p[2], 0.2])))
        cone = fw.Constraint(lambda x: x[:4] * p[3], fw.L2Ball(0.2 * p[4]))
        f, penalty = fw.LeastSquares(A, p[5] * b), fw.penalties.L1(0.2 * p[6])
        sol = fw.minimize(f, start & rows & cone, penalty=penalty, rtol=1e-12)
        return jnp.append(sol.x, sol.fun)

    p, step = np.ones(7), 1e-4
    ours, each = jax.jit(jax.jacrev(solve))(p), jax.jit(solve)
    quotients = np.array([each(p + d) - each(p - d) for d in step * np.eye(7)]).T / (2 * step)
    assert_allclose(ours, quotients, atol=1e-4)
    assert np.all(abs(ours[-1, 1:]) > 1e-3)


@slow
def test_a_linear_f_falls_without_bound():
    c, rows = fw.Quadratic(np.zeros((2, 2)), [-1.0, -1.0]), np.array([[1.0, -1.0]])
    for domain in (fw.Polytope(rows, [1]), fw.Constraint(rows, fw.L2Ball())):
        assert fw.minimize(c, domain).status == fw.Status.UNBOUNDED


@slow
@pytest.mark.parametrize(
    ("polytope", "expected"),
    [
        ({"A_eq": [[1, 1]], "b_eq": [1], "bounds": (None, None)}, [0, 1]),
        ({"A_ub": [[1, 1], [1, 0]], "b_ub": [np.inf, 1]}, [1, 4]),
        ({"A_ub": [[0, 0], [1, 1]], "b_ub": [-1e-17, 1], "bounds": (0, 1)}, [0, 1]),
        ({"A_ub": [[1, 1e-16]], "b_ub": [1]}, [1, 4]),
        ({"A_ub": [[1, -1]], "b_ub": [-2], "bounds": (0, 1e20)}, [2.5, 4.5]),
    ],
)
def test_ordinary_polytopes(polytope, expected):
    assert_allclose(fw.minimize(NEAREST, fw.Polytope(**polytope)).check().x, expected, atol=1e-7)


@slow
def test_a_traced_row_can_be_turned_off():
    def solve(limit):
        return fw.minimize(NEAREST, fw.Polytope(np.ones((1, 2)), limit[None])).x

    assert_allclose(jax.vmap(solve)(jnp.array([1, np.inf])), [[0, 1], [3, 4]], atol=1e-7)


@slow
@pytest.mark.parametrize("upper", [np.inf, 1000])
def test_a_linear_variable_pulls_a_free_one_from_the_origin(upper):
    f = fw.Quadratic(np.diag([0.0, 1]), [-1.0, 0])
    domain = fw.Polytope(A_eq=[[1, -1]], b_eq=[0], bounds=[(0, upper), (None, None)])
    assert_allclose(fw.minimize(f, domain).check().x, [1, 1], rtol=1e-6)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_entropy_under_raw_moments_gives_the_tilt(dtype):
    own, n = np.random.default_rng(0), 2000
    age, income = own.integers(18, 90, n), own.lognormal(10.5, 0.7, n).round()
    rows, tilt = np.stack([age**0, age, age**2, income]), special.softmax(age / 50 - income / 2e5)
    for cap in (1, 20 / n):
        domain = fw.Polytope(A_eq=rows, b_eq=rows @ tilt, bounds=(0, cap))
        sol = fw.minimize(lambda w: w @ jnp.log(n * w), domain, np.full(n, 1 / n, dtype))
        assert_allclose(sol.check().x, tilt, rtol=1e-2)
        assert_allclose(sol.fun, tilt @ np.log(n * tilt), rtol=1e-4)


@slow
@pytest.mark.parametrize("operator", ["sparse", "function", "factors"])
def test_structure_is_never_made_dense(operator):
    n = 20_000
    differences = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    domain, penalty = fw.Box(-1, 1) & fw.Constraint(jnp.sum, fw.Box(1, 1)), None
    if operator == "factors":
        risk = fw.Constraint(lambda x: (x @ np.ones((n, 5)), np.arange(n) * x), fw.L2Ball())
        domain &= risk
    else:
        penalty = fw.penalties.L1(of=differences if operator == "sparse" else jnp.diff)
    solve = jax.jit(
        lambda y: fw.minimize(lambda x: jnp.sum((x - y) ** 2), domain, y, penalty=penalty).x
    )
    assert solve.lower(np.ones(n)).compile().memory_analysis().temp_size_in_bytes < 8 * n * n / 4


def test_a_plain_solve_has_no_violation_and_asks_for_multipliers():
    sol = fw.minimize(NEAREST, fw.Simplex())
    assert sol.violation == 0
    with pytest.raises(AttributeError, match="multipliers=True"):
        _ = sol.multipliers


def test_an_intersection_is_flat_and_contains_what_all_its_sets_do():
    domain = (fw.Simplex() & fw.Box(0, 0.75)) & fw.Constraint([1, -1], fw.Box(0, 1))
    assert len(domain.sets) == 3
    points = [0.6, 0.4], [0.4, 0.6], [0.9, 0.1], [0.6, 0.3]
    assert_array_equal([domain.contains(np.array(x)) for x in points], [True, False, False, False])


BOTH = fw.Simplex() & fw.L2Ball()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fw.minimize(NEAREST, BOTH, method=fw.AwayStep()), "AwayStep takes no inters"),
        (
            lambda: fw.minimize(NEAREST, fw.Polytope([[1, -1]], [1]), method=fw.AwayStep()),
            "bounded",
        ),
        (lambda: fw.minimize(NEAREST, fw.Constraint(G, fw.L2Ball())), "6 columns but x has 2"),
        (lambda: fw.minimize(FIT, fw.Constraint(G, fw.Box(0, [1, 1]))), r"takes G\(x\)"),
        (lambda: fw.minimize(NEAREST, [fw.L1Ball(1.6), fw.Box(-1, 1)]), "write a & b"),
        (lambda: fw.Constraint([[np.nan, 1]], fw.L2Ball()), "G must be finite"),
        (lambda: fw.Quadratic(aslinearoperator(np.eye(2))), "write its product in a JAX function"),
        (lambda: fw.LeastSquares(1j * np.eye(2), [1, 1]), "real and imaginary"),
        (lambda: fw.optim.frank_wolfe(BOTH, 0.1).init(np.ones(2) / 2), "only minimize"),
        (lambda: fw.Intersection(), "at least one"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
