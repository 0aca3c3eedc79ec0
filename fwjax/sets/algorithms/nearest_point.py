"""Projection on the convex hull of some points.

After Wolfe, "Finding the Nearest Point in a Polytope".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fwjax._support.cholesky import least_norm
from fwjax._support.control import loop
from fwjax._support.decompositions import svd
from fwjax._support.numerics import argmin, dot, feasibility_tol, first_true, safe_divide


class Corral(NamedTuple):
    """Wolfe's name for affinely independent points with a convex combination of them."""

    rows: Array  # a buffer of the points' indices
    used: Array  # which places of the buffer are in the corral
    weights: Array
    done: Array
    iteration: Array


def _affine_weights(points: Array, used: Array, y: Array) -> Array:
    """Weights that sum to one and bring the `used` points nearest to `y`."""
    size = len(points)
    base = first_true(used)
    is_base = jnp.arange(size) == base
    free = used & ~is_base
    edges = jnp.where(free[:, None], points - points[base], 0)
    # Least squares by QR, with the target as a last column. Unit rows fix unused weights at 0.
    padding = jnp.eye(size, size + 1, dtype=y.dtype) * ~free[:, None]
    system = jnp.concatenate([jnp.column_stack([edges.T, y - points[base]]), padding])
    r = jnp.linalg.qr(system, mode="r")
    weights = jnp.where(free, solve_triangular(r[:size, :size], r[:size, size]), 0)
    return jnp.where(is_base, 1 - weights.sum(), weights)


def _nearest(rows: Array, y: Array, tolerance: Array) -> Array:
    """The point of the hull nearest to `y`, by Wolfe's method; NaN if that does not end."""
    size = min(len(rows), y.size + 1)
    slots = jnp.arange(size)

    def advance(corral: Corral) -> Corral:
        index, used, weights = corral.rows, corral.used, corral.weights
        target = _affine_weights(rows[index], used, y)
        blocking = used & ~(target > 0)
        max_steps = jnp.where(blocking, safe_divide(weights, weights - target), 1)
        blocked, length = blocking.any(), max_steps.min()
        used &= ~(blocking & (max_steps == length))
        weights = jnp.where(used, weights + length * jnp.nan_to_num(target - weights), 0)

        point = dot(weights, rows[index])
        gains = dot(rows, y - point) - dot(point, y - point)
        best = argmin(-gains)
        optimal = ~(gains[best] > tolerance) | used.all() | jnp.any(used & (index == best))
        enters = ~blocked & ~optimal & (slots == first_true(~used))
        # If a row leaves as soon as it enters, only rounding error made it look useful.
        done = jnp.where(blocked, length == 0, optimal)
        return Corral(
            jnp.where(enters, best, index), used | enters, weights, done, corral.iteration + 1
        )

    index = jnp.full(size, argmin(jnp.sum(rows * (rows - 2 * y), axis=1)))
    start = Corral(index, slots == 0, (slots == 0).astype(y.dtype), jnp.bool_(False), jnp.int32(0))
    end = loop(lambda c: ~c.done & (c.iteration < 100 + 50 * size), advance, start)
    return jnp.where(end.done, dot(end.weights, rows[end.rows]), jnp.nan)


def project_hull(y: Array, rows: Array) -> Array:
    """The projection of the vector `y`, with the derivatives of the projection on its face."""
    origin = lax.stop_gradient(rows.mean(0))
    extent = lax.stop_gradient(abs(rows - origin).max())
    scale = jnp.where(extent > 0, extent, 1)
    # Rows far from the origin lose digits when centred, so their faces need a wider tolerance.
    noise = feasibility_tol(y) * (1 + abs(origin).max() / scale / 16)
    y, rows = (y - origin) / scale, (rows - origin) / scale

    fixed_y, fixed_rows = lax.stop_gradient((y, rows))
    tolerance = noise * (1 + jnp.linalg.norm(fixed_y))
    point = _nearest(fixed_rows, fixed_y, tolerance / 8)
    scores = dot(fixed_rows, fixed_y - point)
    on_face = (scores >= scores.max() - tolerance)[:, None]

    centre = jnp.where(on_face, rows, 0).sum(0) / on_face.sum().astype(y.dtype)
    edges = jnp.where(on_face, rows - centre, 0)
    # Copies of one vertex differ from their mean by rounding, which spans no direction.
    edges = jnp.where(abs(edges).max() > noise, edges, 0)
    basis = _basis_of(edges, noise)
    return origin + scale * (centre + least_norm(basis, dot(basis, y - centre)))


def _basis_of(edges: Array, noise: Array) -> Array:
    """Orthonormal rows and rows of zeros, whose span follows that of `edges` in derivatives too."""
    left, values, right = svd(lax.stop_gradient(edges))
    spans = (values > noise * values[0])[:, None]
    mixing = safe_divide(left.T, jnp.where(spans, values[:, None], 0))
    return jnp.where(spans, right, 0) + dot(mixing, edges - lax.stop_gradient(edges))
