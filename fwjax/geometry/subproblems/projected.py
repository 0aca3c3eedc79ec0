"""f as a function of x itself, on a set that can project. A shift is the point at its end.

Where the columns of the data differ by orders of magnitude, the oracle of a ball is dominated by
the large ones, and its atoms cannot resolve the others. So if the set allows it, the gradient steps
are scaled by the Hessian's diagonal, and do not depend on the units of the columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import rarely, select, when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    fused_reduce,
    safe_divide,
    unit_scale,
)
from fwjax._support.rare import Rare
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import (
    FORCING_TERM,
    VALUE_ERRORS,
    WHOLE,
    Corrected,
    CorrectiveState,
    KnownHessian,
    Point,
    Site,
    Subproblem,
)
from fwjax.objectives.images import Image, loss_input, value_error
from fwjax.qp.accelerated import Effort, Trial, minimise_model
from fwjax.qp.semismooth import minimise_semismooth
from fwjax.qp.tolerance import InnerTolerance
from fwjax.sets.projector import Projector

# On a curved face the gap falls faster than the projected gradient, by up to its square. So a step
# reduces that to this share at most, and then lets the oracle say what is left to do.
MAX_REDUCTION = 1e-3
# Below 1 − 1/e, a Newton step on x log x never takes an entry below its optimum. There its slope
# would keep the gap large, however small the entry.
FRACTION_TO_BOUNDARY = 0.6
USUAL_ITERATIONS = 1000
MAX_WORK = 1e9  # of one step, where projecting n entries costs n^1.5, as it does for a matrix
MAX_COSTLY_STEPS = 256  # on a model so ill-conditioned that its iterations run out


def usual_effort(site: Site, tolerance: InnerTolerance, is_whole: bool = True) -> Effort:
    """Its `least_move` is still to be multiplied by the length of x."""
    # A model that is inexact, or lacks some variables, is not worth solving as accurately.
    is_exact = site.model.facts.quadratic & (is_whole | (site.step > 0))
    least = jnp.where(is_exact, MAX_REDUCTION, FORCING_TERM).astype(site.value.dtype)
    reduction = jnp.clip(tolerance.required / site.gaps.frank_wolfe, least, 0.5)
    return Effort(reduction, USUAL_ITERATIONS, max_restarts=12, least_move=epsilon(site.value))


def slope_towards(site: Site, image: Image) -> tuple[Array, Array]:
    """The slope towards the point of that image, and its error.

    The gradient is mostly normal to the set, so the rounding of that point changes the slope as
    much as it does f.
    """
    here, loss_grad = loss_input(site.image), site.loss_grad
    slope = dot(loss_grad, loss_input(image) - here)
    # The caller's start may lie just outside the set, and so below every point near it.
    outside = feasibility_tol(slope) * dot(abs(loss_grad), abs(here))
    outside = jnp.where(site.is_at_start & (abs(slope) <= outside), outside, 0)
    return slope, VALUE_ERRORS * value_error(site.image, site.value, loss_grad) + outside


def longest_step(x: Array, vertex: Array) -> Array:
    """Where f is nearly linear, a gradient step longer than this would lose the digits of x."""
    extent = jnp.max(abs(x))
    return jnp.where(extent > 0, extent, jnp.max(abs(vertex))) * epsilon(x) ** -0.25


def _maximum_effort(x: Array) -> Effort:
    """For a large model so ill-conditioned that the usual effort has failed."""
    iterations = int(np.clip(MAX_WORK / x.size**1.5, USUAL_ITERATIONS, 10 * USUAL_ITERATIONS))
    eps = epsilon(x)
    return Effort(eps**0.6, iterations, 7, eps, shortest_run=8, plain_steps=32, decay=1.0)


class _Entries(NamedTuple):
    """All the entries of x, or a working set of them that holds x and the oracle's vertex."""

    x: Array
    vertex: Array
    gradient: Array
    projector: Projector
    image_of: Callable[..., Image]
    gradient_of: Callable[[Array], Array]
    diagonal: Callable[[], Array]


class _Target(NamedTuple):
    x: Array
    image: Image


