"""What every set promises. Each set compiles a few programs, which the tests share."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from set_catalogue import CATALOGUE, ORACLES

import fwjax as fw
from fwjax._support.module import cast, is_valid
from fwjax.sets.base import Query

pytestmark = pytest.mark.slow
ENTRIES = {entry.name: entry for entry in CATALOGUE}
RANDOM, TIED, ZERO, TINY, HUGE = slice(0, 4), slice(4, 6), 6, 7, 8
# These programs run a few times on tiny arrays, so optimising them would be all of their cost.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def over(condition=lambda entry: True):
    return pytest.mark.parametrize("name", [entry.name for entry in CATALOGUE if condition(entry)])


def directions(shape, dtype=np.float64):
    random = np.random.default_rng(1).standard_normal((4, *shape))
    extreme = 1e170 if dtype == np.float64 else 1e30
    special = [np.ones(shape), np.sign(random[1]), np.zeros(shape)]
    return np.array([*random, *special, random[0] / extreme, random[0] * extreme], dtype)


def scores(points, costs):
    return (np.asarray(points, float) * costs).reshape(len(costs), -1).sum(1)


@functools.cache
def least_scores(name):
    """By CVXPY, for the random and the tied directions."""
    entry = ENTRIES[name]
    x, cost = cp.Variable(entry.shape), cp.Parameter(entry.shape)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, x)))
    problem = cp.Problem(objective, entry.constraints(x, **entry.params))
    least = []
    for cost.value in directions(entry.shape)[:ZERO]:
        least.append(problem.solve(cp.HIGHS if problem.is_lp() else cp.CLARABEL))
    return np.array(least)


@functools.cache
def nearest_problem(name):
    entry = ENTRIES[name]
    x, y = cp.Variable(entry.shape), cp.Parameter(entry.shape)
    return (
        x,
        y,
        cp.Problem(cp.Minimize(cp.sum_squares(x - y)), entry.constraints(x, **entry.params)),
    )


def nearest(name, point):
    x, y, problem = nearest_problem(name)
    y.value = np.asarray(point, float)
    problem.solve(cp.CLARABEL)
    return x.value


def project_near(domain, y, x):
    """The Euclidean projection of `y`, by the shortcut from `x` if the set has one."""
    offered = domain._projection(y)
    return domain.project(y) if offered.exact else offered.apply(y, x, jnp.ones_like(y))


@functools.cache
def batched(name):
    """The oracle on some directions and `contains` on some points, under `jit` and `vmap`."""

    def run(params, costs, points):
        domain = ENTRIES[name].build(**params)
        return jax.vmap(domain.lmo)(costs), jax.vmap(domain.contains)(points)

    return quick_jit(run)


def oracle(name, costs, **changes):
    return np.asarray(batched(name)(ENTRIES[name].params | changes, costs, 0 * costs)[0])


def contains(name, points, **changes):
    return np.asarray(batched(name)(ENTRIES[name].params | changes, 0 * points, points)[1])


@functools.cache
def as_solved(name):
    """One direction at a time, through the hooks that the solver calls."""

    def run(params, cost):
        domain = ENTRIES[name].build(**params)
        domain._check(cost)
        domain = cast(domain._bind(cost), cost.dtype)
        query = Query(None, jnp.int32(0), jnp.bool_(True))
        blank = jax.eval_shape(lambda: domain._atoms().find(cost, query)[0])
        hint = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        atom, error = domain._atoms().find(cost, query._replace(hint=hint))
        point = domain._atoms().combine(
            jax.tree.map(lambda leaf: leaf[None], atom), jnp.ones(1, cost.dtype)
        )
        try:
            diameter = domain.diameter(cost)
        except NotImplementedError:
            diameter = None
        return point, domain._atoms().score(atom, cost), error, is_valid(domain), diameter

    return quick_jit(run)


@over()
def test_oracle_matches_cvxpy_at_any_scale(name):
    costs = directions(ENTRIES[name].shape)
    vertices = oracle(name, costs)
    np.testing.assert_allclose(scores(vertices[:ZERO], costs[:ZERO]), least_scores(name), atol=1e-6)
    np.testing.assert_allclose(vertices[[TINY, HUGE]], vertices[[0, 0]], atol=1e-10)
    for vertex in vertices[[0, TIED.start, ZERO]]:
        # An interior-point method finds a point of the boundary to the root of its tolerance.
        np.testing.assert_allclose(nearest(name, vertex), vertex, atol=1e-3)


@over()
def test_solver_hooks_give_the_vertex_of_the_batched_oracle(name):
    entry = ENTRIES[name]
    costs = directions(entry.shape)
    vertices = oracle(name, costs)
    for cost, vertex in zip(costs, vertices, strict=True):
        point, score, error, valid, _ = as_solved(name)(entry.params, cost)
        np.testing.assert_allclose(point, vertex, atol=1e-10)
        assert abs(score - np.vdot(cost, vertex)) <= 1e-10 * abs(cost).max()
        assert 0 <= error <= 1e-10 * abs(cost).max()
        assert valid


@over(lambda entry: entry.derivatives)
def test_diameter_bounds_distances(name):
    entry = ENTRIES[name]
    costs = directions(entry.shape)
    points = np.concatenate([oracle(name, costs), oracle(name, -costs)]).reshape(2 * len(costs), -1)
    widest = np.linalg.norm(points[:, None] - points, axis=-1).max()
    diameter = as_solved(name)(entry.params, costs[0])[-1]
    assert widest <= diameter * (1 + 1e-12) <= 3 * widest


@over()
def test_contains_accepts_mixtures_and_rejects_outside_points(name):
    costs = directions(ENTRIES[name].shape)
    vertices = oracle(name, costs)
    weights = np.random.default_rng(2).dirichlet(np.ones(len(costs)), len(costs))
    assert contains(name, vertices).all()
    assert contains(name, np.tensordot(weights, vertices, 1)).all()
    assert not contains(name, vertices - 1e-4 * np.sign(costs))[:ZERO].any()
    assert not contains(name, np.full_like(costs, np.nan)).any()


@over()
def test_the_centre_is_in_the_relative_interior(name):
    entry = ENTRIES[name]
    costs = directions(entry.shape)
    centre = entry.make()._centre(jnp.zeros(entry.shape))
    if name in [oracle_set.name for oracle_set in ORACLES]:
        assert centre is None
        return
    # Only from a point of the relative interior can one step away from every vertex.
    centre = np.asarray(centre)
    assert contains(name, centre + 1e-3 * (centre - oracle(name, costs))).all()
    single = jax.eval_shape(entry.make()._centre, jax.ShapeDtypeStruct(entry.shape, np.float32))
    assert (single.shape, single.dtype) == (entry.shape, np.float32)


def test_a_product_has_a_centre_if_all_its_factors_do():
    like = {"u": (jnp.zeros(1), jnp.zeros(3)), "v": jnp.zeros(2)}
    centre = fw.Product(sets={"u": fw.Simplex(), "v": fw.Box(0, [2, 4])})._centre(like)
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(centre)) == {
        "u": ([0.25], [0.25] * 3),
        "v": [1, 2],
    }
    assert fw.Product({"u": fw.Simplex(), "v": ENTRIES["Oracle"].make()})._centre(like) is None


@over()
def test_float32_stays_float32(name):
    costs = directions(ENTRIES[name].shape, np.float32)
    params = cast(ENTRIES[name].params, np.float32)
    vertices = oracle(name, costs, **params)
    assert vertices.dtype == np.float32
    np.testing.assert_allclose(scores(vertices[:ZERO], costs[:ZERO]), least_scores(name), atol=1e-4)
    np.testing.assert_allclose(vertices[[TINY, HUGE]], vertices[[0, 0]], atol=1e-4)
    assert contains(name, vertices, **params).all()


@over()
def test_float64_fields_adopt_the_dtype_of_x(name):
    entry = ENTRIES[name]
    domain, x = entry.make(), jax.ShapeDtypeStruct(entry.shape, np.float32)
    assert jax.eval_shape(domain.lmo, x).dtype == np.float32
    if entry.derivatives:
        assert jax.eval_shape(functools.partial(project_near, domain), x, x).dtype == np.float32


@functools.cache
def projection(name):
    """The projection, its derivative along `tangents`, and the transpose on `cotangent`."""

    def run(inputs, x, tangents, cotangent):
        def near(params, y):
            return project_near(ENTRIES[name].build(**params), y, x)

        value, linear = jax.linearize(near, *inputs)
        return value, linear(*tangents), jax.linear_transpose(linear, *inputs)(cotangent)

    return quick_jit(run)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: np.asarray(rng.standard_normal(np.shape(leaf))), tree)


def inner(left, right):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, left, right)))


@over(lambda entry: entry.derivatives)
def test_projection_and_its_derivatives(name):
    entry = ENTRIES[name]
    costs = directions(entry.shape)
    centre = oracle(name, costs).mean(0)
    for seed, distance in enumerate([0.01, 0.5, 1.0, 3.0]):
        y = centre + distance * costs[seed]
        inputs = (jax.tree.map(np.asarray, entry.params), y)
        tangents, cotangent = random_like((inputs, y), seed)
        truth = nearest(name, y)
        x = np.asarray(projection(name)(inputs, truth, tangents, cotangent)[0])
        np.testing.assert_allclose(x, truth, atol=1e-3)
        # The optimality condition pins down the digits that CVXPY leaves open.
        assert contains(name, np.broadcast_to(x, costs.shape)).all()
        assert np.vdot(x - y, x - oracle(name, np.broadcast_to(x - y, costs.shape))[0]) <= 1e-9

        solved = x + 1e-9 * (centre - x)  # a solve may stop just off the face
        _, forward, backward = projection(name)(inputs, solved, tangents, cotangent)
        ahead, behind = (
            jax.tree.map(lambda a, t, h=h: np.asarray(a + h * t), inputs, tangents)
            for h in (1e-6, -1e-6)
        )
        ahead, behind = (projection(name)(at, x, tangents, cotangent)[0] for at in (ahead, behind))
        np.testing.assert_allclose(forward, (np.asarray(ahead) - behind) / 2e-6, atol=1e-6)
        assert inner(backward, tangents) == pytest.approx(inner(forward, cotangent), abs=1e-9)


@over(lambda entry: entry.derivatives)
def test_projection_is_finite_at_ties_zeros_and_collapse(name):
    entry = ENTRIES[name]
    for changes in ({}, entry.collapse or {}):
        for y in directions(entry.shape)[TIED.start : ZERO + 1]:
            inputs = (jax.tree.map(np.asarray, entry.params | changes), y)
            results = projection(name)(inputs, nearest(name, y), *random_like((inputs, y), 0))
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@over(lambda entry: not entry.derivatives)
def test_a_missing_projection_says_so(name):
    x = jnp.zeros(ENTRIES[name].shape)
    with pytest.raises(NotImplementedError, match="no projection"):
        project_near(ENTRIES[name].make(), x, x)


@over(lambda entry: entry.collapse)
def test_a_collapsed_set_is_one_point(name):
    entry = ENTRIES[name]
    vertices = oracle(name, directions(entry.shape), **entry.collapse)
    x = cp.Variable(entry.shape)
    constraints = entry.constraints(x, **entry.params | entry.collapse)
    cp.Problem(cp.Minimize(0), constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose(vertices, np.broadcast_to(x.value, vertices.shape), atol=1e-6)
    assert contains(name, vertices, **entry.collapse).all()


@over(lambda entry: entry.any_size)
def test_one_variable(name):
    entry = ENTRIES[name]
    shape = (1,) * len(entry.shape)
    costs = np.reshape([1.0, -1.0], (2, *shape))
    x = cp.Variable(shape)
    for cost, vertex in zip(costs, oracle(name, costs), strict=True):
        objective = cp.Minimize(cp.sum(cp.multiply(cost, x)))
        cp.Problem(objective, entry.constraints(x, **entry.params)).solve(cp.CLARABEL)
        np.testing.assert_allclose(vertex, x.value, atol=1e-6)
