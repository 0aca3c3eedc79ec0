"""The input that `Polytope` takes, and the precision of the sets that run on the host."""

import contextlib
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import fwjax as fw
from fwjax._support.control import when
from fwjax.sets.algorithms.highs import Program

ROWS = {"A_ub": np.vstack([np.eye(3), -np.eye(3)]), "b_ub": np.full(6, 9)}
METHOD = fw.Pairwise()


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (([0, 1, 2], [3, 4, 5]), [0, 1, 2], [3, 4, 5]),
        (np.arange(6).reshape(2, 3), [0, 1, 2], [3, 4, 5]),
        ((0, np.array([3, 4, 5])), [0, 0, 0], [3, 4, 5]),
        (([0, None, 2], [None, 4, 5]), [0, -9, 2], [9, 4, 5]),
        (([0, 1, 2], None), [0, 1, 2], [9, 9, 9]),
        ([(0, 3), (None, 4), (2, None)], [0, -9, 2], [3, 4, 9]),
        (Bounds([0, 1, 2], 5), [0, 1, 2], [5, 5, 5]),
        (Bounds(0, 5), [0, 0, 0], [5, 5, 5]),
    ],
)
def test_bounds_in_every_form(bounds, lower, upper):
    domain = fw.Polytope(**ROWS, bounds=bounds)
    assert_array_equal([domain.lmo(np.ones(3)), domain.lmo(-np.ones(3))], [lower, upper])


def test_traced_bounds_as_two_vectors():
    corner = jax.jit(lambda upper: fw.Polytope(bounds=(0, upper)).lmo(-np.ones(3)))
    assert_array_equal(corner(np.array([1.0, 2, 3])), [1, 2, 3])


@pytest.mark.parametrize(
    "bounds", [([0, 1], [2, 3]), ((0, 1), (2, 3)), [[0, 1], [2, 3]], np.arange(4).reshape(2, 2)]
)
def test_two_variables_are_read_as_in_linprog_with_a_warning(bounds):
    with pytest.warns(UserWarning, match="read as in linprog") as caught:
        assert_array_equal(fw.Polytope(bounds=bounds).lmo([1, 1]), [0, 2])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (0, 3)], [[0, 1], [0, 1]], Bounds([0, 0], [1, 3]), (0, [1, 3])]
)
def test_two_variables_beyond_doubt_give_no_warning(bounds):
    with warnings.catch_warnings(action="error"):
        assert_array_equal(fw.Polytope(bounds=bounds).lmo([-1, 1]), [1, 0])


@pytest.mark.parametrize("bounds", [([0, 0, 0], [1, 1]), np.ones((3, 3)), ([2, 0, 0], [1, 1, 1])])
def test_wrong_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bounds must"):
        fw.Polytope(bounds=bounds)


TRANSPORT = np.vstack([np.kron(np.eye(3), np.ones(2)), np.kron(np.ones(3), np.eye(2))])
MARGINALS = np.float32([1 / 3, 1 / 3, 1 / 3, 0.5, 0.5])  # the totals differ by 3e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_marginals_have_their_violation_named(dtype):
    with pytest.raises(ValueError, match=r"missed by 3e-08 in all, which looks like rounding"):
        fw.Polytope(A_eq=TRANSPORT, b_eq=MARGINALS.astype(dtype))


@pytest.mark.slow
def test_rounded_marginals_serve_in_float32_and_are_named_in_float64():
    domain = fw.Polytope(A_eq=np.float32(TRANSPORT), b_eq=MARGINALS)
    sol = fw.minimize(fw.Quadratic(np.eye(6, dtype=np.float32)), domain, method=METHOD).check()
    assert_allclose(sol.x, 1 / 6, atol=1e-4)
    with pytest.raises(ValueError, match=r"missed by 3e-08 in all.*float64"):
        fw.minimize(fw.Quadratic(np.eye(6)), domain, method=METHOD)


def test_a_wrong_model_is_not_taken_for_rounding():
    with pytest.raises(ValueError, match=r"is empty.*missed by 2 in all$"):
        fw.Polytope(A_ub=[[-1000, -1000], [1, 1]], b_ub=[-3000, 1])


