"""The vertices that combine into a point of a polyhedron, by Carathéodory's construction.

Take a vertex of the least face that holds the point, and walk away from it to the face's boundary.
The point lies between the two. The boundary is a smaller face, on which the same is done again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.sets.polyhedron import Polyhedron
from fwjax.sets.standard_form import Position, StandardForm


class _Split(NamedTuple):
    vertex: Array
    share: Array  # of the vertex
    rest: Position


@jax.jit
def _split(form: StandardForm, point: Position) -> _Split:
    free, w = point.is_free, point.variables
    residual = form.totals - dot(form.rows, w)
    on_face = Position(w, free * point.below, free * point.above, residual, point.rounding)
    shift = form.best_shift(on_face, jnp.zeros_like(w)).point
    limits = safe_divide(jnp.where(shift > 0, point.below, point.above), abs(shift), jnp.inf)
    length = jnp.min(limits)
    rest = jnp.where(
        limits <= length, jnp.where(shift > 0, form.lower, form.upper), w - length * shift
    )
    rest = jnp.clip(rest, form.lower, form.upper)
    rounding = 2 * epsilon(w) * dot(abs(form.rows), abs(rest))
    position = Position(rest, rest - form.lower, form.upper - rest, residual, rounding)
    return _Split(form.moved(point, shift), 1 / (1 + 1 / length), position)


def vertices_of(polyhedron: Polyhedron, x: Array) -> tuple[np.ndarray, Array]:
    """Positive weights that sum to one, and the flat vertices that they combine into x."""
    form = StandardForm.of(polyhedron)
    point, left = form.position(polyhedron.variables(x)), 1.0
    weights, vertices = [], []
    for _ in range(len(point.variables) + 1):  # each round puts another variable on a bound
        vertex, share, point = _split(form, point)
        for own in _extreme(polyhedron, np.asarray(vertex)):
            vertices.append(own.variables)
            weights.append(left * float(share) * own.share)
        left *= 1 - float(share)
        if not left > epsilon(x):
            break
    shares = np.array(weights) / sum(weights)
    return shares[shares > 0], jax.vmap(polyhedron.point)(np.array(vertices)[shares > 0])


class _Share(NamedTuple):
    share: float
    variables: np.ndarray


def _extreme(polyhedron: Polyhedron, vertex: np.ndarray) -> list[_Share]:
    """A vertex in the variables, as extreme points in x.

    They differ where an ℓ1 norm has budget left. Spending that on entries at the centre, once
    upwards and once downwards, gives two extreme points whose mean is the vertex.
    """
    rows, totals, caps = map(np.asarray, (polyhedron.rows, polyhedron.totals, polyhedron.upper))
    up, down, start = vertex.copy(), vertex.copy(), 0
    for part in polyhedron.parts:
        if part.center is not None:
            row = np.flatnonzero(rows[:, start])[0]
            own = start + np.arange(part.size)
            unused = own[vertex[own] == vertex[own + part.size]]
            up[unused] = down[unused] = up[unused + part.size] = down[unused + part.size] = 0
            left = totals[row] - rows[row] @ up
            costs = rows[row, unused] * caps[unused]
            spent = np.clip(left - np.cumsum(costs) + costs, 0, costs)
            spent[spent <= 4 * epsilon(vertex) * totals[row]] = 0
            up[unused] = down[unused + part.size] = spent / rows[row, unused]
        start += part.size * len(part.signs)
    return [_Share(1, up)] if np.array_equal(up, down) else [_Share(0.5, up), _Share(0.5, down)]
