"""How far f could still fall along a slope that is as small as the gradient's rounding error.

Such a slope is harmless where f curves steeply. But nearly collinear columns give f a direction
that is nearly flat, and along it a tiny slope g gains ½ gᵀH⁻¹g, which may be large. Conjugate
gradients estimate that gain from products with H. They see flat directions that the Gram matrix
of a corrective step loses to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, fused_reduce, safe_divide
from fwjax.methods.view import Iterate
from fwjax.problem import Problem
from fwjax.solver.noise import KEPT_SAMPLES, Noise

MAX_ITERATIONS = 200  # of conjugate gradients
COLLINEAR = 16  # columns that are independent only to so many epsilons count as collinear
LEAST_SLOPE = 1e-6  # in units of its error; so small a part may still lie along a flat direction
SAMPLE_MARGIN = 2  # multiplies a sample of the gradient's error, which may be small by chance
RELEASE = 10  # a vertex joins the face once its slope is so many times that left on the face


class _Estimate(NamedTuple):
    decrease: Array  # in units of the target
    sample: Array  # the next to try; after the last comes the computed slope
    running: Array


def flat_decrease(
    problem: Problem,
    iterate: Iterate,
    noise: Noise,
    unexplained: Array | None,
    newton_tried: Array,
    target: Array,
) -> Array:
    """The gain in f that rounding could hide, or a lower bound on it above `target`.

    The true slope is the computed one less its error, so the gain from each is estimated. The error
    is represented by samples, which are skipped if `newton_tried`. Independent errors of the same
    size would not do: the rounding of Ax moves the slopes of similar columns together, and so
    hardly at all along a flat direction.

    The computed slope is taken in the entries that are within their error. Where the face is not
    known, as for a buffer of atoms or a hull, it is the part of the gradient that is `unexplained`
    by a normal to the set.
    """
    model, hessian = problem.model, problem.model.hessian(iterate.image)
    coordinates = problem.geometry.coordinates(iterate.active, noise.gradient, noise.gradient_error)
    computed = noise.gradient if unexplained is None else unexplained
    # A quadratic is flat only where its columns are collinear. Another f may be flat at x and still
    # fall a long way, as a saturated logistic loss does.
    may_be_collinear = model.facts.quadratic | newton_tried
    flattest = may_be_collinear * (COLLINEAR * epsilon(target)) ** 2

    def estimate(last: _Estimate) -> _Estimate:
        is_computed = last.sample == KEPT_SAMPLES
        error = SAMPLE_MARGIN * noise.gradient_changes[last.sample % KEPT_SAMPLES]
        gradient = jnp.where(is_computed, computed, error)
        slope = coordinates.slopes(gradient)
        is_within_error = (abs(slope) <= coordinates.errors) | (unexplained is not None)
        may_move = jnp.where(is_computed, is_within_error, coordinates.on_face)
        errors = jnp.where(may_move, coordinates.errors, 0)
        # In units of the errors, which grow with the columns of the data, H is preconditioned.
        units = safe_divide(target, errors)

        def hvp(direction: Array) -> tuple[Array, Array]:
            change = model.image_of(coordinates.displacement(units * direction), exact=False)
            product = units * coordinates.slopes(model.gradient(hessian.hvp(change) / target))
            return product, hessian.curvature(change) / target

        gain = _newton_decrease(hvp, safe_divide(slope, errors), coordinates.on_face, flattest)
        return _Estimate(gain, last.sample + 1, (gain <= 1) & ~is_computed)

    first_sample = jnp.int32(KEPT_SAMPLES) * newton_tried
    start = _Estimate(jnp.zeros_like(target), first_sample, jnp.bool_(True))
    return target * loop(lambda last: last.running, estimate, start).decrease


class _ConjugateGradients(NamedTuple):
    slope: Array  # of the quadratic model at the present point, in all coordinates
    free: Array
    direction: Array  # the step goes against it
    squared_slope: Array  # in the free coordinates
    decrease: Array
    largest_curvature: Array
    iterations: Array
    running: Array


def _newton_decrease(hvp: Callable, slope: Array, free: Array, flattest: Array) -> Array:
    """½ slopeᵀH⁻¹slope over the `free` coordinates, or a lower bound above 1.

    `hvp(d)` gives Hd and dᵀHd. The first steps remove the error in the steep directions, and so
    reveal the sign of the slope at the vertices off the face. Those that lead downhill become free.

    A direction whose curvature is below `flattest` times the largest is put down to the rounding
    error of collinear data, and ends the search on its face.
    """
    least_squared_slope = LEAST_SLOPE**2

    def with_next_direction(last: _ConjugateGradients, is_stuck: Array) -> _ConjugateGradients:
        downhill = ~last.free & (last.slope < 0)
        on_face, off_face = fused_reduce(
            sums=[jnp.where(part, last.slope**2, 0) for part in (last.free, downhill)]
        )
        face_is_done = is_stuck | (on_face <= least_squared_slope)
        release = (off_face > least_squared_slope) & (
            face_is_done | (off_face > RELEASE**2 * on_face)
        )
        free = last.free | (release & downhill)
        momentum = jnp.where(release, 0, safe_divide(on_face, last.squared_slope))
        within_limits = (last.decrease <= 1) & (last.iterations < MAX_ITERATIONS)
        return last._replace(
            free=free,
            direction=jnp.where(free, last.slope, 0) + momentum * last.direction,
            squared_slope=on_face + release * off_face,
            running=(release | ~face_is_done) & within_limits,
        )

    def iteration(last: _ConjugateGradients) -> _ConjugateGradients:
        product, curvature = hvp(last.direction)
        unit_curvature = curvature / fused_reduce(sums=(last.direction**2,))[0]
        is_collinear = unit_curvature < flattest * last.largest_curvature
        size = jnp.where(is_collinear, 0, safe_divide(last.squared_slope, curvature, jnp.inf))
        moved = last._replace(
            slope=last.slope - size * product,
            decrease=last.decrease + size * last.squared_slope / 2,
            largest_curvature=jnp.maximum(last.largest_curvature, unit_curvature),
            iterations=last.iterations + 1,
        )
        return with_next_direction(moved, is_collinear)

    zeros, no = jnp.zeros_like(slope), jnp.bool_(False)
    start = _ConjugateGradients(slope, free, zeros, zeros[0], zeros[0], zeros[0], jnp.int32(0), no)
    return loop(lambda state: state.running, iteration, with_next_direction(start, no)).decrease