class _Projected(NamedTuple):
    shift: Array  # from x, which keeps the digits of steps far smaller than x
    projected: Array  # x + shift, as the projection returned it
    memory: PyTree


class Projected(Subproblem):
    """All the entries of x. The model is solved by accelerated projected gradients.

    Once those have failed, a small x takes Newton steps with the whole Hessian, and a large one
    far more iterations.
    """

    recovers_by_itself = True

    def __init__(self, site: Site, geometry: Any) -> None:
        super().__init__(site, geometry.point(site.active))
        self.geometry, self.projector = geometry, geometry.projector
        self.x, self.vertex = self.start.variables, geometry.answer(site.active, site.gaps.toward)
        self.gradient, self.exact = (
            self.model.gradient(site.loss_grad),
            self.model.hessian(site.image),
        )

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[_Target, CorrectiveState]:
        site, geometry = self.site, self.geometry
        has_failed, effort = geometry.needs_last_resort(site), usual_effort(site, tolerance)
        if geometry.solves_exactly(self.model):
            usual = _Target(self.x, site.image), jnp.bool_(True)
            target, sufficed = when(~has_failed, lambda _: self._by_gradients(effort), usual)
            target = rarely(
                Rare.OTHER_SOLVER, has_failed, lambda _: self._by_newton(has_failed), target
            )
        else:
            effort = select(has_failed, _maximum_effort(self.x), effort)
            target, sufficed = self._by_gradients(effort)
        is_outgrown = site.state.is_outgrown | (~sufficed & (site.step >= MAX_COSTLY_STEPS))
        state = site.state.after_cheap_solve(sufficed & ~has_failed)
        return target, state._replace(is_outgrown=is_outgrown)

    def slope(self, point: Point, gaps: Gaps, shift: _Target) -> tuple[Array, Array]:
        _, error = slope_towards(self.site, shift.image)
        slope = dot(self.gradient, shift.x - self.x)
        is_inside = jnp.all(jnp.isfinite(shift.x))
        if self.projector.needs_check:
            feasible = self.geometry.atoms.is_feasible(self.geometry.layout.unflatten(shift.x))
            is_inside &= True if feasible is None else feasible
        return jnp.where(is_inside, slope, jnp.inf), error

    def searchable(
        self, point: Point, gaps: Gaps, shift: _Target, descends: Array | bool
    ) -> _Target:
        """Else the Frank-Wolfe step."""
        model, x = self.model, point.variables
        descends &= dot(self.gradient, shift.x - x) < 0
        end = jnp.where(descends, shift.x, self.vertex)
        if not model.facts.defined_everywhere:
            # Stay away from a boundary where f has no gradient, as interior-point methods do.
            has_gradient = jnp.all(jnp.isfinite(model.evaluate(model.image_of(end))[1]))
            end = jnp.where(has_gradient, end, end + (1 - FRACTION_TO_BOUNDARY) * (x - end))
        return _Target(end, model.image_of(end))

    def change(self, point: Point, shift: _Target) -> Image:
        return self.model.image_of(shift.x - point.variables, exact=False)

    def moved(self, point: Point, shift: _Target, size: Any) -> tuple[Array, Image]:
        if size is WHOLE:
            return shift
        x = (1 - size) * point.variables + size * shift.x
        return x, self.model.image_of(x)

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        active = self.geometry.at(self.site.active, end.variables)
        return Corrected(active, end.image, jnp.bool_(False), state)

    def _by_newton(self, wanted: Array) -> _Target:
        x, layout, domain = self.x, self.geometry.layout, self.geometry.domain
        matrix = self.exact.of_axes(self.model, jnp.arange(x.size), jnp.ones_like(x), x.size)

        def project(y: Array) -> Array:
            return flatten(domain.project(layout.unflatten(y))).astype(y.dtype)

        curvatures = 1 / _steps(abs(jnp.diagonal(matrix)), x, self.vertex, self.gradient)
        wanted &= self.site.stepping
        target = minimise_semismooth(matrix, self.gradient, x, project, curvatures, wanted)
        return _Target(target, self.model.image_of(target))

    def _by_gradients(self, effort: Effort) -> tuple[_Target, Array]:
        """The target, and whether the iterations sufficed."""
        entries = self._entries()
        x, vertex, gradient, projector = entries[:4]
        diagonal = entries.diagonal() if projector.is_scaled else jnp.ones_like(x)
        to_vertex = entries.image_of(vertex - x, exact=False)
        curvature = safe_divide(self.exact.curvature(to_vertex), dot(diagonal, (vertex - x) ** 2))
        steps = projector.admissible(_steps(curvature * diagonal, x, vertex, gradient))
        projector = projector.prepared(steps)

        def advance(
            last: _Projected, previous: _Projected, momentum: Array, loss_grad: Array, factor: Array
        ) -> Trial:
            extrapolated = last.shift + momentum * (last.shift - previous.shift)
            has_moved = jnp.any(extrapolated != 0)
            slopes = when(has_moved, lambda _: entries.gradient_of(loss_grad), gradient)
            stepped = extrapolated - steps / factor * slopes
            projected, memory = projector.project(x + stepped, steps / factor, last.memory)
            shift = stepped + (projected - (x + stepped))
            move = shift - extrapolated
            sums = fused_reduce(sums=(move / steps * move, move / steps * (shift - last.shift)))
            change = entries.image_of(shift, exact=False)
            return Trial(_Projected(shift, projected, memory), change, *sums)

        # Where f does not curve upwards on the way to the vertex, as if it is concave, go there.
        is_curved = (curvature > 0) & self.site.stepping
        end, sufficed = minimise_model(
            advance,
            _Projected(jnp.zeros_like(x), x, projector.init(x, vertex)),
            jax.tree.map(jnp.zeros_like, to_vertex),
            self.site.loss_grad,
            self.exact,
            (is_curved & ~self.site.state.is_outgrown).astype(x.dtype),
            effort._replace(least_move=effort.least_move * jnp.sqrt(dot(x / steps, x))),
        )
        target = jnp.where(is_curved, end.projected, vertex)
        return _Target(target, entries.image_of(target)), sufficed

    def _entries(self) -> _Entries:
        functions = self.model.image_of, self.model.gradient, self.exact.equilibrated_diagonal
        return _Entries(self.x, self.vertex, self.gradient, self.projector, *functions)


