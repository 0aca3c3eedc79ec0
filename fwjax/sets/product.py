"""A pytree of sets as one set: their Cartesian product."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.arrays import is_number_list
from fwjax._support.module import PyTree
from fwjax._support.numerics import norm
from fwjax.sets.algorithms.tableau import are_few
from fwjax.sets.algorithms.vertex_search import Combination, coupled
from fwjax.sets.base import Atoms, OpenEnds, Projection, Query, Set
from fwjax.sets.box import Box
from fwjax.sets.numbering import Numbering
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.projector import ProductProjector, Projector

MAX_PADDING = 8  # the factor by which padding may multiply the memory of the weights
SMALL_TABLE = 2**14  # so many weights take too little memory for their padding to matter


def as_set(domain: PyTree) -> Set:
    """`domain` if it is a set, else the product of the sets in this pytree."""
    return domain if isinstance(domain, Set) else Product(domain)


def _is_factor(node: Any) -> bool:
    return node is None or isinstance(node, Set) or (is_number_list(node) and len(node) > 0)


class Product(Set):
    """C₁ × C₂ × …, from a pytree of sets. Each set takes the part of x that lies in its place.

    `None` in place of a set leaves that part free.

    >>> both = fw.Product({"u": fw.Simplex(), "v": fw.Box(-1, 1)})
    >>> jax.tree.map(lambda v: v.tolist(), both.lmo({"u": [2, 1], "v": [3]}))
    {'u': [0.0, 1.0], 'v': [-1.0]}
    """

    factors: PyTree

    def __init__(self, sets: PyTree = None, *, factors: PyTree = None) -> None:
        # `factors` is the field's name, by which `dataclasses.replace` passes it.
        self.__dict__["factors"] = factors if sets is None else sets
        self.__post_init__()

    def _converted(self) -> dict[str, Any]:
        places, structure = jax.tree.flatten_with_path(self.factors, is_leaf=_is_factor)
        if not places or self.factors is None:
            raise ValueError("domain must hold at least one set")
        for path, leaf in places:
            if leaf is not None and not isinstance(leaf, Set):
                is_class = isinstance(leaf, type)
                seen = f"the class {leaf.__name__}; call it" if is_class else type(leaf).__name__
                raise TypeError(
                    "domain must be a set or a pytree of sets, "
                    f"but domain{jax.tree_util.keystr(path)} is {seen}"
                )
        free = Box(-math.inf, math.inf)
        return {
            "factors": structure.unflatten([free if leaf is None else leaf for _, leaf in places])
        }

    @property
    def _sets(self) -> list[Set]:
        return jax.tree.leaves(self.factors, is_leaf=_is_factor)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.factors, is_leaf=_is_factor)

    @property
    def _checks_values(self) -> bool:  # type: ignore[override]
        return any(factor._checks_values for factor in self._sets)

    def _parts(self, x: PyTree) -> list[PyTree]:
        try:
            return self._structure.flatten_up_to(x)
        except (TypeError, ValueError):
            if isinstance(x, Array) and isinstance(self.factors, list | tuple):
                raise ValueError(
                    f"a {type(self.factors).__name__} of sets is their product, for an x with a "
                    "part for each. To put one array in all of them, write a & b"
                ) from None
            raise ValueError(
                f"domain has the structure {self._structure}, "
                f"which is no prefix of the structure of x, {jax.tree.structure(x)}"
            ) from None

    def _each(self, action: Callable, *points: PyTree) -> list:
        """`action(factor, *parts)` for every factor."""
        return [action(*row) for row in zip(self._sets, *map(self._parts, points), strict=True)]

    def _map(self, action: Callable, *points: PyTree) -> PyTree:
        return self._structure.unflatten(self._each(action, *points))

    def lmo(self, direction: PyTree) -> PyTree:
        return self._map(lambda factor, part: factor.lmo(part), direction)

    def contains(self, x: PyTree) -> Array:
        return jnp.stack(self._each(lambda factor, part: jnp.all(factor.contains(part)), x)).all()

    def project(self, y: PyTree) -> PyTree:
        return self._map(lambda factor, part: factor.project(part), y)

    def diameter(self, like: PyTree) -> Array:
        return norm(jnp.stack(self._each(lambda factor, part: factor.diameter(part), like)))

    def _template(self, dtype: Any) -> PyTree | None:
        parts = [factor._template(dtype) for factor in self._sets]
        return None if any(part is None for part in parts) else self._structure.unflatten(parts)

    def _check(self, like: PyTree) -> None:
        self._each(lambda factor, part: factor._check(part), like)

    def _bind(self, like: PyTree) -> "Product":
        return self._replace(factors=self._map(lambda factor, part: factor._bind(part), like))

    def _start(self, like: PyTree) -> PyTree:
        return self._map(lambda factor, part: factor._start(part), like)

    def _centre(self, like: PyTree) -> PyTree | None:
        parts = self._each(lambda factor, part: factor._centre(part), like)
        return None if any(part is None for part in parts) else self._structure.unflatten(parts)

    def _sizes(self, like: PyTree) -> list[int]:
        return [sum(map(jnp.size, jax.tree.leaves(part))) for part in self._parts(like)]

    def _open_ends(self, like: PyTree) -> OpenEnds | None:
        parts = self._each(lambda factor, part: factor._open_ends(part), like)
        if all(part is None for part in parts):
            return None
        closed = (OpenEnds(*jnp.zeros((2, size), bool)) for size in self._sizes(like))
        parts = [part or otherwise for part, otherwise in zip(parts, closed, strict=True)]
        below, above = map(jnp.concatenate, zip(*(part[:2] for part in parts), strict=True))
        return OpenEnds(below, above)

    def _within(self, x: PyTree, reach: PyTree) -> "Product":
        return self._replace(factors=self._map(lambda factor, *own: factor._within(*own), x, reach))

    def _extreme_points(self, x: PyTree) -> Combination | None:
        parts = self._each(lambda factor, part: factor._extreme_points(part), x)
        if any(part is None for part in parts):
            return None
        weights, index = coupled(part.weights for part in parts)
        return Combination(weights, np.hstack([p.points[index[:, i]] for i, p in enumerate(parts)]))

    def _polyhedron(self, like: PyTree) -> Polyhedron | None:
        parts = self._each(lambda factor, part: factor._polyhedron(part), like)
        if any(part is None for part in parts):
            return None
        rows, variables = map(sum, zip(*(part.rows.shape for part in parts), strict=True))
        return Polyhedron.of_product(parts) if are_few(rows, variables) else None

    def _numbering(self, like: PyTree) -> Numbering | None:
        parts = self._each(lambda factor, part: factor._numbering(part), like)
        if len(parts) == 1:
            return parts[0]
        if any(part is None for part in parts):
            return None
        stacked = ProductNumbering(parts, self._sizes(like))
        useful = sum(math.prod(part.shape) for part in parts)
        # Blocks are padded to one length. Where that would waste much memory, store atoms instead.
        if math.prod(stacked.shape) > max(MAX_PADDING * useful, SMALL_TABLE):
            return None
        # If x is stored, every factor must be able to recover its weights from it.
        if stacked.stores_point and not all(part.decomposes for part in parts):
            return None
        return stacked

    def _atoms(self) -> Atoms:
        return ProductAtoms(self)

    def _projection(self, like: PyTree) -> Projection:
        parts = self._each(lambda factor, part: factor._projection(part), like)

        def apply(*points: PyTree) -> PyTree:
            rows = zip(parts, *map(self._parts, points), strict=True)
            return self._structure.unflatten([part.apply(*own) for part, *own in rows])

        factors = [factor for part in parts for factor in part.factors]
        exact, on_host = all(part.exact for part in parts), any(part.on_host for part in parts)
        return Projection(apply, factors, exact, on_host)

    def _projector(self, like: PyTree) -> Projector | None:
        parts = self._each(lambda factor, part: factor._projector(part), like)
        if any(part is None for part in parts):
            return None
        return parts[0] if len(parts) == 1 else ProductProjector(parts, self._sizes(like))


class ProductAtoms(Atoms):
    """An atom is the list of the factors' atoms."""

    def __init__(self, domain: Product) -> None:
        self.parts = [factor._atoms() for factor in domain._sets]
        self.estimates_error = any(part.estimates_error for part in self.parts)
        self.may_miss_faces = any(part.may_miss_faces for part in self.parts)
        super().__init__(domain, all(part.known_to_minimise for part in self.parts))

    def is_valid(self) -> Array | bool:
        return functools.reduce(operator.and_, (part.is_valid() for part in self.parts))

    def find(self, direction: PyTree, query: Query) -> tuple[list, Array | float]:
        hints = [None] * len(self.parts) if query.hint is None else query.hint
        rows = zip(self.parts, self.domain._parts(direction), hints, strict=True)
        found = [part.find(own, query._replace(hint=hint)) for part, own, hint in rows]
        return [atom for atom, _ in found], sum(error for _, error in found)

    def score(self, atom: list, direction: PyTree) -> Array:
        rows = zip(self.parts, atom, self.domain._parts(direction), strict=True)
        return jnp.stack([part.score(*own) for part, *own in rows]).sum()

    def combine(self, atoms: list, weights: Array) -> PyTree:
        pairs = zip(self.parts, atoms, strict=True)
        return self.domain._structure.unflatten([part.combine(own, weights) for part, own in pairs])

    def is_feasible(self, x: PyTree) -> Array | None:
        pairs = zip(self.parts, self.domain._parts(x), strict=True)
        answers: list = [part.is_feasible(own) for part, own in pairs]
        return None if any(answer is None for answer in answers) else jnp.stack(answers).all()

    def restore(self, x: PyTree) -> tuple[PyTree, Array]:
        pairs = zip(self.parts, self.domain._parts(x), strict=True)
        points, inside = zip(*(part.restore(own) for part, own in pairs), strict=True)
        return self.domain._structure.unflatten(points), jnp.stack(inside).all()


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class ProductNumbering(Numbering):
    """The factors' blocks, stacked. A short block repeats its last vertex to fill its row."""

    def __init__(self, parts: list[Numbering], sizes: list[int]) -> None:
        self.parts = parts
        self.spans = _slices(sizes)
        self.blocks = _slices([part.shape[0] for part in parts])
        self.shape = (self.blocks[-1].stop, max(part.shape[1] for part in parts))
        self.stores_point = any(part.stores_point for part in parts)
        self.decomposes = all(part.decomposes for part in parts)
        self.mixes_coordinates = any(part.mixes_coordinates for part in parts)
        self.edges = jnp.concatenate([jnp.broadcast_to(p.edges, p.shape[:1]) for p in parts])

    def _cut(self, x: Array) -> list[tuple[Numbering, Array]]:
        return [(part, x[span]) for part, span in zip(self.parts, self.spans, strict=True)]

    def _stack(self, pieces: list[Array], mode: str) -> Array:
        return jnp.concatenate(
            [jnp.pad(p, ((0, 0), (0, self.shape[1] - p.shape[1])), mode) for p in pieces]
        )

    def _unstack(self, weights: Array) -> list[tuple[Numbering, Array]]:
        """Each factor's weights, with those of the copies added to the last vertex."""
        pieces = []
        for part, blocks in zip(self.parts, self.blocks, strict=True):
            head, tail = jnp.split(weights[blocks], [part.shape[1] - 1], axis=1)
            pieces.append((part, jnp.concatenate([head, tail.sum(1, keepdims=True)], axis=1)))
        return pieces

    def scores(self, gradient: Array) -> Array:
        return self._stack([part.scores(own) for part, own in self._cut(gradient)], "edge")

    def curvatures(self, diagonal: Array) -> Array:
        return self._stack([part.curvatures(own) for part, own in self._cut(diagonal)], "edge")

    def combine(self, weights: Array) -> Array:
        return jnp.concatenate([part.combine(own) for part, own in self._unstack(weights)])

    def displacement(self, shift: Array) -> Array:
        return jnp.concatenate([part.displacement(own) for part, own in self._unstack(shift)])

    def decompose(self, x: Array) -> tuple[Array, Array]:
        weights, exact = zip(*(part.decompose(own) for part, own in self._cut(x)), strict=True)
        return self._stack(list(weights), "constant"), jnp.stack(exact).all()

    def without_opposites(self, weights: Array) -> Array:
        pieces = [part.without_opposites(own) for part, own in self._unstack(weights)]
        return self._stack(pieces, "constant")

    def snap(self, x: Array, weights: Array) -> Array:
        return jnp.concatenate(
            [
                part.snap(x[span], own) if part.stores_point else part.combine(own)
                for (part, own), span in zip(self._unstack(weights), self.spans, strict=True)
            ]
        )
