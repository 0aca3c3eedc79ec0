"""Sets that are empty if x is too small for their fields, such as the capped simplex."""

from collections.abc import Iterable

from jax import Array

from fwjax._support.module import Condition, PyTree, static
from fwjax.sets.algorithms.vertex_search import Combination
from fwjax.sets.array_set import ArraySet, joined
from fwjax.sets.base import Atoms, Projection, Set
from fwjax.sets.numbering import Numbering
from fwjax.sets.polyhedron import Polyhedron


class SizeDependent(ArraySet):
    """A set with a condition that involves both its fields and the shape of x."""

    _checks_values = True

    def _is_not_empty(self, shape: tuple[int, ...]) -> Condition:
        raise NotImplementedError

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        self._is_not_empty(shape).enforce()

    def _bind(self, like: PyTree) -> "Sized":
        return Sized(self, joined(like)[0].shape)


class Sized(Set):
    """Such a set together with the shape of x, so that a solve can check traced fields too."""

    domain: SizeDependent
    shape: tuple[int, ...] = static()

    def _conditions(self) -> Iterable[Condition]:
        yield self.domain._is_not_empty(self.shape)

    def lmo(self, direction: PyTree) -> PyTree:
        return self.domain.lmo(direction)

    def contains(self, x: PyTree) -> Array:
        return self.domain.contains(x)

    def project(self, y: PyTree) -> PyTree:
        return self.domain.project(y)

    def diameter(self, like: PyTree) -> Array:
        return self.domain.diameter(like)

    def _start(self, like: PyTree) -> PyTree:
        return self.domain._start(like)

    def _centre(self, like: PyTree) -> PyTree:
        return self.domain._centre(like)

    def _numbering(self, like: PyTree) -> Numbering | None:
        return self.domain._numbering(like)

    def _polyhedron(self, like: PyTree) -> Polyhedron | None:
        return self.domain._polyhedron(like)

    def _extreme_points(self, x: PyTree) -> Combination | None:
        return self.domain._extreme_points(x)

    def _atoms(self) -> Atoms:
        return self.domain._atoms()

    def _projection(self, like: PyTree) -> Projection:
        return self.domain._projection(like)
