"""The top eigenvector of a symmetric operator, by Lanczos's method with reorthogonalisation.

See Parlett, "The Symmetric Eigenvalue Problem", and for random starts Kuczyński and Woźniakowski,
"Estimating the Largest Eigenvalue by the Power and Lanczos Algorithms with a Random Start".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select
from fwjax._support.decompositions import eigh
from fwjax._support.numerics import dot, epsilon, normalised, pseudo_random, safe_divide

Operator = Callable[[Array], Array]

BASIS = 32  # vectors kept before a restart
STRIDE = 4  # products between two checks of the residual
MAX_CHECKS = 64
LONG_RUN = 400  # products in the run that bounds the top value
FAILURE = 1e-6  # the share of random starts for which that bound may be wrong
NUDGE = 0.1  # the random part of a start, in case the hint has no part along the top vector
GAP_PARTS = 10  # a residual that goes so many times into the Frank-Wolfe gap hardly changes a step
WARM_TOLERANCE = 1e-2  # the largest relative residual of a search from a hint
COLD_TOLERANCE = 1e-4  # and where there is no hint, so that no gap says what is enough


class Lanczos(NamedTuple):
    """An orthonormal basis, one vector per row, in which the operator is tridiagonal."""

    basis: Array
    diagonal: Array
    couplings: Array  # entry j joins vectors j and j + 1
    length: Array  # the number of vectors whose product has been taken
    invariant: Array  # the basis spans an invariant subspace, to rounding

    @property
    def scale(self) -> Array:
        """About the norm of the operator."""
        return jnp.max(abs(self.diagonal) + self.couplings)


def _begin(start: Array, capacity: int) -> Lanczos:
    basis = jnp.zeros((capacity + 1, len(start)), start.dtype).at[0].set(normalised(start))
    zeros = jnp.zeros(capacity, start.dtype)
    return Lanczos(basis, zeros, zeros, jnp.int32(0), jnp.bool_(False))


def _extend(operator: Operator, run: Lanczos, products: int) -> Lanczos:
    end = jnp.minimum(run.length + products, len(run.diagonal))

    def step(run: Lanczos) -> Lanczos:
        image = operator(run.basis[run.length])
        overlaps = dot(run.basis, image)
        image -= dot(overlaps, run.basis)
        image -= dot(dot(run.basis, image), run.basis)
        coupling = jnp.sqrt(jnp.sum(image**2))
        return Lanczos(
            run.basis.at[run.length + 1].set(safe_divide(image, coupling)),
            run.diagonal.at[run.length].set(overlaps[run.length]),
            run.couplings.at[run.length].set(coupling),
            run.length + 1,
            ~(coupling > epsilon(image) * jnp.max(abs(overlaps))),
        )

    return loop(lambda run: (run.length < end) & ~run.invariant, step, run)


def _ritz(run: Lanczos) -> tuple[Array, Array, Array]:
    """The Ritz values, rising, after padding for unused places; the top vector; its residual."""
    places = jnp.arange(len(run.diagonal))
    below = jnp.where(run.scale > 0, -3 * run.scale, -1)
    couplings = jnp.where(places + 1 < run.length, run.couplings, 0)[:-1]
    matrix = jnp.diag(jnp.where(places < run.length, run.diagonal, below)) + jnp.diag(couplings, -1)
    values, vectors = eigh(matrix, symmetrize=False)
    residual = abs(run.couplings[run.length - 1] * vectors[run.length - 1, -1])
    return values, normalised(dot(vectors[:, -1], run.basis[:-1])), residual


class _Estimate(NamedTuple):
    run: Lanczos
    vector: Array
    value: Array
    residual: Array
    running: Array
    checks: Any


def estimate_top(operator: Operator, hint: Array, known: Array, wanted: Any) -> tuple[Array, ...]:
    """A unit vector, its Rayleigh quotient and its residual, which estimates the error.

    `known` is the Rayleigh quotient of the previous atom. After a line search towards that atom,
    the top value exceeds it by the Frank-Wolfe gap, so a residual well below that difference is
    accurate enough at every stage of a solve. Nothing runs unless `wanted`.
    """
    size, eps = len(hint), epsilon(hint)
    capacity = min(BASIS, size)
    start = normalised(hint) + NUDGE * normalised(pseudo_random(size, hint.dtype) - 0.5)
    max_tolerance = jnp.where(jnp.any(hint != 0), WARM_TOLERANCE, COLD_TOLERANCE)

    def improve(estimate: _Estimate) -> _Estimate:
        # A full basis restarts from its best vector.
        full = estimate.run.length == capacity
        run = select(full, _begin(estimate.vector, capacity), estimate.run)
        run = _extend(operator, run, STRIDE)
        values, vector, residual = _ritz(run)
        enough = jnp.minimum((values[-1] - known) / GAP_PARTS, max_tolerance * run.scale)
        running = (residual > jnp.maximum(enough, 2 * eps * run.scale)) & ~run.invariant
        return _Estimate(run, vector, values[-1], residual, running, estimate.checks + 1)

    zero = jnp.zeros((), hint.dtype)
    end = loop(
        lambda estimate: estimate.running & (estimate.checks < MAX_CHECKS),
        improve,
        _Estimate(_begin(start, capacity), start, zero, zero, jnp.asarray(wanted), 0),
    )
    return end.vector, end.value, end.residual


def bound_top(operator: Operator, like: Array, seed: Array) -> tuple[Array, ...]:
    """A unit vector, its Rayleigh quotient, and a bound on how far the top value lies above that.

    The last Lanczos vector is p(A) v for the start v and p(t) = Π (t - ritz[j]) / coupling[j]. It
    has length 1, so p(λ) ≤ 1 / |c|, where c is the part of v along the top eigenvector. For v
    uniform on the sphere, |c| < FAILURE / √n with probability below FAILURE. And p rises beyond the
    Ritz values, so λ is below the point where p reaches √n / FAILURE.
    """
    size = len(like)
    capacity = min(LONG_RUN, size)
    start = jax.random.normal(jax.random.key(seed), (size,), like.dtype)
    run = _extend(operator, _begin(start, capacity), capacity)
    values, vector, _ = _ritz(run)
    taken = jnp.arange(capacity) < run.length
    depths = values[-1] - values[::-1]
    target = math.log(size**0.5 / FAILURE) + jnp.sum(jnp.where(taken, jnp.log(run.couplings), 0))
    # Margins in steps of 9%, from rounding to well beyond the operator's norm.
    margins = run.scale * epsilon(like) * 2 ** (jnp.arange(800, dtype=like.dtype) / 8)
    heights = jnp.sum(jnp.where(taken, jnp.log(margins[:, None] + depths), 0), axis=1)
    return vector, values[-1], jnp.min(jnp.where(heights >= target, margins, jnp.inf))
