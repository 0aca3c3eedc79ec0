"""Convergence where rounding error keeps the gap large even at the optimum.

The gap multiplies the gradient's error by the width of the set, so a loose set or one large column
can make it any size. That alone must not excuse a poor answer: the error of a large column could
hide the true slope of a small one. So the error is measured, and taken out, for each coordinate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, repeat, select, when
from fwjax._support.numerics import (
    dot,
    epsilon,
    finite_or_zero,
    fused_reduce,
    pseudo_random,
    safe_divide,
    unit_scale,
)
from fwjax.active_set.base import ActiveSet, one_hot
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.sets.numbering import Numbering
from fwjax.solver.state import SolverState

NOISE_SAMPLES = 6  # gradients from which their rounding error is estimated
PERTURBATION = 8  # each sample shrinks the entries of x by up to this many epsilons
MAX_CG_ITERATIONS = 200  # in the search for a flat direction
MAX_ORACLE_CALLS = 64  # in the search for a gradient that has a small gap


class _Noise(NamedTuple):
    """f and its gradient, and how far they move when x changes in its last digits."""

    value: Array
    gradient: Array
    value_error: Array
    gradient_error: Array


def is_optimal_to_rounding(
    problem: Problem, state: SolverState, target: Array, newton_stalled: Array
) -> tuple[Array, Array]:
    """Whether only rounding keeps the gap above `target`; and the oracle calls that this took.

    Two things must hold. Some gradient within rounding error of ∇f(x) has a gap below the target.
    And a true slope as small as that error cannot lower f by more than the target, as it could
    along a direction in which f is nearly flat.
    """
    model, store, active = problem.model, problem.store, state.iterate.active
    x = store.point(active)
    noise = _sampled_noise(model, x)
    # Where the terms of Ax cancel, the last digits of x matter far more than those of the image. f
    # may then be zero but for rounding. Its error is scaled down to a perturbation of two epsilons.
    least_value = noise.value_error * (2 / PERTURBATION) ** 2
    is_zero = abs(state.value) <= least_value
    target = jnp.where(is_zero, jnp.maximum(target, least_value), target)
    # However flat f is, this is the most that moving x by its own size could gain.
    hidden_decrease = jnp.where(is_zero, 0, dot(noise.gradient_error, abs(x)))
    if store.numbering is None:
        gap, calls = _least_gap_by_oracle(problem, state, noise, target)
    else:
        gap, calls = _least_gap_by_scores(store.numbering, active, noise), jnp.int32(0)
        # Newton steps over all the vertices have tried the flat directions already. Their failure
        # counts if f is computed accurately enough to have shown a gain.
        has_been_tried = newton_stalled & (noise.value_error <= 4 * target)
        hidden_decrease = jnp.where(has_been_tried, 0, hidden_decrease)
    if model.facts.has_hessian:
        errors = jnp.where(x != 0, noise.gradient_error, 0)
        hidden_decrease = when(
            (gap <= target) & (hidden_decrease > target),
            lambda _: _newton_decrease(model, state.iterate.image, errors, target),
            hidden_decrease,
        )
    return (gap <= target) & (hidden_decrease <= target), calls


def _sampled_noise(model: Model, x: Array) -> _Noise:
    def add_sample(count: Array, noise: _Noise) -> _Noise:
        def perturbed(values: Array) -> Array:  # sample 0 is x itself
            shares = pseudo_random(values.size, values.dtype, seed=count)
            return values * (1 - (count > 0) * PERTURBATION * epsilon(x) * shares)

        value, loss_grad = model.evaluate(model.image_of(perturbed(x)))
        gradient = model.gradient(perturbed(loss_grad))
        noise = select(count == 0, noise._replace(value=value, gradient=gradient), noise)
        value_error = finite_or_zero(abs(value - noise.value))
        gradient_error = finite_or_zero(abs(gradient - noise.gradient))
        return noise._replace(
            value_error=jnp.maximum(noise.value_error, value_error),
            gradient_error=jnp.maximum(noise.gradient_error, gradient_error),
        )

    zero, zeros = jnp.zeros_like(x[0]), jnp.zeros_like(x)
    return repeat(jnp.int32(1 + NOISE_SAMPLES), add_sample, _Noise(zero, zeros, zero, zeros))


def _least_gap_by_scores(numbering: Numbering, active: ActiveSet, noise: _Noise) -> Array:
    """The least gap that the errors allow, where each vertex's score may be off by its own."""
    scores, errors = numbering.scores(noise.gradient), noise.gradient_error
    errors = jnp.max(errors) * jnp.sqrt(numbering.curvatures(unit_scale(errors) ** 2))
    errors += epsilon(scores) * abs(scores)
    (least,) = fused_reduce(minima=(scores + errors,), axis=1)
    excess = jnp.maximum(scores - errors - least[:, None], 0)
    return fused_reduce(sums=(active.weights * excess,))[0]


