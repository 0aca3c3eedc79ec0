"""The loop that runs every method: evaluate the iterate, judge the run, take a step.

A step updates the image instead of recomputing it, so the image drifts by rounding. A lazy or
iterative oracle may also be inexact. So a run that looks finished only pauses. The image is then
recomputed from x and the oracle is asked for a proven answer, and only that evaluation can end it.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import any_in_batch, loop, select, when
from fwjax._support.module import PyTree
from fwjax._support.numerics import epsilon
from fwjax._support.rare import omissions
from fwjax.geometry.base import OracleResult
from fwjax.geometry.gaps import Gaps
from fwjax.methods.base import Method
from fwjax.methods.view import Iterate, Step, StepKind, View
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import OpenEnds, Query
from fwjax.solver.multipliers import after_step, as_stated, with_next_round
from fwjax.solver.restarts import Plan
from fwjax.solver.restoration import after_restoration, restore_feasibility
from fwjax.solver.state import RUNNING, Evaluated, Evaluation, SolverState, Tally
from fwjax.solver.stopping import (
    Limits,
    Status,
    known_height,
    needs_verdict,
    status_of,
    step_tolerance,
)
from fwjax.solver.unbounded import falls_without_bound, reach_at
from fwjax.solver.value_checks import checked

MAX_DRIFT = 1000  # first-order updates of the image, after which it is recomputed


@dataclasses.dataclass(frozen=True)
class Driver:
    """Pure functions from one state to the next, for one problem, method and tolerance."""

    problem: Problem
    plan: Plan
    limits: Limits

    def run(self, state: SolverState, until: Array | None = None) -> SolverState:
        """Iterate until the run ends. The outer loop turns once for each pause.

        Given `until`, it returns at about that step. Going on from there changes no iterate.
        """

        def has_time(state: SolverState) -> Array | bool:
            return True if until is None else state.steps < until

        def iteration(state: SolverState) -> SolverState:
            current, is_event = self._next_event(state, lambda _: False, until)
            state = when(is_event, lambda _: self.step(*self.judge(current)), current.state)
            return _halted_if_incomplete(state)

        def until_pause(state: SolverState) -> SolverState:
            running = state.status == RUNNING
            state = self._with_fresh_image(state, running & ~state.stepping)
            state = state._replace(stepping=running)
            return loop(lambda s: s.stepping & has_time(s), iteration, state)

        return loop(lambda s: (s.status == RUNNING) & has_time(s), until_pause, state)

    def run_until(
        self, start: Evaluated, is_done: Callable[[SolverState], Array] | None = None
    ) -> Evaluated:
        """The iterations of `run`, stopped between an evaluation and its step once `is_done`.

        Without `is_done` no step is taken, and only the iterate is evaluated.
        """

        def pending(current: Evaluated) -> Array:
            done = True if is_done is None else is_done(current.state)
            return (current.state.status == RUNNING) & ~(current.state.stepping & done)

        def iteration(current: Evaluated) -> Evaluated:
            state, live = current.state, pending(current)
            if is_done is not None:
                state = state._replace(stepping=state.stepping & live)
                state = self.step(state, current.evaluation)
            state = self._with_fresh_image(state, live & ~state.stepping)._replace(stepping=live)
            return self.judge(self._next_event(state, is_done)[0])

        return loop(pending, iteration, start)

    def _next_event(
        self, state: SolverState, is_done: Callable | None, until: Array | None = None
    ) -> tuple[Evaluated, Array | bool]:
        """The next evaluation that `judge` must see or that `is_done`; and true, if before `until`.

        A first-order method steps on till then, in a loop that holds no branch: on a GPU, each
        would be a wait for the host. Beside any other method's step, the branches cost little.
        """
        if is_done is None or not self.plan.method._is_first_order:
            return self.evaluate(state), True
        live = state.stepping

        def iteration(last: tuple[Evaluated, Array]) -> tuple[Evaluated, Array]:
            state, evaluation = self.evaluate(last[0].state)
            is_event = needs_verdict(self.plan, self.limits, state, evaluation) | is_done(state)
            is_event |= state.iterate.drift > MAX_DRIFT
            is_event = any_in_batch(live & is_event) | ~any_in_batch(live)
            state = state._replace(stepping=live & ~is_event, certify=state.certify & is_event)
            state = self.step(state, evaluation, _by_selection)
            return Evaluated(state._replace(stepping=live), evaluation), is_event

        def running(last: tuple[Evaluated, Array]) -> Array:
            return ~last[1] & (until is None or last[0].state.steps < until)

        end, is_event = loop(running, iteration, (self.unevaluated(state), jnp.bool_(False)))
        return end, until is None or is_event

    def unevaluated(self, state: SolverState) -> Evaluated:
        has_reach = self._open_ends is not None and self.problem.model.facts.has_hessian
        return Evaluated.blank(state, has_reach, self.problem.layout.vector())

    @property
    def _open_ends(self) -> OpenEnds | None:
        """The methods that take no Newton steps have refused an unbounded set by now."""
        return self.problem.open_ends if self.plan.method._takes_newton_steps else None

    def evaluate(self, state: SolverState) -> Evaluated:
        """Evaluate f and the oracle at the iterate, and take in what they say.

        Under `vmap`, instances that have stopped come through here too. For them `state.stepping`
        is false, so that they skip the costly branches, and the loop discards their results.
        """
        model, model_error = self._model_at(state)
        iterate, x = state.iterate, self.problem.geometry.point(state.iterate.active)
        value, loss_grad = model.evaluate(iterate.image)
        ends = self._open_ends
        reach = reach_at(ends, model, x, iterate.image)
        problem = self._problem_at(state, reach)
        if reach is not None:
            state = state._replace(
                iterate=iterate._replace(active=problem.geometry.rebased(iterate.active, x))
            )
        result, called = self._call_oracle(
            problem, state, problem.geometry.gradient(model, loss_grad)
        )
        gaps, consistent = Gaps.of(result.scores, result.active.weights), result.consistent
        if ends is not None and problem.geometry.caches_oracle:
            consistent |= ends.exist  # an atom from the box around an earlier x may be better
        gap = gaps.frank_wolfe + result.error + model_error
        evaluation = Evaluation(
            value=value,
            decrease=state.progress.value - value,
            height=known_height(model, self.plan.method, iterate.image, value, loss_grad),
            loss_grad=loss_grad,
            gaps=gaps,
            gap=gap,
            called_oracle=called,
            gap_is_proven=called & state.certify if problem.geometry.estimates_error else called,
            oracle_is_consistent=consistent,
            reach=reach,
            falls_without_bound=falls_without_bound(ends, model, x, iterate.image, value),
            merged_atoms=jnp.asarray(result.merged_atoms),
            earlier=Tally.of(state),
            stated=None if state.duals is None else as_stated(model, iterate.image, value, gap),
        )
        state = state._replace(iterate=state.iterate._replace(active=result.active))
        return Evaluated(self._tallied(state, evaluation), evaluation)

    def judge(self, current: Evaluated) -> Evaluated:
        """Decide whether to step, pause or end."""
        state, evaluation = current
        problem = self._problem_at(state, evaluation.reach)
        status, oracle_calls = status_of(problem, self.plan, self.limits, state, evaluation)
        looks_finished = status != RUNNING
        state, status, projected = restore_feasibility(problem.geometry, state, status)

        # That projection moves x and not its image, as does a merger of two atoms.
        has_moved = looks_finished & (projected | evaluation.merged_atoms)
        drift = jnp.maximum(state.iterate.drift, has_moved)
        ends = looks_finished & evaluation.gap_is_proven & (drift == 0)
        pauses = ~ends & (looks_finished | (drift > MAX_DRIFT))
        # After a pause the same iterate is evaluated again, so this evaluation must not count.
        tally = select(pauses, evaluation.earlier, Tally.of(state))
        tally = tally._replace(progress=after_restoration(tally.progress, state, projected))
        new = state._replace(
            **tally._asdict(),
            iterate=state.iterate._replace(drift=drift),
            oracle_calls=state.oracle_calls + oracle_calls,
            status=jnp.where(ends, status, RUNNING),
            stepping=state.stepping & ~looks_finished & ~pauses,
            certify=looks_finished,
        )
        has_ended = state.stepping & ends & (status <= Status.STALLED)
        new = checked(problem, self._open_ends, new, evaluation, has_ended)
        if state.duals is not None:
            whole = self._problem_at(state, None)
            new = with_next_round(
                whole, self.plan.method, self.limits, new, evaluation, state.stepping
            )
        return Evaluated(new, evaluation)

    def step(
        self, state: SolverState, evaluation: Evaluation, only_if: Callable = when
    ) -> SolverState:
        """Let the method take its step, if one is due, and add a row to the history."""
        view = View(
            value=evaluation.value,
            gaps=evaluation.gaps,
            step=state.total_steps,
            threshold=None if self.plan.gamma is None else state.round.threshold,
            lower_bound=jnp.maximum(state.lower_bound, evaluation.value - evaluation.gap),
            problem=self._problem_at(state, evaluation.reach, is_damped=True),
            iterate=state.iterate,
            loss_grad=evaluation.loss_grad,
            tolerance=step_tolerance(self.limits, state, evaluation),
            first_gap=state.first_gap,
            idle_steps=state.progress.idle,
            is_at_start=state.steps == 0,
            stepping=state.stepping,
        )
        no_size = jnp.full_like(evaluation.value, jnp.nan)
        no_step = Step(state.iterate, no_size, jnp.int32(StepKind.NONE), jnp.int32(0))
        step, method_state = only_if(
            state.stepping,
            lambda _: _checked_update(self.plan.method, view, state.method_state),
            (no_step, state.method_state),
        )
        history = state.history
        if history is not None:
            history = history._recorded(
                step=state.steps,
                fun=evaluation.shown.value,
                gap=jnp.where(evaluation.called_oracle, evaluation.shown.gap, jnp.nan),
                strong_gap=jnp.where(evaluation.called_oracle, evaluation.gaps.strong, jnp.nan),
                lower_bound=state.lower_bound,
                step_size=jnp.where(state.stepping, step.size, 0),
                kind=step.kind,
                restarts=state.round.restarts,
                oracle_calls=state.oracle_calls,
            )
        steps = state.steps + state.stepping
        return state._replace(
            iterate=step.iterate,
            method_state=method_state,
            history=history,
            duals=None if state.duals is None else after_step(state.duals, step.size),
            progress=state.progress.after_step(step.size),
            steps=steps,
            total_steps=state.total_steps + state.stepping,
            oracle_calls=state.oracle_calls + step.oracle_calls,
            certify=state.certify | (steps >= self.limits.max_steps),
        )

    def accepts_set(self) -> Array | bool:
        """Whether the set is valid, and compact unless f has a Hessian to scale the box by."""
        has_hessian = self.problem.model.facts.has_hessian
        return self.problem.geometry.is_valid() & (has_hessian or self.problem.is_bounded)

    def in_round(self, state: SolverState, is_damped: bool = False) -> "Driver":
        """This driver, for the smooth problem that the multipliers of `state` give."""
        if (duals := state.duals) is None:
            return self
        damping = duals.damping if is_damped else None
        problem = self.problem.with_duals(duals.estimates, duals.weights, damping)
        return dataclasses.replace(self, problem=problem)

    def _problem_at(
        self, state: SolverState, reach: Array | None, is_damped: bool = False
    ) -> Problem:
        """The problem at this step: an inexact objective changes, and so does an unbounded set."""
        problem = self.problem.within(self.problem.geometry.point(state.iterate.active), reach)
        return dataclasses.replace(problem, model=self._model_at(state, is_damped)[0])

    def _model_at(self, state: SolverState, is_damped: bool = False) -> tuple[Model, Array | float]:
        """The model for this step, and what its inexactness adds to the gap."""
        model, error = self.in_round(state, is_damped).problem.model.at_step(state.total_steps)
        return (model if state.inward is None else model.from_inside(state.inward)), error

    def _with_fresh_image(self, state: SolverState, wanted: Array) -> SolverState:
        due = wanted & (state.iterate.drift > 0)
        iterate = when(due, lambda old: with_fresh_image(self.problem, old), state.iterate)
        return state._replace(iterate=iterate)

    def _call_oracle(
        self, problem: Problem, state: SolverState, gradient: PyTree
    ) -> tuple[OracleResult, Array]:
        """The oracle's result, and whether it was really called, which a lazy method may avoid."""
        geometry, active = problem.geometry, state.iterate.active
        query = Query(None, state.total_steps, state.certify)
        if not (self.plan.lazy and geometry.caches_oracle):
            return geometry.call_oracle(active, gradient, query), jnp.bool_(True)
        scores = geometry.scores(active, gradient)
        gaps = Gaps.of(scores, active.weights)
        # If the stored atoms alone show a gap above the threshold, the round goes on in any case.
        round_goes_on = self.plan.method.restart_gap(gaps) > state.round.threshold
        needed = state.stepping & (state.certify | ~round_goes_on)
        stored = OracleResult(
            active, scores, gaps.toward, 0 * state.first_gap, jnp.bool_(True), jnp.bool_(False)
        )
        return when(
            needed, lambda old: geometry.call_oracle(old.active, gradient, query), stored
        ), needed

    def _tallied(self, state: SolverState, evaluation: Evaluation) -> SolverState:
        """`state` with the bounds, the restart scheme and the progress after this evaluation."""
        value, gap, first_gap = evaluation.value, evaluation.gap, state.first_gap
        first_gap = jnp.where(state.total_steps == 0, jnp.maximum(first_gap, gap), first_gap)
        if state.max_first_gap is not None:
            first_gap = jnp.minimum(first_gap, state.max_first_gap)
        bound = value - gap - state.iterate.drift * epsilon(gap) * (abs(value) + first_gap)
        is_valid = evaluation.gap_is_proven & evaluation.oracle_is_consistent & (bound < jnp.inf)
        is_valid &= self.problem.is_bounded  # or else the gap covers only a part of the set
        is_valid &= ~state.is_refuted
        restart_gap = self.plan.method.restart_gap(evaluation.gaps)
        progress = state.progress.after_evaluation(value, gap)
        return state._replace(
            value=value,
            gap=gap,
            first_gap=first_gap,
            lower_bound=jnp.where(is_valid & (bound > state.lower_bound), bound, state.lower_bound),
            round=self.plan.next_round(state.round, restart_gap, evaluation.called_oracle),
            progress=progress,
            check_rounding=progress.may_be_stalling(self.plan.method),
            oracle_calls=state.oracle_calls + evaluation.called_oracle,
        )


