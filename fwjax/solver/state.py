"""The state of a run, and what is known about an iterate once it has been evaluated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree, Record
from fwjax.geometry.gaps import Gaps
from fwjax.methods.base import Method
from fwjax.methods.view import Iterate
from fwjax.objectives.images import Image, loss_input
from fwjax.problem import Problem
from fwjax.solver.history import History
from fwjax.solver.restarts import Round

RUNNING = -1  # the status of a run that has not ended
MAX_ZERO_STEPS = 4  # so many steps of size zero in a row are a stall
MAX_STALL_COUNT = 8


class Progress(Record):
    """The best values seen, and how long ago one of them was last improved."""

    value: Array
    gap: Array
    idle: Array  # how many steps in a row have improved neither
    stuck: Array  # how many of those steps in a row had size zero

    @classmethod
    def at_start(cls, dtype: Any) -> "Progress":
        return cls(jnp.array(jnp.inf, dtype), jnp.array(jnp.inf, dtype), jnp.int32(0), jnp.int32(0))

    def after_evaluation(self, value: Array, gap: Array) -> "Progress":
        improved = (value < self.value) | (gap < self.gap)
        return Progress(
            jnp.minimum(value, self.value),
            jnp.minimum(gap, self.gap),
            jnp.where(improved, 0, self.idle + 1),
            jnp.where(improved, 0, self.stuck),
        )

    def resumed(self) -> "Progress":
        """Before the last iterate is evaluated again, which must not look like a failed step."""
        return self._replace(value=jnp.where(self.idle == 0, jnp.inf, self.value))

    def after_step(self, size: Array) -> "Progress":
        """`size` is NaN if no step was taken."""
        return self._replace(stuck=jnp.where(size > 0, 0, self.stuck + (size == 0)))

    def may_be_stalling(self, method: Method) -> Array:
        """True each time that the method's patience runs out, and just before a stall."""
        out_of_patience = (self.idle > 0) & (self.idle % method.patience == 0)
        return out_of_patience | (self.stuck >= MAX_ZERO_STEPS - 1)

    def stall_count(self, method: Method, steps: Array) -> Array:
        """For how many periods nothing has improved. At `MAX_STALL_COUNT` the run has stalled.

        A period grows with the run of a first-order method, which improves ever more rarely.
        """
        period = method.patience + (0 if method._takes_newton_steps else steps // 16)
        periods = self.idle // period if method._may_stall else 0
        return jnp.where(self.stuck >= MAX_ZERO_STEPS, MAX_STALL_COUNT, periods)


class Tally(NamedTuple):
    """The part of the state that an evaluation changes, and that a pause takes back."""

    lower_bound: Array
    first_gap: Array
    round: Round
    progress: Progress
    check_rounding: Array

    @classmethod
    def of(cls, state: "SolverState") -> "Tally":
        return cls(*(getattr(state, name) for name in cls._fields))


class Duals(NamedTuple):
    """Where the method of multipliers stands; see `multipliers.py`."""

    estimates: tuple[Array, ...]  # y, for each term of the model
    weights: tuple[Array, ...]  # ρ
    damping: Array
    growth: Array  # of each term's weights, since they were taken from the scales
    start: Array  # x
    units: Array  # of the variables
    extent: Array  # the largest that x has been, in those
    gain: Array  # of the last update
    first_step: Array  # of this round, if an update has begun it
    residuals: Array  # of each term, after the last round
    least_residuals: Array
    least_gap: Array  # of the rounds that have met the tolerance
    idle: Array  # how many rounds in a row have lowered none of those
    softenings: Array  # how often a stall has lowered the weights
    are_apart: Array  # the sets have been proved not to meet


class Stated(NamedTuple):
    """The value and the gap with the terms as they were stated, and not smoothed."""

    value: Array
    gap: Array
    gain: Array  # about twice what an update of the multipliers would add to the value


class Evaluation(NamedTuple):
    """What f and the oracle say about one iterate."""

    value: Array
    decrease: Array  # of f, from the least value so far
    height: Array  # a size of f that no constant changes
    loss_grad: Array
    gaps: Gaps
    gap: Array  # the Frank-Wolfe gap, plus the errors of an inexact oracle or gradient
    called_oracle: Array  # if not, the method is lazy and the gaps are over the stored atoms only
    gap_is_proven: Array  # the oracle was called, and its error is a bound rather than an estimate
    oracle_is_consistent: Array  # none of its earlier answers beat this one
    reach: Array | None  # how far from x the gap looks, where the set is unbounded
    falls_without_bound: Array
    merged_atoms: Array  # a full buffer has done so to make room, which moves x by rounding
    earlier: Tally
    stated: Stated | None  # if there are multipliers

    @property
    def shown(self) -> "Evaluation | Stated":
        """What holds the value and the gap that a user sees."""
        return self if self.stated is None else self.stated


class SolverState(Record):
    """All that one iteration of the solver hands to the next."""

    iterate: Iterate
    method_state: PyTree
    history: History | None

    value: Array
    gap: Array
    lower_bound: Array
    first_gap: Array
    max_first_gap: Array | None  # after a warm start, the gap that a cold start would have had
    round: Round
    progress: Progress

    steps: Array
    total_steps: Array  # with those of an earlier run that this one continues
    oracle_calls: Array
    restorations: Array  # how often x has been projected back on the set
    may_be_far: Array | None  # the caller has given a start, not at 0; see `far_start.py`
    is_refuted: Array  # a value of f has shown that f is not convex
    # Which way to move each entry of the image before f is evaluated; see `value_checks.py`.
    inward: Array | None
    duals: Duals | None

    status: Array
    stepping: Array  # a step follows; if not, the run has ended or waits for a recomputed image
    certify: Array  # the run may end at the next evaluation, whose gap must therefore be proven
    check_rounding: Array  # the next evaluation tests whether the gap is only rounding error


class Evaluated(NamedTuple):
    """A state, with the evaluation of its iterate."""

    state: SolverState
    evaluation: Evaluation

    @classmethod
    def blank(cls, state: SolverState, has_reach: bool, x: Array) -> "Evaluated":
        """What a loop carries until its first evaluation."""
        nan, no = jnp.full_like(state.value, jnp.nan), jnp.bool_(False)
        zeros, zero = jnp.zeros_like(state.iterate.active.weights), jnp.zeros_like(nan)
        evaluation = Evaluation(
            value=nan,
            decrease=zero,
            height=zero,
            loss_grad=jnp.zeros_like(loss_input(state.iterate.image)),
            gaps=Gaps(zeros, zeros, jnp.int32(0), zero, zero),
            gap=nan,
            called_oracle=no,
            gap_is_proven=no,
            oracle_is_consistent=no,
            reach=jnp.zeros_like(x) if has_reach else None,
            falls_without_bound=no,
            merged_atoms=no,
            earlier=Tally.of(state),
            stated=None if state.duals is None else Stated(nan, nan, zero),
        )
        return cls(state, evaluation)


def going_on(state: SolverState) -> SolverState:
    """An ended run resumes with a new evaluation, and without the bounds that it had found."""
    return state._replace(
        status=jnp.full_like(state.status, RUNNING),
        lower_bound=jnp.full_like(state.lower_bound, -jnp.inf),
        progress=Progress.at_start(state.gap.dtype),
    )


def to_vertex(problem: Problem, state: SolverState, evaluation: Evaluation) -> Image:
    """The image of the way from x to the oracle's last answer."""
    geometry, active = problem.geometry, state.iterate.active
    change = geometry.answer(active, evaluation.gaps.toward) - geometry.point(active)
    return problem.model.image_of(change, exact=False)
