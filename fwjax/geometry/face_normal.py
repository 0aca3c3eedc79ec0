"""A normal to a hull at x that is close to the gradient, in units of the gradient's errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cholesky import solve_lower
from fwjax._support.control import loop, repeat
from fwjax._support.numerics import argmin, dot, epsilon, finite_or_zero, first_true, unit_scale
from fwjax.sets.numbering import Numbering

MAX_VERTICES = 128  # of a larger face only the heaviest count, which bounds the cost
REFINEMENTS = 3  # each projection removes the rounding error of the one before


class _Face(NamedTuple):
    members: Array  # a buffer of the indices of vertices
    used: Array  # which places of the buffer are on the face
    normal: Array
    running: Array


def nearest_normal(
    numbering: Numbering, weights: Array, gradient: Array, errors: Array, target: Array
) -> Array:
    """A gradient near the computed one, at which the active vertices have equal scores.

    Rounding may have kept a vertex off the face. So while one scores better than those by more
    than `target`, it joins them.
    """
    count = min(len(weights), len(gradient) + 1, MAX_VERTICES)

    def widen(face: _Face) -> _Face:
        vertices = numbering.vertices(face.members)
        edges = jnp.where(face.used[:, None], vertices - vertices[0], 0)
        normal = _orthogonal_to(unit_scale(edges), gradient, errors)
        scores = numbering.scores(normal)[0]
        best = argmin(scores)
        enters = (scores[face.members[0]] - scores[best] > target) & ~face.used.all()
        place = enters & (jnp.arange(count) == first_true(~face.used))
        return _Face(jnp.where(place, best, face.members), face.used | place, normal, enters)

    heaviest, index = lax.top_k(weights, count)
    start = _Face(index, heaviest > 0, gradient, jnp.bool_(True))
    return loop(lambda face: face.running, widen, start).normal


def _orthogonal_to(edges: Array, gradient: Array, errors: Array) -> Array:
    """The vector nearest to the gradient that is orthogonal to each row of `edges`."""
    scale = unit_scale(errors)
    # The ridge handles dependent edges, and the rows that hold none.
    ridge = epsilon(edges) * jnp.linalg.norm(scale * edges, axis=1)
    system = jnp.concatenate([(scale * edges).T, jnp.diag(jnp.where(ridge > 0, ridge, 1))])
    q, r = jnp.linalg.qr(system)

    def project(_: Array, normal: Array) -> Array:
        change = dot(q[: len(scale)], solve_lower(r.T, dot(edges, normal)))
        return normal - finite_or_zero(scale * change)

    return repeat(REFINEMENTS, project, gradient)
