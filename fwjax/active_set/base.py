"""The active set as data, and the operations that all of its kinds offer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree, Record
from fwjax._support.numerics import epsilon
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import Query
from fwjax.sets.numbering import Numbering


class ActiveSet(Record):
    """x as a convex combination. `Solution.decomposition` lists its points.

    `weights` has a row for each block of the set (one, except for boxes and products of
    simplices) and a column for each numbered vertex or stored atom. Each row sums to one.

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex()).active_set.weights.round(4).tolist()
    [[0.5, 0.5]]
    """

    weights: Array
    point: Array | None = None  # a box's x, or a buffer's first atom, which is dense
    atoms: PyTree = None  # a buffer's other atoms, in the set's compact form
    filled: Array | None = None  # which of the buffer's slots hold an atom
    newest: Array | None = None  # the slot of the oracle's last answer


class OracleResult(NamedTuple):
    """The result of an oracle call."""

    active: ActiveSet  # with the oracle's vertex in it, and x unchanged
    scores: Array  # ⟨gradient, atom⟩, shaped like the weights
    vertex: Array  # the index of the oracle's vertex in each block
    error: Array  # how far the least score may lie above the least over the whole set
    consistent: Array  # false if a feasible point scores lower, which proves the oracle wrong


class Restoration(NamedTuple):
    """The result of bringing x back into the set."""

    active: ActiveSet
    moved: Array
    inside: Array  # false if even the projection of x lies outside; x has then not moved


class Store:
    """Operations on an `ActiveSet`, for one set and one layout of x."""

    shape: tuple[int, int]
    # The set's numbered vertices, or None if the store keeps a buffer of atoms.
    numbering: Numbering | None = None
    # Scoring the stored atoms is cheaper than asking the oracle.
    caches_oracle = False
    # The oracle's error is only an estimate, unless the query says `certify`.
    estimates_error = False
    # Rounding can take x out of the set by far more than its own last digits. See `restored`.
    may_miss_faces = False

    @property
    def center(self) -> Array | None:
        """The point from which `images` measures the atoms, where that is not the origin."""
        return None if self.numbering is None else self.numbering.center

    def is_valid(self) -> Array | bool:
        """False if the set turns out to be empty or unbounded, where its fields did not show it."""
        return True

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        """The active set of `x`, and whether `x` is known to be feasible."""
        raise NotImplementedError

    def restored(self, active: ActiveSet) -> Restoration:
        """`active`, or that of the projection of x if rounding has taken x out of the set."""
        raise NotImplementedError

    def as_gradient(self, vector: Array) -> Any:
        """A flat vector of costs, in the form that `scores` and `call_oracle` take."""
        return vector

    def gradient(self, model: Model, loss_grad: Array) -> Any:
        """The gradient of f in that form."""
        return self.as_gradient(model.gradient(loss_grad))

    def scores(self, active: ActiveSet, gradient: Any) -> Array:
        """⟨gradient, atom⟩ for every atom, shaped like the weights."""
        raise NotImplementedError

    def call_oracle(self, active: ActiveSet, gradient: Any, query: Query) -> OracleResult:
        """Find the best vertex, and give it a place in the active set without moving x."""
        raise NotImplementedError

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        """The oracle's answer to flat `costs`, not stored; and its error."""
        raise NotImplementedError

    def point(self, active: ActiveSet) -> Array:
        """x, as a flat vector."""
        raise NotImplementedError

    def displacement(self, active: ActiveSet, shift: Array) -> Array:
        """How x moves when the weights move by `shift`."""
        raise NotImplementedError

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        """For a single block: the stacked images of the atoms in `index`, less any `center`."""
        raise NotImplementedError

    def moved(self, active: ActiveSet, shift: Array, size: Array) -> ActiveSet:
        return active._replace(weights=shifted(active.weights, shift, size))

    def answer(self, active: ActiveSet, best: Array) -> Array:
        """The oracle's last answer, as a flat vector. `best` has the least score in each block."""
        return self.point(self.towards_answer(active, best, jnp.ones_like(active.weights[0, 0])))

    def towards_answer(self, active: ActiveSet, best: Array, size: Array) -> Any:
        """The active set after that share of the way to `answer`; None if it has no such form."""
        index = best
        if active.filled is not None and active.newest is not None:  # it may equal the first atom
            index = jnp.where(active.filled[active.newest], active.newest, best)
        return self.moved(active, one_hot(index, active.weights) - active.weights, size)

    def at_vertex(self, active: ActiveSet, index: Array) -> ActiveSet:
        """All weight on one vertex, given as an index for each block."""
        return active._replace(weights=one_hot(index, active.weights))


class PointStore(Store):
    """Holds two points: x with all the weight, and the oracle's last vertex with none."""

    shape = (1, 2)

    def vertex(self, active: ActiveSet) -> Array:
        raise NotImplementedError

    def answer(self, active: ActiveSet, best: Array) -> Array:
        return self.vertex(active)

    def towards_answer(self, active: ActiveSet, best: Array, size: Array) -> Any:
        return None

    def point(self, active: ActiveSet) -> Array:
        assert active.point is not None
        return active.point

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        points = jnp.where((index == 0)[:, None], self.point(active), self.vertex(active))
        return jax.vmap(model.image_of)(points)


def one_hot(index: Array, like: Array) -> Array:
    return (index[:, None] == jnp.arange(like.shape[1], dtype=index.dtype)).astype(like.dtype)


def shifted(weights: Array, shift: Array, size: Any) -> Array:
    """`weights + size · shift`, with weights that cancel set to zero and rows that sum to one."""
    moved = weights + size * shift
    moved = jnp.where(moved > 4 * epsilon(weights) * weights, moved, 0)
    return moved / jnp.sum(moved, axis=1, keepdims=True)
