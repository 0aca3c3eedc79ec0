"""The certificate on numbered vertices, where each one's score has a rounding error of its own."""

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import argmin, epsilon, fused_reduce, unit_scale
from fwjax.geometry.active_set import one_hot
from fwjax.geometry.base import Coordinates
from fwjax.sets.numbering import Numbering


def _score_errors(numbering: Numbering, gradient: Array, errors: Array) -> Array:
    errors = jnp.max(errors) * jnp.sqrt(numbering.curvatures(unit_scale(errors) ** 2))
    return errors + epsilon(errors) * abs(numbering.scores(gradient))


def least_gap(numbering: Numbering, weights: Array, gradient: Array, errors: Array) -> Array:
    scores, errors = numbering.scores(gradient), _score_errors(numbering, gradient, errors)
    (least,) = fused_reduce(minima=(scores + errors,), axis=1)
    excess = jnp.maximum(scores - errors - least[:, None], 0)
    return fused_reduce(sums=(weights * excess,))[0]


def coordinates(
    numbering: Numbering, weights: Array, gradient: Array, errors: Array
) -> Coordinates:
    """Each block's weights sum to one, so the weight with the most accurate score is eliminated."""
    errors, is_active = _score_errors(numbering, gradient, errors), weights > 0
    pivot = one_hot(argmin(jnp.where(is_active, errors, jnp.inf)), errors)

    def displacement(shift: Array) -> Array:
        shift = shift.reshape(pivot.shape)
        return numbering.displacement(shift - pivot * jnp.sum(shift, axis=1, keepdims=True))

    def slopes(gradient: Array) -> Array:
        scores = numbering.scores(gradient)
        return (scores - jnp.sum(pivot * scores, axis=1, keepdims=True)).ravel()

    errors = (1 - pivot) * (errors + jnp.sum(pivot * errors, axis=1, keepdims=True))
    return Coordinates(displacement, slopes, errors.ravel(), is_active.ravel())
