"""The rounding error of f and of each entry of its gradient, measured by perturbing x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import repeat, select
from fwjax._support.numerics import epsilon, finite_or_zero, pseudo_random, unit_scale
from fwjax.objectives.models import Model
from fwjax.sets.numbering import Numbering

NOISE_SAMPLES = 6  # gradients from which their rounding error is estimated
PERTURBATION = 8  # each sample shrinks the entries of x by up to this many epsilons


class Noise(NamedTuple):
    """f and its gradient, and how far they move when x changes in its last digits."""

    value: Array
    gradient: Array
    value_error: Array
    gradient_error: Array


def sampled_noise(model: Model, x: Array) -> Noise:
    """The `Noise` at x."""

    def add_sample(count: Array, noise: Noise) -> Noise:
        def perturbed(values: Array) -> Array:  # sample 0 is x itself
            shares = pseudo_random(values.size, values.dtype, seed=count)
            return values * (1 - (count > 0) * PERTURBATION * epsilon(x) * shares)

        value, loss_grad = model.evaluate(model.image_of(perturbed(x)))
        gradient = model.gradient(perturbed(loss_grad))
        noise = select(count == 0, noise._replace(value=value, gradient=gradient), noise)
        value_error = finite_or_zero(abs(value - noise.value))
        gradient_error = finite_or_zero(abs(gradient - noise.gradient))
        return noise._replace(
            value_error=jnp.maximum(noise.value_error, value_error),
            gradient_error=jnp.maximum(noise.gradient_error, gradient_error),
        )

    zero, zeros = jnp.zeros_like(x[0]), jnp.zeros_like(x)
    return repeat(jnp.int32(1 + NOISE_SAMPLES), add_sample, Noise(zero, zeros, zero, zeros))


def score_errors(numbering: Numbering, noise: Noise) -> Array:
    """The error to expect in the score of each vertex."""
    errors = noise.gradient_error
    errors = jnp.max(errors) * jnp.sqrt(numbering.curvatures(unit_scale(errors) ** 2))
    return errors + epsilon(errors) * abs(numbering.scores(noise.gradient))
