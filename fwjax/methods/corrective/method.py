"""The fully corrective method: choose a region of atoms, then optimise all its weights."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.cpu import sequential_vmap
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import Gaps, Method, Step, StepKind, View
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.newton import Correction, correct
from fwjax.methods.corrective.subproblems import (
    MOST_PRODUCTS,
    MatrixFree,
    MixedPrecision,
    SmallQuadratic,
    Subproblem,
)
from fwjax.methods.corrective.working_set import WorkingSet
from fwjax.objectives.composed import with_float32_data
from fwjax.problem import Problem


class FullyCorrective(Method):
    """After each gradient, minimise f over the active atoms and the most promising new ones.

    The weights of this working set move by Newton steps, with a line search (`step`) so that f
    never rises, and by a pairwise step where the Hessian is of no use. A support too large for
    the working set, a box or a product of simplices takes its Newton steps over all vertices, from
    products with the Hessian. There is nothing to tune.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(20)), fw.Simplex(), method=fw.FullyCorrective())
    >>> int(sol.steps), round(float(sol.fun), 5)
    (1, 0.025)
    """

    _patience = 1
    _second_order = True
    _default_max_steps = 10_000

    def _converted(self) -> dict[str, Any]:
        super()._converted()
        if not self.step._is_line_search:
            raise ValueError(
                f"FullyCorrective cannot use step={type(self.step).__name__}: it needs a line "
                "search, one of Exact, Bisection, Secant and Adaptive"
            )
        return {}

    def _advance(self, problem: Problem, view: View) -> Step:
        model, store, iterate = problem.model, problem.store, view.iterate
        working, zero = WorkingSet(problem), jnp.zeros_like(view.value)
        # The method's memory holds these two flags as its bits.
        misled, hard = iterate.method_memory % 2 == 1, iterate.method_memory >= 2
        start = Correction(iterate.active, iterate.image, zero, iterate.rule_memory, misled, ~hard)

        if isinstance(store, NumberedStore) and working.capacity == 0:
            done = self._on_vertices(problem, view, start)
        elif isinstance(store, NumberedStore) and SmallQuadratic.suits(model, store):
            done = self._on(SmallQuadratic(model, store), view, start)
        else:
            solve = self._on_all if working.holds_all else self._on_either
            done = sequential_vmap(lambda: solve(working, view, start))()

        active, cancelled = done.active, False
        if isinstance(store, NumberedStore):
            active, cancelled = store.without_cancellation(active)
        else:
            active = when(view.idle == 2, lambda old: store.without_cancellation(old)[0], active)
        image, drifts = working.settled(active, done.image)
        image = when(cancelled, lambda _: model.image_of(store.point(active)), image)
        moved = iterate._replace(
            active=active,
            image=image,
            drift=zero + drifts,
            rule_memory=done.rule_memory,
            method_memory=zero + done.misled + 2 * (hard | ~done.finished),
        )
        return Step(moved, done.size, jnp.int32(StepKind.CORRECTIVE))

    def _on(self, region: Subproblem, view: View, start: Correction) -> Correction:
        return correct(
            region, view, self.step, start, view.gaps, InnerTolerance.of(view, partial=False)
        )

    def _on_vertices(
        self, problem: Problem, view: View, start: Correction, budget: Any = MOST_PRODUCTS
    ) -> Correction:
        """Work on all the numbered vertices, by products with the Hessian."""
        model, store, rounded = problem.model, problem.store, with_float32_data(problem.model)
        assert isinstance(store, NumberedStore)
        if rounded is None:
            return self._on(MatrixFree(model, store, budget), view, start)
        region = MixedPrecision(model, rounded, store, budget, trusted=start.finished)
        return self._on(region, view, start)

    def _on_all(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Work on every atom, as the working set holds them all."""
        active, index = start.active, jnp.arange(working.capacity, dtype=jnp.int32)
        if active.filled is not None:
            index = jnp.where(active.filled, index, 0)  # an empty slot stands for the first atom
        return self._on_some(working, view, start, index, InnerTolerance.of(view, partial=False))

    def _on_some(
        self, working: WorkingSet, view: View, start: Correction, index: Array, aim: InnerTolerance
    ) -> Correction:
        """Work on the atoms in `index`, which hold all the weight. An atom may be named twice."""
        active, scores = start.active, view.gaps.scores
        held = ActiveSet(active.weights if working.holds_all else active.weights[:, index])
        region, gaps = working.region(active, index), Gaps.of(scores[:, index], held.weights)
        done = correct(region, view, self.step, start._replace(active=held), gaps, aim)
        weights = jnp.zeros_like(scores).at[:, index].add(done.active.weights)
        return done._replace(active=active._replace(weights=weights))

    def _on_either(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Work on a choice of vertices if that holds the support, else on all of them."""
        model = working.problem.model

        def on_choice(chosen: WorkingSet, carry: tuple) -> tuple[Correction, Array]:
            index, aim = chosen.choose(view.gaps), InnerTolerance.of(view, partial=True)
            admitted = chosen.admits(index)
            solve = functools.partial(self._on_some, chosen, view, index=index, aim=aim)
            return when(admitted, solve, carry[0]), jnp.asarray(admitted)

        # For a plain function a Gram matrix takes one product for each atom. So products come
        # first, until they have once cost more than that.
        done, stepped = start, jnp.bool_(False)
        for chosen in filter(None, (working, working.larger)):
            narrow = (
                ~stepped & chosen.has_room(view.gaps) & (model.facts.caches_image | ~start.finished)
            )
            done, stepped = when(narrow, functools.partial(on_choice, chosen), (done, stepped))
        trial = working.has_room(view.gaps) & (not model.facts.caches_image)
        budget = jnp.where(trial, working.capacity, MOST_PRODUCTS)
        on_all = functools.partial(self._on_vertices, working.problem, view, budget=budget)
        return when(~stepped, on_all, done)
