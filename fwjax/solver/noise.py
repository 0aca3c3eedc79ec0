"""The rounding error of f and of each entry of its gradient, measured by perturbing x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import repeat, select
from fwjax._support.numerics import epsilon, finite_or_zero, pseudo_random, unit_scale
from fwjax.active_set.base import Store
from fwjax.objectives.models import Model
from fwjax.sets.numbering import Numbering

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
        change = finite_or_zero(gradient - noise.gradient)
        return noise._replace(
            value_error=jnp.maximum(noise.value_error, value_error),
            gradient_error=jnp.maximum(noise.gradient_error, abs(change)),
            gradient_changes=noise.gradient_changes.at[count % KEPT_SAMPLES].set(change),
        )

    zero, zeros = jnp.zeros_like(x[0]), jnp.zeros_like(x)
    start = Noise(zero, zeros, zero, zeros, jnp.stack([zeros] * KEPT_SAMPLES))
    return repeat(jnp.int32(1 + NOISE_SAMPLES), add_sample, start)


def with_error_of_weights(
    noise: Noise, model: Model, numbering: Numbering, weights: Array, x: Array
) -> Noise:
    """`noise`, with errors that also cover a change of the weights in their last digits.

    Where the points of a hull cancel, that moves x by far more than its own last digits.
    """

    def add_sample(count: Array, errors: Array) -> Array:
        shares = pseudo_random(weights.size, x.dtype, seed=count).reshape(weights.shape)
        shift = weights * (shares - jnp.sum(weights * shares, axis=1, keepdims=True))
        moved = x + PERTURBATION * epsilon(x) * numbering.displacement(shift)
        gradient = model.gradient(model.evaluate(model.image_of(moved))[1])
        return jnp.maximum(errors, finite_or_zero(abs(gradient - noise.gradient)))

    errors = repeat(jnp.int32(NOISE_SAMPLES), add_sample, noise.gradient_error)
    return noise._replace(gradient_error=errors)


def independent_scores(store: Store) -> Numbering | None:
    """The numbered vertices, if each one's score has a rounding error of its own.

    In a hull of arbitrary points, the error of one large column enters every score. Taken as
    independent, those errors would hide the true slopes of the small columns.
    """
    numbering = store.numbering
    return None if numbering is None or numbering.mixes_coordinates else numbering


def score_errors(numbering: Numbering, noise: Noise) -> Array:
    """The error to expect in the score of each vertex."""
    errors = noise.gradient_error
    errors = jnp.max(errors) * jnp.sqrt(numbering.curvatures(unit_scale(errors) ** 2))
    return errors + epsilon(errors) * abs(numbering.scores(noise.gradient))
