"""A Newton step on x itself, for a set that can project in a diagonal metric.

Where the columns of the data differ by orders of magnitude, the oracle of a ball is dominated by
the large ones, and its dense atoms cannot resolve the others. A projected gradient step that is
scaled by the Hessian's diagonal does not depend on the units of the columns. The steps are
accelerated, and restarted as in O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient
Schemes".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import loop, repeat, select
from fwjax._support.layout import flatten
from fwjax._support.numerics import (
    epsilon,
    fused_reduce,
    norm,
    normalised,
    pseudo_random,
    safe_divide,
)
from fwjax.methods.corrective.newton import Correction
from fwjax.objectives.images import Image, value_error
from fwjax.problem import Problem
from fwjax.sets.base import Metric

MAX_ACCELERATED_STEPS = 10_000  # each takes one product with the Hessian
MAX_RESTARTS = 7  # each gains about a digit
SHORTEST_RUN = 8  # steps before the first restart
PLAIN_STEPS = 32  # at the end, to damp the rounding errors that the momentum has gathered
POWER_ITERATIONS = 16
MAX_HALVINGS = 20


def is_available(problem: Problem) -> bool:
    """Whether f has a Hessian, and the set a projection on the device."""
    # Thousands of projections are too many if each is a quadratic program on the host.
    zeros = problem.layout.zeros()
    if not problem.model.facts.has_hessian or problem.domain._projection(zeros).on_host:
        return False
    try:
        jax.eval_shape(problem.domain.project, zeros)
    except NotImplementedError:
        return False
    return True


def is_preconditioned(problem: Problem) -> bool:
    """Whether every factor of the set can project in the metric of the Hessian's diagonal."""
    factors = problem.domain._projection(problem.layout.zeros()).factors
    return all(metric != Metric.EUCLIDEAN for _, metric in factors)


def improve(problem: Problem, start: Correction) -> Correction:
    """Minimise the quadratic model of f over the set. The result becomes the only active atom."""
    model, layout = problem.model, problem.layout
    x, hessian = problem.store.point(start.active), model.hessian(start.image)
    value, loss_grad = model.evaluate(start.image)
    gradient, projection = model.gradient(loss_grad), problem.domain._projection(layout.zeros())

    def hvp(direction: Array) -> Array:
        return model.gradient(hessian.hvp(model.image_of(direction, exact=False)))

    steps = _step_sizes(hvp, hessian.equilibrated_diagonal(), x, gradient)
    parts = jnp.split(steps, np.cumsum([size for size, _ in projection.factors])[:-1])
    steps = jnp.concatenate(
        [
            jnp.full_like(own, own.min()) if metric == Metric.EUCLIDEAN else own
            for own, (_, metric) in zip(parts, projection.factors, strict=True)
        ]
    )

    def project(y: Array) -> Array:
        return flatten(projection.apply(*map(layout.unflatten, (y, x, steps))))

    target = _accelerated_gradient(hvp, project, steps, x, gradient)
    highest = value + 4 * value_error(start.image, value, loss_grad)
    end = _backtrack(problem, x, target, highest)
    active, feasible = problem.store.from_point(end.x)
    size = jnp.maximum(start.size, end.size * jnp.any(end.x != x))
    improved = start._replace(active=active, image=end.image, size=size)
    return select(feasible & end.accepted, improved, start)


def _step_sizes(hvp: Callable, diagonal: Array, x: Array, gradient: Array) -> Array:
    """1 / (L · diagonal), where L is the largest eigenvalue of the Hessian in that scaling."""
    scale = jnp.sqrt(safe_divide(1, diagonal))
    vector = repeat(
        POWER_ITERATIONS,
        lambda _, vector: scale * hvp(scale * normalised(vector)),
        pseudo_random(x.size, x.dtype) - 0.25 + jnp.zeros_like(x),
    )
    curvature = 1.1 * norm(vector) * diagonal
    # Where f is nearly linear, a step far longer than x would lose the digits of x.
    curvature = jnp.maximum(curvature, safe_divide(abs(gradient), jnp.max(abs(x))))
    eps, tiny = epsilon(x), jnp.finfo(x.dtype).tiny
    return 1 / jnp.maximum(curvature, jnp.maximum(jnp.max(curvature) * eps**4, tiny / eps))


class _Acceleration(NamedTuple):
    """Points are held as differences from x, which keeps the digits of steps far smaller than x."""

    current: Array
    previous: Array
    projected: Array  # x + current, as the projection returned it
    since_restart: Array
    restarts: Array
    products: Array
    first_length: Array  # squared, of the first projected gradient step
    accelerating: Array
    plain_steps: Array


def _accelerated_gradient(
    hvp: Callable, project: Callable, steps: Array, x: Array, gradient: Array
) -> Array:
    """The point x + d of the set that nearly minimises ⟨gradient, d⟩ + ½⟨d, hvp(d)⟩."""

    def iteration(state: _Acceleration) -> _Acceleration:
        momentum = state.accelerating * state.since_restart / (state.since_restart + 3)
        extrapolated = state.current + momentum * (state.current - state.previous)
        stepped = extrapolated - steps * (gradient + hvp(extrapolated))
        unprojected = x + stepped
        projected = project(unprojected)
        new = stepped + (projected - unprojected)
        # Restart once the momentum leads uphill. Rounding in the projection can make it seem so,
        # and so the least number of steps between two restarts doubles each time.
        move = new - extrapolated
        descent, length = fused_reduce(
            sums=(move / steps * (new - state.current), move / steps * move)
        )
        uphill = ~(descent > 0)
        restart = uphill & (state.since_restart >= SHORTEST_RUN << state.restarts)
        first_length = jnp.where(state.products == 0, length, state.first_length)
        unsolved = length > epsilon(x) ** 1.2 * first_length
        within_limits = (state.restarts < MAX_RESTARTS) & (state.products < MAX_ACCELERATED_STEPS)
        return _Acceleration(
            current=new,
            previous=state.current,
            projected=projected,
            since_restart=jnp.where(restart, 0, state.since_restart + 1),
            restarts=state.restarts + restart,
            products=state.products + 1,
            first_length=first_length,
            accelerating=state.accelerating & unsolved & within_limits,
            plain_steps=state.plain_steps + ~state.accelerating,
        )

    zeros, none = jnp.zeros_like(x), jnp.int32(0)
    start = _Acceleration(zeros, zeros, x, zeros[0], none, none, zeros[0], jnp.bool_(True), none)
    return loop(lambda state: state.plain_steps < PLAIN_STEPS, iteration, start).projected


class _Trial(NamedTuple):
    size: Array
    x: Array
    image: Image
    accepted: Array


def _backtrack(problem: Problem, x: Array, target: Array, highest: Array) -> _Trial:
    """Halve the step from x to `target` until f is at most `highest` and its gradient finite."""

    def halve(last: _Trial) -> _Trial:
        size = last.size / 2
        point = target + (1 - size) * (x - target)
        image = problem.model.image_of(point)
        value, loss_grad = problem.model.evaluate(image)
        return _Trial(size, point, image, (value <= highest) & jnp.all(jnp.isfinite(loss_grad)))

    start = _Trial(jnp.full_like(highest, 2), x, problem.zero_image(), jnp.bool_(False))
    return loop(lambda trial: ~trial.accepted & (trial.size > 0.5**MAX_HALVINGS), halve, start)
