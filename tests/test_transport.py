"""`Transport`, and the projection that it shares with `Birkhoff`."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import fwjax as fw
from fwjax.sets.algorithms import transport_plan
from fwjax.sets.algorithms.transport_projection import Memory, project

M, N = SHAPE = 7, 10
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def marginals(rng, decades=1.0, shape=SHAPE):
    a, b = (10 ** rng.uniform(-decades, 0, size) for size in shape)
    return a / a.sum(), b / b.sum()


def with_zeros(a, b):
    a, b = a * (np.arange(len(a)) != 0), b * (np.arange(len(b)) % 4 != 1)
    return a / a.sum(), b / b.sum()


def assert_sums(x, a, b, rtol):
    x = np.asarray(x, float)
    assert (x >= 0).all()
    assert_allclose(np.r_[x.sum(1), x.sum(0)], np.r_[a, b], rtol=rtol, atol=0)


def least_cost(costs, a, b, allowed=True):
    m, n = costs.shape
    rows = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    upper = np.broadcast_to(np.where(allowed, np.inf, 0), costs.shape).ravel()
    bounds = np.c_[np.zeros(m * n), upper]
    return optimize.linprog(costs.ravel(), A_eq=rows, b_eq=np.r_[a, b], bounds=bounds).fun


def nearest(y, steps, a, b):
    x = cp.Variable(y.shape, nonneg=True)
    distance = cp.sum_squares(cp.multiply(steps**-0.5, x - y))
    problem = cp.Problem(cp.Minimize(distance), [cp.sum(x, axis=1) == a, cp.sum(x, axis=0) == b])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


def sinkhorn(kernel, a, b, passes=500):
    for _ in range(passes):
        kernel = kernel * (a / kernel.sum(1))[:, None]
        kernel = kernel * (b / kernel.sum(0))
    return kernel


# The projector


@jax.jit
def projected(y, steps, both, memory):
    return project(y, steps, both, memory, 100 + 2 * len(both))


def cold(y, steps, a, b, dtype=np.float64):
    y, steps, both = (np.asarray(v, dtype) for v in (y, steps * np.ones_like(y), np.r_[a, b]))
    return projected(y, steps, both, Memory.empty(jnp.asarray(both)))


def planted(rng, steps, x):
    """A y whose projection is x: prices on the scale of x, and slack where x is zero."""
    prices = rng.standard_normal((len(x), 1)) + rng.standard_normal(x.shape[1])
    slack = np.where(x > 0, 0, rng.uniform(0.1, 1, x.shape))
    return x + steps / steps.max() * x.max() * (prices - slack)


@pytest.mark.parametrize("shape", [SHAPE, SHAPE[::-1]])
def test_the_projection_matches_cvxpy(shape):
    rng = np.random.default_rng(0)
    for distance in (0.01, 0.3, 10):
        y, steps = distance * rng.standard_normal(shape), 10 ** rng.uniform(-1, 1, shape)
        a, b = with_zeros(*marginals(rng, shape=shape))
        x, truth = cold(y, steps, a, b).x, nearest(y, steps, a, b)
        assert_allclose(x, truth, atol=1e-7)
        assert_array_equal(x == 0, truth < 1e-7)
        assert_sums(x, a, b, 2e-15)


@DTYPES
@pytest.mark.parametrize("kind", ["entropy", "raw", "raw columns", "masses"])
def test_steps_and_masses_of_any_size(kind, dtype):
    eps = np.finfo(dtype).eps
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a, b = marginals(rng, 9 if kind == "masses" else 1)
        x = np.outer(a, b) * (rng.random(SHAPE) < 0.7)
        steps = 10 ** rng.uniform(-8, 8, N if kind == "raw columns" else SHAPE) * np.ones(SHAPE)
        if kind == "entropy":
            x = steps = sinkhorn(10 ** rng.uniform(-30, 0, SHAPE), a, b)
        if kind == "masses":
            steps = np.outer(a, b)
        found = cold(planted(rng, steps, x), steps, x.sum(1), x.sum(0), dtype).x
        assert found.dtype == dtype
        assert_sums(found, x.sum(1), x.sum(0), 20 * eps)
        assert_allclose(found, x, atol=200 * eps)
        if kind == "entropy":  # all but the subnormal entries keep their leading digits
            assert_allclose(found, x, rtol=eps**0.25, atol=np.finfo(dtype).tiny)


@DTYPES
def test_a_far_point_projects_on_the_cheapest_plan(dtype):
    rng = np.random.default_rng(1)
    (a, b), costs = marginals(rng), rng.random(SHAPE)
    x = cold(-1e8 * costs, 1, a, b, dtype).x
    assert_sums(x, a, b, 20 * np.finfo(dtype).eps)
    assert np.vdot(x, costs) == pytest.approx(least_cost(costs, a, b), rel=1e-6)
    assert np.count_nonzero(x) == M + N - 1


def test_the_prices_are_remembered_when_the_steps_are_rescaled():
    rng = np.random.default_rng(2)
    (a, b), steps = marginals(rng), 10 ** rng.uniform(-2, 0, SHAPE)
    y = rng.standard_normal(SHAPE)
    first = cold(y, steps, a, b)
    assert first.iterations > 4
    for factor in (1, 1e-3, 50):
        for same_prices in (y, first.x + factor * (y - first.x)):
            nearby = same_prices + 1e-7 * rng.standard_normal(SHAPE)
            again = projected(nearby, factor * steps, np.r_[a, b], first.memory)
            assert again.iterations <= 2
            assert_allclose(again.x, first.x, atol=1e-5)


def test_a_failure_is_nan_and_does_not_spoil_the_next_call():
    rng = np.random.default_rng(3)
    (a, b), y = marginals(rng), rng.standard_normal(SHAPE)
    for bad in (np.nan, np.inf):
        failed = cold(np.where(np.eye(M, N), bad, y), 1, a, b)
        assert np.isnan(failed.x).all() and failed.iterations <= 1
        after = projected(y, np.ones(SHAPE), np.r_[a, b], failed.memory)
        assert_allclose(after.x, cold(y, 1, a, b).x, atol=1e-14)
    assert np.isnan(cold(y, 1, a, 2 * b).x).all()


@pytest.mark.parametrize("domain", [fw.Birkhoff(), fw.Transport(np.ones(6), np.ones(6))], ids=repr)
def test_both_sets_offer_a_scaled_projector_with_exact_zeros(domain):
    rng, ones = np.random.default_rng(4), np.ones(6)
    projector = domain._projector(jnp.zeros((6, 6)))
    assert projector.is_scaled
    run, memory = (
        jax.jit(projector.project),
        projector.init(jnp.full(36, 1 / 6), jnp.full(36, 1 / 6)),
    )
    y, steps = rng.standard_normal((6, 6)), 10 ** rng.uniform(-1, 1, (6, 6))
    x, memory = run(y.ravel(), steps.ravel(), memory)
    assert_allclose(x.reshape(6, 6), nearest(y, steps, ones, ones), atol=1e-7)
    for scale in (1, 1.5, 3, 100):
        vertex = np.eye(6)[rng.permutation(6)].ravel()
        x, memory = run(scale * vertex, steps.ravel(), memory)
        assert_allclose(x, vertex, rtol=2e-15, atol=0)


# The oracle


def oracle(costs, a, b):
    return np.asarray(fw.Transport(a, b).lmo(costs))


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_oracle_at_any_scale():
    rng = np.random.default_rng(5)
    (a, b), costs = with_zeros(*marginals(rng)), rng.standard_normal(SHAPE)
    plan = oracle(costs, a, b)
    assert np.vdot(plan, costs) == pytest.approx(least_cost(costs, a, b), abs=1e-12)
    for changed in (1e-200 * costs, 1e300 * costs, costs - 1e6):
        assert_allclose(oracle(changed, a, b), plan, atol=1e-14)
    for mass in (1e-200, 3e7, 1e200):
        assert_allclose(oracle(costs, mass * a, mass * b) / mass, plan, atol=1e-14)
    assert not oracle(costs, 0 * a, 0 * b).any()
    assert np.isnan(oracle(np.where(plan > 0, np.nan, costs), a, b)).all()


def test_huge_costs_of_forbidden_routes_do_not_hide_the_others():
    rng = np.random.default_rng(6)
    (a, b), costs, allowed = marginals(rng), rng.random(SHAPE), rng.random(SHAPE) < 0.8
    plan = oracle(np.where(allowed, costs, 1e18), a, b)
    assert not plan[~allowed].any()
    assert np.vdot(plan, costs) == pytest.approx(least_cost(costs, a, b, allowed), abs=1e-12)


def test_the_oracle_meets_tiny_marginals():
    rng = np.random.default_rng(7)
    for decades in (6, 12, 30):
        a, b = marginals(rng, decades)
        assert_sums(oracle(rng.random(SHAPE), a, b), a, b, 1e-12)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_plan_that_takes_more_pivots_than_pot_allows_by_default():
    ot = pytest.importorskip("ot")
    rng, size = np.random.default_rng(8), 2000
    sources, targets = np.sort(rng.random((2, size)))
    costs, masses = (sources[:, None] - targets) ** 2, np.full(size, 1 / size)
    with pytest.warns(UserWarning, match="numItermax"):
        ot.emd(masses, masses, costs)
    plan, error = transport_plan.cheapest_plan(costs, masses, masses)
    assert 0 <= np.vdot(plan, costs) - np.trace(costs) / size + 1e-15 <= error + 2e-15 < 1e-9


# Arguments


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        ([1, 2], [2, 2], "same total, not 3 and 4"),
        ([1e-9, 1e-9], [2.001e-9], "same total"),
        ([3, -1], [1, 1], "row_sums must be finite and at least 0"),
        ([1, 1], [np.nan, 1], "column_sums must be finite"),
        ([np.inf], [np.inf], "row_sums must be finite"),
        ([], [], "row_sums is empty"),
        (np.ones((2, 2)), [4], "row_sums must have 1 dimension"),
    ],
)
def test_bad_marginals_are_named(rows, columns, message):
    with pytest.raises(ValueError, match=message):
        fw.Transport(rows, columns)


def test_a_transposed_x_is_named():
    with pytest.raises(ValueError, match=r"x must have shape \(2, 3\), not \(3, 2\)"):
        fw.minimize(jnp.sum, fw.Transport([3, 3], [2, 2, 2]), np.ones((3, 2)))


def test_labels_are_checked():
    rows, columns = pd.Series([3, 1], ["a", "b"]), pd.Series([2, 2], ["b", "a"])
    x0, domain = (
        pd.DataFrame(np.ones((2, 2)), rows.index, columns.index),
        fw.Transport(rows, columns),
    )
    fw.Solver(jnp.sum, domain)
    for reordered in (x0.iloc[::-1], x0.iloc[:, ::-1]):
        with pytest.raises(ValueError, match="labels are not aligned"):
            fw.minimize(jnp.sum, domain, reordered)
    assert jax.eval_shape(lambda: fw.minimize(jnp.sum, domain, x0).x).shape == (2, 2)


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (1, 1)])
def test_one_row_or_column_leaves_one_point(shape):
    a, b = marginals(np.random.default_rng(9), shape=shape)
    y = np.random.default_rng(9).standard_normal(shape)

    @jax.jit
    def run(domain):
        points = domain.lmo(y), domain.project(y), domain._start(jnp.asarray(y))
        return points, domain.diameter(y), jax.jacobian(domain.project)(y)

    points, diameter, jacobian = run(fw.Transport(a, b))
    assert_allclose(points, [np.outer(a, b)] * 3, rtol=1e-14)
    assert diameter == 0 and abs(jacobian).max() < 1e-14


# Solves


def regularised(costs, weight, a, b):
    """The minimum of ⟨costs, x⟩ + weight·‖x‖²/2, which is at the projection of −costs/weight."""
    return fw.minimize(lambda x: jnp.sum(x * (costs + weight * x / 2)), fw.Transport(a, b))


@pytest.mark.slow
@DTYPES
def test_a_batch_of_marginals(dtype):
    rng = np.random.default_rng(10)
    (a, b), costs = marginals(rng), rng.random(SHAPE)
    rounded = [v.astype(np.float32).astype(float) for v in (a, b)]
    valid = [(a, b), with_zeros(a, b), rounded, (3e7 * a, 3e7 * b), marginals(rng, 9)]
    invalid = [(a, 1.001 * b), (a + np.r_[-1, 1, np.zeros(M - 2)], b), (a, b * np.nan)]
    rows, columns = (np.array(side, dtype) for side in zip(*valid, *invalid, strict=True))
    solve = functools.partial(regularised, costs.astype(dtype))
    sol = jax.jit(jax.vmap(solve))(4 / rows.sum(1), rows, columns)
    assert sol.x.dtype == dtype and sol.x.shape[1:] == SHAPE
    assert sol.status.tolist() == [fw.Status.CONVERGED] * 5 + [fw.Status.INVALID_INPUT] * 3
    for x, (a, b) in zip(sol.x, valid, strict=False):
        truth = nearest(-costs / 4, np.ones(SHAPE), a / a.sum(), b / b.sum())
        assert_allclose(x / a.sum(), truth, atol=1e-6 if dtype == np.float64 else 1e-3)
        assert fw.Transport(a, b).contains(x)


@pytest.mark.slow
def test_derivatives_of_a_solve_at_any_mass():
    rng = np.random.default_rng(11)
    (a, b), costs = with_zeros(*marginals(rng)), rng.random(SHAPE)
    by_costs, (by_a, by_b) = rng.standard_normal(SHAPE), marginals(rng)

    @jax.jit
    def run(mass):
        def solve(t):
            rows, columns = mass * (a + t * by_a), mass * (b + t * by_b)
            sol = regularised(costs + t * by_costs, 4 / mass, rows, columns)
            return jnp.append(sol.x, sol.fun) / mass

        return jax.jvp(solve, (0.0,), (1.0,))[1]

    def exact(t):
        shifted = costs + t * by_costs
        x = np.asarray(cold(-shifted / 4, 1, a + t * by_a, b + t * by_b).x)
        return np.append(x, np.sum(x * (shifted + 2 * x)))

    # The empty rows and columns can only gain mass, so the difference is one-sided.
    for mass in (1.0, 1e-9, 3e7):
        assert_allclose(run(mass), (exact(1e-8) - exact(0)) / 1e-8, atol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_transport_cost_is_the_plan_and_optimal_prices():
    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1, 2))
    def distance(costs, a, b):
        return fw.minimize(lambda x: jnp.vdot(costs, x), fw.Transport(a, b)).fun

    rng, uniform = np.random.default_rng(12), np.full(8, 1 / 8)
    # With equal marginals the plan is a permutation, whose support alone does not fix the prices.
    for a, b in (marginals(rng, shape=(8, 8)), (uniform, uniform), with_zeros(uniform, uniform)):
        costs = rng.standard_normal((8, 8))
        value, (plan, u, v) = distance(costs, a, b)
        assert value == pytest.approx(least_cost(costs, a, b), abs=1e-12)
        assert_allclose([np.vdot(plan, costs), u @ a + v @ b], value, atol=1e-12)
        assert (costs - u[:, None] - v)[np.add.outer(a, b) > 0].min() > -1e-12
    assert not any(np.any(part) for part in distance(costs, a, 2 * b)[1])


@pytest.mark.slow
def test_derivatives_at_an_entropic_plan_match_those_of_sinkhorn():
    rng = np.random.default_rng(13)
    inputs = (rng.random(SHAPE), *marginals(rng))
    changes = (rng.standard_normal(SHAPE), *marginals(rng))

    def entropic(x, costs):
        return jnp.sum(x * (costs + 0.05 * jnp.log(x)))

    def by_scaling(costs, a, b):
        x = jax.lax.fori_loop(0, 3000, lambda _, x: sinkhorn(x, a, b, 1), jnp.exp(-costs / 0.05))
        return jnp.append(x, entropic(x, costs))

    def by_solve(costs, a, b):
        x0 = truth[:-1].reshape(SHAPE)
        sol = fw.minimize(entropic, fw.Transport(a, b), x0, args=(costs,), max_steps=0)
        return jnp.append(sol.x, sol.fun)

    truth, derivative = jax.jvp(by_scaling, inputs, changes)
    assert_allclose(jax.jvp(by_solve, inputs, changes)[1], derivative, atol=1e-8)
