"""The stopping rule: when a run has converged, stalled or failed.

A run converges once the gap is small both beside the first gap and beside |min f|:

    gap ≤ atol + rtol · min(first gap, 100 · |min f|).

The first gap alone would not do, as a far start or a loose set can make it any size. For |min f|
the rule uses the least that the certificate allows. In two cases no gap can meet the second part,
and other evidence takes its place: the minimum is zero (`zero_minimum.py`), or the gap is only the
rounding error of the gradient (`rounding.py`). And a caller who asks for a rough answer to a
well-scaled problem gets it from the first gap alone.

Where f may hold a constant, the gap must be as small beside its height too (`height.py`).
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import rarely, when
from fwjax._support.module import Record, static
from fwjax._support.numerics import epsilon, finite_or_zero
from fwjax._support.precision import given_dtype
from fwjax._support.rare import Rare
from fwjax.geometry.subproblems.base import FORCING_TERM
from fwjax.methods.base import Method
from fwjax.methods.view import direction_of
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.solver.height import height_of
from fwjax.solver.restarts import Plan
from fwjax.solver.rounding import RoundingEvidence, rounding_evidence
from fwjax.solver.state import MAX_STALL_COUNT, RUNNING, Evaluation, SolverState
from fwjax.solver.zero_minimum import is_about_zero, zero_level

VALUE_TOLERANCE = 100  # a converged f is within this many times rtol of its minimum, relatively
ROUGH = 30  # an rtol more than so many times the default asks for a rough answer
MAX_DOUBLINGS = 6  # of the estimate of the gap's rounding error
MAX_CURVATURE_RATIO = 1000  # between two variables of a well-scaled problem


class Status(enum.IntEnum):
    """How a run ended. `Solution.status` holds one of these integers for each instance.

    >>> fw.Status(int(fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex()).status)).name
    'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    UNBOUNDED = 5


def default_rtol(dtype: Any) -> float:
    # A traced 1e-5 has been rounded, and must still equal the default.
    return 1e-8 if given_dtype(dtype).itemsize > 4 else float(np.float32(1e-5))


class Limits(Record):
    rtol: Array
    atol: Array
    max_steps: Array
    has_own_rtol: bool = static()  # false where the caller left it at the default

    def tolerance(self, first_gap: Any, size_of_minimum: Any = jnp.inf) -> Array:
        """The gap at which a run has converged."""
        return self.atol + self.rtol * jnp.minimum(first_gap, VALUE_TOLERANCE * size_of_minimum)


def step_tolerance(limits: Limits, state: SolverState, evaluation: Evaluation) -> Array:
    """The gap that the next step should aim for."""
    usual = limits.tolerance(state.first_gap, abs(evaluation.value))
    if state.duals is not None:  # the residuals must fall too, even once the gap is small enough
        usual = jnp.minimum(usual, FORCING_TERM * evaluation.gap)
    stricter = jnp.minimum(usual, limits.tolerance(state.first_gap, evaluation.height))
    # The slope along x says nothing at a cold start, which is often the origin.
    return jnp.where((state.total_steps == 0) & (evaluation.gap > usual), usual, stricter)


def known_height(
    model: Model, method: Method, image: Image, value: Array, loss_grad: Array
) -> Array:
    """The height of f, or zero where it would cost more than a step. A built-in loss needs none."""
    if model.facts.convex or not method._takes_newton_steps:
        return jnp.full_like(value, jnp.inf if model.facts.convex else 0)
    return height_of(model, image, value, loss_grad, VALUE_TOLERANCE * default_rtol(value.dtype))


class _Convergence(NamedTuple):
    converged: Array
    stalled: Array
    oracle_calls: Array  # that it took to find out


def needs_verdict(plan: Plan, limits: Limits, state: SolverState, evaluation: Evaluation) -> Array:
    """False if `status_of` is sure to let the run go on."""
    is_sound = jnp.isfinite(state.value) & jnp.isfinite(state.gap) & evaluation.oracle_is_consistent
    may_end = _is_near_end(limits, state, evaluation) | _is_out_of_steps(plan, limits, state)
    return may_end | ~is_sound


