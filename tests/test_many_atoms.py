"""Sets known only by their oracle, where the solution needs more atoms than the buffer holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwjax as fw
from benchmarks.sweep import Planted, planted_data

pytestmark = [pytest.mark.optimised, pytest.mark.slow]
SIZE = 300
SIMPLEX = fw.Oracle(lambda g: jax.nn.one_hot(jnp.argmin(g), g.size, dtype=g.dtype))


def planted(radius, decades=0):
    """A, b and the optimum on the unit simplex. A larger `radius` gives a larger support."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2 * SIZE, SIZE)) * 10 ** rng.uniform(-decades, decades, SIZE)
    best, b = planted_data(Planted(fw.Simplex(), rng.standard_normal(SIZE) / radius), A)
    return A, b, best


@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 1e-3), ("float64", 1e-6)])
def test_least_squares_converges_on_a_face_of_200_vertices(dtype, accuracy):
    for decades in (0, 1):
        A, b, best = planted(220, decades)
        assert np.count_nonzero(best) > 200
        sol = fw.minimize(fw.LeastSquares(A.astype(dtype), b.astype(dtype)), SIMPLEX).check()
        assert sol.oracle_calls < 2 * SIZE and sol.active_set.weights.shape == (1, 128)
        assert_allclose(sol.fun, np.sum((A @ best - b) ** 2) / 2, rtol=accuracy)
        assert_allclose(np.tensordot(*sol.decomposition(SIMPLEX), 1), sol.x, atol=1e-7)
        assert sol.x.min() >= 0 and abs(sol.x.sum() - 1) < 1e-6


def test_so_does_a_function_that_is_not_quadratic():
    def softened(x, target):
        return jnp.sum(jnp.logaddexp(SIZE * (x - target), SIZE * (target - x)))

    # Each term has the same slope at the optimum, so that is the projection of the target.
    target = np.random.default_rng(0).standard_normal(SIZE) / 220
    sol = fw.minimize(softened, SIMPLEX, 0 * target, args=target).check()
    assert_allclose(sol.x, fw.Simplex().project(target), atol=1e-6)


def test_kept_images_are_not_used_for_other_data():
    (A, b, _), (other, c, best) = planted(10), planted(10, decades=1)
    first, second = (
        fw.Solver(fw.LeastSquares(*data), SIMPLEX, None) for data in ((A, b), (other, c))
    )
    state = first.init()
    for solver in [first] * 10 + [second] * 100:
        state = solver.step(state)
    assert state.done
    assert np.sum((other @ (state.x - best)) ** 2) / 2 <= state.gap + 1e-20 <= 1e-6 * state.fun
