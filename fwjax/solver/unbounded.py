"""Sets with infinite bounds, over which the Frank-Wolfe gap is infinite.

Each iterate is judged, and each step taken, on the part of the set that lies within a wide box
around x. All else then sees a compact set. See Wang, Lu and Mazumder, "Frank-Wolfe Methods with an
Unbounded Feasible Region".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import rarely, repeat
from fwjax._support.numerics import dot, epsilon, finite_or_zero, safe_divide
from fwjax._support.rare import Rare
from fwjax.objectives.images import Image, along
from fwjax.objectives.models import Model
from fwjax.sets.base import OpenEnds

WIDTH = 1000  # of the box, in units of the size of x
FLAT = 16  # a curvature of so many rounding errors counts as none
DOUBLINGS = 20  # of x, and as many halvings, over which a fall must go on


def reach_at(ends: OpenEnds | None, model: Model, x: Array, image: Image) -> Array | None:
    """The half-widths of the box around x; None if the set cannot have infinite bounds.

    A variable of small curvature may have to move far to have any effect. So sizes are also
    measured in units of the curvature, in which a Newton step counts towards the size of x.
    """
    if ends is None or not model.facts.has_hessian:
        return None

    def measured(_: Array) -> Array:
        root = jnp.sqrt(model.hessian(image).equilibrated_diagonal())
        gradient = finite_or_zero(model.gradient(model.evaluate(image)[1]))
        extent, newton = jnp.max(abs(x)), safe_divide(abs(gradient), root)
        if ends.meets_rows is None:
            newton = jnp.where(ends.allow(-gradient), newton, 0)
        else:  # a variable that is bounded, or in which f is linear, may pull the others along
            linear = jnp.sqrt(abs(gradient) * jnp.where(extent > 0, extent, 1))
            newton = jnp.where(root > 0, newton, linear)
        size = jnp.max(jnp.maximum(root * abs(x), newton))
        reach = jnp.maximum(safe_divide(size, root, jnp.maximum(extent, 1)), extent)
        # The gap must stay finite, but the box must always hold more than x.
        return WIDTH * jnp.minimum(reach, jnp.maximum(jnp.finfo(x.dtype).max ** 0.4, extent))

    return rarely(Rare.UNBOUNDED, ends.exist, measured, jnp.zeros_like(x))


def falls_without_bound(
    ends: OpenEnds | None, model: Model, x: Array, image: Image, value: Array
) -> Array:
    """Whether a quadratic f descends, with no curvature, along a ray that stays in the set.

    Two rays are tried: that of the variables in which f is linear, and else x itself, which the
    steps have by then carried far along such a ray.
    """
    if ends is None or not model.facts.quadratic:
        return jnp.bool_(False)

    def has_ray(_: Array) -> Array:
        hessian, loss_grad = model.hessian(image), model.evaluate(image)[1]
        gradient, diagonal = model.gradient(loss_grad), hessian.equilibrated_diagonal()
        linear = jnp.where(ends.allow(-gradient) & (diagonal == 0), -jnp.sign(gradient), 0)
        ray = jnp.where(
            jnp.any(linear != 0) & ends.keeps_rows(linear), linear, jnp.where(ends.allow(x), x, 0)
        )
        change = model.image_of(ray)
        curvature = hessian.curvature(change)
        is_flat = curvature <= FLAT * epsilon(x) * dot(diagonal * ray, ray)
        return is_flat & ends.keeps_rows(ray) & (dot(gradient, ray) < -jnp.maximum(curvature, 0))

    # A sum of squares is never negative, however nearly flat it is.
    return rarely(Rare.UNBOUNDED, ends.exist & (value < 0), has_ray, jnp.bool_(False))


class _Tail(NamedTuple):
    never_rises: Array
    never_ends: Array


def has_no_minimum(ends: OpenEnds, model: Model, x: Array, image: Image) -> Array:
    """Whether f keeps falling along the part of x that can grow for ever.

    Far out, the slope of an exponential tail underflows to zero. What tells it from a loss that
    does reach its minimum, such as a squared hinge, is that it passes through tiny values first.
    """
    ray = jnp.where(ends.allow(x), x, 0)
    change = model.image_of(ray)
    tiny = jnp.finfo(x.dtype).tiny ** 0.25

    def slope_at(factor: Array) -> Array:
        return dot(model.evaluate(along(image, factor - 1, change))[1], change)

    def look(count: Array, tail: _Tail) -> _Tail:
        factor = 2.0 ** (count - DOUBLINGS).astype(x.dtype)
        slope = slope_at(factor)
        is_falling = (slope < 0) & ((factor > 1) | (-slope * factor < tiny))
        return _Tail(tail.never_rises & ((slope <= 0) | (factor < 1)), tail.never_ends | is_falling)

    tail = repeat(jnp.int32(2 * DOUBLINGS), look, _Tail(jnp.bool_(True), jnp.bool_(False)))
    return tail.never_rises & tail.never_ends & ends.keeps_rows(ray)
