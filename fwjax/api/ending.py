"""From the driver's last state to a solution in the caller's dtype."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.layout import Layout, flatten
from fwjax._support.numerics import dot, given_epsilon
from fwjax._support.precision import given_dtype, rounded
from fwjax.api.solution import PROVED, Solution
from fwjax.api.stated import stated_solution
from fwjax.api.warm_start import memory_of
from fwjax.objectives.images import loss_input
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query, Set
from fwjax.solver.driver import Driver
from fwjax.solver.far_start import rounded_value
from fwjax.solver.state import RUNNING, SolverState
from fwjax.solver.stopping import Limits, Status, default_rtol


def with_max_steps(driver: Driver, steps: Any) -> Driver:
    """`driver`, with its limit on the steps lowered to at most so many."""
    max_steps = jnp.minimum(driver.limits.max_steps, steps).astype(jnp.int32)
    return dataclasses.replace(driver, limits=driver.limits._replace(max_steps=max_steps))


def solution_of(driver: Driver, end: SolverState, given_bound: Array | float) -> Solution:
    """With x in the caller's dtype, and marked if its gap proves it.

    `given_bound` is the caller's lower bound on min f.
    """
    driver = driver.in_round(end)
    solution = _solution_at(driver, end, given_bound)
    if given_dtype(solution.fun) != solution.fun.dtype:
        solution = _rounded(driver, end, solution)
    if driver.problem.lifting is not None:
        solution = stated_solution(driver.problem, driver.limits, end, solution)
    return _marked(driver.limits, solution)


def _solution_at(driver: Driver, state: SolverState, given_bound: Array | float) -> Solution:
    problem = driver.problem
    memory = memory_of(problem, state)
    margin = given_epsilon(state.value) ** 0.5 * (memory.size + state.first_gap)
    refuted = given_bound > state.value + margin
    if state.duals is not None:  # a point that misses the constraints may well lie lower
        refuted &= state.status == Status.CONVERGED
    return Solution(
        x=problem.geometry.x_of(state.iterate.active),
        fun=state.value,
        gap=jnp.where(state.status == Status.INVALID_INPUT, jnp.nan, state.gap),
        lower_bound=jnp.where(refuted, -jnp.inf, jnp.fmin(state.lower_bound, state.value)),
        status=jnp.where(refuted, int(Status.INVALID_INPUT), state.status),
        steps=state.steps,
        restarts=state.round.restarts,
        oracle_calls=state.oracle_calls,
        active_set=problem.geometry.stored(state.iterate.active),
        history=state.history,
        aux=None,
        memory=memory,
    )


def with_new_certificate(
    model: Model, domain: Set, layout: Layout, limits: Limits, solution: Solution
) -> Solution:
    """`solution`, with f and the gap at its x computed again, in the dtype of this `layout`."""
    geometry = Problem.of(model, domain, layout, keep_atoms=False, corrective=False).geometry
    x, query = flatten(solution.x), Query(None, solution.memory.clock, jnp.bool_(True))

    def certified(old: Solution) -> Solution:
        value, loss_grad = model.evaluate(model.image_of(x))
        gradient = model.gradient(loss_grad)
        vertex, error = geometry.best_point(geometry.from_point(x)[0], gradient, query)
        gap = jnp.maximum(dot(gradient, x - vertex), 0) + error
        # The earlier bound is no more exact than the earlier value.
        bound = jnp.maximum(old.lower_bound - abs(value - old.fun), value - gap)
        bound = jnp.where(old.lower_bound > -jnp.inf, jnp.fmin(bound, value), -jnp.inf)
        new = old._replace(fun=value, gap=gap, lower_bound=bound)
        return select(jnp.isfinite(value + gap), new, old)

    is_usable = (solution.status != RUNNING) & (solution.status <= Status.STALLED)
    return _marked(limits, when(is_usable, certified, solution))


def _marked(limits: Limits, solution: Solution) -> Solution:
    least = solution.fun - solution.gap
    size_of_minimum = jnp.maximum(jnp.maximum(least, -solution.fun), 0)
    is_proved = solution.gap <= limits.tolerance(jnp.inf, size_of_minimum)
    is_proved &= solution.converged & (solution.lower_bound > -jnp.inf)
    progress = solution.memory.progress
    progress = progress._replace(stuck=jnp.where(is_proved, PROVED, jnp.maximum(progress.stuck, 0)))
    return solution._replace(memory=solution.memory._replace(progress=progress))


def _rounded(driver: Driver, end: SolverState, solution: Solution) -> Solution:
    """Rounding x hardly moves f, though it may multiply the Frank-Wolfe gap. So the bound stays."""
    limits, value = driver.limits, rounded_value(driver.problem, end)
    value = jnp.where(solution.status <= Status.STALLED, value, solution.fun)
    gap = jnp.maximum(value - solution.fun + solution.gap, 0)
    # A caller who has asked for more than the default is told if their dtype cannot hold it.
    is_out_of_reach = solution.converged & (limits.rtol < default_rtol(value.dtype))
    is_out_of_reach &= solution.gap + abs(value - solution.fun) > limits.tolerance(
        solution.memory.reference
    )
    is_out_of_reach |= solution.converged & _is_spoilt(driver, end, value)
    return solution._replace(
        x=jax.tree.map(rounded, solution.x),
        fun=value,
        gap=gap,
        status=jnp.where(is_out_of_reach, int(Status.STALLED), solution.status),
        lower_bound=jnp.fmin(solution.lower_bound, value),
    )


def _is_spoilt(driver: Driver, end: SolverState, value: Array) -> Array | bool:
    """Whether the terms of x cancel so far that rounding it has raised f to a poor `value`.

    An error in the last digit of what the fit has gained is no fault, nor in that of a linear f's
    terms. Nor is any error where f has no linear term to fit, as a variance has not: its minimum
    is then zero by that cancellation.
    """
    model, image, eps = driver.problem.model, end.iterate.image, given_epsilon(value)
    if not model.facts.has_hessian:
        return False
    slopes, inputs = model.evaluate(image)[1], loss_input(image)
    quadratic_term = model.hessian(image).curvature(image)
    linear_term = dot(slopes, inputs) - quadratic_term
    last_digit = eps * (abs(quadratic_term) + dot(abs(slopes), abs(inputs)))
    allowed = driver.limits.tolerance(jnp.inf, abs(end.value)) + last_digit
    rise = value - end.value
    noise = jnp.minimum(rise, eps * end.first_gap)  # of a linear term that is zero
    return (rise > allowed) & (abs(linear_term) > last_digit + noise)
