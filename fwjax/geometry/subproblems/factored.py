"""The subproblem of `projected.py`, for a matrix x that is held as thin factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select
from fwjax._support.numerics import dot, norm, normalised, safe_divide
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import (
    Corrected,
    CorrectiveState,
    KnownHessian,
    Point,
    Site,
    Subproblem,
    is_acceptable,
)
from fwjax.geometry.subproblems.projected import longest_step, slope_towards, usual_effort
from fwjax.objectives.images import Image
from fwjax.qp.accelerated import Trial, minimise_model
from fwjax.qp.tolerance import InnerTolerance
from fwjax.sets.subspace import Factors, Products

MAX_ATTEMPTS = 16  # after the first, each is one gradient step, a quarter as long as the last
NO_PROGRESS = 0.9  # a gap that stays above this share of itself has stopped falling


class _Projected(NamedTuple):
    factors: Factors
    gap_of_width: Array  # what the directions that the width cuts off add to the gap


class _Attempt(NamedTuple):
    point: Point
    gap_of_width: Array
    number: Array
    accepted: Array


class ProjectedFactors(Subproblem):
    """Its variables are the entries of x and its factors. A shift is the `Point` at its end.

    A point between two matrices of low rank has twice that rank. So where the model is too hopeful,
    shorter gradient steps take the place of a line search.
    """

    has_line = False
    recovers_by_itself = True

    def __init__(self, site: Site, geometry: Any) -> None:
        super().__init__(site, (geometry.point(site.active), site.active.atoms.factors))
        self.geometry = geometry

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Point, CorrectiveState]:
        """Once the width has proved too small, all later steps are zero."""
        site, model, geometry = self.site, self.model, self.geometry
        (x, factors), curvature = point.variables, self._first_curvature()
        if geometry.columns > geometry.width:  # or else they span the shorter side already
            newcomer = normalised(site.active.atoms.vertex.right)
            factors = factors._replace(right=factors.right.at[:, -1].set(newcomer))

        def attempt(last: _Attempt) -> _Attempt:
            effort = usual_effort(site, tolerance)
            effort = effort._replace(
                max_iterations=jnp.where(last.number, 1, effort.max_iterations),
                least_move=effort.least_move * norm(factors.values),
            )
            end, _ = minimise_model(
                self._advance,
                _Projected(factors, 0 * curvature),
                jax.tree.map(jnp.zeros_like, point.image),
                point.loss_grad,
                model.hessian(point.image),
                curvature * (1 << 2 * last.number).astype(curvature.dtype),
                effort,
            )
            entries = geometry.entries(end.factors)
            image = model.image_of(entries)
            new = Point((entries, end.factors), image, *model.evaluate(image))
            accepted = is_acceptable(point, new, *slope_towards(site, image)) & jnp.any(
                entries != x
            )
            return _Attempt(new, end.gap_of_width, last.number + 1, accepted)

        def running(last: _Attempt) -> Array:
            wanted = site.stepping & ~site.state.is_outgrown
            return wanted & ~last.accepted & (last.number < MAX_ATTEMPTS)

        end = loop(running, attempt, _Attempt(point, 0 * curvature, jnp.int32(0), jnp.bool_(False)))
        gap, cut_off = gaps.frank_wolfe, end.gap_of_width
        is_too_narrow = (NO_PROGRESS * gap < cut_off) & (NO_PROGRESS * cut_off < gap)
        is_too_narrow &= cut_off > site.tolerance
        state = site.state._replace(is_outgrown=~end.accepted | is_too_narrow)
        return select(end.accepted, end.point, point), state

    def slope(self, point: Point, gaps: Gaps, shift: Point) -> tuple[Array, Array]:
        return slope_towards(self.site, shift.image)

    def moved(self, point: Point, shift: Point, size: Any) -> tuple[tuple, Image]:
        return shift.variables, shift.image

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        (x, factors), old = end.variables, self.site.active
        active = old._replace(point=x, atoms=old.atoms._replace(factors=factors))
        return Corrected(active, end.image, jnp.bool_(False), state)

    def _advance(
        self,
        last: _Projected,
        previous: _Projected,
        momentum: Array,
        loss_grad: Array,
        curvature: Array,
    ) -> Trial:
        model, geometry, x = self.model, self.geometry, self.start.variables[0]
        now, before = last.factors, previous.factors
        extrapolated = Products.of_factors(
            jnp.hstack(
                [(1 + momentum) * now.left * now.values, -momentum * before.left * before.values]
            ),
            jnp.hstack([now.right, before.right]),
        )
        descent = Products.of(geometry.domain.as_matrix(model.gradient(loss_grad) / -curvature))
        found = geometry.spectrum.leading(extrapolated.plus(descent), now.right)
        new = geometry.projected(found)
        excess = jnp.zeros_like(curvature)
        if geometry.columns > geometry.width:
            cut_off = found.values[geometry.width] - (found.values[0] - new.values[0])
            excess = geometry.spectrum.total * curvature * cut_off
        here, old, older = _in_common_basis(new, now, before)
        move = here - old - momentum * (old - older)
        change = model.image_of(geometry.entries(new) - x, exact=False)
        return Trial(
            _Projected(new, excess), change, jnp.sum(move**2), jnp.sum(move * (here - old))
        )

    def _first_curvature(self) -> Array:
        """That of f towards the oracle's vertex, but not so small that x would lose its digits."""
        model, geometry, active = self.model, self.geometry, self.site.active
        (left, values, right), vertex = active.atoms
        total, change = geometry.spectrum.total, geometry.vertex(active) - geometry.point(active)
        overlap = dot(dot(vertex.left, left) * values, dot(vertex.right, right))
        along = model.hessian(self.site.image).curvature(model.image_of(change, exact=False))
        curvature = safe_divide(along, total**2 + jnp.sum(values**2) - 2 * overlap)
        slope = jnp.sqrt(jnp.sum(model.gradient(self.site.loss_grad) ** 2))
        return jnp.maximum(curvature, safe_divide(slope, longest_step(values, total)))


def _in_common_basis(*matrices: Factors) -> list[Array]:
    """Each matrix times an orthonormal basis of all their rows, in which differences are exact."""
    triangle = jnp.linalg.qr(jnp.hstack([matrix.right for matrix in matrices]), mode="r")
    parts = zip(matrices, jnp.split(triangle, len(matrices), axis=1), strict=True)
    return [dot(matrix.left * matrix.values, own.T) for matrix, own in parts]
