"""One long step with a larger buffer, for a solution that needs more atoms than the usual one has.

A full buffer merges atoms, after which the gap falls only like 1/k. A larger one would slow every
solve, and stored solutions fix its size. So the larger buffer exists only within this step, which
calls the oracle until the tolerance is met.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop, when
from fwjax._support.numerics import safe_divide
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.buffer import BufferStore
from fwjax.methods.corrective.cached import Cache, cached_step
from fwjax.methods.corrective.inner_tolerance import EARLY_REDUCTION, InnerTolerance
from fwjax.methods.corrective.newton import Correction
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import View
from fwjax.problem import BUFFER_ELEMENTS, Problem
from fwjax.sets.base import Query
from fwjax.steps import StepRule

MAX_SLOTS = 1024
CALLS_PER_SLOT = 8
MAX_IDLE_CALLS = 8


class Overflow(NamedTuple):
    correction: Correction
    oracle_calls: Array
    has_failed: Array  # it did not reach the tolerance, so another try would be wasted


class _Run(NamedTuple):
    correction: Correction
    cache: Cache
    least_value: Array
    least_gap: Array
    idle: Array
    calls: Array
    is_solved: Array


def larger_slots(problem: Problem) -> int:
    """The size of the larger buffer, or 0 if the usual one holds nearly as many."""
    size, slots = problem.layout.size, problem.store.shape[1]
    # By Carathéodory's theorem, size + 1 atoms suffice, or as many as the image has entries.
    wanted = min(size, problem.image_size) + 3
    affordable = min(MAX_SLOTS, 2 * BUFFER_ELEMENTS // max(size, problem.image_size))
    return min(wanted, affordable) if wanted > slots and affordable >= 2 * slots else 0


def overflow_step(view: View, rule: StepRule, start: Correction) -> Overflow:
    small, model = view.problem.store, view.problem.model
    assert isinstance(small, BufferStore)
    slots = larger_slots(view.problem)
    store = BufferStore(small.domain, small.layout, slots)
    problem = dataclasses.replace(view.problem, store=store)

    def iteration(old: _Run) -> _Run:
        point = old.correction
        value, loss_grad = model.evaluate(point.image)
        query = Query(None, view.step + old.calls, jnp.bool_(False))
        found = store.call_oracle(point.active, store.gradient(model, loss_grad), query)
        gaps = Gaps.of(found.scores, found.active.weights)
        gap = gaps.frank_wolfe + found.error
        # The tolerance may be a share of f, and then falls with it.
        tolerance = view.tolerance / 2 * jnp.minimum(safe_divide(abs(value), abs(view.value), 1), 1)
        idle = jnp.where((value < old.least_value) | (gap < old.least_gap), 0, old.idle + 1)
        here = dataclasses.replace(view, problem=problem, value=value, gaps=gaps, idle_steps=idle)
        inner = InnerTolerance(EARLY_REDUCTION * gaps.frank_wolfe)
        point, cache = when(
            gap > tolerance,
            lambda own: cached_step(here, rule, own[0], own[1], inner),
            (point._replace(active=found.active), old.cache),
        )
        least = jnp.minimum(value, old.least_value), jnp.minimum(gap, old.least_gap)
        return _Run(point, cache, *least, idle, old.calls + 1, gap <= tolerance)

    def running(run: _Run) -> Array:
        within_limits = (run.idle < MAX_IDLE_CALLS) & (run.calls < CALLS_PER_SLOT * slots)
        return view.stepping & ~run.is_solved & within_limits

    first = _Run(
        start._replace(active=store.resized(start.active)),
        Cache.empty(problem),
        *(jnp.full_like(view.value, jnp.inf),) * 2,
        *(jnp.int32(0),) * 2,
        jnp.bool_(False),
    )
    end = loop(running, iteration, first)
    active = _narrowed(store, end.correction.active, small.shape[1])
    image = model.image_of(small.point(active))
    correction = end.correction._replace(active=active, image=image, size=jnp.ones_like(start.size))
    return Overflow(correction, end.calls, ~end.is_solved)


def _narrowed(store: BufferStore, active: ActiveSet, slots: int) -> ActiveSet:
    """Keep the heaviest atoms in half of the slots, and merge the others into the dense atom."""
    weights, count = active.weights[0], slots // 2
    # Ties go to the lower slots, which are filled, as the usual buffer was full.
    index = lax.top_k(weights[1:], slots - 1)[1]
    kept = jnp.where(jnp.arange(slots - 1) < count, weights[1:][index], 0)
    rest = weights.at[1 + index].add(-kept)
    total = jnp.sum(rest)
    merged = store.displacement(active, safe_divide(rest, total)[None])
    return ActiveSet(
        weights=jnp.concatenate([total[None], kept])[None],
        point=jnp.where(total > 0, merged, jnp.asarray(active.point)),
        atoms=jax.tree.map(lambda rows: rows[index], active.atoms),
        filled=jnp.ones(slots, bool),
        newest=jnp.int32(1),
    )