def _is_near_end(limits: Limits, state: SolverState, evaluation: Evaluation) -> Array:
    return (state.gap <= limits.tolerance(state.first_gap)) | evaluation.earlier.check_rounding


def _is_out_of_steps(plan: Plan, limits: Limits, state: SolverState) -> Array:
    out_of_rounds = plan.max_restarts is not None and state.round.restarts >= plan.max_restarts
    return (state.steps >= limits.max_steps) | out_of_rounds


def status_of(
    problem: Problem, plan: Plan, limits: Limits, state: SolverState, evaluation: Evaluation
) -> tuple[Array, Array]:
    """The status that this evaluation calls for, and the oracle calls that it took to decide."""
    convergence = _convergence(problem, plan.method, limits, state, evaluation)
    status = jnp.int32(RUNNING)
    # A round takes a step however small its gap, or the residuals would seem to resist the update.
    may_end = state.duals is None or state.total_steps != state.duals.first_step
    for condition, outcome in (  # later rows win
        (_is_out_of_steps(plan, limits, state), Status.MAX_STEPS),
        (convergence.stalled & may_end, Status.STALLED),
        (convergence.converged & may_end, Status.CONVERGED),
        (evaluation.falls_without_bound, Status.UNBOUNDED),
        (~evaluation.oracle_is_consistent, Status.INVALID_INPUT),
        (~(jnp.isfinite(state.value) & jnp.isfinite(state.gap)), Status.NON_FINITE),
    ):
        status = jnp.where(condition, int(outcome), status)
    return status, convergence.oracle_calls


def _convergence(
    problem: Problem, method: Method, limits: Limits, state: SolverState, evaluation: Evaluation
) -> _Convergence:
    converged = _is_small_beside_minimum(limits, state, evaluation.height)
    facts, is_due = problem.model.facts, evaluation.earlier.check_rounding
    stall_count = jnp.where(is_due, state.progress.stall_count(method, state.steps), 0)

    # The other evidence costs several evaluations of f, so it is sought only near the end of a run.
    return rarely(
        Rare.ZERO_MINIMUM,
        state.stepping & ~converged & _is_near_end(limits, state, evaluation),
        lambda _: _by_other_evidence(problem, method, limits, state, evaluation, stall_count),
        _Convergence(converged, stall_count >= MAX_STALL_COUNT, jnp.int32(0)),
        # A first-order method lingers near the end, and the height of a plain f is often low.
        is_usual=not (method._takes_newton_steps and (facts.convex or facts.dense_hessian)),
    )


def _is_small_beside_minimum(limits: Limits, state: SolverState, height: Array) -> Array:
    # min f lies between value − gap and value, so it is at least this far from zero.
    size_of_minimum = jnp.maximum(jnp.maximum(state.value - state.gap, -state.value), 0)
    return state.gap <= limits.tolerance(state.first_gap, jnp.minimum(size_of_minimum, height))


