"""A run from the caller's start, which is repeated from the origin if x has lost its digits.

Where f is flat, as with collinear columns, x stays as large as it began. Its terms then cancel. The
steps stall, or rounding x to the caller's dtype spoils f, though a smaller x would do neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, rarely, select
from fwjax._support.numerics import epsilon, given_epsilon
from fwjax._support.precision import given_dtype, rounded
from fwjax._support.rare import Rare
from fwjax.objectives.composed import with_float32_data
from fwjax.objectives.images import along
from fwjax.problem import Problem
from fwjax.solver.driver import Driver
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status
from fwjax.solver.zero_minimum import LAST_DIGITS


class _Runs(NamedTuple):
    state: SolverState  # from which the next run starts; or the better end, once there is no next
    first: SolverState  # the end of the first run, if there has been one
    value: Array  # of that, as the caller would get it
    is_first: Array
    running: Array


def marked_if_far(driver: Driver, state: SolverState) -> SolverState:
    """For the first state of a run from the caller's start."""
    model, geometry = driver.problem.model, driver.problem.geometry
    has_hessian = driver.plan.method._takes_newton_steps and model.facts.has_hessian
    if not (has_hessian and geometry.holds_any_point) or state.duals is not None:
        return state
    return state._replace(may_be_far=jnp.any(geometry.point(state.iterate.active) != 0))


def rounded_value(problem: Problem, state: SolverState) -> Array:
    """f where the run has ended, once x has been rounded to the caller's dtype."""
    model, x = problem.model, problem.geometry.point(state.iterate.active)
    if given_dtype(x) == x.dtype:
        return state.value
    if not model.facts.defined_everywhere:  # an updated image might leave the domain of f
        return model.evaluate(model.image_of(rounded(x)))[0]
    change = (with_float32_data(model) or model).image_of(rounded(x) - x, exact=False)
    return model.evaluate(along(state.iterate.image, 1, change))[0]


def run_from_far(driver: Driver, state: SolverState, until: Array | None = None) -> SolverState:
    """As `Driver.run`. A second run goes on to its end, whatever `until` says."""
    if state.may_be_far is None:
        return driver.run(state, until)

    def turn(last: _Runs) -> _Runs:
        limit = None if until is None else jnp.where(last.is_first, until, jnp.iinfo("i4").max)
        end = driver.run(last.state, limit)
        runs = last._replace(state=end, running=jnp.bool_(False))
        is_due = jnp.where(last.is_first, _has_failed(driver, end), True)
        return rarely(Rare.ROUNDING, is_due, lambda own: _after_run(driver, own), runs)

    first = _Runs(state, state, state.value, jnp.bool_(True), jnp.bool_(True))
    return loop(lambda runs: runs.running, turn, first).state


def _has_failed(driver: Driver, end: SolverState) -> Array:
    has_failed = end.status == Status.STALLED
    if given_dtype(end.value) != end.value.dtype:
        image, hessian = end.iterate.image, driver.problem.model.hessian(end.iterate.image)
        unavoidable = (LAST_DIGITS * given_epsilon(end.value)) ** 2 * abs(hessian.curvature(image))
        allowed = driver.limits.tolerance(jnp.inf, abs(end.value)) / 2 + unavoidable
        is_spoilt = rounded_value(driver.problem, end) - end.value > allowed
        has_failed |= (end.status == Status.CONVERGED) & is_spoilt
    return has_failed & jnp.asarray(end.may_be_far)


def _after_run(driver: Driver, runs: _Runs) -> _Runs:
    """After the first run go on to the second, and after that keep the better."""
    problem, end, first = driver.problem, runs.state, runs.first
    value, x = rounded_value(problem, end), problem.layout.vector()
    origin, is_feasible = problem.geometry.from_point(x)
    again = end._replace(
        iterate=end.iterate._replace(active=origin, drift=end.iterate.drift + 1),
        method_state=driver.plan.method._first_state(problem, x),
        progress=Progress.at_start(value.dtype),
        status=jnp.full_like(end.status, RUNNING),
        may_be_far=jnp.bool_(False),
    )
    repeats = runs.is_first & is_feasible
    # The value of a run that has stalled may be too low by rounding.
    is_cured = (end.status == Status.CONVERGED) & (first.status == Status.STALLED)
    slack = jnp.where(is_cured, epsilon(value) ** 0.5 * end.first_gap, 0)
    is_best = runs.is_first | ((end.status <= Status.STALLED) & (value < runs.value + slack))
    state = select(repeats, again, select(is_best, end, first))
    return _Runs(state, end, value, jnp.bool_(False), repeats)
