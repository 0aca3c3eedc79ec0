"""A run from the caller's start, which is repeated from the origin if x has lost its digits.

Where f is flat, as with collinear columns, x stays as large as it began. Its terms then cancel. The
steps stall, or rounding x to the caller's dtype spoils f, though a smaller x would do neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, rarely, select, when
from fwjax._support.numerics import epsilon, given_epsilon
from fwjax._support.precision import given_dtype, rounded
from fwjax._support.rare import Rare
from fwjax.objectives.composed import with_float32_data
from fwjax.objectives.images import along
from fwjax.problem import Problem
from fwjax.solver.driver import Driver
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status


class Runs(NamedTuple):
    """A run; and from a start that may be far, what is kept of the run before."""

    state: SolverState
    first: SolverState | None  # until there has been one, the state at the start
    value: Array | None  # of the first, as the caller would get it

    @classmethod
    def of(cls, driver: Driver, state: SolverState, is_callers: bool) -> "Runs":
        problem = driver.problem
        has_hessian = driver.plan.method._takes_newton_steps and problem.model.facts.has_hessian
        if not (is_callers and has_hessian and problem.geometry.holds_any_point):
            return cls(state, None, None)
        return cls(state, state, state.value)


def rounded_value(problem: Problem, state: SolverState) -> Array:
    """f where the run has ended, once x has been rounded to the caller's dtype."""
    model, x = problem.model, problem.geometry.point(state.iterate.active)
    if given_dtype(x) == x.dtype:
        return state.value
    if not model.facts.defined_everywhere:  # an updated image might leave the domain of f
        return model.evaluate(model.image_of(rounded(x)))[0]
    change = (with_float32_data(model) or model).image_of(rounded(x) - x, exact=False)
    return model.evaluate(along(state.iterate.image, 1, change))[0]


def run_from_far(driver: Driver, runs: Runs, until: Array | None = None) -> Runs:
    """As `Driver.run`. Once the result's `state` has ended, it is the better of the runs."""
    if runs.first is None:
        return runs._replace(state=driver.run(runs.state, until))

    def turn(last: tuple[Runs, Array]) -> tuple[Runs, Array]:
        runs = last[0]._replace(state=driver.run(last[0].state, until))
        has_ended = runs.state.status != RUNNING
        runs = when(has_ended, lambda own: _after_run(driver, own), runs)
        return runs, has_ended & (runs.state.status == RUNNING)

    return loop(lambda last: last[1], turn, (runs, jnp.bool_(True)))[0]


def _after_run(driver: Driver, runs: Runs) -> Runs:
    """Go on to the second run if the first has failed, and after the second keep the better."""
    problem, end, first = driver.problem, runs.state, runs.first
    assert first is not None
    value, image = rounded_value(problem, end), end.iterate.image
    unavoidable = (4 * given_epsilon(value)) ** 2 * problem.model.hessian(image).curvature(image)
    allowed = driver.limits.tolerance(jnp.inf, abs(end.value)) / 2 + abs(unavoidable)
    is_spoilt = value - end.value > allowed
    has_failed = (end.status == Status.STALLED) | ((end.status == Status.CONVERGED) & is_spoilt)
    is_first = jnp.isnan(first.value)  # `first` is still the state at the start

    def repeated(_: Runs) -> Runs:
        origin, is_feasible = problem.geometry.from_point(problem.layout.vector())
        again = end._replace(
            iterate=end.iterate._replace(active=origin, drift=end.iterate.drift + 1),
            method_state=first.method_state,
            progress=Progress.at_start(value.dtype),
            status=jnp.full_like(end.status, RUNNING),
        )
        began_far = is_feasible & jnp.any(problem.geometry.point(first.iterate.active) != 0)
        return select(began_far, Runs(again, end, value), runs)

    def better(_: Runs) -> Runs:
        # The value of a run that has stalled may be too low by rounding.
        is_cured = (end.status == Status.CONVERGED) & (first.status == Status.STALLED)
        slack = jnp.where(is_cured, epsilon(value) ** 0.5 * end.first_gap, 0)
        is_better = (end.status <= Status.STALLED) & (value - slack < jnp.asarray(runs.value))
        return runs._replace(state=select(is_better, end, first))

    def chosen(old: Runs) -> Runs:
        return select(is_first, repeated(old), better(old))

    return rarely(Rare.ROUNDING, jnp.where(is_first, has_failed, True), chosen, runs)
