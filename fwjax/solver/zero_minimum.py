"""Convergence to a minimum of zero, beside which no gap is small.

The scale is then taken from x: f counts as zero if it is smaller than what a change of x in its
last digits would add to it. Any larger change would take a fit with a large mean for an exact one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.numerics import dot, epsilon, finite_or_zero, given_epsilon, safe_divide
from fwjax._support.precision import given_dtype
from fwjax.objectives.images import Image, along, loss_input, value_error
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.solver.state import SolverState

LAST_DIGITS = 4  # the relative change of x, in epsilons, until Newton steps have stalled
LOOSE_RTOL = 1e-4  # for a rough answer the change is rtol, but beyond this it grows only as √rtol
MEASURABLE = 64  # epsilons: a change of x that moves the gradient by far more than its rounding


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
    problem: Problem,
    state: SolverState,
    loss_grad: Array,
    to_vertex: Image,
    rtol: Array,
    is_rough: Array,
    newton_stalled: Array,
) -> Array:
    """The size below which f counts as zero. `to_vertex` is the image of v − x."""
    model, image, value = problem.model, state.iterate.image, state.value
    rough_change = jnp.sqrt(rtol * jnp.minimum(rtol, LOOSE_RTOL))
    last_digits = jnp.where(newton_stalled, MEASURABLE, LAST_DIGITS).astype(value.dtype)
    last_digits = jnp.maximum(last_digits * epsilon(value), given_epsilon(value) / 4)
    change = jnp.where(is_rough, rough_change, last_digits)
    # Only the second-order part of the change counts, which the change of the gradient measures.
    # Shrinking x keeps it inside the usual domains of f, such as x ≥ 0.
    probe = jnp.maximum(change, MEASURABLE * epsilon(value))
    shrunk_grad = model.evaluate(along(image, -probe, image))[1]
    curvature = finite_or_zero(abs(dot(loss_grad - shrunk_grad, loss_input(image))) / probe)
    level = change * (change * curvature)

    # Add the rounding error of f, without that of a constant. For a sum of squares, the first term
    # is the size of the residual times the rounding error of the image.
    size = jnp.minimum(abs(value), curvature)
    level += jnp.sqrt(2 * size) * jnp.sqrt(curvature) * (2 * epsilon(value))
    error = 2 * value_error(image, size, loss_grad)

    # A relative change of x = 0 is zero. So if the origin is the minimiser, the first gap is the
    # scale.
    may_be_origin = problem.domain._atoms().is_feasible(problem.layout.zeros())
    if may_be_origin is None:  # the set cannot tell, so x must have come very close
        here, far = (jnp.max(abs(loss_input(part))) for part in (image, to_vertex))
        may_be_origin = here <= 100 * rough_change * far
    # The gradient may underflow before f does, and the steps then stall.
    underflow = jnp.where(newton_stalled, 1 / given_epsilon(value), MEASURABLE).astype(value.dtype)
    underflow *= float(jnp.finfo(given_dtype(value)).tiny)
    may_be_zero = abs(value) < level + error + underflow
    origin = evaluate_origin(problem, may_be_origin | may_be_zero, value)
    # A loss with an exponential tail falls until it underflows, however little x then changes.
    level += underflow * finite_or_zero(jnp.minimum(abs(origin.value), 1))
    # A needlessly large x must not excuse a poor f by its rounding, so f(0) bounds what counts.
    bound = acceptable_error(origin.value)
    level += jnp.where(bound > 0, jnp.minimum(error, bound), error)
    origin_level = rough_change**2 * state.first_gap
    if (
        problem.geometry.center is not None
    ):  # x is that plus a vector, and so misses 0 by its rounding
        nearest = model.image_of(MEASURABLE * epsilon(value) * problem.geometry.center)
        origin_level = jnp.maximum(origin_level, model.evaluate(nearest)[0] - origin.value)
    return jnp.where(may_be_origin & origin.is_stationary, jnp.maximum(level, origin_level), level)


def is_about_zero(model: Model, state: SolverState, to_vertex: Image, level: Array) -> Array:
    """Whether |f| is below `level`, and f is not merely passing through zero on its way down."""
    # At the present slope, a step of this size towards the oracle's vertex would gain 4 · level.
    # Near a minimum the slope has flattened out by then.
    size = jnp.minimum(safe_divide(4 * level, state.gap, 1), 1)
    loss_grad = model.evaluate(along(state.iterate.image, size, to_vertex))[1]
    flattens = dot(loss_grad, loss_input(to_vertex)) > -state.gap / 2
    return (abs(state.value) < level) & ((size == 1) | flattens)
