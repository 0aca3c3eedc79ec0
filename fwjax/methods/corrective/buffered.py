"""Which corrective step to take on a set whose atoms are stored in a buffer.

Projected steps come first, if the set has them. They slow down as f becomes ill-conditioned. Newton
steps on a small x do not. Nor do those in the atoms' weights, which gain one atom at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.cpu import sequential_vmap
from fwjax._support.numerics import epsilon
from fwjax.active_set.base import one_hot
from fwjax.active_set.buffer import BufferStore
from fwjax.methods.corrective.cached import cached_step
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.newton import Correction, forced
from fwjax.methods.corrective.overflow import Overflow, larger_slots, overflow_step
from fwjax.methods.corrective.projected import ProjectedStep, solves_exactly
from fwjax.methods.corrective.state import CorrectiveState
from fwjax.methods.view import View
from fwjax.problem import Problem, projector_for
from fwjax.sets.projector import Projector
from fwjax.steps import StepRule

MAX_IDLE_STEPS = 2  # without progress, after which the atoms count as having failed
MIN_STEPS = 64  # before a run counts as slow
MAX_CHEAP_STEPS = 16  # projected steps suffice for a model that is not ill-conditioned
MAX_COSTLY_STEPS = 256  # on a model so ill-conditioned that its iterations run out
PLAIN_GAIN = 0.99  # for convex f, no step gains more than the gap


class Outcome(NamedTuple):
    correction: Correction
    has_drifted: Array  # whether its image has
    oracle_calls: Array
    state: CorrectiveState


def uses_cache(problem: Problem) -> bool:
    """Whether the atoms do the usual steps, and have more entries than the buffer has slots."""
    store, facts = problem.store, problem.model.facts
    if not (isinstance(store, BufferStore) and facts.has_hessian):
        return False
    projector = projector_for(problem.model, problem.domain, problem.layout)
    return problem.layout.size >= store.shape[1] and not (projector and projector.is_cheap)


class BufferStep:
    """`on_weights` optimises all the weights without a cache, and says if the image has drifted."""

    def __init__(self, view: View, rule: StepRule, on_weights: Callable) -> None:
        store = view.problem.store
        assert isinstance(store, BufferStore)
        self.view, self.rule, self.on_weights = view, rule, on_weights
        self.store, self.model, self.slots = store, view.problem.model, store.shape[1]
        self.inaccurate = view.gaps.frank_wolfe > epsilon(view.value) ** 0.5 * abs(view.value)
        self.is_idle = self.inaccurate & (view.idle_steps == MAX_IDLE_STEPS)

    def take(self, start: Correction, state: CorrectiveState) -> Outcome:
        outcome = Outcome(start, jnp.bool_(False), jnp.int32(0), state)
        if self.model.facts.convex:
            return self._corrective_step(outcome)
        outcome = when(~state.is_curved, self._plain_step, outcome)
        return when(outcome.state.is_curved, self._corrective_step, outcome)

    def _plain_step(self, old: Outcome) -> Outcome:
        """Go to the oracle's vertex if that gains about the whole gap, as it does for concave f."""
        view, start = self.view, old.correction
        active = start.active._replace(weights=one_hot(view.gaps.toward, view.gaps.weights))
        image = self.model.image_of(self.store.point(active))
        value, loss_grad = self.model.evaluate(image)
        suffices = view.value - value > PLAIN_GAIN * view.gaps.frank_wolfe
        suffices &= jnp.all(jnp.isfinite(loss_grad))
        moved = start._replace(active=active, image=image, size=jnp.ones_like(start.size))
        state = old.state._replace(is_curved=~suffices)
        return old._replace(correction=select(suffices, moved, start), state=state)

    def _corrective_step(self, outcome: Outcome) -> Outcome:
        view, state = self.view, outcome.state
        projector = projector_for(self.model, view.problem.domain, view.problem.layout)
        if projector is None:
            return self._with_atoms(outcome)

        if projector.is_cheap and solves_exactly(view.problem):
            return self._without_atoms(outcome, projector)

        state = self._with_failures(state, projector)
        projection_failed, atoms_failed = state.projection_failed, state.atoms_failed

        def with_projection(old: Outcome) -> Outcome:
            step = ProjectedStep(view, projector, old.correction, is_exact=False)
            end = step.take(self.rule, is_last_resort=projection_failed)
            return old._replace(correction=end, has_drifted=jnp.bool_(False))

        # Once the last resort has stopped helping too, the run is left to end without it.
        should_give_up = view.idle_steps >= 2 * MAX_IDLE_STEPS
        should_give_up |= state.exceeded_budget & (view.step >= MAX_COSTLY_STEPS)
        projects = ~projection_failed | (atoms_failed & ~should_give_up)
        outcome = outcome._replace(state=state)
        outcome = when(projection_failed & view.stepping, self._with_atoms, outcome)
        return when(projects & view.stepping, with_projection, outcome)

    def _without_atoms(self, old: Outcome, projector: Projector) -> Outcome:
        view, state = self.view, old.state
        has_failed = state.projection_failed | state.exceeded_budget
        has_failed |= (view.idle_steps > 0) | (view.step >= MAX_CHEAP_STEPS)
        step = ProjectedStep(view, projector, old.correction, is_exact=True)
        end = step.take(self.rule, is_last_resort=has_failed)
        return old._replace(correction=end, state=state._replace(projection_failed=has_failed))

    def _with_failures(self, state: CorrectiveState, projector: Projector) -> CorrectiveState:
        view = self.view
        # By now there has been time to replace every atom twice.
        is_slow = self.inaccurate & (view.step >= max(2 * self.slots, MIN_STEPS))
        projection_failed = state.projection_failed | state.exceeded_budget | is_slow
        projection_failed |= (self.inaccurate & (view.idle_steps > 0)) | (not projector.is_cheap)
        atoms_failed = state.atoms_failed | (projector.is_scaled & (self.is_idle | is_slow))
        # The atoms cannot do it alone if they are too few for a basis, or lie far out.
        if projector.is_cheap and self.slots <= view.problem.layout.size:
            atoms_failed |= projection_failed
        if view.is_unbounded is not None:
            atoms_failed |= view.is_unbounded & projection_failed
        return state._replace(atoms_failed=atoms_failed, projection_failed=projection_failed)

    def _with_atoms(self, old: Outcome) -> Outcome:
        if old.state.cache is None:
            end, has_drifted = self.on_weights(old.correction)
            new = old._replace(correction=end, has_drifted=jnp.bool_(has_drifted))
        else:
            new = self._with_cache(old)
        # Where x is much smaller than the atoms, in all or only some coordinates, their combination
        # loses its digits. Storing x itself as the only atom restores them.
        store, end = self.store, new.correction
        active = when(self.is_idle, lambda own: store.from_point(store.point(own))[0], end.active)
        return new._replace(correction=end._replace(active=active))

    def _with_cache(self, old: Outcome) -> Outcome:
        view, cache = self.view, old.state.cache
        assert cache is not None
        tolerance = InnerTolerance.of(view, atoms_are_fixed=True)
        tolerance = forced(tolerance, view.gaps.frank_wolfe, view)
        end, cache = cached_step(view, self.rule, old.correction, cache, tolerance)
        end = end._replace(image=self.model.image_of(self.store.point(end.active)))
        new = old._replace(correction=end, state=old.state._replace(cache=cache))
        if not larger_slots(view.problem):
            return new
        is_full = jnp.all(end.active.weights[0, 1:] > 0) & ~new.state.overflow_failed
        overflow = when(
            is_full & view.stepping,
            sequential_vmap(lambda own: when(is_full, self._overflow, own)),
            Overflow(end, jnp.int32(0), new.state.overflow_failed),
        )
        state = new.state._replace(overflow_failed=overflow.has_failed)
        return Outcome(overflow.correction, new.has_drifted, overflow.oracle_calls, state)

    def _overflow(self, old: Overflow) -> Overflow:
        return overflow_step(self.view, self.rule, old.correction)
