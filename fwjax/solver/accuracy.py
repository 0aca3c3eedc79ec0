"""Evidence that f is at its minimum, for runs whose gap cannot show it.

The stopping rule asks for a gap that is small beside |min f|. That cannot be had in two cases.
Where the minimum is zero, no gap is small beside it: `is_about_zero` tests f itself. Where the set
is loose or a column is large, the rounding error of the gradient keeps the gap large even at the
optimum: `gap_beyond_rounding` takes that error out, one coordinate at a time.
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
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import Iterate
from fwjax.objectives.images import Image, along, loss_input
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Query

NOISE_SAMPLES = 6  # gradients from which their rounding error is estimated
LAST_DIGITS = 8  # each sample shrinks the entries of x by up to this many epsilons
MAX_PRODUCTS = 200  # with the Hessian, in the search for a flat valley
MAX_ORACLE_CALLS = 64  # in the search for a gradient that explains the gap


def rounding_of_value(model: Model, image: Image, value: Array, loss_grad: Array) -> Array:
    """The rounding error to expect in f."""
    return epsilon(value) * (abs(value) + dot(abs(loss_grad), abs(loss_input(image))))


def zero_level(
    problem: Problem,
    iterate: Iterate,
    loss_grad: Array,
    change: Image,
    share: Array,
    first_gap: Array,
) -> Array:
    """The size below which f counts as zero: what changing x by `share` of itself adds to f.

    The origin has no size to take a share of. If it is the minimiser, the level is `share`² of the
    first gap. `change` leads from x to the oracle's vertex.
    """
    model, image = problem.model, iterate.image
    # Shrinking x keeps it inside the usual domains of f, such as x ≥ 0.
    shrunk = model.evaluate(along(image, -share, image))[1]
    level = finite_or_zero(abs(share * dot(loss_grad - shrunk, loss_input(image))))

    has_origin = problem.domain._atoms().is_feasible(problem.layout.zeros())
    if has_origin is None:  # the set cannot tell, so x must be all but there
        here, far = (jnp.max(abs(loss_input(part))) for part in (image, change))
        has_origin = here <= 100 * share * far
    flat = when(
        has_origin, lambda _: jnp.all(model.evaluate(problem.zero_image())[1] == 0), has_origin
    )
    return jnp.where(flat, jnp.maximum(level, share**2 * first_gap), level)


def is_about_zero(
    model: Model, image: Image, change: Image, value: Array, gap: Array, level: Array
) -> Array:
    """Whether |f| is below `level`, and f is not merely passing through zero on its way down."""
    # At the present slope, a step of this size towards the oracle's vertex would gain 4 · level.
    size = jnp.minimum(safe_divide(4 * level, gap, 1), 1)
    slope = dot(model.evaluate(along(image, size, change))[1], loss_input(change))
    return (abs(value) < level) & ((size == 1) | (slope > -gap / 2))


class _Noise(NamedTuple):
    """f and its gradient, and how far they move when x changes in its last digits."""

    value: Array
    gradient: Array
    of_value: Array
    of_gradient: Array


def _sampled_noise(model: Model, x: Array) -> _Noise:
    def sample(count: Array, found: _Noise) -> _Noise:
        def shrunk(values: Array) -> Array:
            shares = pseudo_random(values.size, values.dtype, seed=count)
            return values * (1 - (count > 0) * LAST_DIGITS * epsilon(x) * shares)

        value, loss_grad = model.evaluate(model.image_of(shrunk(x)))
        gradient = model.gradient(shrunk(loss_grad))
        found = select(count == 0, found._replace(value=value, gradient=gradient), found)
        return found._replace(
            of_value=jnp.maximum(found.of_value, finite_or_zero(abs(value - found.value))),
            of_gradient=jnp.maximum(
                found.of_gradient, finite_or_zero(abs(gradient - found.gradient))
            ),
        )

    zero, zeros = jnp.zeros_like(x[0]), jnp.zeros_like(x)
    return repeat(jnp.int32(1 + NOISE_SAMPLES), sample, _Noise(zero, zeros, zero, zeros))


def is_optimal_to_rounding(
    problem: Problem, iterate: Iterate, step: Array, target: Array, newton_stalled: Array
) -> tuple[Array, Array]:
    """Whether only rounding keeps the gap above `target`; and the oracle calls that this took.

    Two things must hold. Some gradient within rounding error of ∇f(x) has a gap below the target.
    And errors of that size cannot hide a larger fall in f, as they can along a flat valley. If
    Newton steps have stalled they have searched such valleys already.
    """
    model, store, active = problem.model, problem.store, iterate.active
    x = store.point(active)
    noise = _sampled_noise(model, x)
    if isinstance(store, NumberedStore):
        gap, calls = _least_numbered_gap(store, active, noise), jnp.int32(0)
    else:
        gap, calls, active = _search_gradients(
            problem, active, step, noise.gradient, noise.of_gradient, target
        )
    # However flat the valley, this is the most that moving x by its own size could gain.
    hidden = jnp.where(
        newton_stalled & (noise.of_value <= 4 * target), 0, dot(noise.of_gradient, abs(x))
    )
    if model.facts.has_hessian:
        errors = jnp.where(x != 0, noise.of_gradient, 0)
        hidden = when(
            (gap <= target) & (hidden > target),
            lambda _: _newton_decrease(model, iterate.image, errors, target),
            hidden,
        )
    return (gap <= target) & (hidden <= target), calls, active


def _least_numbered_gap(store: NumberedStore, active: ActiveSet, noise: _Noise) -> Array:
    """Each score has an error of its own, so a large column's cannot hide a small one's slope."""
    scores, errors = store.numbering.scores(noise.gradient), noise.of_gradient
    errors = jnp.max(errors) * jnp.sqrt(store.numbering.curvatures(unit_scale(errors) ** 2))
    errors += epsilon(scores) * abs(scores)
    (least,) = fused_reduce(minima=(scores + errors,), axis=1)
    excess = jnp.maximum(scores - errors - least[:, None], 0)
    return fused_reduce(sums=(active.weights * excess,))[0]


class _ConjugateGradients(NamedTuple):
    residual: Array
    direction: Array
    squared_residual: Array
    decrease: Array
    count: Array


def _newton_decrease(model: Model, image: Image, errors: Array, target: Array) -> Array:
    """½ eᵀH⁻¹e over `errors` ≠ 0, for e of their sizes: the fall in f that such a slope brings.

    Conjugate gradients approach it from below, and stop once it exceeds `target`. They run in units
    of `errors`, which grow with the columns and so precondition H.
    """
    curvature, units = model.hessian(image).hvp, safe_divide(target, errors)

    def advance(state: _ConjugateGradients) -> _ConjugateGradients:
        change = model.image_of(units * state.direction, exact=False)
        response = curvature(change) / target
        size = safe_divide(state.squared_residual, dot(response, loss_input(change)), jnp.inf)
        residual = state.residual - size * units * model.gradient(response)
        squared = dot(residual, residual)
        direction = residual + squared / state.squared_residual * state.direction
        decrease = state.decrease + size * state.squared_residual / 2
        return _ConjugateGradients(residual, direction, squared, decrease, state.count + 1)

    def running(state: _ConjugateGradients) -> Array:
        return (
            (state.squared_residual > 1e-4) & (state.decrease <= 1) & (state.count < MAX_PRODUCTS)
        )

    slope = jnp.where(errors > 0, pseudo_random(errors.size, errors.dtype) - 0.5, 0)
    start = _ConjugateGradients(slope, slope, dot(slope, slope), 0 * target, jnp.int32(0))
    return target * loop(running, advance, start).decrease


class _GradientSearch(NamedTuple):
    gradient: Array
    gap: Array
    oracle_calls: Array
    running: Array
    active: ActiveSet


def _search_gradients(
    problem: Problem, active: ActiveSet, step: Array, gradient: Array, noise: Array, target: Array
) -> tuple[Array, Array]:
    """The relaxation method of Agmon and of Motzkin and Schoenberg, for ⟨g, x − v⟩ ≤ 0 at all v."""
    store, x = problem.store, problem.store.point(active)
    query = Query(None, step, jnp.bool_(True))
    # An oracle such as shortest paths may never have been meant for negative costs.
    low = jnp.where(jnp.all(gradient >= 0), jnp.maximum(gradient - noise, 0), gradient - noise)

    def relax(search: _GradientSearch) -> _GradientSearch:
        answer = store.call_oracle(search.active, problem.layout.unflatten(search.gradient), query)
        away = x - store.displacement(answer.active, one_hot(answer.vertex, active.weights))
        slope = dot(search.gradient, away)
        gap = jnp.where(jnp.any(search.gradient != 0), slope + answer.error, 0)
        spread = noise * away
        shift = slope * safe_divide(unit_scale(spread), dot(spread, unit_scale(spread))) * noise
        refuted = dot(gradient, away) - jnp.sum(abs(spread)) > target
        calls = search.oracle_calls + 1
        running = (gap > target) & ~refuted & (calls < MAX_ORACLE_CALLS)
        relaxed = jnp.clip(search.gradient - 1.5 * shift, low, gradient + noise)
        return _GradientSearch(relaxed, gap, calls, running, answer.active)

    # Inside the set the right gradient is zero, so begin with every entry that may be.
    first = jnp.where(abs(gradient) <= noise, 0, gradient)
    start = _GradientSearch(
        first, jnp.full_like(target, jnp.inf), jnp.int32(0), jnp.bool_(True), active
    )
    end = loop(lambda search: search.running, relax, start)
    return end.gap, end.oracle_calls, end.active
