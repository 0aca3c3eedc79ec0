"""What a set must do (`lmo`) and what it may declare that it can do."""

import enum
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fwjax._support.arrays import as_number, as_point, check_scalar
from fwjax._support.module import Condition, Module, PyTree, cast, non_negative
from fwjax._support.numerics import dot, epsilon, own_conventions
from fwjax.sets.numbering import Numbering


class Query(NamedTuple):
    """What the solver tells an oracle besides the direction."""

    hint: PyTree  # the atom of the previous call, or zeros; None when only shapes are asked for
    step: Array  # the step counter, for scheduled accuracy
    certify: Array  # the answer may end the run, so its error must be a proven bound


class RankOne(NamedTuple):
    """The matrix `outer(left, right)`."""

    left: Array
    right: Array


class Metric(enum.Enum):
    """The metrics in which a set can project."""

    EUCLIDEAN = enum.auto()
    DIAGONAL = enum.auto()  # any diagonal one, on a polytope
    DIAGONAL_CURVED = enum.auto()  # the same, on a set whose boundary may be curved


def feasibility_tol(x: Array) -> float:
    """The relative violation that `contains` forgives: 1e-11 in float64, 1e-5 in float32."""
    return epsilon(x) ** 0.7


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

    # Atoms are `RankOne`, and `_search` and `_score` also take a `SparseMatrix` as the direction.
    _rank_one: ClassVar[bool] = False
    # The error that `_search` reports is proven only when the query says `certify`.
    _estimates_error: ClassVar[bool] = False
    # `_check` compares the fields' values with the size of x, so it is to run before tracing.
    _checks_values: ClassVar[bool] = False
    # Its oracle is known to minimise, or is probed by its own conditions.
    _trusted: ClassVar[bool] = False
    # The names of the fields that must be single numbers.
    _scalars: ClassVar[tuple[str, ...]] = ()
    # Whether `_project_scaled` takes a step size for each coordinate.
    _metric: ClassVar[Metric] = Metric.EUCLIDEAN

    def lmo(self, direction: PyTree) -> PyTree:
        """A point v of C that minimises ⟨direction, v⟩, shaped like `direction`."""
        raise NotImplementedError(f"{type(self).__name__} must define lmo(direction)")

    def contains(self, x: PyTree) -> Array:
        """Whether `x` lies in C, up to rounding."""
        raise NotImplementedError(f"{type(self).__name__} cannot test membership")

    def project(self, y: PyTree) -> PyTree:
        """The point of C nearest to `y`. Only derivatives through a solve need it."""
        raise NotImplementedError(f"{type(self).__name__} has no projection")

    def diameter(self, like: PyTree) -> Array:
        """The Euclidean diameter, or an upper bound on it, for points shaped like `like`."""
        raise NotImplementedError(f"{type(self).__name__} does not know its diameter")

    def _known_to_contain(self, x: PyTree) -> Array | None:
        """`contains(x)`, or None if the set cannot tell."""
        try:
            return jnp.all(jnp.asarray(self.contains(x)))
        except NotImplementedError:
            return None

    def _project_near(self, y: PyTree, x: PyTree) -> PyTree:
        """A map with the value and first derivative, in `y` and the fields, of the projection.

        `x` is the projection of `y` to the accuracy of a solve, and carries no derivative.
        """
        return self.project(y)

    def _project_scaled(self, y: PyTree, x: PyTree, steps: PyTree) -> PyTree:
        """`_project_near` in the metric Σ (x − y)² / steps, which is one that `_metrics` allows."""
        return self._project_near(y, x)

    def _metrics(self, like: PyTree) -> list[tuple[int, Metric]]:
        """The number of variables and the metric of each factor of the set."""
        return [(sum(map(jnp.size, jax.tree.leaves(like))), self._metric)]

    @property
    def _projects_exactly(self) -> bool:
        """Whether `_project_near` is the projection itself, and so has higher derivatives too."""
        return type(self)._project_near is Set._project_near

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of a point, if the fields fix it."""
        return None

    def _template(self, dtype: Any) -> PyTree | None:
        """Zeros shaped like a point, if the fields fix its shape."""
        shape = self._shape()
        return None if shape is None else jnp.zeros(shape, dtype)

    def _check(self, like: PyTree) -> None:
        """Raise ValueError if points cannot be shaped like `like`."""
        for name in self._scalars:
            check_scalar(name, getattr(self, name))

    def _bind(self, like: PyTree) -> "Set":
        """The set as a solve uses it, with the values that its functions close over as leaves."""
        return self

    def _start(self, like: PyTree) -> PyTree:
        """Where to start without `x0`. If infeasible, it only feeds a first oracle call."""
        return jax.tree.map(jnp.zeros_like, like)

    def _centre(self, like: PyTree) -> PyTree | None:
        """A point in the relative interior of C, or None if the set knows none.

        The solver tries it where f or its gradient is not finite at `_start`, as happens to
        logarithms on the boundary.
        """
        return None

    def _numbering(self, like: PyTree) -> Numbering | None:
        """The vertices by number, if they can be numbered."""
        return None

    # Without a numbering the solver stores atoms. A set with a compact form for them, or an
    # inexact oracle, overrides these three.

    def _search(self, direction: Any, query: Query) -> tuple[PyTree, Array | float]:
        """The oracle's atom, and how far its score may lie above the least."""
        return shaped_like(self.lmo(direction), direction), 0.0

    def _score(self, atom: PyTree, direction: Any) -> Array:
        """⟨direction, atom⟩."""
        return dot(ravel_pytree(direction)[0], ravel_pytree(atom)[0])

    def _mix(self, atoms: PyTree, weights: Array) -> PyTree:
        """Σ weights[i] · atoms[i] as a point, for atoms stacked along a leading axis."""
        return jax.tree.map(
            lambda leaf: dot(weights, leaf.reshape(len(leaf), -1)).reshape(leaf.shape[1:]), atoms
        )


