"""The one loop that runs every method. It owns restarts, stopping, history and the certificate.

Steps update a cached image, which drifts, and a lazy or Krylov oracle may cut corners. So a run
that looks finished only pauses: the outer loop recomputes the image from x, and the verdict is
given on that fresh gradient and a certifying call of the oracle.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import Answer
from fwjax.history import History
from fwjax.methods.base import Gaps, Iterate, Step, StepKind, View, between
from fwjax.methods.wrappers import Plan
from fwjax.module import Record
from fwjax.numerics import epsilon, select, when
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.stopping import RUNNING, Limits, Progress, Status

MOST_DRIFT = 1000  # updates of a cached image between two refreshes


class Ledger(Record):
    """The scalars that a run keeps."""

    value: Array
    gap: Array
    lower_bound: Array
    reference: Array  # the gap at the start
    threshold: Array  # the gap at which the current round ends
    steps: Array
    clock: Array  # the steps, with those of the run that this one continues
    restarts: Array
    progress: Progress


class State(Record):
    iterate: Iterate
    ledger: Ledger
    oracle_calls: Array
    status: Array
    paused: Array
    certify: Array  # the run looked finished, so the next survey must be exact
    history: History | None


class Survey(NamedTuple):
    """The gradient and the oracle at one iterate."""

    iterate: Iterate
    value: Array
    dual: Array
    gaps: Gaps
    gap: Array  # the Frank-Wolfe gap, with the errors of inexact oracles added
    asked: Array  # the oracle was called
    exact: Array  # ... and its error is a proven bound
    sound: Array


def run(problem: Problem, plan: Plan, limits: Limits, state: State) -> State:
    def running(state: State) -> Array:
        return state.status == RUNNING

    def stepping(state: State) -> Array:
        return running(state) & ~state.paused

    def stretch(state: State) -> State:
        due = running(state) & (state.iterate.drift > 0)
        iterate = when(due, lambda old: refreshed(problem, old), state.iterate)
        state = state._replace(iterate=iterate, paused=jnp.zeros_like(state.paused))
        return lax.while_loop(
            stepping, lambda s: _turn(problem, plan, limits, s, stepping(s)), state
        )

    return lax.while_loop(running, stretch, state)


def refreshed(problem: Problem, iterate: Iterate) -> Iterate:
    image = problem.model.lift(problem.store.point(iterate.active))
    return iterate._replace(image=image, drift=jnp.zeros_like(iterate.drift))


def _turn(problem: Problem, plan: Plan, limits: Limits, state: State, live: Array) -> State:
    """Survey the iterate, then end, pause or step. `live` is false for finished `vmap` instances."""
    model, model_error = problem.model.at_step(state.ledger.clock)
    problem = dataclasses.replace(problem, model=model)
    survey = _survey(problem, plan, limits, state, live)
    survey = survey._replace(gap=survey.gap + model_error)
    ledger = _booked(plan, state.ledger, survey)
    view = View(
        survey.iterate,
        survey.gaps,
        survey.value,
        jnp.maximum(ledger.lower_bound, survey.value - survey.gap),
        ledger.clock,
        None if plan.gamma is None else ledger.threshold,
        limits.tolerance(ledger.reference),
        ledger.reference,
    )

    verdict = _verdict(problem, plan, limits, ledger, survey, view, live)
    ending = verdict != RUNNING
    final = ending & survey.exact & (survey.iterate.drift == 0)
    paused = ~final & (ending | (survey.iterate.drift > MOST_DRIFT))
    moving = live & ~ending & ~paused

    rest = Step(survey.iterate, jnp.zeros_like(survey.value), jnp.int32(StepKind.NONE))
    step = when(moving, lambda _: plan.method._advance(problem, view), rest)

    oracle_calls = state.oracle_calls + survey.asked
    history = state.history
    if history is not None:
        history = history._recorded(
            step=ledger.steps,
            fun=survey.value,
            gap=jnp.where(survey.asked, survey.gap, jnp.nan),
            strong_gap=jnp.where(survey.asked, survey.gaps.strong, jnp.nan),
            lower_bound=ledger.lower_bound,
            step_size=step.size,
            kind=step.kind,
            restarts=ledger.restarts,
            oracle_calls=oracle_calls,
        )
    stepped = ledger._replace(
        steps=ledger.steps + 1, clock=ledger.clock + 1, progress=ledger.progress.stepped(step.size)
    )
    # After a pause the same iterate is surveyed again, so nothing is booked yet.
    ledger = select(paused, state.ledger, select(moving, stepped, ledger))
    status = jnp.where(final, verdict, RUNNING)
    return State(step.iterate, ledger, oracle_calls, status, paused, ending, history)


def _survey(problem: Problem, plan: Plan, limits: Limits, state: State, live: Array) -> Survey:
    store, ledger, active = problem.store, state.ledger, state.iterate.active
    value, dual = problem.model.evaluate(state.iterate.image)
    gradient = store.gradient(problem.model, dual)
    certify = state.certify | (ledger.steps >= limits.max_steps)
    query = Query(None, ledger.clock, certify)
    if plan.lazy and store.caches_oracle:
        scores = store.scores(active, gradient)
        known = Gaps.of(scores, active.weights)
        # If the stored atoms alone keep the round going, the oracle has nothing to decide.
        enough = plan.method._measure(known) > ledger.threshold
        asked = live & (certify | ~enough)
        cached = Answer(active, scores, known.toward, jnp.zeros_like(value), jnp.bool_(True))
        answer = when(asked, lambda old: store.ask(old.active, gradient, query), cached)
    else:
        asked, answer = jnp.bool_(True), store.ask(active, gradient, query)
    gaps = Gaps.of(answer.scores, answer.active.weights)
    exact = asked & certify if problem.domain._estimates_error else asked
    iterate = state.iterate._replace(active=answer.active)
    gap = gaps.frank_wolfe + answer.error
    return Survey(iterate, value, dual, gaps, gap, asked, exact, answer.sound)


def _booked(plan: Plan, ledger: Ledger, survey: Survey) -> Ledger:
    """The ledger with this survey in it: the bound, the progress and perhaps a restart."""
    value, gap = survey.value, survey.gap
    reference = jnp.where(ledger.clock == 0, jnp.maximum(ledger.reference, gap), ledger.reference)
    bound = value - gap - survey.iterate.drift * epsilon(gap) * (abs(value) + reference)
    better = survey.exact & survey.sound & (bound > ledger.lower_bound) & (bound < jnp.inf)
    ledger = ledger._replace(
        value=value,
        gap=gap,
        reference=reference,
        lower_bound=jnp.where(better, bound, ledger.lower_bound),
        progress=ledger.progress.after(value, gap),
    )
    if plan.gamma is None:
        return ledger
    # Algorithm 2: a round ends when its gap reaches the threshold, and the next aims e^−γ lower.
    measure = plan.method._measure(survey.gaps)
    reached = survey.asked & (measure <= ledger.threshold)
    restarts = ledger.restarts + (reached & (ledger.threshold < jnp.inf) & (ledger.threshold > 0))
    threshold = jnp.where(reached, plan.shrink(restarts) * measure, ledger.threshold)
    return ledger._replace(restarts=restarts, threshold=threshold)


def _verdict(
    problem: Problem,
    plan: Plan,
    limits: Limits,
    ledger: Ledger,
    survey: Survey,
    view: View,
    live: Array,
) -> Array:
    """The status that this survey calls for, if it is to be trusted."""

    def estimate_noise(_: Array) -> Array:
        move = between(problem, view, view.gaps.toward, view.gaps.away, gain=True, lose=False)
        noise = problem.model.rounding(survey.iterate.image, survey.dual, move.change)
        return jnp.where(noise < jnp.inf, noise, 0)

    progress, method = ledger.progress, plan.method
    doubt = live & progress.in_doubt(method, ledger.steps)
    noise = when(doubt, estimate_noise, jnp.zeros_like(survey.gap))
    only_noise, stalled = progress.diagnosis(method, ledger.steps, survey.value, survey.gap, noise)
    spent = ledger.steps >= limits.max_steps
    if plan.max_restarts is not None:
        spent |= ledger.restarts >= plan.max_restarts

    verdict = jnp.int32(RUNNING)
    for condition, status in (  # later rows win
        (spent, Status.MAX_STEPS),
        (stalled | only_noise, Status.STALLED),
        ((survey.gap <= view.tolerance) | (only_noise & limits.accepts_noise), Status.CONVERGED),
        (~survey.sound, Status.INVALID_INPUT),
        (~(jnp.isfinite(survey.value) & jnp.isfinite(survey.gap)), Status.NON_FINITE),
    ):
        verdict = jnp.where(condition, int(status), verdict)
    return verdict
