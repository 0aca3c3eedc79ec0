"""`Geometry`: all that the solver asks of a set, however x is held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import pseudo_random
from fwjax._support.sharding import varying
from fwjax.geometry.active_set import ActiveSet, one_hot, shifted
from fwjax.geometry.subproblems.base import Corrected, Site, Subproblem
from fwjax.geometry.working_set import WorkingSet
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import OpenEnds, Query, Set


class Start(NamedTuple):
    """A candidate for the first iterate."""

    x: Array
    active: ActiveSet
    feasible: Array | bool  # whether the set is known to contain x
    given: Array | bool  # whether it came from the caller
    oracle_calls: Array


class Earlier(NamedTuple):
    """What a warm start tells of an earlier solve."""

    x: PyTree
    active: ActiveSet  # as it was stored
    is_same_set: Array  # by its checksum, and false if the solve failed
    gradient: Array | None
    gap: Array
    clock: Array


class OracleResult(NamedTuple):
    """The result of an oracle call."""

    active: ActiveSet  # with the oracle's vertex in it, and x unchanged
    scores: Array  # ⟨gradient, atom⟩, shaped like the weights
    vertex: Array  # the index of the oracle's vertex in each block
    error: Array  # how far the least score may lie above the least over the whole set
    consistent: Array  # false if a feasible point scores lower, which proves the oracle wrong
    merged_atoms: Array | bool = False  # to make room, which moves x by rounding


class Restoration(NamedTuple):
    """The result of bringing x back into the set."""

    active: ActiveSet
    moved: Array
    inside: Array  # false if even the projection of x lies outside; x has then not moved


class Coordinates(NamedTuple):
    """Coordinates in which x can move, for the estimate of what rounding hides."""

    displacement: Callable[[Array], Array]  # how x moves when they move
    slopes: Callable[[Array], Array]  # the derivatives along them, from a gradient in x
    errors: Array  # of those derivatives
    on_face: Array  # those that can move both ways; the others are at zero


def opposed(costs: Array) -> Array:
    """Costs with another answer. An oracle such as a shortest path may refuse negative ones."""
    return jnp.where(jnp.all(costs >= 0), pseudo_random(costs.size, costs.dtype) + 0.1, -costs)


class Geometry:
    """Operations on an `ActiveSet`, for one set and one layout of x."""

    shape: tuple[int, int]  # of the weights
    # Scoring the stored atoms is cheaper than asking the oracle.
    caches_oracle = False
    # The oracle's error is only an estimate, unless the query says `certify`.
    estimates_error = False
    # Rounding can take x out of the set by far more than its own last digits. See `restored`.
    may_miss_faces = False
    # x may be a small difference of a hull's points, or of a centre and a vector.
    has_larger_terms = False
    # The flat x is all of x, so it can be set to any point.
    holds_any_point = True
    # Each atom lies on a coordinate axis, so that its image is a column of the data.
    on_axes = False
    # The point from which `images` measures the atoms, where that is not the origin.
    center: Array | None = None
    # The length of an edge in each block, where x has one decomposition into vertices.
    edges: Array | float | None = None

    def __init__(self, domain: Set, layout: Layout) -> None:
        self.domain, self.layout = domain, layout

    # The start.

    def is_valid(self) -> Array | bool:
        """False if the set turns out to be empty or unbounded, where its fields did not show it."""
        return True

    def start(self, x0: PyTree) -> Start:
        """`x0`, or the set's own start if that is None."""
        layout = self.layout
        x = flatten(self.domain._start(layout.zeros()) if x0 is None else x0).astype(layout.dtype)
        x = varying(x, layout.axes)
        active, feasible = self.from_point(x)
        # Saying that a start is feasible saves compiling the pre-start step.
        is_known = x0 is None and self._has_own_points()
        return Start(x, active, True if is_known else feasible, x0 is not None, jnp.int32(0))

    def _has_own_points(self) -> bool:
        """Whether the set's own start is feasible."""
        return False

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        """The active set of `x`, and whether `x` is known to be feasible."""
        raise NotImplementedError

    def inherited(self, earlier: Earlier) -> Start:
        """As much of the earlier active set as is sure to lie in this set."""
        raise NotImplementedError

    def at_centre(self, active: ActiveSet) -> ActiveSet:
        """In the relative interior, for a set that has a `_centre`."""
        centre = flatten(self.domain._centre(self.layout.zeros())).astype(self.layout.dtype)
        is_found = jnp.all(jnp.isfinite(centre))  # a linear program may fail
        return select(is_found, self.from_point(centre)[0], active)

    def towards(self, active: ActiveSet, target: ActiveSet, size: Array) -> ActiveSet:
        """After that share of the way to the point of `target`."""
        x = self.point(active)
        return self.from_point(x + size * (self.point(target) - x))[0]

    def inner_point(self, active: ActiveSet) -> Array:
        """A point that lies on as few of the set's faces as can cheaply be found."""
        if (centre := self.domain._centre(self.layout.zeros())) is not None:
            return flatten(centre).astype(self.layout.dtype)
        if active.filled is None:
            return self.point(active)
        shares = active.filled[None].astype(self.layout.dtype)
        return self.point(active._replace(weights=shares / shares.sum()))

    def open_ends(self) -> OpenEnds | None:
        """Which bounds are infinite, or None if the set is compact whatever its fields."""
        return self.domain._open_ends(self.layout.zeros())

    def within(self, x: Array, reach: Array) -> "Geometry":
        """This geometry with each infinite bound moved to the distance `reach` from x."""
        raise NotImplementedError

    def _domain_within(self, x: Array, reach: Array) -> Set:
        return self.domain._within(self.layout.unflatten(x), self.layout.unflatten(reach))

    def rebased(self, active: ActiveSet, x: Array) -> ActiveSet:
        """The active set of `x` in a geometry that has come from `within`."""
        return active

    # The certificate.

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

    def restored(self, active: ActiveSet) -> Restoration:
        """`active`, or that of the projection of x if rounding has taken x out of the set."""
        raise NotImplementedError

    # The certificate where each entry of the gradient has an error.

    def least_gap(self, active: ActiveSet, gradient: Array, errors: Array) -> Array | None:
        """The least gap that the errors allow; None if only a search by the oracle can tell."""
        return None

    def nearest_normal(
        self, active: ActiveSet, gradient: Array, errors: Array, target: Array
    ) -> Array:
        """The gradient that such a search tries first. Inside the set the right one is zero."""
        return jnp.where(abs(gradient) <= errors, 0, gradient)

    def coordinates(self, active: ActiveSet, gradient: Array, errors: Array) -> Coordinates:
        return Coordinates(lambda d: d, lambda g: g, errors, self.point(active) != 0)

    def stall_is_evidence(self, model: Model) -> bool:
        """Whether Newton steps that have stalled have tried the flat directions."""
        return False

    # x, and first-order moves.

    def point(self, active: ActiveSet) -> Array:
        """x, as a flat vector."""
        raise NotImplementedError

    def x_of(self, active: ActiveSet) -> PyTree:
        """x in the form that the caller gave."""
        return self.layout.unflatten(self.point(active))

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

    # The corrective step; see `methods/corrective/method.py`.

    candidates = 0  # for a working set
    steps_in_turn = False  # on a CPU, a batch takes its working sets one instance after another
    tries_vertex_first = False  # the corrective step costs so much that a plain one is worth a try

    def first_cache(self, model: Model) -> PyTree:
        return None

    def capacity(self, model: Model, growth: int) -> int:
        """How many candidates a working set holds; 0 if none would serve."""
        return 0

    def working_set(self, site: Site, capacity: int) -> WorkingSet:
        """The support of x, and the candidates that promise most."""
        raise NotImplementedError

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        """f on the working set; or on the whole set if that is None."""
        raise NotImplementedError

    def known_gram(self, model: Model) -> Array | None:
        """The Gram matrix of all candidates, if it is small and does not depend on x."""
        return None

    def with_gram(self, site: Site, gram: Array) -> Subproblem:
        raise NotImplementedError

    def tidied(self, site: Site, end: Corrected) -> Corrected:
        """The same x, in a form that keeps more of its digits."""
        return end

    def larger(self, model: Model) -> Any:
        """A geometry with room for more atoms, if x may need that."""
        return None

    # A stored solution, whose form files fix.

    def stored(self, active: ActiveSet) -> ActiveSet:
        return active

    def stores_gradient(self) -> bool:
        """Whether a warm start needs the last gradient to tell that the set is the same."""
        return jax.eval_shape(self.domain._atoms().is_feasible, self.layout.zeros()) is None

    def stored_bytes(self) -> tuple[int, str]:
        """The size of a stored active set, and how else to make it smaller than by a smaller x."""
        return self.shape[0] * self.shape[1] * self.layout.dtype.itemsize, ""


class PointGeometry(Geometry):
    """Holds two points: x with all the weight, and the oracle's last vertex with none."""

    shape = (1, 2)

    def vertex(self, active: ActiveSet) -> Array:
        raise NotImplementedError

    def answer(self, active: ActiveSet, best: Array) -> Array:
        return self.vertex(active)

    def towards_answer(self, active: ActiveSet, best: Array, size: Array) -> Any:
        return None

    def displacement(self, active: ActiveSet, shift: Array) -> Array:
        return shift[0, 1] * (self.vertex(active) - self.point(active))

    def point(self, active: ActiveSet) -> Array:
        assert active.point is not None
        return active.point

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        points = jnp.where((index == 0)[:, None], self.point(active), self.vertex(active))
        return jax.vmap(model.image_of)(points)