class ArraySet(Set):
    """A set that computes on one array: a pytree is joined into a vector, an array keeps its shape.

    Subclasses write `_lmo`, `_contains` and so on, which see the array and fields of one dtype.
    """

    _trusted = True

    def _lmo(self, direction: Array) -> Array:
        raise NotImplementedError

    def _contains(self, x: Array) -> Array:
        return Set.contains(self, x)

    def _project(self, y: Array) -> Array:
        return Set.project(self, y)

    def _project_weighted(self, y: Array, steps: Array) -> Array:
        raise NotImplementedError

    def _project_scaled(self, y: PyTree, x: PyTree, steps: PyTree) -> PyTree:
        if self._metric == Metric.EUCLIDEAN:
            return self._project_near(y, x)
        domain, array, split = self._prepare("y", y)
        return split(domain._project_weighted(array, joined(steps)[0]))

    def _diameter(self, like: Array) -> Array:
        return Set.diameter(self, like)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise ValueError if a point cannot have this shape."""

    def _check(self, like: PyTree) -> None:
        super()._check(like)
        self._check_shape(joined(like)[0].shape)

    def _centre(self, like: PyTree) -> PyTree:
        return full_like(like, 0)  # right for every set that is symmetric about the origin

    def _prepare(self, name: str, value: PyTree) -> tuple[Any, Array, Any]:
        array, split = joined(as_point(name, value))
        self._check(array)
        return cast(self, array.dtype), array, split

    @own_conventions()
    def lmo(self, direction: PyTree) -> PyTree:
        domain, array, split = self._prepare("direction", direction)
        return split(domain._lmo(array))

    @own_conventions()
    def contains(self, x: PyTree) -> Array:
        domain, array, _ = self._prepare("x", x)
        return domain._contains(array)

    @own_conventions()
    def project(self, y: PyTree) -> PyTree:
        domain, array, split = self._prepare("y", y)
        return split(domain._project(array))

    @own_conventions()
    def diameter(self, like: PyTree) -> Array:
        domain, array, _ = self._prepare("like", like)
        return domain._diameter(array)


class HasRadius(ArraySet):
    """The conversion and check of a `radius` field, for the sets that have one."""

    _scalars: ClassVar[tuple[str, ...]] = ("radius",)

    def _converted(self) -> dict[str, Any]:
        return {"radius": as_number("radius", self.radius)}  # type: ignore[attr-defined]

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative("radius", self.radius)  # type: ignore[attr-defined]


def joined(tree: PyTree) -> tuple[Array, Any]:
    """`tree` as one array, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) == 1:
        shape = leaves[0].shape
        return leaves[0], lambda array: jax.tree.unflatten(structure, [array.reshape(shape)])
    return ravel_pytree(tree)


def full_like(like: PyTree, values: Any) -> PyTree:
    """A point shaped and typed like `like`, from one number or from a number for each entry."""
    array, split = joined(like)
    flat = jnp.broadcast_to(jnp.ravel(jnp.asarray(values, array.dtype)), (array.size,))
    return split(flat.reshape(array.shape))
