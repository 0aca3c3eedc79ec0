"""x itself as the iterate, on a set that consists of bounds and a few rows.

The default method needs no atoms there. So the active set holds only two points: x with all the
weight, and the oracle's last vertex with none. The oracle is a linear program on the device. Its
multipliers give the gap as a sum of non-negative terms, which keeps its digits under loose bounds.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import Layout
from fwjax._support.numerics import argmin, fused_reduce
from fwjax.active_set.base import ActiveSet, OracleResult, PointStore, Restoration
from fwjax.sets.base import Query, Set
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.standard_form import Position, StandardForm


class LastAnswer(NamedTuple):
    """What the oracle found at x."""

    vertex: Array
    slopes: Array  # the gradient in the variables, less the part that the rows explain


class PolyhedralStore(PointStore):
    def __init__(self, domain: Set, polyhedron: Polyhedron, layout: Layout) -> None:
        self.domain, self.polyhedron, self.layout = domain, polyhedron, layout
        self.form = StandardForm.of(polyhedron)
        self.may_miss_faces = len(polyhedron.rows) > 0

    def is_valid(self) -> Array:
        return jnp.all(self.form.lower <= self.form.upper)

    def within(self, domain: Set, x: Array, reach: Array) -> "PolyhedralStore":
        """The store of `domain`, which is this set cut off at the distance `reach` from x."""
        old = self.polyhedron
        inside = jnp.clip(old.variables(x), old.lower, old.upper)
        distance = old.spread(reach, signed=False)
        lower = jnp.where(old.lower == -jnp.inf, inside - distance, old.lower)
        upper = jnp.where(old.upper == jnp.inf, inside + distance, old.upper)
        return PolyhedralStore(
            domain, dataclasses.replace(old, lower=lower, upper=upper), self.layout
        )

    def position(self, x: Array) -> Position:
        return self.form.position(self.polyhedron.variables(x))

    def slopes(self, gradient: Array) -> Array:
        """The gradient of f in the variables and slacks."""
        return self.form.padded(self.polyhedron.spread(gradient))

    def contains(self, x: Array) -> Array:
        return jnp.all(self.domain.contains(self.layout.unflatten(x)))

    def nearest(self, x: Array, costs: Array | None = None) -> Array:
        """A point of the set near x. `costs` says how dear it is to move each entry."""
        polyhedron = self.polyhedron
        costs = None if costs is None else polyhedron.spread(costs, signed=False)
        return polyhedron.point(self.form.feasible(polyhedron.variables(x), costs))

    def centre(self) -> Array:
        """A point in the relative interior."""
        return self.polyhedron.point(self.form.centre())

    def at(self, x: Array) -> ActiveSet:
        weights = jnp.zeros_like(x, shape=self.shape).at[0, 0].set(1)
        return ActiveSet(weights, x, LastAnswer(x, jnp.zeros_like(x, shape=self.form.lower.shape)))

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        # `contains` forgives rounding, but f must never see an entry beyond its bound.
        return self.at(self.polyhedron.point(self.position(x).variables)), self.contains(x)

    def restored(self, active: ActiveSet) -> Restoration:
        # Each step has restored x already, as far as that can be done.
        return Restoration(active, jnp.bool_(False), self.contains(self.point(active)))

    def call_oracle(self, active: ActiveSet, gradient: Array, query: Query) -> OracleResult:
        here = self.position(self.point(active))
        # At a zero gradient any vertex will do. One far from 0 can show that x is a maximum.
        is_zero = jnp.all(gradient == 0)
        found = self.form.best_shift(here, self.slopes(gradient - is_zero))
        slopes = jnp.where(is_zero, 0, found.reduced)
        # By weak duality this bounds the gap for any multipliers, and equals it for the best.
        (gap,) = fused_reduce(sums=(jnp.maximum(slopes * here.below, -slopes * here.above),))
        vertex = self.polyhedron.point(self.form.moved(here, found.point))
        scores = jnp.stack([gap, jnp.zeros_like(gap)])[None]
        is_empty = found.is_empty & ~self.form.meets_rows(
            self.polyhedron.variables(self.point(active))
        )
        return OracleResult(
            active._replace(atoms=LastAnswer(vertex, slopes)),
            scores,
            argmin(scores),
            jnp.zeros_like(gap),
            ~is_empty,
        )

    def vertex(self, active: ActiveSet) -> Array:
        return active.atoms.vertex

    def answer(self, active: ActiveSet, best: Array) -> Array:
        if self.may_miss_faces:
            return self.vertex(active)
        # Without rows the oracle leaves a variable of slope zero where it is, which is no vertex.
        here, slopes = self.position(self.point(active)), active.atoms.slopes
        rises = jnp.where(slopes == 0, here.above >= here.below, slopes < 0)
        return self.polyhedron.point(jnp.where(rises, self.form.upper, self.form.lower))

    def towards_answer(self, active: ActiveSet, best: Array, size: Array) -> ActiveSet:
        x = self.point(active)
        return self.at(x + size * (self.answer(active, best) - x))

    def at_vertex(self, active: ActiveSet, index: Array) -> ActiveSet:
        return self.at(active.atoms.vertex)
