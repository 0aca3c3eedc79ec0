"""Minimise f over a subproblem's weights by Newton steps, each guarded by a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, when
from fwjax._support.numerics import epsilon, finite_or_zero, safe_divide
from fwjax.active_set.base import ActiveSet, one_hot
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.ridge import minimise_with_ridge
from fwjax.methods.corrective.subproblems import KnownGram, RefinedColumns, Subproblem, WithGram
from fwjax.methods.gaps import Gaps
from fwjax.methods.view import View
from fwjax.objectives.images import Image, along, loss_input
from fwjax.steps import Line, StepRule

REUSE_HESSIAN = 0.25  # a Hessian is used again while each step reduces the gap to this share
FORCING_TERM = 0.01  # a Newton solve need only reduce the gap of the quadratic model to this share
SHORTEST_NEWTON_STEP = 0.01  # if the line search accepts less, the Hessian is of no use here


class Correction(NamedTuple):
    """The point that a corrective step has reached."""

    active: ActiveSet
    image: Image
    size: Array  # the largest step so far
    rule_memory: Array
    newton_rejected: Array  # the last Newton step failed, so the next is a more cautious one
    within_budget: Array  # the last Newton solve ended before it ran out of products


class KnownHessian(NamedTuple):
    image: Image  # of the point at which it was taken
    entries: Array  # the Gram matrix, or only its diagonal


class _NewtonLoop(NamedTuple):
    correction: Correction
    value: Array
    gaps: Gaps
    hessian: KnownHessian | None
    hessian_is_stale: Array
    steps: Array
    running: Array


def forced(tolerance: InnerTolerance, gap: Array, view: View) -> InnerTolerance:
    """The tolerance for an inexact model. The next step would undo any finer work.

    That is not so once the run makes no progress, as the gap may then hide the slopes that matter.
    """
    enough = FORCING_TERM * gap * (view.idle_steps == 0)
    return InnerTolerance(jnp.maximum(tolerance.required, enough))


def correct(
    subproblem: Subproblem,
    view: View,
    rule: StepRule,
    start: Correction,
    gaps: Gaps,
    tolerance: InnerTolerance,
    known: KnownHessian | None = None,
    is_stale: Array | bool = True,
) -> tuple[Correction, KnownHessian | None]:
    """Lower f until the Frank-Wolfe gap over the subproblem's atoms meets the tolerance.

    A `known` Hessian serves first, unless it `is_stale`. The last Hessian is returned too.
    """
    model = subproblem.model
    if model.facts.quadratic:
        known = when(is_stale, lambda _: _finite_hessian(subproblem, start), known)
        assert known is not None
        return _quadratic_step(subproblem, known.entries, view, start, gaps, tolerance), known

    def step(
        point: Correction, hessian: KnownHessian | None, value: Array, gaps: Gaps
    ) -> Correction:
        shift, is_newton, within_budget = (
            _pairwise_shift(gaps),
            jnp.bool_(False),
            point.within_budget,
        )
        if hessian is not None:
            inner = forced(tolerance, gaps.frank_wolfe, view)
            newton_shift, within_budget = subproblem.newton_shift(
                hessian.entries, point.active, hessian.image, gaps, inner
            )
            is_newton = (jnp.sum(newton_shift * gaps.scores) < 0) & ~point.newton_rejected
            shift = jnp.where(is_newton, newton_shift, shift)
        line = _line(subproblem, view, point, value, gaps, shift)
        size, rule_memory = step_size(line, rule, point.rule_memory, is_newton)
        active = subproblem.moved(point.active, shift, size)
        return Correction(
            active=active,
            image=subproblem.image(active),
            size=jnp.maximum(point.size, size),
            rule_memory=rule_memory,
            newton_rejected=is_newton & (size < SHORTEST_NEWTON_STEP),
            within_budget=within_budget,
        )

    if subproblem.max_newton_steps == 1:
        hessian = _finite_hessian(subproblem, start) if model.facts.has_hessian else None
        return step(start, hessian, view.value, gaps), hessian

    def iteration(state: _NewtonLoop) -> _NewtonLoop:
        old, hessian = state.correction, state.hessian
        if hessian is not None:
            hessian = when(
                state.hessian_is_stale, lambda _: _finite_hessian(subproblem, old), hessian
            )
        new = step(old, hessian, state.value, state.gaps)
        value, loss_grad = model.evaluate(new.image)
        gaps = Gaps.of(subproblem.scores(loss_grad), new.active.weights)
        can_progress = jnp.any(new.active.weights != old.active.weights) | new.newton_rejected
        unfinished = (gaps.frank_wolfe > tolerance.required) & can_progress
        return _NewtonLoop(
            correction=new,
            value=value,
            gaps=gaps,
            hessian=hessian,
            hessian_is_stale=gaps.frank_wolfe > REUSE_HESSIAN * state.gaps.frank_wolfe,
            steps=state.steps + 1,
            running=unfinished & (state.steps + 1 < subproblem.max_newton_steps),
        )

    if known is None and model.facts.has_hessian:
        entries = jnp.zeros_like(jax.eval_shape(subproblem.hessian, start.image))
        known = KnownHessian(start.image, entries)
    first = _NewtonLoop(
        start, view.value, gaps, known, jnp.asarray(is_stale), jnp.int32(0), gaps.strong > 0
    )
    end = loop(lambda state: state.running, iteration, first)
    return end.correction, end.hessian


def _quadratic_step(
    subproblem: Subproblem,
    hessian: Array,
    view: View,
    start: Correction,
    gaps: Gaps,
    tolerance: InnerTolerance,
) -> Correction:
    """A quadratic is its own Newton model, so one whole step solves the subproblem."""
    model, value = subproblem.model, view.value
    # Refined columns and a buffer of atoms have other remedies: `square_root.py`, `buffered.py`.
    takes_ridge = isinstance(subproblem, WithGram) and not isinstance(subproblem, RefinedColumns)
    if takes_ridge and view.problem.store.numbering:
        shift = minimise_with_ridge(
            hessian,
            start.active.weights[0],
            gaps.scores[0],
            tolerance,
            needs_ridge=start.newton_rejected & view.stepping,
            may_be_shared=isinstance(subproblem, KnownGram),
        )[None]
        within_budget = jnp.bool_(True)
    else:
        shift, within_budget = subproblem.newton_shift(
            hessian, start.active, start.image, gaps, tolerance
        )
    shift = finite_or_zero(shift)

    def moved_by(size: Array) -> Correction:
        active = subproblem.moved(start.active, shift, size)
        size *= jnp.any(active.weights != start.active.weights)
        return start._replace(active=active, image=subproblem.image(active), size=size)

    def with_exact_search(_: Correction) -> Correction:
        curvature = model.hessian(start.image).curvature(subproblem.change(start.active, shift))
        # The shift sums to zero only up to rounding, and one large column can raise all the scores
        # far above their differences. So they are measured from their mean.
        mean = jnp.sum(gaps.weights * gaps.scores, axis=1, keepdims=True)
        slope = jnp.sum(shift * (gaps.scores - mean))
        return moved_by(jnp.clip(safe_divide(-slope, curvature), 0, 1))

    # Rounding can hide the curvature of an ill-conditioned f, and the whole step then overshoots.
    whole = moved_by(jnp.ones_like(value))
    overshot = model.evaluate(whole.image)[0] > value
    end = when(overshot, with_exact_search, whole)
    rejected = end.size < SHORTEST_NEWTON_STEP
    return end._replace(newton_rejected=rejected, within_budget=within_budget)


def _pairwise_shift(gaps: Gaps) -> Array:
    """In each block, move weight from the away vertex to the best, in proportion to their gap."""
    v, s = one_hot(gaps.toward, gaps.weights), one_hot(gaps.away, gaps.weights)
    gap, weight = (jnp.sum(s * row, axis=1, keepdims=True) for row in (gaps.scores, gaps.weights))
    return (v - s) * weight * safe_divide(gap, jnp.max(gap))


def _finite_hessian(subproblem: Subproblem, point: Correction) -> KnownHessian:
    """The Hessian at x or, if that is not finite, at a point just inside the atoms' hull.

    x^p has an infinite second derivative at zero for p < 2, and JAX gives NaN for a traced p = 1.
    """
    model, image, weights = subproblem.model, point.image, point.active.weights

    def just_inside(image: Image) -> Image:
        to_centre = subproblem.change(point.active, 1 / weights.shape[1] - weights)
        return along(image, epsilon(weights) ** 0.5, to_centre)

    if not model.facts.defined_everywhere:
        image = when(~model.hessian(image).is_finite(), just_inside, image)
    return KnownHessian(image, subproblem.hessian(image))


def _line(
    subproblem: Subproblem, view: View, point: Correction, value: Array, gaps: Gaps, shift: Array
) -> Line:
    """f along `shift`, for steps between 0 and 1."""
    one, change = jnp.ones_like(value), subproblem.change(point.active, shift)

    def image_after(size: Array) -> Image:
        return subproblem.image(subproblem.moved(point.active, shift, size))

    return Line(
        value=value,
        slope=jnp.sum(shift * gaps.scores),
        limit=one,
        step=view.step,
        gap=gaps.frank_wolfe,
        lower_bound=view.lower_bound,
        squared_length=lambda: jnp.sum(loss_input(change) ** 2),
        _model=subproblem.model,
        _image=point.image,
        _change=change,
        _end=image_after(one),
        _recomputed=image_after,
    )


def step_size(line: Line, rule: StepRule, memory: Array, is_newton: Array) -> tuple[Array, Array]:
    """The step size and the rule's memory.

    A whole Newton step is preferred, as only that sets weights exactly to zero. It is taken if f
    has not risen and the slope has halved, which is the strong Wolfe condition.
    """
    value, slope = line.at(line.limit)
    acceptable = (abs(slope) < -line.slope / 2) & (value <= line.value + line._value_error())
    whole = line.limit, memory
    return when(~(is_newton & acceptable), lambda _: rule._safe_size(line, memory), whole)
