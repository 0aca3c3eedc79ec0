"""The rounds of the method of multipliers.

The driver minimises the augmented Lagrangian as it would any f. Once its gap is small beside what
new multipliers would gain, a round ends: they are updated, and a term whose residual falls too
slowly gets more weight. A run ends only if the driver's own rule is met, and every term is too.
"""

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.methods.base import Method
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.solver.convexity import is_refuted
from fwjax.solver.residuals import Measure, are_met, extent_of, measured
from fwjax.solver.separation import are_apart
from fwjax.solver.state import RUNNING, Duals, Evaluation, Progress, SolverState, Stated
from fwjax.solver.stopping import Limits, Status
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.scales import scales_at

INEXACTNESS = 0.1  # a round ends once the gap is this share of what the update would gain
WANTED_FALL = 0.1  # of a residual in one round, or else its weight grows
NEW_LOW = 0.9  # of the least value so far
MAX_IDLE_ROUNDS = 12  # without a new low, after which a run has stalled
SLOW_ROUND = 8  # after so many steps, and each time that they double, the weights are checked
STALE = 100  # times what the scales at x call for
MAX_SOFTENINGS = 4  # after a stall
FIRST_DAMPING = 0.01


def first_duals(model: Model, variables: Array) -> Duals | None:
    if not (isinstance(model, Lagrangian) and model.terms):
        return None
    x = model.point(variables)
    units, weights = scales_at(model, x)
    zero = jnp.zeros_like(x[0])
    unknown = jnp.full_like(zero, jnp.inf, shape=len(weights))
    return Duals(
        estimates=tuple(map(jnp.zeros_like, weights)),
        weights=weights,
        damping=zero + FIRST_DAMPING,
        growth=jnp.ones_like(unknown),
        start=x,
        units=units,
        extent=zero,
        gain=zero,
        first_step=jnp.int32(-1),
        residuals=unknown,
        least_residuals=unknown,
        least_gap=zero + jnp.inf,
        idle=jnp.int32(0),
        softenings=jnp.int32(0),
        are_apart=jnp.bool_(False),
    )


def after_step(duals: Duals, size: Array) -> Duals:
    """The model does not see the kinks ahead, so it is damped by how far it has overshot them.

    That is the method of Levenberg and Marquardt. `size` is NaN if no step was taken.
    """
    factor = jnp.where(size >= 1, 0.1, jnp.clip(0.5 / size, 0.5, 100))
    damping = jnp.clip(duals.damping * factor, epsilon(size), 1)
    return duals._replace(damping=jnp.where(size > 0, damping, duals.damping))


def as_stated(model: Model, image: Array, value: Array, gap: Array) -> Stated:
    assert isinstance(model, Lagrangian)
    updates = model.updates(image)
    gains = (dot(term.weights * own.residual, own.residual) for term, _, own in updates)
    gain, slack = sum(gains, jnp.zeros_like(gap)), sum(t.slack(u, own) for t, u, own in updates)
    return Stated(value + gain / 2 + slack, jnp.maximum(gap + slack, 0), gain)


def with_next_round(
    problem: Problem,
    method: Method,
    limits: Limits,
    state: SolverState,
    evaluation: Evaluation,
    was_stepping: Array,
) -> SolverState:
    """`state` as it has been judged; or, if only its round has ended, the start of the next."""
    assert state.duals is not None and evaluation.stated is not None
    duals, gain = state.duals, evaluation.stated.gain
    if evaluation.reach is not None:
        has_run_away = was_stepping & ~problem.is_bounded & _has_run_away(state, gain)
        state = select(has_run_away, _ended(state, Status.UNBOUNDED), state)
    steps, is_running = state.total_steps - duals.first_step, state.status == RUNNING
    is_slow = is_running & (steps >= SLOW_ROUND) & (steps & (steps - 1) == 0)
    is_excused = state.gap > jnp.maximum(gain, limits.tolerance(state.first_gap, abs(state.value)))
    state, is_softened = when(
        was_stepping & (is_slow | (_has_solved(state) & is_excused)),
        lambda old: _softened(problem, method, limits, old[0]),
        (state, jnp.bool_(False)),
    )
    # A residual that does not fall may show that the sets are apart, which takes an exact round.
    is_near = state.gap < INEXACTNESS ** (1 + duals.idle.astype(gain.dtype)) * gain
    # The gap may overstate the error by far, and updates that shrink so fast can do no harm.
    is_near |= gain < WANTED_FALL * duals.gain
    is_near &= evaluation.gap_is_proven | (state.total_steps != duals.first_step)
    return when(
        was_stepping & ~is_softened & (_has_solved(state) | (is_near & is_running)),
        lambda old: _after_round(problem, method, limits, old, evaluation),
        state,
    )


def _has_solved(state: SolverState) -> Array:
    return (state.status == Status.CONVERGED) | (state.status == Status.STALLED)


