"""The rounding error of f and of each entry of its gradient, measured by perturbing x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import repeat, select
from fwjax._support.numerics import epsilon, finite_or_zero, pseudo_random, safe_divide
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.base import Geometry
from fwjax.objectives.models import Model

NOISE_SAMPLES = 6  # gradients from which their rounding error is estimated
KEPT_SAMPLES = 2  # the last of them, whose errors are kept with their signs
PERTURBATION = 8  # each sample shrinks the entries of x by up to this many epsilons


class Noise(NamedTuple):
    """f and its gradient, and how far they move when x changes in its last digits."""

    value: Array
    gradient: Array
    value_error: Array
    gradient_error: Array  # the largest change of each entry
    gradient_changes: Array  # a row for each kept sample


def sampled_noise(model: Model, geometry: Geometry, active: ActiveSet, is_thorough: bool) -> Noise:
    """The `Noise` at x. If it `is_thorough`, two larger errors of x count as well.

    The last digits of the weights move x further than its own, where atoms or a centre cancel. And
    a variable is no more exact than its effect on f can show beside that of the largest.
    """
    x, weights = geometry.point(active), active.weights
    sizes = x
    if is_thorough and model.facts.has_hessian:
        root = jnp.sqrt(model.hessian(model.image_of(x)).equilibrated_diagonal())
        swamped = safe_divide(jnp.max(root * abs(x)), root) / PERTURBATION
        sizes = jnp.sign(x) * jnp.clip(swamped, abs(x), abs(x) * epsilon(x) ** -0.9 / PERTURBATION)

    def add_sample(count: Array, noise: Noise) -> Noise:
        def last_digits(values: Array) -> Array:  # sample 0 is x itself
            shares = pseudo_random(values.size, values.dtype, seed=count).reshape(values.shape)
            return values * ((count > 0) * PERTURBATION * epsilon(x) * shares)

        moved = x - last_digits(sizes)
        if is_thorough:
            shift = last_digits(weights)
            moved += geometry.displacement(active, weights * shift.sum(1, keepdims=True) - shift)
        value, loss_grad = model.evaluate(model.image_of(moved))
        gradient = model.gradient(loss_grad - last_digits(loss_grad))
        noise = select(count == 0, noise._replace(value=value, gradient=gradient), noise)
        value_error = finite_or_zero(abs(value - noise.value))
        change = finite_or_zero(gradient - noise.gradient)
        return noise._replace(
            value_error=jnp.maximum(noise.value_error, value_error),
            gradient_error=jnp.maximum(noise.gradient_error, abs(change)),
            gradient_changes=noise.gradient_changes.at[count % KEPT_SAMPLES].set(change),
        )

    zero, zeros = jnp.zeros_like(x[0]), jnp.zeros_like(x)
    start = Noise(zero, zeros, zero, zeros, jnp.stack([zeros] * KEPT_SAMPLES))
    return repeat(jnp.int32(1 + NOISE_SAMPLES), add_sample, start)
