"""A direct call: chunks that the host drives, and rare paths that compile on demand."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw
from benchmarks.accelerator import waits_per_step
from fwjax.api import runs

rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 45)), 3 * rng.standard_normal(30)
PAPER = fw.Restarted(fw.AwayStep())


@pytest.mark.parametrize("method", [None, PAPER], ids=["default", "paper"])
def test_where_the_chunks_end_changes_no_bit(method, monkeypatch):
    def solve():
        f = fw.Logistic(A.astype(np.float32), b > 0)
        return fw.minimize(f, fw.L2Ball(3.0), method=method, history=8).check()

    solve()
    whole = solve()
    monkeypatch.setattr(runs, "CHUNK_SECONDS", 0.0)
    solve()  # after which each chunk is a single step
    assert whole.steps > 2
    jax.tree.map(assert_array_equal, solve(), whole)


def test_a_rare_path_is_compiled_when_a_run_needs_it_and_then_kept(caplog):
    def solve(b):
        return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(4.0))

    def compilations(b):
        caplog.clear()
        with jax.log_compiles():
            sol = solve(b).check()
        return sol, caplog.text.count("Compiling jit(_advance)")

    exact_fit = A[:, :3] @ [1.0, -0.5, 0.25]  # beside whose minimum no gap is small
    assert compilations(b)[1] == 1
    sol, count = compilations(exact_fit)
    assert count >= 1 and not sol.certified
    assert compilations(2 * exact_fit)[1] == compilations(b)[1] == 0
    assert_allclose(A @ sol.x, exact_fit, atol=1e-10)
    assert sol.steps == jax.jit(solve)(exact_fit).steps


def test_ctrl_c_stops_a_run_that_would_never_end():
    options = {"method": fw.FrankWolfe(fw.steps.OpenLoop()), "rtol": 0, "max_steps": 10**9}
    f = fw.LeastSquares(np.eye(3), jnp.array([0.1, 0.3, 0.4]) ** 1.1)
    fw.minimize(f, fw.Simplex(), **options | {"max_steps": 10})  # so that it is compiled
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    # It repeats, as Python drops an interrupt that strikes in a callback of the garbage collector.
    signal.setitimer(signal.ITIMER_REAL, 0.2, 2)
    try:
        with pytest.raises(KeyboardInterrupt):
            fw.minimize(f, fw.Simplex(), **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [PAPER, fw.FrankWolfe(), fw.Pairwise()], ids=["away", "plain", "pairs"]
)
def test_a_first_order_step_waits_for_the_host_once(method):
    assert 1 <= waits_per_step(method, steps=100) <= 1.2


def test_a_step_rule_may_solve_a_problem_of_its_own():
    class Nested(fw.steps.StepRule):
        def size(self, line, memory):
            inner = fw.Quadratic(line.squared_length().reshape(1, 1), line.slope[None])
            return fw.minimize(inner, fw.SubSimplex(1.0)).x[0], memory

    sol = fw.minimize(fw.Quadratic(np.eye(2)), fw.Simplex(), method=fw.FrankWolfe(Nested()))
    assert_allclose(sol.x, 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_healthy_run_shows_no_nan_between_its_chunks(dtype):
    f = fw.LeastSquares(np.eye(2, dtype=dtype), np.array([0.25, 0.5], dtype))
    with jax.debug_nans():
        assert_allclose(fw.minimize(f, fw.L1Ball(1.0)).check().x, [0.25, 0.5])
