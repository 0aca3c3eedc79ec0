"""On the boundary, the derivative of a user's function may be that of another branch.

`rel_entr` has the slope 0 where the true one is −∞, and so a gap of zero far from the minimum.
Before a run ends, its gradient is compared with those just inside the set.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, select, when
from fwjax._support.layout import flatten
from fwjax._support.numerics import dot, epsilon, finite_or_zero, pseudo_random, safe_divide
from fwjax._support.rare import Rare
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.state import RUNNING, Evaluation, SolverState, going_on, to_vertex
from fwjax.solver.stopping import Status

LAST_DIGITS = 256  # in ε: a move that shows in a sum or a difference of entries, despite rounding


def with_true_slopes(
    problem: Problem, state: SolverState, evaluation: Evaluation, has_ended: Array
) -> SolverState:
    """`state`; or, if its run `has_ended` on a wrong slope, the state to go on from."""
    state, is_on_edge = when(
        has_ended, lambda old: _compared(problem, old[0], evaluation), (state, has_ended)
    )
    if not problem.geometry.holds_any_point:
        return state
    is_on_edge &= (state.status != RUNNING) & (state.status != Status.MAX_STEPS)
    return rarely(Rare.REPAIR, is_on_edge, lambda old: _off_face(problem, old, evaluation), state)


def _compared(
    problem: Problem, state: SolverState, evaluation: Evaluation
) -> tuple[SolverState, Array]:
    """If the gradient jumps as each entry moves inwards, take it there from now on.

    That mends the faces on which one entry is at a bound. The flag says if x may lie on another.
    """
    model, image = problem.model, state.iterate.image
    to_inside = model.image_of(problem.geometry.inner_point(state.iterate.active)) - image
    inward, distance = jnp.sign(to_inside), abs(to_inside)
    onward = to_vertex(problem, state, evaluation)
    has_room = abs(onward) > LAST_DIGITS * epsilon(image) * abs(image)
    sides: tuple = inward, has_room * jnp.sign(onward)  # so no entry passes a bound
    # Without a centre those points may lie on a face with x, and both sides must be tried.
    # That is safe for plain JAX, but not for a callback, which has no Hessian.
    if not problem.has_centre and model.facts.has_hessian:
        sides = 1, -1
        inward = jnp.where(distance > 0, inward, _side_of_jump(model, image, inward))
        distance = jnp.maximum(distance, abs(onward))
        extent = jnp.max(abs(image) + distance)
        distance = jnp.where(distance > 0, distance, jnp.where(extent > 0, extent, 1))
    uneven = LAST_DIGITS * pseudo_random(image.size, image.dtype).reshape(image.shape)
    moves = jnp.stack([inward, *(uneven * side for side in sides)])  # these change any slack
    values, slopes = jax.lax.map(lambda move: model.from_inside(move).evaluate(image), moves)
    # A gradient that does not jump changes far more on the whole way than in these last digits.
    change = finite_or_zero(model.evaluate(image + to_inside)[1] - evaluation.loss_grad)
    usual = epsilon(change) ** 0.5 * (state.first_gap + dot(abs(change), distance))
    jumps = dot(abs(slopes - evaluation.loss_grad), distance) > state.gap + usual
    state = select(jumps[0], going_on(state)._replace(inward=inward), state)
    return state, jnp.any(jumps | ~jnp.isfinite(values))


def _side_of_jump(model: Model, image: Array, inward: Array) -> Array:
    """For each entry without an `inward` sign, the side on which the slope falls away more."""

    def slopes(side: Array) -> Array:
        return model.from_inside(jnp.where(inward == 0, side, inward)).evaluate(image)[1]

    below, here, above = jax.lax.map(slopes, jnp.array([-1, 0, 1], image.dtype))
    # The slope of a convex f never falls as its entry rises, so any such fall is a jump.
    upwards, downwards = (jnp.maximum(finite_or_zero(d), 0) for d in (here - above, below - here))
    return jnp.sign(upwards - downwards)


def _off_face(problem: Problem, state: SolverState, evaluation: Evaluation) -> SolverState:
    """Move x into the set by its last digits if the slope falls on the way, as no true one does."""
    model, geometry, iterate = problem.model, problem.geometry, state.iterate
    x, eps = geometry.point(iterate.active), epsilon(state.value)
    direction = _point_off_faces(problem, state, evaluation) - x
    share = safe_divide(jnp.max(abs(x)), jnp.max(abs(direction)))
    size = LAST_DIGITS * eps * jnp.clip(share, eps, 1)
    moved = geometry.from_point(x + size * direction)[0]
    slopes = model.evaluate(model.image_of(geometry.point(moved)))[1]
    change = model.image_of(direction)
    usual = eps**0.5 * (state.first_gap + dot(abs(slopes), abs(change)))
    falls = dot(evaluation.loss_grad - slopes, change) > state.gap + usual
    # If the face still holds x there, the minimum lies within those last digits.
    gradient = model.gradient(slopes)
    gap = dot(gradient, x - _vertex(problem, state, gradient))
    onward = going_on(state)._replace(
        iterate=iterate._replace(active=moved, drift=iterate.drift + 1)
    )
    return select(falls & (gap > state.gap + usual), onward, state)


def _point_off_faces(problem: Problem, state: SolverState, evaluation: Evaluation) -> Array:
    """The centre. Without one, the oracle's worst vertex leaves the faces that hold x hardest."""
    if problem.has_centre:
        return flatten(problem.domain._centre(problem.layout.zeros())).astype(state.value.dtype)
    worst = _vertex(problem, state, -problem.model.gradient(evaluation.loss_grad))
    return (worst + problem.geometry.inner_point(state.iterate.active)) / 2


def _vertex(problem: Problem, state: SolverState, costs: Array) -> Array:
    query = Query(None, state.total_steps, jnp.bool_(False))
    return problem.geometry.best_point(state.iterate.active, costs, query)[0]