class _GradientSearch(NamedTuple):
    gradient: Array  # the next to try
    gap: Array  # of the last one
    oracle_calls: Array
    running: Array


def _least_gap_by_oracle(
    problem: Problem, state: SolverState, noise: _Noise, target: Array
) -> tuple[Array, Array]:
    """Search within the errors for a gradient g whose gap is below `target`; returns gap and calls.

    That is a system of linear inequalities, ⟨g, x − v⟩ ≤ 0 for all v, of which the oracle finds the
    most violated. See Motzkin and Schoenberg, "The Relaxation Method for Linear Inequalities".
    """
    store, active = problem.store, state.iterate.active
    x, gradient, errors = store.point(active), noise.gradient, noise.gradient_error
    query = Query(None, state.total_steps, jnp.bool_(True))
    # An oracle such as shortest paths may never have been meant for negative costs.
    lowest = jnp.where(jnp.all(gradient >= 0), jnp.maximum(gradient - errors, 0), gradient - errors)

    def relax(search: _GradientSearch) -> _GradientSearch:
        result = store.call_oracle(active, store.as_gradient(search.gradient), query)
        normal = x - store.displacement(result.active, one_hot(result.vertex, active.weights))
        violation = dot(search.gradient, normal)
        gap = jnp.where(jnp.any(search.gradient != 0), violation + result.error, 0)
        # Project on this inequality, in units of the errors, and go half as far again.
        scaled = errors * normal
        correction = safe_divide(unit_scale(scaled), dot(scaled, unit_scale(scaled))) * errors
        relaxed = jnp.clip(
            search.gradient - 1.5 * violation * correction, lowest, gradient + errors
        )
        is_hopeless = dot(gradient, normal) - jnp.sum(abs(scaled)) > target
        calls = search.oracle_calls + 1
        running = (gap > target) & ~is_hopeless & (calls < MAX_ORACLE_CALLS)
        return _GradientSearch(relaxed, gap, calls, running)

    # Inside the set the right gradient is zero, so begin with zero in every entry that allows it.
    first = jnp.where(abs(gradient) <= errors, 0, gradient)
    start = _GradientSearch(first, jnp.full_like(target, jnp.inf), jnp.int32(0), jnp.bool_(True))
    end = loop(lambda search: search.running, relax, start)
    return end.gap, end.oracle_calls


class _ConjugateGradients(NamedTuple):
    residual: Array
    direction: Array
    squared_residual: Array
    decrease: Array  # in units of the target
    products: Array


def _newton_decrease(model: Model, image: Image, errors: Array, target: Array) -> Array:
    """½ eᵀH⁻¹e: how far f could fall if its slope were a random vector e of the size of `errors`.

    Coordinates whose error is zero stay fixed. Conjugate gradients approach the value from below,
    and stop once it exceeds `target`. They run in units of the errors, which grow with the columns
    of the data and so precondition H.
    """
    hessian, units = model.hessian(image), safe_divide(target, errors)

    def iteration(last: _ConjugateGradients) -> _ConjugateGradients:
        change = model.image_of(units * last.direction, exact=False)
        hvp = units * model.gradient(hessian.hvp(change) / target)
        size = safe_divide(last.squared_residual, hessian.curvature(change) / target, jnp.inf)
        residual = last.residual - size * hvp
        squared = dot(residual, residual)
        direction = residual + squared / last.squared_residual * last.direction
        decrease = last.decrease + size * last.squared_residual / 2
        return _ConjugateGradients(residual, direction, squared, decrease, last.products + 1)

    def running(state: _ConjugateGradients) -> Array:
        undecided = (state.squared_residual > 1e-4) & (state.decrease <= 1)
        return undecided & (state.products < MAX_CG_ITERATIONS)

    slope = jnp.where(errors > 0, pseudo_random(errors.size, errors.dtype) - 0.5, 0)
    start = _ConjugateGradients(slope, slope, dot(slope, slope), 0 * target, jnp.int32(0))
    return target * loop(running, iteration, start).decrease
