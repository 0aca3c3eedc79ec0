"""The ℓp, group and ellipsoidal sets: projections, their derivatives, and bad input."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curved_catalogue import group_ball

from fwjax._support.module import is_valid
from fwjax.sets.balls import L2Ball, LpBall
from fwjax.sets.ellipsoid import Ellipsoid
from fwjax.sets.group import GroupBall

EXPONENTS = [1, 1.01, 1.5, 2, 3, 200, np.inf]


def differentiated(build):
    """(y, fields, dy, dfields) ↦ the projection, its tangent, and the oracle's answer to x - y."""

    @jax.jit
    def run(y, fields, dy, dfields):
        x, dx = jax.jvp(lambda y, fields: build(*fields).project(y), (y, fields), (dy, dfields))
        return x, dx, build(*fields).lmo(x - y)

    return lambda *values: [np.asarray(part) for part in run(*values)]


def mixed_norm(x, p, q):
    """In extended precision, where a 200th power stays in range."""
    rows = np.linalg.norm(np.atleast_2d(x).astype(np.longdouble), q, axis=1)
    return float(np.linalg.norm(rows, p))


def conjugate(p):
    return np.inf if p == 1 else 1 / (1 - 1 / p)


def check_ball(run, y, fields, rng):
    """Feasibility, Hölder's equality (which proves optimality), and a difference quotient."""
    fields = fields.astype(float)
    radius, p, q = fields[0], fields[1], fields[-1]
    dy = rng.normal(size=y.shape) * (y != 0)
    room = [radius] + [min(e - 1, 1) if e < np.inf else 0 for e in fields[1:]]
    dfields = rng.normal(size=len(fields)) * room
    x, dx, vertex = run(y, fields, dy, dfields)
    support = radius * mixed_norm(y - x, conjugate(p), conjugate(q))
    for point in (x, vertex):
        assert mixed_norm(point, p, q) <= radius * (1 + 1e-12)
        assert np.vdot(y - x, point) == pytest.approx(support, abs=1e-11 * radius)
    ahead, behind = (run(y + h * dy, fields + h * dfields, dy, dfields)[0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(dx, (ahead - behind) / 2e-6, atol=2e-7, err_msg=str(fields))


@pytest.fixture(scope="module")
def lp():
    return differentiated(LpBall)


@pytest.fixture(scope="module")
def group():
    return differentiated(GroupBall)


def test_lp_ball_for_every_exponent(lp):
    rng = np.random.default_rng(0)
    for p, radius in itertools.product(EXPONENTS, [0, 1e-5, 0.7, 2.5, 50]):
        check_ball(lp, rng.normal(size=9) * (np.arange(9) != 4), np.array([radius, p]), rng)


def test_group_ball_for_every_pair_of_exponents(group):
    rng = np.random.default_rng(1)
    for p, q, radius in itertools.product(EXPONENTS, EXPONENTS, [0, 0.05, 2.2, 50]):
        y = rng.normal(size=(5, 4))
        y[1] = y[3, 2] = 0
        check_ball(group, y, np.array([radius, p, q]), rng)


@pytest.mark.parametrize(("p", "q"), [(1, 2), (1, np.inf), (2, 1), (3, 1.5)])
def test_group_projection_matches_cvxpy(group, p, q):
    y, x = np.random.default_rng(2).normal(size=(5, 4)), cp.Variable((5, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), group_ball(x, 2.0, p, q)).solve(cp.CLARABEL)
    ours = group(y, np.array([2.0, p, q]), y, np.zeros(3))[0]
    np.testing.assert_allclose(ours, x.value, atol=2e-4)


@pytest.mark.parametrize(("p", "gain"), [(1, 0), (1.5, 0), (2, 1 / 4), (3, 1), (np.inf, 1)])
def test_a_zero_entry_or_row_has_the_right_slope(lp, group, p, gain):
    y, dy = np.eye(9)[0] * 4, np.eye(9)[1]
    np.testing.assert_allclose(lp(y, np.array([1.0, p]), dy, np.zeros(2))[1], gain * dy)
    y, dy = np.eye(20)[0].reshape(5, 4) * 4, np.eye(20)[5].reshape(5, 4)
    np.testing.assert_allclose(group(y, np.array([1.0, p, 2]), dy, np.zeros(3))[1], gain * dy)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_projections_commute_with_scale(lp, group, scale):
    rng = np.random.default_rng(3)
    for run, shape, exponents in [(lp, 9, [1]), (lp, 9, [3]), (group, (5, 4), [1, 2])]:
        y, dy = rng.normal(size=shape), rng.normal(size=shape)
        still = np.zeros(1 + len(exponents))
        x, dx, _ = run(y, np.array([1.0, *exponents]), dy, still)
        scaled = run(scale * y, np.array([scale, *exponents]), dy, still)
        np.testing.assert_allclose(scaled[0] / scale, x, atol=1e-12)
        np.testing.assert_allclose(scaled[1], dx, atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        L2Ball,
        lambda r: LpBall(r, 2),
        lambda r: GroupBall(r, 2, 2),
        lambda r: Ellipsoid(np.eye(6), 0, r),
    ],
    ids=["l2", "lp", "group", "ellipsoid"],
)
def test_reverse_mode_on_the_euclidean_ball(build):
    jacobian = jax.jit(jax.jacrev(lambda y, r: build(r).project(y.reshape(3, 2)).ravel(), (0, 1)))
    y = np.arange(6.0)
    unit = y / np.linalg.norm(y)
    for radius in (1.0, 0.0):
        in_y, in_radius = jacobian(y, radius)
        expected = radius * (np.eye(6) - np.outer(unit, unit)) / np.linalg.norm(y)
        np.testing.assert_allclose(in_y, expected, atol=1e-12)
        np.testing.assert_allclose(in_radius, unit, atol=1e-12)
    for inside in (y / 100, 0 * y):
        in_y, in_radius = jacobian(inside, 1.0)
        np.testing.assert_array_equal(in_y, np.eye(6))
        np.testing.assert_array_equal(in_radius, 0)


def test_group_ball_refuses_a_second_derivative():
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.jit(jax.hessian(lambda y: GroupBall().project(y).sum())).lower(jnp.ones((2, 2)))


def test_ellipsoid_projection_and_its_derivative():
    rng = np.random.default_rng(4)
    root = rng.normal(size=(4, 4))
    run = differentiated(lambda *fields: Ellipsoid(*fields)._bind(jnp.zeros(4)))
    for matrix in (root @ root.T + 0.1 * np.eye(4), np.eye(4), np.diag([1e-4, 1, 1, 1e6])):
        y, center, dy = 3 * rng.normal(size=(3, 4))
        spread = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        fields = (matrix, center, 0.6)
        dfields = (spread * rng.normal(size=(4, 4)), rng.normal(size=4), 0.3)
        x, dx, vertex = run(y, fields, dy, dfields)
        assert (x - center) @ matrix @ (x - center) == pytest.approx(0.36, rel=1e-11)
        least = (x - y) @ center - 0.6 * np.sqrt((x - y) @ np.linalg.solve(matrix, x - y))
        np.testing.assert_allclose([(x - y) @ x, (x - y) @ vertex], least, rtol=1e-10)
        ahead, behind = (
            run(y + h * dy, jax.tree.map(lambda a, b, h=h: a + h * b, fields, dfields), dy, dfields)
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(dx, (ahead[0] - behind[0]) / 2e-6, rtol=1e-6, atol=1e-6)


def test_a_bound_ellipsoid_does_not_factorise_again():
    bound = Ellipsoid(np.eye(3) + 1)._bind(jnp.zeros(3))
    assert "cholesky" not in str(jax.make_jaxpr(lambda s, g: s.lmo(g))(bound, jnp.ones(3)))


def test_traced_fields_are_checked():
    valid = jax.jit(lambda m: is_valid(Ellipsoid(m)._bind(jnp.zeros(2))))
    matrices = [np.eye(2), np.ones((2, 2)), np.diag([1.0, -1.0])]
    assert [bool(valid(matrix)) for matrix in matrices] == [True, False, False]
    valid = jax.jit(jax.vmap(lambda q: is_valid(GroupBall(1.0, 1.0, q))))
    assert valid(jnp.array([1, np.inf, 0.5, np.nan])).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: L2Ball(-1), "radius"),
        (lambda: LpBall(1, 0.5), "p must be at least 1"),
        (lambda: LpBall(1, [2, 3]).lmo([1, 2]), "p must be a single number"),
        (lambda: GroupBall(1, 2, np.nan), "q must be at least 1"),
        (lambda: GroupBall().lmo([1, 2]), "one group per row"),
        (lambda: Ellipsoid([[1, 2], [2, 1]]), "positive definite"),
        (lambda: Ellipsoid(np.outer([0.1, 0.7], [0.1, 0.7])), "positive definite"),
        (lambda: Ellipsoid(np.ones((2, 3))), "square"),
        (lambda: Ellipsoid(np.eye(2), [0, 0, 0]), "center"),
        (lambda: Ellipsoid(np.eye(2), [0, np.inf]), "center"),
        (lambda: Ellipsoid(np.eye(2)).lmo([1, 2, 3]), "x has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
