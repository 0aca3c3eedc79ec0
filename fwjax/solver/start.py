"""The first state of a run, from `x0` or from a start that the solver picks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.carried import restored
from fwjax._support.control import select, when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree, cast
from fwjax._support.numerics import finite_or_zero
from fwjax._support.sharding import varying
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.factored import FactoredStore
from fwjax.active_set.polyhedral import PolyhedralStore
from fwjax.methods.base import Method
from fwjax.methods.view import Iterate
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.restarts import Round
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status


class Start(NamedTuple):
    """A candidate for the first iterate."""

    x: Array
    active: ActiveSet
    feasible: Array | bool  # whether the set is known to contain x
    given: Array | bool  # whether it came from the caller
    oracle_calls: Array


def start_at(problem: Problem, x0: PyTree) -> Start:
    """`x0`, or the set's own start if that is None."""
    layout, store = problem.layout, problem.store
    if isinstance(store, FactoredStore):
        active = store.from_low_rank(varying(cast(x0, layout.dtype), layout.axes))
        return Start(store.point(active), active, True, True, jnp.int32(0))
    x = flatten(problem.domain._start(layout.zeros()) if x0 is None else x0).astype(layout.dtype)
    x = varying(x, layout.axes)
    active, feasible = store.from_point(x)
    # These sets' own starts are feasible. Saying so here saves compiling the pre-start step.
    is_known = x0 is None and (store.numbering is not None or _has_own_points(problem))
    return Start(x, active, True if is_known else feasible, x0 is not None, jnp.int32(0))


def _has_own_points(problem: Problem) -> bool:
    """Whether the set is polyhedral, and knows a start and a centre without a linear program."""
    on_host = problem.domain._projection(problem.layout.zeros()).on_host
    return isinstance(problem.store, PolyhedralStore) and not on_host


def first_state(problem: Problem, method: Method, start: Start, valid: Array) -> SolverState:
    """The state at `start`, or at a point that replaces it if it is not feasible.

    Unless the arguments are `valid`, the run has ended already.
    """
    layout, store = problem.layout, problem.store
    valid &= jnp.all(jnp.isfinite(start.x))
    active, oracle_calls = start.active, start.oracle_calls
    if start.feasible is not True:
        needs_pre_start = valid & ~jnp.asarray(start.feasible)
        active = when(needs_pre_start, lambda old: _pre_start(problem, old, start.x), active)
        oracle_calls += needs_pre_start
    is_callers = jnp.asarray(start.feasible & start.given)
    if not problem.model.facts.defined_everywhere:
        active = _with_finite_value(problem, active, valid & ~is_callers)

    x, zero = store.point(active), jnp.zeros((), layout.dtype)
    # The driver computes the image if it is marked as drifted. That of the origin is known.
    drift = jnp.any(x != 0).astype(layout.dtype)
    return SolverState(
        iterate=Iterate(active, problem.zero_image(), drift, zero),
        method_state=jax.tree.map(
            jnp.asarray, method._first_state(problem, restored(layout.unflatten(x)))
        ),
        history=None,
        value=zero + jnp.nan,
        gap=zero + jnp.nan,
        lower_bound=zero - jnp.inf,
        first_gap=zero,
        max_first_gap=None,
        round=Round(zero + jnp.inf, jnp.int32(0)),
        progress=Progress.at_start(layout.dtype),
        steps=jnp.int32(0),
        total_steps=jnp.int32(0),
        oracle_calls=oracle_calls,
        restorations=jnp.int32(0),
        is_refuted=jnp.bool_(False),
        inward=problem.zero_image() if problem.model.facts.slope_may_jump else None,
        status=jnp.where(valid, RUNNING, int(Status.INVALID_INPUT)).astype(jnp.int32),
        stepping=jnp.bool_(False),
        certify=jnp.bool_(False),
        check_rounding=is_callers,  # the caller's start may be the optimum already
    )


def _pre_start(problem: Problem, active: ActiveSet, x: Array) -> ActiveSet:
    """Go to the oracle's answer for the gradient at `x`.

    This is the pre-start step of Freund and Grigas, "New Analysis and Results for the Frank-Wolfe
    Method".
    """
    if problem.open_ends is not None:  # an entry with no vertex to go to stays where it is
        problem = problem.within(x, jnp.zeros_like(x))
    model, store = problem.model, problem.store
    gradient = store.gradient(model, finite_or_zero(model.evaluate(problem.image_of_start(x))[1]))
    result = store.call_oracle(active, gradient, Query(None, jnp.int32(0), jnp.bool_(False)))
    return store.at_vertex(result.active, result.vertex)


def _with_finite_value(problem: Problem, active: ActiveSet, may_replace: Array) -> ActiveSet:
    """Move to the centre of the set if f or its gradient is not finite here, as at log 0."""
    model, store, zeros = problem.model, problem.store, problem.layout.zeros()
    if jax.eval_shape(problem.domain._centre, zeros) is None:
        return active

    def is_non_finite(_: Array) -> Array:
        x = store.point(active)
        value, loss_grad = model.evaluate(model.image_of(x))
        # With this factor the test also catches a gradient so large that the gap would overflow.
        width = 2 * jnp.maximum(jnp.max(abs(x)), 1)
        return ~jnp.isfinite(value + width * jnp.sum(abs(model.gradient(loss_grad))))

    def at_centre(old: ActiveSet) -> ActiveSet:
        if isinstance(store, PolyhedralStore) and not _has_own_points(problem):
            x = store.point(old)
            return store.at(store.within(store.domain, x, abs(x) + 1).centre())
        centre = flatten(problem.domain._centre(zeros)).astype(problem.layout.dtype)
        new, has_weights = store.from_point(centre)
        if store.numbering is None:
            return select(jnp.all(jnp.isfinite(centre)), new, old)  # a linear program may fail
        # A hull cannot find the weights of a point. Equal weights give its centre.
        to_equal = 1 / old.weights.shape[1] - old.weights
        return select(has_weights, new, store.moved(old, to_equal, jnp.ones_like(centre[0])))

    return when(when(may_replace, is_non_finite, may_replace), at_centre, active)
