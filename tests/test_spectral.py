"""The spectral sets: derivatives at degenerate spectra, and the Krylov oracle's error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from fwjax._support.module import is_valid
from fwjax._support.sparse import SparseMatrix
from fwjax.sets import rank_one
from fwjax.sets.algorithms import krylov
from fwjax.sets.base import Query, RankOne
from fwjax.sets.rank_one import NuclearBall, Spectraplex
from fwjax.sets.spectral import Fantope, SchattenBall


def frame(rng, rows, cols):
    return np.linalg.qr(rng.normal(size=(rows, cols)))[0]


def clipped(values, cap, total):
    level = brentq(lambda t: np.clip(values - t, 0, cap).sum() - total, -99, 99, xtol=1e-15)
    return np.clip(values - level, 0, cap)


def on_eigenvalues(y, cap, total):
    values, vectors = np.linalg.eigh((y + y.T) / 2)
    return vectors * clipped(values, cap, total) @ vectors.T


def on_schatten_ball(y, radius, p):
    left, values, right = np.linalg.svd(y, full_matrices=False)

    def cubic(price):
        return 2 * values / (1 + np.sqrt(1 + 4 * price * values))

    if np.linalg.norm(values, p) <= radius:
        return y
    new = {
        1: lambda: clipped(values, np.inf, radius),
        2: lambda: radius * values / np.linalg.norm(values),
        3: lambda: cubic(brentq(lambda t: np.linalg.norm(cubic(t), 3) - radius, 0, 99, xtol=1e-15)),
        np.inf: lambda: np.minimum(values, radius),
    }[p]()
    return left * new @ right


def reverse_checker(build):
    """Compares a projection and its reverse derivative with NumPy's, in y and the first field."""

    @jax.jit
    def pull_back(y, fields, weights):
        x, back = jax.vjp(lambda y, fields: build(*fields).project(y), y, fields)
        return x, back(weights)

    def check(reference, y, fields, rng):
        weights, dy = rng.normal(size=(2, *y.shape))
        x, (in_y, in_fields) = pull_back(y, np.array(fields, float), weights)
        np.testing.assert_allclose(x, reference(y, *fields), atol=1e-12)
        ahead, behind = (reference(y + h * dy, fields[0] + h, *fields[1:]) for h in (1e-7, -1e-7))
        expected = np.vdot(weights, ahead - behind) / 2e-7
        assert np.vdot(in_y, dy) + in_fields[0] == pytest.approx(expected, abs=1e-5)
        assert np.isfinite(in_fields).all()

    return check


SINGULAR = [
    [3, 2.2, 0.7, 0.2],
    [2, 2, 2, 0.1],
    [3, 2.5, 0, 0],
    [2, 2, 0, 0],
    [0.1, 0.1, 0, 0],
    [0] * 4,
]
EIGEN = [[3, 2.6, 2.2, -1], [2, 2, 2, -1], [2, 2, 0, 0], [5, 0, 0, 0], [0] * 4]


def test_nuclear_ball_at_repeated_and_zero_singular_values():
    rng, check = np.random.default_rng(0), reverse_checker(NuclearBall)
    for values in SINGULAR:
        y = frame(rng, 4, 4) * values @ frame(rng, 6, 4).T
        check(lambda y, radius: on_schatten_ball(y, radius, 1), y, [1.5], rng)


def test_schatten_ball_at_repeated_and_zero_singular_values():
    rng, check = np.random.default_rng(1), reverse_checker(SchattenBall)
    for values in SINGULAR:
        for p in (1, 2, 3, np.inf):
            check(on_schatten_ball, frame(rng, 6, 4) * values @ frame(rng, 4, 4), [1.5, p], rng)


@pytest.mark.parametrize(("build", "cap"), [(Spectraplex, np.inf), (Fantope, 1)])
def test_symmetric_sets_at_repeated_eigenvalues(build, cap):
    rng, check = np.random.default_rng(2), reverse_checker(build)
    for values in EIGEN:
        for total in (0.6, 1.5, 2.5):
            vectors, skew = frame(rng, 4, 4), rng.normal(size=(4, 4))
            y = vectors * values @ vectors.T + skew - skew.T
            check(lambda y, total: on_eigenvalues(y, cap, total), y, [total], rng)


