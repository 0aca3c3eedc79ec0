"""The fully corrective method: choose a region of atoms, then optimise all its weights."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.control import when
from fwjax.cpu import one_by_one
from fwjax.methods.base import Method, Step, StepKind, View
from fwjax.methods.newton import Correction, correct
from fwjax.methods.regions import Everything, Region, SmallQuadratic
from fwjax.methods.working_set import WorkingSet
from fwjax.numerics import epsilon
from fwjax.problem import Problem

LOOSE = 0.1  # how far an early step cuts the gap, before the working set has settled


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
    _default_max_steps = 10_000

    def _converted(self) -> dict[str, Any]:
        super()._converted()
        if not self.step._searches:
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
            done = self._on(Everything(model, store), view, start)
        elif isinstance(store, NumberedStore) and SmallQuadratic.suits(model, store):
            done = self._on(SmallQuadratic(model, store), view, start)
        else:
            solve = self._on_all if working.holds_all else self._on_either
            done = one_by_one(lambda: solve(working, view, start))()

        # A sum of the atoms' images rounds unlike the image of x, unless the atoms lie on the axes.
        summed = working.capacity > 0 and not (working.on_axes and model.lifts_exactly)
        # Completion puts off forming its dense x until the driver wants a verdict.
        drifts = summed and (working.on_axes or model.sampling is not None)
        anew = not model.cached or (summed and not drifts)
        moved = iterate._replace(
            active=done.active,
            image=model.lift(store.point(done.active)) if anew else done.image,
            drift=zero + drifts,
            rule_memory=done.rule_memory,
            method_memory=zero + done.misled + 2 * (hard | ~done.finished),
        )
        return Step(moved, done.size, jnp.int32(StepKind.CORRECTIVE))

    def _on(self, region: Region, view: View, start: Correction) -> Correction:
        return correct(region, view, self.step, start, view.gaps.scores, _tolerance(view, False))

    def _on_all(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Work on every atom, as the working set holds them all."""
        active, index = start.active, jnp.arange(working.capacity, dtype=jnp.int32)
        if active.filled is not None:
            index = jnp.where(active.filled, index, 0)  # an empty slot stands for the first atom
        return self._on_some(working, view, start, index, _tolerance(view, False))

    def _on_some(
        self, working: WorkingSet, view: View, start: Correction, index: Array, tolerance: Array
    ) -> Correction:
        """Work on the atoms in `index`, which hold all the weight. An atom may be named twice."""
        active, scores = start.active, view.gaps.scores
        held = ActiveSet(active.weights if working.holds_all else active.weights[:, index])
        region, start = working.region(active, index), start._replace(active=held)
        done = correct(region, view, self.step, start, scores[:, index], tolerance)
        weights = jnp.zeros_like(scores).at[:, index].add(done.active.weights)
        return done._replace(active=active._replace(weights=weights))

    def _on_either(self, working: WorkingSet, view: View, start: Correction) -> Correction:
        """Work on a choice of vertices if that holds the support, else on all of them."""
        model, store = working.problem.model, working.problem.store
        assert isinstance(store, NumberedStore)

        def on_choice(start: Correction) -> Correction:
            return self._on_some(working, view, start, index, _tolerance(view, True))

        # For a plain function a Gram matrix takes one product for each atom. So products come
        # first, until they have once cost more than that.
        fits, index = working.has_room(start.active), working.choose(start.active, view.gaps)
        narrow = fits & (model.cached | ~start.finished) & working.admits(index)
        budget = jnp.where(fits & (not model.cached), working.capacity, Region.most_products)
        everything = Everything(model, store, budget)
        start = when(narrow, on_choice, start)
        return when(~narrow, lambda start: self._on(everything, view, start), start)


def _tolerance(view: View, may_change: bool) -> Array:
    """The gap to aim for over a region, which early in a run `may_change` a lot."""
    gap = view.gaps.frank_wolfe
    early = may_change & (gap > LOOSE * view.reference)
    tolerance = gap * jnp.where(early, LOOSE, 16 * epsilon(gap))
    if view.threshold is not None:
        tolerance = jnp.minimum(tolerance, view.threshold)
    tolerance = jnp.maximum(tolerance, jnp.minimum(view.tolerance, gap) / 2)
    return jnp.where(view.live, tolerance, jnp.inf)
