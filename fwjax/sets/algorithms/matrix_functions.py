"""Projections that act on a matrix's spectrum, with derivatives that survive repeated values.

A `rule` maps the spectrum and some parameters to the new spectrum and to its *gains*. The rule's
Jacobian is a diagonal matrix less a term of rank one, and the gains are that diagonal. The matrix's
derivative needs the divided differences (new[i] − new[j]) / (old[i] − old[j]), which tend to the
gains where two old values meet. See Lewis and Sendov, "Twice Differentiable Spectral Functions".
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.custom_derivatives import first_order_only
from fwjax._support.decompositions import eigh, svd
from fwjax._support.numerics import dot, epsilon

Rule = Callable[..., tuple[Array, Array]]
# It would need the derivatives of the vectors, which do not exist where values repeat.
_FIRST_ORDER = "a second derivative through a projection on a spectral set is not offered"


def symmetric(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2


def _divided(new: Array, old: Array, gains: Array, sign: int) -> Array:
    """(new[i] + sign·new[j]) / (old[i] + sign·old[j]), or its limit where that is near 0 / 0."""
    rise, run = new[:, None] + sign * new, old[:, None] + sign * old
    close = abs(run) <= epsilon(old) ** 0.6 * jnp.max(abs(old))
    return jnp.where(close, (gains[:, None] + gains) / 2, rise / jnp.where(close, 1, run))


def _with_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(rule: Rule, matrix: Array, *parameters: Array) -> Array:
    """V diag(rule(λ)) Vᵀ, where V diag(λ) Vᵀ is the symmetric part of `matrix`."""
    old, vectors = eigh(matrix)
    return symmetric(dot(vectors * rule(old, *parameters)[0], vectors.T))


@map_eigenvalues.defjvp
def _map_eigenvalues_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    old, vectors = eigh(first_order_only(primals[0], _FIRST_ORDER))
    change = symmetric(dot(dot(vectors.T, tangents[0]), vectors))
    new, dnew, gains = jax.jvp(
        rule, (old, *primals[1:]), (change.diagonal(), *tangents[1:]), has_aux=True
    )
    core = _with_diagonal(_divided(new, old, gains, -1) * change, dnew)
    return symmetric(dot(vectors * new, vectors.T)), dot(dot(vectors, core), vectors.T)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(rule: Rule, matrix: Array, *parameters: Array) -> Array:
    """U diag(rule(σ)) Vᵀ, where U diag(σ) Vᵀ is `matrix`."""
    left, old, right = svd(matrix)
    return dot(left * rule(old, *parameters)[0], right)


@map_singular_values.defjvp
def _map_singular_values_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    wide = primals[0].shape[0] < primals[0].shape[1]
    matrix, dmatrix = (primals[0].T, tangents[0].T) if wide else (primals[0], tangents[0])
    left, old, right = svd(first_order_only(matrix, _FIRST_ORDER))
    # A zero singular value is computed as rounding noise, where a rule's slope may be far off.
    old = jnp.where(old <= 4 * epsilon(old) * old[0], 0, old)
    image = dot(dmatrix, right.T)
    change = dot(left.T, image)
    new, dnew, gains = jax.jvp(
        rule, (old, *primals[1:]), (change.diagonal(), *tangents[1:]), has_aux=True
    )
    for_symmetric, for_skew = _divided(new, old, gains, -1), _divided(new, old, gains, 1)
    core = _with_diagonal(
        for_symmetric * symmetric(change) + for_skew * (change - change.T) / 2, dnew
    )
    beyond = (image - dot(left, change)) * for_skew.diagonal()  # outside the span of `left`
    x, dx = dot(left * new, right), dot(dot(left, core) + beyond, right)
    return (x.T, dx.T) if wide else (x, dx)
