"""`FullyCorrective`: choose a working set, and take Newton steps on it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.batching import if_shared
from fwjax._support.control import rarely, select, when
from fwjax._support.cpu import sequential_vmap
from fwjax._support.module import PyTree
from fwjax._support.platforms import by_platform
from fwjax._support.rare import Rare
from fwjax.geometry.base import Geometry
from fwjax.geometry.subproblems.base import MAX_PRODUCTS, Corrected, CorrectiveState, Site
from fwjax.geometry.working_set import WorkingSet
from fwjax.methods.base import Method
from fwjax.methods.corrective import newton
from fwjax.methods.corrective.newton import Taken
from fwjax.methods.corrective.overflow import with_overflow
from fwjax.methods.view import Iterate, Step, StepKind, View
from fwjax.problem import Problem
from fwjax.steps import Exact, StepRule

MIN_SHARING = 16  # a batch of so many instances computes one Gram matrix of all vertices
ACCELERATOR_GROWTH = 2  # a larger Gram matrix costs no more turns, but each matrix-free step does
PLAIN_GAIN = 0.99  # of the gap, which is the most that a step can gain on a convex f

Outcome = tuple[Corrected, Taken]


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
        return CorrectiveState.at_start(problem.geometry.first_cache(problem.model))

    def update(self, view: View, state: CorrectiveState) -> tuple[Step, CorrectiveState]:
        geometry, site, iterate = view.problem.geometry, _site(view, state), view.iterate
        zero, no = jnp.zeros_like(view.value), jnp.bool_(False)
        start = Corrected(site.active, site.image, no, state), Taken(zero, iterate.rule_memory, no)

        def corrected(_: Any) -> tuple[Outcome, Array]:
            end, taken = self._corrected(geometry, site, start)
            end = geometry.tidied(site, end)
            return with_overflow(geometry, site, self.step, end, taken)

        result = start, jnp.int32(0)
        needed: Any = True
        if geometry.tries_vertex_first and not site.model.facts.convex:
            plain = when(~state.is_curved, lambda _: _plain_step(geometry, site, start), start)
            result, needed = (plain, result[1]), plain[0].state.is_curved
            site = dataclasses.replace(site, state=state._replace(is_curved=needed))
        (end, taken), oracle_calls = when(needed, corrected, result)
        moved = Iterate(end.active, end.image, zero + end.has_drifted, taken.rule_memory)
        return Step(moved, taken.size, jnp.int32(StepKind.CORRECTIVE), oracle_calls), end.state

    def _corrected(self, geometry: Geometry, site: Site, start: Outcome) -> Outcome:
        """Use the Gram matrix of all candidates where that is at hand, and else a working set."""
        model, memory = site.model, start[1].rule_memory
        usual, larger = geometry.capacity(model, 1), geometry.capacity(model, ACCELERATOR_GROWTH)

        def with_capacity(capacity: int) -> Outcome:
            def solve() -> Outcome:
                return self._on_working_set(geometry, site, start, capacity)

            return sequential_vmap(solve)() if capacity and geometry.steps_in_turn else solve()

        def on_working_set() -> Outcome:
            if larger == usual:
                return with_capacity(usual)
            return by_platform(
                cpu=lambda: with_capacity(usual), accelerator=lambda: with_capacity(larger)
            )

        def on_all(gram: Array) -> Outcome:
            return newton.minimise(geometry.with_gram(site, gram), self.step, memory)

        if (gram := geometry.known_gram(model)) is None:
            return on_working_set()
        if model.facts.small_hessian is not None:
            return on_all(gram)
        # It takes many passes over the data, which only a batch can afford.
        return if_shared(gram, MIN_SHARING, on_all, on_working_set)

    def _on_working_set(
        self, geometry: Geometry, site: Site, start: Outcome, capacity: int
    ) -> Outcome:
        """Optimise over a working set if one can hold the support, and else over the whole set."""

        def solve(site: Site, working: WorkingSet | None) -> Outcome:
            subproblem = geometry.restrict(site, working)
            return newton.minimise(subproblem, self.step, start[1].rule_memory)

        if capacity == 0:
            return solve(site, None)
        if capacity == geometry.candidates:
            return solve(site, WorkingSet.of_all(capacity))

        # For a function of no known structure, a Gram matrix costs one Hessian-vector product for
        # each candidate. So it waits until a matrix-free solve has used more products than that.
        working, has_data = geometry.working_set(site, capacity), site.model.facts.caches_image
        suits = site.stepping & working.has_room & (has_data | site.state.cheap_solve_failed)
        outcome = rarely(
            Rare.OTHER_SOLVER, suits, lambda _: solve(site, working), start, is_usual=has_data
        )
        has_helped = suits & outcome[1].has_descended
        if working.is_thinned is not False:
            is_lower = site.model.evaluate(outcome[0].image)[0] < site.value
            has_helped = jnp.where(working.is_thinned, suits & is_lower, has_helped)
        budget = jnp.where(working.has_room & (not has_data), capacity, MAX_PRODUCTS)
        whole = dataclasses.replace(site, max_products=budget)
        return rarely(
            Rare.OTHER_SOLVER,
            site.stepping & ~has_helped,
            lambda _: solve(whole, None),
            outcome,
            is_usual=not has_data,
        )


def _plain_step(geometry: Geometry, site: Site, start: Outcome) -> Outcome:
    """Go to the oracle's vertex if that gains about the whole gap, as it does for concave f."""
    (end, taken), one = start, jnp.ones_like(site.value)
    active = geometry.towards_answer(site.active, site.gaps.toward, one)
    image = site.model.image_of(geometry.point(active))
    value, loss_grad = site.model.evaluate(image)
    suffices = site.value - value > PLAIN_GAIN * site.gaps.frank_wolfe
    suffices &= jnp.all(jnp.isfinite(loss_grad))
    moved = end._replace(active=active, image=image), taken._replace(size=one)
    stayed = end._replace(state=end.state._replace(is_curved=jnp.bool_(True))), taken
    return select(suffices, moved, stayed)


def _site(view: View, state: CorrectiveState) -> Site:
    return Site(
        model=view.problem.model,
        active=view.iterate.active,
        image=view.iterate.image,
        value=view.value,
        loss_grad=view.loss_grad,
        gaps=view.gaps,
        lower_bound=view.lower_bound,
        step=view.step,
        threshold=view.threshold,
        tolerance=view.tolerance,
        first_gap=view.first_gap,
        idle_steps=view.idle_steps,
        is_at_start=view.is_at_start,
        stepping=view.stepping,
        state=state,
    )
