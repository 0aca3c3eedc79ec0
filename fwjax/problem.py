"""An objective and a set, joined by the geometry that suits them."""

import dataclasses

import jax

from fwjax._support.checksum import checksum
from fwjax._support.control import when
from fwjax._support.layout import Layout
from fwjax._support.module import PyTree
from fwjax.geometry.base import Geometry, Start
from fwjax.geometry.factored import Entries, Factored
from fwjax.geometry.hull import Hull, slots_for
from fwjax.geometry.numbered import Numbered
from fwjax.geometry.polyhedral import Polyhedral
from fwjax.geometry.proximable import Proximable
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model, zero_image
from fwjax.sets.base import OpenEnds, Set
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.lifting import Lifting, lifted
from fwjax.terms.statement import Statement


@dataclasses.dataclass(frozen=True)
class Problem:
    """What stays fixed during a solve: f, and the set with the way in which it holds x."""

    model: Model
    geometry: Geometry
    checksum: jax.Array  # of the set
    lifting: Lifting | None = None  # the stated problem, if it has constraints or penalties

    @classmethod
    def of(
        cls, model: Model, domain: Set, layout: Layout, keep_atoms: bool, corrective: bool
    ) -> "Problem":
        """The problem for a method that may `keep_atoms`, and that may be the `corrective` one."""
        if isinstance(model, Statement):
            own = lifted(model, domain, layout)
            problem = cls.of(own.model, own.domain, own.layout, keep_atoms, corrective)
            return dataclasses.replace(problem, lifting=own.lifting)
        like, prepared = layout.zeros(), model.prepared()
        if isinstance(domain, Entries):
            return cls(prepared, Factored(domain, layout), checksum(domain.ball))

        def on(geometry: Geometry, model: Model = prepared) -> "Problem":
            return cls(model, geometry, checksum(domain))

        takes_newton_steps = corrective and model.facts.has_hessian
        if (numbering := domain._numbering(like)) is not None:
            numbered = Numbered(domain, layout, numbering)
            # Weights suit simplices and ℓ1 balls, however many there are, but not a box.
            polyhedron = (
                domain._polyhedron(like) if takes_newton_steps and numbering.stores_point else None
            )
            return on(
                numbered if polyhedron is None else Polyhedral(domain, layout, polyhedron, numbered)
            )

        slots = slots_for(model, domain, layout) if keep_atoms else 2  # x, and one vertex
        hull = Hull(domain, layout, slots)
        if takes_newton_steps:
            if (polyhedron := domain._polyhedron(like)) is not None:
                return on(Polyhedral(domain, layout, polyhedron, hull))
            if (projector := domain._projector(like)) is not None:
                return on(Proximable(domain, layout, projector, hull))
        # A prepared model has cheaper steps, but its images may be larger. If they would leave
        # space for fewer atoms, the extra atoms save more time than the cheaper steps.
        return on(hull, model if slots_for(prepared, domain, layout) < slots else prepared)

    @property
    def domain(self) -> Set:
        return self.geometry.domain

    @property
    def layout(self) -> Layout:
        return self.geometry.layout

    @property
    def open_ends(self) -> OpenEnds | None:
        return self.geometry.open_ends()

    @property
    def has_centre(self) -> bool:
        return jax.eval_shape(self.domain._centre, self.layout.zeros()) is not None

    @property
    def is_bounded(self) -> jax.Array | bool:
        return True if (ends := self.open_ends) is None else ~ends.exist

    def start(self, x0: PyTree) -> Start:
        if self.lifting is not None and x0 is not None:
            x0 = self.lifting.variables(x0)
        return self.geometry.start(x0)

    def with_duals(
        self, estimates: tuple, weights: tuple, damping: jax.Array | None = None
    ) -> "Problem":
        """The smooth problem of one round of multipliers."""
        assert isinstance(self.model, Lagrangian)
        return dataclasses.replace(self, model=self.model.with_duals(estimates, weights, damping))

    def x_of(self, variables: jax.Array) -> PyTree:
        """The caller's x."""
        if self.lifting is None:
            return self.layout.unflatten(variables)
        return self.lifting.layout.unflatten(self.lifting.point(variables))

    def within(self, x: jax.Array, reach: jax.Array | None) -> "Problem":
        """This problem with each infinite bound moved to the distance `reach` from x."""
        if reach is None:
            return self
        return dataclasses.replace(self, geometry=self.geometry.within(x, reach))

    def zero_image(self) -> Image:
        return zero_image(self.model, self.layout)

    def image_of_start(self, x: jax.Array) -> Image:
        """The image of a start, which is often zero and then costs no pass over the data."""
        return when((x != 0).any(), lambda _: self.model.image_of(x), self.zero_image())