def _by_other_evidence(
    problem: Problem,
    method: Method,
    limits: Limits,
    state: SolverState,
    evaluation: Evaluation,
    stall_count: Array,
) -> _Convergence:
    """Decide on a run whose gap is not small beside |min f|, or beside the height of f."""
    model, iterate, value, gap = problem.model, state.iterate, state.value, state.gap
    gaps, stalled = evaluation.gaps, stall_count >= MAX_STALL_COUNT
    to_vertex = direction_of(problem, iterate, gaps.toward, gaps.away, True, False).change

    # Has the gap stopped falling? Its rounding error is only estimated, so the longer nothing has
    # improved, the larger the multiple of that estimate which is put down to rounding.
    gap_error = finite_or_zero(model.slope_error(iterate.image, evaluation.loss_grad, to_vertex))
    multiple = (1 << jnp.clip(stall_count - 1, 0, MAX_DOUBLINGS)).astype(gap.dtype)
    gap_is_noise = evaluation.earlier.check_rounding & (gap <= multiple * gap_error)
    gap_stopped_falling = gap_is_noise | stalled
    usual_rtol, gap_fell_by_rtol = default_rtol(gap.dtype), gap <= limits.tolerance(state.first_gap)
    if method._takes_newton_steps:  # which cost more than the tests below, so do not wait for many
        gap_stopped_falling |= gap_fell_by_rtol & (evaluation.decrease <= usual_rtol * abs(value))

    # Is f accurate? An rtol below the default tightens only the test of the gap, not these tests.
    rtol = jnp.maximum(limits.rtol, usual_rtol)
    is_rough = limits.rtol > ROUGH * usual_rtol
    newton_stalled = stalled & method._takes_newton_steps
    level = zero_level(
        problem, state, evaluation.loss_grad, to_vertex, rtol, is_rough, newton_stalled
    )
    is_zero = is_about_zero(model, state, to_vertex, level)
    height = evaluation.height
    if not (model.facts.convex or method._takes_newton_steps):
        accuracy = VALUE_TOLERANCE * usual_rtol
        height = height_of(model, iterate.image, value, evaluation.loss_grad, accuracy)
        height = jnp.where(is_rough, jnp.inf, height)  # so many digits might take for ever
    # The estimates of rounding error are rough, so they get only half of the tolerance.
    share = VALUE_TOLERANCE / 2 * rtol
    target = jnp.maximum(share * jnp.minimum(abs(value), height), level)
    loosest = jnp.maximum(share * abs(value), level)
    # Once Newton steps have stalled, a gap that is tiny beside f will do whatever the height.
    tiny = VALUE_TOLERANCE * epsilon(gap) ** 0.5 * abs(value)
    height = jnp.where(newton_stalled & (gap <= tiny), jnp.inf, height)
    is_proven = _is_small_beside_minimum(limits, state, height)
    judge_gap = gap_stopped_falling & ~is_zero & (gap > target)
    # Terms that cancel can bring f near zero by chance. Those of a built-in loss have one sign.
    may_be_chance = is_zero & (not model.facts.convex)
    is_optimal, is_inconclusive, oracle_calls = rarely(
        Rare.ROUNDING,
        state.stepping & ~is_proven & (judge_gap | may_be_chance),
        lambda _: rounding_evidence(
            problem, method, state, to_vertex, (target, loosest), stalled, judge_gap
        ),
        RoundingEvidence(jnp.bool_(False), jnp.bool_(False), jnp.int32(0)),
    )
    is_zero &= ~is_inconclusive
    accurate = is_zero | is_proven | is_optimal | (gap_stopped_falling & (gap <= target))
    if limits.has_own_rtol:
        wants_rough_answer = state.stepping & gap_fell_by_rtol & ~accurate & is_rough
        accurate = when(wants_rough_answer, lambda _: _is_well_scaled(model, state), accurate)

    # The gap must still have fallen by rtol, unless rounding prevents that, as it does for a start
    # at the optimum. A caller who asked for more than the default is then told of a stall.
    is_rounding = gap_is_noise | is_optimal | (stalled & (gap <= epsilon(gap) * abs(value)))
    is_rounding |= newton_stalled
    rounding_explains_gap = is_rounding & (limits.rtol >= usual_rtol)
    converged = accurate & (gap_fell_by_rtol | rounding_explains_gap)
    # If f is accurate and the gap cannot fall further, more steps are of no use either way.
    return _Convergence(converged, stalled | (gap_is_noise & accurate), oracle_calls)


def _is_well_scaled(model: Model, state: SolverState) -> Array:
    """Whether rtol times the first gap is a meaningful tolerance for this problem.

    The variables must have similar curvatures, and the first gap must be of the order of xᵀ∇²f x.
    It is far larger after a far start or on a loose set, and far smaller on uncentred data.
    """
    if not model.facts.has_hessian:
        return jnp.bool_(False)
    hessian = model.hessian(state.iterate.image)
    diagonal, size = hessian.diagonal(), hessian.curvature(state.iterate.image)
    least = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf))
    is_even = jnp.max(diagonal) <= MAX_CURVATURE_RATIO * least
    return is_even & (size / 2 <= state.first_gap) & (state.first_gap <= VALUE_TOLERANCE * size)
