"""Minimise a quadratic in the weights of one simplex, given a square root of its matrix.

The Gram matrix of the atoms' images squares their condition number. So it loses to rounding the
differences of similar columns, and on a hull the small columns. A square root keeps them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cholesky import solve_factored, solve_lower
from fwjax._support.control import loop, repeat
from fwjax._support.numerics import argmin, dot, epsilon, safe_divide
from fwjax.objectives.images import Image

PASSES = 3  # over the images; each recovers about half of the dtype's digits
MAX_FAILURES = 3  # the solve ends after so many tries in a row fail to add an atom to the face


def square_root(gram_of: Callable[[Image], Array], images: Image, gram: Array) -> Array:
    """A lower triangular L with L Lᵀ = `gram`, as accurate as the `images` themselves.

    Each pass factorises the Gram matrix of L⁻¹ · images, for the L of the passes before it. See
    Fukaya et al., "Shifted Cholesky QR for Computing the QR Factorization of Ill-Conditioned
    Matrices". If the Hessian is not positive semidefinite, the passes may end early or give NaN.
    """
    share = 4 * len(gram) * epsilon(gram)  # a ridge that outweighs the matrix's rounding error
    diagonal = jnp.diagonal(gram)
    diagonal = jnp.where(diagonal > 0, diagonal, jnp.max(diagonal))

    def refine(_: Array, root: Array) -> Array:
        rest = jax.tree.map(lambda rows: solve_lower(root, rows), images)
        factor = lax.linalg.cholesky(gram_of(rest) + share * jnp.eye(len(gram), dtype=gram.dtype))
        return jnp.where(jnp.isfinite(factor).all(), dot(root, factor), root)

    return repeat(PASSES - 1, refine, lax.linalg.cholesky(gram + jnp.diag(share * diagonal)))


class _WolfeLoop(NamedTuple):
    shift: Array
    slopes: Array
    blocked: Array  # the last step ended on the boundary, so no atom enters the face yet
    failures: Array
    iterations: Array
    running: Array


def minimise_with_root(root: Array, weights: Array, slopes: Array, tolerance: Array) -> Array:
    """A feasible shift d of the weights that nearly minimises ⟨slopes, d⟩ + ½‖rootᵀd‖².

    The method is that of Wolfe, "Finding the Nearest Point in a Polytope".
    """
    size, lengths = len(weights), jnp.linalg.norm(root, axis=1)
    indices, eps = jnp.arange(size), epsilon(root)

    def iteration(last: _WolfeLoop) -> _WolfeLoop:
        current = weights + last.shift
        enters = (indices == argmin(last.slopes)) & ~last.blocked
        # The weights sum to one, so that of the shortest active atom is eliminated.
        pivot = argmin(jnp.where(current > 0, lengths, jnp.inf))
        free = ((current > 0) | enters) & (indices != pivot)
        descent = jnp.where(free, last.slopes[pivot] - last.slopes, 0)
        edges = jnp.where(free[:, None], root - root[pivot], 0)
        # The ridge handles dependent atoms. Its last term bounds the step where f is linear.
        ridge = eps * (lengths + lengths[pivot]) + jnp.sqrt(eps * abs(descent))
        system = jnp.concatenate([edges.T, jnp.diag(jnp.where(free & (ridge > 0), ridge, 1))])
        solution = solve_factored(jnp.linalg.qr(system, mode="r").T, descent)
        direction = jnp.where(indices == pivot, -jnp.sum(solution), solution)

        limits = safe_divide(current, -direction, jnp.inf)
        step = jnp.minimum(jnp.min(limits), 1)
        shift = jnp.where(limits <= step, -weights, last.shift + step * direction)
        slopes = last.slopes + step * dot(root, dot(solution, edges))
        gap = dot(weights + shift, slopes - jnp.min(slopes))
        has_entered = jnp.any(enters & (current <= 0) & (weights + shift > 0))
        failures = jnp.where(has_entered, 0, last.failures + ~last.blocked)
        running = (gap > tolerance) & (failures < MAX_FAILURES) & (last.iterations < 4 * size)
        return _WolfeLoop(shift, slopes, step < 1, failures, last.iterations + 1, running)

    zero, yes = jnp.int32(0), jnp.bool_(True)
    start = _WolfeLoop(jnp.zeros_like(weights), slopes, yes, zero, zero, tolerance < jnp.inf)
    return loop(lambda state: state.running, iteration, start).shift
