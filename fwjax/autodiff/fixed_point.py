"""Solve z = D(z − Bz − p) + b, for the Jacobian D of a projection and a scaled Hessian B.

With z = b + Du this becomes (D − D² + DBD)u = D(b − Bb − p). That matrix is symmetric and positive
semidefinite, so conjugate gradients solve it, forward and in reverse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop
from fwjax._support.cpu import sequential_vmap
from fwjax._support.numerics import (
    dot,
    epsilon,
    finite_or_zero,
    fused_reduce,
    norm,
    pseudo_random,
    safe_divide,
)
from fwjax._support.sharding import varying, varying_axes

MOST_REFINEMENTS = 5
SETTLED = 3e-3  # the relative size of a correction that confirms a solution


def solve_fixed_point(
    face: Callable,
    hvp: Callable,
    diagonal: Array,
    right: tuple[Array, Array],
    usable: Array,
    refine: Array | None,
) -> Array:
    """z, for D = `face`, B = `hvp` and (b, p) = `right`; NaN if there is none.

    `diagonal` is roughly that of B. `refine` says that D mixes variables of very different
    curvature, so that z must be checked.
    """

    def on_face(vector: Array) -> Array:
        probe = face(varying(pseudo_random(vector.size, vector.dtype) - 0.5, varying_axes(vector)))
        # On a polytope D² = D, and their rounding errors would drown a small B.
        curved = safe_divide(dot(probe, probe - face(probe)), dot(probe, probe))
        curved = jnp.where(curved > 16 * epsilon(vector), curved, 0)

        def residual(vector: Array, tangent: Array) -> tuple[Array, Array]:
            """What `tangent` = Du leaves of the equation, and the vector projected to find it."""
            kept = jnp.where(curved > 0, tangent, 0)
            source = vector + kept - hvp(tangent)
            return face(source) - kept, source

        def matrix(u: Array) -> Array:
            return -residual(jnp.zeros_like(u), face(u))[0]

        vector, stiffness = jnp.where(usable, vector, 0), diagonal + curved
        stiffness = jnp.where(stiffness > 0, stiffness, jnp.max(stiffness))
        softness = safe_divide(jnp.min(stiffness), stiffness, 1)

        def inverse(right: Array, source: Array) -> Array:
            # A coordinate that is held at a bound passes on no rounding error.
            size = norm(jnp.where(probe == 0, 0, finite_or_zero(source)))
            return face(_solved(matrix, face, softness, right, size))

        if refine is None:
            return inverse(face(vector), vector)

        def correction(tangent: Array) -> Array:
            return inverse(*residual(vector, tangent))

        return _refined(correction, jnp.zeros_like(vector), lax.rsqrt(softness), refine)

    # p is an unknown too, equal to itself: adding Dp to b would square the spread of B.
    def system(unknowns: Array) -> Array:
        z, p = unknowns
        return jnp.stack([z - face(z - hvp(z) - p), p])

    def solve(b: Array, p: Array) -> Array:
        return jnp.stack([b + on_face(b - hvp(b) - p), p])

    def transposed(c: Array, d: Array) -> Array:
        u = on_face(c)
        return jnp.stack([c + u - hvp(u), d - u])

    def batched(function: Callable) -> Callable:
        return lambda _, pair: sequential_vmap(function, unless_shared=True)(*pair)

    return lax.custom_linear_solve(system, jnp.stack(right), batched(solve), batched(transposed))[0]


class _Refinement(NamedTuple):
    solution: Array
    settled: Array
    turn: Array


def _refined(correction: Callable, zeros: Array, scale: Array, wanted: Array) -> Array:
    """The first correction. If `wanted`, the sum of several, and NaN unless they vanish.

    They must vanish also when multiplied by `scale`, which shows the small, stiff coordinates.
    """

    def correct(state: _Refinement) -> _Refinement:
        change = correction(state.solution)
        solution = state.solution + change
        small = [norm(s * change) <= SETTLED * norm(s * solution) for s in (1, scale)]
        return _Refinement(solution, ~wanted | (small[0] & small[1]), state.turn + 1)

    start = _Refinement(zeros, jnp.bool_(False), jnp.int32(0))
    end = loop(lambda state: ~state.settled & (state.turn < MOST_REFINEMENTS), correct, start)
    return jnp.where(end.settled, end.solution, jnp.nan)


def _solved(
    matrix: Callable, face: Callable, softness: Array, right: Array, source: Array
) -> Array:
    """The solution of matrix(u) = right, or NaN.

    `right` was projected from a vector of norm `source`, whose rounding errors it inherits.
    """
    scale, eps = norm(right), epsilon(right)
    right, floor = safe_divide(right, scale), 8 * eps * safe_divide(source, scale)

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
        left, error = fused_reduce(sums=(residual * softened, residual**2))
        going = (error > target**2) & (left > 0) & (count < 100 + 20 * right.size)
        return u, residual, softened + left / energy * direction, left, count, going

    def iterate(carry: tuple) -> tuple:
        u, residual, direction, energy, count, _ = carry
        image = matrix(direction)
        size = energy / fused_reduce(sums=(direction * image,))[0]
        return surveyed(u + size * direction, residual - size * image, direction, energy, count + 1)

    zeros = jnp.zeros_like(right)
    start = surveyed(zeros, right, zeros, jnp.ones_like(target), jnp.int32(0))
    return loop(lambda carry: carry[-1], iterate, start)[0]
