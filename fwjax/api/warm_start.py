"""What a solution remembers, and how much of that a later solve may trust."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.layout import flatten
from fwjax._support.numerics import dot, epsilon, finite_or_zero, safe_divide
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.buffer import BufferStore
from fwjax.api.solution import FORMAT, Memory, Solution
from fwjax.methods.base import Gaps
from fwjax.objectives.images import Image, loss_input
from fwjax.problem import Problem
from fwjax.sets.base import Query, feasibility_tol
from fwjax.solver.driver import State, refreshed
from fwjax.solver.stopping import Status


def remembered(problem: Problem, state: State) -> Memory:
    iterate, ledger = state.iterate, state.ledger
    size, loss_grad = _magnitude(problem, iterate.image, ledger.clock)[1:]
    buffered = isinstance(problem.store, BufferStore)
    return Memory(
        format=jnp.int32(FORMAT),
        reference=ledger.reference,
        threshold=ledger.threshold,
        clock=ledger.clock,
        rule=iterate.rule_memory,
        method=iterate.method_memory,
        progress=ledger.progress,
        size=size,
        checksum=problem.checksum,
        gradient=problem.model.gradient(loss_grad) if buffered and not _vouches(problem) else None,
    )


class Start(NamedTuple):
    x: Array
    active: ActiveSet
    feasible: Array
    oracle_calls: Array


def inherited(problem: Problem, warm: Solution, cold: Start) -> Start:
    """As much of the earlier active set as is sure to lie in this set."""
    store, old, calls = problem.store, warm.active_set, cold.oracle_calls
    x = flatten(warm.x).astype(problem.layout.dtype)
    active, feasible = store.from_point(x)
    alike = jax.tree.structure(old) == jax.tree.structure(active) and all(
        (a.shape, a.dtype) == (b.shape, b.dtype)
        for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(active), strict=True)
    )
    if alike and not isinstance(store, BufferStore):
        # Any weights are feasible, so they serve where x itself has left the set.
        if old.point is None:
            unchanged = warm.memory.checksum == problem.checksum
            active = select(unchanged | ~feasible, old, active)
        feasible = jnp.bool_(True)
    elif alike and isinstance(store, BufferStore):
        # Atoms of another set would falsify the gap, and equal numbers do not prove an equal set.
        same = _usable(warm) & (warm.memory.checksum == problem.checksum)
        if _vouches(problem):
            same &= feasible & store.contains_atoms(old)
        else:
            calls += same
            same = when(same, lambda _: _answers_as_before(store, warm, x), same)
        active, feasible = select(same, old, active), feasible | same
    return select(_usable(warm), Start(x, active, feasible, calls), cold)


def with_memory(
    problem: Problem, warm: Solution, cold: Start, kept_x: Array, state: State
) -> State:
    """Reuse the earlier scale and, if this is the same unfinished run, its clock and threshold."""
    iterate, memory = refreshed(problem, state.iterate), warm.memory
    value, size, _ = _magnitude(problem, iterate.image, memory.clock)
    close = abs(value - warm.fun) + abs(size - memory.size) <= 64 * epsilon(size) * size
    same = close & (warm.status == Status.MAX_STEPS) & (memory.checksum == problem.checksum)

    # The tolerance must be no looser than a cold start's. Where that start is unknown, the scale
    # at least follows a problem that has become orders of magnitude smaller.
    shrinkage = jnp.minimum(safe_divide(10 * size, memory.size, 1), 1)
    reference = jnp.where(_usable(warm) & kept_x, finite_or_zero(memory.reference * shrinkage), 0)
    ceiling, calls = when(
        _usable(warm) & cold.feasible & ~same,
        lambda _: _cold_gap(problem, cold.active, iterate.image, reference),
        (jnp.full_like(size, jnp.inf), jnp.int32(0)),
    )

    def kept(earlier: Array, fresh: Array) -> Array:
        return jnp.where(same, earlier, fresh).astype(fresh.dtype)

    ledger = state.ledger._replace(
        reference=reference.astype(size.dtype),
        ceiling=jnp.fmin(ceiling, jnp.inf),
        oracle_calls=state.ledger.oracle_calls + calls,
        threshold=kept(memory.threshold, state.ledger.threshold),
        clock=kept(memory.clock, state.ledger.clock),
    )
    iterate = iterate._replace(
        rule_memory=kept(memory.rule, iterate.rule_memory),
        method_memory=kept(memory.method, iterate.method_memory),
    )
    return state._replace(iterate=iterate, ledger=ledger)


def _usable(warm: Solution) -> Array:
    return warm.status <= Status.STALLED


def _cold_gap(problem: Problem, cold: ActiveSet, warm: Image, enough: Array) -> tuple[Array, Array]:
    """The gap at a cold start, or a lower bound on it above `enough`; and the oracle calls."""
    model, store = problem.model, problem.store
    image = problem.image_of_start(store.point(cold))
    loss_grad = model.evaluate(image)[1]

    def exact(_: Array) -> Array:
        query = Query(None, jnp.int32(0), jnp.bool_(False))
        answer = store.call_oracle(cold, store.gradient(model, loss_grad), query)
        return Gaps.of(answer.scores, answer.active.weights).frank_wolfe + answer.error

    # The warm start is one of the points that the oracle could give, and it costs no gradient.
    bound = dot(loss_grad, loss_input(image) - loss_input(warm))
    call_oracle = ~((enough > 0) & (enough < bound))
    return when(call_oracle, exact, bound), call_oracle.astype(jnp.int32)


def _vouches(problem: Problem) -> bool:
    return jax.eval_shape(problem.domain._atoms().is_feasible, problem.layout.zeros()) is not None


def _answers_as_before(store: BufferStore, warm: Solution, x: Array) -> Array:
    """Whether the oracle, asked the earlier solve's last question, gives the same gap."""
    gradient = warm.memory.gradient
    if gradient is None:
        return jnp.bool_(False)
    query = Query(None, warm.memory.clock, jnp.bool_(True))
    answer = store.call_oracle(warm.active_set, store.layout.unflatten(gradient), query)
    least = jnp.min(answer.scores)
    gap = dot(gradient, x) - least + answer.error
    margin = feasibility_tol(x) * (dot(abs(gradient), abs(x)) + abs(least))
    return answer.consistent & (abs(gap - warm.gap) < margin)


def _magnitude(problem: Problem, image: Image, clock: Array) -> tuple[Array, Array, Array]:
    """f, a size that scales with the problem, and the dual."""
    model = problem.model.at_step(clock)[0]
    value, loss_grad = model.evaluate(image)
    return value, abs(value) + dot(abs(loss_grad), abs(loss_input(image))), loss_grad
