"""Solve z = D(I − B)z + b, for the Jacobian D of a projection and a scaled Hessian B.

With z = b + Du this becomes (D − D² + DBD)u = D(I − B)b. That matrix is symmetric and positive
semidefinite, so conjugate gradients solve it, forward and in reverse.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fwjax.control import loop
from fwjax.cpu import one_by_one
from fwjax.numerics import dot, epsilon, in_one_pass, norm, ratio, scrambled, take_finite
from fwjax.placement import varying, varying_axes


def solve_fixed_point(
    face: Callable, bend: Callable, diagonal: Array, right: Array, usable: Array
) -> Array:
    """z, for D = `face` and B = `bend`, whose `diagonal` is roughly known; NaN if there is none."""

    def on_face(vector: Array) -> Array:
        probe = face(varying(scrambled(vector.size, vector.dtype) - 0.5, varying_axes(vector)))
        # On a polytope D² = D, and their rounding errors would drown a small B.
        curved = ratio(dot(probe, probe - face(probe)), dot(probe, probe))
        curved = jnp.where(curved > 16 * epsilon(vector), curved, 0)

        def matrix(u: Array) -> Array:
            tangent = face(u)
            kept = jnp.where(curved > 0, tangent, 0)
            return kept - face(kept - bend(tangent))

        vector, stiffness = jnp.where(usable, vector, 0), diagonal + curved
        stiffness = jnp.where(stiffness > 0, stiffness, jnp.max(stiffness))
        softness = ratio(jnp.min(stiffness), stiffness, 1)
        return face(_solved(matrix, face, softness, face(vector), norm(take_finite(vector))))

    solve = one_by_one(lambda b: b + on_face(b - bend(b)), unless_shared=True)
    transposed = one_by_one(lambda c: c + (u := on_face(c)) - bend(u), unless_shared=True)
    return lax.custom_linear_solve(
        lambda z: z - face(z - bend(z)), right, lambda _, b: solve(b), lambda _, c: transposed(c)
    )


def _solved(
    matrix: Callable, face: Callable, softness: Array, right: Array, source: Array
) -> Array:
    """The solution of matrix(u) = right, or NaN.

    `right` was projected from a vector of norm `source`, whose rounding errors it inherits.
    """
    scale, eps = norm(right), epsilon(right)
    right, floor = ratio(right, scale), 8 * eps * ratio(source, scale)

    def attempt(carry: tuple) -> tuple:
        # A diagonal suits most faces. On one that mixes unlike variables it can do harm.
        weights = jnp.where(carry[2] == 0, softness, 1)
        u = _conjugate_gradients(matrix, lambda r: face(weights * face(r)), right, eps**0.8 + floor)
        return u, norm(matrix(u) - right) < eps**0.25 + 2 * floor, carry[2] + 1

    start = (right, jnp.bool_(False), jnp.int32(0))
    u, solved, _ = loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, start)
    return jnp.where(solved, u, jnp.nan) * scale


def _conjugate_gradients(matrix: Callable, soften: Callable, right: Array, target: Array) -> Array:
    def surveyed(u: Array, residual: Array, direction: Array, energy: Array, count: Array) -> tuple:
        softened = soften(residual)
        left, error = in_one_pass(sums=(residual * softened, residual**2))
        going = (error > target**2) & (left > 0) & (count < 100 + 20 * right.size)
        return u, residual, softened + left / energy * direction, left, count, going

    def iterate(carry: tuple) -> tuple:
        u, residual, direction, energy, count, _ = carry
        image = matrix(direction)
        size = energy / in_one_pass(sums=(direction * image,))[0]
        return surveyed(u + size * direction, residual - size * image, direction, energy, count + 1)

    zeros = jnp.zeros_like(right)
    start = surveyed(zeros, right, zeros, jnp.ones_like(target), jnp.int32(0))
    return loop(lambda carry: carry[-1], iterate, start)[0]
