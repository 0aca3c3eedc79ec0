"""Minimise a quadratic over a set that can project, however ill-conditioned its matrix is.

The set enters as a penalty on the distance to it, with multipliers. Newton's method minimises that
sum from the matrix and the projection's Jacobian, so the units of the variables do not matter.
Inside the set the first step is exact. See Zhao, Sun and Toh, "A Newton-CG Augmented Lagrangian
Method for Semidefinite Programming".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cholesky import solve_factored
from fwjax._support.control import loop, select, when
from fwjax._support.line_minimum import by_secants
from fwjax._support.numerics import dot, epsilon, finite_or_zero

MAX_VARIABLES = 400  # beyond this the Jacobian and its factorisation cost too much
MAX_ITERATIONS = 300
CENTRED = 0.1  # a round ends once a Newton step gains only this share of the penalty
FIRST_DAMPING = 1  # the ridge on Newton's equations, in units of their rounding error
GROWTH = 4  # of the penalty, after a round that has reduced the violation by less than its square


class _State(NamedTuple):
    shift: Array
    offset: Array  # the multipliers, divided by the penalty
    penalty: Array
    damping: Array
    violation: Array  # of the last round
    is_centred: Array  # `shift` minimises the penalised quadratic, so a round has ended
    best: Array  # the point of the set with the least value so far
    least: Array
    iterations: Array
    running: Array


def minimise_semismooth(
    matrix: Array, slopes: Array, x: Array, project: Callable, diagonal: Array, wanted: Array
) -> Array:
    """The point x + d of the set that minimises ⟨slopes, d⟩ + ½⟨d, matrix d⟩, if it is `wanted`.

    `diagonal` is that of the matrix, but positive. It sets the scale of each variable.
    """
    eps = epsilon(x)

    def highest_value(shift: Array) -> Array:
        """With its rounding error, so that a long step in a flat direction cannot win by chance."""
        return dot(slopes + dot(matrix, shift) / 2, shift) + eps * dot(diagonal * shift, shift)

    def iteration(old: _State) -> _State:
        point = x + old.shift
        projected = project(point + old.offset)
        excess = point + old.offset - projected
        violation, extent = jnp.max(abs(point - projected)), jnp.max(abs(projected))
        # The projection's rounding error follows the largest entry, and would swamp the others.
        is_inside = violation <= 16 * eps * extent
        feasible = jnp.where(is_inside & (projected != 0), point, projected)
        value = highest_value(feasible - x)
        is_stuck = (old.violation <= violation) & (violation <= eps**0.75 * extent)
        is_solved = old.is_centred & (is_inside | is_stuck)
        is_best = is_solved | (value < old.least)
        new = select(is_best, old._replace(best=feasible, least=value), old)

        def next_round(state: _State) -> _State:
            growth = jnp.where(GROWTH**2 * violation > state.violation, GROWTH, 1).astype(x.dtype)
            return state._replace(
                offset=excess / growth,
                penalty=state.penalty * growth,
                violation=violation,
                is_centred=jnp.bool_(False),
            )

        def newton_step(state: _State) -> _State:
            identity, penalty = jnp.eye(len(x), dtype=x.dtype), state.penalty
            normal = identity - finite_or_zero(jax.jacfwd(project)(point + state.offset))
            ridge = jnp.diag(state.damping * eps * (diagonal + penalty))
            factor = lax.linalg.cholesky(matrix + penalty * normal + ridge)
            gradient = slopes + dot(matrix, state.shift)
            direction = -solve_factored(factor, gradient + penalty * excess)
            has_failed, direction = ~jnp.all(jnp.isfinite(direction)), finite_or_zero(direction)
            slope, curvature = dot(gradient, direction), dot(dot(matrix, direction), direction)

            first_slope = slope + penalty * dot(excess, direction)

            def at(size: Array) -> tuple[Array, Array]:
                moved = point + state.offset + size * direction
                own = slope + size * curvature + penalty * dot(moved - project(moved), direction)
                return size, jnp.where(abs(own) < -CENTRED * first_slope, 0, own)  # near enough

            one = jnp.ones_like(slope)
            size = by_secants(at, first_slope, one, eps * one)
            enough = CENTRED * penalty * jnp.sum((point - projected) ** 2) + eps**0.5 * abs(value)
            return state._replace(
                shift=state.shift + size * direction,
                # The factorisation gives NaN if the ridge is too small, as where f is not convex.
                damping=jnp.where(has_failed, 8 * state.damping, state.damping),
                is_centred=~has_failed & ((-first_slope <= enough) | (size < eps**0.5)),
            )

        new = when(~old.is_centred, newton_step, select(old.is_centred, next_round(new), new))
        running = ~is_solved & (old.iterations < MAX_ITERATIONS)
        return new._replace(iterations=old.iterations + 1, running=running)

    zeros, infinity = jnp.zeros_like(x), jnp.full_like(x[0], jnp.inf)
    start = _State(
        shift=zeros,
        offset=zeros,
        penalty=jnp.min(diagonal),
        damping=jnp.full_like(infinity, FIRST_DAMPING),
        violation=infinity,
        is_centred=jnp.bool_(False),
        best=x,
        least=infinity,
        iterations=jnp.int32(0),
        running=wanted,
    )
    return loop(lambda state: state.running, iteration, start).best