class ProjectedGroups(Projected):
    """A working set of entries that holds x and the oracle's vertex. The others stay at zero."""

    def __init__(self, site: Site, geometry: Any, index: Array) -> None:
        super().__init__(site, geometry)
        self.index = index

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[_Target, CorrectiveState]:
        own, sufficed = self._by_gradients(usual_effort(self.site, tolerance, is_whole=False))
        target = own._replace(x=jnp.zeros_like(self.x).at[self.index].set(own.x))
        return target, self.site.state.after_cheap_solve(sufficed)

    def _entries(self) -> _Entries:
        index = self.index
        ones = jnp.ones_like(self.x, shape=index.shape)
        images = self.model.images_of_axes(index, ones, self.x.size)

        def image_of(x: Array, exact: bool = True) -> Image:
            if exact and not self.model.facts.exact_axes:
                return self.model.image_of(jnp.zeros_like(self.x).at[index].set(x))
            return jax.tree.map(lambda rows: dot(x, rows), images)

        return _Entries(
            x=self.x[index],
            vertex=self.vertex[index],
            gradient=self.gradient[index],
            projector=self.projector.groups.projector,
            image_of=image_of,
            gradient_of=lambda loss_grad: dot(loss_input(images), loss_grad),
            diagonal=lambda: abs(jax.vmap(self.exact.curvature)(images)),
        )


def _steps(curvatures: Array, x: Array, vertex: Array, gradient: Array) -> Array:
    eps, tiny = epsilon(x), jnp.finfo(x.dtype).tiny
    curvatures = jnp.maximum(curvatures, safe_divide(abs(gradient), longest_step(x, vertex)))
    # The largest curvature is no measure of the others: an entropy has it at the smallest entry.
    shares = unit_scale(jnp.where(jnp.any(x != 0), x, vertex)) ** 2
    typical = safe_divide(dot(shares, curvatures), jnp.sum(shares))
    return 1 / jnp.clip(curvatures, jnp.maximum(typical * eps**4, tiny / eps), 1 / (16 * tiny))
