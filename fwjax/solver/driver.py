"""The loop that runs every method: evaluate the iterate, update the state, take a step.

A step updates the image instead of recomputing it, so the image drifts by rounding. A lazy or
iterative oracle may also be inexact. So a run that looks finished only pauses. The image is then
recomputed from x and the oracle is asked for a proven answer, and only that evaluation can end it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select, when
from fwjax._support.module import PyTree
from fwjax._support.numerics import epsilon
from fwjax.active_set.base import OracleResult
from fwjax.methods.base import Method
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import Iterate, Step, StepKind, View
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.restarts import Plan
from fwjax.solver.restoration import restore_feasibility
from fwjax.solver.state import RUNNING, Evaluation, SolverState
from fwjax.solver.stopping import Limits, Status, known_height, status_of, step_tolerance
from fwjax.solver.unbounded import falls_without_bound, reach_at
from fwjax.solver.value_checks import checked

MAX_DRIFT = 1000  # updates of the image, after which it is recomputed in any case


class Evaluated(NamedTuple):
    """A state, with the evaluation of its iterate."""

    state: SolverState
    evaluation: Evaluation


@dataclasses.dataclass(frozen=True)
class Driver:
    """Pure functions from one state to the next, for one problem, method and tolerance."""

    problem: Problem
    plan: Plan
    limits: Limits

    def run(self, state: SolverState) -> SolverState:
        """Iterate until the run ends. The outer loop turns once for each pause."""

        def until_pause(state: SolverState) -> SolverState:
            running = state.status == RUNNING
            state = self._with_fresh_image(state, running)._replace(stepping=running)
            return loop(lambda s: s.stepping, lambda s: self.step(*self.evaluate(s)), state)

        return loop(lambda state: state.status == RUNNING, until_pause, state)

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
                state = self.step(
                    state._replace(stepping=state.stepping & live), current.evaluation
                )
            state = self._with_fresh_image(state, live & ~state.stepping)
            return self.evaluate(state._replace(stepping=live))

        return loop(pending, iteration, start)

    def evaluate(self, state: SolverState) -> Evaluated:
        """Evaluate f and the oracle at the iterate, and decide whether to step, pause or end.

        Under `vmap`, instances that have stopped come through here too. For them `state.stepping`
        is false, so that they skip the costly branches, and the loop discards their results.
        """
        model, model_error = self._model_at(state)
        iterate, x = state.iterate, self.problem.store.point(state.iterate.active)
        value, loss_grad = model.evaluate(iterate.image)
        # The other methods have refused an unbounded set by now.
        ends = self.problem.open_ends if self.plan.method._takes_newton_steps else None
        reach = reach_at(ends, model, x, iterate.image)
        problem = self._problem_at(state, reach)
        if reach is not None and problem.store.numbering is not None:  # the vertices have moved
            state = state._replace(iterate=iterate._replace(active=problem.store.from_point(x)[0]))
        result, called = self._call_oracle(problem, state, problem.store.gradient(model, loss_grad))
        gaps, consistent = Gaps.of(result.scores, result.active.weights), result.consistent
        if ends is not None and problem.store.caches_oracle:
            consistent |= ends.exist  # an atom from the box around an earlier x may be better
        evaluation = Evaluation(
            value=value,
            decrease=state.progress.value - value,
            height=known_height(model, self.plan.method, iterate.image, value, loss_grad),
            loss_grad=loss_grad,
            gaps=gaps,
            gap=gaps.frank_wolfe + result.error + model_error,
            called_oracle=called,
            gap_is_proven=called & state.certify if problem.store.estimates_error else called,
            oracle_is_consistent=consistent,
            reach=reach,
            falls_without_bound=falls_without_bound(ends, model, x, iterate.image, value),
        )
        before, after = state.iterate.active.weights, result.active.weights
        merged_atoms = problem.store.numbering is None and jnp.any((before > 0) & (after == 0))
        state = state._replace(iterate=state.iterate._replace(active=result.active))
        new = self._update_state(problem, state, evaluation, merged_atoms)
        has_ended = state.stepping & (new.status != RUNNING) & (new.status <= Status.STALLED)
        return Evaluated(checked(problem, ends, new, evaluation, has_ended), evaluation)

    def step(self, state: SolverState, evaluation: Evaluation) -> SolverState:
        """Let the method take its step, if one is due, and add a row to the history."""
        view = View(
            value=evaluation.value,
            gaps=evaluation.gaps,
            step=state.total_steps,
            threshold=None if self.plan.gamma is None else state.round.threshold,
            lower_bound=jnp.maximum(state.lower_bound, evaluation.value - evaluation.gap),
            problem=self._problem_at(state, evaluation.reach),
            iterate=state.iterate,
            loss_grad=evaluation.loss_grad,
            tolerance=step_tolerance(self.limits, state, evaluation),
            first_gap=state.first_gap,
            idle_steps=state.progress.idle,
            is_at_start=state.steps == 0,
            stepping=state.stepping,
            is_unbounded=None
            if evaluation.reach is None
            else ~jnp.asarray(self.problem.is_bounded),
        )
        no_size = jnp.full_like(evaluation.value, jnp.nan)
        no_step = Step(state.iterate, no_size, jnp.int32(StepKind.NONE), jnp.int32(0))
        step, method_state = when(
            state.stepping,
            lambda _: _checked_update(self.plan.method, view, state.method_state),
            (no_step, state.method_state),
        )
        history = state.history
        if history is not None:
            history = history._recorded(
                step=state.steps,
                fun=evaluation.value,
                gap=jnp.where(evaluation.called_oracle, evaluation.gap, jnp.nan),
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
            progress=state.progress.after_step(step.size),
            steps=steps,
            total_steps=state.total_steps + state.stepping,
            oracle_calls=state.oracle_calls + step.oracle_calls,
            certify=state.certify | (steps >= self.limits.max_steps),
        )

    def accepts_set(self) -> Array | bool:
        """Whether the set is valid, and compact unless f has a Hessian to scale the box by."""
        has_hessian = self.problem.model.facts.has_hessian
        return self.problem.store.is_valid() & (has_hessian or self.problem.is_bounded)

    def _problem_at(self, state: SolverState, reach: Array | None) -> Problem:
        """The problem at this step: an inexact objective changes, and so does an unbounded set."""
        problem = self.problem.within(self.problem.store.point(state.iterate.active), reach)
        return dataclasses.replace(problem, model=self._model_at(state)[0])

    def _model_at(self, state: SolverState) -> tuple[Model, Array | float]:
        """The model for this step, and what its inexactness adds to the gap."""
        model, error = self.problem.model.at_step(state.total_steps)
        return (model if state.inward is None else model.from_inside(state.inward)), error

    def _with_fresh_image(self, state: SolverState, wanted: Array) -> SolverState:
        due = wanted & (state.iterate.drift > 0)
        iterate = when(due, lambda old: with_fresh_image(self.problem, old), state.iterate)
        return state._replace(iterate=iterate)

    def _call_oracle(
        self, problem: Problem, state: SolverState, gradient: PyTree
    ) -> tuple[OracleResult, Array]:
        """The oracle's result, and whether it was really called, which a lazy method may avoid."""
        store, active = problem.store, state.iterate.active
        query = Query(None, state.total_steps, state.certify)
        if not (self.plan.lazy and store.caches_oracle):
            return store.call_oracle(active, gradient, query), jnp.bool_(True)
        scores = store.scores(active, gradient)
        gaps = Gaps.of(scores, active.weights)
        # If the stored atoms alone show a gap above the threshold, the round goes on in any case.
        round_goes_on = self.plan.method.restart_gap(gaps) > state.round.threshold
        needed = state.stepping & (state.certify | ~round_goes_on)
        stored = OracleResult(active, scores, gaps.toward, 0 * state.first_gap, jnp.bool_(True))
        return when(
            needed, lambda old: store.call_oracle(old.active, gradient, query), stored
        ), needed

    def _update_state(
        self, problem: Problem, old: SolverState, evaluation: Evaluation, merged_atoms: Array | bool
    ) -> SolverState:
        """Take in an evaluation: the bounds, the restart scheme, and then the stopping rule."""
        value, gap, drift = evaluation.value, evaluation.gap, old.iterate.drift
        first_gap = jnp.where(old.total_steps == 0, jnp.maximum(old.first_gap, gap), old.first_gap)
        if old.max_first_gap is not None:
            first_gap = jnp.minimum(first_gap, old.max_first_gap)
        bound = value - gap - drift * epsilon(gap) * (abs(value) + first_gap)
        is_valid = evaluation.gap_is_proven & evaluation.oracle_is_consistent & (bound < jnp.inf)
        is_valid &= self.problem.is_bounded  # or else the gap covers only a part of the set
        is_valid &= ~old.is_refuted
        restart_gap = self.plan.method.restart_gap(evaluation.gaps)
        progress = old.progress.after_evaluation(value, gap)
        changes = {
            "value": value,
            "gap": gap,
            "first_gap": first_gap,
            "lower_bound": jnp.where(is_valid & (bound > old.lower_bound), bound, old.lower_bound),
            "round": self.plan.next_round(old.round, restart_gap, evaluation.called_oracle),
            "progress": progress,
        }
        new = old._replace(**changes)
        status, oracle_calls = status_of(problem, self.plan, self.limits, new, evaluation)
        changes["check_rounding"] = progress.may_be_stalling(self.plan.method)

        looks_finished = status != RUNNING
        old, status, projected = restore_feasibility(problem.store, old, status)
        # That projection moves x and not its image. So does, by rounding, a full buffer that
        # merges two atoms to make room.
        drift = jnp.maximum(drift, looks_finished & (projected | merged_atoms))
        ends = looks_finished & evaluation.gap_is_proven & (drift == 0)
        pauses = ~ends & (looks_finished | (drift > MAX_DRIFT))
        # After a pause the same iterate is evaluated again, so this evaluation must not count.
        unchanged = {name: getattr(old, name) for name in changes}
        return old._replace(
            **select(pauses, unchanged, changes),
            iterate=old.iterate._replace(drift=drift),
            oracle_calls=old.oracle_calls + evaluation.called_oracle + oracle_calls,
            status=jnp.where(ends, status, RUNNING),
            stepping=old.stepping & ~looks_finished & ~pauses,
            certify=looks_finished,
        )


def with_fresh_image(problem: Problem, iterate: Iterate) -> Iterate:
    image = problem.model.image_of(problem.store.point(iterate.active))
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
