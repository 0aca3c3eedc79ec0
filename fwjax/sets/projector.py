"""The projection that a corrective step takes in each of its iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree


class Groups(NamedTuple):
    """x as consecutive groups of entries, of which a working set may hold some."""

    size: int  # of a group
    are_sparse: Array | bool  # whether the set tends to leave whole groups at zero
    projector: "Projector"  # for any number of groups, while the others are zero


class Projector:
    """A set's projection for many nearby points in turn. All its vectors are flat.

    Unlike `Set.project` it needs no derivative, and hands a `memory` from each call to the next,
    such as multipliers to start from. Its answer lies in the set to rounding, or is NaN. It need
    not be the nearest point, if repeated calls on one `y` converge to that.
    """

    # Whether the steps may differ between entries. If not, they are all equal.
    is_scaled = False
    # Whether its answer may lie outside the set, so that `contains` must confirm the last one.
    needs_check = False
    groups: Groups | None = None

    def admissible(self, steps: Array) -> Array:
        """The largest steps, up to these, in whose metric it can project."""
        return steps if self.is_scaled else jnp.full_like(steps, steps.min())

    def prepared(self, steps: Array) -> "Projector":
        """This projector, after any work that all multiples of these `steps` share."""
        return self

    def init(self, x: Array, vertex: Array) -> PyTree:
        """The memory for a first call, at the iterate `x`, where the oracle found `vertex`."""
        return ()

    def project(self, y: Array, steps: Array, memory: PyTree) -> tuple[Array, PyTree]:
        """The point of the set that minimises Σ (· − y)² / steps, and the next memory."""
        raise NotImplementedError


class PlainProjector(Projector):
    """A function from y and the steps, both shaped like `like`, to the projection."""

    needs_check = True

    def __init__(self, apply: Callable, like: Any, is_scaled: bool) -> None:
        self.apply, self.is_scaled = apply, is_scaled
        self.layout = Layout.of(like, flatten(like).dtype)

    def project(self, y: Array, steps: Array, memory: PyTree) -> tuple[Array, PyTree]:
        return flatten(self.apply(*map(self.layout.unflatten, (y, steps)))).astype(y.dtype), memory


class ProductProjector(Projector):
    """One projector for each factor, and the number of entries that each takes."""

    def __init__(self, parts: list[Projector], sizes: list[int]) -> None:
        self.parts, self.sizes, self.cuts = parts, sizes, np.cumsum(sizes)[:-1]
        self.is_scaled = True  # at the least, each factor may have its own step
        self.needs_check = any(part.needs_check for part in parts)

    def _each(self, *vectors: Array) -> zip:
        return zip(self.parts, *(jnp.split(vector, self.cuts) for vector in vectors), strict=True)

    def admissible(self, steps: Array) -> Array:
        return jnp.concatenate([part.admissible(own) for part, own in self._each(steps)])

    def prepared(self, steps: Array) -> Projector:
        return ProductProjector([part.prepared(own) for part, own in self._each(steps)], self.sizes)

    def init(self, x: Array, vertex: Array) -> list:
        return [part.init(*own) for part, *own in self._each(x, vertex)]

    def project(self, y: Array, steps: Array, memory: list) -> tuple[Array, list]:
        rows = zip(self._each(y, steps), memory, strict=True)
        results = [part.project(own, sizes, kept) for (part, own, sizes), kept in rows]
        return jnp.concatenate([x for x, _ in results]), [kept for _, kept in results]
