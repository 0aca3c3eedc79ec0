"""`Set`, and the small classes through which a set offers the solver more than its `lmo`."""

import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from fwjax._support.control import when
from fwjax._support.module import Module, PyTree
from fwjax._support.numerics import dot
from fwjax.sets.algorithms.vertex_search import Combination, vertices_by_oracle, vertices_on_support
from fwjax.sets.numbering import Numbering
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.projector import PlainProjector, Projector


class Query(NamedTuple):
    """What the solver tells an oracle besides the direction."""

    hint: PyTree  # the atom of the previous call, or zeros; None when only shapes are asked for
    step: Array  # the step counter, for an accuracy that follows a schedule
    certify: Array  # whether the answer may end the run, so that its error must be a proven bound


class RankOne(NamedTuple):
    """The matrix `outer(left, right)`."""

    left: Array
    right: Array


class Metric(enum.Enum):
    """The metrics in which a set can project."""

    EUCLIDEAN = enum.auto()
    DIAGONAL = enum.auto()  # Σ (x − y)² / steps for any positive steps, on a polytope
    DIAGONAL_CURVED = enum.auto()  # the same, on a set whose boundary may be curved


class Projection(NamedTuple):
    """The projection on a set, in the form that derivatives and the corrective method need.

    Attributes:
        apply: `apply(y, x, steps)` is the point of the set that minimises Σ (· − y)² / steps.
            `x` is that point to the accuracy of a solve, without derivatives, and may be used to
            find the face quickly.
        factors: the number of variables and the metric of each factor of the set. Within a
            Euclidean factor all `steps` are equal.
        exact: false if `apply` has only the value and the first derivative of the projection.
        on_host: whether each call of `apply` leaves the device.
    """

    apply: Callable[[PyTree, PyTree, PyTree], PyTree]
    factors: list[tuple[int, Metric]]
    exact: bool = True
    on_host: bool = False


class OpenEnds(NamedTuple):
    """For each entry of the flat x, whether it can fall without bound, and whether it can rise."""

    below: Array
    above: Array
    meets_rows: Callable[[Array], Array] | None = None  # of a ray, if the set has rows

    @property
    def exist(self) -> Array:
        return jnp.any(self.below | self.above)

    def keeps_rows(self, ray: Array) -> Array | bool:
        """Whether a ray that the bounds `allow` stays in the set."""
        return self.meets_rows is None or self.meets_rows(ray)

    def allow(self, direction: Array) -> Array:
        """For each entry, whether it can follow `direction` for ever."""
        return (self.below & (direction < 0)) | (self.above & (direction > 0))


def shaped_like(point: PyTree, like: PyTree) -> PyTree:
    """An oracle's answer in the dtype of `like`; raises if its shape differs."""
    if isinstance(like, jax.Array):
        point = jnp.asarray(point)
    got, wanted = jax.tree.map(jnp.shape, (point, like))
    if got != wanted:
        raise ValueError(f"lmo returned shape {got} for a direction of shape {wanted}")
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), point, like)