@contextlib.contextmanager
def x64_only_locally(enabled):
    """Other threads see the opposite setting."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", not enabled)
    try:
        with jax.enable_x64(enabled):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("kind", ["Polytope", "HostOracle"])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.slow
def test_the_host_keeps_a_precision_that_is_set_locally(kind, dtype, atol):
    seen = set()

    def lmo(direction):
        seen.add(direction.dtype)
        return np.where(direction > 0, 0, 0.1)

    with x64_only_locally(dtype == np.float64):
        if kind == "Polytope":
            domain = fw.Polytope(A_ub=np.eye(2), b_ub=[0.1, 0.1])
        else:
            domain = fw.HostOracle(lmo, lambda x: np.all((x >= 0) & (x <= 0.1 + atol)))
        # Tall data, as XLA runs a cheap program on the thread that calls it.
        fun = fw.LeastSquares(np.tile(np.eye(2), (500, 1)), np.tile([1, 0.03], 500))
        sol = fw.minimize(fun, domain, method=METHOD).check()
    assert sol.x.dtype == dtype and seen <= {np.dtype(dtype)}
    assert_allclose(np.asarray(sol.x), [0.1, 0.03], atol=atol, rtol=0)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_the_centre_leaves_every_inequality_that_is_not_always_tight(scale):
    # The first two rows imply x₀ + x₁ = scale, and the third implies x₂ = 0.
    rows = [[1, 1, 0, 0], [-1, -1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1]]
    domain = fw.Polytope(rows, scale * np.array([1, -1, 0, 2]))
    x = np.asarray(domain._centre(jnp.zeros(4))) / scale
    np.testing.assert_allclose([x[0] + x[1], x[2]], [1, 0], atol=1e-12)
    assert min(x[0], x[1], x[3], 2 - x[0] - x[3]) > 0.05


def test_the_centre_costs_no_linear_program_unless_its_branch_runs(monkeypatch):
    calls, solve = [], Program.interior_point
    monkeypatch.setattr(Program, "interior_point", lambda self: calls.append(1) or solve(self))
    domain, like = fw.Polytope(A_eq=[[1, 1]], b_eq=[1]), jnp.zeros(2)
    centre_if = jax.jit(lambda wanted: when(wanted, lambda _: domain._centre(like), like))
    assert centre_if(False).tolist() == [0, 0] and not calls
    assert centre_if(True).min() > 0.1 and calls


@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["equality", "inequality", "in a product"])
@pytest.mark.slow
def test_loose_bounds_are_solved_in_float32(kind):
    """Vertices of size 1e5 are rounded by 1e-2, which can put x on either side of a row."""
    names = ("A_ub", "b_ub") if kind == "inequality" else ("A_eq", "b_eq")
    rows = dict(zip(names, (np.ones((1, 10)), [1.0]), strict=True))
    for seed, limit in itertools.product((1, 4), (10.0, 1e4, 1e5)):
        rng = np.random.default_rng(seed)
        factor, c = rng.normal(size=(30, 10)), rng.normal(size=10) / 10 - 0.3
        Q = factor.T @ factor / 30
        free, normal = np.linalg.solve(Q, np.stack([-c, np.ones(10)], 1)).T
        assert free.sum() > 1  # so the row is active
        best = free + normal * (1 - free.sum()) / normal.sum()
        least = best @ (Q @ best / 2 + c)
        with jax.enable_x64(False):
            domain, x0 = fw.Polytope(**rows, bounds=(-limit, limit)), jnp.zeros(10)
            if kind == "in a product":
                domain, x0 = [domain], [x0]
            sol = jax.device_get(fw.minimize(fw.Quadratic(Q, c), domain, x0))
        x = np.asarray(jax.tree.leaves(sol.x)[0], float)
        excess = x.sum() - 1
        assert (excess if kind == "inequality" else abs(excess)) <= 2e-5 * abs(x).sum()
        assert sol.fun - sol.gap <= least + 1e-5 * abs(least)
        assert_allclose(sol.check().fun, least, rtol=1e-3)


@pytest.mark.slow
def test_among_tied_vertices_the_answer_does_not_depend_on_earlier_calls():
    rng = np.random.default_rng(0)
    rows, ties = rng.random((520, 30)) < 0.1, -1.0 * (np.arange(30) < 10)
    domain = fw.Polytope(rows, np.ones(520), bounds=(0, 1))
    fun = fw.Quadratic(np.diag(-ties), ties)
    vertex, x = domain.lmo(ties), fw.minimize(fun, domain, method=fw.Pairwise()).x
    for other in rng.normal(size=(5, 30)):
        domain.lmo(other)
        assert np.array_equal(domain.lmo(ties), vertex)
        domain.lmo(other)
        assert np.array_equal(fw.minimize(fun, domain, method=fw.Pairwise()).x, x)
