"""An objective and a set, joined by the kind of active set that suits them."""

import dataclasses
import math

import jax

from fwjax._support.checksum import checksum
from fwjax._support.control import when
from fwjax._support.layout import Layout
from fwjax.active_set.base import Store
from fwjax.active_set.buffer import BufferStore, atom_shapes
from fwjax.active_set.numbered import NumberedStore
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import Set

MAX_SLOTS = 128
BUFFER_ELEMENTS = 2**22  # how many numbers a buffer's atoms, or their images, may take


@dataclasses.dataclass(frozen=True)
class Problem:
    """What stays fixed during a solve: f, the set, the layout of x, and how x is stored."""

    model: Model
    domain: Set
    layout: Layout
    store: Store
    checksum: jax.Array  # of the set

    @classmethod
    def of(cls, model: Model, domain: Set, layout: Layout, keep_atoms: bool) -> "Problem":
        numbering, prepared = domain._numbering(layout.zeros()), model.prepared()
        store: Store
        if numbering is not None:
            store = NumberedStore(numbering, layout)
        elif not keep_atoms:
            store = BufferStore(domain, layout, 2)  # x itself and the oracle's answer
        else:
            slots = _slots(model, domain, layout)
            store = BufferStore(domain, layout, slots)
            # A prepared model has cheaper steps, but its images may be larger. If they would leave
            # space for fewer atoms, the extra atoms save more time than the cheaper steps.
            if _slots(prepared, domain, layout) < slots:
                prepared = model
        return cls(prepared, domain, layout, store, checksum(domain))

    def zero_image(self) -> Image:
        shapes = jax.eval_shape(self.model.image_of, self.layout.vector())
        return jax.tree.map(lambda leaf: self.layout.vector(leaf.size), shapes)

    def image_of_start(self, x: jax.Array) -> Image:
        """The image of a start, which is often zero and then costs no pass over the data."""
        return when((x != 0).any(), lambda _: self.model.image_of(x), self.zero_image())

    @property
    def image_size(self) -> int:
        return _image_size(self.model, self.layout)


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
    return max(min(2 * layout.size + 8, MAX_SLOTS, BUFFER_ELEMENTS // each), 8)