class Set(Module):
    """A compact convex set C. Subclass it and write `lmo`; all else is optional.

    Annotated attributes become the fields of a frozen dataclass and the leaves of a pytree.

    >>> class Cube(fw.Set):
    ...     radius: float
    ...     def lmo(self, direction):
    ...         return jnp.where(direction > 0, -self.radius, self.radius)
    >>> fw.minimize(jnp.sum, Cube(2.0), jnp.zeros(2)).x.tolist()
    [-2.0, -2.0]
    """

    # Whether `_check` also reads the fields' values, and so has to run before they are traced.
    _checks_values: ClassVar[bool] = False
    # Whether it has the form {x ≥ 0 : Ax = b}.
    _is_standard_form: ClassVar[bool] = False

    # `Intersection`, which is built on this class and so sets this itself.
    _intersection: ClassVar[Callable[..., "Set"]]

    def __and__(self, other: PyTree) -> "Set":
        return Set._intersection(self, other)

    def __rand__(self, other: PyTree) -> "Set":
        return Set._intersection(other, self)

    def lmo(self, direction: PyTree) -> PyTree:
        """A point v of C that minimises ⟨direction, v⟩, shaped like `direction`."""
        raise NotImplementedError(f"{type(self).__name__} must define lmo(direction)")

    def contains(self, x: PyTree) -> Array:
        """Whether `x` lies in C, up to rounding."""
        raise NotImplementedError(f"{type(self).__name__} cannot test membership")

    def project(self, y: PyTree) -> PyTree:
        """The point of C nearest to `y`. The default method and derivatives use it."""
        raise NotImplementedError(f"{type(self).__name__} has no projection")

    def diameter(self, like: PyTree) -> Array:
        """The Euclidean diameter, or an upper bound on it, for points shaped like `like`."""
        raise NotImplementedError(f"{type(self).__name__} does not know its diameter")

    # A solve first settles the shape of x. `like` is a point of that shape and dtype.

    def _template(self, dtype: Any) -> PyTree | None:
        """Zeros shaped like a point, if the fields fix its shape."""
        return None

    def _check(self, like: PyTree) -> None:
        """Raise ValueError if points cannot be shaped like `like`."""

    def _bind(self, like: PyTree) -> "Set":
        """The set as one solve uses it, after any work that is needed only once.

        That may be a factorisation, or tracing a user's function to find what it closes over.
        """
        return self

    # Then it picks a start, unless it was given one.

    def _start(self, like: PyTree) -> PyTree:
        """Where to start without `x0`. If infeasible, it only feeds a first oracle call."""
        return jax.tree.map(jnp.zeros_like, like)

    def _centre(self, like: PyTree) -> PyTree | None:
        """A point in the relative interior of C, or None if the set knows none.

        The solver tries it where f or its gradient is not finite at `_start`, as happens to
        logarithms on the boundary.
        """
        return None

    # A box, or a product with one, may have infinite bounds.

    def _open_ends(self, like: PyTree) -> OpenEnds | None:
        """Which bounds are infinite, or None if the set is compact whatever its fields."""
        return None

    def _within(self, x: PyTree, reach: PyTree) -> "Set":
        """This set with each infinite bound moved to the distance `reach` from x."""
        return self

    def _multipliers(self, x: PyTree, normal: PyTree) -> PyTree:
        """Its entry of `Solution.multipliers`, given its normal at the solution."""
        return normal

    def _extreme_points(self, x: PyTree) -> Combination | None:
        """On the host: extreme points that combine into `x`, or None if none can be found."""
        flat, split = ravel_pytree(x)
        oracle = jax.jit(lambda domain, costs: ravel_pytree(domain.lmo(split(costs)))[0])
        search = vertices_on_support if self._is_standard_form else vertices_by_oracle
        return search(functools.partial(oracle, self), np.asarray(flat))

    # All else goes through a few small classes.

    def _polyhedron(self, like: PyTree) -> Polyhedron | None:
        """The set as bounds and a few rows, if it can be written so."""
        return None

    def _numbering(self, like: PyTree) -> Numbering | None:
        """The vertices by number, if they can be numbered. Then no atom needs to be stored."""
        return None

    def _atoms(self) -> "Atoms":
        """How to call the oracle and store its answers, where there is no numbering."""
        return Atoms(self)

    def _projection(self, like: PyTree) -> Projection:
        """The projection, and the metrics in which it can be taken."""
        size = sum(map(jnp.size, jax.tree.leaves(like)))
        return Projection(lambda y, x, steps: self.project(y), [(size, Metric.EUCLIDEAN)])

    def _projector(self, like: PyTree) -> Projector | None:
        """The projection for corrective steps, or None if there is none on the device."""
        projection = self._projection(like)
        # Thousands of projections are too many if each is a quadratic program on the host.
        if projection.on_host:
            return None
        try:
            jax.eval_shape(self.project, like)
        except (NotImplementedError, jax.errors.JAXTypeError):  # the second: it is written in NumPy
            return None
        is_scaled = all(metric != Metric.EUCLIDEAN for _, metric in projection.factors)
        return PlainProjector(lambda y, steps: projection.apply(y, y, steps), like, is_scaled)


class Atoms:
    """A set's oracle, and the form in which its answers are stored.

    Here an atom is the point that `lmo` returns. A subclass may store something smaller, such as
    a permutation or two vectors, or call an oracle that is not exact.
    """

    # Whether atoms are `RankOne`. Then `find` and `score` also take a `SparseMatrix` as direction.
    rank_one = False
    # Whether the error that `find` reports is only an estimate, unless the query says `certify`.
    estimates_error = False
    # Whether a point on a face can be far smaller than that face's vertices, as with loose bounds.
    # Their combination then misses the face by their rounding error, and needs `restore`.
    may_miss_faces = False

    def __init__(self, domain: Any, known_to_minimise: bool = False) -> None:
        self.domain = domain
        # Where this is false, the solver checks that the oracle does not maximise by mistake.
        self.known_to_minimise = known_to_minimise

    def is_valid(self) -> Array | bool:
        """False if the oracle has no answers, as the set is empty or unbounded."""
        return True

    def find(self, direction: Any, query: Query) -> tuple[PyTree, Array | float]:
        """The oracle's atom, and how far its score may lie above the least over the set."""
        return shaped_like(self.domain.lmo(direction), direction), 0.0

    def score(self, atom: PyTree, direction: Any) -> Array:
        """⟨direction, atom⟩."""
        return dot(ravel_pytree(direction)[0], ravel_pytree(atom)[0])

    def combine(self, atoms: PyTree, weights: Array) -> PyTree:
        """Σ weights[i] · atoms[i] as a point, for atoms stacked along a leading axis."""
        return jax.tree.map(
            lambda leaf: dot(weights, leaf.reshape(len(leaf), -1)).reshape(leaf.shape[1:]), atoms
        )

    def is_feasible(self, x: PyTree) -> Array | None:
        """Whether a point that the oracle did not give lies in the set; None if it cannot tell."""
        try:
            return jnp.all(jnp.asarray(self.domain.contains(x)))
        except NotImplementedError:
            return None

    def restore(self, x: PyTree) -> tuple[PyTree, Array]:
        """x, projected if rounding has taken it out of the set; and whether that is inside."""
        if not self.may_miss_faces:
            return x, jnp.bool_(True)
        x = when(~self.domain.contains(x), self.domain.project, x)
        return x, self.domain.contains(x)


class LooseAtoms(Atoms):
    """The vertices of a polyhedron whose bounds may lie far beyond the solution."""

    may_miss_faces = True
