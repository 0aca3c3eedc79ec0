"""One long step with a larger buffer, for a solution that needs more atoms than the usual one has.

A full buffer merges atoms, after which the gap falls only like 1/k. A larger one would slow every
solve, and stored solutions fix its size. So the larger buffer exists only within this step, which
calls the oracle until the tolerance is met.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, rarely, when
from fwjax._support.cpu import sequential_vmap
from fwjax._support.numerics import safe_divide
from fwjax._support.rare import Rare
from fwjax.geometry.base import Geometry
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import Corrected, Site
from fwjax.geometry.subproblems.cached import Cache
from fwjax.geometry.working_set import WorkingSet
from fwjax.methods.corrective import newton
from fwjax.methods.corrective.newton import Taken
from fwjax.qp.tolerance import EARLY_REDUCTION, InnerTolerance
from fwjax.sets.base import Query
from fwjax.steps import StepRule

CALLS_PER_SLOT = 8  # an atom may enter and leave several times
MAX_IDLE_CALLS = 8  # without progress, after which rounding has ended the step


class _Run(NamedTuple):
    end: Corrected
    least_value: Array
    least_gap: Array
    idle: Array
    calls: Array
    is_solved: Array


def with_overflow(
    geometry: Geometry, site: Site, rule: StepRule, end: Corrected, taken: Taken
) -> tuple[tuple[Corrected, Taken], Array]:
    """The step that has reached `end`, carried on if the buffer is full; and its oracle calls."""
    result = (end, taken), jnp.int32(0)
    if (larger := geometry.larger(site.model)) is None:
        return result
    is_full = site.stepping & jnp.all(end.active.weights[0, 1:] > 0) & ~end.state.is_outgrown

    def carried_on(_: Any) -> tuple:
        last = _run(larger, site, rule, end, taken.rule_memory)
        active = larger.narrowed(last.end.active, geometry.shape[1])
        state = end.state._replace(is_outgrown=~last.is_solved)  # another try would be wasted
        new = Corrected(active, site.model.image_of(geometry.point(active)), end.has_drifted, state)
        return (new, taken._replace(size=jnp.ones_like(taken.size))), last.calls

    in_turn = sequential_vmap(lambda own: when(is_full, carried_on, own))
    return rarely(Rare.OTHER_SOLVER, is_full, in_turn, result)


def _run(geometry: Any, site: Site, rule: StepRule, start: Corrected, memory: Array) -> _Run:
    model, slots = site.model, geometry.shape[1]

    def iteration(old: _Run) -> _Run:
        value, loss_grad = model.evaluate(old.end.image)
        query = Query(None, site.step + old.calls, jnp.bool_(False))
        found = geometry.call_oracle(old.end.active, geometry.gradient(model, loss_grad), query)
        gaps = Gaps.of(found.scores, found.active.weights)
        gap = gaps.frank_wolfe + found.error
        # The tolerance may be a share of f, and then falls with it.
        tolerance = site.tolerance / 2 * jnp.minimum(safe_divide(abs(value), abs(site.value), 1), 1)
        idle = jnp.where((value < old.least_value) | (gap < old.least_gap), 0, old.idle + 1)

        def stepped(end: Corrected) -> Corrected:
            point = {
                "active": end.active,
                "image": end.image,
                "value": value,
                "loss_grad": loss_grad,
            }
            here = dataclasses.replace(site, **point, gaps=gaps, idle_steps=idle, state=end.state)
            subproblem = geometry.restrict(here, WorkingSet.of_all(slots))
            subproblem.tolerance = InnerTolerance(EARLY_REDUCTION * gaps.frank_wolfe)
            return newton.minimise(subproblem, rule, memory)[0]

        end = when(gap > tolerance, stepped, old.end._replace(active=found.active))
        least = jnp.minimum(value, old.least_value), jnp.minimum(gap, old.least_gap)
        return _Run(end, *least, idle, old.calls + 1, gap <= tolerance)

    def running(run: _Run) -> Array:
        return ~run.is_solved & (run.idle < MAX_IDLE_CALLS) & (run.calls < CALLS_PER_SLOT * slots)

    state = start.state._replace(cache=Cache.empty(model, geometry))
    start = start._replace(active=geometry.resized(start.active), state=state)
    infinity, zero = jnp.full_like(site.value, jnp.inf), jnp.int32(0)
    return loop(running, iteration, _Run(start, infinity, infinity, zero, zero, ~site.stepping))
