"""The working set: how many atoms a corrective step optimises over, which, and their images.

Its capacity is fixed while the solve is traced. Whether a step uses it is decided at run time, by
the size of the support.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.numerics import safe_divide
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.corrective.subproblems import (
    DenseColumns,
    QuadraticOnHull,
    RefinedColumns,
    SparseColumns,
    Subproblem,
)
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import View
from fwjax.objectives.images import Image
from fwjax.objectives.matrices import Dense, Sparse
from fwjax.problem import Problem
from fwjax.sets.numbering import Numbering

MAX_ELEMENTS = 2**24  # how many numbers the images of a working set may take
CHEAP_GRAM = 2**22  # a Gram matrix of this many multiplications is never worth avoiding


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    problem: Problem
    growth: int = 1  # on dense data it holds so many times the atoms that suit a CPU

    @property
    def _numbering(self) -> Numbering | None:
        store = self.problem.store
        return store.numbering if isinstance(store, NumberedStore) else None

    @property
    def on_axes(self) -> bool:
        """Whether each atom lies on a coordinate axis, so that its image is a column of A."""
        return self._numbering is not None and self._numbering.on_axes

    @property
    def _sparse_data(self) -> Sparse | None:
        """The data, if the images are a choice of its sparse columns."""
        return self.problem.model.facts.sparse_data if self.on_axes else None

    @property
    def capacity(self) -> int:
        """How many atoms it holds; 0 for a set that has no use for a working set."""
        blocks, atoms = self.problem.store.shape
        if self._numbering is None:
            return atoms
        if blocks > 1 or self._numbering.stores_point:
            return 0
        if self._sparse_data is not None:
            return min(atoms, max(atoms // 128, 256))
        rows, columns = self.problem.image_size, self.problem.layout.size
        # For n columns, a Gram matrix of a few √n atoms costs a few passes over the data. A support
        # rarely exceeds half the rows.
        wanted = max(96, min(96 + math.isqrt(columns), rows // 2, 1024))
        # With few columns and many rows even 96 atoms would cost many passes, so take fewer.
        wanted = min(wanted, max(math.isqrt(20 * columns), math.isqrt(CHEAP_GRAM // rows), 32))
        return min(atoms, self.growth * wanted, most_images(self.problem))

    @property
    def holds_all(self) -> bool:
        return self.capacity == self.problem.store.shape[1] and self._sparse_data is None

    def has_room(self, gaps: Gaps) -> Array:
        """Whether it can hold the support and some new atoms."""
        spare = max(self.capacity // 32, 1)
        return gaps.support <= self.capacity - spare * (self.capacity < gaps.weights.shape[1])

    def thins(self, view: View) -> Array | bool:
        """Whether this step tries a `sample` of a start that is too dense for the working set.

        Logarithms need such a start, and make matrix-free steps slow. Quadratics do neither.
        """
        facts = self.problem.model.facts
        if facts.quadratic or not facts.caches_image:
            return False
        return (view.step == 0) & ~self.has_room(view.gaps)

    def sample(self, weights: Array) -> Array:
        """Weights on evenly spaced quantiles of these, which fill half of the working set."""
        count = max(self.capacity // 2, 1)
        passed = jnp.round(count * jnp.cumsum(weights, axis=1) / jnp.sum(weights))
        return jnp.maximum(jnp.diff(passed, axis=1, prepend=0), 0) / count

    def choose(self, gaps: Gaps) -> Array:
        """The indices of the active vertices, then of those with the best scores."""
        inactive_priority = -jnp.minimum(safe_divide(gaps.scores[0], gaps.frank_wolfe), 1e30)
        return largest_entries(jnp.where(gaps.weights[0] > 0, 1, inactive_priority), self.capacity)

    def _max_entries(self, data: Sparse) -> int:
        """How many non-zero entries its sparse columns may have in all."""
        count = data.entries.values.size
        return min(3 * self.capacity * count // data.shape[1] // 2 + data.shape[0], 3 * count)

    def fits(self, index: Array) -> Array | bool:
        """Whether there is room for the images of these atoms, which only sparse ones can lack."""
        data, numbering = self._sparse_data, self._numbering
        if data is None or numbering is None:
            return True
        return jnp.sum(data.lengths(numbering.axes(index)[0])) <= self._max_entries(data)

    def subproblem(self, active: ActiveSet, index: Array, is_idle: Array) -> Subproblem:
        """f as a function of the weights of the atoms in `index`."""
        model, data, numbering = self.problem.model, self._sparse_data, self._numbering
        center = self.problem.store.center
        center_image = None if center is None else model.image_of(center)
        if data is None or numbering is None:
            images = self.problem.store.images(model, active, index)
            if numbering is None or numbering.has_origin:
                return DenseColumns(model, images, numbering is not None, center_image)
            may_cancel = numbering.mixes_coordinates and isinstance(images, tuple)
            kind = QuadraticOnHull if may_cancel else RefinedColumns
            return kind(model, images, center_image, is_idle)
        columns = data.packed_columns(*numbering.axes(index), self._max_entries(data))
        return SparseColumns(model, columns, center_image)

    def next_image(self, active: ActiveSet, image: Image) -> tuple[Image, bool]:
        """The image for the next iterate, given the subproblem's, and whether it has drifted."""
        model, store = self.problem.model, self.problem.store
        if not model.facts.caches_image:
            return store.point(active), False
        if self.capacity == 0 or (self.on_axes and model.facts.exact_axes and store.center is None):
            return image, False
        # The weighted sum of the atoms' images differs from the image of x by rounding. Keeping it
        # saves a pass over the data, or forming a dense x in matrix completion. The solver
        # recomputes the image before it ends the run.
        if self.on_axes or model.facts.sampling is not None:
            return image, True
        return model.image_of(store.point(active)), False


def most_images(problem: Problem) -> int:
    """How many images fit in the memory budget, or in an eighth of dense data."""
    facts = problem.model.facts
    has_data = facts.dense_hessian or isinstance(facts.matrix, Dense)
    return max(MAX_ELEMENTS // problem.image_size, has_data * problem.layout.size // 8, 8)


def largest_entries(priority: Array, count: int) -> Array:
    """The indices of the largest entries, of which none exceeds 2."""
    # XLA's top_k is fast only in float32, and only if both of its results are used.
    best, index = lax.top_k(priority.astype(jnp.float32), count)
    return jnp.where(best <= 2, index, 0)