def _by_selection(condition: Array, update: Callable, value: PyTree) -> PyTree:
    return select(condition, update(value), value)


def _halted_if_incomplete(state: SolverState) -> SolverState:
    """A run that has needed a path which is not compiled must stop. The host will repeat it."""
    if (own := omissions()) is None:
        return state
    is_whole = own.needed == 0
    return state._replace(
        status=jnp.where(is_whole, state.status, int(Status.MAX_STEPS)),
        stepping=state.stepping & is_whole,
    )


def with_fresh_image(problem: Problem, iterate: Iterate) -> Iterate:
    image = problem.model.image_of(problem.geometry.point(iterate.active))
    return iterate._replace(image=image, drift=jnp.zeros_like(iterate.drift))


def _checked_update(method: Method, view: View, state: PyTree) -> tuple[Step, PyTree]:
    """`method.update`, with errors that name what a user's method did wrong."""
    result, name = method.update(view, state), f"{type(method).__name__}.update"
    if not (type(result) is tuple and len(result) == 2 and isinstance(result[0], Step)):
        raise TypeError(f"{name} must return a pair: the result of view.move, and the next state")
    step, next_state = result
    got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (next_state, state))
    if got != wanted:
        raise TypeError(f"{name} returned a state of shapes {got}, but init gave {wanted}")

    def in_dtype_of(new: Array, old: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(new), jnp.inexact) > jnp.issubdtype(
            old.dtype, jnp.inexact
        ):
            raise TypeError(f"{name} returned floats in its state where init gave {old.dtype}")
        return jnp.asarray(new, old.dtype)

    return step, jax.tree.map(in_dtype_of, next_state, state)
