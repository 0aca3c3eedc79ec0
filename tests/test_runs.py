"""Batches, history, warm starts, and runs in chunks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw
from fwjax._support.arrays import aligned_copy
from fwjax.api.runs import DirectRun

rng = np.random.default_rng(0)
A, b = rng.standard_normal((40, 60)), 3 * rng.standard_normal(40)
OBJECTIVE, BALL, PAPER = fw.LeastSquares(A, b), fw.L1Ball(4.0), fw.Restarted(fw.AwayStep())


def true_gap(x, radius, b=b):
    gradient = (A @ x - b) @ A
    return float(gradient @ x + radius * abs(gradient).max())


def test_vmap_over_data_radius_and_gamma_matches_single_solves():
    def solve(b, radius, gamma):
        method = fw.Restarted(fw.AwayStep(), gamma)
        return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(radius), method=method)

    batch = np.stack([b, -2 * b, 0 * b]), np.array([1.0, 4, 2]), np.array([0.1, 2, 0.5])
    together = jax.jit(jax.vmap(solve))(*batch).check()
    assert "3 CONVERGED" in repr(together)
    for place, row in enumerate(zip(*batch, strict=True)):
        alone = solve(*row)
        assert (alone.steps, alone.restarts) == (together.steps[place], together.restarts[place])
        assert_allclose(alone.x, together.x[place], atol=1e-12)


@pytest.mark.slow
def test_nested_and_empty_batches_of_the_default_method():
    def solve(target, radius):
        return fw.minimize(fw.Quadratic(np.eye(40), -target), fw.Simplex(radius)).x

    targets, radii = rng.standard_normal((3, 40)), np.array([1.0, 5.0])
    both = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    expected = [[fw.Simplex(radius).project(target) for radius in radii] for target in targets]
    assert_allclose(both(targets, radii), expected, atol=1e-7)
    assert jax.eval_shape(both, targets[:0], radii).shape == (0, 2, 40)


def test_history_is_thinned_but_keeps_both_ends():
    full, thin = (fw.minimize(OBJECTIVE, BALL, method=PAPER, history=n) for n in (5000, 16))
    every, some = full.history.trimmed(), thin.history.trimmed()
    assert_array_equal(every.step, np.arange(full.steps + 1))
    assert 8 < len(some.step) <= 16 and some.step[0] == 0 and some.step[-1] == full.steps
    for name in ("fun", "gap", "strong_gap", "step_size", "kind", "restarts", "oracle_calls"):
        assert_allclose(getattr(some, name), getattr(every, name)[some.step], rtol=1e-6)
    assert (every.gap[-1], every.restarted.sum()) == (full.gap, full.restarts)
    assert np.all(every.gap <= every.strong_gap) and np.all(np.diff(every.lower_bound) >= 0)
    axes = fw.plot({"full": full, "thin": thin}, against="oracle_calls")
    assert_array_equal(axes[1].lines[0].get_ydata(), every.gap)


def test_a_warm_path_in_a_scan_takes_fewer_steps():
    def solve(previous, radius):
        sol = fw.minimize(OBJECTIVE, fw.L1Ball(radius), warm_start=previous)
        return sol, sol

    radii = jnp.array([1.0, 2, 2, 4, 3.9, 0.5])
    path = jax.lax.scan(solve, fw.minimize(OBJECTIVE, fw.L1Ball(0.5)), radii)[1].check()
    assert path.steps[2] == 0
    assert path.oracle_calls[2] == 1  # the cold start's gap is bounded without a gradient
    for x, radius in zip(path.x, radii, strict=True):
        assert abs(x).sum() <= radius * (1 + 1e-14)
        assert true_gap(x, radius) <= 1e-7 * true_gap(0 * x, radius)


@pytest.mark.parametrize(
    "ball",
    [
        fw.L2Ball,
        lambda r: fw.Oracle(fw.L2Ball(r).lmo),
        lambda r: fw.HostOracle(lambda g: -r * g / np.linalg.norm(g)),
    ],
    ids=["ball", "oracle", "host"],
)
@pytest.mark.slow
def test_a_warm_start_never_leaves_x_in_the_old_set(ball):
    objective, method = fw.LeastSquares(np.eye(3), [3.0, 4, 0]), fw.AwayStep()
    large = fw.minimize(objective, ball(4.0), method=method)
    small = fw.minimize(objective, ball(1.0), method=method, warm_start=large).check()
    assert_allclose(small.x, [0.6, 0.8, 0], atol=1e-8)


@pytest.mark.parametrize(
    "kind", [fw.Oracle, partial(fw.HostOracle, fixed=True)], ids=["jax", "host"]
)
@pytest.mark.slow
def test_a_run_on_an_oracle_resumes(kind):
    domain = kind(lambda g: 0.1 - 0.2 * (g > 0))
    first = fw.minimize(OBJECTIVE, domain, method=PAPER, max_steps=9)
    resumed = fw.minimize(OBJECTIVE, domain, method=PAPER, max_steps=0, warm_start=first)
    assert_array_equal(resumed.active_set.weights, first.active_set.weights)


@pytest.mark.parametrize(
    "kind", [fw.L1Ball, fw.L2Ball, lambda r: fw.Box(-r, r)], ids=["l1", "l2", "box"]
)
@pytest.mark.slow
def test_a_warm_start_from_a_far_larger_or_smaller_set_is_as_accurate_as_a_cold_one(kind):
    def solve(radius, **options):
        return fw.minimize(fw.LeastSquares(A[:, :9], b), kind(radius), method=PAPER, **options)

    for before, after in ((1e6, 0.1), (0.1, 1e6)):
        tolerance = 1e-8 * solve(after, max_steps=0).gap
        assert solve(after, warm_start=solve(before)).check().gap <= tolerance


def test_a_warm_start_does_not_lend_its_tolerance_to_a_far_smaller_problem():
    first = fw.minimize(OBJECTIVE, BALL, method=PAPER)
    tiny = fw.minimize(fw.LeastSquares(1e-6 * A, -1e-6 * b), BALL, method=PAPER, warm_start=first)
    assert_allclose(tiny.check().x, -first.x, atol=1e-5)
    failed = fw.minimize(fw.LeastSquares(A, np.nan * b), BALL, method=PAPER)
    assert_allclose(
        fw.minimize(OBJECTIVE, BALL, method=PAPER, warm_start=failed).x, first.x, atol=1e-6
    )


def test_iterate_yields_certified_solutions_of_one_run(capsys):
    whole = fw.minimize(OBJECTIVE, BALL, method=PAPER)
    chunks = list(fw.iterate(OBJECTIVE, BALL, method=PAPER, every=50, progress=True))
    assert [int(sol.steps) for sol in chunks] == [*range(50, whole.steps, 50), whole.steps]
    assert [bool(sol.converged) for sol in chunks] == [False] * (len(chunks) - 1) + [True]
    assert chunks[-1].restarts == whole.restarts and "gap=" in capsys.readouterr().err
    for sol in chunks:
        assert sol.gap == pytest.approx(true_gap(sol.x, 4), abs=1e-12)


def test_iterate_ends_at_the_time_limit_or_the_step_limit():
    def steps(**options):
        return [int(s.steps) for s in fw.iterate(OBJECTIVE, BALL, method=PAPER, every=5, **options)]

    assert steps(time_limit=0) == [5]
    assert steps(max_steps=10) == [5, 10] and steps(max_steps=12) == [5, 10, 12]


def test_ctrl_c_leaves_the_last_solution_and_the_run_resumes(monkeypatch):
    to_end = DirectRun.to_end

    def interrupted(run, until=None):
        if until is not None and until > 100:
            raise KeyboardInterrupt
        return to_end(run) if until is None else to_end(run, until)

    monkeypatch.setattr(DirectRun, "to_end", interrupted)
    with pytest.warns(UserWarning, match="warm_start"):
        *_, last = fw.iterate(OBJECTIVE, BALL, method=PAPER, every=50)
    resumed = fw.minimize(OBJECTIVE, BALL, method=PAPER, warm_start=last).check()
    whole = fw.minimize(OBJECTIVE, BALL, method=PAPER)
    assert last.steps == 100 and resumed.steps == whole.steps - 100
    assert_allclose(resumed.x, whole.x, atol=1e-12)


@pytest.mark.parametrize("method", [None, PAPER], ids=["default", "paper"])
def test_iterate_compiles_once(method, caplog, every_path):
    objective = fw.Logistic(A[:, :31], b > 0)
    with jax.log_compiles():
        chunks = list(fw.iterate(objective, fw.L2Ball(3.0), method=method, every=1, history=3))
    assert len(chunks) > 2 and caplog.text.count("Compiling jit(_advance)") == 1


def test_the_caller_may_change_an_array_while_the_solve_runs():
    def distance(x, target):
        return jnp.sum((x - target) ** 2)

    target = aligned_copy(np.zeros(2**16))  # JAX would share its memory
    for value in (0.25, 0.5):
        target[:] = value
        options = {"args": (target,), "method": fw.FrankWolfe()}
        sol = fw.minimize(distance, fw.L2Ball(1e3), np.zeros(2**16), **options)
        objective = fw.LeastSquares(np.ones((2**16, 1)), target)
        target[:] = -1
        assert_allclose(sol.x, value, rtol=1e-6)
        assert objective([value]) == 0
