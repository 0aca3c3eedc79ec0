"""Derivatives on badly scaled data, against KKT systems solved by NumPy in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import DTYPES, slow_except
from numpy.testing import assert_allclose
from planted import FAMILIES, SIZE, planted
from sklearn.datasets import load_breast_cancer

import fwjax as fw
from fwjax._support.layout import Layout
from fwjax._support.module import cast
from fwjax.autodiff.implicit import with_derivatives
from fwjax.sets.product import Product

EUCLIDEAN = {"NuclearBall", "GroupBall", "OrderedWeightBall"}


def errors(solve, family, decades, dtype, seeds=8):
    """Each problem's relative errors in the slope, and in x's derivatives in both modes."""

    @jax.jit
    def run(A, b, parameter, fields, x, change):
        _, linear = jax.linearize(
            lambda t, b: solve(A, b, family.build(t, *fields), x), parameter, b
        )
        ones = jnp.eye(2, dtype=dtype)[0]
        moved, slopes = jax.vmap(linear)(ones, jnp.outer(1 - ones, change))
        pulled = jax.linear_transpose(linear, parameter, b)([change[:SIZE], ones[1]])
        return slopes[0], *moved, pulled[1]

    for spread, seed in itertools.product(decades, range(seeds)):
        A, b, active, slope, by_parameter, by_b = planted(family, seed, spread)
        change = np.random.default_rng(seed).normal(size=len(b))
        x = active.x + 1e-5 * by_b @ change * (active.x != 0)  # as a solve would leave it
        inputs = (A, b, active.parameter, active.fields, x, change)
        found = run(*jax.tree.map(lambda leaf: np.asarray(leaf, dtype), inputs))
        exact = (slope, by_parameter, by_b @ change, change[:SIZE] @ by_b)
        yield [
            np.max(abs(a - b)) / (np.max(abs(b)) + 1e-30) for a, b in zip(found, exact, strict=True)
        ]


@pytest.mark.parametrize("name", slow_except(FAMILIES, "L1Ball", "L2Ball"))
def test_every_family_at_a_planted_optimum_in_float32(name):
    family = FAMILIES[name]
    like = jnp.zeros(family.shape, "f4") if family.shape else (jnp.zeros(4, "f4"),) * 2
    layout = Layout.of(like, np.float32)

    def at_optimum(A, b, domain, x):
        domain = cast(domain if family.shape else Product(domain), np.float32)._bind(like)
        model = fw.LeastSquares(A, b)._model(layout)
        return with_derivatives(layout, model, domain, x, 0 * x[0], jnp.bool_(True))

    found = errors(at_optimum, family, (1.5, 2.5, 4), np.float32)
    moderate, *extreme = np.reshape(list(found), (3, -1, 4))
    assert np.all(moderate < 2e-2)
    if name in EUCLIDEAN:  # these may say NaN, though seldom for the slope
        assert not np.any(np.array(extreme) > 2e-2)
        assert np.isnan(np.array(extreme)[..., 0]).mean() < 0.2
    else:
        assert np.all(np.array(extreme) < 2e-2)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_default_solve_of_a_plain_function_in_float32():
    def solve(A, b, domain, x):
        def f(x):
            return jnp.sum((A @ x - b) ** 2) / 2

        sol = fw.minimize(jax.checkpoint(f), domain, 0 * x)
        return [sol.x, sol.fun]

    assert np.max(list(errors(solve, FAMILIES["L1Ball"], (2,), np.float32))) < 2e-2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_a_stiff_column_hides_no_active_constraint(dtype):
    A, b = load_breast_cancer(return_X_y=True)
    A, b = A[:400], b[:400].astype(float)

    @jax.jit
    def by_radius(A, b, radius):
        def solve(radius):
            sol = fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(radius))
            return sol.x, sol.fun

        (x, value), linear = jax.linearize(solve, radius)
        return x, *linear(dtype(1)), *jax.linear_transpose(linear, radius)((0 * x, dtype(1)))

    # diag(1e4, 1) is padded with zeros, so that it shares the compiled program.
    small, target = np.zeros_like(A, dtype), np.zeros_like(b, dtype)
    small[0, 0], small[1, 1], target[1] = 1e4, 1, 2
    _, moved, *slopes = by_radius(small, target, dtype(1))
    assert_allclose(slopes, -1, rtol=1e-5)
    assert_allclose(moved, np.eye(30)[1], atol=1e-5)

    for radius, slope in ((3, -0.4802), (10, -0.2086)):
        x, moved, *slopes = by_radius(A.astype(dtype), b.astype(dtype), dtype(radius))
        assert_allclose(slopes, slope, rtol=5e-3)
        face = np.flatnonzero(x)
        along = np.linalg.solve(A[:, face].T @ A[:, face], np.sign(x[face]))
        expected = np.zeros(30)
        expected[face] = along / (np.sign(x[face]) @ along)
        assert_allclose(moved, expected, atol=1e-2 * abs(expected).max())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_an_infinite_or_nan_curvature_at_a_bound(dtype):
    def solve(theta, power):
        def f(x):
            return jnp.sum((x - theta) ** 2) / 2 + x[2] ** power

        return fw.minimize(f, fw.Simplex(), np.full(3, 1 / 3, dtype), method=fw.Pairwise()).x

    both = jax.jit(lambda *args: [mode(solve)(*args) for mode in (jax.jacfwd, jax.jacrev)])
    for power in (1, 1.5):
        for jacobian in both(np.array([0.5, 0.3, -1], dtype), dtype(power)):
            assert_allclose(jacobian, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-5)
