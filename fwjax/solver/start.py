"""The first state of a run: from `x0`, from the set's own start, or from an earlier solution."""

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import finite_or_zero
from fwjax._support.sharding import varying
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.api.solution import Solution
from fwjax.api.warm_start import Start, inherited, with_memory
from fwjax.methods.base import Iterate
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.driver import State
from fwjax.solver.history import History
from fwjax.solver.state import Ledger
from fwjax.solver.stopping import RUNNING, Progress, Status


def first_state(
    problem: Problem, x0: PyTree, warm: Solution | None, lower_bound: Array, rows: int, valid: Array
) -> State:
    layout, store = problem.layout, problem.store
    x = flatten(problem.domain._start(layout.zeros()) if x0 is None else x0).astype(layout.dtype)
    x = varying(x, layout.axes)
    valid &= jnp.all(jnp.isfinite(x))
    cold = Start(x, *store.from_point(x), jnp.int32(0))
    x, active, feasible, calls = cold if warm is None else inherited(problem, warm, cold)

    # The start of a numbered set is feasible, and leaving the pre-start out saves compiling it.
    if x0 is not None or warm is not None or not isinstance(store, NumberedStore):
        calls += valid & ~feasible
        active = when(valid & ~feasible, lambda old: _pre_start(problem, old, x), active)

    zero = jnp.zeros((), layout.dtype)
    image = problem.zero_image()
    # The driver computes the image, unless it is that of the origin.
    drift = jnp.any(store.point(active) != 0).astype(layout.dtype)
    ledger = Ledger(
        value=zero + jnp.nan,
        gap=zero + jnp.nan,
        lower_bound=lower_bound,
        reference=zero,
        ceiling=None,
        threshold=zero + jnp.inf,
        steps=jnp.int32(0),
        clock=jnp.int32(0),
        restarts=jnp.int32(0),
        oracle_calls=calls,
        progress=Progress.none(layout.dtype),
        status=jnp.where(valid, RUNNING, int(Status.INVALID_INPUT)).astype(jnp.int32),
        moving=jnp.bool_(False),
        certify=jnp.bool_(False),
        doubt=feasible & (x0 is not None or warm is not None),  # it may be the optimum already
    )
    history = History._empty(rows, layout.dtype) if rows else None
    state = State(Iterate(active, image, drift, zero, zero), ledger, zero + jnp.nan, history)
    return state if warm is None else with_memory(problem, warm, cold, feasible, state)


def continued_state(problem: Problem, previous: Solution, state: State) -> State:
    """The state at which `previous` stopped. The problem must be the same."""
    memory, iterate = previous.memory, state.iterate
    iterate = Iterate(
        previous.active_set, iterate.image, iterate.drift + 1, memory.rule, memory.method
    )
    ledger = state.ledger._replace(
        lower_bound=previous.lower_bound,
        reference=memory.reference,
        threshold=memory.threshold,
        steps=previous.steps,
        clock=memory.clock,
        restarts=previous.restarts,
        oracle_calls=previous.oracle_calls,
        progress=memory.progress,
        doubt=jnp.bool_(True),
    )
    return state._replace(iterate=iterate, ledger=ledger, history=previous.history)


def _pre_start(problem: Problem, active: ActiveSet, x: Array) -> ActiveSet:
    """Freund and Grigas's pre-start step: go to the oracle's answer for the gradient at `x`."""
    model, store = problem.model, problem.store
    gradient = store.gradient(model, finite_or_zero(model.evaluate(problem.image_of_start(x))[1]))
    answer = store.call_oracle(active, gradient, Query(None, jnp.int32(0), jnp.bool_(False)))
    return store.at_vertex(answer.active, answer.vertex)
