"""The default method on sets that can project, against optima that were planted on a face."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import cdist

import fwjax as fw
from benchmarks import curved, losses
from benchmarks.sweep import Planted, planted_data, planted_sets
from fwjax.sets.algorithms.group_projection import Shrinkage, project_groups

pytestmark = pytest.mark.slow
SIDE = 12  # so x has more entries than a buffer has slots
SIZE = SIDE**2


def squares(A, b, x):
    return np.sum((A @ np.ravel(x).astype(float) - b) ** 2) / 2


def solved(planted, dtype, decades=0):
    """The solution and the planted optimum, once the value has been checked."""
    rng = np.random.default_rng(decades)
    A = rng.standard_normal((2 * SIZE, SIZE)) * 10 ** rng.uniform(-decades, decades, SIZE)
    best, b = planted_data(planted, A)
    f = fw.LeastSquares(A.astype(dtype), b.astype(dtype))
    sol = fw.minimize(f, planted.domain, np.zeros(best.shape, dtype)).check()
    assert planted.domain.contains(sol.x) and sol.steps <= 10
    allowed = (1e-4 if dtype == "float32" else 1e-7) * squares(A, b, best)
    assert abs(squares(A, b, sol.x) - squares(A, b, best)) <= allowed
    assert squares(A, A @ best.ravel(), sol.x) <= allowed
    return sol, best


def has_rank_one(points):
    return np.all(np.linalg.matrix_rank(points, tol=1e-4) == 1)


IS_EXTREME = {
    "L2Ball": lambda points, ball: np.allclose(np.linalg.norm(points, axis=1), ball.radius),
    "GroupBall": lambda points, _: np.all(np.any(points != 0, axis=2).sum(axis=1) == 1),
    "Permutahedron": lambda points, own: np.allclose(np.sort(points), np.sort(own.weights)),
    "NuclearBall": lambda points, _: has_rank_one(points),
    "Spectraplex": lambda points, _: has_rank_one(points),
    "Fantope": lambda points, _: np.allclose(points @ points, points, atol=1e-5),
    "Birkhoff": lambda points, _: np.all((points == 0) | (points == 1)),
    "Transport": lambda points, _: np.all(np.sum(points > 0, axis=(1, 2)) < 2 * SIDE),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("L2Ball", "float32"),
        ("GroupBall", "float32"),
        ("Permutahedron", "float64"),
        ("NuclearBall", "float32"),
        ("Spectraplex", "float64"),
        ("Fantope", "float64"),
        ("Birkhoff", "float32"),
        ("Transport", "float64"),
    ],
)
def test_a_few_steps_reach_a_large_face_whose_vertices_can_be_listed(name, dtype):
    planted = planted_sets(SIDE)[name]()
    sol, best = solved(planted, dtype)
    weights, points = jax.device_get(sol.decomposition(planted.domain))
    assert weights.min() > 0 and IS_EXTREME[name](points, planted.domain)
    assert_allclose(weights.sum(), 1, rtol=1e-5)
    assert_allclose(np.tensordot(weights, points, 1), sol.x, atol=1e-5 * abs(points).max())
    if name in ("L2Ball", "GroupBall", "Birkhoff", "Transport"):  # these project in any units
        solved(planted, dtype, decades=3)


def test_a_group_lasso_with_few_groups_has_exact_zeros():
    y = planted_sets(SIDE)["GroupBall"]().y
    sol, best = solved(Planted(fw.GroupBall(6.0), y), "float32")
    is_used = np.any(best != 0, axis=1)
    assert 1 < is_used.sum() < 8 and not np.any(sol.x[~is_used] != 0)
    solved(Planted(fw.GroupBall(6.0), y), "float32", decades=2)


def test_a_group_ball_with_other_exponents():
    y = planted_sets(SIDE)["GroupBall"]().y
    sol, best = solved(Planted(fw.GroupBall(12.0, 1, np.inf), y), "float64")
    assert_allclose(sol.x, best, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_on_groups_in_a_diagonal_metric(seed):
    rng = np.random.default_rng(seed)
    y, steps = rng.standard_normal((6, 3)), 10 ** rng.uniform(-seed / 2, seed / 2, (6, 3))
    y[0] = 0
    x = cp.Variable(y.shape)
    distance = cp.norm(cp.multiply(steps**-0.5, x - y), "fro")
    cp.Problem(cp.Minimize(distance), [cp.sum(cp.norm(x, axis=1)) <= 2]).solve(cp.CLARABEL)
    for guess in (np.zeros(7), rng.random(7), 100 * rng.random(7)):
        found = jax.jit(project_groups)(y, 2.0, steps, Shrinkage(guess[1:], guess[0]))[0]
        assert_allclose(found, x.value, atol=2e-4)
    # The norms alone may be right from the start, as they are after a change of the step size.
    guess = Shrinkage(np.linalg.norm(found, axis=1), 5.0)
    assert_allclose(jax.jit(project_groups)(y, 2.0, steps, guess)[0], found, atol=1e-13)


def completion(side, rank, symmetric):
    """A problem whose optimum is planted, with a gradient that vanishes off the entries seen."""
    rng = np.random.default_rng(rank)
    left, right = np.linalg.qr(rng.standard_normal((2, side, rank)))[0]
    right = left if symmetric else right
    values = rng.uniform(1, 2, rank)
    rows, cols = np.indices((side, side)).reshape(2, -1)
    weights = rng.integers(1, 4, side**2)  # an entry that is seen twice counts twice
    best, push = left * values @ right.T, (left @ right.T).ravel() / weights
    entries = (np.repeat(part, weights) for part in (rows, cols, best.ravel() + push))
    return fw.MatrixCompletion(*entries, (side, side)), values.sum(), best


@pytest.mark.parametrize(("ball", "rank"), [(fw.NuclearBall, 3), (fw.Spectraplex, 20)])
def test_a_solve_in_a_subspace_returns_the_rank_of_the_optimum(ball, rank):
    f, total, best = completion(50, rank, ball is fw.Spectraplex)
    sol = fw.minimize(f, ball(total)).check()
    assert np.linalg.matrix_rank(sol.x) == rank and sol.steps <= 6
    assert_allclose(sol.x, best, atol=1e-6)


class Cube(fw.Set):
    def lmo(self, direction):
        return jnp.where(direction > 0, -1.0, 1.0)

    def project(self, y):
        return jnp.clip(y, -1, 1)


class CubeInNumPy(Cube):
    def project(self, y):
        return np.clip(np.asarray(y), -1, 1)


def test_a_set_of_ones_own_opts_in_by_its_projection():
    y = np.random.default_rng(0).standard_normal(400)
    sol = fw.minimize(losses.distance, Cube(), 0 * y, args=y).check()
    assert sol.oracle_calls <= 4
    assert_allclose(sol.x, y.clip(-1, 1), atol=1e-9)
    again = fw.minimize(losses.distance, Cube(), 0 * y, args=y, warm_start=sol).check()
    assert again.steps == 0


def test_a_projection_that_jax_cannot_trace_is_left_alone():
    y = np.array([0.3, -2, 0.5])
    sol = fw.minimize(losses.distance, CubeInNumPy(), 0 * y, args=y).check()
    assert_allclose(sol.x, y.clip(-1, 1), atol=1e-9)


def entropic(x, costs, weight):
    return jnp.vdot(costs, x) + weight * jnp.sum(xlogy(x, x))


def sinkhorn(a, b, logs):
    for _ in range(20_000):
        logs = logs + (np.log(b) - special.logsumexp(logs, axis=0))
        excess = special.logsumexp(logs, axis=1) - np.log(a)
        logs = logs - excess[:, None]
        if abs(excess).max() < 1e-11:
            return np.exp(logs)
    raise AssertionError("Sinkhorn's method has not converged")


@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 2e-4), ("float64", 2e-7)])
def test_an_entropic_objective_reaches_the_plan_of_sinkhorn(dtype, accuracy):
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.full(15, 3)), rng.dirichlet(np.ones(20))
    costs = cdist(rng.random((15, 2)), rng.random((20, 2)), "sqeuclidean")
    domain = fw.Transport(a.astype(dtype), b.astype(dtype))
    for weight in (1, 0.05, 0.005):
        sol = fw.minimize(entropic, domain, args=(costs.astype(dtype), weight)).check()
        assert sol.x.dtype == dtype and sol.steps <= 30
        assert abs(sol.x - sinkhorn(a, b, -costs / weight)).sum() <= accuracy


def test_a_concave_objective_goes_from_vertex_to_vertex_as_in_pot():
    pytest.importorskip("ot")
    problem = curved.gromov(15, 20)
    domain, args = fw.Transport(*problem.masses), (problem.left, problem.right)
    sol = fw.minimize(losses.gromov, domain, args=args).check()
    assert problem.error(np.asarray(sol.x)) <= 1e-12
    assert np.count_nonzero(sol.x) < 15 + 20


@pytest.mark.slow
def test_a_wrong_slope_on_the_boundary_of_a_set_with_no_centre():
    class Cube(fw.Set):
        def lmo(self, direction):
            return jnp.where(direction < 0, 1.0, 0.0)

        def project(self, y):
            return jnp.clip(y, 0, 1)

        def contains(self, x):
            return jnp.all((x >= 0) & (x <= 1))

    def f(x):
        return jnp.sum(jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0) + 0.1 * x)

    assert_allclose(fw.minimize(f, Cube(), np.array([0.9, 0])).check().x, np.exp(-1.1), rtol=1e-3)


@pytest.mark.slow
def test_a_product_with_an_ellipsoid_on_raw_columns():
    rng = np.random.default_rng(5)
    scales = 10 ** rng.uniform(-4, 4, 30)
    A, x = rng.normal(size=(80, 30)) * scales, rng.normal(size=30) / scales
    b = A @ x + 0.1 * rng.normal(size=80)
    best = np.linalg.lstsq(A / scales, b)[0] / scales
    radii = [300 * np.linalg.norm(part) for part in np.split(best, [5])]
    domain = fw.Ellipsoid(np.eye(5), radius=radii[0]), fw.L2Ball(radii[1])
    sol = fw.minimize(fw.LeastSquares(A, b), domain, (np.zeros(5), np.zeros(25)), max_steps=50)
    assert_allclose(sol.check().fun, np.sum((A @ best - b) ** 2) / 2, rtol=1e-6)
