"""Between a stored `Solution` and the solver's state, and how much of it a new solve may trust."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    finite_or_zero,
    given_epsilon,
    safe_divide,
)
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.buffer import BufferStore
from fwjax.active_set.factored import FactoredStore
from fwjax.active_set.polyhedral import PolyhedralStore
from fwjax.api.format_1 import (
    FORMAT,
    is_same_set,
    read_active_set,
    read_method_state,
    stored_active_set,
    stored_method_state,
)
from fwjax.api.solution import Memory, Solution
from fwjax.methods.base import Method
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import Iterate
from fwjax.objectives.images import Image, loss_input
from fwjax.problem import Problem
from fwjax.sets.base import Query, Set
from fwjax.sets.host import HostOracle
from fwjax.solver.driver import with_fresh_image
from fwjax.solver.restarts import Round
from fwjax.solver.start import Start, first_state, start_at
from fwjax.solver.state import SolverState
from fwjax.solver.stopping import Status
from fwjax.solver.unbounded import reach_at


def memory_of(problem: Problem, state: SolverState) -> Memory:
    """What a solution must store for a later solve to carry on from `state`."""
    here = _measure(problem, state.iterate.image, state.total_steps)
    needs_gradient = problem.store.numbering is None and not _tests_membership(problem)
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


def continued_state(problem: Problem, previous: Solution, state: SolverState) -> SolverState:
    """The state at which `previous` stopped. The problem and the method must be the same."""
    memory = previous.memory
    active = read_active_set(problem, previous.active_set, flatten(previous.x))
    drift = state.iterate.drift + 1  # so that the driver recomputes the image
    return state._replace(
        iterate=Iterate(active, state.iterate.image, drift, memory.rule),
        method_state=read_method_state(memory.method, state.method_state),
        history=previous.history,
        lower_bound=previous.lower_bound,
        first_gap=memory.reference,
        round=Round(memory.threshold, previous.restarts),
        progress=memory.progress.resumed(),
        steps=previous.steps,
        total_steps=memory.clock,
        oracle_calls=previous.oracle_calls,
        check_rounding=jnp.bool_(True),
    )


def first_state_from(
    problem: Problem, method: Method, warm: Solution, cold: Start, valid: Array
) -> SolverState:
    """The first state of a solve that starts at `warm`. Without it, the start would be `cold`.

    The problem may have changed since. If it has not, and `warm` ran out of steps, the run also
    keeps its step counter, its restart threshold and the states of its method and step rule.
    """
    start, memory = _inherited_start(problem, warm, cold), warm.memory
    state = first_state(problem, method, start, valid & jnp.all(jnp.isfinite(cold.x)))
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


def is_alike(tree: PyTree, other: PyTree) -> bool:
    """Whether two pytrees of arrays have the same structure, shapes and dtypes."""
    return jax.tree.structure(tree) == jax.tree.structure(other) and all(
        (a.shape, a.dtype) == (b.shape, b.dtype)
        for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(other), strict=True)
    )


def _inherited_start(problem: Problem, warm: Solution, cold: Start) -> Start:
    """As much of the earlier active set as is sure to lie in this set."""
    store, old, calls = problem.store, warm.active_set, cold.oracle_calls
    if isinstance(store, FactoredStore):
        return select(_is_usable(warm), start_at(problem, warm.x), cold)
    x = flatten(warm.x).astype(problem.layout.dtype)
    if given_epsilon(x) > epsilon(x):  # the weights have been rounded since they summed to one
        old = old._replace(weights=safe_divide(old.weights, old.weights.sum(1, keepdims=True)))
    active, feasible = store.from_point(x)
    if isinstance(store, BufferStore) and is_alike(old, stored_active_set(problem, active)):
        old = read_active_set(problem, old, x)
        warm = warm._replace(active_set=old)
    if isinstance(store, PolyhedralStore):
        nearby = store.within(store.domain, x, 0 * x).nearest(x)
        active, feasible = store.from_point(jnp.where(feasible, x, nearby))
    elif is_alike(old, active) and isinstance(store, BufferStore):
        # Atoms from another set would make the gap false. An equal checksum does not prove that the
        # set is the same, as a function on the host may have changed, so test the atoms too.
        same = _is_usable(warm) & is_same_set(problem, warm.memory)
        if _tests_membership(problem):
            same &= feasible & store.contains_atoms(old)
        elif _may_change_unseen(problem.domain):
            same = jnp.zeros_like(same)
        else:
            calls += same
            same = when(same, lambda _: _answers_as_before(store, warm, x), same)
        active, feasible = select(same, old, active), feasible | same
    elif is_alike(old, active):
        # Any weights on numbered vertices are feasible, so they serve where x has left the set.
        if old.point is None:
            active = select(is_same_set(problem, warm.memory) | ~feasible, old, active)
        feasible = jnp.bool_(True)
    return select(_is_usable(warm), Start(x, active, feasible, True, calls), cold)


def _is_usable(warm: Solution) -> Array:
    return warm.status <= Status.STALLED


def _may_change_unseen(domain: Set) -> bool:
    nodes = jax.tree.leaves(domain, is_leaf=lambda node: isinstance(node, HostOracle))
    return any(isinstance(node, HostOracle) and not node.fixed for node in nodes)


def _tests_membership(problem: Problem) -> bool:
    return jax.eval_shape(problem.domain._atoms().is_feasible, problem.layout.zeros()) is not None


def _cold_gap(problem: Problem, cold: ActiveSet, warm: Image, enough: Array) -> tuple[Array, Array]:
    """The gap at a cold start, or a lower bound on it above `enough`; and the oracle calls."""
    model, x = problem.model, problem.store.point(cold)
    image = problem.image_of_start(x)
    loss_grad = model.evaluate(image)[1]

    def exact(_: Array) -> Array:
        store = problem.within(x, reach_at(problem.open_ends, model, x, image)).store
        active = cold if store.numbering is None or cold.point is None else store.from_point(x)[0]
        query = Query(None, jnp.int32(0), jnp.bool_(False))
        result = store.call_oracle(active, store.gradient(model, loss_grad), query)
        return Gaps.of(result.scores, result.active.weights).frank_wolfe + result.error

    # The gap is a maximum over the set. Its term for the warm start takes no pass over the data.
    bound = dot(loss_grad, loss_input(image) - loss_input(warm))
    needs_oracle = ~((enough > 0) & (enough < bound))
    return when(needs_oracle, exact, bound), needs_oracle.astype(jnp.int32)


def _answers_as_before(store: BufferStore, warm: Solution, x: Array) -> Array:
    """Whether the oracle gives the same gap as before for the earlier solve's last gradient."""
    gradient = warm.memory.gradient
    if gradient is None:
        return jnp.bool_(False)
    query = Query(None, warm.memory.clock, jnp.bool_(True))
    result = store.call_oracle(warm.active_set, store.as_gradient(gradient), query)
    least = jnp.min(result.scores)
    gap = dot(gradient, x) - least + result.error
    margin = feasibility_tol(x) * (dot(abs(gradient), abs(x)) + abs(least))
    return result.consistent & (abs(gap - warm.gap) <= margin)


class _Measures(NamedTuple):
    value: Array
    loss_grad: Array
    size: Array  # a number that scales with the problem, even where f is zero


def _measure(problem: Problem, image: Image, step: Array) -> _Measures:
    value, loss_grad = problem.model.at_step(step)[0].evaluate(image)
    return _Measures(value, loss_grad, abs(value) + dot(abs(loss_grad), abs(loss_input(image))))
