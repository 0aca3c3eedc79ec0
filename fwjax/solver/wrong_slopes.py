"""On the boundary, the derivative of a user's function may be that of another branch.

`rel_entr` has the slope 0 where the true one is −∞, and so a gap of zero far from the minimum.
Before a run ends, its gradient is compared with those just inside the set.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, select, when
from fwjax._support.numerics import dot, epsilon, finite_or_zero, pseudo_random, safe_divide
from fwjax._support.rare import Rare
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import opposed
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solver.state import RUNNING, Evaluation, SolverState, going_on, to_vertex
from fwjax.solver.stopping import Status

NUDGE = 256  # in ε: a move that shows in a sum or a difference of entries, despite rounding


def with_true_slopes(
    problem: Problem, state: SolverState, evaluation: Evaluation, has_ended: Array
) -> SolverState:
    """`state`; or, if its run `has_ended` on a wrong slope, the state to go on from."""
    state, is_on_edge = when(
        has_ended, lambda old: _compared(problem, old[0], evaluation), (state, has_ended)
    )
    if not (problem.geometry.holds_any_point and problem.model.facts.has_hessian):
        return state
    is_on_edge &= (state.status != RUNNING) & (state.status != Status.MAX_STEPS)
    return rarely(Rare.REPAIR, is_on_edge, lambda old: _off_face(problem, old, evaluation), state)


def _compared(
    problem: Problem, state: SolverState, evaluation: Evaluation
) -> tuple[SolverState, Array]:
    """If the gradient jumps as each entry moves inwards, take it there from now on.

    That mends the faces on which one entry is at a bound. The flag says if x may lie on another.
    """
    model, image, gradient = problem.model, state.iterate.image, evaluation.loss_grad
    to_inside = model.image_of(problem.geometry.inner_point(state.iterate.active)) - image
    moves, distance = jnp.sign(to_inside)[None], abs(to_inside)
    if model.facts.has_hessian:  # so f is plain JAX. A callback could fail just outside the set
        moves, distance = _trials(problem, image, to_inside, to_vertex(problem, state, evaluation))
    values, slopes = jax.lax.map(lambda move: model.from_inside(move).evaluate(image), moves)
    # A slope that does not jump changes far more on the whole way than in these last digits.
    change, eps = finite_or_zero(model.evaluate(image + to_inside)[1] - gradient), epsilon(image)
    excess = jnp.maximum(abs(slopes - gradient) - eps**0.5 * (abs(change) + abs(gradient)), 0)
    jumps = dot(excess, distance) > state.gap + NUDGE * eps * state.first_gap
    is_new = jumps[0] & jnp.any(moves[0] != state.inward)
    state = select(is_new, going_on(state)._replace(inward=moves[0]), state)
    return state, jnp.any(jumps | ~jnp.isfinite(values))


def _trials(problem: Problem, image: Array, to_inside: Array, onward: Array) -> tuple[Array, Array]:
    """An inward move and two uneven ones, which change any slack; and each entry's range."""
    inward, distance = jnp.sign(to_inside), abs(to_inside)
    has_room = abs(onward) > NUDGE * epsilon(image) * abs(image)
    sides: tuple = inward, has_room * jnp.sign(onward)  # so no entry passes a bound
    if not problem.has_centre:  # both points may then lie on a face with x
        sides = 1, -1
        inward = jnp.where(distance > 0, inward, _side_of_jump(problem.model, image, inward))
        distance = jnp.maximum(distance, abs(onward))
        extent = jnp.max(abs(image) + distance)
        distance = jnp.where(distance > 0, distance, jnp.where(extent > 0, extent, 1))
    uneven = NUDGE * pseudo_random(image.size, image.dtype).reshape(image.shape)
    return jnp.stack([inward, *(uneven * side for side in sides)]), distance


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
    inside, oracle_calls = _off_all_faces(problem, state, evaluation)
    direction = geometry.point(inside) - x
    share = jnp.max(safe_divide(abs(x), abs(direction)))  # which is small in a loose set
    moved = geometry.towards(iterate.active, inside, NUDGE * eps * jnp.clip(share, eps, 1))
    images = jnp.stack([model.image_of(geometry.point(end)) for end in (moved, inside)])
    near, far = jax.lax.map(model.evaluate, images)[1]
    change = images[1] - iterate.image
    usual = state.gap + eps**0.5 * dot(abs(near) + abs(finite_or_zero(far)), abs(change))
    falls = dot(evaluation.loss_grad - near, change) > usual

    def is_free(_: Array) -> Array:
        """If the face still holds x there, the minimum lies within those last digits."""
        gradient = model.gradient(near)
        return dot(gradient, x - _vertex(problem, state, gradient)) > usual

    state = state._replace(oracle_calls=state.oracle_calls + oracle_calls + falls)
    onward = going_on(state)._replace(
        iterate=iterate._replace(active=moved, drift=iterate.drift + 1)
    )
    return select(when(falls, is_free, falls), onward, state)


def _off_all_faces(
    problem: Problem, state: SolverState, evaluation: Evaluation
) -> tuple[ActiveSet, int]:
    """The centre, or else a point that the oracle finds; and the number of its calls."""
    geometry, active = problem.geometry, state.iterate.active
    if problem.has_centre:
        return geometry.at_centre(active), 0
    # The worst vertex leaves the faces that hold x hardest.
    worst = _vertex(problem, state, opposed(problem.model.gradient(evaluation.loss_grad)))
    return geometry.from_point((worst + geometry.inner_point(active)) / 2)[0], 1


def _vertex(problem: Problem, state: SolverState, costs: Array) -> Array:
    query = Query(None, state.total_steps, jnp.bool_(False))
    return problem.geometry.best_point(state.iterate.active, costs, query)[0]