def _softened(
    problem: Problem, method: Method, limits: Limits, state: SolverState
) -> tuple[SolverState, Array]:
    """The round begun again, if its weights are so large that the terms are as hard as stated.

    They may have been chosen where x was tiny, or a term flat. A stall shows it too.
    """
    model, duals = problem.model, state.duals
    assert isinstance(model, Lagrangian) and duals is not None
    x = model.point(problem.geometry.point(state.iterate.active))
    pairs = list(zip(duals.weights, scales_at(model, x).weights, strict=True))
    is_stale = jnp.stack([jnp.max(old / fresh) for old, fresh in pairs]) > STALE * duals.growth
    has_stalled = (state.status == Status.STALLED) & (duals.softenings < MAX_SOFTENINGS)
    factor = jnp.where(has_stalled & ~jnp.any(is_stale), epsilon(x) ** 0.3, jnp.ones_like(x[0]))
    weights = (
        jnp.where(own, jnp.minimum(old, fresh), factor * old)
        for own, (old, fresh) in zip(is_stale, pairs, strict=True)
    )
    new = duals._replace(
        weights=tuple(weights),
        growth=jnp.where(is_stale, 1, duals.growth),
        gain=jnp.zeros_like(duals.gain),
        least_residuals=jnp.full_like(duals.residuals, jnp.inf),
        idle=jnp.zeros_like(duals.idle),
        softenings=duals.softenings + has_stalled,
    )
    is_softened = has_stalled | jnp.any(is_stale)
    return select(
        is_softened, _in_new_round(problem, method, limits, state, new), state
    ), is_softened


def _in_new_round(
    problem: Problem, method: Method, limits: Limits, state: SolverState, duals: Duals
) -> SolverState:
    return state._replace(
        duals=duals._replace(first_step=state.total_steps),
        method_state=method._first_state(problem, None),
        round=state.round._replace(threshold=jnp.full_like(state.gap, jnp.inf)),
        progress=Progress.at_start(state.gap.dtype),
        status=jnp.full_like(state.status, RUNNING),
        stepping=jnp.bool_(False),
        certify=state.steps >= limits.max_steps,
        check_rounding=jnp.bool_(False),
    )


def _has_run_away(state: SolverState, gain: Array) -> Array:
    """Whether x meets the terms at a value so low that the first gap is lost in its rounding."""
    eps, fall = epsilon(gain), -state.value
    return (state.first_gap < eps * jnp.minimum(fall, state.gap)) & (gain < eps**0.25 * fall)


def _ended(state: SolverState, status: Status) -> SolverState:
    return state._replace(status=jnp.full_like(state.status, status), stepping=jnp.bool_(False))


def _after_round(
    problem: Problem, method: Method, limits: Limits, state: SolverState, evaluation: Evaluation
) -> SolverState:
    model, duals = problem.model, state.duals
    assert isinstance(model, Lagrangian) and duals is not None and evaluation.stated is not None
    x, gain = model.point(problem.geometry.point(state.iterate.active)), evaluation.stated.gain
    updates = model.updates(state.iterate.image)
    measure = measured(updates, x, state, limits)
    is_met = are_met(measure, state, evaluation, limits)

    falls = safe_divide(measure.residual, duals.residuals)
    growth = jnp.where(is_met, 1, _growth(falls, measure))

    # A round that ends on the tolerance may be far from solved. Then its gap shows the progress.
    gap = jnp.where(state.status == Status.CONVERGED, state.gap, jnp.inf)
    has_new_low = jnp.any(~is_met & (measure.residual < NEW_LOW * duals.least_residuals))
    has_new_low |= gap < NEW_LOW * duals.least_gap
    is_in_doubt = jnp.any(~measure.is_feasible & (falls > 0.5)) & ~state.is_refuted
    is_empty = when(
        is_in_doubt,
        lambda _: are_apart(problem, state, evaluation, jnp.sum(measure.margin)),
        is_in_doubt,
    )
    if not all(term.is_affine for term in model.terms):
        refuted = when(
            ~state.is_refuted & (is_empty | (jnp.all(is_met) & _has_solved(state))),
            lambda _: is_refuted(problem, state, evaluation),
            state.is_refuted,
        )
        bound, is_empty = jnp.where(refuted, -jnp.inf, state.lower_bound), is_empty & ~refuted
        state = state._replace(is_refuted=refuted, lower_bound=bound)
    new = duals._replace(
        estimates=tuple(own.estimate for _, _, own in updates),
        weights=tuple(factor * own for factor, own in zip(growth, duals.weights, strict=True)),
        extent=jnp.maximum(extent_of(x, duals.units), duals.extent),
        growth=growth * duals.growth,
        gain=gain,
        residuals=measure.residual,
        least_residuals=jnp.minimum(measure.residual, duals.least_residuals),
        least_gap=jnp.minimum(gap, duals.least_gap),
        idle=jnp.where(has_new_low, 0, duals.idle + 1),
    )
    first_gap = jnp.maximum(state.first_gap, jnp.sum(measure.size))
    onward = _in_new_round(problem, method, limits, state._replace(first_gap=first_gap), new)
    empty = _ended(state, Status.INVALID_INPUT)._replace(duals=duals._replace(are_apart=is_empty))
    onward = select(new.idle > MAX_IDLE_ROUNDS, _ended(state, Status.STALLED), onward)
    return select(jnp.all(is_met), state, select(is_empty, empty, onward))


def _growth(falls: Array, measure: Measure) -> Array:
    """Of each weight, for as long as the multipliers keep a third of their digits."""
    most = safe_divide(epsilon(falls) ** (-2 / 3), measure.stiffness, jnp.inf)
    return jnp.clip(most, 1, jnp.clip(falls, WANTED_FALL, 1) / WANTED_FALL)
