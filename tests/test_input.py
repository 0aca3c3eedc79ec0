"""Data as people hold it gives the clean answer; wrong input gives an error that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy import sparse

import fwjax as fw
from fwjax.api import capacity

rng = np.random.default_rng(0)
A, b = rng.integers(0, 200, (9, 4)) * (rng.random((9, 4)) < 0.7), rng.integers(0, 2, 9)
METHOD, BALL, EYE = fw.Pairwise(), fw.L1Ball(1), np.eye(2)


def solve(objective, domain=BALL, x0=None):
    return fw.minimize(objective, domain, x0, method=METHOD, rtol=1e-12).check().x


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.uint8,
        np.matrix,
        pd.DataFrame,
        lambda A: pd.DataFrame(A).astype({0: "Int64", 1: float}),
        sparse.csr_matrix,
        sparse.coo_array,
        sparse.lil_matrix,
        lambda A: sparse.csc_matrix(np.uint8(A)),
        lambda A: BCOO.fromdense(jnp.asarray(A), nse=40),
        lambda A: BCSR.fromdense(jnp.asarray(A, float)),
    ],
)
def test_matrices(convert):
    clean = np.linalg.lstsq(A, b)[0]
    assert_allclose(solve(fw.LeastSquares(convert(A), b)), clean, atol=1e-10)


@pytest.mark.parametrize("y", [b, b > 0, b.tolist(), b[:, None], pd.Series(b), pd.DataFrame(b)])
def test_labels(y):
    x = np.array([0.01, -0.02, 0.0, 0.005])
    assert fw.Logistic(A, y)(x) == pytest.approx(np.logaddexp(0, (1 - 2 * b) * (A @ x)).mean())


def test_integers_give_the_floating_point_answer():
    x = solve(
        fw.LeastSquares(np.eye(2, dtype=int), [2, 1]), fw.L1Ball(np.int8(2)), np.array([0, 1])
    )
    assert x.dtype == np.float64
    assert_allclose(x, [1.5, 0.5])


@pytest.mark.parametrize("size", [4, 300])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
@pytest.mark.slow
def test_a_matrix_that_is_not_symmetric(size, convert):
    skew, scales = rng.standard_normal((size, size)), np.linspace(1, 2, size)
    objective = fw.Quadratic(convert(np.diag(scales) + skew - skew.T))
    assert_allclose(solve(objective, fw.Simplex()), 1 / scales / np.sum(1 / scales), atol=1e-10)


def test_a_pytree_is_one_vector_and_a_pytree_of_sets_is_their_product():
    def f(x):
        return jnp.sum((x["u"] - jnp.array([2.0, 0.5])) ** 2) + (x["v"] + 1.5) ** 2, x["v"]

    x0, options = {"u": np.zeros(2), "v": 0.0}, {"method": METHOD, "has_aux": True}
    sol = fw.minimize(f, BALL, x0, **options).check()
    assert_allclose([*sol.x["u"], sol.x["v"], sol.aux], [0.75, 0, -0.25, -0.25], atol=1e-7)
    for other in (fw.Box(-1, 1), fw.L2Ball(1)):
        x = fw.minimize(f, {"u": fw.Simplex(), "v": other}, x0, has_aux=True).check().x
        assert_allclose([*x["u"], x["v"]], [1, 0, -1], atol=1e-7)


def call(**options):
    arguments = {"fun": fw.Quadratic(EYE), "domain": fw.Simplex()} | options
    return lambda: fw.minimize(**arguments)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: fw.Logistic(EYE, [1, 2]), "y must hold the labels"),
        (lambda: fw.Logistic(np.eye(3), [-1, 0, 1]), "y must hold the labels"),
        (lambda: fw.LeastSquares(EYE, [1, 2, 3]), "b has 3 entries but A has 2 rows"),
        (lambda: fw.PowerLoss(EYE, EYE, 2), "b must be a vector.*several outputs"),
        (call(fun=fw.LinearModel(jnp.sum, EYE), x0=EYE), "A has 2 columns.*several outputs"),
        (lambda: fw.LeastSquares(EYE * 1j, [1, 2]), "A must hold real numbers"),
        (lambda: fw.LeastSquares(sparse.csr_matrix(EYE * 1j), [1, 2]), "A must hold real"),
        (lambda: fw.LeastSquares([["a"]], [1]), "A must hold real numbers"),
        (lambda: fw.LeastSquares([[1, 2], [3]], [1, 2]), "A must be an array"),
        (lambda: fw.Quadratic(np.ones((2, 3))), "Q must be square"),
        (lambda: fw.PowerLoss(EYE, [1, 2], 1), "power must be"),
        (lambda: fw.MatrixCompletion([2], [0], [1], (2, 2)), r"rows must lie in \[0, 2\)"),
        (lambda: fw.L1Ball(-1), "radius must be"),
        (lambda: fw.Simplex(np.nan), "radius must be"),
        (lambda: fw.LpBall(1, 0.5), "p must be at least 1"),
        (lambda: fw.Box(1, 0), "lower must not exceed upper"),
        (lambda: fw.Box(np.inf, np.inf), "lower must be below inf"),
        (lambda: fw.Polytope([[1, 1]], [-1]), "empty"),
        (lambda: fw.Polytope([[1, 1]]), "A_ub and b_ub"),
        (lambda: fw.Restarted(METHOD, gamma=0), "gamma must be"),
        (lambda: fw.Restarted(METHOD, gamma=[1, -1]), "gamma must be"),
        (lambda: fw.Restarted(fw.Lazy(fw.Restarted(METHOD))), "already Restarted"),
        (lambda: fw.AwayStep(fw.steps.Dynamic(1)), "AwayStep cannot use step=Dynamic"),
        (lambda: fw.FullyCorrective(fw.steps.OpenLoop()), "cannot use step=OpenLoop"),
        (lambda: fw.AwayStep(0.1), "step must be a rule"),
        (lambda: fw.steps.Constant(2), "size must lie"),
        (lambda: fw.steps.ShortStep(0), "lipschitz must be"),
        (call(domain=BALL, method=fw.AwayStep), "method must be a method"),
        (call(domain=fw.L2Ball(1), method=fw.DecompositionInvariant()), "DecompositionInvariant"),
        (call(domain=fw.Simplex), "the class Simplex; call it"),
        (call(domain=fw.L1Ball([1, 2])), "radius must be a single number"),
        (call(domain=fw.CappedSimplex(3)), "the set is empty"),
        (call(domain=fw.Oracle(lambda g: g[:1])), "lmo returned shape"),
        (call(x0=np.zeros(3)), "Q has 2 columns"),
        (call(x0=[np.nan, 0]), "x0 must be finite"),
        (call(x0=[1j, 0]), "x0 must hold real"),
        (call(fun=jnp.sum), "x0 is needed"),
        (call(fun=jnp.sin, x0=[1, 0]), "fun must return a scalar"),
        (call(fun=lambda x: (x[0], x), x0=[1, 0]), "has_aux=True"),
        (call(fun=lambda x: 1j * x[0], x0=[1, 0]), "real scalar"),
        (call(rtol=-1), "rtol must be"),
        (call(atol=np.nan), "atol must be"),
        (call(max_steps=1.5), "max_steps must be an integer"),
        (call(history=-1), "history must be"),
        (call(warm_start=np.zeros(2)), "warm_start must be a Solution"),
    ],
)
def test_wrong_input_is_named(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wrong()


def test_wrong_traced_values_give_a_status_each():
    def status(radius, p, gamma, rtol, label, start):
        objective = fw.Logistic(EYE, jnp.array([1, label]))
        options = {"method": fw.Restarted(fw.FrankWolfe(), gamma), "rtol": rtol}
        return fw.minimize(objective, fw.LpBall(radius, p), jnp.full(2, start), **options).status

    good, bad = np.array([1, 2, 0.5, 1e-6, -1, 0]), np.array([-1, 0.5, 0, -1, 2, np.nan])
    batch = np.vstack([good, np.where(np.eye(6), bad, good)])
    assert jax.vmap(status)(*batch.T).tolist() == [0] + [fw.Status.INVALID_INPUT] * 6


def test_a_traced_polytope_that_is_empty_or_unbounded_gives_a_status():
    def status(row, bound):
        return fw.minimize(fw.Quadratic(EYE), fw.Polytope(row[None], bound), method=METHOD).status

    statuses = jax.vmap(status)(jnp.array([[1.0, 1], [1, 1], [1, -1]]), jnp.array([1.0, -1, 1]))
    assert statuses.tolist() == [0, fw.Status.INVALID_INPUT, fw.Status.INVALID_INPUT]


def maximise(direction):
    return (direction == direction.max()) * 1.0


@pytest.mark.parametrize("kind", [fw.Oracle, fw.HostOracle])
def test_an_oracle_with_the_wrong_sign_is_never_converged(kind):
    sol = fw.minimize(fw.LeastSquares(EYE, [0.2, 0.8]), kind(maximise), method=METHOD)
    assert sol.status == fw.Status.INVALID_INPUT


def test_a_bound_that_the_run_refutes_is_invalid():
    sol = fw.minimize(fw.Quadratic(EYE), fw.Simplex(), method=METHOD, lower_bound=0.4)
    assert sol.status == fw.Status.INVALID_INPUT and sol.lower_bound == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 2**30}, r"history=1073741824 takes 60.1 GB.*fewer rows"),
        (
            {"fun": fw.MatrixCompletion([0], [0], [1], (10**6, 10**6)), "domain": fw.NuclearBall()},
            r"a dense x of shape \(1000000, 1000000\) takes 8e\+03 GB",
        ),
        (
            {"fun": fw.MatrixCompletion([0], [0], [1], (10**4, 10**4)), "domain": fw.L2Ball()},
            r"the active set takes 6.4 GB.*FrankWolfe\(\)",
        ),
    ],
)
def test_a_request_that_cannot_fit_is_refused(monkeypatch, options, message):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 16e9)
    with pytest.raises(MemoryError, match=message):
        call(**options)()
