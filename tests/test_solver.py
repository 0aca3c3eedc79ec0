"""`fw.Solver` visits the iterates of `minimize`, in loops that the caller writes."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw

rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
OBJECTIVE, BALL, X0 = fw.LeastSquares(A, b), fw.L1Ball(1.5), np.zeros(12)
GAMMAS = np.array([1.0, 0.5, 2.0, 0.7])


def trajectory(solver, steps, x0=X0):
    def step(state, _):
        return solver.step(state), state

    return jax.lax.scan(step, solver.init(x0), length=steps)


@pytest.mark.parametrize(
    ("domain", "method"),
    [
        (BALL, fw.AwayStep()),
        (BALL, fw.Restarted(fw.AwayStep(), gamma=GAMMAS)),
        (fw.KSparse(0.2, 4), fw.Lazy(fw.BlendedPairwise())),
        (fw.CappedSimplex(1.0, 0.2), None),
    ],
    ids=["away", "restarted", "lazy", "default"],
)
@pytest.mark.slow
def test_steps_visit_the_iterates_of_minimize(domain, method):
    fun = OBJECTIVE if method else fw.PowerLoss(A, b, 1.5)  # the default solves a quadratic at once
    sol = fw.minimize(fun, domain, X0, method=method, max_steps=24, history=25)
    history, solver = sol.history.trimmed(), fw.Solver(fun, domain, method)
    last, states = trajectory(solver, 24)
    rows = min(len(history.fun), 24)
    assert rows > 3
    assert_allclose(states.fun[:rows], history.fun[:rows], rtol=1e-12)
    assert_allclose(states.strong_gap[:rows], history.strong_gap[:rows], atol=1e-9)
    assert_array_equal(states.restarts[:rows], history.restarts[:rows])
    assert_allclose(states.weights.sum(axis=-1), 1)
    end = solver.solution(last)
    assert (end.status, end.steps) == (sol.status, sol.steps)
    chex.assert_trees_all_close((end.x, end.gap), (sol.x, sol.gap), atol=1e-10)


def test_the_last_digit_of_the_data_does_not_change_the_path_of_the_default_method():
    """`Solver` and `minimize` are different programs, so each may round in its own way."""

    def values(b):
        fun, domain = fw.PowerLoss(A, b, 1.5), fw.CappedSimplex(1.0, 0.2)
        return fw.minimize(fun, domain, X0, max_steps=24, history=25).history.trimmed().fun[:4]

    for seed in range(20):
        target = np.random.default_rng(seed).normal(size=len(b))
        assert_allclose(values(np.nextafter(target, np.inf)), values(target), rtol=1e-12)


def test_a_round_cuts_the_strong_gap_and_takes_no_step_more():
    solver = fw.Solver(OBJECTIVE, BALL)
    start = solver.init(X0)
    end = solver.round(start, 2.0)
    assert_allclose(end.threshold, np.exp(-2) * start.strong_gap)
    assert end.strong_gap <= end.threshold and end.restarts == 1
    shorter = fw.Solver(OBJECTIVE, BALL, max_steps=int(end.steps) - 1)
    cut_short = shorter.round(shorter.init(X0), 2.0)
    assert cut_short.done and cut_short.strong_gap > end.threshold


def test_restarts_follow_the_restarted_method():
    method = fw.Restarted(fw.AwayStep(), gamma=GAMMAS, max_restarts=4)
    sol = fw.minimize(OBJECTIVE, BALL, X0, method=method, history=500)
    history, solver = sol.history.trimmed(), fw.Solver(OBJECTIVE, BALL)
    state, rounds = solver.restarts(solver.init(X0), GAMMAS)
    assert_array_equal(np.cumsum(rounds.steps), history.step[history.restarted])
    assert_allclose(rounds.strong_gap, history.strong_gap[history.restarted], rtol=1e-9)
    assert_allclose(state.x, sol.x, atol=1e-12)


def test_a_batch_of_solvers_converges_and_then_rests():
    def solve(radius):
        solver = fw.Solver(OBJECTIVE, fw.L1Ball(radius))
        state, rounds = solver.restarts(solver.init(X0), jnp.ones(40))
        return solver.solution(state), rounds

    solutions, rounds = jax.jit(jax.vmap(solve))(jnp.array([0.1, 1.5, 100, -1]))
    assert solutions.status.tolist() == [0, 0, 0, fw.Status.INVALID_INPUT]
    assert not rounds.steps[:, -1].any()
    assert_allclose(solutions.x[2], np.linalg.lstsq(A, b)[0], atol=1e-5)


def distance(x, target):
    return jnp.sum((x["w"] - target) ** 2) / 2


def plus_one(x, weight, target):
    return 1 + weight * jnp.sum((x - target) ** 2)


def test_a_state_follows_new_data_and_a_new_set():
    def after_rounds(state, target, radius):
        solver = fw.Solver(distance, fw.Simplex(radius), args=(jnp.array(target),))
        state = solver.init({"w": np.ones(3)}) if state is None else state
        return solver.restarts(state, jnp.ones(30))[0]

    state = after_rounds(None, [0.5, 0.3, -1], 1.0)
    assert state.done
    assert_allclose(state.x["w"], [0.6, 0.4, 0], atol=1e-7)
    state = after_rounds(pickle.loads(pickle.dumps(state)), [-1, 0.3, 0.5], 1.0)
    assert_allclose(state.x["w"], [0, 0.4, 0.6], atol=1e-7)
    state = after_rounds(state, [-1, 0.3, 0.5], 0.4)
    assert_allclose(state.x["w"], [0, 0.1, 0.3], atol=1e-7)


@pytest.mark.slow
def test_a_state_follows_a_static_field_and_a_smaller_objective():
    def solved(solver, state=None):
        state = solver.init(np.eye(2)) if state is None else state
        return solver.restarts(state, jnp.ones(30))[0]

    costs = fw.Quadratic(np.zeros((4, 4)), [0, 1, 5, 7])
    by_columns = solved(fw.Solver(costs, fw.Simplex(axis=0)))
    assert by_columns.fun == 1 and solved(fw.Solver(costs, fw.Simplex(axis=1)), by_columns).fun == 5

    def weighted(weight, target):
        return fw.Solver(plus_one, fw.Simplex(), args=(weight, jnp.array(target)))

    far = weighted(1e4, [0.0, 1]).init(np.array([1.0, 0]))
    assert_allclose(weighted(1e-8, [0.0, 1]).step(far).x, [0, 1], atol=1e-6)


def test_the_solution_has_derivatives_and_the_steps_refuse_them():
    def last_state(target):
        solver = fw.Solver(distance, fw.Simplex(), args=(target,))
        return solver, trajectory(solver, 10, {"w": np.ones(3)})[0]

    def first_entry(target):
        solver, state = last_state(target)
        return solver.solution(state).x["w"][0]

    target = jnp.array([0.5, 0.3, -1])
    assert_allclose(jax.grad(first_entry)(target), [0.5, -0.5, 0], atol=1e-9)
    with pytest.raises(NotImplementedError, match="solver.solution"):
        jax.grad(lambda target: last_state(target)[1].x["w"][0])(target)


def test_a_solver_is_an_argument_that_traces_once():
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda solver, state: solver.step(state), n=1))
    for radius in (1.0, 2.0):
        solver = fw.Solver(OBJECTIVE, fw.L1Ball(radius))
        assert step(solver, step(solver, solver.init(X0))).steps == 2


def test_wrong_arguments_are_named():
    solver = fw.Solver(OBJECTIVE, BALL)
    state = solver.init(X0)
    with pytest.raises(ValueError, match="gamma must be finite and above 0"):
        solver.round(state, 0)
    with pytest.raises(ValueError, match="gammas must be a sequence"):
        solver.restarts(state, 0.5)
    with pytest.raises(TypeError, match="Solver.init"):
        solver.step(X0)


def test_a_state_passes_from_frank_wolfe_to_projected_steps():
    f, ball = fw.LeastSquares(np.eye(2), [3.0, 4.0]), fw.L2Ball(1.0)
    first, second = (fw.Solver(f, ball, method) for method in (fw.FrankWolfe(), None))
    state = second.step(first.step(first.init()))
    assert_allclose(state.x, [0.6, 0.8])
