"""`Intersection` and `Constraint`, which a solve takes apart in `statement.py`."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_point
from fwjax._support.carried import set_aside
from fwjax._support.labels import VARIABLES
from fwjax._support.module import Condition, PyTree
from fwjax.objectives import maps
from fwjax.sets.base import Set
from fwjax.sets.product import Product, as_set


class Compound(Set):
    """A set that is stated by others, and has no oracle of its own."""

    def lmo(self, direction: PyTree) -> PyTree:
        raise NotImplementedError(
            f"{type(self).__name__} has no oracle; only minimize, iterate and Solver take it"
        )


class Intersection(Compound):
    """The points that lie in all of these sets. `a & b` is `Intersection(a, b)`.

    A solution lies exactly in the first, and `Solution.violation` says how far it misses the
    others. `Solution.multipliers` has an entry for each.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex() & fw.Box(0, [0.25, 1]))
    >>> sol.x.round(4).tolist(), sol.multipliers[1].round(4).tolist()
    ([0.25, 0.75], [0.5, 0.0])
    """

    sets: tuple[Set, ...]

    def __init__(self, *members: PyTree, sets: tuple = ()) -> None:
        # `sets` is the field's name, by which `dataclasses.replace` passes it.
        if not (given := [as_set(member) for member in (*members, *sets)]):
            raise ValueError("an Intersection needs at least one set")
        self.__dict__["sets"] = tuple(own for member in given for own in members_of(member))
        self._keep_labels([axis for member in given for axis in member._labels])

    @property
    def _checks_values(self) -> bool:  # type: ignore[override]
        return any(member._checks_values for member in self.sets)

    def contains(self, x: PyTree) -> Array:
        return functools.reduce(operator.and_, (jnp.all(own.contains(x)) for own in self.sets))

    def _template(self, dtype: Any) -> PyTree | None:
        # A matrix knows only the size of x, so it is asked last.
        members = sorted(self.sets, key=lambda member: isinstance(member, Constraint))
        return next((t for own in members if (t := own._template(dtype)) is not None), None)

    def _check(self, like: PyTree) -> None:
        for member in self.sets:
            member._check(like)

    def _bind(self, like: PyTree) -> "Intersection":
        return self._replace(sets=tuple(member._bind(like) for member in self.sets))


class Constraint(Compound):
    """{x : G(x) lies in `set`}. G is a dense or sparse matrix, one row, or a JAX function.

    A matrix multiplies the flattened x. A function that is not affine is taken as convex if its
    set is a `Box` with no finite lower bound. In any other set the solve is local, and its
    `lower_bound` is −inf.

    >>> budget = fw.Constraint(jnp.sum, fw.Box(1, 1))
    >>> fw.minimize(fw.Quadratic([[1, 0], [0, 3]]), budget).x.round(4).tolist()
    [0.75, 0.25]
    """

    G: Any
    set: Set

    _axes = {"G": (None, VARIABLES)}  # type: ignore[dict-item]

    def _converted(self) -> dict[str, Any]:
        return {"G": None if self.G is None else maps.as_map("G", self.G), "set": as_set(self.set)}

    def _conditions(self) -> Iterable[Condition]:
        yield from maps.conditions("G", self.G)

    @property
    def _checks_values(self) -> bool:  # type: ignore[override]
        return self.set._checks_values

    def contains(self, x: PyTree) -> Array:
        x = as_point("x", set_aside(x))
        self._check(x)
        return self.set.contains(maps.applied(self.G, x))

    def _template(self, dtype: Any) -> PyTree | None:
        return maps.template(self.G, dtype)

    def _check(self, like: PyTree) -> None:
        result = maps.result_of("G", self.G, like)
        try:
            self.set._check(result)
        except ValueError as error:
            raise ValueError(f"the set of a Constraint takes G(x) for its x: {error}") from None

    def _bind(self, like: PyTree) -> "Constraint":
        G = maps.traced(self.G, like)
        return self._replace(G=G, set=self.set._bind(maps.result_of("G", G, like)))


def members_of(domain: Set) -> tuple[Set, ...]:
    """The sets whose intersection is `domain`. None is a product with a `Compound` factor."""
    if isinstance(domain, Intersection):
        return domain.sets
    if not isinstance(domain, Product):
        return (domain,)
    structure, firsts, later = domain._structure, list[Set | None](), list[Set]()
    for place, factor in enumerate(domain._sets):
        members = members_of(factor)
        has_first = not isinstance(members[0], Constraint)
        firsts.append(members[0] if has_first else None)
        part = functools.partial(_part, structure, place)
        later += [Constraint(part, member) for member in members[has_first:]]
    return (Product(jax.tree.unflatten(structure, firsts)), *later) if later else (domain,)


def _part(structure: Any, place: int, x: PyTree) -> PyTree:
    return structure.flatten_up_to(x)[place]


Set._intersection = Intersection
