"""What a Newton step needs of a geometry, and what the geometry knows of the run."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree
from fwjax._support.numerics import dot, epsilon
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.gaps import Gaps
from fwjax.objectives.images import Image, loss_input, value_error
from fwjax.objectives.models import Model
from fwjax.qp.tolerance import EARLY_REDUCTION, InnerTolerance

FORCING_TERM = 0.01  # an inexact model's gap need only fall to this share
MAX_PRODUCTS = 500  # with the Hessian, for one Newton step
SUFFICIENT_DECREASE = 0.01  # a whole step must gain this share of what its slope promises
MAX_OVERSHOOT = 1.5  # of the line's minimum, as the change of the slope measures it
VALUE_ERRORS = 4  # so many rounding errors of f hide any gain or loss
WHOLE = 1.0  # the size of a whole step, which `Subproblem.moved` can tell while it is traced


class CorrectiveState(NamedTuple):
    """What a run has learnt. A stored solution holds the flags, and drops the cache."""

    newton_rejected: Array  # the line search cut the last Newton step short, so the next is wary
    cheap_solve_failed: Array  # so from now on the model is solved by the dearer, surer method
    is_outgrown: Array  # x needs more atoms, rank or iterations than a step can afford
    is_curved: Array  # a plain step to the oracle's vertex has once fallen short
    cache: PyTree

    @classmethod
    def at_start(cls, cache: PyTree = None) -> "CorrectiveState":
        no = jnp.bool_(False)
        return cls(no, no, no, no, cache)

    def after_cheap_solve(self, sufficed: Array) -> "CorrectiveState":
        return self._replace(cheap_solve_failed=self.cheap_solve_failed | ~sufficed)


class Point(NamedTuple):
    """A point of a subproblem, with f there."""

    variables: PyTree  # the first leaf changes whenever x does
    image: Image
    value: Array
    loss_grad: Array


class KnownHessian(NamedTuple):
    image: Image  # of the point at which it was taken
    entries: Any  # the Gram matrix, its diagonal, or nothing


class Corrected(NamedTuple):
    """The point that a subproblem has reached, in its geometry's own form."""

    active: ActiveSet
    image: Image
    has_drifted: Array
    state: CorrectiveState


@dataclasses.dataclass(frozen=True)
class Site:
    """The iterate at which a corrective step begins. The fields are those of a `View`."""

    model: Model
    active: ActiveSet
    image: Image
    value: Array
    loss_grad: Array
    gaps: Gaps
    lower_bound: Array
    step: Array
    threshold: Array | None
    tolerance: Array
    first_gap: Array
    idle_steps: Array
    is_at_start: Array
    stepping: Array
    state: CorrectiveState
    max_products: Array | int = MAX_PRODUCTS

    def point(self, variables: PyTree) -> Point:
        return Point(variables, self.image, self.value, self.loss_grad)

    @property
    def is_inaccurate(self) -> Array:
        """Whether the gap leaves half of the digits of f in doubt."""
        return self.gaps.frank_wolfe > epsilon(self.value) ** 0.5 * abs(self.value)

    def inner_tolerance(self, lacks_atoms: bool = False) -> InnerTolerance:
        """A subproblem that `lacks_atoms` may stop early, so that better ones can come in."""
        gap, eps = self.gaps.frank_wolfe, epsilon(self.value)

        def reduced_to(share: Array | float) -> Array:
            target = share * gap
            if self.threshold is not None:
                target = jnp.minimum(target, self.threshold)
            target = jnp.maximum(target, jnp.minimum(self.tolerance, gap) / 2)
            return jnp.where(self.stepping, target, jnp.inf)

        # After a step without progress the gap may be the rounding error of a few large columns,
        # with the slopes of the small columns far below it. So then the solve goes much further.
        desired = reduced_to(jnp.where(self.idle_steps > 0, eps**2, 16 * eps))
        if not lacks_atoms:
            return InnerTolerance(desired)
        early = (gap > EARLY_REDUCTION * self.first_gap) & (self.idle_steps == 0)
        return InnerTolerance(jnp.where(early, reduced_to(EARLY_REDUCTION), desired), desired)

    def forced(self, tolerance: InnerTolerance, gap: Array) -> InnerTolerance:
        """The tolerance for an inexact model. The next step would undo any finer work.

        That is not so once the run is idle, as the gap may then hide the slopes that matter.
        """
        enough = FORCING_TERM * gap * (self.idle_steps == 0)
        return InnerTolerance(jnp.maximum(tolerance.required, enough))


class Subproblem:
    """Minimise f + h near the `site`, where h is the indicator of a part of the set.

    A `shift` is a step from a point, in any form that suits the subproblem. Only `minimise_model`,
    `slope` and `moved` know h.
    """

    max_steps = 1  # more pay only if `gaps_at` costs far less than a gradient
    has_line = True  # false if the points between two of its points are not among them
    # After a rejected step `minimise_model` takes more care, so no first-order step is needed.
    recovers_by_itself = False

    def __init__(self, site: Site, variables: PyTree) -> None:
        self.site, self.model = site, site.model
        self.start, self.gaps = site.point(variables), site.gaps
        self.tolerance = site.inner_tolerance()

    # The model.

    def known_hessian(self) -> tuple[KnownHessian | None, Array | bool]:
        """A Hessian from an earlier step, and whether it is stale."""
        return None, True

    def hessian(self, image: Image) -> Array | None:
        """What `minimise_model` needs to have of the Hessian at this image."""
        return None

    def inwards(self, point: Point) -> Image | None:
        """The image of a direction that leaves the boundary, where the Hessian may be infinite."""
        return None

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Any, CorrectiveState]:
        """The shift that minimises ⟨g, d⟩ + ½⟨d, Hd⟩ + h, and what its solver has learnt."""
        raise NotImplementedError

    # The line.

    def slope(self, point: Point, gaps: Gaps, shift: Any) -> tuple[Array, Array | float]:
        """The derivative of f + h along `shift`, and its rounding error."""
        raise NotImplementedError

    def searchable(self, point: Point, gaps: Gaps, shift: Any, descends: Array | bool) -> Any:
        """The shift for a line search: this one if it `descends`, else a first-order step."""
        raise NotImplementedError

    def change(self, point: Point, shift: Any) -> Image:
        """The image of `shift`."""
        raise NotImplementedError

    def moved(self, point: Point, shift: Any, size: Any) -> tuple[PyTree, Image]:
        """The variables after that share of `shift`, and their image."""
        raise NotImplementedError

    def gaps_at(self, point: Point) -> Gaps:
        """The gaps over this subproblem alone."""
        raise NotImplementedError

    # The way back.

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        raise NotImplementedError


def is_acceptable(start: Point, end: Point, slope: Array, slope_error: Array | float) -> Array:
    """Whether to take a whole Newton step, as only that has exact zeros or the right rank.

    These are Wolfe's conditions: f has fallen enough, and has not begun to rise steeply. Near the
    optimum a gain is below the rounding error of f, and so passes.
    """
    highest = start.value + VALUE_ERRORS * value_error(start.image, start.value, start.loss_grad)
    has_fallen = end.value <= highest + slope_error + SUFFICIENT_DECREASE * jnp.minimum(slope, 0)
    change = loss_input(end.image) - loss_input(start.image)
    curvature = dot(end.loss_grad - start.loss_grad, change)
    return (
        has_fallen & jnp.isfinite(curvature) & (curvature <= MAX_OVERSHOOT * (slope_error - slope))
    )
