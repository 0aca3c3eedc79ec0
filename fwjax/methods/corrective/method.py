"""`FullyCorrective`: choose a subproblem, and optimise all its weights."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.batching import if_shared
from fwjax._support.control import select, when
from fwjax._support.cpu import on_single_cpu, sequential_vmap
from fwjax._support.module import PyTree
from fwjax._support.platforms import by_platform
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.buffer import BufferStore
from fwjax.active_set.factored import FactoredStore
from fwjax.active_set.numbered import NumberedStore
from fwjax.active_set.polyhedral import PolyhedralStore
from fwjax.methods.base import Method
from fwjax.methods.corrective.buffered import BufferStep, uses_cache
from fwjax.methods.corrective.cached import Cache
from fwjax.methods.corrective.factored import factored_step
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.newton import Correction, correct
from fwjax.methods.corrective.polyhedral import PolyhedralStep
from fwjax.methods.corrective.state import CorrectiveState
from fwjax.methods.corrective.subproblems import (
    MAX_PRODUCTS,
    KnownGram,
    MatrixFree,
    MixedPrecision,
    Subproblem,
    gram_of_vertices,
)
from fwjax.methods.corrective.working_set import WorkingSet
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import Iterate, Step, StepKind, View
from fwjax.objectives.composed import with_float32_data
from fwjax.problem import Problem
from fwjax.steps import Exact, StepRule

MIN_SHARING = 16  # a batch of so many instances computes one Gram matrix of all vertices
ACCELERATOR_GROWTH = 2  # a larger Gram matrix costs no more turns, but each matrix-free step does


class _Attempt(NamedTuple):
    correction: Correction
    done: Array


class FullyCorrective(Method):
    """After each gradient, minimise f over the active atoms and the most promising new ones.

    The weights of this working set move by Newton steps, with a line search (`step`) so that f
    never rises, and by a pairwise step where the Hessian is of no use. On a set of bounds and a
    few rows, the variables themselves take the place of the weights. A face too large for the
    working set takes its Newton steps from products with the Hessian, and any other set that can
    project takes them by projected gradients. There is nothing to tune. See Holloway,
    "An Extension of the Frank and Wolfe Method of Feasible Directions".

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(20)), fw.Simplex(), method=fw.FullyCorrective())
    >>> int(sol.steps), round(float(sol.fun), 5)
    (1, 0.025)
    """

    step: StepRule = Exact()

    patience = 1
    default_max_steps = 10_000
    _takes_newton_steps = True

    def _converted(self) -> dict[str, Any]:
        super()._converted()
        if not self.step._is_line_search:
            raise ValueError(
                f"FullyCorrective cannot use step={type(self.step).__name__}: it needs a line "
                "search, one of Exact, Bisection, Secant and Adaptive"
            )
        return {}

    def init(self, x: PyTree) -> CorrectiveState:
        return CorrectiveState.at_start()

    def _first_state(self, problem: Problem, x: PyTree) -> CorrectiveState:
        return self.init(x)._replace(cache=Cache.empty(problem) if uses_cache(problem) else None)

    def update(self, view: View, state: CorrectiveState) -> tuple[Step, CorrectiveState]:
        store, iterate, zero = view.problem.store, view.iterate, jnp.zeros_like(view.value)
        start = Correction(
            active=iterate.active,
            image=iterate.image,
            size=zero,
            rule_memory=iterate.rule_memory,
            newton_rejected=state.newton_rejected,
            within_budget=~state.exceeded_budget,
        )
        has_drifted: Array | bool = False
        oracle_calls = jnp.int32(0)
        if isinstance(store, PolyhedralStore):
            end, has_drifted = PolyhedralStep(view).take(self.step, start)
        elif isinstance(store, FactoredStore):
            end = factored_step(view, store, start)
        elif isinstance(store, BufferStore):
            on_weights = functools.partial(self._on_weights, view)
            end, has_drifted, oracle_calls, state = BufferStep(view, self.step, on_weights).take(
                start, state
            )
        else:
            end, has_drifted = self._on_weights(view, start)
        state = state._replace(
            newton_rejected=end.newton_rejected,
            exceeded_budget=state.exceeded_budget | ~end.within_budget,
        )
        moved = Iterate(end.active, end.image, zero + has_drifted, end.rule_memory)
        return Step(moved, end.size, jnp.int32(StepKind.CORRECTIVE), oracle_calls), state

    def _on_weights(self, view: View, start: Correction) -> tuple[Correction, bool]:
        """Optimise the weights of some atoms; and whether the image has drifted."""
        model, store, working = view.problem.model, view.problem.store, WorkingSet(view.problem)
        larger = WorkingSet(view.problem, ACCELERATOR_GROWTH)

        def on_atoms_of(own: WorkingSet) -> Correction:
            solve = self._on_all_atoms if own.holds_all else self._on_best_atoms
            return sequential_vmap(lambda: solve(own, view, start))()

        def on_working_set() -> Correction:
            if larger.capacity == working.capacity:
                return on_atoms_of(working)
            return by_platform(
                cpu=lambda: on_atoms_of(working), accelerator=lambda: on_atoms_of(larger)
            )

        def on_vertices(gram: Array) -> Correction:
            assert isinstance(store, NumberedStore)
            return self._solve(KnownGram(model, store, gram), view, start)

        if isinstance(store, NumberedStore) and working.capacity == 0:
            end = self._matrix_free(view, start)
        elif (gram := gram_of_vertices(view.problem)) is None:
            end = on_working_set()
        elif model.facts.small_hessian is not None:
            end = on_vertices(gram)
        else:  # it takes many passes over the data, which only a batch can afford
            end = if_shared(gram, MIN_SHARING, on_vertices, on_working_set)
        active, (image, has_drifted) = end.active, working.next_image(end.active, end.image)
        if isinstance(store, NumberedStore):
            active, changed = store.without_opposites(active)
            image = when(changed, lambda _: model.image_of(store.point(active)), image)
        return end._replace(active=active, image=image), has_drifted

    def _solve(self, subproblem: Subproblem, view: View, start: Correction) -> Correction:
        tolerance = InnerTolerance.of(view, atoms_are_fixed=True)
        return correct(subproblem, view, self.step, start, view.gaps, tolerance)[0]

    def _matrix_free(self, view: View, start: Correction, budget: Any = MAX_PRODUCTS) -> Correction:
        """Optimise the weights of all the numbered vertices, by products with the Hessian."""
        model, store = view.problem.model, view.problem.store
        assert isinstance(store, NumberedStore)
        plain = functools.partial(self._solve, MatrixFree(model, store, budget), view, start)
        in_float32 = with_float32_data(model)
        if in_float32 is None:
            return plain()
        # Many runs never make the copy. Only on a CPU does its buffer take no memory until then.
        mixed = MixedPrecision(model, in_float32, store, budget, start.within_budget)
        return on_single_cpu(lambda: self._solve(mixed, view, start), plain)

    def _on_all_atoms(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Optimise the weights of all the atoms, for a working set that can hold them all."""
        active, index = start.active, jnp.arange(working.capacity, dtype=jnp.int32)
        if active.filled is not None:
            index = jnp.where(active.filled, index, 0)  # an empty slot stands for the first atom
        tolerance = InnerTolerance.of(view, atoms_are_fixed=True)
        return self._on_atoms(working, view, start, index, tolerance)

    def _on_best_atoms(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Optimise over a working set if one can hold the support, and else matrix-free."""
        caches_image, is_dense = view.problem.model.facts.caches_image, working.thins(view)

        def attempt(previous: _Attempt) -> _Attempt:
            weights = when(is_dense, working.sample, view.gaps.weights)
            index = working.choose(view.gaps._replace(weights=weights))
            tolerance = InnerTolerance.of(view, atoms_are_fixed=False)

            def solve(old: Correction) -> Correction:
                old = old._replace(active=old.active._replace(weights=weights))
                return self._on_atoms(working, view, old, index, tolerance, is_dense)

            fits = working.fits(index)
            new = _Attempt(when(fits, solve, previous.correction), jnp.asarray(fits))

            def if_lower(new: _Attempt) -> _Attempt:
                value = view.problem.model.evaluate(new.correction.image)[0]
                return select(value < view.value, new, previous)

            return when(is_dense, if_lower, new)

        # For a function of no known structure, a Gram matrix costs one Hessian-vector product for
        # each atom. So start matrix-free, and switch to the Gram matrix once a Newton solve has
        # used more products than there are atoms.
        prefers_gram, has_room = caches_image | ~start.within_budget, working.has_room(view.gaps)
        suitable = (has_room | is_dense) & prefers_gram
        result = when(suitable, attempt, _Attempt(start, jnp.bool_(False)))
        budget = jnp.where(has_room & (not caches_image), working.capacity, MAX_PRODUCTS)
        matrix_free = functools.partial(self._matrix_free, view, budget=budget)
        return when(~result.done, matrix_free, result.correction)

    def _on_atoms(
        self,
        working: WorkingSet,
        view: View,
        start: Correction,
        index: Array,
        tolerance: InnerTolerance,
        has_moved: Array | bool = False,
    ) -> Correction:
        """Optimise over the atoms in `index`, which hold all the weight. One may be named twice.

        If `start` `has_moved` from the point in `view`, only its weights are known.
        """
        active, scores = start.active, view.gaps.scores
        chosen = ActiveSet(active.weights if working.holds_all else active.weights[:, index])
        subproblem = working.subproblem(active, index, view.idle_steps > 0)

        def evaluated(_: tuple) -> tuple:
            image = subproblem.image(chosen)
            value, loss_grad = subproblem.model.evaluate(image)
            return image, value, subproblem.scores(loss_grad)

        image, value, own_scores = when(
            has_moved, evaluated, (start.image, view.value, scores[:, index])
        )
        start, view = (
            start._replace(active=chosen, image=image),
            dataclasses.replace(view, value=value),
        )
        end, _ = correct(
            subproblem, view, self.step, start, Gaps.of(own_scores, chosen.weights), tolerance
        )
        weights = jnp.zeros_like(scores).at[:, index].add(end.active.weights)
        return end._replace(active=active._replace(weights=weights))
