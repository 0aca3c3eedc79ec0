"""Between a stored `Solution` and the solver's state, and how much of it a new solve may trust."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.module import cast, is_alike
from fwjax._support.numerics import (
    dot,
    epsilon,
    finite_or_zero,
    given_epsilon,
    safe_divide,
)
from fwjax.api.format_1 import FORMAT, is_same_set, read_method_state, stored_method_state
from fwjax.api.solution import Duality, Memory, Solution, StatedSolution
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import Earlier, Start
from fwjax.geometry.gaps import Gaps
from fwjax.methods.base import Method
from fwjax.objectives.images import Image, loss_input
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.driver import with_fresh_image
from fwjax.solver.start import first_state
from fwjax.solver.state import Duals, SolverState
from fwjax.solver.stopping import Status
from fwjax.solver.unbounded import reach_at


def memory_of(problem: Problem, state: SolverState) -> Memory:
    """What a solution must store for a later solve to carry on from `state`."""
    here = _measure(problem, state.iterate.image, state.total_steps)
    needs_gradient = problem.geometry.stores_gradient()
    return Memory(
        format=jnp.int32(FORMAT),
        reference=state.first_gap,
        threshold=state.round.threshold,
        clock=state.total_steps,
        rule=state.iterate.rule_memory,
        method=stored_method_state(state.method_state, state.value.dtype),
        progress=state.progress,
        size=here.size,
        checksum=problem.checksum,
        gradient=problem.model.gradient(here.loss_grad) if needs_gradient else None,
    )


def first_state_from(
    problem: Problem, method: Method, warm: Solution, cold: Start, valid: Array
) -> SolverState:
    """The first state of a solve that starts at `warm`. Without it, the start would be `cold`.

    The problem may have changed since. If it has not, and `warm` ran out of steps, the run also
    keeps its step counter, its restart threshold and the states of its method and step rule.
    """
    duality = warm.duality if isinstance(warm, StatedSolution) else None
    if problem.lifting is not None:
        further = None if duality is None else duality.further
        warm = warm._replace(x=problem.lifting.variables(warm.x, further))
    start, memory = _inherited_start(problem, warm, cold), warm.memory
    state = first_state(problem, method, start, valid & jnp.all(jnp.isfinite(cold.x)))
    if duality is not None:
        warm = warm._replace(fun=duality.value)
    if state.duals is not None:
        duals = _inherited_duals(problem, state.duals, warm, duality)
        state = state._replace(duals=duals)
        problem = problem.with_duals(duals.estimates, duals.weights)
    iterate = with_fresh_image(problem, state.iterate)
    here = _measure(problem, iterate.image, memory.clock)
    difference = abs(here.value - warm.fun) + abs(here.size - memory.size)
    same_problem = is_same_set(problem, memory)
    same_problem &= difference <= 64 * given_epsilon(here.size) * here.size
    same_run = same_problem & (warm.status == Status.MAX_STEPS)

    # The gap at a warm start is small, so the tolerance keeps the earlier first gap. That must be
    # no larger than a cold start's. Where a cold start's is unknown, the earlier one at least
    # follows a problem that has become orders of magnitude smaller.
    shrinkage = jnp.minimum(safe_divide(10 * here.size, memory.size, 1), 1)
    first_gap = finite_or_zero(memory.reference * shrinkage)
    first_gap = jnp.where(_is_usable(warm) & start.feasible, first_gap, 0).astype(here.size.dtype)
    cold_gap, oracle_calls = when(
        _is_usable(warm) & cold.feasible & ~same_run,
        lambda _: _cold_gap(problem, cold.active, iterate.image, first_gap),
        (jnp.full_like(first_gap, jnp.inf), jnp.int32(0)),
    )

    def kept(earlier: Array, fresh: Array) -> Array:
        return jnp.where(same_run, earlier, fresh).astype(fresh.dtype)

    method_state = state.method_state
    if is_alike(memory.method, stored_method_state(method_state, first_gap.dtype)):
        earlier = read_method_state(memory.method, method_state)
        method_state = jax.tree.map(kept, earlier, method_state)
    return state._replace(
        iterate=iterate._replace(rule_memory=kept(memory.rule, iterate.rule_memory)),
        method_state=method_state,
        first_gap=first_gap,
        max_first_gap=jnp.fmin(cold_gap, jnp.inf),
        round=state.round._replace(threshold=kept(memory.threshold, state.round.threshold)),
        total_steps=kept(memory.clock, state.total_steps),
        oracle_calls=state.oracle_calls + oracle_calls,
    )


def _inherited_start(problem: Problem, warm: Solution, cold: Start) -> Start:
    old, memory, x = warm.active_set, warm.memory, cast(warm.x, problem.layout.dtype)
    if given_epsilon(warm.fun) > epsilon(warm.fun):  # rounded weights no longer sum to one
        old = old._replace(weights=safe_divide(old.weights, old.weights.sum(1, keepdims=True)))
    same_set = _is_usable(warm) & is_same_set(problem, memory)
    earlier = Earlier(x, old, same_set, memory.gradient, warm.gap, memory.clock)
    return select(_is_usable(warm), problem.geometry.inherited(earlier), cold)


def _inherited_duals(
    problem: Problem, fresh: Duals, warm: Solution, duality: Duality | None
) -> Duals:
    """Any estimates give a true bound. Large weights suit only the run that has grown them."""
    assert problem.lifting is not None
    if duality is None or len(duality.estimates) != len(problem.lifting.terms):
        return fresh
    estimates, weights = list(fresh.estimates), list(fresh.weights)
    for place, index in enumerate(problem.lifting.smoothed):
        y, rho = cast((duality.estimates[index], duality.weights[index]), problem.layout.dtype)
        if y.shape == estimates[place].shape:
            estimates[place] = jnp.where(
                _is_usable(warm) & (warm.status != Status.STALLED), finite_or_zero(y), 0
            )
            goes_on = (warm.status == Status.MAX_STEPS) & jnp.all((rho > 0) & (rho < jnp.inf))
            is_even = problem.lifting.terms[index].is_separable | jnp.all(rho == rho[0])
            weights[place] = jnp.where(goes_on & is_even, rho, weights[place])
    return fresh._replace(estimates=tuple(estimates), weights=tuple(weights))


def _is_usable(warm: Solution) -> Array:
    return warm.status <= Status.STALLED


def _cold_gap(problem: Problem, cold: ActiveSet, warm: Image, enough: Array) -> tuple[Array, Array]:
    """The gap at a cold start, or a lower bound on it above `enough`; and the oracle calls."""
    model, x = problem.model, problem.geometry.point(cold)
    image = problem.image_of_start(x)
    loss_grad = model.evaluate(image)[1]

    def exact(_: Array) -> Array:
        reach = reach_at(problem.open_ends, model, x, image)
        geometry = problem.within(x, reach).geometry
        active = cold if reach is None else geometry.rebased(cold, x)
        query = Query(None, jnp.int32(0), jnp.bool_(False))
        result = geometry.call_oracle(active, geometry.gradient(model, loss_grad), query)
        return Gaps.of(result.scores, result.active.weights).frank_wolfe + result.error

    # The gap is a maximum over the set. Its term for the warm start takes no pass over the data.
    bound = dot(loss_grad, loss_input(image) - loss_input(warm))
    needs_oracle = ~((enough > 0) & (enough < bound))
    return when(needs_oracle, exact, bound), needs_oracle.astype(jnp.int32)


class _Measures(NamedTuple):
    value: Array
    loss_grad: Array
    size: Array  # a number that scales with the problem, even where f is zero


def _measure(problem: Problem, image: Image, step: Array) -> _Measures:
    value, loss_grad = problem.model.at_step(step)[0].evaluate(image)
    return _Measures(value, loss_grad, abs(value) + dot(abs(loss_grad), abs(loss_input(image))))
