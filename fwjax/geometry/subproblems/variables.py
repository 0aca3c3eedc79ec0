"""f as a function of variables between bounds, with a few rows. A shift includes the slacks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, when
from fwjax._support.numerics import dot, finite_or_zero, power_of_two
from fwjax._support.rare import Rare
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import (
    Corrected,
    CorrectiveState,
    KnownHessian,
    Point,
    Site,
    Subproblem,
)
from fwjax.geometry.working_set import WorkingSet
from fwjax.objectives.images import Image, along
from fwjax.qp.constraints import BoundsAndRows, QuadraticProgram
from fwjax.qp.dense import minimise_dense
from fwjax.qp.matrix_free import minimise_matrix_free
from fwjax.qp.tolerance import InnerTolerance

MAX_SHRINKAGE = 4  # an updated image that has shrunk more has lost its digits


class _Moved(NamedTuple):
    x: Array
    has_drifted: Array  # its image was updated, not recomputed


class Variables(Subproblem):
    """All the variables. The model is solved by products with the Hessian."""

    updates_image = True  # which saves a pass over large data

    def __init__(self, site: Site, geometry: Any) -> None:
        x = geometry.point(site.active)
        super().__init__(site, _Moved(x, jnp.bool_(False)))
        self.geometry, self.polyhedron = geometry, geometry.polyhedron
        self.here, self.slopes = geometry.position(x), site.active.atoms.slopes
        here = self.here
        self.constraints = BoundsAndRows(here.below, here.above, geometry.form.rows, here.rounding)

    def hessian(self, image: Image) -> Array:
        return abs(self.model.hessian(image).diagonal())

    def curvatures(self, hessian: KnownHessian) -> Array:
        """Of the entries of x."""
        return hessian.entries

    def inwards(self, point: Point) -> Image:
        here = self.here
        extent = jnp.max(abs(here.variables))
        length = jnp.minimum(here.below + here.above, jnp.where(extent > 0, extent, 1))
        shift = jnp.where(here.below == 0, length, jnp.where(here.above == 0, -length, 0))
        return self.change(point, shift)

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        geometry, (below, above, rows, rounding) = self.geometry, self.constraints
        # In these units the variables and the gap are at most about 1, and no square overflows.
        length = power_of_two(jnp.max(jnp.maximum(below, above)))
        unit, exact = gaps.frank_wolfe / length, self.model.hessian(hessian.image)

        def hvp(shift: Array) -> Array:
            change = self.change(point, length * shift)
            return geometry.slopes(self.model.gradient(exact.hvp(change))) / unit

        diagonal = geometry.form.padded(self.polyhedron.spread(hessian.entries, signed=False))
        shift, sufficed = minimise_matrix_free(
            hvp,
            diagonal * length / unit,
            BoundsAndRows(below / length, above / length, rows, rounding / length),
            self.slopes / unit,
            tolerance.scaled(1 / gaps.frank_wolfe),
            self.site.max_products,
        )
        return finite_or_zero(length * shift), self.site.state.after_cheap_solve(sufficed)

    def slope(self, point: Point, gaps: Gaps, shift: Array) -> tuple[Array, float]:
        return dot(self.slopes, shift), 0.0

    def searchable(self, point: Point, gaps: Gaps, shift: Array, descends: Array | bool) -> Array:
        """Else the Frank-Wolfe step."""
        vertex = self.geometry.position(self.geometry.vertex(self.site.active))
        return jnp.where(descends, shift, vertex.variables - self.here.variables)

    def change(self, point: Point, shift: Array) -> Image:
        return self.model.image_of(self.polyhedron.displacement(shift), exact=False)

    def moved(self, point: Point, shift: Array, size: Any) -> tuple[_Moved, Image]:
        x, facts = (
            self.polyhedron.point(self.geometry.form.moved(self.here, size * shift)),
            self.model.facts,
        )
        if not (self.updates_image and facts.caches_image and facts.defined_everywhere):
            return _Moved(x, jnp.bool_(False)), self.model.image_of(x)
        image = along(point.image, size, self.change(point, shift))
        before, after = (jnp.max(abs(jax.tree.leaves(own)[-1])) for own in (point.image, image))
        # The drift of the image may be why a run is idle.
        keeps = (before <= MAX_SHRINKAGE * after) & (self.site.idle_steps == 0)
        return _Moved(x, keeps), when(~keeps, lambda _: self.model.image_of(x), image)

    def corrected(self, end: Point, hessian: KnownHessian, state: CorrectiveState) -> Corrected:
        geometry = self.geometry

        def restored(missing: Point) -> Point:
            x = geometry.nearest(missing.variables.x, jnp.sqrt(self.curvatures(hessian)))
            x = jnp.where(
                geometry.form.meets_rows(self.polyhedron.variables(x)), x, self.start.variables.x
            )
            return missing._replace(
                variables=_Moved(x, jnp.bool_(False)), image=self.model.image_of(x)
            )

        if geometry.may_miss_faces:  # as does a step that ends far nearer to 0 than it began
            end = rarely(Rare.REPAIR, geometry.misses_rows(end.variables.x), restored, end)
        return Corrected(geometry.at(end.variables.x), end.image, end.variables.has_drifted, state)


class WorkingVariables(Variables):
    """Some of the variables, and the slacks. The model is solved from their Gram matrix."""

    def __init__(self, site: Site, geometry: Any, working: WorkingSet) -> None:
        super().__init__(site, geometry)
        self.working, self.updates_image = working, not working.holds_all
        self.tolerance = site.inner_tolerance(lacks_atoms=not working.holds_all)
        self.entries, self.signs = (self._chosen(part) for part in self.polyhedron.axes())

    def _chosen(self, values: Array) -> Array:
        if self.working.holds_all:
            return values
        slacks = values[..., len(self.polyhedron.lower) :]
        return jnp.concatenate([values[..., self.working.members], slacks], axis=-1)

    def hessian(self, image: Image) -> Array:
        layout, exact = self.geometry.layout, self.model.hessian(image)
        gram = exact.of_axes(self.model, self.entries, self.signs.astype(layout.dtype), layout.size)
        return jnp.pad(gram, (0, len(self.constraints.rows)))

    def curvatures(self, hessian: KnownHessian) -> Array:
        known = jnp.diagonal(hessian.entries)[: len(self.entries)]
        return jnp.full_like(self.start.variables.x, known.max()).at[self.entries].set(abs(known))

    def minimise_model(
        self, point: Point, gaps: Gaps, hessian: KnownHessian, tolerance: InnerTolerance
    ) -> tuple[Array, CorrectiveState]:
        below, above, rows = map(self._chosen, self.constraints[:3])
        constraints = BoundsAndRows(below, above, rows, self.constraints.rounding)
        slopes, gap = self._chosen(self.slopes), gaps.frank_wolfe
        program = QuadraticProgram(hessian.entries, slopes, *constraints)
        if self.working.holds_all:
            return finite_or_zero(minimise_dense(program, gap, tolerance)), self.site.state
        own_gap = constraints.measured(jnp.zeros_like(slopes), slopes).gap
        shift = finite_or_zero(minimise_dense(program, own_gap, tolerance.scaled(own_gap / gap)))
        places = self._chosen(jnp.arange(len(self.slopes), dtype=jnp.int32))
        return jnp.zeros_like(self.slopes).at[places].set(shift), self.site.state
