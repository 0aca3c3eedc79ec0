"""From the driver's last state to a solution in the caller's dtype."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select
from fwjax._support.layout import Layout, flatten
from fwjax._support.numerics import dot, given_epsilon
from fwjax._support.precision import given_dtype, rounded
from fwjax.api.format_1 import stored_active_set
from fwjax.api.solution import PROVED, Solution
from fwjax.api.warm_start import memory_of
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query, Set
from fwjax.solver.driver import Driver
from fwjax.solver.far_start import rounded_value, run_from_far
from fwjax.solver.state import SolverState
from fwjax.solver.stopping import Limits, Status, default_rtol


class Ending(NamedTuple):
    exact: Solution  # with all the digits that the run has carried
    for_caller: Solution  # with x in the caller's dtype, and marked if its gap proves it


def run_to_solution(
    driver: Driver,
    state: SolverState,
    until: Any = None,
    given_bound: Array | float = -jnp.inf,
    may_be_far: bool = False,
) -> Ending:
    """Run to the end, or to step `until`.

    `given_bound` is the caller's lower bound on min f. Their start, if they gave one, `may_be_far`.
    """
    if until is not None:
        max_steps = jnp.minimum(driver.limits.max_steps, until).astype(jnp.int32)
        driver = dataclasses.replace(driver, limits=driver.limits._replace(max_steps=max_steps))
    end = run_from_far(driver, state) if may_be_far else driver.run(state)
    exact = solution = solution_at(driver, end, given_bound)
    if given_dtype(exact.fun) != exact.fun.dtype:
        solution = _rounded(driver.limits, exact, rounded_value(driver.problem, end))
    return Ending(exact, _marked(driver.limits, solution))


def solution_at(driver: Driver, state: SolverState, given_bound: Array | float) -> Solution:
    problem = driver.problem
    memory = memory_of(problem, state)
    margin = given_epsilon(state.value) ** 0.5 * (memory.size + state.first_gap)
    refuted = given_bound > state.value + margin
    return Solution(
        x=problem.x_of(state.iterate.active),
        fun=state.value,
        gap=jnp.where(state.status == Status.INVALID_INPUT, jnp.nan, state.gap),
        lower_bound=jnp.where(refuted, -jnp.inf, jnp.fmin(state.lower_bound, state.value)),
        status=jnp.where(refuted, int(Status.INVALID_INPUT), state.status),
        steps=state.steps,
        restarts=state.round.restarts,
        oracle_calls=state.oracle_calls,
        active_set=stored_active_set(problem, state.iterate.active),
        history=state.history,
        aux=None,
        memory=memory,
    )


def with_new_certificate(
    model: Model, domain: Set, layout: Layout, limits: Limits, solution: Solution
) -> Solution:
    """`solution`, with f and the gap at its x computed again, in the dtype of this `layout`."""
    store = Problem.of(model, domain, layout, keep_atoms=False, corrective=False).store
    x, query = flatten(solution.x), Query(None, solution.memory.clock, jnp.bool_(True))
    value, loss_grad = model.evaluate(model.image_of(x))
    gradient = model.gradient(loss_grad)
    vertex, error = store.best_point(store.from_point(x)[0], gradient, query)
    gap = jnp.maximum(dot(gradient, x - vertex), 0) + error
    # The earlier bound is no more exact than the earlier value.
    bound = jnp.maximum(solution.lower_bound - abs(value - solution.fun), value - gap)
    new = solution._replace(
        fun=value,
        gap=gap,
        lower_bound=jnp.where(solution.lower_bound > -jnp.inf, jnp.fmin(bound, value), -jnp.inf),
    )
    is_usable = (solution.status <= Status.STALLED) & jnp.isfinite(value + gap)
    return _marked(limits, select(is_usable, new, solution))


def _marked(limits: Limits, solution: Solution) -> Solution:
    least = solution.fun - solution.gap
    size_of_minimum = jnp.maximum(jnp.maximum(least, -solution.fun), 0)
    is_proved = solution.gap <= limits.tolerance(jnp.inf, size_of_minimum)
    is_proved &= solution.converged & (solution.lower_bound > -jnp.inf)
    progress = solution.memory.progress
    progress = progress._replace(stuck=jnp.where(is_proved, PROVED, jnp.maximum(progress.stuck, 0)))
    return solution._replace(memory=solution.memory._replace(progress=progress))


def _rounded(limits: Limits, solution: Solution, value: Array) -> Solution:
    """Rounding x hardly moves f, though it may multiply the Frank-Wolfe gap. So the bound stays."""
    value = jnp.where(solution.status <= Status.STALLED, value, solution.fun)
    gap = jnp.maximum(value - solution.fun + solution.gap, 0)
    # A caller who has asked for more than the default is told if their dtype cannot hold it.
    is_out_of_reach = solution.converged & (limits.rtol < default_rtol(value.dtype))
    is_out_of_reach &= solution.gap + abs(value - solution.fun) > limits.tolerance(
        solution.memory.reference
    )
    return solution._replace(
        x=jax.tree.map(rounded, solution.x),
        fun=value,
        gap=gap,
        status=jnp.where(is_out_of_reach, int(Status.STALLED), solution.status),
        lower_bound=jnp.fmin(solution.lower_bound, value),
    )
