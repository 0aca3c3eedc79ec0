"""The hull of the oracle's answers, for a set that offers nothing more."""

import jax
import jax.numpy as jnp
from jax import lax

from fwjax._support.control import when
from fwjax._support.layout import Layout
from fwjax._support.numerics import safe_divide
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.buffer import Buffer, atom_shapes
from fwjax.geometry.subproblems.base import Corrected, Site, Subproblem
from fwjax.geometry.subproblems.cached import Cache, CachedColumns
from fwjax.geometry.subproblems.columns import DenseColumns
from fwjax.geometry.working_set import MAX_SIZE, WorkingSet
from fwjax.objectives.models import Model, image_size
from fwjax.sets.base import Set

MIN_SLOTS, MAX_SLOTS = 8, 128  # stored solutions fix these, and the next
BUFFER_ELEMENTS = 2**22  # how many numbers a buffer's atoms, or their images, may take
MAX_IDLE_STEPS = 2  # without progress, after which the atoms have lost the digits of x


def slots_for(model: Model, domain: Set, layout: Layout) -> int:
    """How many atoms a buffer stores: as many as fit its memory budget, within fixed limits."""
    expanded = 0 if domain._atoms().rank_one and model.facts.sampling is not None else layout.size
    # Tall data is large itself, so its images may take eight times as much.
    image = image_size(model, layout)
    image = image // 8 if image > layout.size else image
    atom = sum(leaf.size for leaf in jax.tree.leaves(atom_shapes(domain, layout)))
    each = max(atom, image, expanded)
    return max(min(2 * layout.size + 8, MAX_SLOTS, BUFFER_ELEMENTS // each), MIN_SLOTS)


class Hull(Buffer):
    """Its working set is the whole buffer."""

    def __init__(self, domain: Set, layout: Layout, slots: int) -> None:
        super().__init__(domain, layout, slots)
        self.candidates, self.steps_in_turn = slots, layout.size < slots

    def first_cache(self, model: Model) -> Cache | None:
        """Atoms with as many entries as the buffer has slots are dear to multiply again."""
        pays = model.facts.has_hessian and self.layout.size >= self.shape[1]
        return Cache.empty(model, self) if pays else None

    def capacity(self, model: Model, growth: int) -> int:
        return self.candidates

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        assert working is not None
        if site.state.cache is not None:
            return CachedColumns(site, self)
        # An empty slot stands for the first atom.
        working = working._replace(
            members=jnp.where(jnp.asarray(site.active.filled), working.members, 0)
        )
        return DenseColumns(
            site, self, working, self.images(site.model, site.active, working.members)
        )

    def tidied(self, site: Site, end: Corrected) -> Corrected:
        """Where some entries of x are far smaller than the atoms', x becomes the only one."""
        is_idle = site.is_inaccurate & (site.idle_steps == MAX_IDLE_STEPS)
        active = when(is_idle, lambda own: self.from_point(self.point(own))[0], end.active)
        return end._replace(active=active)

    def larger(self, model: Model) -> "Hull | None":
        size, slots, image = self.layout.size, self.shape[1], image_size(model, self.layout)
        # By Carathéodory's theorem, size + 1 atoms suffice, or as many as the image has entries.
        wanted = min(size, image) + 3
        affordable = min(MAX_SIZE, 2 * BUFFER_ELEMENTS // max(size, image))
        if not (
            model.facts.has_hessian and size >= slots and wanted > slots and affordable >= 2 * slots
        ):
            return None
        return Hull(self.domain, self.layout, min(wanted, affordable))

    def narrowed(self, active: ActiveSet, slots: int) -> ActiveSet:
        """Keep the heaviest atoms in half of the slots, and merge the rest into the dense atom."""
        weights, count = active.weights[0], slots // 2
        # Ties go to the lower slots, which are filled, as the usual buffer was full.
        index = lax.top_k(weights[1:], slots - 1)[1]
        kept = jnp.where(jnp.arange(slots - 1) < count, weights[1:][index], 0)
        rest = weights.at[1 + index].add(-kept)
        total = jnp.sum(rest)
        merged = self.displacement(active, safe_divide(rest, total)[None])
        return ActiveSet(
            weights=jnp.concatenate([total[None], kept])[None],
            point=jnp.where(total > 0, merged, jnp.asarray(active.point)),
            atoms=jax.tree.map(lambda rows: rows[index], active.atoms),
            filled=jnp.ones(slots, bool),
            newest=jnp.int32(1),
        )
