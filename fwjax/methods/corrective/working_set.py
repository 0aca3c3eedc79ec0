"""The atoms that a corrective step singles out: how many, which, and their images."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.numerics import safe_divide
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import Gaps
from fwjax.methods.corrective.subproblems import DenseColumns, SparseColumns, Subproblem
from fwjax.objectives.images import Image
from fwjax.objectives.matrices import Sparse
from fwjax.problem import Problem
from fwjax.sets.numbering import Numbering

MOST_ELEMENTS = 2**24  # how many numbers the images of a working set may take
CHEAP_GRAM = 2**22  # a Gram matrix of this many multiplications is never worth avoiding
LARGE_DATA = 2**19  # from this many entries a second working set is worth compiling


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    problem: Problem
    doubled: bool = False

    @property
    def _numbering(self) -> Numbering | None:
        store = self.problem.store
        return store.numbering if isinstance(store, NumberedStore) else None

    @property
    def on_axes(self) -> bool:
        return self._numbering is not None and self._numbering.on_axes

    @property
    def _sparse_data(self) -> Sparse | None:
        """The data, if the images are a choice of its sparse columns."""
        return self.problem.model.facts.sparse_data if self.on_axes else None

    @property
    def capacity(self) -> int:
        """How many atoms it holds; 0 for a set that has no use for one."""
        blocks, size = self.problem.store.shape
        if self._numbering is None:
            return size
        if blocks > 1 or self._numbering.stores_point:
            return 0
        if self._sparse_data is not None:
            return min(size, max(size // 128, 256))
        # A Gram matrix of a few √n atoms costs a few passes over the data.
        rows, columns = self.problem.image_size, self.problem.layout.size
        wanted = max(96, min(96 + math.isqrt(columns), rows // 2, 1024))
        wanted = min(wanted, max(math.isqrt(20 * columns), math.isqrt(CHEAP_GRAM // rows), 32))
        # From 128 up, OpenBLAS starts threads for a factorisation, which at first cost the most.
        wanted = 120 if 128 <= wanted < 144 else wanted - wanted % 16
        return min(
            size,
            2 * wanted if self.doubled else wanted,
            max(MOST_ELEMENTS // rows, columns // 8, 8),
        )

    @property
    def holds_all(self) -> bool:
        return self.capacity == self.problem.store.shape[1] and self._sparse_data is None

    @property
    def larger(self) -> "WorkingSet | None":
        """The working set for a support that outgrows this one, if there is to be one."""
        model, larger = self.problem.model, WorkingSet(self.problem, doubled=True)
        rows, columns = self.problem.image_size, self.problem.layout.size
        affordable = self.capacity < larger.capacity <= min(rows + 16, columns // 4)
        suited = model.facts.quadratic and model.facts.caches_image and rows * columns >= LARGE_DATA
        return larger if affordable and suited else None

    def has_room(self, gaps: Gaps) -> Array:
        """Whether it can hold the support and some more."""
        spare = max(self.capacity // (32 if self.larger is None else 16), 1)
        return gaps.support <= self.capacity - spare * (self.capacity < gaps.weights.shape[1])

    def choose(self, gaps: Gaps) -> Array:
        """The active vertices, then those with the best scores."""
        pull = -jnp.minimum(safe_divide(gaps.scores[0], gaps.frank_wolfe), 1e30)
        # XLA has a fast top_k for float32 alone, and only while both its results are in use.
        worth = jnp.where(gaps.weights[0] > 0, 1, pull).astype(jnp.float32)
        best, index = lax.top_k(worth, self.capacity)
        return jnp.where(best <= 1, index, 0)

    def _entries(self, data: Sparse) -> int:
        """How many entries its sparse columns may have in all."""
        count = data.entries.values.size
        return min(3 * self.capacity * count // data.shape[1] // 2 + data.shape[0], 3 * count)

    def admits(self, index: Array) -> Array | bool:
        data, numbering = self._sparse_data, self._numbering
        if data is None or numbering is None:
            return True
        return jnp.sum(data.lengths(numbering.axes(index)[0])) <= self._entries(data)

    def region(self, active: ActiveSet, index: Array) -> Subproblem:
        model, data, numbering = self.problem.model, self._sparse_data, self._numbering
        if data is None or numbering is None:
            images = self.problem.store.images(model, active, index)
            return DenseColumns(model, images, numbering is not None and numbering.has_origin)
        return SparseColumns(
            model, data.packed_columns(*numbering.axes(index), self._entries(data))
        )

    def settled(self, active: ActiveSet, image: Image) -> tuple[Image, bool]:
        """The image to carry on with, given a region's, and whether it has drifted from x's."""
        model, store = self.problem.model, self.problem.store
        if not model.facts.caches_image:
            return store.point(active), False
        if self.capacity == 0 or (self.on_axes and model.facts.exact_axes):
            return image, False
        # A sum of the atoms' images rounds unlike the image of x. But it saves a pass over the
        # data, or completion's dense x, until the driver wants a verdict.
        if self.on_axes or model.facts.sampling is not None:
            return image, True
        return model.image_of(store.point(active)), False
