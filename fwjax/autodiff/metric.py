"""The step sizes T with which the optimal face is read from x = P(x − T∇f).

The equation holds for every positive diagonal T, if P projects in the metric 1/T. In floating
point T matters: too short a step vanishes beside x and hides an active constraint, and too long a
one lets the gradient's rounding error choose the face. Both limits follow the curvature of each
coordinate, so T is about 1/diag(H).

A set with only a Euclidean projection must use one step size for all its coordinates. Where their
curvatures differ widely, no single size meets both limits. At the exact solution −∇f is a normal of
the set, and then any size works. So the computed gradient is replaced by an exact normal that lies
within its rounding error. If none is found, the derivative is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, norm, safe_divide
from fwjax.objectives.models import Model
from fwjax.sets.base import Metric

MAX_ITERATIONS = 200  # of the search for a normal
MAX_SHORTENING = 128  # of that search's step; a shorter one is lost in the rounding of x
ACCURACY = 1e-3  # to which a normal and its face are confirmed


class StepSizes(NamedTuple):
    sizes: Array
    gradient: Array  # the gradient, or the normal that replaces it
    curvature: Array  # roughly the Hessian's diagonal
    # The rest is None unless some coordinates must share a step.
    is_wide: Array | None = None  # whether their curvatures differ too much for one step
    normal_found: Array | None = None  # enough for the derivative of the value
    face_found: Array | None = None  # needed for the derivative of x


def step_sizes(
    model: Model, blocks: list[tuple[int, Metric]], project: Callable, x: Array, gradient: Array
) -> StepSizes:
    """T for `project(y, T)`, on a product of sets with the sizes and metrics in `blocks`."""
    if not model.facts.has_hessian:
        extent = safe_divide(norm(x), norm(gradient))
        return StepSizes(jnp.where(extent > 0, extent, jnp.ones_like(x)), gradient, 0 * x)
    curvature, ends = _curvature(model, x), np.cumsum([size for size, _ in blocks])[:-1]

    def by_factor(function: Callable, *vectors: Array) -> Array:
        """`function(metric, *parts)` for each factor, spread over its coordinates."""
        rows = zip(blocks, *(jnp.split(vector, ends) for vector in vectors), strict=True)
        return jnp.concatenate([jnp.broadcast_to(function(m, *v), (n,)) for (n, m), *v in rows])

    ideal = by_factor(_ideal_steps, x, gradient, curvature)
    if all(metric != Metric.EUCLIDEAN for _, metric in blocks):
        return StepSizes(ideal, gradient, curvature)
    shortest = by_factor(lambda m, steps: steps.min() if m == Metric.EUCLIDEAN else steps, ideal)
    # If a factor's steps differ by less than 1/√ε, its shortest step still reveals every active
    # constraint whose multiplier is not tiny. Otherwise the factor is `wide`.
    wide = by_factor(lambda _, spread: spread.max() > epsilon(x) ** -0.5, ideal / shortest)
    end = _normal(project, by_factor, wide, shortest, ideal, x, gradient)
    return StepSizes(end.sizes, end.gradient, curvature, wide.any(), end.is_normal, end.on_face)


class _Search(NamedTuple):
    sizes: Array
    gradient: Array
    normal: Array  # the part of the gradient that the projection removed
    is_normal: Array
    on_face: Array  # and the projection returned x, also in the coordinates of high curvature
    shortening: Array  # the factor by which the wide coordinates' step has been divided
    iteration: Array


def _normal(
    project: Callable,
    by_factor: Callable,
    wide: Array,
    shortest: Array,
    ideal: Array,
    x: Array,
    gradient: Array,
) -> _Search:
    """Alternate projections between the normal cone at x and a box of errors around the gradient.

    The error of a coordinate is proportional to the root of its curvature. Its level is not known,
    so the box grows from rounding error to `ACCURACY`. Only the `wide` coordinates take part.
    """
    scale, eps = jnp.sqrt(ideal), epsilon(x)
    unit = jnp.where(wide, (norm(x / scale) + norm(gradient * scale)) / scale, 0)

    def step_for(_: Metric, x: Array, gradient: Array, ideal: Array) -> Array:
        size = safe_divide(jnp.max(abs(x)), 16 * jnp.max(abs(gradient)))
        return jnp.where(size > 0, size, ideal.max())

    def is_small(_: Metric, error: Array, gradient: Array, scale: Array) -> Array:
        pairs = ((error, gradient), (scale * error, scale * gradient))
        small = [jnp.max(abs(a)) <= ACCURACY * jnp.max(abs(b)) for a, b in pairs]
        return (small[0] & small[1]) | jnp.all(gradient == 0)

    def beyond_rounding(_: Metric, move: Array, x: Array) -> Array:
        return jnp.where(norm(move) > 64 * eps * norm(x), move, 0)

    def advance(search: _Search) -> _Search:
        error = unit * eps * (ACCURACY / eps) ** (search.iteration.astype(x.dtype) / MAX_ITERATIONS)
        cleaned = jnp.clip(search.normal, gradient - error, gradient + error)
        sizes = jnp.where(
            wide, by_factor(step_for, x, cleaned, ideal) / search.shortening, shortest
        )
        y = x - sizes * cleaned
        point = project(y, sizes)
        is_normal = jnp.all(~wide | by_factor(is_small, (point - x) / sizes, cleaned, scale))
        moved = norm(jnp.where(wide, point - x, 0) / scale)
        tolerance = ACCURACY * norm(x / scale)
        normal = by_factor(beyond_rounding, point - y, x) / sizes
        on_face = is_normal & (moved <= tolerance)
        # A narrow miss suggests that the step was long enough to reach a neighbouring face.
        near_miss = is_normal & ~on_face & (moved <= 3 * tolerance)
        shortening = jnp.minimum(search.shortening * jnp.where(near_miss, 2, 1), MAX_SHORTENING)
        return _Search(sizes, cleaned, normal, is_normal, on_face, shortening, search.iteration + 1)

    done, first = ~wide.any(), jnp.int32(0)
    start = _Search(shortest, gradient, jnp.zeros_like(x), done, done, jnp.ones_like(x[0]), first)
    return loop(
        lambda search: ~search.on_face & (search.iteration < MAX_ITERATIONS), advance, start
    )


def _ideal_steps(metric: Metric, x: Array, gradient: Array, curvature: Array) -> Array:
    """1/curvature, but never so long that x loses its digits in x − T∇f."""
    extent = jnp.max(abs(x))
    floor = safe_divide(abs(gradient), extent)
    if metric != Metric.DIAGONAL:
        # A curved boundary adds its multiplier to every coordinate's curvature.
        unit = safe_divide(x, extent)
        floor = jnp.maximum(floor, safe_divide(jnp.sum(floor * abs(unit)), jnp.sum(unit**2)))
    effective = jnp.maximum(curvature, floor)
    least = jnp.min(jnp.where(effective > 0, effective, jnp.inf))
    effective = jnp.where(effective > 0, effective, jnp.where(least < jnp.inf, least, 1))
    # The limits keep sums and ratios of steps finite.
    least = jnp.maximum(jnp.max(effective) * epsilon(x) ** 4, jnp.finfo(x.dtype).tiny / epsilon(x))
    return 1 / jnp.maximum(effective, least)


def _curvature(model: Model, x: Array) -> Array:
    if not model.facts.caches_image:
        model = model.prepared()  # which may find a matrix in a plain function
    return model.hessian(model.image_of(x)).equilibrated_diagonal()
