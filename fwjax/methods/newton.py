"""Minimise f over a region by Newton steps, each guarded by a line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import ActiveSet, one_hot
from fwjax.methods.active_face import best_shift
from fwjax.methods.base import Gaps, View
from fwjax.methods.regions import Region
from fwjax.numerics import ratio, when
from fwjax.objectives.models import Image
from fwjax.steps import Line, StepRule


class Correction(NamedTuple):
    active: ActiveSet
    image: Image
    size: Array  # the largest step taken
    rule_memory: Array
    distrust: Array  # 1 if the Hessian has just misled a step, so the next does without it


def _pairwise_shift(gaps: Gaps, weights: Array) -> Array:
    v, s = one_hot(gaps.toward, weights), one_hot(gaps.away, weights)
    pull = jnp.sum(s * gaps.scores, axis=1, keepdims=True)
    return (v - s) * jnp.sum(s * weights, axis=1, keepdims=True) * ratio(pull, jnp.max(pull))


def correct(
    region: Region, view: View, rule: StepRule, active: ActiveSet, scores: Array, tolerance: Array
) -> Correction:
    """Lower f until the Frank-Wolfe gap over the region is at most `tolerance`."""
    model = region.model

    def step(now: Correction, value: Array, gaps: Gaps) -> Correction:
        weights = now.active.weights
        shift, newton = _pairwise_shift(gaps, weights), jnp.bool_(False)
        if model.has_hessian:
            unit = gaps.strong  # keeps squares in range at any scale
            hessian = region.hessian(now.active, now.image, unit)
            target = (
                tolerance if model.quadratic else jnp.maximum(tolerance, gaps.frank_wolfe / 100)
            )
            proposal = best_shift(hessian, weights, gaps.scores / unit, target / unit / 2)
            newton = (jnp.sum(proposal * gaps.scores) < 0) & (now.distrust == 0)
            shift = jnp.where(newton, proposal, shift)

        one, change = jnp.ones_like(value), region.change(now.active, shift)
        line = Line(
            value=value,
            slope=jnp.sum(shift * gaps.scores),
            limit=one,
            step=view.step,
            gap=gaps.frank_wolfe,
            lower_bound=view.lower_bound,
            squared_length=lambda: jnp.sum(model.primal(change) ** 2),
            _model=model,
            _image=now.image,
            _change=change,
            _end=None if model.cached else region.image(region.moved(now.active, shift, one)),
        )
        # Prefer the whole Newton step: only it sets weights exactly to zero.
        end_value, end_slope = line.at(one)
        whole = (
            newton & (abs(end_slope) < -line.slope / 2) & (end_value <= value + line._allowance())
        )
        size, memory = when(
            ~whole, lambda old: rule._safe_size(line, old[1]), (one, now.rule_memory)
        )
        moved = region.moved(now.active, shift, size)
        distrust = (newton & (size < 0.01)).astype(value.dtype)
        return Correction(moved, region.image(moved), jnp.maximum(now.size, size), memory, distrust)

    def turn(carry: tuple) -> tuple:
        now, value, gaps, count, _ = carry
        new = step(now, value, gaps)
        value, dual = model.evaluate(new.image)
        fresh = Gaps.of(region.scores(dual), new.active.weights)
        moving = jnp.any(new.active.weights != now.active.weights) | (new.distrust > 0)
        going = moving & (fresh.frank_wolfe > tolerance) & (count < region.most_newton_steps)
        return new, value, fresh, count + 1, going

    iterate, gaps = view.iterate, Gaps.of(scores, active.weights)
    zero = jnp.zeros_like(view.value)
    start = Correction(active, iterate.image, zero, iterate.rule_memory, iterate.method_memory)
    if region.most_newton_steps == 1 or model.quadratic:
        return step(start, view.value, gaps)
    carry = (start, view.value, gaps, 1, gaps.strong > 0)
    return lax.while_loop(lambda carry: carry[-1], turn, carry)[0]
