"""From the end of a run on lifted variables to the answer of the problem as it was stated."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.module import PyTree
from fwjax._support.numerics import dot
from fwjax._support.precision import given_dtype, rounded
from fwjax.api.solution import Duality, Solution, StatedSolution
from fwjax.problem import Problem
from fwjax.solver.residuals import SHARE
from fwjax.solver.state import SolverState
from fwjax.solver.stopping import Limits, Status
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.lifting import Lifting
from fwjax.terms.stack import Piece, Stack
from fwjax.terms.statement import FIRST
from fwjax.terms.term import Update


def stated_solution(
    problem: Problem, limits: Limits, end: SolverState, own: Solution
) -> StatedSolution:
    """`own` is the solution of the driver's `problem`, at the multipliers of its last round."""
    lifting, model, image = problem.lifting, problem.model, end.iterate.image
    assert lifting is not None
    variables, f, of_f, updates = problem.geometry.point(end.iterate.active), model, image, []
    if isinstance(model, Lagrangian):
        f, of_f, updates = model.objective, model.pieces(image).of_objective, model.updates(image)
    terms = {index: term for index, (term, *_) in zip(lifting.smoothed, updates, strict=True)}
    smoothed = {index: own for index, (*_, own) in zip(lifting.smoothed, updates, strict=True)}
    f, reached = f.at_step(end.total_steps)[0], lifting.point(variables)

    def with_value(x: Array) -> tuple[Array, Array]:
        moved = when(jnp.any(x != reached), lambda _: f.image_of(x), of_f)
        penalties = (dot(t.support(u := t.at(x)), u) for t in lifting.terms if t.is_penalty)
        return x, sum(penalties, f.evaluate(moved)[0])

    x, value = with_value(rounded(reached))
    if (found := _with_zeros(lifting, reached, smoothed)) is not None:
        sparse, lower = with_value(rounded(found[0]))
        allowed = SHARE * limits.tolerance(jnp.inf, abs(value))
        x, value = select(
            own.converged & found[1] & (lower <= value + allowed), (sparse, lower), (x, value)
        )

    status = own.status
    if given_dtype(x) != x.dtype:
        # A heavy penalty magnifies the rounding of x. Only a minimum of about zero excuses that.
        exact = with_value(reached)[1]
        rise, allowed = value - exact, limits.tolerance(jnp.inf, abs(exact))
        is_spoilt = own.converged & (rise > allowed) & (rise < SHARE * abs(exact))
        status = jnp.where(is_spoilt, int(Status.STALLED), status)

    gain = sum(dot(t.weights * update.residual, update.residual) for t, _, update in updates)
    gap = jnp.maximum(value - (end.value + gain / 2) + end.gap, 0)
    estimates, normal = _multipliers(problem, end, smoothed)
    violation = _violation(lifting, x, smoothed)
    are_apart = (end.status == Status.INVALID_INPUT) & _are_apart(problem, end)
    # An unfinished run goes on with the estimates that it had.
    is_unfinished = own.status == Status.MAX_STEPS
    duality = Duality(
        multipliers=_entries(lifting, x, estimates, normal),
        violation=jnp.where(are_apart, jnp.inf, violation),
        estimates=tuple(
            jnp.where(is_unfinished, terms[i].estimate, y) if i in terms else y
            for i, y in enumerate(estimates)
        ),
        weights=tuple(
            terms[i].weights if i in terms else jnp.zeros_like(y) for i, y in enumerate(estimates)
        ),
        further=variables[lifting.layout.size :] if lifting.split else None,
        value=own.fun,
        is_lifted=lifting.stack is not None or bool(lifting.split),
    )
    stated = own._replace(
        x=lifting.layout.unflatten(x),
        fun=value,
        status=status,
        gap=jnp.where(own.status == Status.INVALID_INPUT, jnp.nan, gap),
        lower_bound=jnp.fmin(own.lower_bound, value),
    )
    return StatedSolution(**vars(stated), duality=duality)


def _are_apart(problem: Problem, end: SolverState) -> Array:
    """For a run that has ended on invalid input. A stack's oracle fails only if it is empty."""
    assert problem.lifting is not None
    stack = problem.lifting.stack
    is_stacked = jnp.bool_(False) if stack is None else stack.is_well_formed()
    return is_stacked if end.duals is None else is_stacked | end.duals.are_apart


def _with_zeros(
    lifting: Lifting, x: Array, smoothed: dict[int, Update]
) -> tuple[Array, Array] | None:
    """A nearby point with the exact zeros, or rank, that the smoothed penalties on x call for.

    It comes with whether it lies in the first set; None if that set is not bounds and rows.
    """
    terms = [i for i in smoothed if lifting.terms[i].is_penalty and lifting.terms[i].is_on_x]
    if not terms or (polyhedron := lifting.first._polyhedron(lifting.layout.zeros())) is None:
        return None
    stack = lifting.stack or Stack([Piece.of_set(polyhedron)])
    is_free = (x != 0) & (x > stack.lower) & (x < stack.upper)
    for index in terms:
        x = jnp.where(is_free, smoothed[index].proximal, x)
        is_free &= x != 0
    return stack.with_zeros(x)


def _multipliers(
    problem: Problem, end: SolverState, smoothed: dict[int, Update]
) -> tuple[list[Array], Array]:
    """Those of every term, and the first set's normal, with which the gradients add up to zero."""
    lifting, model = problem.lifting, problem.model.at_step(end.total_steps)[0]
    assert lifting is not None
    if end.inward is not None:
        model = model.from_inside(end.inward)
    if isinstance(model, Lagrangian):
        model = model._replace(
            costs=None if model.costs is None else jax.tree.map(jnp.zeros_like, model.costs)
        )
    slopes = model.gradient(model.evaluate(end.iterate.image)[1])[: lifting.layout.size]
    estimates, normal = {index: update.estimate for index, update in smoothed.items()}, -slopes
    if lifting.stack is not None:
        first, *later = lifting.stack.multipliers(
            problem.geometry.point(end.iterate.active), slopes
        )
        normal = first[2]
        for index, (of_rows, _, whole) in zip(lifting.stacked, later, strict=True):
            estimates[index] = whole if lifting.terms[index].is_on_x else of_rows
    return [estimates[index] for index in sorted(estimates)], normal


def _entries(lifting: Lifting, x: Array, estimates: list[Array], normal: Array) -> tuple:
    def entry(index: int | None) -> PyTree:
        if index is None:
            return jnp.zeros_like(x, shape=0)
        if index == FIRST:
            return lifting.first._multipliers(*map(lifting.layout.unflatten, (x, normal)))
        return lifting.terms[index].layout.unflatten(estimates[index])

    return jax.tree.map(entry, lifting.statement.entries, is_leaf=lambda node: node is None)


def _violation(lifting: Lifting, x: Array, smoothed: dict[int, Update]) -> Array:
    largest = jnp.zeros_like(x[0])
    for index, term in enumerate(lifting.terms):
        if not term.is_penalty and index not in lifting.statement.exact:
            miss = (
                (u := term.at(x)) - term.nearest(u)
                if term.has_projection
                else smoothed[index].residual
            )
            largest = jnp.maximum(largest, jnp.max(abs(miss)))
    return largest
