"""x itself as the iterate, on a set that consists of bounds and a few rows.

The default method needs no atoms there. So the active set holds only two points: x with all the
weight, and the oracle's last vertex with none. The oracle is a linear program on the device. Its
multipliers give the gap as a sum of non-negative terms, which keeps its digits under loose bounds.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import argmin, dot, epsilon, fused_reduce, safe_divide, unit_scale
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import (
    Coordinates,
    Earlier,
    Geometry,
    OracleResult,
    PointGeometry,
    Restoration,
    Start,
)
from fwjax.geometry.subproblems.base import Site, Subproblem
from fwjax.geometry.subproblems.variables import Variables, WorkingVariables
from fwjax.geometry.working_set import (
    Cost,
    WorkingSet,
    capacity_for,
    has_room,
    largest_entries,
)
from fwjax.objectives.models import Model
from fwjax.sets.algorithms.tableau import Tableau, with_best_basis
from fwjax.sets.base import OpenEnds, Query, Set
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.standard_form import Position, StandardForm

LEAST_CAPACITY = 128  # a face between bounds is seldom as sparse as one of a simplex


class LastAnswer(NamedTuple):
    """What the oracle found at x."""

    vertex: Array
    slopes: Array  # the gradient in the variables, less the part that the rows explain


class Polyhedral(PointGeometry):
    """`stored_as` is the geometry of the weights or the atoms that a `Solution` holds."""

    def __init__(
        self, domain: Set, layout: Layout, polyhedron: Polyhedron, stored_as: Geometry
    ) -> None:
        super().__init__(domain, layout)
        self.polyhedron, self.stored_as, self.candidates = (
            polyhedron,
            stored_as,
            len(polyhedron.lower),
        )
        self.form = StandardForm.of(polyhedron)
        self.may_miss_faces = len(polyhedron.rows) > 0

    def is_valid(self) -> Array:
        return jnp.all(self.form.lower <= self.form.upper)

    def _has_own_points(self) -> bool:
        """Whether the set knows a start and a centre without a linear program."""
        return not self.domain._projection(self.layout.zeros()).on_host

    def open_ends(self) -> OpenEnds | None:
        own = self.polyhedron
        if not own.may_be_open:
            return super().open_ends()
        below, above = (
            own.displacement(1.0 * jnp.isinf(end)) > 0 for end in (own.lower, own.upper)
        )

        def keeps_rows(ray: Array) -> Array:
            terms = own.rows * own.spread(ray)
            rise, margin = jnp.sum(terms, axis=1), epsilon(ray) ** 0.5 * jnp.sum(abs(terms), axis=1)
            return jnp.all((rise <= margin) & ((rise >= -margin) | (own.widths == jnp.inf)))

        return OpenEnds(below, above, keeps_rows)

    def start(self, x0: PyTree) -> Start:
        start = super().start(x0)
        if not self.polyhedron.may_be_open:
            return start
        # There may be no vertex to go to, so the start is the nearest point.
        x = when(~jnp.asarray(start.feasible), self.nearest, start.x)
        active, feasible = self.from_point(x)
        return Start(x, active, feasible, start.given & start.feasible, start.oracle_calls)

    def inherited(self, earlier: Earlier) -> Start:
        x = flatten(earlier.x)
        active, feasible = self.from_point(jnp.where(self.contains(x), x, self.nearest(x)))
        return Start(x, active, feasible, True, jnp.int32(0))

    def at_centre(self, active: ActiveSet) -> ActiveSet:
        if self._has_own_points():
            return super().at_centre(active)
        x = self.point(active)
        return self.at(self.polyhedron.point(self.within(x, abs(x) + 1).form.centre()))

    def inner_point(self, active: ActiveSet) -> Array:
        return self.polyhedron.point(self.polyhedron.lower / 2 + self.polyhedron.upper / 2)

    def within(self, x: Array, reach: Array) -> "Polyhedral":
        old = self.polyhedron
        inside = jnp.clip(old.variables(x), old.lower, old.upper)
        distance = old.spread(reach, signed=False)
        lower = jnp.where(old.lower == -jnp.inf, inside - distance, old.lower)
        upper = jnp.where(old.upper == jnp.inf, inside + distance, old.upper)
        polyhedron = dataclasses.replace(old, lower=lower, upper=upper)
        return Polyhedral(self._domain_within(x, reach), self.layout, polyhedron, self.stored_as)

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

    def misses_rows(self, x: Array) -> Array:
        here = self.position(x)
        return jnp.any(abs(here.residual) > 2 * here.rounding)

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

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        result = self.call_oracle(active, costs, query)
        return self.vertex(result.active), result.error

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

    def least_gap(self, active: ActiveSet, gradient: Array, errors: Array) -> Array:
        here = self.position(self.point(active))
        return self.form.least_gap(here, self.slopes(gradient), abs(self.slopes(errors)))

    def coordinates(self, active: ActiveSet, gradient: Array, errors: Array) -> Coordinates:
        """Each row eliminates one variable, from among those with the most accurate slopes."""
        here, slopes = self.position(self.point(active)), self.slopes(gradient)
        errors = abs(self.slopes(errors)) + epsilon(slopes) * abs(slopes)
        least = jnp.min(jnp.where(errors > 0, errors, jnp.inf))
        accuracy = safe_divide(least, errors, 2)
        tableau = with_best_basis(
            Tableau.of_slacks(self.form.rows), accuracy, here.below, here.above
        )
        inwards = jnp.where(here.above > 0, 1, -1) * (
            ~tableau.is_basic & (here.below + here.above > 0)
        )
        return Coordinates(
            displacement=lambda d: self.polyhedron.displacement(tableau.completed(inwards * d)),
            slopes=lambda gradient: inwards * tableau.reduced(self.slopes(gradient)),
            errors=abs(inwards) * (errors + dot(tableau.of_basis(errors), abs(tableau.entries))),
            on_face=here.is_free,
        )

    def stall_is_evidence(self, model: Model) -> bool:
        """Another f may have stopped each line search at what is a kink, to the precision of x."""
        return model.facts.quadratic

    # The corrective step.

    def capacity(self, model: Model, growth: int) -> int:
        rows, count = self.polyhedron.rows.shape
        cost = Cost.LOOK_UP if model.facts.dense_hessian else Cost.GRAM
        size = capacity_for(cost, model, self.layout, count, max(LEAST_CAPACITY, 4 * rows), growth)
        # Products with all the columns of sparse data cost less than the Gram matrix of some.
        is_sparse = model.facts.caches_image and not model.facts.has_dense_data
        is_of_use = size == count or (size >= 2 * rows + 8 and not is_sparse)
        return size if is_of_use else 0

    def working_set(self, site: Site, capacity: int) -> WorkingSet:
        here, slopes = self.position(self.point(site.active)), site.active.atoms.slopes
        holds_face = has_room(jnp.sum(here.is_free[: self.candidates]), capacity)
        fits = holds_face & (site.idle_steps % 2 == 0)  # the rows may leave it no way to move
        return WorkingSet(_best_variables(here, slopes, self.form.rows, capacity), fits)

    def restrict(self, site: Site, working: WorkingSet | None) -> Subproblem:
        return Variables(site, self) if working is None else WorkingVariables(site, self, working)

    # A stored solution.

    def stored(self, active: ActiveSet) -> ActiveSet:
        return self.stored_as.from_point(self.point(active))[0]

    def stored_bytes(self) -> tuple[int, str]:
        return self.stored_as.stored_bytes()


def _best_variables(here: Position, slopes: Array, rows: Array, capacity: int) -> Array:
    """The indices of the free variables, and then of those that should most move."""
    count = len(slopes) - len(rows)
    falls = jnp.where(here.is_free, slopes > 0, here.below > 0)[:count]
    is_fixed = (here.below + here.above)[:count] == 0
    priority = jnp.where(is_fixed, -2, unit_scale(jnp.where(falls, 1, -1) * slopes[:count]))
    if len(rows):
        # A row lets a variable move only if another moves against it. So those that would raise
        # the first row take turns with those that would lower it.
        raises, places = falls ^ (rows[0, :count] > 0), jnp.arange(capacity, dtype=priority.dtype)
        ranked = jnp.full_like(priority, -jnp.inf)
        for kind in (raises, ~raises):
            best = largest_entries(jnp.where(kind, priority, -3), capacity)
            ranked = ranked.at[best].max(jnp.where(kind[best], -places, -jnp.inf))
        priority = ranked
    return largest_entries(jnp.where(here.is_free[:count], 2, priority), capacity)
