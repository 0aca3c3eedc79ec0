"""f as a function of the weights of a working set, whose images are the columns of a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, when
from fwjax._support.numerics import dot, epsilon, finite_or_zero
from fwjax._support.rare import Rare
from fwjax._support.sparse import SparseMatrix
from fwjax.geometry.active_set import ActiveSet, shifted
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import Corrected, CorrectiveState, KnownHessian, Point, Site
from fwjax.geometry.subproblems.weights import Weights
from fwjax.geometry.working_set import WorkingSet
from fwjax.objectives.images import Image, along, loss_input
from fwjax.qp.dense import minimise_on_simplex
from fwjax.qp.ridge import minimise_with_ridge
from fwjax.qp.square_root import minimise_with_root, square_root
from fwjax.qp.tolerance import InnerTolerance

GRAM_MARGIN = 64  # a curvature must be so many times its rounding error to be trusted


class Columns(Weights):
    """The atoms of `working`, which hold all the weight. One may be named twice."""

    max_steps = 12  # by then a new gradient, with better atoms, is worth its cost

    def __init__(self, site: Site, geometry: Any, working: WorkingSet, images: Any) -> None:
        super().__init__(site, geometry)
        self.index, self.images = working.members, images
        self.center_image = (
            None if geometry.center is None else site.model.image_of(geometry.center)
        )
        self.tolerance = site.inner_tolerance(lacks_atoms=not working.holds_all)
        weights = site.active.weights if working.weights is None else working.weights
        if not working.holds_all:
            weights = weights[:, self.index]

        def evaluated(old: tuple[Point, Array]) -> tuple[Point, Array]:
            image = self.image_of(weights)
            point = Point(old[0].variables, image, *self.model.evaluate(image))
            return point, self.scores(point.loss_grad)

        as_at_site = site.point(ActiveSet(weights)), site.gaps.scores[:, self.index]
        self.start, scores = when(working.is_thinned, evaluated, as_at_site)
        self.gaps = Gaps.of(scores, weights)

    def combined(self, weights: Array) -> Image:
        raise NotImplementedError

    def image_of(self, weights: Array) -> Image:
        offset = self.combined(weights)
        return offset if self.center_image is None else along(self.center_image, 1, offset)

    def change(self, point: Point, shift: Array) -> Image:
        return self.combined(shift)

    def moved(self, point: Point, shift: Array, size: Any) -> tuple[ActiveSet, Image]:
        weights = shifted(point.variables.weights, shift, size)
        return ActiveSet(weights), self.image_of(weights)

    def gaps_at(self, point: Point) -> Gaps:
        return Gaps.of(self.scores(point.loss_grad), point.variables.weights)

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        site, geometry, facts = self.site, self.geometry, self.model.facts
        weights = jnp.zeros_like(site.gaps.scores).at[:, self.index].add(end.variables.weights)
        active = site.active._replace(weights=weights)
        # The weighted sum of the atoms' images differs from the image of x by rounding. Keeping it
        # saves a pass over the data, or forming a dense x in matrix completion. The solver
        # recomputes the image before it ends the run.
        if not (facts.caches_image and (geometry.on_axes or facts.sampling is not None)):
            image = self.model.image_of(geometry.point(active))
            return Corrected(active, image, jnp.bool_(False), state)
        is_exact = geometry.on_axes and facts.exact_axes and geometry.center is None
        return Corrected(active, end.image, jnp.bool_(not is_exact), state)


class SparseColumns(Columns):
    """Products with these cost less than their Gram matrix would."""

    images: SparseMatrix

    def combined(self, weights: Array) -> Array:
        return self.images @ weights[0]

    def scores(self, loss_grad: Array) -> Array:
        return (loss_grad @ self.images)[None]

    def hessian(self, image: Array) -> Array:
        row_weights = self.model.hessian(image).row_weights(image)
        return (row_weights @ self.images._replace(values=self.images.values**2))[None]


class DenseColumns(Columns):
    """The images are stacked in an array, and the model is solved from their Gram matrix."""

    def combined(self, weights: Array) -> Image:
        return jax.tree.map(lambda rows: dot(weights[0], rows), self.images)

    def scores(self, loss_grad: Array) -> Array:
        return dot(loss_input(self.images), loss_grad)[None]

    def hessian(self, image: Image) -> Array:
        # Shifts sum to zero, so the atoms may be measured from x. That keeps the digits of atoms
        # that lie close together but far from the origin.
        return self.model.hessian(image).gram(jax.tree.map(jnp.subtract, self.images, image))

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        gram = hessian.entries
        shift = minimise_on_simplex(gram, gaps.weights[0], gaps.scores[0], tolerance)
        return finite_or_zero(shift)[None], self.site.state


class CarefulColumns(DenseColumns):
    """For a quadratic f, a rejected step shows rounding in the Gram matrix, which these mend."""

    def __init__(self, site: Site, geometry: Any, working: WorkingSet, images: Image) -> None:
        super().__init__(site, geometry, working, images)
        self.recovers_by_itself = site.model.facts.quadratic


class ColumnsWithOrigin(CarefulColumns):
    """The origin is an atom, so the others are measured from it. Opposite ones need a ridge."""

    def hessian(self, image: Image) -> Array:
        return self.model.hessian(image).gram(self.images)

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        gram, state = hessian.entries, self.site.state
        wary = state.newton_rejected & self.recovers_by_itself
        shift = minimise_with_ridge(
            gram, gaps.weights[0], gaps.scores[0], tolerance, wary, may_be_shared=False
        )
        return finite_or_zero(shift)[None], state


class RefinedColumns(CarefulColumns):
    """A step that rounding has spoilt is solved again from a square root of the Gram matrix."""

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        shift, state = super().minimise_model(point, gaps, hessian, tolerance)
        image, gram = hessian.image, hessian.entries
        exact = self.model.hessian(image)
        # The Gram matrix was of no use if its rounding error is a large part of the curvature.
        error = epsilon(shift) * dot(abs(jnp.diagonal(gram)), shift[0] ** 2)
        is_lost = ~(exact.curvature(self.combined(shift)) >= GRAM_MARGIN * error)
        is_lost |= self.site.idle_steps > 0
        is_lost &= tolerance.required < jnp.inf  # it is infinite once a run has ended

        def from_square_root(shift: Array) -> Array:
            edges = jax.tree.map(jnp.subtract, self.images, image)
            root = square_root(lambda rest: exact.gram(self._renewed(rest)), edges, gram)
            wanted = jnp.where(is_lost, tolerance.required, jnp.inf)
            better = minimise_with_root(root, gaps.weights[0], gaps.scores[0], wanted)
            is_usable = jnp.isfinite(root).all() & jnp.isfinite(better).all()
            return jnp.where(is_usable, better[None], shift)

        return rarely(Rare.ROUNDING, is_lost, from_square_root, shift), state

    def _renewed(self, images: Image) -> Image:
        """`images`, which are combinations of the atoms', as accurate as they can be."""
        return images


class QuadraticOnHull(RefinedColumns):
    """Where the points cancel, a sum of their products with Q loses the digits of the sum's own."""

    def combined(self, weights: Array) -> Image:
        return self.model.image_of(dot(weights[0], loss_input(self.images)))

    def _renewed(self, images: Image) -> Image:
        return jax.vmap(self.model.image_of)(loss_input(images))
