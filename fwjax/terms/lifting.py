"""From a statement to the problem that the driver solves, whose variables may be more than x.

A term is treated in one of three ways. If it is polyhedral, as the first set is, it joins that set
in a `Stack`, and holds exactly. If its set cannot project, it gets a variable z of its own in that
set, with the constraint u = z (Gidel, Pedregosa and Lacoste-Julien, "Frank-Wolfe Splitting via
Augmented Lagrangian Method"). That constraint and all other terms are smoothed by multipliers.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.hoist import hoist
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast
from fwjax._support.numerics import dot, safe_divide
from fwjax.objectives.matrices import Dense, Identity
from fwjax.objectives.models import Model, zero_image
from fwjax.sets.algorithms.tableau import FEW_ROWS, are_few
from fwjax.sets.array_set import joined
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.product import Product
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.stack import Piece, Stack
from fwjax.terms.statement import Statement
from fwjax.terms.term import Term


@dataclasses.dataclass(frozen=True)
class Lifting:
    """The way between x and the driver's variables. Terms are given by their stated indices."""

    statement: Statement
    first: Set
    layout: Layout  # of x
    stack: Stack | None  # of the first set, and then of the `stacked` terms
    stacked: tuple[int, ...]
    smoothed: tuple[int, ...]  # in the order of the terms of the driver's model

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.statement.lagrangian.terms

    @property
    def split(self) -> list[Term]:
        return [term for term in self.terms if not term.has_projection]

    def variables(self, x: PyTree, further: Array | None = None) -> PyTree:
        """For x, and the `further` variables if those are known."""
        flat = flatten(x).astype(self.layout.dtype)
        if self.stack is not None:
            return self.stack.segments(flat)
        if not self.split:
            return x
        own = jnp.concatenate([term.at(flat) for term in self.split])
        further = further if further is not None and further.shape == own.shape else own
        return _with_splits(self.layout, self.split).unflatten(jnp.append(flat, further))

    def point(self, variables: Array) -> Array:
        """The flat x."""
        return variables[: self.layout.size] if self.stack is None else self.stack.point(variables)


class Lifted(NamedTuple):
    model: Model
    domain: Set
    layout: Layout
    lifting: Lifting


def lifted(statement: Statement, first: Set, layout: Layout) -> Lifted:
    objective, terms = statement.lagrangian.objective, statement.lagrangian.terms
    first, origin = _bounded_by_norms(statement.lagrangian, first, layout), layout.vector()
    pieces = _pieces(statement, first, layout)
    smoothed = tuple(index for index in range(len(terms)) if index not in pieces)
    own = [terms[index] for index in smoothed]
    stack, domain, variables = None, first, layout
    if pieces:
        polyhedron = first._polyhedron(layout.zeros())
        assert polyhedron is not None
        stack = Stack([Piece.of_set(polyhedron), *pieces.values()])
        domain = stack.domain(
            polyhedron.may_be_open or first._open_ends(layout.zeros()) is not None
        )
        variables = dataclasses.replace(
            Layout.of(stack.polyhedron.lower, layout.dtype), axes=layout.axes
        )
    elif split := [term for term in terms if not term.has_projection]:
        domain, variables = Product((first, *(t.set for t in split))), _with_splits(layout, split)
        own = _tied(own, variables.vector())
    lifting = Lifting(statement, first, layout, stack, tuple(pieces), smoothed)
    if stack is not None and stack.copies > 1:
        objective = Lagrangian.of(objective, own, origin, stack.copies, stack.costs())
    elif own:
        objective = Lagrangian.of(objective, own, origin)
    return Lifted(objective, domain, variables, lifting)


def _pieces(statement: Statement, first: Set, layout: Layout) -> dict[int, Piece]:
    """The terms that join the first set, for as long as the rows stay few."""
    model, like, origin = statement.lagrangian, layout.zeros(), layout.vector()
    can_stack = model.facts.has_hessian and all(term.has_projection for term in model.terms)
    if not (model.terms and can_stack) or (polyhedron := first._polyhedron(like)) is None:
        return {}
    pieces, rows = {}, len(polyhedron.rows)
    for index in sorted(range(len(model.terms)), key=lambda i: i not in statement.exact):
        term, piece = model.terms[index], None
        if term.is_penalty:
            piece = Piece.of_penalty(term, origin) if term.is_on_x and term.is_separable else None
        elif term.is_on_x:
            piece = None if (own := term.set._polyhedron(like)) is None else Piece.of_set(own)
        elif term.is_affine and term.is_separable:
            # Many rows of a sparse matrix or of a function are never made dense.
            is_dense = term.function is None and isinstance(term.matrix, Dense)
            if is_dense or term.layout.size <= FEW_ROWS:
                piece = Piece.of_rows(term, origin)
        count = 0 if piece is None or piece.high is None else len(piece.high)
        if piece is not None and are_few(rows + count, layout.size):
            pieces[index], rows = piece, rows + count
    return pieces


def _bounded_by_norms(model: Lagrangian, first: Set, layout: Layout) -> Set:
    """If no term is negative, a norm of the minimiser is at most the whole value at any point.

    That bounds x, and so gives a true gap on a box with infinite bounds.
    """
    slopes = [term.least_slopes for term in model.terms if term.least_slopes is not None]
    is_nonnegative = model.facts.convex and all(term.is_nonnegative for term in model.terms)
    if not (slopes and is_nonnegative and isinstance(first, Box)):
        return first
    objective, like = model.objective, layout.zeros()
    x = flatten(first.project(like))
    image = when(jnp.any(x != 0), lambda _: objective.image_of(x), zero_image(objective, layout))
    value = objective.evaluate(image)[0]
    value += sum(dot(term.support(u := term.at(x)), u) for term in model.terms)
    # Twice that is never reached, and so has no multiplier.
    reach = safe_divide(2 * value, sum(slopes), jnp.inf).reshape(joined(like)[0].shape)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    return Box(jnp.maximum(first.lower, -reach), jnp.minimum(first.upper, reach))


def _with_splits(layout: Layout, split: Sequence[Term]) -> Layout:
    parts = jax.eval_shape(lambda: (layout.zeros(), *(term.layout.zeros() for term in split)))
    return dataclasses.replace(Layout.of(parts, layout.dtype), axes=layout.axes)


def _tied(terms: Sequence[Term], variables: Array) -> list[Term]:
    """The terms, with u = z in place of each whose set cannot project."""
    tied, start = [], terms[0].size
    for term in terms:
        if not term.has_projection:
            term, start = _tie(term, variables, start), start + term.layout.size
        tied.append(term)
    return tied


def _tie(term: Term, variables: Array, start: int) -> Term:
    def difference(own: Array) -> Array:
        return term.at(own[: term.size]) - own[start : start + term.layout.size]

    return term._replace(
        matrix=Identity(),
        function=hoist(difference, variables),
        set=cast(Box(0.0, 0.0), variables.dtype),
        size=variables.size,
        has_projection=True,
    )