def test_fantope_at_whole_k():
    rng = np.random.default_rng(3)
    run = jax.jit(lambda y, k, dy: jax.jvp(Fantope(k).project, (y,), (dy,)))
    for values in ([4, 3, 0, 0], [3, 3, 1, 1], [3, 2.6, 2.2, -1], [9, 2, 2, -1], [0] * 4):
        vectors, dy = frame(rng, 4, 4), rng.normal(size=(4, 4))
        y = vectors * values @ vectors.T
        x, dx = run(y, 2.0, dy)
        np.testing.assert_allclose(x, on_eigenvalues(y, 1, 2), atol=1e-12)
        ahead, behind = (on_eigenvalues(y + h * dy, 1, 2) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(dx, (ahead - behind) / 2e-6, atol=1e-7)
        for k in (0.0, 4.0):
            np.testing.assert_allclose(run(y, k, dy), [np.eye(4) * k / 4, 0 * y], atol=1e-12)


def least_score(domain, direction):
    if isinstance(domain, NuclearBall):
        return -domain.radius * np.linalg.norm(direction, 2)
    return domain.trace * np.linalg.eigvalsh(direction / 2 + direction.T / 2)[0]


def searcher(domain, sparse):
    """(direction, hint, certify) ↦ the atom, how far it truly falls short, its reported error."""

    @jax.jit
    def search(direction, hint, certify):
        if sparse:
            rows, cols = np.indices(direction.shape).reshape(2, -1)
            direction = SparseMatrix(rows, cols, direction.ravel(), direction.shape)
        atom, error = domain._atoms().find(direction, Query(hint, jnp.int32(0), certify))
        return atom, domain._atoms().score(atom, direction), error

    def run(direction, hint=None, certify=False):
        hint = hint or RankOne(*(np.zeros(n, direction.dtype) for n in direction.shape))
        atom, score, error = search(direction, hint, certify)
        assert score.dtype == error.dtype == direction.dtype
        point = np.outer(*atom)
        assert np.linalg.norm(point) <= 2 * (1 + 20 * np.finfo(point.dtype).eps)
        rounding = 1e3 * float(np.finfo(point.dtype).eps * (abs(score) + abs(direction).max()))
        assert abs(score - np.vdot(point, direction)) <= rounding
        return atom, float(score) - least_score(domain, direction.astype(float)), float(error)

    return run


@pytest.mark.parametrize(
    ("domain", "shape", "sparse"),
    [
        (NuclearBall(2.0), (60, 90), False),
        (NuclearBall(2.0), (90, 60), True),
        (Spectraplex(2.0), (60, 60), True),
    ],
)
def test_krylov_search(domain, shape, sparse):
    rng, run = np.random.default_rng(4), searcher(domain, sparse)
    left = frame(rng, shape[0], 60)
    right = left if isinstance(domain, Spectraplex) else frame(rng, shape[1], 60)
    clustered = np.concatenate([1 - 1e-9 * np.arange(4), np.linspace(0.8, 0, 56)])
    for scale in (1, 1e-170, 1e170):
        for direction in (rng.normal(size=shape), -left * clustered @ right.T, np.ones(shape)):
            size = scale * np.linalg.norm(direction, 2)
            _, shortfall, error = run(scale * direction)
            assert shortfall <= error + 1e-14 * size and error <= 1e-3 * size
            _, shortfall, error = run(scale * direction, certify=True)
            assert abs(shortfall) <= 1e-14 * size and error == 0
    # The hint is the second of four values that nearly coincide, and has no residual at all.
    _, shortfall, error = run(-left * clustered @ right.T, RankOne(left[:, 1], right[:, 1]))
    assert shortfall < 2e-10 and error < 4e-10
    for certify in (False, True):
        assert run(np.zeros(shape), certify=certify)[1:] == (0, 0)


def test_krylov_search_in_float32_on_a_short_side():
    direction = np.random.default_rng(5).normal(size=(3, 40)).astype(np.float32)
    assert abs(searcher(NuclearBall(2.0), sparse=True)(direction)[1]) < 1e-5


def test_a_sparse_direction_is_never_dense_when_it_is_large():
    rng, shape = np.random.default_rng(6), (50, 4000)
    rows, cols = rng.integers(50, size=300), rng.integers(4000, size=300)
    direction = SparseMatrix(*map(jnp.asarray, (rows, cols, rng.normal(size=300))), shape)
    query = Query(None, jnp.int32(0), jnp.bool_(True))
    search = jax.jit(NuclearBall(2.0)._atoms().find)
    assert "50x4000" not in search.lower(direction, query).as_text()
    score = np.vdot(np.outer(*search(direction, query)[0]), direction.dense())
    assert score == pytest.approx(-2 * np.linalg.norm(direction.dense(), 2), rel=1e-13)


@pytest.mark.parametrize("domain", [NuclearBall(2.0), Spectraplex(2.0)])
@pytest.mark.parametrize(("products", "tightness"), [(12, 4), (100, 1e-11)])
def test_the_long_run_bounds_its_error(monkeypatch, domain, products, tightness):
    monkeypatch.setattr(rank_one, "DENSE_SIDE", 0)
    monkeypatch.setattr(krylov, "LONG_RUN", products)
    rng, run = np.random.default_rng(7), searcher(domain, sparse=False)
    hidden = -np.diag(np.concatenate([[1.01], np.ones(149), np.linspace(0.9, 0, 50)]))
    for direction in (rng.normal(size=(200, 200)), hidden, np.zeros((200, 200))):
        size = np.linalg.norm(direction, 2)
        _, shortfall, error = run(direction, certify=True)
        assert shortfall - 1e-14 * size <= error <= tightness * size
    # On the identity the run ends after one product, whose rounding the bound scales by √n/FAILURE.
    _, shortfall, error = run(np.eye(200), certify=True)
    assert shortfall - 1e-14 <= error <= 4 * np.finfo(float).eps * 200**0.5 / krylov.FAILURE


def test_membership_looks_at_the_whole_definition():
    member = jax.jit(lambda domain, x: domain.contains(x))
    assert member(Spectraplex(), np.array([[0.5, 0.5], [0.5, 0.5]]))
    for x in ([[0.5, 0.2], [-0.2, 0.5]], [[0.5, 0.6], [0.6, 0.5]], np.eye(2), np.eye(2) * np.nan):
        assert not member(Spectraplex(), np.array(x))
    assert not member(Fantope(2), np.diag([1.5, 0.5]))
    assert member(NuclearBall(), np.diag([0.9, 0.1]))
    assert not member(NuclearBall(), np.diag([0.6, 0.6]))


def test_a_traced_k_must_fit():
    valid = jax.jit(jax.vmap(lambda k: is_valid(Fantope(k)._bind(jnp.zeros((3, 3))))))
    assert valid(jnp.array([0, 3, 3.5, -1])).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NuclearBall().lmo([1, 2]), "must be a matrix"),
        (lambda: SchattenBall(1, 0), "p must be at least 1"),
        (lambda: Spectraplex(-1), "trace"),
        (lambda: Spectraplex().lmo(np.ones((2, 3))), "square"),
        (lambda: Fantope(3).lmo(np.eye(2)), "k must be at most"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
