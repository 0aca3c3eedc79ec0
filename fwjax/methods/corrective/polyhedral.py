"""The corrective step on a set of bounds and a few rows: one Newton step in the variables."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.numerics import dot, epsilon, finite_or_zero, power_of_two
from fwjax.active_set.polyhedral import PolyhedralStore
from fwjax.methods.corrective import newton
from fwjax.methods.corrective.constraints import BoundsAndRows
from fwjax.methods.corrective.inner_tolerance import EARLY_REDUCTION, InnerTolerance
from fwjax.methods.corrective.matrix_free import minimise_matrix_free
from fwjax.methods.corrective.newton import Correction
from fwjax.methods.corrective.reduced_gradient import minimise_with_rows
from fwjax.methods.corrective.subproblems import MAX_PRODUCTS
from fwjax.methods.corrective.working_variables import best_variables, variable_capacity
from fwjax.methods.view import View
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.images import Image, along, loss_input
from fwjax.steps import Line, StepRule

MAX_WORKING_SETS = 16  # if the variables that should move would fill more, none is used
FIRST_SWEEPS = 3  # over all the variables, after which a working set must hold the face


class _Proposal(NamedTuple):
    """A Newton step, before the line search."""

    shift: Array
    change: Image  # its image
    curvatures: Array  # of the entries of x, or ones where they are not known
    within_budget: Array
    done: Array


class PolyhedralStep:
    def __init__(self, view: View) -> None:
        store = view.problem.store
        assert isinstance(store, PolyhedralStore)
        self.view, self.store, self.model = view, store, view.problem.model
        self.x, self.image = store.point(view.iterate.active), view.iterate.image
        self.here, self.slopes = store.position(self.x), view.iterate.active.atoms.slopes
        self.gap = view.gaps.frank_wolfe
        self.constraints = BoundsAndRows(
            self.here.below, self.here.above, store.form.rows, self.here.rounding
        )

    def take(self, rule: StepRule, start: Correction) -> tuple[Correction, Array]:
        """The point after the step, and whether its image has drifted."""
        store, model = self.store, self.model
        proposal = self._propose(start)
        # If Newton's method is of no use here, a Frank-Wolfe step still makes progress.
        is_newton = (dot(self.slopes, proposal.shift) < 0) & ~start.newton_rejected
        proposal = when(~is_newton, self._towards_vertex, proposal)
        size, rule_memory = newton.step_size(
            self._line(proposal), rule, start.rule_memory, is_newton
        )

        x = self._point_after(proposal.shift, size)
        if store.may_miss_faces:  # a step that ends far nearer to 0 than it began misses the rows
            x = store.nearest(x, jnp.sqrt(proposal.curvatures))
            x = jnp.where(store.form.meets_rows(store.polyhedron.variables(x)), x, self.x)
        size *= jnp.any(x != self.x)
        image = along(self.image, size, proposal.change)
        updates = (size > 0) & self._may_keep(image)
        end = Correction(
            active=store.at(x),
            image=when(~updates, lambda _: model.image_of(x), image),
            size=size,
            rule_memory=rule_memory,
            newton_rejected=is_newton & (size < newton.SHORTEST_NEWTON_STEP),
            within_budget=proposal.within_budget,
        )
        return end, updates

    def _may_keep(self, image: Image) -> Array | bool:
        """Whether an updated image will do, which saves a pass over large data."""
        facts, is_small = self.model.facts, self._capacity == len(self.store.polyhedron.lower)
        if is_small or not (facts.caches_image and facts.defined_everywhere):
            return False
        # An image that has shrunk much has lost its digits, and may be why a run is idle.
        before, after = (jnp.max(abs(jax.tree.leaves(own)[-1])) for own in (self.image, image))
        return (before <= 4 * after) & (self.view.idle_steps == 0)

    @functools.cached_property
    def _capacity(self) -> int:
        return variable_capacity(self.view.problem, self.store.polyhedron)

    def _propose(self, start: Correction) -> _Proposal:
        """Use the Hessian of a working set if one can hold the face, and else only products."""
        facts, capacity, hessian = self.model.facts, self._capacity, self._finite_hessian()
        count = len(self.store.polyhedron.lower)
        shift, change = jax.tree.map(jnp.zeros_like, (self.slopes, self.image))
        nothing = _Proposal(
            shift, change, jnp.ones_like(self.x), start.within_budget, jnp.bool_(False)
        )
        if capacity == count:
            return self._with_gram(hessian, None, False, nothing)
        if capacity == 0:
            return self._matrix_free(hessian, MAX_PRODUCTS, nothing)

        here, slopes = self.here, self.slopes
        holds_face = jnp.sum(here.is_free[:count]) <= capacity - capacity // 8
        should_move = jnp.sum(jnp.maximum(slopes * here.below, -slopes * here.above) > 0)
        if facts.dense_hessian:
            # The image of a quadratic form is its gradient, so a sweep over all variables costs
            # about one product. Until a few sweeps are over, the size of the face means little.
            has_room = holds_face | (self.view.step < FIRST_SWEEPS * count // capacity)
        else:  # each working set costs a gradient
            has_room = holds_face & (should_move <= MAX_WORKING_SETS * capacity)
        # For a function of no known structure a Gram matrix costs a product for each variable, so
        # it waits until a Newton solve has used more than that. And if the rows leave a working set
        # no way to move, the next step has all the variables.
        suitable = has_room & (facts.caches_image | ~start.within_budget)
        suitable &= self.view.idle_steps % 2 == 0

        def on_working_set(old: _Proposal) -> _Proposal:
            index = best_variables(here, slopes, self.constraints.rows, capacity, holds_face)
            new = self._with_gram(hessian, index, should_move > capacity, old)
            return new._replace(done=dot(slopes, new.shift) < 0)

        result = when(suitable, on_working_set, nothing)
        budget = jnp.where(has_room & (not facts.caches_image), capacity, MAX_PRODUCTS)
        return when(~result.done, functools.partial(self._matrix_free, hessian, budget), result)

    def _tolerance(self) -> InnerTolerance:
        tolerance = InnerTolerance.of(self.view, atoms_are_fixed=True)
        if self.model.facts.quadratic:
            return tolerance
        return newton.forced(tolerance, self.gap, self.view)

    def _with_gram(
        self, hessian: Hessian, index: Array | None, lacks_some: Array | bool, old: _Proposal
    ) -> _Proposal:
        """Optimise the variables in `index`, or all if that is None, and the slacks.

        If it `lacks_some` that should move, a rough solve will do.
        """
        polyhedron, (below, above, rows, rounding) = self.store.polyhedron, self.constraints
        count, slacks = len(polyhedron.lower), len(rows)

        def chosen(values: Array) -> Array:
            if index is None:
                return values
            return jnp.concatenate([values[..., index], values[..., count:]], axis=-1)

        entries, signs = (part if index is None else part[index] for part in polyhedron.axes())
        signs = signs.astype(self.x.dtype)
        matrix = jnp.pad(hessian.of_axes(self.model, entries, signs, self.x.size), (0, slacks))
        constraints = BoundsAndRows(chosen(below), chosen(above), chosen(rows), rounding)
        slopes, gap, tolerance = chosen(self.slopes), self.gap, self._tolerance()
        if index is not None:
            gap = constraints.measured(jnp.zeros_like(slopes), slopes).gap
            rough = jnp.maximum(tolerance.required, lacks_some * EARLY_REDUCTION * self.gap)
            tolerance = InnerTolerance(rough).scaled(gap / self.gap)
        shift = minimise_with_rows(matrix, constraints, slopes, gap, tolerance)
        shift = finite_or_zero(shift)
        if index is not None:
            shift = old.shift.at[chosen(jnp.arange(count + slacks, dtype=index.dtype))].set(shift)
        curvatures = jnp.diagonal(matrix)[: len(entries)]
        return old._replace(
            shift=shift,
            change=self._change(shift),
            curvatures=jnp.full_like(self.x, curvatures.max()).at[entries].set(abs(curvatures)),
        )

    def _matrix_free(self, hessian: Hessian, budget: Array | int, old: _Proposal) -> _Proposal:
        store, (below, above, rows, rounding) = self.store, self.constraints
        # In these units the variables and the gap are at most about 1, and no square overflows.
        length = power_of_two(jnp.max(jnp.maximum(below, above)))
        unit = self.gap / length

        def hvp(shift: Array) -> Array:
            change = self._change(length * shift)
            return store.slopes(self.model.gradient(hessian.hvp(change))) / unit

        curvatures = abs(hessian.diagonal())
        shift, within_budget = minimise_matrix_free(
            hvp,
            store.form.padded(store.polyhedron.spread(curvatures, signed=False)) * length / unit,
            BoundsAndRows(below / length, above / length, rows, rounding / length),
            self.slopes / unit,
            self._tolerance().scaled(1 / self.gap),
            budget,
        )
        shift = finite_or_zero(length * shift)
        return _Proposal(shift, self._change(shift), curvatures, within_budget, jnp.bool_(True))

    def _towards_vertex(self, old: _Proposal) -> _Proposal:
        vertex = self.store.position(self.view.iterate.active.atoms.vertex)
        shift = vertex.variables - self.here.variables
        return old._replace(shift=shift, change=self._change(shift))

    def _finite_hessian(self) -> Hessian:
        """The Hessian at x or, if that is not finite, at a point just inside the bounds."""
        model, here, image = self.model, self.here, self.image

        def just_inside(image: Image) -> Image:
            extent = jnp.max(abs(here.variables))
            length = jnp.minimum(here.below + here.above, jnp.where(extent > 0, extent, 1))
            inwards = jnp.where(here.below == 0, length, jnp.where(here.above == 0, -length, 0))
            return along(image, epsilon(length) ** 0.5, self._change(inwards))

        if not model.facts.defined_everywhere:
            image = when(~model.hessian(image).is_finite(), just_inside, image)
        return model.hessian(image)

    def _change(self, shift: Array) -> Image:
        return self.model.image_of(self.store.polyhedron.displacement(shift), exact=False)

    def _point_after(self, shift: Array, size: Array) -> Array:
        return self.store.polyhedron.point(self.store.form.moved(self.here, size * shift))

    def _line(self, proposal: _Proposal) -> Line:
        view, model, one = self.view, self.model, jnp.ones_like(self.gap)

        def image_after(size: Array) -> Image:
            return model.image_of(self._point_after(proposal.shift, size))

        is_guarded = not model.facts.defined_everywhere
        return Line(
            value=view.value,
            slope=dot(self.slopes, proposal.shift),
            limit=one,
            step=view.step,
            gap=self.gap,
            lower_bound=view.lower_bound,
            squared_length=lambda: jnp.sum(loss_input(proposal.change) ** 2),
            _model=model,
            _image=self.image,
            _change=proposal.change,
            _end=image_after(one) if is_guarded else None,
            _recomputed=image_after if is_guarded else None,
        )
