"""Convergence where rounding error keeps the gap large even at the optimum.

The gap multiplies the gradient's error by the width of the set, so a loose set or one large column
can make it any size. That alone must not excuse a poor answer: the error of a large column could
hide the true slope of a small one. So the error is measured, and taken out, for each coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, repeat, select, when
from fwjax._support.numerics import (
    argmin,
    dot,
    epsilon,
    finite_or_zero,
    fused_reduce,
    pseudo_random,
    safe_divide,
    unit_scale,
)
from fwjax.active_set.base import ActiveSet, Store, one_hot
from fwjax.active_set.buffer import BufferStore
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.sets.numbering import Numbering
from fwjax.solver.state import SolverState

NOISE_SAMPLES = 6  # gradients from which their rounding error is estimated
PERTURBATION = 8  # each sample shrinks the entries of x by up to this many epsilons
MAX_CG_ITERATIONS = 200  # in the search for a flat direction
COLLINEAR = 16  # columns that are independent only to so many epsilons count as collinear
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
    if store.numbering is None:
        gap, calls = _least_gap_by_oracle(problem, state, noise, target)
    else:
        gap, calls = _least_gap_by_scores(store.numbering, active, noise), jnp.int32(0)
    # However flat f is, this is the most that moving x by its own size could gain.
    hidden_decrease = jnp.where(is_zero, 0, dot(noise.gradient_error, abs(x)))
    if model.facts.has_hessian:
        # Newton steps over all the vertices have tried the flat directions already. Their failure
        # counts if f is computed accurately enough to have shown a gain.
        tried = newton_stalled & (store.numbering is not None) & (noise.value_error <= 4 * target)
        hidden_decrease = when(
            (gap <= target) & (hidden_decrease > target),
            lambda _: _hidden_decrease(
                model, state.iterate.image, _face(store, active, noise), noise, tried, target
            ),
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


def _score_errors(numbering: Numbering, noise: _Noise) -> Array:
    errors = noise.gradient_error
    errors = jnp.max(errors) * jnp.sqrt(numbering.curvatures(unit_scale(errors) ** 2))
    return errors + epsilon(errors) * abs(numbering.scores(noise.gradient))


def _least_gap_by_scores(numbering: Numbering, active: ActiveSet, noise: _Noise) -> Array:
    """The least gap that the errors allow, where each vertex's score may be off by its own."""
    scores, errors = numbering.scores(noise.gradient), _score_errors(numbering, noise)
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
    assert isinstance(store, BufferStore)
    x, gradient, errors = store.point(active), noise.gradient, noise.gradient_error
    query = Query(None, state.total_steps, jnp.bool_(True))
    # An oracle such as shortest paths may never have been meant for negative costs.
    lowest = jnp.where(jnp.all(gradient >= 0), jnp.maximum(gradient - errors, 0), gradient - errors)

    def relax(search: _GradientSearch) -> _GradientSearch:
        vertex, oracle_error = store.best_point(active, search.gradient, query)
        normal = x - vertex
        violation = dot(search.gradient, normal)
        gap = jnp.where(jnp.any(search.gradient != 0), violation + oracle_error, 0)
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


class _Face(NamedTuple):
    """Coordinates on the face of the set in which x lies."""

    displacement: Callable[[Array], Array]  # how x moves when they move
    slopes: Callable[[Array], Array]  # the derivatives along them, from a gradient in x
    errors: Array  # of those derivatives; zero for a coordinate that must stay fixed


