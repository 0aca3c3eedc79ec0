"""A run from the caller's start, which is repeated from the origin if x has lost its digits.

Where f is flat, as with collinear columns, x stays as large as it began. Its terms then cancel. The
steps stall, or rounding x to the caller's dtype spoils f, though a smaller x would do neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select
from fwjax._support.numerics import epsilon, given_epsilon
from fwjax._support.precision import given_dtype, rounded
from fwjax.active_set.factored import FactoredStore
from fwjax.objectives.composed import with_float32_data
from fwjax.objectives.images import along
from fwjax.problem import Problem
from fwjax.solver.driver import Driver
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status


class _Runs(NamedTuple):
    start: SolverState  # of the next
    best: SolverState
    value: Array  # of the best, as the caller will get it
    is_first: Array
    running: Array


def rounded_value(problem: Problem, state: SolverState) -> Array:
    """f where the run has ended, once x has been rounded to the caller's dtype."""
    model, x = problem.model, problem.store.point(state.iterate.active)
    if given_dtype(x) == x.dtype:
        return state.value
    if not model.facts.defined_everywhere:  # an updated image might leave the domain of f
        return model.evaluate(model.image_of(rounded(x)))[0]
    change = (with_float32_data(model) or model).image_of(rounded(x) - x, exact=False)
    return model.evaluate(along(state.iterate.image, 1, change))[0]


def run_from_far(driver: Driver, state: SolverState) -> SolverState:
    problem, model, store = driver.problem, driver.problem.model, driver.problem.store
    has_hessian = driver.plan.method._takes_newton_steps and model.facts.has_hessian
    if not has_hessian or isinstance(store, FactoredStore):
        return driver.run(state)
    origin, is_feasible = store.from_point(problem.layout.vector())
    may_repeat = is_feasible & jnp.any(store.point(state.iterate.active) != 0)

    def run(last: _Runs) -> _Runs:
        end = driver.run(last.start)
        value, image = rounded_value(problem, end), end.iterate.image
        unavoidable = (4 * given_epsilon(value)) ** 2 * model.hessian(image).curvature(image)
        allowed = driver.limits.tolerance(jnp.inf, abs(end.value)) / 2 + abs(unavoidable)
        is_spoilt = value - end.value > allowed
        has_failed = (end.status == Status.STALLED) | ((end.status == Status.CONVERGED) & is_spoilt)
        # The value of a run that has stalled may be too low by rounding.
        is_cured = (end.status == Status.CONVERGED) & (last.best.status == Status.STALLED)
        slack = jnp.where(is_cured, epsilon(value) ** 0.5 * end.first_gap, 0)
        is_best = last.is_first | ((end.status <= Status.STALLED) & (value < last.value + slack))
        again = end._replace(
            iterate=end.iterate._replace(active=origin, drift=end.iterate.drift + 1),
            method_state=state.method_state,
            progress=Progress.at_start(value.dtype),
            status=jnp.full_like(end.status, RUNNING),
        )
        best, value = select(is_best, (end, value), (last.best, last.value))
        return _Runs(again, best, value, jnp.bool_(False), may_repeat & has_failed & last.is_first)

    first = _Runs(state, state, state.value, jnp.bool_(True), jnp.bool_(True))
    return loop(lambda runs: runs.running, run, first).best
