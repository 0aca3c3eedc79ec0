"""Minimise f over a region by Newton steps, each guarded by a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, when
from fwjax._support.numerics import epsilon, finite_or_zero, safe_divide
from fwjax.active_set.base import ActiveSet, one_hot
from fwjax.methods.base import Gaps, View
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.subproblems import Subproblem
from fwjax.objectives.images import Image, along, loss_input
from fwjax.steps import Line, StepRule

STALE = 0.25  # a Hessian is used again while each step cuts the gap to this share


class Correction(NamedTuple):
    active: ActiveSet
    image: Image
    size: Array  # the largest step taken
    rule_memory: Array
    misled: Array  # the Hessian has just misled a step, so the next does without it
    finished: Array  # the search for the last Newton step kept within its budget


def _pairwise_shift(gaps: Gaps) -> Array:
    v, s = one_hot(gaps.toward, gaps.weights), one_hot(gaps.away, gaps.weights)
    pull, held = (jnp.sum(s * row, axis=1, keepdims=True) for row in (gaps.scores, gaps.weights))
    return (v - s) * held * safe_divide(pull, jnp.max(pull))


def correct(
    region: Subproblem,
    view: View,
    rule: StepRule,
    start: Correction,
    gaps: Gaps,
    aim: InnerTolerance,
) -> Correction:
    """Lower f until the Frank-Wolfe gap over the region meets the aim."""
    model = region.model
    if model.facts.quadratic:  # f is its own model, so the whole step is right
        hessian = region.hessian(start.image)
        shift, finished = region.newton(hessian, start.active, start.image, gaps, aim)
        shift = finite_or_zero(shift)

        def moved_by(size: Array) -> Correction:
            moved = region.moved(start.active, shift, size)
            size *= jnp.any(moved.weights != start.active.weights)
            return start._replace(active=moved, image=region.image(moved), size=size)

        def shortened(_: Correction) -> Correction:
            change = region.change(start.active, shift)
            curvature = model.hessian(start.image).curvature(change)
            return moved_by(jnp.clip(safe_divide(-jnp.sum(shift * gaps.scores), curvature), 0, 1))

        # Rounding can hide the curvature of an ill-conditioned f, and the step then overshoots.
        whole = moved_by(jnp.ones_like(view.value))
        rose = model.evaluate(whole.image)[0] > view.value
        return when(rose, shortened, whole)._replace(finished=finished)

    def hessian_at(now: Correction) -> tuple[Image, Array]:
        point = _with_finite_hessian(region, now)
        return point, region.hessian(point)

    def step(now: Correction, hessian: tuple | None, value: Array, gaps: Gaps) -> Correction:
        shift, newton = _pairwise_shift(gaps), jnp.bool_(False)
        finished = now.finished
        if hessian is not None:
            target = jnp.maximum(aim.needed, gaps.frank_wolfe / 100)
            point, matrix = hessian
            proposal, finished = region.newton(
                matrix, now.active, point, gaps, InnerTolerance(target)
            )
            newton = (jnp.sum(proposal * gaps.scores) < 0) & ~now.misled
            shift = jnp.where(newton, proposal, shift)
        size, memory = _searched(region, view, rule, now, value, gaps, shift, newton)
        moved = region.moved(now.active, shift, size)
        largest, misled = jnp.maximum(now.size, size), newton & (size < 0.01)
        return Correction(moved, region.image(moved), largest, memory, misled, finished)

    if region.most_newton_steps == 1:
        return step(start, hessian_at(start) if model.facts.has_hessian else None, view.value, gaps)

    def turn(carry: tuple) -> tuple:
        now, hessian, stale, value, gaps, count, _ = carry
        if model.facts.has_hessian:
            hessian = when(stale, lambda _: hessian_at(now), hessian)
        new = step(now, hessian, value, gaps)
        value, loss_grad = model.evaluate(new.image)
        fresh = Gaps.of(region.scores(loss_grad), new.active.weights)
        moving = jnp.any(new.active.weights != now.active.weights) | new.misled
        going = moving & (fresh.frank_wolfe > aim.needed) & (count < region.most_newton_steps)
        stale = fresh.frank_wolfe > STALE * gaps.frank_wolfe
        return new, hessian, stale, value, fresh, count + 1, going

    blank = None
    if model.facts.has_hessian:
        blank = start.image, jnp.zeros_like(jax.eval_shape(region.hessian, start.image))
    carry = (start, blank, jnp.bool_(True), view.value, gaps, 1, gaps.strong > 0)
    return loop(lambda carry: carry[-1], turn, carry)[0]


def _with_finite_hessian(region: Subproblem, now: Correction) -> Image:
    """The image of x or, if the Hessian there is not finite, of a point just inside the region.

    x^p has an infinite second derivative at zero for p < 2, and JAX gives NaN for a traced p = 1.
    """
    if region.model.facts.defined_everywhere:
        return now.image

    def inside(image: Image) -> Image:
        weights = now.active.weights
        to_centre = region.change(now.active, 1 / weights.shape[1] - weights)
        return along(image, epsilon(weights) ** 0.5, to_centre)

    return when(~region.model.hessian(now.image).is_finite(), inside, now.image)


def _searched(
    region: Subproblem,
    view: View,
    rule: StepRule,
    now: Correction,
    value: Array,
    gaps: Gaps,
    shift: Array,
    newton: Array,
) -> tuple[Array, Array]:
    """How far to go along `shift`, and the rule's memory."""
    model, one, change = region.model, jnp.ones_like(value), region.change(now.active, shift)

    def landing(size: Array) -> Image:
        return region.image(region.moved(now.active, shift, size))

    end = landing(one)
    line = Line(
        value=value,
        slope=jnp.sum(shift * gaps.scores),
        limit=one,
        step=view.step,
        gap=gaps.frank_wolfe,
        lower_bound=view.lower_bound,
        squared_length=lambda: jnp.sum(loss_input(change) ** 2),
        _model=model,
        _image=now.image,
        _change=change,
        _end=end,
        _recomputed=landing,
    )
    # Prefer the whole Newton step: only it sets weights exactly to zero.
    end_value, end_slope = line._evaluate(end)
    whole = newton & (abs(end_slope) < -line.slope / 2) & (end_value <= value + line._value_error())
    return when(~whole, lambda old: rule._safe_size(line, old[1]), (one, now.rule_memory))
