"""The iterates are those of the paper's algorithms, on both kinds of active set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw

rng = np.random.default_rng(3)
A, b = rng.standard_normal((30, 12)), 2 * rng.standard_normal(30)
VERTICES = 1.5 * np.concatenate([np.eye(12), -np.eye(12)])
OBJECTIVE, BALL = fw.LeastSquares(A, b), fw.L1Ball(1.5)
BUFFERED = fw.Oracle(BALL.lmo, BALL.contains)


def start():
    return reference.Run(A, b, VERTICES, first=0)


def iterates(method, count, domain=BALL):
    def solve(steps):
        return fw.minimize(OBJECTIVE, domain, VERTICES[0], method=method, rtol=0, max_steps=steps)

    return jax.vmap(solve)(jnp.arange(count))


def whole(method, steps=10_000):
    options = {"method": method, "rtol": 0, "max_steps": steps, "history": 1000}
    return fw.minimize(OBJECTIVE, BALL, VERTICES[0], **options)


@pytest.mark.parametrize("domain", [BALL, BUFFERED], ids=["numbered", "buffer"])
def test_algorithm_2(domain):
    run = start()
    reference.algorithm_2(run, [0.5] * 25)
    sol = iterates(fw.Restarted(fw.AwayStep()), len(run.visited), domain)
    assert_allclose(sol.x, run.visited, atol=1e-11)
    assert_array_equal(sol.steps, np.arange(len(run.visited)))


def test_a_schedule_repeats_its_last_value_and_each_restart_cuts_the_strong_gap():
    run, gammas = start(), [2.0, 0.1, 1.0] + [1.0] * 7
    reference.algorithm_2(run, gammas)
    sol = whole(fw.Restarted(fw.AwayStep(), gammas[:3], max_restarts=10))
    assert_allclose(sol.x, run.x, atol=1e-11)
    history = sol.history.trimmed()
    assert history.step[history.restarted].tolist() == run.restart_steps
    gaps = np.append(history.strong_gap[0], history.strong_gap[history.restarted])
    assert np.all(gaps[1:] <= np.exp(-np.array(gammas)) * gaps[:-1])
    assert {fw.StepKind.FRANK_WOLFE, fw.StepKind.AWAY, fw.StepKind.DROP} < set(
        history.kind.tolist()
    )


def test_algorithm_1():
    run = start()
    reference.algorithm_1(run, 3.0)
    sol = whole(fw.Restarted(fw.AwayStep(), [3.0] * 3, max_restarts=1))
    assert (sol.steps, sol.restarts, sol.status) == (len(run.visited) - 1, 1, fw.Status.MAX_STEPS)
    assert_allclose(sol.x, run.x, atol=1e-11)


def test_algorithms_3_and_4():
    run = start()
    reference.algorithm_3(run, 2.0)
    sol = whole(fw.Restarted(fw.FrankWolfe(), 2.0, max_restarts=1))
    assert sol.steps == len(run.visited) - 1
    assert_allclose(sol.x, run.x, atol=1e-11)

    run = start()
    reference.algorithm_4(run, 0.5, 200)
    sol = whole(fw.Restarted(fw.FrankWolfe(), 0.5, max_restarts=99), steps=200)
    assert_allclose(sol.x, run.x, atol=1e-11)
    assert sol.history.step[sol.history.restarted].tolist() == run.restart_steps


def test_algorithm_5():
    run = start()
    reference.algorithm_5(run, 59)
    assert_allclose(iterates(fw.FrankWolfe(), 60).x, run.visited, atol=1e-11)


def test_classical_away_steps_differ_from_restarted_ones():
    run, restarted = start(), start()
    reference.classical_away(run, 39)
    reference.algorithm_2(restarted, [0.5] * 25)
    assert_allclose(iterates(fw.AwayStep(), 40).x, run.visited, atol=1e-11)
    assert not np.allclose(run.visited, restarted.visited[:40])


def test_pairwise_steps():
    # An exact step ties its two atoms and leaves the next choice to rounding; a short one does not.
    run = start()
    run.search = lambda direction, most: min(
        -run.gradient @ direction / (99 * direction @ direction), most
    )
    for _ in range(39):
        run.pairwise_step()
    method = fw.Restarted(fw.Pairwise(fw.steps.ShortStep(99)))
    assert_allclose(iterates(method, 40).x, run.visited, atol=1e-11)
