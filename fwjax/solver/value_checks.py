"""Before a run ends, values of f check what its gradient has certified.

The gap bounds the error only if f is convex and the gradient is right. A user's function may not be
convex, and its slopes may be wrong on the boundary (`wrong_slopes.py`). And on an unbounded set,
even a convex f may have no minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, repeat, select, when
from fwjax._support.numerics import dot, given_epsilon
from fwjax._support.rare import Rare
from fwjax.objectives.images import along, loss_input
from fwjax.problem import Problem
from fwjax.sets.base import OpenEnds
from fwjax.solver.state import RUNNING, Evaluation, SolverState, going_on, to_vertex
from fwjax.solver.stopping import Status
from fwjax.solver.unbounded import has_no_minimum
from fwjax.solver.wrong_slopes import with_true_slopes

PROBES = 4  # on the way to the oracle's vertex, each at a tenth of the distance of the last
FARTHEST = 0.999  # rounding could take a probe at the vertex itself out of the set


def checked(
    problem: Problem,
    ends: OpenEnds | None,
    state: SolverState,
    evaluation: Evaluation,
    has_ended: Array,
) -> SolverState:
    """`state`; or, if its run `has_ended` but must go on after all, the state to go on from."""
    facts = problem.model.facts
    if state.inward is not None:
        state = with_true_slopes(problem, state, evaluation, has_ended)
        has_ended &= state.status != RUNNING
    if not facts.convex and facts.has_exact_values:
        is_in_doubt = has_ended
        if facts.quadratic:
            is_in_doubt = when(
                has_ended, lambda _: _is_concave(problem, state, evaluation), has_ended
            )
        state = rarely(
            Rare.REPAIR,
            is_in_doubt,
            lambda own: _with_probes(problem, own, evaluation),
            state,
            is_usual=not facts.dense_hessian,
        )
    if (is_artefact := problem.model.is_artefact(state.iterate.image)) is not False:
        # A set that excludes the origin may need so large an x.
        may_shrink = problem.domain._atoms().is_feasible(problem.layout.zeros())
        is_artefact &= (state.status == Status.CONVERGED) & (may_shrink is None or may_shrink)
        state = state._replace(status=jnp.where(is_artefact, int(Status.STALLED), state.status))
    if ends is not None and not facts.quadratic:
        x = problem.geometry.point(state.iterate.active)
        may_fall = ends.exist & has_ended & (state.status != RUNNING)
        falls = rarely(
            Rare.UNBOUNDED,
            may_fall & (state.status != Status.MAX_STEPS),
            lambda _: has_no_minimum(ends, problem.model, x, state.iterate.image),
            jnp.bool_(False),
        )
        state = state._replace(status=jnp.where(falls, int(Status.UNBOUNDED), state.status))
    return state


def _is_concave(problem: Problem, state: SolverState, evaluation: Evaluation) -> Array:
    """Whether f curves down on the way to the vertex. Only then can a quadratic fail the probes."""
    hessian = problem.model.hessian(state.iterate.image)
    return hessian.curvature(to_vertex(problem, state, evaluation)) < 0


class _Probe(NamedTuple):
    size: Array
    value: Array  # plus its rounding error


def _with_probes(problem: Problem, state: SolverState, evaluation: Evaluation) -> SolverState:
    """Drop a bound that a value refutes, and go on from a point that is better than it allows."""
    model, geometry, iterate = problem.model, problem.geometry, state.iterate
    change = to_vertex(problem, state, evaluation)

    def error(image: Array, value: Array, loss_grad: Array) -> Array:
        """A change that leaves half of the caller's digits proves nothing."""
        size = abs(value) + dot(abs(loss_grad), abs(loss_input(image))) + state.first_gap
        return given_epsilon(value) ** 0.5 * size

    def probe(count: Array, best: _Probe) -> _Probe:
        size = FARTHEST * 0.1 ** count.astype(state.value.dtype)
        image = along(iterate.image, size, change)
        value, loss_grad = model.evaluate(image)
        new = _Probe(size, value + error(image, value, loss_grad))
        return select(new.value < best.value, new, best)

    here = state.value + error(iterate.image, state.value, evaluation.loss_grad)
    best = repeat(jnp.int32(PROBES), probe, _Probe(jnp.zeros_like(here), here))
    is_better = best.value < 2 * state.value - here - state.gap
    is_refuted = state.is_refuted | is_better
    if state.duals is None:  # else the bound may be that of another round, which lay higher
        is_refuted |= best.value < state.lower_bound
    state = state._replace(
        is_refuted=is_refuted, lower_bound=jnp.where(is_refuted, -jnp.inf, state.lower_bound)
    )
    moved = geometry.towards_answer(iterate.active, evaluation.gaps.toward, best.size)
    if moved is None:
        is_false = is_better & (state.status == Status.CONVERGED)
        return state._replace(status=jnp.where(is_false, int(Status.STALLED), state.status))
    onward = going_on(state)._replace(
        iterate=iterate._replace(active=moved, drift=iterate.drift + 1)
    )
    return select(is_better & (state.status != Status.MAX_STEPS), onward, state)
