"""The scalars of a run, and what each survey of an iterate means: a restart, or a verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select
from fwjax._support.module import Record
from fwjax._support.numerics import epsilon
from fwjax.methods.wrappers import Plan
from fwjax.solver.stopping import RUNNING, Limits, Progress, Status

MOST_DRIFT = 1000  # updates of a cached image between two refreshes


class Ledger(Record):
    value: Array
    gap: Array
    lower_bound: Array
    reference: Array  # the gap at the start
    ceiling: Array | None  # on the reference, after a warm start
    threshold: Array  # the gap at which the current round ends
    steps: Array
    clock: Array  # the steps, with those of the run that this one continues
    restarts: Array
    oracle_calls: Array
    progress: Progress
    status: Array
    moving: Array  # a step follows; if not, the run has ended or waits for a fresh image
    certify: Array  # the run may end at the next survey, which must therefore be exact
    doubt: Array  # the next survey is to estimate the gap's rounding error


class Figures(NamedTuple):
    """What a survey found."""

    value: Array
    gap: Array  # the Frank-Wolfe gap, with the errors of inexact oracles added
    measure: Array  # the gap that a restart cuts
    drift: Array
    last_size: Array  # of the step that led here; NaN if none did
    asked: Array  # the oracle was called
    exact: Array  # ... and its error is a proven bound
    sound: Array


def booked(plan: Plan, limits: Limits, old: Ledger, seen: Figures, judge) -> tuple[Ledger, Ledger]:
    """The ledger at the surveyed iterate, and the one to carry on with."""
    old = old._replace(
        oracle_calls=old.oracle_calls + seen.asked, progress=old.progress.stepped(seen.last_size)
    )
    here = _restarted(plan, _updated(old, seen), seen)
    solved, stalled, calls = judge(here)
    here = here._replace(oracle_calls=here.oracle_calls + calls)
    old = old._replace(oracle_calls=old.oracle_calls + calls)
    verdict = _verdict(plan, limits, here, seen, solved, stalled)
    ending = verdict != RUNNING
    final = ending & seen.exact & (seen.drift == 0)
    paused = ~final & (ending | (seen.drift > MOST_DRIFT))
    moving = ~ending & ~paused
    stepped = here._replace(
        steps=here.steps + moving,
        clock=here.clock + moving,
        doubt=here.progress.in_doubt(plan.method),
    )
    # After a pause the same iterate is surveyed again, so nothing is booked yet.
    carried = select(paused, old, stepped)
    return here, carried._replace(
        status=jnp.where(final, verdict, RUNNING),
        moving=moving,
        certify=ending | (carried.steps >= limits.max_steps),
    )


def _updated(ledger: Ledger, seen: Figures) -> Ledger:
    value, gap = seen.value, seen.gap
    reference = jnp.where(ledger.clock == 0, jnp.maximum(ledger.reference, gap), ledger.reference)
    if ledger.ceiling is not None:
        reference = jnp.minimum(reference, ledger.ceiling)
    bound = value - gap - seen.drift * epsilon(gap) * (abs(value) + reference)
    better = seen.exact & seen.sound & (bound > ledger.lower_bound) & (bound < jnp.inf)
    return ledger._replace(
        value=value,
        gap=gap,
        reference=reference,
        lower_bound=jnp.where(better, bound, ledger.lower_bound),
        progress=ledger.progress.after(value, gap),
    )


def _restarted(plan: Plan, ledger: Ledger, seen: Figures) -> Ledger:
    """Algorithm 2: a round ends when its gap reaches the threshold; the next aims e^−γ lower."""
    if plan.gamma is None:
        return ledger
    reached = seen.asked & (seen.measure <= ledger.threshold)
    restarts = ledger.restarts + (reached & (ledger.threshold < jnp.inf) & (ledger.threshold > 0))
    threshold = jnp.where(reached, plan.shrink(restarts) * seen.measure, ledger.threshold)
    return ledger._replace(restarts=restarts, threshold=threshold)


def _verdict(plan: Plan, limits: Limits, ledger: Ledger, seen: Figures, solved, stalled) -> Array:
    """The status that this survey calls for, if it is to be trusted."""
    spent = ledger.steps >= limits.max_steps
    if plan.max_restarts is not None:
        spent |= ledger.restarts >= plan.max_restarts

    verdict = jnp.int32(RUNNING)
    for condition, status in (  # later rows win
        (spent, Status.MAX_STEPS),
        (stalled, Status.STALLED),
        (solved, Status.CONVERGED),
        (~seen.sound, Status.INVALID_INPUT),
        (~(jnp.isfinite(seen.value) & jnp.isfinite(seen.gap)), Status.NON_FINITE),
    ):
        verdict = jnp.where(condition, int(status), verdict)
    return verdict
