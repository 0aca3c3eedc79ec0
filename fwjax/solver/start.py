"""The first state of a run, from `x0` or from a start that the solver picks."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.carried import restored
from fwjax._support.control import when
from fwjax._support.numerics import finite_or_zero
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import Start
from fwjax.methods.base import Method
from fwjax.methods.view import Iterate
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.multipliers import first_duals
from fwjax.solver.restarts import Round
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status
from fwjax.terms.lagrangian import Lagrangian


def first_state(problem: Problem, method: Method, start: Start, valid: Array) -> SolverState:
    """The state at `start`, or at a point that replaces it if it is not feasible.

    Unless the arguments are `valid`, the run has ended already.
    """
    layout, geometry = problem.layout, problem.geometry
    valid &= jnp.all(jnp.isfinite(start.x))
    active, oracle_calls = start.active, start.oracle_calls
    if start.feasible is not True:
        needs_pre_start = valid & ~jnp.asarray(start.feasible)
        active = when(needs_pre_start, lambda old: _pre_start(problem, old, start.x), active)
        oracle_calls += needs_pre_start
    is_callers = jnp.asarray(start.feasible & start.given)
    if not problem.model.facts.defined_everywhere:
        active = _with_finite_value(problem, active, valid & ~is_callers)

    x, zero = geometry.point(active), jnp.zeros((), layout.dtype)
    terms = problem.model.terms if isinstance(problem.model, Lagrangian) else ()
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
        may_be_far=None,
        is_refuted=~jnp.all(jnp.array([term.is_convex for term in terms], bool)),
        duals=first_duals(problem.model, x),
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
    model, geometry = problem.model, problem.geometry
    gradient = geometry.gradient(
        model, finite_or_zero(model.evaluate(problem.image_of_start(x))[1])
    )
    result = geometry.call_oracle(active, gradient, Query(None, jnp.int32(0), jnp.bool_(False)))
    return geometry.at_vertex(result.active, result.vertex)


def _with_finite_value(problem: Problem, active: ActiveSet, may_replace: Array) -> ActiveSet:
    """Move to the centre of the set if f or its gradient is not finite here, as at log 0."""
    model, geometry = problem.model, problem.geometry
    if not problem.has_centre:
        return active

    def is_non_finite(_: Array) -> Array:
        x = geometry.point(active)
        value, loss_grad = model.evaluate(model.image_of(x))
        # With this factor the test also catches a gradient so large that the gap would overflow.
        width = 2 * jnp.maximum(jnp.max(abs(x)), 1)
        return ~jnp.isfinite(value + width * jnp.sum(abs(model.gradient(loss_grad))))

    return when(when(may_replace, is_non_finite, may_replace), geometry.at_centre, active)
