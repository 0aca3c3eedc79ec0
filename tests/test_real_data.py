"""Published optima. These skip where the public data is absent."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fwjax as fw
from benchmarks import datasets, traffic

pytestmark = [pytest.mark.optimised, pytest.mark.slow]
PAPER = fw.Restarted(fw.AwayStep())
BOTH = pytest.mark.parametrize(
    ("method", "dtype"), [(PAPER, np.float64), (None, np.float32)], ids=["paper", "float32"]
)


def check(sol, optimum, dtype, digits=1e-9):
    """The certificate brackets the optimum, given to so many `digits`, and is narrow."""
    assert sol.check().x.dtype == dtype
    margin = digits + 20 * np.finfo(dtype).eps * abs(optimum)
    assert sol.lower_bound - margin <= optimum <= sol.fun + margin
    assert sol.fun - optimum <= margin + (1e-7 if dtype == np.float64 else 1e-4) * abs(optimum)


@BOTH
def test_video(method, dtype):
    Q, c = (part.astype(dtype) for part in datasets.video())
    x0 = np.zeros((33, 20), dtype)
    sol = fw.minimize(fw.Quadratic(Q, c), fw.Simplex(axis=1), x0, method=method)
    check(sol, 0.09841857707945675, dtype, digits=1e-15)


@BOTH
@pytest.mark.parametrize(
    ("number", "variance"), [(1, 6.422572e-4), (2, 1.368553e-4), (5, 3.046407e-4)]
)
def test_minimum_variance(number, variance, method, dtype):
    objective = fw.Quadratic(2 * datasets.portfolio(number)[0].astype(dtype))
    check(fw.minimize(objective, fw.Simplex(), method=method), variance, dtype, digits=1e-10)


@BOTH
@pytest.mark.parametrize(("name", "optimum"), [("DUAL1", 0.035012966), ("DUAL2", 0.033733676)])
def test_dual(name, optimum, method, dtype):
    qp = datasets.maros_meszaros(name)
    objective = fw.Quadratic(qp.P.astype(dtype), qp.q)
    check(fw.minimize(objective, fw.Simplex(), method=method), optimum - qp.r, dtype)


@BOTH
def test_prostate(method, dtype):
    A, b, scale = datasets.prostate()
    sol = fw.minimize(fw.LeastSquares(A.astype(dtype), b), fw.L1Ball(0.847684), method=method)
    assert_allclose(sol.check().x / scale, [0.533, 0.169, 0, 0.002, 0.094, 0, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("load", "objective", "radius", "optimum"),
    [
        (datasets.riboflavin, fw.LeastSquares, 1.5, 2.46807998945),
        (datasets.colon, fw.Logistic, 5, 0.200809120246),
        (datasets.a1a, fw.Logistic, 10, 0.349634384185),
    ],
)
def test_linear_models_with_default_settings_in_float32(load, objective, radius, optimum):
    with jax.enable_x64(False):
        check(fw.minimize(objective(*load()), fw.L1Ball(radius)), optimum, np.float32)


def polytope_of(qp):
    equal = qp.lower == qp.upper
    above, below = np.isfinite(qp.upper) & ~equal, np.isfinite(qp.lower) & ~equal
    A_ub, b_ub = np.vstack([qp.A[above], -qp.A[below]]), np.r_[qp.upper[above], -qp.lower[below]]
    return fw.Polytope(A_ub, b_ub, qp.A[equal], qp.upper[equal], bounds=(None, None))


@pytest.mark.parametrize(("name", "optimum"), [("CVXQP1_S", 11590.718), ("HS118", 664.82045)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_general_polytopes(name, optimum, dtype):
    qp = datasets.maros_meszaros(name)
    sol = fw.minimize(fw.Quadratic(qp.P.astype(dtype), qp.q), polytope_of(qp))
    check(sol, optimum - qp.r, dtype, digits=5e-8 * optimum)
    play = 1e-8 if dtype == np.float64 else 1e-4
    assert np.all(qp.A @ sol.x <= qp.upper + play) and np.all(qp.A @ sol.x >= qp.lower - play)


def by_clarabel(qp):
    x, A, equal = cp.Variable(len(qp.q)), sparse.csr_array(qp.A), qp.lower == qp.upper
    above, below = np.isfinite(qp.upper) & ~equal, np.isfinite(qp.lower) & ~equal
    limits = [A[m] @ x == qp.upper[m] for m in [equal] if m.any()]
    limits += [
        s * (A[m] @ x - end[m]) <= 0
        for s, m, end in ((1, above, qp.upper), (-1, below, qp.lower))
        if m.any()
    ]
    value = cp.quad_form(x, cp.psd_wrap(sparse.csr_array(qp.P))) / 2 + qp.q @ x
    return cp.Problem(cp.Minimize(value), limits).solve(cp.CLARABEL, tol_gap_abs=1e-10)


UNBOUNDED = "PRIMAL1", "PRIMALC1", "QPCBLEND", "QRECIPE", "QSC205"
CONTROL = "LIPMWALK0", "LIPMWALK4", "WHLIPBAL0"


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("name", UNBOUNDED + CONTROL)
def test_unbounded_polytopes(name):
    qp = (datasets.mpc if name in CONTROL else datasets.maros_meszaros)(name)
    sol = fw.minimize(fw.Quadratic(qp.P, qp.q), polytope_of(qp)).check()
    assert_allclose(sol.fun, by_clarabel(qp), rtol=1e-6)
    assert np.all(qp.A @ sol.x <= qp.upper + 1e-8) and np.all(qp.A @ sol.x >= qp.lower - 1e-8)


@pytest.mark.parametrize(
    ("name", "most_calls"), [("SiouxFalls", 150), ("Anaheim", 50), ("Winnipeg", 200)]
)
def test_traffic(name, most_calls):
    network, best = traffic.load(name), traffic.best_known_flow(name)
    atol = 0.999e-6 * (best @ traffic.travel_times(best, network.links))
    domain = fw.HostOracle(traffic.all_or_nothing(network))
    sol = fw.minimize(traffic.beckmann, domain, 0 * best, args=(network.links,), rtol=0, atol=atol)
    assert sol.check().lower_bound <= traffic.OPTIMA[name] <= sol.fun
    assert traffic.relative_gap(np.asarray(sol.x), network) <= 1e-6
    assert sol.oracle_calls <= most_calls


@pytest.mark.parametrize("name", traffic.OPTIMA)
def test_traffic_with_default_settings_in_float32(name):
    network = traffic.load(name)
    domain, empty = fw.HostOracle(traffic.all_or_nothing(network)), 0 * network.links.capacity
    with jax.enable_x64(False):
        sol = fw.minimize(traffic.beckmann, domain, empty, args=(network.links,))
    check(sol, traffic.OPTIMA[name], np.float32)
