"""A problem as it is stated: f, a first set, and a term for each further set and each penalty."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.hoist import Hoisted, hoist
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast, static
from fwjax.objectives import maps
from fwjax.objectives.matrices import Identity, Matrix
from fwjax.objectives.models import Model
from fwjax.objectives.structure import is_affine
from fwjax.sets.algorithms.tableau import are_few
from fwjax.sets.array_set import joined
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.polytope import Polytope, PolytopeMultipliers
from fwjax.terms.intersection import Constraint, members_of
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.penalty import Penalty
from fwjax.terms.term import UNWEIGHTED, Term, can_project

FIRST = -1  # in `Statement.entries`, the first set


class Statement(Model):
    """It stands in for the model until `lifting.py` has chosen how to treat each term."""

    lagrangian: Lagrangian
    entries: tuple = static()  # `Solution.multipliers`, with the index of a term for each array
    exact: tuple[int, ...] = static()  # the terms that are a part of the first stated set

    @property
    def facts(self) -> Any:
        return self.lagrangian.facts

    def can_widen(self) -> bool:
        return self.lagrangian.can_widen()

    def widened(self) -> "Statement":
        return self._replace(lagrangian=self.lagrangian.widened())


class _Map(NamedTuple):
    """x ↦ function(matrix · x), and the layout of the result."""

    matrix: Matrix
    function: Hoisted | None
    layout: Layout
    image: Array  # zeros like matrix · x

    def then(self, G: Any) -> "_Map":
        """This map followed by G, which is a matrix or a traced function."""
        if G is None:
            return self
        like, dtype = self.layout.zeros(), self.layout.dtype
        shapes = jax.eval_shape(lambda u: maps.applied(G, u), like)
        layout = Layout(jax.tree.structure(shapes), *_shapes_and_types(shapes, self.layout))
        if isinstance(self.matrix, Identity) and self.function is None and not maps.is_function(G):
            return _Map(cast(maps.operator_of(G), dtype), None, layout, layout.vector())

        def composed(image: Array) -> Array:
            u = image if self.function is None else self.function(image)
            return flatten(maps.applied(G, self.layout.unflatten(u)))

        return self._replace(function=hoist(composed, self.image), layout=layout)


def _shapes_and_types(tree: PyTree, like: Layout) -> tuple:
    return tuple(leaf.shape for leaf in jax.tree.leaves(tree)), like.dtype, like.axes


def _term(G: _Map, domain: Set, size: int, **facts: Any) -> Term:
    zeros, affine = G.layout.vector(), G.function is None or is_affine(G.function)
    own = cast(domain, G.layout.dtype)
    return Term(
        G.matrix, G.function, own, zeros, zeros + UNWEIGHTED, G.layout, size, affine, **facts
    )


def _constraints(G: _Map, domain: Set, size: int, terms: list[Term]) -> Any:
    """Add the terms that put G(x) in `domain`, and return their entry of the multipliers."""
    if len(members := members_of(domain)) > 1:
        return tuple(_constraints(G, member, size, terms) for member in members)
    (domain,), like = members, G.layout.zeros()
    if isinstance(domain, Constraint):
        return _constraints(G.then(domain.G), domain.set, size, terms)
    if isinstance(domain, Polytope):
        ub, eq = _rows(G, domain, size, terms)
        return PolytopeMultipliers(ub, eq, _constraints(G, _bounds(domain, like), size, terms))
    terms.append(_term(G, domain, size, is_penalty=False, has_projection=can_project(domain, like)))
    return len(terms) - 1


def _rows(G: _Map, polytope: Polytope, size: int, terms: list[Term]) -> list:
    A, b, equal, *_ = polytope._constraints(G.layout.size)
    return [
        _constraints(G.then(A[own]), Box(b[own] if is_equal else -jnp.inf, b[own]), size, terms)
        if (own := equal == is_equal).any()
        else None
        for is_equal in (False, True)
    ]


def _bounds(polytope: Polytope, like: PyTree) -> Box:
    array = joined(like)[0]
    return Box(*(end.reshape(array.shape) for end in polytope._constraints(array.size)[3:]))


def _penalty(whole: _Map, penalty: Penalty, size: int) -> Term:
    G = whole.then(penalty.of)
    u = G.layout.zeros()
    penalty._check_solvable(u)
    slopes = penalty._least_slopes(u) if penalty.of is None else None
    return _term(
        G,
        penalty._dual(u),
        size,
        is_penalty=True,
        is_nonnegative=penalty._is_nonnegative,
        least_slopes=None
        if slopes is None
        else jnp.broadcast_to(slopes, joined(u)[0].shape).ravel(),
    )


def stated(
    objective: Model, domain: Set, penalties: Sequence[Penalty], layout: Layout
) -> tuple[Statement, Set]:
    """The statement and the first set, from a set and penalties that have been bound."""
    like, size, terms = layout.zeros(), layout.size, list[Term]()
    whole, (first, *later) = _Map(Identity(), None, layout, layout.vector()), members_of(domain)
    entries: list = [FIRST]
    if isinstance(first, Constraint):
        first, later, entries = Box(-jnp.inf, jnp.inf), [first, *later], []
    entries += [_constraints(whole, member, size, terms) for member in later]
    count = len(terms)
    can_stack = objective.facts.has_hessian and all(term.has_projection for term in terms)
    if isinstance(first, Polytope) and can_stack and _suits_device(first, size):
        ub, eq = _rows(whole, first, size, terms)
        entries[0] = PolytopeMultipliers(ub, eq, FIRST)
        first = _bounds(first, like)
    exact = tuple(range(count, len(terms)))
    terms += [_penalty(whole, penalty, size) for penalty in penalties]
    lagrangian = Lagrangian.of(objective, terms, layout.vector())
    return Statement(lagrangian, tuple(entries), exact), cast(first, layout.dtype)


def _suits_device(polytope: Polytope, size: int) -> bool:
    return are_few(len(polytope._constraints(size).b), size)
