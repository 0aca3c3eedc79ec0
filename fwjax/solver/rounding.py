"""Convergence where rounding error keeps the gap large even at the optimum.

The gap multiplies the gradient's error by the width of the set, so a loose set or one large column
can make it any size. That alone must not excuse a poor answer: the error of a large column could
hide the true slope of a small one. So the error is measured, and taken out, for each coordinate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, when
from fwjax._support.numerics import dot, epsilon, safe_divide, unit_scale
from fwjax.methods.base import Method
from fwjax.objectives.images import Image
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.cancellation import cancellation_at
from fwjax.solver.flat_directions import flat_decrease
from fwjax.solver.noise import (
    Noise,
    sampled_noise,
)
from fwjax.solver.state import SolverState

MAX_ORACLE_CALLS = 64  # in the search for a gradient that has a small gap
MAX_FINAL_ORACLE_CALLS = 512  # in the last such search, after which the run would end as stalled


class RoundingEvidence(NamedTuple):
    is_optimal: Array  # only rounding keeps the gap above the target
    is_inconclusive: Array  # f is too inaccurate to judge x
    oracle_calls: Array  # that it took to find out


def rounding_evidence(
    problem: Problem,
    method: Method,
    state: SolverState,
    to_vertex: Image,
    targets: tuple[Array, Array],
    stalled: Array,
    judge_gap: Array,
) -> RoundingEvidence:
    """Whether f can judge x and, with `judge_gap`, if only rounding keeps the gap above a target.

    That is the first of the `targets`, or up to the second if f itself is no more accurate.
    Unless the value of f settles that, two things must hold. Some gradient within rounding error of
    ∇f(x) has a gap below the target. And a true slope as small as that error cannot lower f by more
    than the target, as it could along a direction in which f is nearly flat.
    """
    is_newton = method._takes_newton_steps
    noise = sampled_noise(
        problem.model, problem.geometry, state.iterate.active, is_thorough=is_newton
    )
    # A constant rounds the value of f, but not its gradient.
    error = noise.value_error - 2 * epsilon(state.value) * abs(state.value)
    target, newton_stalled = jnp.clip(error, *targets), stalled & is_newton
    cancellation = cancellation_at(problem, state, noise, to_vertex, target)
    is_zero = abs(state.value) <= cancellation.least_value
    target = jnp.where(is_zero, jnp.maximum(target, cancellation.least_value), target)
    hidable = jnp.where(newton_stalled, jnp.maximum(target, targets[1]), target)
    is_optimal, oracle_calls = when(
        judge_gap & ~cancellation.is_minimum & ~cancellation.is_inconclusive,
        lambda _: _is_optimal_within(
            problem, state, noise, target, hidable, is_zero, newton_stalled
        ),
        (judge_gap & cancellation.is_minimum, jnp.int32(0)),
    )
    return RoundingEvidence(is_optimal, cancellation.is_inconclusive, oracle_calls)


def _is_optimal_within(
    problem: Problem,
    state: SolverState,
    noise: Noise,
    target: Array,
    hidable: Array,
    is_zero: Array,
    newton_stalled: Array,
) -> tuple[Array, Array]:
    """Whether the gap is below `target` and `noise` hides at most `hidable`; and the calls."""
    model, geometry, active = problem.model, problem.geometry, state.iterate.active
    x, gradient, errors = geometry.point(active), noise.gradient, noise.gradient_error
    gap, calls, unexplained = geometry.least_gap(active, gradient, errors), jnp.int32(0), None
    if gap is None:
        first = geometry.nearest_normal(active, gradient, errors, target)
        max_calls = jnp.where(newton_stalled, MAX_FINAL_ORACLE_CALLS, MAX_ORACLE_CALLS)
        found = _least_gap_by_oracle(problem, state, noise, first, target, max_calls)
        gap, calls, unexplained = found.gap, found.oracle_calls, gradient - found.gradient
    # However flat f is, this is the most that moving x by its own size could gain.
    hidden_decrease = jnp.where(is_zero, 0, dot(noise.gradient_error, abs(x)))
    if model.facts.has_hessian:
        # Newton steps over all the vertices have tried the flat directions already. Their failure
        # counts if f is computed accurately enough to have shown a gain.
        is_evidence = geometry.stall_is_evidence(model)
        tried = newton_stalled & is_evidence & (noise.value_error <= 4 * hidable)
        hidden_decrease = when(
            (gap <= target) & (hidden_decrease > hidable),
            lambda _: flat_decrease(problem, state.iterate, noise, unexplained, tried, hidable),
            hidden_decrease,
        )
    return (gap <= target) & (hidden_decrease <= hidable), calls


class _GradientSearch(NamedTuple):
    gradient: Array  # the next to try, or the last once the search has ended
    gap: Array  # of the last one
    oracle_calls: Array
    running: Array


def _least_gap_by_oracle(
    problem: Problem,
    state: SolverState,
    noise: Noise,
    first: Array,
    target: Array,
    max_calls: Array,
) -> _GradientSearch:
    """Search within the errors for a gradient g whose gap is below `target`, from `first`.

    That is a system of linear inequalities, ⟨g, x − v⟩ ≤ 0 for all v, of which the oracle finds the
    most violated. See Motzkin and Schoenberg, "The Relaxation Method for Linear Inequalities".
    """
    geometry, active = problem.geometry, state.iterate.active
    x, gradient, errors = geometry.point(active), noise.gradient, noise.gradient_error
    query = Query(None, state.total_steps, jnp.bool_(True))
    # An oracle such as shortest paths may never have been meant for negative costs.
    lowest = jnp.where(jnp.all(gradient >= 0), jnp.maximum(gradient - errors, 0), gradient - errors)

    def relax(search: _GradientSearch) -> _GradientSearch:
        vertex, oracle_error = geometry.best_point(active, search.gradient, query)
        normal = x - vertex
        violation = dot(search.gradient, normal)
        gap = jnp.where(jnp.any(search.gradient != 0), violation + oracle_error, 0)
        # Project on this inequality, in units of the errors, and go half as far again.
        scaled = errors * normal
        correction = safe_divide(unit_scale(scaled), dot(scaled, unit_scale(scaled))) * errors
        relaxed = jnp.clip(
            search.gradient - 1.5 * violation * correction, lowest, gradient + errors
        )
        is_hopeless = dot(gradient, normal) - jnp.sum(abs(scaled)) > target
        if geometry.may_miss_faces:  # the oracle's error is then rounding, which no search removes
            is_hopeless |= oracle_error > target
        calls = search.oracle_calls + 1
        running = (gap > target) & ~is_hopeless & (calls < max_calls)
        return _GradientSearch(jnp.where(running, relaxed, search.gradient), gap, calls, running)

    first = jnp.clip(first, lowest, gradient + errors)
    start = _GradientSearch(first, jnp.full_like(target, jnp.inf), jnp.int32(0), jnp.bool_(True))
    return loop(lambda search: search.running, relax, start)
