"""x itself as the iterate, on a set that can project.

The buffer has two slots: x, which a step gives all the weight, and the oracle's last answer.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import Layout
from fwjax._support.numerics import unit_scale
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.buffer import Buffer
from fwjax.geometry.subproblems.base import Site, Subproblem
from fwjax.geometry.subproblems.projected import Projected, ProjectedGroups
from fwjax.geometry.working_set import (
    Cost,
    WorkingSet,
    capacity_for,
    has_room,
    largest_entries,
    most_images,
)
from fwjax.objectives.models import Model
from fwjax.qp import semismooth
from fwjax.sets.base import Set
from fwjax.sets.projector import Projector

MAX_CHEAP_STEPS = 16  # projected gradients need no more on a model that is not ill-conditioned
MAX_SLOW_STEPS = 256  # the same, where the last resort is only more of their iterations
LEAST_GROUPS = 8  # a working set of fewer would seldom hold the support


class Proximable(Buffer):
    """`stored_as` is the larger buffer that a `Solution` holds."""

    def __init__(
        self, domain: Set, layout: Layout, projector: Projector, stored_as: Buffer
    ) -> None:
        super().__init__(domain, layout, 2)
        self.projector, self.stored_as = projector, stored_as
        if projector.groups is not None:
            self.candidates = layout.size // projector.groups.size

    def within(self, x: Array, reach: Array) -> "Proximable":
        domain = self._domain_within(x, reach)
        projector = domain._projector(self.layout.zeros())
        assert projector is not None
        return Proximable(domain, self.layout, projector, self.stored_as)

    def answer(self, active: ActiveSet, best: Array) -> Array:
        is_known = jnp.asarray(active.filled)[1]  # if not, every answer has been x itself
        return jnp.where(
            is_known, self._expand(self._atom(active, jnp.int32(1))), self.point(active)
        )

    def towards_answer(self, active: ActiveSet, best: Array, size: Array) -> ActiveSet:
        return self.at(active, (1 - size) * self.point(active) + size * self.answer(active, best))

    # The corrective step.

    def capacity(self, model: Model, growth: int) -> int:
        groups, layout = self.projector.groups, self.layout
        if groups is None or not model.facts.has_dense_data:
            return 0
        count = capacity_for(Cost.DENSE_PRODUCTS, model, layout, layout.size) // groups.size
        return count if count >= LEAST_GROUPS else 0

    def working_set(self, site: Site, capacity: int) -> WorkingSet:
        groups = self.projector.groups
        assert groups is not None
        is_active = jnp.any(self.point(site.active).reshape(-1, groups.size) != 0, axis=1)
        gradient = unit_scale(site.model.gradient(site.loss_grad)).reshape(-1, groups.size)
        promise = unit_scale(jnp.sum(gradient**2, axis=1))
        chosen = largest_entries(jnp.where(is_active, 2, promise), capacity)
        fits = groups.are_sparse & has_room(jnp.sum(is_active), capacity)
        index = (chosen[:, None] * groups.size + jnp.arange(groups.size)).ravel()
        return WorkingSet(index, fits & ~self.needs_last_resort(site))

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        return (
            Projected(site, self)
            if working is None
            else ProjectedGroups(site, self, working.members)
        )

    def needs_last_resort(self, site: Site) -> Array:
        """Whether projected gradients, which are slow on an ill-conditioned f, have failed."""
        has_failed, is_idle = site.state.cheap_solve_failed, site.idle_steps > 0
        if self.solves_exactly(site.model):
            return has_failed | is_idle | (site.step >= MAX_CHEAP_STEPS)
        return has_failed | (site.is_inaccurate & (is_idle | (site.step >= MAX_SLOW_STEPS)))

    def solves_exactly(self, model: Model) -> bool:
        """Whether the last resort is `semismooth`, which needs the projection's derivative."""
        most = min(semismooth.MAX_VARIABLES, most_images(model, self.layout))
        return self.layout.size <= most and self._has_cheap_jacobian

    @functools.cached_property
    def _has_cheap_jacobian(self) -> bool:
        if self.domain._is_standard_form:  # its own steps are scaled, and its Euclidean ones dear
            return False
        try:
            jax.eval_shape(lambda y: jax.jvp(self.domain.project, (y,), (y,)), self.layout.zeros())
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    # A stored solution.

    def stored(self, active: ActiveSet) -> ActiveSet:
        return self.stored_as.resized(active)

    def _from_stored(self, stored: ActiveSet, x: Array) -> ActiveSet:
        return self.at(self.resized(stored), x)

    def stored_bytes(self) -> tuple[int, str]:
        return self.stored_as.stored_bytes()
