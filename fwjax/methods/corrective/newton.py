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


class _Run(NamedTuple):
    point: Point
    gaps: Gaps
    hessian: KnownHessian
    is_stale: Array | bool  # the Hessian is
    state: CorrectiveState
    taken: Taken
    steps: Array
    running: Array


def minimise(subproblem: Subproblem, rule: StepRule, memory: Array) -> tuple[Corrected, Taken]:
    """Lower f until the gap over the subproblem meets its tolerance. `memory` is the rule's."""
    point, gaps, facts = subproblem.start, subproblem.gaps, subproblem.model.facts
    hessian, is_stale = subproblem.known_hessian()
    if hessian is None:
        hessian = KnownHessian(point.image, None)
    taken = Taken(jnp.zeros_like(point.value), memory, jnp.bool_(False))
    state = subproblem.site.state._replace(cache=None)
    run = _Run(point, gaps, hessian, is_stale, state, taken, jnp.int32(0), gaps.strong > 0)

    def iteration(old: _Run) -> _Run:
        new = _step(subproblem, rule, old)
        gaps = subproblem.gaps_at(new.point)
        can_progress = _differ(old.point, new.point) | new.state.newton_rejected
        running = (gaps.frank_wolfe > subproblem.tolerance.required) & can_progress
        return new._replace(
            gaps=gaps,
            is_stale=gaps.frank_wolfe > REUSE_HESSIAN * old.gaps.frank_wolfe,
            steps=old.steps + 1,
            running=running & (old.steps + 1 < subproblem.max_steps),
        )

    if facts.quadratic or subproblem.max_steps == 1:  # a quadratic is its own model
        run = _step(subproblem, rule, run)
    else:
        if hessian.entries is None and facts.has_hessian:
            blank = jnp.zeros_like(jax.eval_shape(subproblem.hessian, point.image))
            run = run._replace(hessian=hessian._replace(entries=blank))
        run = loop(lambda own: own.running, iteration, run._replace(is_stale=jnp.asarray(is_stale)))
    return subproblem.corrected(run.point, run.hessian, run.state), run.taken


def _step(subproblem: Subproblem, rule: StepRule, run: _Run) -> _Run:
    site, model, point, gaps = subproblem.site, subproblem.model, run.point, run.gaps
    if not model.facts.has_hessian:
        return _searched(subproblem, rule, run, jnp.zeros_like(gaps.weights), jnp.bool_(False))

    # Minimise the model plus h.
    hessian = when(run.is_stale, lambda _: _finite_hessian(subproblem, point), run.hessian)
    tolerance = subproblem.tolerance
    if not model.facts.quadratic:
        tolerance = site.forced(tolerance, gaps.frank_wolfe)
    shift, state = subproblem.minimise_model(point, gaps, hessian, tolerance)
    slope, slope_error = subproblem.slope(point, gaps, shift)
    descends = slope < slope_error
    is_trusted = descends & (subproblem.has_wary_model | ~run.state.newton_rejected)
    taken = run.taken._replace(has_descended=run.taken.has_descended | descends)
    state = state._replace(newton_rejected=jnp.bool_(False), cache=None)
    run = run._replace(hessian=hessian, state=state, taken=taken)

    # Take the whole step if that will do, and else search the line.
    whole = _moved(subproblem, run, shift, WHOLE)
    if not subproblem.has_line:
        return whole
    accepted = is_trusted & is_acceptable(point, whole.point, slope, slope_error)
    return rarely(
        Rare.SEARCH,
        site.stepping & ~accepted,
        lambda _: _searched(subproblem, rule, run, shift, is_trusted),
        whole,
        is_usual=not model.facts.quadratic,
    )


def _searched(
    subproblem: Subproblem, rule: StepRule, run: _Run, shift: Any, is_newton: Array
) -> _Run:
    """If the Newton step is of no use here, a first-order step still makes progress."""
    site, point, gaps = subproblem.site, run.point, run.gaps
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
    size, memory = rule._safe_size(line, run.taken.rule_memory)
    new = _moved(subproblem, run, shift, size)
    is_short = (size < SHORTEST_STEP) | ~_differ(point, new.point)
    rejected = is_short & (is_newton | subproblem.has_wary_model)
    return new._replace(
        state=new.state._replace(newton_rejected=rejected),
        taken=new.taken._replace(rule_memory=memory),
    )


def _moved(subproblem: Subproblem, run: _Run, shift: Any, size: Any) -> _Run:
    variables, image = subproblem.moved(run.point, shift, size)
    point = Point(variables, image, *subproblem.model.evaluate(image))
    size = jnp.maximum(run.taken.size, size * _differ(run.point, point))
    return run._replace(point=point, taken=run.taken._replace(size=size))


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
