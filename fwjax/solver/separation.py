"""The proof that sets do not meet: multipliers that grow give a plane between them."""

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.state import Duals, Evaluation, SolverState
from fwjax.solver.unbounded import WIDTH
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.scales import reach_of
from fwjax.terms.term import Term, Update


def are_apart(problem: Problem, state: SolverState, evaluation: Evaluation, margin: Array) -> Array:
    """Each estimate y is normal to its set at u − residual.

    So no x meets the constraints if Σ ⟨y, residual⟩ stays above the `margin` however x moves in
    the first set.
    """
    model, geometry, active = problem.model, problem.geometry, state.iterate.active
    assert isinstance(model, Lagrangian) and state.duals is not None
    constraints = [(t, own) for t, _, own in model.updates(state.iterate.image) if not t.is_penalty]
    if not constraints:
        return jnp.bool_(False)
    variables = geometry.point(active)
    if evaluation.reach is not None:
        # An unbounded set is searched far beyond x, and beyond where any one row would be met.
        x = model.point(variables)
        way = jnp.max(jnp.stack([_way(term, own, x, state.duals) for term, own in constraints]))
        reach = evaluation.reach + WIDTH * way * jnp.tile(state.duals.units, model.copies)
        geometry = geometry.within(variables, reach * epsilon(x) ** -0.2)
    separation = sum(dot(own.estimate, own.residual) for _, own in constraints)
    costs = model.gradient(model.of_constraints(evaluation.loss_grad))
    query = Query(None, state.total_steps, jnp.bool_(True))
    vertex, error = geometry.best_point(active, costs, query)
    return separation - dot(costs, variables - vertex) - error > margin


def _way(term: Term, update: Update, x: Array, duals: Duals) -> Array:
    """How far x must move to meet the farthest row, in its own units."""
    rates = reach_of(term, x, duals.units)
    if not term.is_affine:  # x may lie where the term is least, and so flat
        rates = jnp.maximum(rates, reach_of(term, x + duals.extent * duals.units, duals.units))
    return jnp.max(safe_divide(abs(update.residual), rates))
