"""Weights over a fixed number of stored atoms, for sets known only through their oracle.

Slot 0 holds the *dense atom*, a feasible point stored in full. At first it is the start. When the
buffer is full, the atom of least weight is averaged into it, which frees a slot and leaves x as it
is. The other slots hold the oracle's answers in the set's compact form.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop, select, when
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, is_alike
from fwjax._support.numerics import (
    argmin,
    dot,
    epsilon,
    feasibility_tol,
    finite_or_zero,
    first_true,
    safe_divide,
)
from fwjax._support.sparse import SparseMatrix
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import Earlier, Geometry, OracleResult, Restoration, Start, opposed
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import Query, Set
from fwjax.sets.host import HostOracle


def atom_shapes(domain: Set, layout: Layout) -> PyTree:
    query = Query(None, jnp.int32(0), jnp.bool_(True))
    return jax.eval_shape(lambda: domain._atoms().find(layout.zeros(), query)[0])


class _MembershipCheck(NamedTuple):
    slot: Array  # the next one to test
    all_inside: Array


class Buffer(Geometry):
    """Stores the oracle's answers, and checks each new one against those before it."""

    caches_oracle = True
    tries_vertex_first = True

    def __init__(self, domain: Set, layout: Layout, slots: int) -> None:
        super().__init__(domain, layout)
        self.atoms, self.shape = domain._atoms(), (1, slots)
        self.estimates_error = self.atoms.estimates_error
        self.may_miss_faces = self.atoms.may_miss_faces

    def is_valid(self) -> Array | bool:
        return self.atoms.is_valid()

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        slots = self.shape[1]
        atoms = jax.tree.map(
            lambda leaf: jnp.zeros((slots - 1, *leaf.shape), leaf.dtype),
            atom_shapes(self.domain, self.layout),
        )
        first = jnp.arange(slots) == 0
        feasible = self.atoms.is_feasible(self.layout.unflatten(x))
        active = ActiveSet(first[None].astype(x.dtype), x, atoms, first, jnp.int32(1))
        return active, jnp.bool_(False) if feasible is None else feasible

    def within(self, x: Array, reach: Array) -> "Buffer":
        near = copy.copy(self)
        near.domain = self._domain_within(x, reach)
        near.atoms = near.domain._atoms()
        return near

    def inherited(self, earlier: Earlier) -> Start:
        x, calls = flatten(earlier.x), jnp.int32(0)
        active, feasible = self.from_point(x)
        if not is_alike(earlier.active, self.stored(active)):
            return Start(x, active, feasible, True, calls)
        # Atoms from another set would make the gap false. An equal checksum does not prove that the
        # set is the same, as a function on the host may have changed, so test the atoms too.
        old, same = self._from_stored(earlier.active, x), earlier.is_same_set
        if not self.stores_gradient():
            same &= feasible & self.contains_atoms(old)
        elif earlier.gradient is None or _may_change_unseen(self.domain):
            same = jnp.zeros_like(same)
        else:
            calls += same
            same = when(same, lambda _: self._answers_as_before(earlier, old, x), same)
        return Start(x, select(same, old, active), feasible | same, True, calls)

    def _from_stored(self, stored: ActiveSet, x: Array) -> ActiveSet:
        return stored

    def _answers_as_before(self, earlier: Earlier, active: ActiveSet, x: Array) -> Array:
        """Whether the oracle gives the same gap as before for the earlier solve's last gradient."""
        gradient, query = jnp.asarray(earlier.gradient), Query(None, earlier.clock, jnp.bool_(True))
        result = self.call_oracle(active, self.as_gradient(gradient), query)
        least = jnp.min(result.scores)
        gap = dot(gradient, x) - least + result.error
        margin = feasibility_tol(x) * (dot(abs(gradient), abs(x)) + abs(least))
        return result.consistent & (abs(gap - earlier.gap) <= margin)

    def stored_bytes(self) -> tuple[int, str]:
        atom, slots = jax.tree.leaves(atom_shapes(self.domain, self.layout)), self.shape[1]
        each = self.layout.dtype.itemsize + sum(leaf.size * leaf.dtype.itemsize for leaf in atom)
        remedy = ", or x0=fw.LowRank(left, right) with MatrixCompletion" * self.atoms.rank_one
        return slots * each, remedy + ", or FrankWolfe(), which stores no atoms" * (slots > 2)

    def at(self, active: ActiveSet, x: Array) -> ActiveSet:
        """All weight on a feasible `x`, as the dense atom. The oracle's answers stay stored."""
        return active._replace(weights=jnp.zeros_like(active.weights).at[0, 0].set(1), point=x)

    def resized(self, active: ActiveSet) -> ActiveSet:
        """The buffer `active` with as many slots as this one. Those cut off must have no weight."""
        extra = self.shape[1] - active.weights.shape[1]

        def fitted(rows: Array) -> Array:
            return lax.pad(
                rows, rows.dtype.type(0), [(0, extra, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
            )

        atoms, filled, weights = jax.tree.map(
            fitted, (active.atoms, active.filled, active.weights[0])
        )
        newest = jnp.minimum(jnp.asarray(active.newest), self.shape[1] - 1)
        return ActiveSet(weights[None], active.point, atoms, filled, newest)

    def contains_atoms(self, active: ActiveSet) -> Array:
        """Whether the set, which must be able to tell, contains every stored atom."""

        def contains(x: Array) -> Any:
            return self.atoms.is_feasible(self.layout.unflatten(x))

        def check(state: _MembershipCheck) -> _MembershipCheck:
            point = self._expand(self._atom(active, state.slot))
            return _MembershipCheck(state.slot + 1, contains(point))

        count = jnp.sum(jnp.asarray(active.filled))  # slots fill in order
        start = _MembershipCheck(jnp.int32(1), contains(_dense_atom(active)))
        return loop(lambda state: state.all_inside & (state.slot < count), check, start).all_inside

    def restored(self, active: ActiveSet) -> Restoration:
        x = self.point(active)
        point, inside = self.atoms.restore(self.layout.unflatten(x))
        moved = inside & jnp.any(flatten(point) != x)
        return Restoration(select(moved, self.from_point(flatten(point))[0], active), moved, inside)

    def as_gradient(self, vector: Array) -> PyTree:
        return self.layout.unflatten(vector)

    def gradient(self, model: Model, loss_grad: Array) -> Any:
        if self.atoms.rank_one and model.facts.sampling is not None:
            return model.facts.sampling.scattered(loss_grad)
        return super().gradient(model, loss_grad)

    def scores(self, active: ActiveSet, gradient: Any) -> Array:
        if isinstance(gradient, SparseMatrix):
            dense = _dense_atom(active).reshape(gradient.shape)[gradient.rows, gradient.cols]
            first = dot(gradient.values, dense)
        else:
            first = dot(flatten(gradient), _dense_atom(active))
        others = jax.vmap(lambda atom: self.atoms.score(atom, gradient))(active.atoms)
        return _padded(jnp.concatenate([first[None], others]), active)

    def call_oracle(self, active: ActiveSet, gradient: Any, query: Query) -> OracleResult:
        hint = self._atom(active, jnp.asarray(active.newest))
        atom, error = self._find(gradient, query._replace(hint=hint))
        score = self.atoms.score(atom, gradient)
        # A non-finite atom shows in the score, and must not spoil x from a slot without weight.
        atom = jax.tree.map(finite_or_zero, atom)
        before = active.weights
        active, scores, slot = self._insert(active, self.scores(active, gradient)[0], atom, score)
        # No stored atom may score lower than the oracle's answer, beyond its stated error.
        excess = score - jnp.min(scores)
        consistent = ~(excess > error + self._score_tolerance(active, gradient, atom, scores))
        if not self.atoms.known_to_minimise and not self.atoms.estimates_error:
            # An oracle that maximises may only ever return the start. Then no stored atom can
            # expose it, so compare with its answer to another direction.
            only_start = (slot == 0) & (jnp.sum(jnp.asarray(active.filled)) == 1)
            consistent &= when(
                only_start,
                lambda _: self._beats_another_answer(active, gradient, query),
                consistent,
            )
        if self.atoms.estimates_error:  # a mere estimate of the error proves nothing
            consistent |= ~query.certify
        error = self._with_score_rounding(jnp.maximum(error - excess, 0), active, gradient, atom)
        merged_atoms = (before[0, slot] > 0) & (active.weights[0, slot] == 0)
        return OracleResult(active, scores, slot[None], error, consistent, merged_atoms)

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        hint = self._atom(active, jnp.asarray(active.newest))
        atom, error = self._find(self.as_gradient(costs), query._replace(hint=hint))
        return self._expand(atom), self._with_score_rounding(error, active, costs, atom)

    def _with_score_rounding(
        self, error: Array, active: ActiveSet, gradient: Any, atom: PyTree
    ) -> Array:
        """The oracle's `error`, plus the rounding error of a score whose atom is far larger than x.

        That rounding could hide a true gap. The part of it that lies within the feasibility
        tolerance of x is not counted, so an atom of about the size of x adds nothing.
        """
        if not self.may_miss_faces:
            return error
        slopes, x = abs(flatten(gradient)), self.point(active)
        rounding = 2 * epsilon(x) * abs(self._expand(atom)) - feasibility_tol(x) * abs(x)
        return error + jnp.maximum(dot(slopes, rounding), 0)

    def _find(self, gradient: Any, query: Query) -> tuple[PyTree, Array]:
        """Call the oracle, but never on NaN, which could hang it, nor on a zero direction."""
        values = gradient.values if isinstance(gradient, SparseMatrix) else flatten(gradient)

        def search(_: Any) -> tuple[PyTree, Array]:
            direction = gradient
            if not isinstance(gradient, SparseMatrix):
                direction = select(
                    jnp.any(values != 0), gradient, jax.tree.map(jnp.ones_like, gradient)
                )
            atom, error = self.atoms.find(direction, query)
            return atom, jnp.asarray(error, values.dtype)

        failure = query.hint, jnp.full((), jnp.nan, values.dtype)
        return when(jnp.all(jnp.isfinite(values)), search, failure)

    def _beats_another_answer(self, active: ActiveSet, gradient: Any, query: Query) -> Array:
        """Whether the dense atom scores no worse than the oracle's answer to another direction."""
        flat = finite_or_zero(flatten(gradient))
        query = query._replace(hint=self._atom(active, jnp.int32(1)))
        answer = self._expand(self.atoms.find(self.layout.unflatten(opposed(flat)), query)[0])
        magnitude = dot(abs(flat), abs(answer) + abs(_dense_atom(active)))
        return ~(dot(flat, _dense_atom(active) - answer) > feasibility_tol(flat) ** 0.5 * magnitude)

    def _score_tolerance(self, active: ActiveSet, gradient: Any, atom: Any, scores: Array) -> Array:
        """A tolerance on scores far above their rounding error: only a wrong oracle exceeds it."""
        if self.atoms.rank_one:
            return jnp.array(jnp.inf, scores.dtype)
        magnitude = dot(abs(flatten(gradient)), abs(self._expand(atom)) + abs(_dense_atom(active)))
        return feasibility_tol(scores) ** 0.5 * (magnitude + jnp.max(abs(scores)))

    def _insert(
        self, active: ActiveSet, scores: Array, atom: PyTree, score: Array
    ) -> tuple[ActiveSet, Array, Array]:
        """Find `atom` among the slots, or give it one, without moving x."""
        weights, filled = active.weights[0], jnp.asarray(active.filled)
        is_dense = False if self.atoms.rank_one else _same(self._expand(atom), _dense_atom(active))
        stored = jax.vmap(lambda other: _same(atom, other))(active.atoms)
        matches = filled & jnp.concatenate([jnp.array([is_dense]), stored])
        known = jnp.any(matches)
        # Take an empty slot, else the unused atom that scores worst, else merge the lightest.
        usefulness = jnp.where(filled, -finite_or_zero(scores), -jnp.inf)
        full = jnp.all(weights[1:] > 0)
        spare = 1 + argmin(
            jnp.where(full, weights, jnp.where(weights > 0, jnp.inf, usefulness))[1:]
        )
        slot = jnp.where(known, first_true(matches), spare)

        def merge(old: tuple) -> tuple:
            dense, weights, scores = old
            lightest = self._expand(self._atom(active, slot))
            total = weights[0] + weights[slot]
            keep, add = safe_divide(weights[0], total), safe_divide(weights[slot], total)
            low, high = jnp.minimum(dense, lightest), jnp.maximum(dense, lightest)
            return (
                jnp.clip(keep * dense + add * lightest, low, high),
                weights.at[0].set(total).at[slot].set(0),
                scores.at[0].set(keep * scores[0] + add * scores[slot]),
            )

        dense, weights, scores = when(full & ~known, merge, (_dense_atom(active), weights, scores))
        row = jnp.maximum(slot - 1, 0)
        written = select(known, self._atom(active, row + 1), atom)
        atoms = jax.tree.map(lambda rows, new: rows.at[row].set(new), active.atoms, written)
        active = ActiveSet(weights[None], dense, atoms, filled.at[slot].set(True), row + 1)
        return active, _padded(scores.at[slot].set(score), active), slot

    def _atom(self, active: ActiveSet, slot: Array) -> PyTree:
        return jax.tree.map(lambda rows: rows[slot - 1], active.atoms)

    def _expand(self, atom: PyTree) -> Array:
        stacked = jax.tree.map(lambda leaf: leaf[None], atom)
        return flatten(self.atoms.combine(stacked, jnp.ones(1, self.layout.dtype)))

    def point(self, active: ActiveSet) -> Array:
        return self.displacement(active, active.weights)

    def displacement(self, active: ActiveSet, shift: Array) -> Array:
        return shift[0, 0] * _dense_atom(active) + flatten(
            self.atoms.combine(active.atoms, shift[0, 1:])
        )

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        atoms = self._atom(active, jnp.maximum(index, 1))
        in_slot_zero = (index == 0)[:, None]
        if self.atoms.rank_one and model.facts.sampling is not None:
            images = jax.vmap(model.facts.sampling.times_rank_one)(atoms.left, atoms.right)
            return jnp.where(in_slot_zero, model.image_of(_dense_atom(active)), images)
        points = jnp.where(in_slot_zero, _dense_atom(active), jax.vmap(self._expand)(atoms))
        return jax.vmap(model.image_of)(points)

    def at_vertex(self, active: ActiveSet, index: Array) -> ActiveSet:
        # The dense atom may be an infeasible start, so the oracle's vertex takes its place.
        vertex = self._expand(self._atom(active, jnp.maximum(index[0], 1)))
        return self.from_point(jnp.where(index[0] == 0, _dense_atom(active), vertex))[0]


def _may_change_unseen(domain: Set) -> bool:
    nodes = jax.tree.leaves(domain, is_leaf=lambda node: isinstance(node, HostOracle))
    return any(isinstance(node, HostOracle) and not node.fixed for node in nodes)


def _dense_atom(active: ActiveSet) -> Array:
    assert active.point is not None
    return active.point


def _padded(scores: Array, active: ActiveSet) -> Array:
    """An empty slot gets the worst score, so that nothing moves towards it."""
    filled = jnp.asarray(active.filled)
    return jnp.where(filled, scores, jnp.max(jnp.where(filled, scores, -jnp.inf)))[None]


def _same(atom: PyTree, other: PyTree) -> Array:
    def equal(a: Array, b: Array) -> Array:
        if jnp.issubdtype(a.dtype, jnp.floating):
            return jnp.all(abs(a - b) <= 4 * epsilon(a) * abs(a))
        return jnp.all(a == b)

    return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(equal, atom, other))))
