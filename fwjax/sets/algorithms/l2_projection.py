"""Projection on the ℓ2 ball in a diagonal metric, accurate to the last digit of each entry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import norm, normalised, safe_divide
from fwjax.sets.algorithms.p_norm import MAX_ITERATIONS, project_lp


class _Search(NamedTuple):
    multiplier: Array
    iterations: Array
    running: Array


@jax.custom_jvp
def project_l2(y: Array, radius: Array, weights: Array) -> Array:
    """The vector x with ‖x‖ ≤ radius that minimises Σ weights·(x − y)².

    It is y·weights / (weights + λ). Newton's method on 1/‖x‖ rises from λ = 0 to the root; see Moré
    and Sorensen, "Computing a Trust Region Step".
    """

    def shrunk(multiplier: Array) -> Array:
        return y / (1 + multiplier / weights)

    def newton(last: _Search) -> _Search:
        x = shrunk(last.multiplier)
        slope = jnp.sum(normalised(x) ** 2 / (weights + last.multiplier))
        excess = safe_divide(norm(x), radius, 1) - 1
        multiplier = last.multiplier + safe_divide(jnp.maximum(excess, 0), slope)
        running = (multiplier > last.multiplier) & (last.iterations < MAX_ITERATIONS)
        return _Search(multiplier, last.iterations + 1, running)

    outside = norm(y) > radius
    end = loop(lambda s: s.running, newton, _Search(jnp.zeros_like(y[0]), jnp.int32(0), outside))
    x = shrunk(end.multiplier)
    return x * jnp.minimum(safe_divide(radius, norm(x), 1), 1)


@project_l2.defjvp
def _project_l2_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def as_lp(y: Array, radius: Array, weights: Array) -> Array:
        return project_lp(y, radius, jnp.asarray(2, y.dtype), weights)

    return jax.jvp(as_lp, primals, tangents)
