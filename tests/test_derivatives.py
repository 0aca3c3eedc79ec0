"""Solves over every set, and their derivatives against closed forms and difference quotients."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from set_catalogue import CATALOGUE

import fwjax as fw

PAIRWISE = fw.Pairwise()


def random_like(tree, rng):
    return jax.tree.map(lambda leaf: np.asarray(rng.standard_normal(np.shape(leaf))), tree)


@pytest.mark.slow
@pytest.mark.parametrize("entry", CATALOGUE, ids=lambda entry: entry.name)
def test_every_set_is_solved_and_differentiated(entry):
    rng, size = np.random.default_rng(1), np.prod(entry.shape)
    A = np.eye(size) + 0.3 * rng.standard_normal((size, size)) / size**0.5
    inputs = (jax.tree.map(np.asarray, entry.params), A, 0.8 * rng.standard_normal(size))
    tangents, cotangents = random_like((inputs, (np.zeros(entry.shape), 0.0)), rng)

    def solve(params, A, b):
        domain, x0 = entry.build(**params), jnp.zeros(entry.shape)
        sol = fw.minimize(fw.LeastSquares(A, b), domain, x0, rtol=1e-14, max_steps=2000)
        return (sol.x, sol.fun), sol.gap

    @jax.jit
    def run(inputs):
        if not entry.derivatives:
            return solve(*inputs), None, None
        values, linear, gap = jax.linearize(solve, *inputs, has_aux=True)
        return (values, gap), linear(*tangents), jax.linear_transpose(linear, *inputs)(cotangents)

    ((x, value), gap), forward, backward = run(inputs)
    point = cp.Variable(entry.shape)
    loss = cp.sum_squares(A @ cp.vec(point, "C") - inputs[2]) / 2
    best = cp.Problem(cp.Minimize(loss), entry.constraints(point, **entry.params)).solve(
        cp.CLARABEL
    )
    assert value == pytest.approx(best, abs=1e-6) and gap < 1e-10
    assert_allclose(x, point.value, atol=1e-3)
    if not entry.derivatives:
        return

    ahead, behind = (
        run(jax.tree.map(lambda a, t, h=h: np.asarray(a + h * t), inputs, tangents))[0][0]
        for h in (1e-3, -1e-3)
    )
    for derivative, above, below in zip(forward, ahead, behind, strict=True):
        assert_allclose(derivative, (above - below) / 2e-3, atol=2e-4, rtol=1e-4)
    inner = [jax.tree.map(np.vdot, *pair) for pair in ((forward, cotangents), (backward, tangents))]
    assert sum(jax.tree.leaves(inner[0])) == pytest.approx(sum(jax.tree.leaves(inner[1])), abs=1e-8)


def projection(theta, domain, x0=None, method=PAIRWISE):
    x0 = jnp.zeros_like(theta) if x0 is None else x0
    return fw.minimize(lambda x: jnp.sum((x - theta) ** 2) / 2, domain, x0, method=method)


THETA = np.array([0.5, 0.3, -1])
JACOBIAN = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_closed_over_parameter(mode):
    def solve(theta):
        x = projection(theta, fw.Simplex()).x
        return x, x

    jacobian, x = mode(solve, has_aux=True)(THETA)
    assert_allclose(x, [0.6, 0.4, 0], atol=1e-8)
    assert_allclose(jacobian, JACOBIAN, atol=1e-12)


def test_on_and_inside_a_curved_set():
    theta = np.arange(1.0, 6)
    length = np.linalg.norm(theta)

    def solve(theta, radius):
        return projection(theta, fw.L2Ball(radius), method=fw.FrankWolfe()).x

    jacobians = jax.jit(jax.jacrev(solve, (0, 1)))
    by_theta, by_radius = jacobians(theta, 1.0)
    assert_allclose(by_theta, (np.eye(5) - np.outer(theta, theta) / length**2) / length, atol=1e-9)
    assert_allclose(by_radius, theta / length, atol=1e-9)
    by_theta, by_radius = jacobians(theta, 10.0)
    assert_allclose(np.c_[by_theta, by_radius], np.eye(5, 6), atol=1e-9)


@pytest.mark.parametrize("domain", [fw.Box(0, 1), fw.ConvexHull([[0, 0], [1, 1], [0, 1], [1, 0]])])
def test_the_whole_face_counts_where_the_atoms_do_not_span_it(domain):
    jacobian = jax.jacrev(lambda theta: projection(theta, domain, method=fw.FrankWolfe()).x)
    assert_allclose(jacobian(np.full(2, 0.5)), np.eye(2), atol=1e-9)


@pytest.mark.slow
def test_the_nuclear_ball_at_rank_two():
    def singular_values(theta):
        return projection(jnp.diag(theta), fw.NuclearBall(1.0), method=None).x.diagonal()

    assert_allclose(jax.jacfwd(singular_values)(np.array([1.2, 1, 0.1])), JACOBIAN, atol=1e-6)


def test_one_bad_instance_spoils_no_other():
    def total(shared, thetas):
        sol = jax.vmap(lambda theta: projection(theta + shared, fw.Simplex()))(thetas)
        return jnp.sum(jnp.where(sol.converged, sol.x[:, 0] + sol.fun, 0)), sol

    thetas = np.array([THETA, [np.nan, 0, 0]])
    (by_shared, by_theta), sol = jax.grad(total, (0, 1), has_aux=True)(np.zeros(3), thetas)
    assert sol.status.tolist() == [fw.Status.CONVERGED, fw.Status.NON_FINITE]
    expected = JACOBIAN[0] + THETA - [0.6, 0.4, 0]
    assert_allclose(by_shared, expected, atol=1e-8)
    assert_allclose(by_theta, [expected, np.zeros(3)], atol=1e-8)


@pytest.mark.slow
def test_through_a_scan_of_warm_starts_and_to_second_order():
    def last_value(radius):
        def advance(sol, factor):
            options = {"method": PAIRWISE, "warm_start": sol}
            return fw.minimize(objective, fw.L1Ball(factor * radius), **options), None

        objective = fw.LeastSquares(jnp.eye(2), [1.0, 0.5])
        first = fw.minimize(objective, fw.L1Ball(radius / 4), method=PAIRWISE)
        return jax.lax.scan(advance, first, jnp.array([0.5, 1.0]))[0].fun

    # The value is (1.5 − radius)² / 4.
    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(last_value)))(1.0)
    assert_allclose([slope, curvature], [-0.25, 0.5], atol=1e-7)


def test_a_batch_of_layers_with_their_own_matrices():
    rng = np.random.default_rng(0)
    factors, c = rng.standard_normal((3, 32, 32)), 0.1 * rng.standard_normal((3, 32))
    Q = factors @ factors.mT / 32 + np.eye(32)
    layer = jax.vmap(lambda Q, c: fw.minimize(fw.Quadratic(Q, c), fw.Simplex(), rtol=1e-13).x)
    x, pull = jax.vjp(layer, Q, c)
    for Q_one, x_one, by_Q, by_c in zip(Q, x, *pull(np.eye(32)[np.argmax(x, 1)]), strict=True):
        face = np.flatnonzero(x_one)
        system = np.pad(Q_one[np.ix_(face, face)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        expected = np.zeros(32)
        expected[face] = -np.linalg.solve(system, np.r_[face == np.argmax(x_one), 0])[:-1]
        assert_allclose(by_c, expected, atol=1e-9)
        assert_allclose(
            by_Q, (np.outer(expected, x_one) + np.outer(x_one, expected)) / 2, atol=1e-9
        )


def test_badly_scaled_columns_and_a_large_offset_in_float32():
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((40, 20)) * np.geomspace(0.03, 30, 20)).astype(np.float32)
    gradient = jax.grad(lambda b: fw.minimize(fw.LeastSquares(A, b), fw.Box(-100, 100)).x[0])
    assert_allclose(gradient(A[:, 3]), np.linalg.pinv(A.astype(float))[0], atol=1e-3)
    with jax.numpy_rank_promotion("raise"):
        by_theta = jax.grad(lambda t: projection(t, fw.Simplex()).x[0])(np.float32(1e5 + THETA))
    assert_allclose(by_theta, JACOBIAN[0], atol=1e-5)


def test_an_oracle_offers_the_derivative_of_the_value_alone():
    domain = fw.Oracle(fw.Simplex().lmo)
    gradient = jax.grad(lambda theta: projection(theta, domain).fun)(THETA)
    assert_allclose(gradient, THETA - [0.6, 0.4, 0], atol=1e-8)
    sol, change = jax.jvp(lambda theta: projection(theta, domain), (THETA,), (np.ones(3),))
    assert_allclose(change.fun, gradient.sum(), atol=1e-12)
    assert np.isfinite(sol.x).all() and np.isnan(change.x).all()
    assert_allclose(jax.jacfwd(lambda t: projection(t, domain).fun)(THETA), gradient, atol=1e-12)
    with pytest.raises(NotImplementedError, match="sol.x cannot be differentiated"):
        jax.jacrev(lambda theta: projection(theta, domain).x)(THETA)
    with pytest.raises(NotImplementedError, match="set's parameters"):
        jax.grad(lambda r: projection(THETA, fw.Oracle(lambda g: fw.Simplex(r).lmo(g))).fun)(1.0)


def test_a_minimiser_that_is_not_unique_has_no_derivative():
    def solve(c):
        return fw.minimize(fw.Quadratic(np.zeros((2, 2)), c), fw.Simplex(), [0.5, 0.5]).x

    assert np.isnan(jax.jacfwd(solve)(np.ones(2))).all()


@pytest.fixture
def source_locations():
    limit = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", 10)
    yield
    jax.config.update("jax_traceback_in_locations_limit", limit)


def test_memory_does_not_grow_with_the_steps_and_a_plain_solve_pays_nothing(source_locations):
    def solve(b, steps):
        objective = fw.LeastSquares(jnp.eye(3), b)
        return fw.minimize(objective, fw.L2Ball(1.0), method=fw.FrankWolfe(), max_steps=steps).x[0]

    jax.clear_caches()  # a cached trace keeps the source locations of whoever made it first
    plain = jax.jit(solve).lower(THETA, 10).as_text(debug_info=True)
    few, many = (jax.jit(jax.grad(solve), static_argnums=1).lower(THETA, n) for n in (10, 10**8))
    assert few.as_text().replace("<10>", "") == many.as_text().replace("<100000000>", "")
    assert "fwjax/autodiff/" in many.as_text(debug_info=True) and "fwjax/autodiff/" not in plain
    assert plain.count("stablehlo.while") < many.as_text().count("stablehlo.while")
