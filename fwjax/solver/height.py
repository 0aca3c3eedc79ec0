"""A size of f that no constant in f changes.

A constant inflates |min f|, and so would excuse a poor x. The height is what a Newton step could
gain if there were no set. For a sum of squares that is at most the sum itself.
"""

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.objectives.images import Image, loss_input
from fwjax.objectives.models import Model
from fwjax.terms.lagrangian import Lagrangian

MAX_FLOOR = 5e-4  # of the terms of f, as a close fit leaves little more than that


def height_of(model: Model, image: Image, value: Array, loss_grad: Array, accuracy: float) -> Array:
    """The gain along the ray through x, or along any axis if the Hessian is at hand.

    Inside the set that falls to zero with the gradient. So it is never so small that its share
    `accuracy` would reach the last digits of f, or those of the terms of f.
    """
    if isinstance(model, Lagrangian):  # whose curvature says more of its weights than of f
        own, _, costs = model.pieces(image)
        value, loss_grad = model.objective.evaluate(own)
        height = height_of(model.objective, own, value, loss_grad, accuracy)
        penalties = (abs(update.value) for t, _, update in model.updates(image) if t.is_penalty)
        return sum(penalties, height + jnp.sum(abs(costs)))
    height = slope = abs(dot(loss_grad, loss_input(image)))
    size = abs(value)
    if model.facts.has_hessian:
        curvature = model.hessian(image).curvature(image)
        height *= jnp.minimum(safe_divide(slope, 2 * curvature, 1), 1)
        size = jnp.minimum(size, abs(curvature))
    if model.facts.dense_hessian:
        gains = loss_grad * safe_divide(loss_grad, 2 * model.hessian(image).diagonal())
        height = jnp.maximum(height, jnp.max(gains))
    return jnp.maximum(height, min(epsilon(value) ** 0.8 / accuracy, MAX_FLOOR) * size)
