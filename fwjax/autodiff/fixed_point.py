"""Solve z = D(z − Bz − p) + b, for the Jacobian D of a projection and a scaled Hessian B.

With z = b + Du this becomes (D − D² + DBD)u = D(b − Bb − p). That matrix is symmetric and positive
semidefinite, so conjugate gradients solve it, forward and in reverse (Hestenes and Stiefel,
"Methods of Conjugate Gradients for Solving Linear Systems").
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

MAX_REFINEMENTS = 5
REFINEMENT_TOL = 3e-3  # refinement ends when a correction is this small, relative to the solution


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
        # Measure D − D² on a probe. On a polytope it is zero and must be left out, as its rounding
        # error would swamp a small B.
        curved = safe_divide(dot(probe, probe - face(probe)), dot(probe, probe))
        curved = jnp.where(curved > 16 * epsilon(vector), curved, 0)

        def residual(vector: Array, tangent: Array) -> tuple[Array, Array]:
            """The residual at `tangent` = Du, and the vector that D was applied to for it."""
            kept = jnp.where(curved > 0, tangent, 0)
            source = vector + kept - hvp(tangent)
            return face(source) - kept, source

        def matrix(u: Array) -> Array:
            return -residual(jnp.zeros_like(u), face(u))[0]

        vector, curvature = jnp.where(usable, vector, 0), diagonal + curved
        curvature = jnp.where(curvature > 0, curvature, jnp.max(curvature))
        inverse_diagonal = safe_divide(jnp.min(curvature), curvature, 1)

        def inverse(right: Array, source: Array) -> Array:
            # D zeroes a coordinate that is at a bound, and so also its rounding error.
            size = norm(jnp.where(probe == 0, 0, finite_or_zero(source)))
            return face(_solved(matrix, face, inverse_diagonal, right, size))

        if refine is None:
            return inverse(face(vector), vector)

        def correction(tangent: Array) -> Array:
            return inverse(*residual(vector, tangent))

        return _refined(correction, jnp.zeros_like(vector), lax.rsqrt(inverse_diagonal), refine)

    # p is passed as a second unknown, with the equation p = p. Folding it into b as b − Dp would
    # multiply it by B, and so square the condition number.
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
    converged: Array
    iteration: Array


def _refined(correction: Callable, zeros: Array, scale: Array, wanted: Array) -> Array:
    """The first correction. If `wanted`, the sum of several, and NaN unless they vanish.

    They must vanish also when multiplied by `scale`, which magnifies the coordinates of high
    curvature, whose entries are small.
    """

    def correct(state: _Refinement) -> _Refinement:
        change = correction(state.solution)
        solution = state.solution + change
        small = [norm(s * change) <= REFINEMENT_TOL * norm(s * solution) for s in (1, scale)]
        return _Refinement(solution, ~wanted | (small[0] & small[1]), state.iteration + 1)

    start = _Refinement(zeros, jnp.bool_(False), jnp.int32(0))
    end = loop(lambda state: ~state.converged & (state.iteration < MAX_REFINEMENTS), correct, start)
    return jnp.where(end.converged, end.solution, jnp.nan)


class _Attempt(NamedTuple):
    solution: Array
    solved: Array
    number: Array


def _solved(
    matrix: Callable, face: Callable, inverse_diagonal: Array, right: Array, source: Array
) -> Array:
    """The solution of matrix(u) = right, or NaN.

    `right` was projected from a vector of norm `source`, whose rounding errors it inherits.
    """
    scale, eps = norm(right), epsilon(right)
    right, floor = safe_divide(right, scale), 8 * eps * safe_divide(source, scale)

    def attempt(last: _Attempt) -> _Attempt:
        # A diagonal preconditioner suits most faces, but can do harm on one that couples variables
        # of very different curvature. So a second attempt goes without it.
        weights = jnp.where(last.number == 0, inverse_diagonal, 1)
        u, _ = conjugate_gradients(
            matrix, lambda r: face(weights * face(r)), right, eps**0.8 + floor
        )
        return _Attempt(u, norm(matrix(u) - right) < eps**0.25 + 2 * floor, last.number + 1)

    start = _Attempt(right, jnp.bool_(False), jnp.int32(0))
    end = loop(lambda last: ~last.solved & (last.number < 2), attempt, start)
    return jnp.where(end.solved, end.solution, jnp.nan) * scale


class _ConjugateState(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨residual, preconditioned residual⟩
    iteration: Array
    running: Array


def conjugate_gradients(
    matrix: Callable, preconditioner: Callable, right: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The solution, and its residual."""

    def with_next_direction(state: _ConjugateState) -> _ConjugateState:
        preconditioned = preconditioner(state.residual)
        energy, error = fused_reduce(sums=(state.residual * preconditioned, state.residual**2))
        running = (error > tolerance**2) & (energy > 0) & (state.iteration < 100 + 20 * right.size)
        direction = preconditioned + energy / state.energy * state.direction
        return state._replace(direction=direction, energy=energy, running=running)

    def step(state: _ConjugateState) -> _ConjugateState:
        product = matrix(state.direction)
        size = state.energy / fused_reduce(sums=(state.direction * product,))[0]
        moved = state._replace(
            solution=state.solution + size * state.direction,
            residual=state.residual - size * product,
            iteration=state.iteration + 1,
        )
        return with_next_direction(moved)

    zeros, one = jnp.zeros_like(right), jnp.ones_like(tolerance)
    start = _ConjugateState(zeros, right, zeros, one, jnp.int32(0), jnp.bool_(True))
    return loop(lambda state: state.running, step, with_next_direction(start))[:2]
