"""The step sizes T with which the optimal face is read from x = P(x − T∇f).

The equation holds for every positive diagonal T, if P projects in the metric 1/T. In floating
point T matters: too short a step vanishes beside x and hides an active constraint, and too long a
one lets the gradient's rounding error choose the face. Both limits follow the curvature of each
coordinate, so T is about 1/diag(H).

A set with only a Euclidean projection needs a single step size. Where the curvatures differ widely
none will do for the gradient as computed, so it is first replaced by a normal of the set that lies
within its error. What cannot be confirmed in this way is marked, and becomes NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import loop, repeat
from fwjax._support.numerics import epsilon, finite_or_zero, norm, pseudo_random, safe_divide
from fwjax._support.sharding import varying, varying_axes
from fwjax.objectives.composed import Plain
from fwjax.objectives.models import Model
from fwjax.sets.base import Metric

ROUNDS, PROBES = 8, 4  # of the equilibration; each round halves the exponent of its error
MOST_TURNS = 200  # of the search for a normal
ACCURACY = 1e-3  # to which a normal and its face are confirmed


class StepSizes(NamedTuple):
    sizes: Array
    gradient: Array  # to use with them
    curvature: Array  # roughly the Hessian's diagonal
    # The rest is None unless some coordinates must share a step.
    is_wide: Array | None = None  # their curvatures differ too much for that
    normal_found: Array | None = None  # which is all that the value's derivative needs
    face_found: Array | None = None


def step_sizes(
    model: Model, blocks: list[tuple[int, Metric]], project: Callable, x: Array, gradient: Array
) -> StepSizes:
    """T for `project(y, T)`, on a product of sets with the sizes and metrics in `blocks`."""
    if not model.facts.has_hessian:
        reach = safe_divide(norm(x), norm(gradient))
        return StepSizes(jnp.where(reach > 0, reach, jnp.ones_like(x)), gradient, 0 * x)
    curvature, ends = _curvature(model, x), np.cumsum([size for size, _ in blocks])[:-1]

    def by_factor(function: Callable, *vectors: Array) -> Array:
        """`function(metric, *parts)` for each factor, spread over its coordinates."""
        rows = zip(blocks, *(jnp.split(vector, ends) for vector in vectors), strict=True)
        return jnp.concatenate([jnp.broadcast_to(function(m, *v), (n,)) for (n, m), *v in rows])

    own = by_factor(_own_steps, x, gradient, curvature)
    if all(metric != Metric.EUCLIDEAN for _, metric in blocks):
        return StepSizes(own, gradient, curvature)
    shortest = by_factor(lambda m, steps: steps.min() if m == Metric.EUCLIDEAN else steps, own)
    # Within this spread the shortest step still shows every multiplier that is not tiny.
    wide = by_factor(lambda _, spread: spread.max() > epsilon(x) ** -0.5, own / shortest)
    end = _normal(project, by_factor, wide, shortest, own, x, gradient)
    return StepSizes(end.sizes, end.gradient, curvature, wide.any(), end.is_normal, end.on_face)


class _Search(NamedTuple):
    sizes: Array
    gradient: Array
    normal: Array  # the part of the gradient that the projection removed
    is_normal: Array
    on_face: Array  # besides, the projection returned x even in its small, stiff coordinates
    turn: Array


def _normal(
    project: Callable,
    by_factor: Callable,
    wide: Array,
    shortest: Array,
    own: Array,
    x: Array,
    gradient: Array,
) -> _Search:
    """Alternate projections between the normal cone at x and a box of errors around the gradient.

    The error of a coordinate is proportional to the root of its curvature. Its level is not known,
    so the box grows from rounding error to `ACCURACY`. Only the `wide` coordinates take part.
    """
    scale, eps = jnp.sqrt(own), epsilon(x)
    unit = jnp.where(wide, (norm(x / scale) + norm(gradient * scale)) / scale, 0)

    def step_for(_: Metric, x: Array, gradient: Array, own: Array) -> Array:
        size = safe_divide(jnp.max(abs(x)), 16 * jnp.max(abs(gradient)))
        return jnp.where(size > 0, size, own.max())

    def is_small(_: Metric, error: Array, gradient: Array, scale: Array) -> Array:
        pairs = ((error, gradient), (scale * error, scale * gradient))
        small = [jnp.max(abs(a)) <= ACCURACY * jnp.max(abs(b)) for a, b in pairs]
        return (small[0] & small[1]) | jnp.all(gradient == 0)

    def beyond_rounding(_: Metric, move: Array, x: Array) -> Array:
        return jnp.where(norm(move) > 64 * eps * norm(x), move, 0)

    def advance(search: _Search) -> _Search:
        error = unit * eps * (ACCURACY / eps) ** (search.turn.astype(x.dtype) / MOST_TURNS)
        cleaned = jnp.clip(search.normal, gradient - error, gradient + error)
        sizes = jnp.where(wide, by_factor(step_for, x, cleaned, own), shortest)
        y = x - sizes * cleaned
        point = project(y, sizes)
        is_normal = jnp.all(~wide | by_factor(is_small, (point - x) / sizes, cleaned, scale))
        stays = norm(jnp.where(wide, point - x, 0) / scale) <= 3 * ACCURACY * norm(x / scale)
        normal = by_factor(beyond_rounding, point - y, x) / sizes
        return _Search(sizes, cleaned, normal, is_normal, is_normal & stays, search.turn + 1)

    start = _Search(shortest, gradient, jnp.zeros_like(x), ~wide.any(), ~wide.any(), jnp.int32(0))
    return loop(lambda search: ~search.on_face & (search.turn < MOST_TURNS), advance, start)


def _own_steps(metric: Metric, x: Array, gradient: Array, curvature: Array) -> Array:
    """1/curvature, but never so long that x loses its digits in x − T∇f."""
    reach = jnp.max(abs(x))
    floor = safe_divide(abs(gradient), reach)
    if metric != Metric.DIAGONAL:
        # A curved boundary adds its multiplier to every coordinate's curvature.
        unit = safe_divide(x, reach)
        floor = jnp.maximum(floor, safe_divide(jnp.sum(floor * abs(unit)), jnp.sum(unit**2)))
    stiffness = jnp.maximum(curvature, floor)
    least = jnp.min(jnp.where(stiffness > 0, stiffness, jnp.inf))
    stiffness = jnp.where(stiffness > 0, stiffness, jnp.where(least < jnp.inf, least, 1))
    # The limits keep sums and ratios of steps finite.
    least = jnp.maximum(jnp.max(stiffness) * epsilon(x) ** 4, jnp.finfo(x.dtype).tiny / epsilon(x))
    return 1 / jnp.maximum(stiffness, least)


def _curvature(model: Model, x: Array) -> Array:
    if isinstance(model, Plain):
        model = model.prepared()
    if isinstance(model, Plain):
        return _equilibrated(model.hessian(x).hvp, x)
    return finite_or_zero(abs(model.hessian(model.image_of(x)).diagonal()))


def _equilibrated(hessian: Callable, x: Array) -> Array:
    """The d for which H / √(d dᵀ) has rows of about unit norm, by Ruiz's method on random signs."""
    signs = jnp.where(pseudo_random(PROBES * x.size, x.dtype) < 0.5, -1, 1).astype(x.dtype)
    signs = varying(signs.reshape(PROBES, -1), varying_axes(x))

    def rescale(_: Array, diagonal: Array) -> Array:
        scale = jnp.sqrt(safe_divide(1, diagonal))
        rows = finite_or_zero(jax.lax.map(hessian, signs * scale))
        return jnp.sqrt(diagonal) * jnp.mean(abs(rows), axis=0)

    return repeat(ROUNDS, rescale, jnp.ones_like(x))
