"""The Newton step of every geometry: minimise the model plus h, then search one line."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, rarely, when
from fwjax._support.numerics import epsilon
from fwjax._support.rare import Rare
from fwjax.geometry.gaps import Gaps
from fwjax.geometry.subproblems.base import (
    WHOLE,
    Corrected,
    CorrectiveState,
    KnownHessian,
    Point,
    Subproblem,
    is_acceptable,
)
from fwjax.objectives.images import Image, along, loss_input
from fwjax.steps import Line, StepRule

REUSE_HESSIAN = 0.25  # a Hessian is used again while each step reduces the gap to this share
SHORTEST_STEP = 0.01  # if the line search accepts less, the Hessian is of no use here


class Taken(NamedTuple):
    """What the steps so far have come to."""

    size: Array  # the largest
    rule_memory: Array
    has_descended: Array  # the model has once shown a way down


class _Reached(NamedTuple):
    point: Point
    state: CorrectiveState
    taken: Taken


class _Loop(NamedTuple):
    reached: _Reached
    gaps: Gaps
    hessian: KnownHessian
    is_stale: Array  # the Hessian is
    steps: Array
    running: Array


def minimise(subproblem: Subproblem, rule: StepRule, memory: Array) -> tuple[Corrected, Taken]:
    """Lower f until the gap over the subproblem meets its tolerance. `memory` is the rule's."""
    point, gaps, facts = subproblem.start, subproblem.gaps, subproblem.model.facts
    taken = Taken(jnp.zeros_like(point.value), memory, jnp.bool_(False))
    reached = _Reached(point, subproblem.site.state._replace(cache=None), taken)
    known, is_stale = subproblem.known_hessian()
    hessian = known or KnownHessian(point.image, None)

    def renewed(hessian: KnownHessian, point: Point, is_stale: Array | bool) -> KnownHessian:
        due = facts.has_hessian and is_stale
        return when(due, lambda _: _finite_hessian(subproblem, point), hessian)

    def iteration(old: _Loop) -> _Loop:
        hessian = renewed(old.hessian, old.reached.point, old.is_stale)
        new = _step(subproblem, rule, old.reached, old.gaps, hessian)
        gaps, steps = subproblem.gaps_at(new.point), old.steps + 1
        can_progress = _differ(old.reached.point, new.point) | new.state.newton_rejected
        running = (gaps.frank_wolfe > subproblem.tolerance.required) & can_progress
        is_stale = gaps.frank_wolfe > REUSE_HESSIAN * old.gaps.frank_wolfe
        return _Loop(new, gaps, hessian, is_stale, steps, running & (steps < subproblem.max_steps))

    if facts.quadratic or subproblem.max_steps == 1:  # a quadratic is its own model
        hessian = renewed(hessian, point, is_stale)
        reached = _step(subproblem, rule, reached, gaps, hessian)
    else:
        if known is None and facts.has_hessian:
            blank = jnp.zeros_like(jax.eval_shape(subproblem.hessian, point.image))
            hessian = hessian._replace(entries=blank)
        first = _Loop(reached, gaps, hessian, jnp.asarray(is_stale), jnp.int32(0), gaps.strong > 0)
        reached, _, hessian, *_ = loop(lambda state: state.running, iteration, first)
    return subproblem.corrected(reached.point, hessian, reached.state), reached.taken


def _step(
    subproblem: Subproblem, rule: StepRule, old: _Reached, gaps: Gaps, hessian: KnownHessian
) -> _Reached:
    site, facts, point = subproblem.site, subproblem.model.facts, old.point
    if not facts.has_hessian:
        return _searched(subproblem, rule, old, gaps, 0 * gaps.weights, jnp.bool_(False))

    # Minimise the model plus h.
    tolerance = subproblem.tolerance
    if not facts.quadratic:
        tolerance = site.forced(tolerance, gaps.frank_wolfe)
    shift, state = subproblem.minimise_model(point, gaps, hessian, tolerance)
    slope, slope_error = subproblem.slope(point, gaps, shift)
    descends = slope < slope_error
    is_trusted = descends & (subproblem.recovers_by_itself | ~old.state.newton_rejected)
    state = state._replace(newton_rejected=jnp.bool_(False), cache=None)
    start = _Reached(
        point, state, old.taken._replace(has_descended=old.taken.has_descended | descends)
    )

    # Take the whole step if that will do, and else search the line.
    whole = _moved(subproblem, start, shift, WHOLE)
    if not subproblem.has_line:
        return whole
    accepted = is_trusted & is_acceptable(point, whole.point, slope, slope_error)
    return rarely(
        Rare.SEARCH,
        site.stepping & ~accepted,
        lambda _: _searched(subproblem, rule, start, gaps, shift, is_trusted),
        whole,
        is_usual=not facts.quadratic,
    )


def _searched(
    subproblem: Subproblem,
    rule: StepRule,
    start: _Reached,
    gaps: Gaps,
    shift: Any,
    is_newton: Array,
) -> _Reached:
    """If the Newton step is of no use here, a first-order step still makes progress."""
    site, point = subproblem.site, start.point
    shift = subproblem.searchable(point, gaps, shift, is_newton)
    change, one = subproblem.change(point, shift), jnp.ones_like(point.value)

    def image_after(size: Array) -> Image:
        return subproblem.moved(point, shift, size)[1]

    is_guarded = not site.model.facts.defined_everywhere
    line = Line(
        value=point.value,
        slope=subproblem.slope(point, gaps, shift)[0],
        limit=one,
        step=site.step,
        gap=gaps.frank_wolfe,
        lower_bound=site.lower_bound,
        squared_length=lambda: jnp.sum(loss_input(change) ** 2),
        _model=site.model,
        _image=point.image,
        _change=change,
        _end=image_after(one) if is_guarded else None,
        _recomputed=image_after if is_guarded else None,
    )
    size, memory = rule._safe_size(line, start.taken.rule_memory)
    new = _moved(subproblem, start, shift, size)
    is_short = (size < SHORTEST_STEP) | ~_differ(point, new.point)
    rejected = is_short & (is_newton | subproblem.recovers_by_itself)
    return new._replace(
        state=new.state._replace(newton_rejected=rejected),
        taken=new.taken._replace(rule_memory=memory),
    )


def _moved(subproblem: Subproblem, start: _Reached, shift: Any, size: Any) -> _Reached:
    variables, image = subproblem.moved(start.point, shift, size)
    point = Point(variables, image, *subproblem.model.evaluate(image))
    size = jnp.maximum(start.taken.size, size * _differ(start.point, point))
    return start._replace(point=point, taken=start.taken._replace(size=size))


def _differ(one: Point, other: Point) -> Array:
    return jnp.any(jax.tree.leaves(one.variables)[0] != jax.tree.leaves(other.variables)[0])


def _finite_hessian(subproblem: Subproblem, point: Point) -> KnownHessian:
    """The Hessian at x or, if that is not finite, at a point just inside the set.

    x^p has an infinite second derivative at zero for p < 2, and JAX gives NaN for a traced p = 1.
    """
    model, image = subproblem.model, point.image

    def just_inside(image: Image) -> Image:
        inwards = subproblem.inwards(point)
        return image if inwards is None else along(image, epsilon(point.value) ** 0.5, inwards)

    if not model.facts.defined_everywhere:
        image = when(~model.hessian(image).is_finite(), just_inside, image)
    return KnownHessian(image, subproblem.hessian(image))
