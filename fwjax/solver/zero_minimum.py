"""Convergence to a minimum of zero, beside which no gap is small.

The scale is then taken from x: f counts as zero if it is smaller than what a relative change of x
by about rtol would add to it. For least squares that means ‖Ax − b‖ ≤ √2 · rtol · ‖Ax‖.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.numerics import dot, epsilon, finite_or_zero, safe_divide
from fwjax.objectives.images import Image, along, loss_input, value_error
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.solver.state import SolverState

LOOSE_RTOL = 1e-4  # beyond this the change of x grows only as √rtol, and so the level as rtol


class Origin(NamedTuple):
    value: Array  # f(0), or NaN if that is not known
    is_stationary: Array  # ∇f(0) = 0, so a convex f is nowhere lower, even outside the set


def evaluate_origin(problem: Problem, wanted: Array, like: Array) -> Origin:
    """f at the origin if that is `wanted`, unless it is outside the set and f may be undefined."""
    is_feasible = problem.domain._atoms().is_feasible(problem.layout.zeros())
    if is_feasible is not None and not problem.model.facts.defined_everywhere:
        wanted &= is_feasible

    def evaluate(_: Origin) -> Origin:
        value, loss_grad = problem.model.evaluate(problem.zero_image())
        return Origin(value, jnp.all(loss_grad == 0))

    return when(wanted, evaluate, Origin(jnp.full_like(like, jnp.nan), jnp.bool_(False)))


def acceptable_error(scale: Array) -> Array:
    """The largest rounding error in f that still leaves half of the digits of `scale`."""
    return jnp.sqrt(epsilon(scale)) * abs(scale)


def zero_level(
    problem: Problem, state: SolverState, loss_grad: Array, to_vertex: Image, rtol: Array
) -> Array:
    """The size below which f counts as zero. `to_vertex` is the image of v − x."""
    model, image, value = problem.model, state.iterate.image, state.value
    relative_change = jnp.sqrt(rtol * jnp.minimum(rtol, LOOSE_RTOL))
    # Only the second-order part of the change counts, which the change of the gradient measures.
    # Shrinking x keeps it inside the usual domains of f, such as x ≥ 0.
    shrunk_grad = model.evaluate(along(image, -relative_change, image))[1]
    level = finite_or_zero(abs(relative_change * dot(loss_grad - shrunk_grad, loss_input(image))))

    # Add the rounding error of f. For a sum of squares, the first term is the size of the residual
    # times the rounding error of the image.
    level += jnp.sqrt(2 * abs(value)) * jnp.sqrt(level) * (2 * epsilon(value) / relative_change)
    error = 2 * value_error(image, value, loss_grad)

    # A relative change of x = 0 is zero. So if the origin is the minimiser, the first gap is the
    # scale.
    may_be_origin = problem.domain._atoms().is_feasible(problem.layout.zeros())
    if may_be_origin is None:  # the set cannot tell, so x must have come very close
        here, far = (jnp.max(abs(loss_input(part))) for part in (image, to_vertex))
        may_be_origin = here <= 100 * relative_change * far
    origin = evaluate_origin(problem, may_be_origin | (abs(value) < level + error), value)
    # A needlessly large x must not excuse a poor f by its rounding, so f(0) bounds what counts.
    bound = acceptable_error(origin.value)
    level += jnp.where(bound > 0, jnp.minimum(error, bound), error)
    origin_level = relative_change**2 * state.first_gap
    return jnp.where(may_be_origin & origin.is_stationary, jnp.maximum(level, origin_level), level)


def is_about_zero(model: Model, state: SolverState, to_vertex: Image, level: Array) -> Array:
    """Whether |f| is below `level`, and f is not merely passing through zero on its way down."""
    # At the present slope, a step of this size towards the oracle's vertex would gain 4 · level.
    # Near a minimum the slope has flattened out by then.
    size = jnp.minimum(safe_divide(4 * level, state.gap, 1), 1)
    loss_grad = model.evaluate(along(state.iterate.image, size, to_vertex))[1]
    flattens = dot(loss_grad, loss_input(to_vertex)) > -state.gap / 2
    return (abs(state.value) < level) & ((size == 1) | flattens)
