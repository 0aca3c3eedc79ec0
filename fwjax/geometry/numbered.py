"""Weights over all the vertices of a set that can number them."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.cpu import is_single_cpu
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import is_alike
from fwjax._support.numerics import argmin, safe_divide
from fwjax.geometry import score_errors
from fwjax.geometry.active_set import ActiveSet, one_hot, shifted
from fwjax.geometry.base import Coordinates, Earlier, Geometry, OracleResult, Start
from fwjax.geometry.face_normal import nearest_normal
from fwjax.geometry.subproblems import columns
from fwjax.geometry.subproblems.base import Corrected, Site, Subproblem
from fwjax.geometry.subproblems.weights import Weights, WithFloat32Products, WithKnownGram
from fwjax.geometry.working_set import Cost, WorkingSet, capacity_for, has_room, largest_entries
from fwjax.objectives.composed import with_float32_data
from fwjax.objectives.images import Image
from fwjax.objectives.matrices import Dense, Sparse
from fwjax.objectives.models import Model, image_size, zero_image
from fwjax.objectives.quadratic import MAX_SYMMETRISED
from fwjax.sets.base import Query, Set
from fwjax.sets.numbering import Numbering

MAX_SHARED = 2**24  # entries of the data, which `known_gram` copies


class Numbered(Geometry):
    """Every vertex has a weight, so the oracle is an argmin over their scores."""

    steps_in_turn = True

    def __init__(self, domain: Set, layout: Layout, numbering: Numbering) -> None:
        super().__init__(domain, layout)
        self.numbering, self.shape, self.candidates = numbering, numbering.shape, numbering.shape[1]
        self.on_axes, self.center, self.edges = numbering.on_axes, numbering.center, numbering.edges
        self.has_larger_terms = numbering.mixes_coordinates or numbering.center is not None

    def _has_own_points(self) -> bool:
        return True

    def inherited(self, earlier: Earlier) -> Start:
        x, old = flatten(earlier.x), earlier.active
        active, feasible = self.from_point(x)
        if is_alike(old, active):
            # Any weights on numbered vertices are feasible, so they serve where x has left the set.
            if old.point is None:
                active = select(earlier.is_same_set | ~feasible, old, active)
            feasible = jnp.bool_(True)
        return Start(x, active, feasible, True, jnp.int32(0))

    def at_centre(self, active: ActiveSet) -> ActiveSet:
        centre = flatten(self.domain._centre(self.layout.zeros())).astype(self.layout.dtype)
        new, has_weights = self.from_point(centre)
        # A hull cannot find the weights of a point. Equal weights give its centre.
        to_equal = 1 / self.shape[1] - active.weights
        return select(has_weights, new, self.moved(active, to_equal, jnp.ones_like(centre[0])))

    def towards(self, active: ActiveSet, target: ActiveSet, size: Array) -> ActiveSet:
        return self.moved(active, target.weights - active.weights, size)

    def within(self, x: Array, reach: Array) -> "Numbered":
        domain = self._domain_within(x, reach)
        numbering = domain._numbering(self.layout.zeros())
        assert numbering is not None
        return Numbered(domain, self.layout, numbering)

    def rebased(self, active: ActiveSet, x: Array) -> ActiveSet:
        return self.from_point(x)[0]  # the vertices have moved

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        weights, feasible = self.numbering.decompose(x)
        weights = weights.astype(x.dtype)
        point = self.numbering.snap(x, weights) if self.numbering.stores_point else None
        return ActiveSet(weights, point), feasible

    def scores(self, active: ActiveSet, gradient: Array) -> Array:
        return self.numbering.scores(gradient)

    def call_oracle(self, active: ActiveSet, gradient: Array, query: Query) -> OracleResult:
        scores = self.scores(active, gradient)
        return OracleResult(
            active, scores, argmin(scores), jnp.zeros((), scores.dtype), jnp.bool_(True)
        )

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        result = self.call_oracle(active, costs, query)
        return self.point(self.at_vertex(active, result.vertex)), result.error

    def answer(self, active: ActiveSet, best: Array) -> Array:
        return self.numbering.combine(one_hot(best, active.weights))

    def point(self, active: ActiveSet) -> Array:
        return self.numbering.combine(active.weights) if active.point is None else active.point

    def displacement(self, active: ActiveSet, shift: Array) -> Array:
        return self.numbering.displacement(shift)

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        if self.numbering.on_axes:
            coordinate, value = self.numbering.axes(index)
            return model.images_of_axes(
                coordinate, value.astype(self.layout.dtype), self.layout.size
            )
        return jax.vmap(model.image_of)(self.numbering.vertices(index))

    def moved(self, active: ActiveSet, shift: Array, size: Array) -> ActiveSet:
        if active.point is None:
            return super().moved(active, shift, size)
        x = active.point + size * self.displacement(active, shift)
        return self.from_point(self.numbering.snap(x, shifted(active.weights, shift, size)))[0]

    def at_vertex(self, active: ActiveSet, index: Array) -> ActiveSet:
        weights = one_hot(index, active.weights)
        return ActiveSet(weights, None if active.point is None else self.numbering.combine(weights))

    # In a hull of arbitrary points, the error of one large column enters every score. Taken as
    # independent, those errors would hide the true slopes of the small columns.

    def least_gap(self, active: ActiveSet, gradient: Array, errors: Array) -> Array | None:
        if self.numbering.mixes_coordinates:
            return None
        return score_errors.least_gap(self.numbering, active.weights, gradient, errors)

    def coordinates(self, active: ActiveSet, gradient: Array, errors: Array) -> Coordinates:
        if self.numbering.mixes_coordinates:
            return super().coordinates(active, gradient, errors)
        return score_errors.coordinates(self.numbering, active.weights, gradient, errors)

    def nearest_normal(
        self, active: ActiveSet, gradient: Array, errors: Array, target: Array
    ) -> Array:
        if self.shape[0] > 1:
            return super().nearest_normal(active, gradient, errors, target)
        normal = nearest_normal(self.numbering, active.weights[0], gradient, errors, target)
        return jnp.where(jnp.all(abs(gradient) <= errors), 0, normal)

    def stall_is_evidence(self, model: Model) -> bool:
        return not self.numbering.mixes_coordinates

    # The corrective step.

    def _sparse_data(self, model: Model) -> Sparse | None:
        """The data, if the images are a choice of its sparse columns."""
        return model.facts.sparse_data if self.on_axes else None

    def capacity(self, model: Model, growth: int) -> int:
        if self.shape[0] > 1 or self.numbering.stores_point:
            return 0
        cost = Cost.GRAM if self._sparse_data(model) is None else Cost.SPARSE_PRODUCTS
        return capacity_for(cost, model, self.layout, self.candidates, growth=growth)

    def working_set(self, site: Site, capacity: int) -> WorkingSet:
        gaps, facts = site.gaps, site.model.facts
        weights, fits = gaps.weights, has_room(gaps.support, capacity)
        # Logarithms need a dense start, and make matrix-free steps slow. Quadratics do neither.
        is_thinned = not facts.quadratic and facts.caches_image and (site.step == 0) & ~fits
        weights = when(is_thinned, lambda dense: _thinned(dense, max(capacity // 2, 1)), weights)
        promise = -jnp.minimum(safe_divide(gaps.scores[0], gaps.frank_wolfe), 1e30)
        index, fits = (
            largest_entries(jnp.where(weights[0] > 0, 1, promise), capacity),
            fits | is_thinned,
        )
        if (data := self._sparse_data(site.model)) is not None:
            fits &= jnp.sum(data.lengths(self.numbering.axes(index)[0])) <= _room(data, capacity)
        return WorkingSet(index, fits, is_thinned=is_thinned, weights=weights)

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        model, numbering = site.model, self.numbering
        if working is None:
            # Many runs never make the copy. Only on a CPU does its buffer take no memory till then.
            if is_single_cpu() and (in_float32 := with_float32_data(model)) is not None:
                return WithFloat32Products(site, self, in_float32)
            return Weights(site, self)
        if (data := self._sparse_data(model)) is not None:
            room = _room(data, len(working.members))
            packed = data.packed_columns(*numbering.axes(working.members), room)
            return columns.SparseColumns(site, self, working, packed)
        images = self.images(model, site.active, working.members)
        if numbering.has_origin:
            return columns.ColumnsWithOrigin(site, self, working, images)
        if numbering.mixes_coordinates and isinstance(images, tuple):
            return columns.QuadraticOnHull(site, self, working, images)
        return columns.RefinedColumns(site, self, working, images)

    def known_gram(self, model: Model) -> Array | None:
        numbering, size, hessian = self.numbering, self.layout.size, model.facts.small_hessian
        if not (self.on_axes and model.facts.quadratic):
            return None
        if hessian is None:
            is_small = (
                size <= MAX_SYMMETRISED and size * image_size(model, self.layout) <= MAX_SHARED
            )
            if not (isinstance(model.facts.matrix, Dense) and is_small):
                return None
            data, of_loss = (
                model.facts.matrix.whole().T,
                model.hessian(zero_image(model, self.layout)),
            )
            if not numbering.has_origin:
                # Shifts sum to zero, so the columns may be measured from the shortest. That keeps
                # the digits of columns that lie close together but far from the origin.
                data -= data[argmin(of_loss.diagonal())]
            hessian = of_loss.gram(data)

        def scores(row: Array) -> Array:
            return numbering.scores(row)[0]

        return jax.vmap(scores, 1, 1)(jax.vmap(scores)(hessian))

    def with_gram(self, site: Site, gram: Array) -> Subproblem:
        return WithKnownGram(site, self, gram)

    def tidied(self, site: Site, end: Corrected) -> Corrected:
        """Weights on two opposite vertices cancel, so they go."""
        weights = self.numbering.without_opposites(end.active.weights)
        if weights is end.active.weights:
            return end
        active, changed = (
            end.active._replace(weights=weights),
            jnp.any(weights != end.active.weights),
        )
        image = when(changed, lambda _: site.model.image_of(self.point(active)), end.image)
        return end._replace(active=active, image=image)

    def stores_gradient(self) -> bool:
        return False


def _thinned(weights: Array, count: int) -> Array:
    """Equal weights on so many evenly spaced quantiles of these."""
    passed = jnp.round(count * jnp.cumsum(weights, axis=1) / jnp.sum(weights))
    return jnp.maximum(jnp.diff(passed, axis=1, prepend=0), 0) / count


def _room(data: Sparse, capacity: int) -> int:
    """How many non-zero entries the columns of a working set may have: 1.5 times the mean."""
    count = data.entries.values.size
    return min(3 * capacity * count // data.shape[1] // 2 + data.shape[0], 3 * count)
