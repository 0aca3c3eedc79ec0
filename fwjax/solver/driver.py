"""The one loop that runs every method. It owns restarts, stopping, history and the certificate.

Steps update a cached image, which drifts, and a lazy or Krylov oracle may cut corners. So a run
that looks finished only pauses: the outer loop recomputes the image from x, and the verdict is
given on that fresh gradient and a certifying call of the oracle.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, when
from fwjax._support.module import Record
from fwjax._support.numerics import epsilon, finite_or_zero
from fwjax.active_set.base import OracleResult
from fwjax.methods.base import Gaps, Iterate, Step, StepKind, View, between
from fwjax.methods.wrappers import Plan
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.history import History
from fwjax.solver.state import Figures, Ledger, booked
from fwjax.solver.stopping import RUNNING, Limits


class State(Record):
    iterate: Iterate
    ledger: Ledger
    last_size: Array
    history: History | None


def run(problem: Problem, plan: Plan, limits: Limits, state: State) -> State:
    def running(state: State) -> Array:
        return state.ledger.status == RUNNING

    def stretch(state: State) -> State:
        due = running(state) & (state.iterate.drift > 0)
        iterate = when(due, lambda old: refreshed(problem, old), state.iterate)
        state = state._replace(iterate=iterate, ledger=state.ledger._replace(moving=running(state)))
        return loop(lambda s: s.ledger.moving, lambda s: _turn(problem, plan, limits, s), state)

    return loop(running, stretch, state)


def refreshed(problem: Problem, iterate: Iterate) -> Iterate:
    image = problem.model.image_of(problem.store.point(iterate.active))
    return iterate._replace(image=image, drift=jnp.zeros_like(iterate.drift))


def _turn(problem: Problem, plan: Plan, limits: Limits, state: State) -> State:
    """Survey the iterate, then end, pause or step."""
    model, model_error = problem.model.at_step(state.ledger.clock)
    problem = dataclasses.replace(problem, model=model)
    iterate, gaps, seen, loss_grad = _survey(problem, plan, state)
    seen = seen._replace(gap=seen.gap + model_error)
    here, ledger = booked(
        plan,
        limits,
        state.ledger,
        seen,
        lambda here: _judge(
            problem, plan, limits, iterate, gaps, loss_grad, state.ledger.moving, here
        ),
    )

    view = View(
        iterate=iterate,
        gaps=gaps,
        value=seen.value,
        lower_bound=jnp.maximum(here.lower_bound, seen.value - seen.gap),
        step=here.clock,
        threshold=None if plan.gamma is None else here.threshold,
        tolerance=limits.tolerance(here.reference, abs(seen.value)),
        reference=here.reference,
        idle=here.progress.idle,
        live=state.ledger.moving & ledger.moving,
    )
    rest = Step(iterate, jnp.full_like(seen.value, jnp.nan), jnp.int32(StepKind.NONE))
    step = when(view.live, lambda _: plan.method._advance(problem, view), rest)

    history = state.history
    if history is not None:
        history = history._recorded(
            step=here.steps,
            fun=seen.value,
            gap=jnp.where(seen.asked, seen.gap, jnp.nan),
            strong_gap=jnp.where(seen.asked, gaps.strong, jnp.nan),
            lower_bound=here.lower_bound,
            step_size=jnp.where(view.live, step.size, 0),
            kind=step.kind,
            restarts=here.restarts,
            oracle_calls=here.oracle_calls,
        )
    return State(step.iterate, ledger, step.size, history)


def _survey(problem: Problem, plan: Plan, state: State) -> tuple[Iterate, Gaps, Figures]:
    """The gradient and the oracle at the iterate."""
    model, store, ledger, active = problem.model, problem.store, state.ledger, state.iterate.active
    live = ledger.moving  # under `vmap`, instances that have stopped come through here too
    value, loss_grad = model.evaluate(state.iterate.image)
    gradient, query = store.gradient(model, loss_grad), Query(None, ledger.clock, ledger.certify)
    if plan.lazy and store.caches_oracle:
        scores = store.scores(active, gradient)
        known = Gaps.of(scores, active.weights)
        # If the stored atoms alone keep the round going, the oracle has nothing to decide.
        enough = plan.method._measure(known) > ledger.threshold
        asked = live & (ledger.certify | ~enough)
        cached = OracleResult(active, scores, known.toward, jnp.zeros_like(value), jnp.bool_(True))
        answer = when(asked, lambda old: store.call_oracle(old.active, gradient, query), cached)
    else:
        asked, answer = jnp.bool_(True), store.call_oracle(active, gradient, query)
    gaps = Gaps.of(answer.scores, answer.active.weights)
    iterate = state.iterate._replace(active=answer.active)

    figures = Figures(
        value=value,
        gap=gaps.frank_wolfe + answer.error,
        measure=plan.method._measure(gaps),
        drift=iterate.drift,
        last_size=state.last_size,
        asked=asked,
        exact=asked & ledger.certify if problem.store.estimates_error else asked,
        sound=answer.consistent,
    )
    return iterate, gaps, figures, loss_grad


def _judge(problem, plan, limits, iterate, gaps, loss_grad, live, ledger):
    from fwjax.solver import accuracy
    from fwjax.solver.stopping import ACCURACY, MOST_DOUBT

    model, value, gap = problem.model, ledger.value, ledger.gap
    size = jnp.maximum(jnp.maximum(value - gap, -value), 0)
    small = gap <= limits.tolerance(ledger.reference, size)
    reduced = gap <= limits.start_tolerance(ledger.reference)
    count = jnp.where(ledger.doubt, ledger.progress.stall_count(plan.method, ledger.steps), 0)
    stalled = count >= MOST_DOUBT

    def closer(_):
        change = between(problem, iterate, gaps.toward, gaps.away, gain=True, lose=False).change
        noise = finite_or_zero(model.slope_error(iterate.image, loss_grad, change))
        factor = (1 << jnp.clip(count - 1, 0, 6)).astype(noise.dtype)
        only_noise = ledger.doubt & (gap <= noise * factor)
        level = accuracy.zero_level(
            problem, iterate, loss_grad, change, limits.zero_share, ledger.reference
        )
        level += (
            jnp.sqrt(2 * abs(value)) * jnp.sqrt(level) * (2 * epsilon(value) / limits.zero_share)
        )
        level += 2 * accuracy.rounding_of_value(model, iterate.image, value, loss_grad)
        zero = accuracy.is_about_zero(model, iterate.image, change, value, gap, level)
        floor = only_noise | stalled
        target = jnp.maximum(ACCURACY / 2 * limits.usual_rtol * abs(value), level)
        trusted = (
            stalled & plan.method._second_order & isinstance(problem.store, accuracy.NumberedStore)
        )
        passed, calls, active = when(
            live & floor & ~zero & (gap > target),
            lambda _: accuracy.is_optimal_to_rounding(
                problem, iterate, ledger.clock, target, trusted
            ),
            (jnp.bool_(False), jnp.int32(0), iterate.active),
        )
        accurate = zero | passed | (floor & (gap <= target))
        explained = only_noise | passed | (stalled & (gap <= epsilon(gap) * abs(value)))
        solved = accurate & (reduced | (explained & limits.accepts_noise))
        return solved, stalled | (only_noise & accurate), calls, active

    solved, ended, calls, active = when(
        live & ~small & (reduced | ledger.doubt),
        closer,
        (small, stalled, jnp.int32(0), iterate.active),
    )
    return solved, ended, calls
