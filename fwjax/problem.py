"""An objective and a set, joined by the kind of active set that suits them."""

import dataclasses
import math

import jax

from fwjax._support.checksum import checksum
from fwjax._support.control import when
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree
from fwjax.active_set.base import ActiveSet, Store
from fwjax.active_set.buffer import BufferStore, atom_shapes
from fwjax.active_set.factored import Entries, FactoredStore
from fwjax.active_set.numbered import NumberedStore
from fwjax.active_set.polyhedral import PolyhedralStore
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import OpenEnds, Set
from fwjax.sets.projector import Projector

MIN_SLOTS, MAX_SLOTS = 8, 128
BUFFER_ELEMENTS = 2**22  # how many numbers a buffer's atoms, or their images, may take


@dataclasses.dataclass(frozen=True)
class Problem:
    """What stays fixed during a solve: f, the set, the layout of x, and how x is stored."""

    model: Model
    domain: Set
    layout: Layout
    store: Store
    checksum: jax.Array  # of the set
    # The kind of active set that a `Solution` holds, which stored files fix. Usually it is `store`.
    stored_as: Store

    @classmethod
    def of(
        cls, model: Model, domain: Set, layout: Layout, keep_atoms: bool, corrective: bool
    ) -> "Problem":
        """The problem for a method that may `keep_atoms`, and that may be the `corrective` one."""
        if isinstance(domain, Entries):
            factored = FactoredStore(domain)
            return cls(model.prepared(), domain, layout, factored, checksum(domain.ball), factored)
        numbering, prepared = domain._numbering(layout.zeros()), model.prepared()
        slots = _slots(model, domain, layout) if numbering is None and keep_atoms else 2
        stored_as = _with_atoms(domain, layout, slots)
        # Numbered weights suit simplices and ℓ1 balls, however many there are.
        on_simplices = numbering is not None and not numbering.stores_point
        polyhedron = None
        if corrective and model.facts.has_hessian and not on_simplices:
            polyhedron = domain._polyhedron(layout.zeros())
        store = stored_as if polyhedron is None else PolyhedralStore(domain, polyhedron, layout)
        if corrective and isinstance(store, BufferStore) and layout.size >= slots:
            projector = projector_for(model, domain, layout)
            if projector is not None and projector.is_cheap:
                store = BufferStore(domain, layout, MIN_SLOTS)  # projected steps need no atoms
        # A prepared model has cheaper steps, but its images may be larger. If they would leave
        # space for fewer atoms in a buffer, the extra atoms save more time than the cheaper steps.
        if isinstance(store, BufferStore) and _slots(prepared, domain, layout) < store.shape[1]:
            prepared = model
        return cls(prepared, domain, layout, store, checksum(domain), stored_as)

    @property
    def open_ends(self) -> OpenEnds | None:
        return self.domain._open_ends(self.layout.zeros())

    @property
    def is_bounded(self) -> jax.Array | bool:
        return True if (ends := self.open_ends) is None else ~ends.exist

    def within(self, x: jax.Array, reach: jax.Array | None) -> "Problem":
        """This problem with each infinite bound moved to the distance `reach` from x."""
        if reach is None:
            return self
        layout = self.layout
        domain = self.domain._within(layout.unflatten(x), layout.unflatten(reach))
        store = _with_atoms(domain, layout, self.store.shape[1])
        if isinstance(self.store, PolyhedralStore):
            store = self.store.within(domain, x, reach)
        return dataclasses.replace(self, domain=domain, store=store)

    def inner_point(self, active: ActiveSet) -> jax.Array:
        """A point that lies on as few of the set's faces as can cheaply be found."""
        store = self.store
        if isinstance(store, PolyhedralStore):
            return store.polyhedron.point(store.polyhedron.lower / 2 + store.polyhedron.upper / 2)
        if (centre := self.domain._centre(self.layout.zeros())) is not None:
            return flatten(centre).astype(self.layout.dtype)
        if active.filled is None:
            return store.point(active)
        shares = active.filled[None].astype(self.layout.dtype)
        return store.point(active._replace(weights=shares / shares.sum()))

    def x_of(self, active: ActiveSet) -> PyTree:
        """x in the form that the caller gave."""
        if isinstance(self.store, FactoredStore):
            return self.store.low_rank(active)
        return self.layout.unflatten(self.store.point(active))

    def zero_image(self) -> Image:
        shapes = jax.eval_shape(self.model.image_of, self.layout.vector())
        return jax.tree.map(lambda leaf: self.layout.vector(leaf.size), shapes)

    def image_of_start(self, x: jax.Array) -> Image:
        """The image of a start, which is often zero and then costs no pass over the data."""
        return when((x != 0).any(), lambda _: self.model.image_of(x), self.zero_image())

    @property
    def image_size(self) -> int:
        return _image_size(self.model, self.layout)


def projector_for(model: Model, domain: Set, layout: Layout) -> Projector | None:
    """The set's projector, if it has one and f has the Hessian that projected steps need."""
    return domain._projector(layout.zeros()) if model.facts.has_hessian else None


def _with_atoms(domain: Set, layout: Layout, slots: int) -> Store:
    """Numbered weights if the set has them, else a buffer. Two slots hold x and one vertex."""
    numbering = domain._numbering(layout.zeros())
    if numbering is None:
        return BufferStore(domain, layout, slots)
    return NumberedStore(numbering, layout)


def _elements(shapes: object) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _image_size(model: Model, layout: Layout) -> int:
    return _elements(jax.eval_shape(model.image_of, layout.vector()))


def _slots(model: Model, domain: Set, layout: Layout) -> int:
    """How many atoms a buffer stores: as many as fit its memory budget, within fixed limits."""
    expanded = 0 if domain._atoms().rank_one and model.facts.sampling is not None else layout.size
    # Tall data is large itself, so its images may take eight times as much.
    image = _image_size(model, layout)
    image = image // 8 if image > layout.size else image
    each = max(_elements(atom_shapes(domain, layout)), image, expanded)
    return max(min(2 * layout.size + 8, MAX_SLOTS, BUFFER_ELEMENTS // each), MIN_SLOTS)