def _face(store: Store, active: ActiveSet, noise: _Noise) -> _Face:
    """The weights of the active vertices, if they are numbered; else the non-zero entries of x."""
    numbering = store.numbering
    if numbering is None:
        errors = jnp.where(store.point(active) != 0, noise.gradient_error, 0)
        return _Face(lambda shift: shift, lambda gradient: gradient, errors)

    # Each block's weights sum to one, so the weight with the most accurate score is eliminated.
    errors, is_active = _score_errors(numbering, noise), active.weights > 0
    pivot = one_hot(argmin(jnp.where(is_active, errors, jnp.inf)), errors)

    def displacement(shift: Array) -> Array:
        shift = shift.reshape(pivot.shape)
        return numbering.displacement(shift - pivot * jnp.sum(shift, axis=1, keepdims=True))

    def slopes(gradient: Array) -> Array:
        scores = numbering.scores(gradient)
        return (scores - jnp.sum(pivot * scores, axis=1, keepdims=True)).ravel()

    errors += jnp.sum(pivot * errors, axis=1, keepdims=True)
    return _Face(displacement, slopes, jnp.where(is_active & (pivot == 0), errors, 0).ravel())


def _hidden_decrease(
    model: Model, image: Image, face: _Face, noise: _Noise, newton_tried: Array, target: Array
) -> Array:
    """How far f could fall on the `face`, along a slope that was put down to rounding.

    In general that slope is taken to be a random vector of the size of the errors. This is
    pessimistic, as most of the error lies in the steep directions. So after Newton steps have
    stalled, it is the computed slope in the entries that are within their error. Those steps may
    have missed a flat direction, which a Gram matrix loses to rounding and products do not.
    """
    shares = pseudo_random(noise.gradient.size, noise.gradient.dtype) - 0.5
    slope = face.slopes(jnp.where(newton_tried, noise.gradient, shares * noise.gradient_error))
    errors = jnp.where((abs(slope) <= face.errors) | ~newton_tried, face.errors, 0)
    # In units of the errors, which grow with the columns of the data, H is preconditioned.
    hessian, units = model.hessian(image), safe_divide(target, errors)

    def hvp(direction: Array) -> tuple[Array, Array]:
        change = model.image_of(face.displacement(units * direction), exact=False)
        product = units * face.slopes(model.gradient(hessian.hvp(change) / target))
        return product, hessian.curvature(change) / target

    return target * _newton_decrease(hvp, safe_divide(slope, errors), newton_tried)


class _ConjugateGradients(NamedTuple):
    residual: Array
    direction: Array
    squared_residual: Array
    decrease: Array
    largest_curvature: Array
    iterations: Array
    running: Array


def _newton_decrease(hvp: Callable, slope: Array, is_computed: Array) -> Array:
    """½ slopeᵀH⁻¹slope, or a lower bound above 1. `hvp(d)` gives Hd and dᵀHd.

    Conjugate gradients approach the value from below. A slope that `is_computed`, and not random,
    may have only a tiny part along the flat directions, so they run further for it. But they stop
    at a direction so flat that its curvature is the rounding error of collinear data.
    """
    least_residual = jnp.where(is_computed, 1e-12, 1e-4)
    flattest = (COLLINEAR * epsilon(slope)) ** 2

    def iteration(last: _ConjugateGradients) -> _ConjugateGradients:
        product, curvature = hvp(last.direction)
        unit_curvature = curvature / dot(last.direction, last.direction)
        is_collinear = is_computed & (unit_curvature < flattest * last.largest_curvature)
        size = jnp.where(is_collinear, 0, safe_divide(last.squared_residual, curvature, jnp.inf))
        residual = last.residual - size * product
        squared, decrease = (
            dot(residual, residual),
            last.decrease + size * last.squared_residual / 2,
        )
        undecided = (squared > least_residual) & (decrease <= 1) & ~is_collinear
        return _ConjugateGradients(
            residual=residual,
            direction=residual + squared / last.squared_residual * last.direction,
            squared_residual=squared,
            decrease=decrease,
            largest_curvature=jnp.maximum(last.largest_curvature, unit_curvature),
            iterations=last.iterations + 1,
            running=undecided & (last.iterations + 1 < MAX_CG_ITERATIONS),
        )

    squared, zero = dot(slope, slope), jnp.zeros_like(slope[0])
    start = _ConjugateGradients(
        slope, slope, squared, zero, zero, jnp.int32(0), squared > least_residual
    )
    return loop(lambda state: state.running, iteration, start).decrease
