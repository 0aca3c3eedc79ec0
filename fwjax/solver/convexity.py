"""A constraint that is not affine is taken as convex, until one of its values refutes that."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import repeat
from fwjax._support.numerics import given_epsilon, pseudo_random
from fwjax._support.sharding import varying, varying_axes
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.state import Evaluation, SolverState
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.term import Term, pushed_forward

VERTICES = 4
SHARES = 0.999, 0.1, 1e-3  # of the way to a vertex


def is_refuted(problem: Problem, state: SolverState, evaluation: Evaluation) -> Array:
    """Whether a term lies below its tangent at x: at the start, or on the way to a few vertices."""
    model, active = problem.model, state.iterate.active
    assert isinstance(model, Lagrangian) and state.duals is not None
    variables, curved = problem.geometry.point(active), [t for t in model.terms if not t.is_affine]
    geometry, x = problem.within(variables, evaluation.reach).geometry, model.point(variables)
    start, query = state.duals.start, Query(None, state.total_steps, jnp.bool_(False))

    def probe(count: Array, found: Array) -> Array:
        costs = (-1) ** count * (pseudo_random(variables.size, x.dtype, count // 2) - 0.5)
        vertex = geometry.best_point(active, varying(costs, varying_axes(x)), query)[0]
        way = jnp.where(count < VERTICES, model.point(vertex), start) - x
        moves = jnp.asarray(SHARES, x.dtype)[:, None] * way
        return found | jnp.any(jnp.stack([_falls_below(term, x, moves) for term in curved]))

    return repeat(jnp.int32(VERTICES + 1), probe, state.is_refuted)


def _falls_below(term: Term, x: Array, moves: Array) -> Array:
    x, moves = x[: term.size], moves[:, : term.size]
    here, there = term.at(x), jax.vmap(term.at)(x + moves)
    tangent = pushed_forward(term.at, x)
    rises, sizes = jax.vmap(tangent)(moves), abs(here) + abs(tangent(x)) + abs(there)
    return jnp.any(there < here + rises - given_epsilon(x) ** 0.5 * (sizes + abs(rises)))
