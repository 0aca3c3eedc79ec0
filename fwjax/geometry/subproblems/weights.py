"""f as a function of the weights of all the atoms. A shift is a change of those weights."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import branch, when
from fwjax._support.numerics import dot, finite_or_zero, norm, safe_divide
from fwjax.geometry.active_set import ActiveSet, one_hot
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import (
    Corrected,
    CorrectiveState,
    KnownHessian,
    Point,
    Site,
    Subproblem,
)
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.qp.constraints import Simplices
from fwjax.qp.matrix_free import minimise_matrix_free
from fwjax.qp.ridge import minimise_with_ridge
from fwjax.qp.tolerance import InnerTolerance

FLOAT32_REDUCTION = 1e-5  # a Newton solve with float32 data can reduce the gap to this share
MAX_FLOAT32_ERROR = 1e-4  # its step is used only if the step's image is this accurate


class Weights(Subproblem):
    """The model is solved by products with the Hessian, each of two passes over the data."""

    def __init__(self, site: Site, geometry: Any) -> None:
        super().__init__(site, site.active)
        self.geometry = geometry

    def scores(self, loss_grad: Array) -> Array:
        """The gradient of f in the weights."""
        return self.geometry.scores(self.site.active, self.model.gradient(loss_grad))

    def hessian(self, image: Image) -> Array:
        return self.geometry.numbering.curvatures(abs(self.model.hessian(image).diagonal()))

    def inwards(self, point: Point) -> Image:
        weights = point.variables.weights
        return self.change(point, 1 / weights.shape[1] - weights)

    def hvp(self, point: Point, image: Image) -> Callable[[Array], Array]:
        hessian = self.model.hessian(image)
        return lambda shift: self.scores(hessian.hvp(self.change(point, shift)))

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        # In units of the strong Wolfe gap, the squares of slopes neither overflow nor vanish.
        hvp, unit = self.hvp(point, hessian.image), gaps.strong
        shift, sufficed = minimise_matrix_free(
            lambda shift: hvp(shift) / unit,
            hessian.entries / unit,
            Simplices(gaps.weights),
            gaps.scores / unit,
            jax.tree.map(lambda gap: gap / unit, tolerance),
            self.site.max_products,
        )
        return finite_or_zero(shift), self.site.state.after_cheap_solve(sufficed)

    def slope(self, point: Point, gaps: Gaps, shift: Array) -> tuple[Array, float]:
        # The shift sums to zero only up to rounding, and one large column can raise all the scores
        # far above their differences. So they are measured from their mean.
        mean = gaps.frank_wolfe
        if len(shift) > 1:
            mean = jnp.sum(gaps.weights * gaps.scores, axis=1, keepdims=True)
        return dot(shift.ravel(), (gaps.scores - mean).ravel()), 0.0

    def searchable(self, point: Point, gaps: Gaps, shift: Array, descends: Array | bool) -> Array:
        """Else, in each block, from the away vertex to the best, in proportion to their gap."""
        v, s = one_hot(gaps.toward, gaps.weights), one_hot(gaps.away, gaps.weights)
        gap = jnp.sum(s * gaps.scores, axis=1, keepdims=True)
        weight = jnp.sum(s * gaps.weights, axis=1, keepdims=True)
        return jnp.where(descends, shift, (v - s) * weight * safe_divide(gap, jnp.max(gap)))

    def change(self, point: Point, shift: Array) -> Image:
        return self.model.image_of(self.geometry.displacement(point.variables, shift), exact=False)

    def moved(self, point: Point, shift: Array, size: Any) -> tuple[ActiveSet, Image]:
        active = self.geometry.moved(point.variables, shift, size)
        return active, self.model.image_of(self.geometry.point(active))

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        return Corrected(end.variables, end.image, jnp.bool_(False), state)


class WithKnownGram(Weights):
    """One block, and a quadratic f. The Gram matrix of the vertices then does not depend on x."""

    recovers_by_itself = True

    def __init__(self, site: Site, geometry: Any, gram: Array) -> None:
        super().__init__(site, geometry)
        self.gram = gram

    def hessian(self, image: Image) -> Array:
        return self.gram

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        state = self.site.state
        wary = state.newton_rejected & self.site.stepping
        shift = minimise_with_ridge(
            self.gram, gaps.weights[0], gaps.scores[0], tolerance, wary, may_be_shared=True
        )
        return finite_or_zero(shift)[None], state


class WithFloat32Products(Weights):
    """Hessian products from a float32 copy of the data, which has half the bytes to read.

    Gradients and images stay in float64, so the next step corrects this one's error, as in
    iterative refinement. If float32 cannot hold the data, the step is zero, and later products use
    the data as it is.
    """

    def __init__(self, site: Site, geometry: Any, in_float32: Model) -> None:
        super().__init__(site, geometry)
        self.in_float32 = Weights(dataclasses.replace(site, model=in_float32), geometry)
        self.uses_copy = ~site.state.cheap_solve_failed

    def hvp(self, point: Point, image: Image) -> Callable[[Array], Array]:
        fast, exact = self.in_float32.hvp(point, image), super().hvp(point, image)
        return lambda shift: branch(self.uses_copy, fast, exact, shift)

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        floor = jnp.where(self.uses_copy, FLOAT32_REDUCTION * gaps.frank_wolfe, 0)
        tolerance = jax.tree.map(lambda gap: jnp.maximum(gap, floor), tolerance)
        shift, state = super().minimise_model(point, gaps, hessian, tolerance)

        def check_in_float64(_: Array) -> Array:
            change = self.change(point, shift)
            error = norm(self.in_float32.change(point, shift) - change)
            curvature = self.model.hessian(hessian.image).curvature(change)
            descends = jnp.sum(shift * gaps.scores) + curvature / 2 < 0
            return descends & (error <= MAX_FLOAT32_ERROR * norm(change))

        usable = when(self.uses_copy, check_in_float64, jnp.bool_(True))
        return jnp.where(usable, shift, 0), state.after_cheap_solve(usable)
