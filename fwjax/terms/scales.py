"""The units of the variables, and from those the first weights ρ of the terms.

A row's weight makes its curvature a little more than that of f in the same direction, so neither
the units of a row nor those of f matter. A weight that is too small costs only a round or two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import epsilon, finite_or_zero, norm, safe_divide
from fwjax._support.sharding import varying, varying_axes
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.term import Term, pushed_forward, spread

STIFFNESS = 10  # of a term over f: a round then cuts the residual about so many times


class Scales(NamedTuple):
    units: Array  # a move of each variable that changes the value by about 1
    weights: tuple[Array, ...]


def reach_of(term: Term, x: Array, moves: Array) -> Array:
    """How far each entry of u moves, if the variables near `x` move by about `moves`."""
    sizes = finite_or_zero(spread(pushed_forward(term.at, x[: term.size]), moves[: term.size]))
    return sizes if term.is_separable else jnp.full_like(sizes, _typical(sizes))


def scales_at(model: Lagrangian, x: Array) -> Scales:
    """`x` is followed by any further variables."""
    curvatures, weights = _curvatures(model, x), {}
    # A penalty has a scale of its own, and may be all that gives one to the variables.
    for index, term in enumerate(model.terms):
        if term.is_penalty:
            weights[index] = _of_penalty(term, x, curvatures)
    for index, own in weights.items():
        term = model.terms[index]
        curvatures = curvatures.at[: term.size].add(_curvatures_of(term, x[: term.size], own))
    units = jax.lax.rsqrt(_filled(curvatures))
    for index, term in enumerate(model.terms):
        if not term.is_penalty:
            weights[index] = STIFFNESS / _filled(reach_of(term, x, units) ** 2)
    return Scales(units, tuple(weights[index] for index in sorted(weights)))


def _curvatures_of(term: Term, x: Array, weights: Array) -> Array:
    u, pull_back = jax.vjp(term.at, x)
    roots = spread(lambda y: pull_back(y)[0], varying(weights**0.5, varying_axes(u)))
    return finite_or_zero(roots**2)


def _typical(values: Array) -> Array:
    return norm(values) / values.size**0.5


def _filled(values: Array) -> Array:
    """With the mean of the positive values in place of the others, or else 1."""
    return jnp.where(values > 0, values, safe_divide(jnp.sum(values), jnp.sum(values > 0), 1))


def _curvatures(model: Lagrangian, x: Array) -> Array:
    """Of f. Where it is linear, a term need only stop its fall within the size of x."""
    f, own = model.objective, x[: model.size]
    image = f.image_of(own)
    slopes = abs(finite_or_zero(f.gradient(f.evaluate(image)[1])))
    if model.costs is not None:
        slopes += jnp.max(abs(model.costs.slopes).reshape(model.copies, -1), axis=0)
    extent = jnp.max(abs(x))
    for term in model.terms:  # x may be zero, but must then travel to meet them
        u = term.at(x[: term.size])
        way = u if term.is_penalty or not term.has_projection else u - term.nearest(u)
        way = jnp.where(abs(way) > epsilon(u) ** 0.5 * _typical(u), way, 0)
        ways = safe_divide(abs(finite_or_zero(way)), reach_of(term, x, jnp.ones_like(x)))
        extent = jnp.maximum(extent, jnp.max(ways))
    curvatures = slopes / (STIFFNESS * jnp.where(extent > 0, extent, 1))
    if f.facts.has_hessian:
        diagonal = f.hessian(image).equilibrated_diagonal()
        curvatures = jnp.where(diagonal > 0, diagonal, curvatures)
    return jnp.pad(curvatures, (0, x.size - own.size))


def _of_penalty(term: Term, x: Array, curvatures: Array) -> Array:
    """The weight with which the smooth part of the penalty is about as wide as u is large."""
    u = finite_or_zero(term.at(x[: term.size]))
    size = jnp.maximum(_typical(u), _typical(reach_of(term, x, abs(x))))
    by_width = safe_divide(_typical(term.support(jnp.where(jnp.any(u != 0), u, 1))), size)
    reach = _typical(reach_of(term, x, jax.lax.rsqrt(_filled(curvatures))))
    by_curvature = safe_divide(STIFFNESS, reach**2, 1)
    has_curvature = jnp.any(curvatures > 0)
    by_width = jnp.where(has_curvature, jnp.minimum(by_width, STIFFNESS * by_curvature), by_width)
    return jnp.full_like(u, jnp.where(by_width > 0, by_width, by_curvature))
