"""The corrective step on a set that can project: one Newton step on x itself, with no atoms.

Where the columns of the data differ by orders of magnitude, the oracle of a ball is dominated by
the large ones, and its atoms cannot resolve the others. So if the set allows it, the gradient steps
are scaled by the Hessian's diagonal, and do not depend on the units of the columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.control import select, when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    fused_reduce,
    safe_divide,
    unit_scale,
)
from fwjax.active_set.buffer import BufferStore
from fwjax.methods.corrective.accelerated import Effort, Trial, minimise_model
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.newton import FORCING_TERM, Correction
from fwjax.methods.corrective.semismooth import MAX_VARIABLES, minimise_semismooth
from fwjax.methods.corrective.working_set import largest_entries, most_images
from fwjax.methods.view import View
from fwjax.objectives.images import Image, loss_input, value_error
from fwjax.objectives.matrices import Dense
from fwjax.problem import Problem
from fwjax.sets.projector import Projector
from fwjax.steps import Line, StepRule

# On a curved face the gap falls faster than the projected gradient, by up to its square. So a step
# reduces that to this share at most, and then lets the oracle say what is left to do.
MAX_REDUCTION = 1e-3
# Below 1 − 1/e, a Newton step on x log x never takes an entry below its optimum. There its slope
# would keep the gap large, however small the entry.
FRACTION_TO_BOUNDARY = 0.6
SUFFICIENT_DECREASE = 0.01  # a whole step must gain this share of what its slope promises
USUAL_ITERATIONS = 1000
MAX_WORK = 1e9  # of one step, where projecting n entries costs n^1.5, as it does for a matrix


def usual_effort(view: View, has_all_variables: bool = True) -> Effort:
    """Its `least_move` is still to be multiplied by the length of x."""
    tolerance = InnerTolerance.of(view, atoms_are_fixed=True)
    # A model that is inexact, or lacks some variables, is not worth solving as accurately.
    is_exact = view.problem.model.facts.quadratic & (has_all_variables | (view.step > 0))
    least = jnp.where(is_exact, MAX_REDUCTION, FORCING_TERM).astype(view.value.dtype)
    reduction = jnp.clip(tolerance.required / view.gaps.frank_wolfe, least, 0.5)
    return Effort(reduction, USUAL_ITERATIONS, max_restarts=12, least_move=epsilon(view.value))


def accepts_whole_step(view: View, before: Image, after: Image) -> Array:
    """Armijo's test. Near the optimum a gain is below the rounding error of f, and so passes."""
    model = view.problem.model
    (value, loss_grad), (new_value, new_grad) = model.evaluate(before), model.evaluate(after)
    slope = dot(loss_grad, loss_input(after) - loss_input(before))
    highest = value + 4 * value_error(before, value, loss_grad)
    # The caller's start may lie just outside the set, and so below every point near it.
    outside = feasibility_tol(value) * dot(abs(loss_grad), abs(loss_input(before)))
    highest += jnp.where(view.is_at_start & (abs(slope) <= outside), outside, 0)
    is_lower = new_value <= highest + SUFFICIENT_DECREASE * jnp.minimum(slope, 0)
    return is_lower & jnp.all(jnp.isfinite(new_grad))


def longest_step(x: Array, vertex: Array) -> Array:
    """Where f is nearly linear, a gradient step longer than this would lose the digits of x."""
    extent = jnp.max(abs(x))
    return jnp.where(extent > 0, extent, jnp.max(abs(vertex))) * epsilon(x) ** -0.25


def _maximum_effort(x: Array) -> Effort:
    """For a large model so ill-conditioned that the usual effort has failed."""
    iterations = int(np.clip(MAX_WORK / x.size**1.5, USUAL_ITERATIONS, 10 * USUAL_ITERATIONS))
    eps = epsilon(x)
    return Effort(eps**0.6, iterations, 7, eps, shortest_run=8, plain_steps=32, decay=1.0)


def solves_exactly(problem: Problem) -> bool:
    """Whether the last resort is `minimise_semismooth`, which needs the projection's derivative."""
    if problem.layout.size > min(MAX_VARIABLES, most_images(problem)):
        return False
    if problem.domain._is_standard_form:  # its own steps are scaled, and its Euclidean ones dear
        return False
    like = problem.layout.zeros()
    try:
        jax.eval_shape(lambda y: jax.jvp(problem.domain.project, (y,), (y,)), like)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class _Variables(NamedTuple):
    """All the entries of x, or a working set of them that holds x and the oracle's vertex."""

    x: Array
    vertex: Array
    gradient: Array
    projector: Projector
    image_of: Callable[..., Image]
    gradient_of: Callable[[Array], Array]
    diagonal: Callable[[], Array]


class _Point(NamedTuple):
    shift: Array  # from x, which keeps the digits of steps far smaller than x
    projected: Array  # x + shift, as the projection returned it
    memory: PyTree


class _Target(NamedTuple):
    """A point of the set, before the line search."""

    x: Array
    image: Image
    within_budget: Array


class ProjectedStep:
    """If it `is_exact`, the last resort takes the whole Hessian rather than more iterations."""

    def __init__(self, view: View, projector: Projector, start: Correction, is_exact: bool) -> None:
        store = view.problem.store
        assert isinstance(store, BufferStore)
        self.view, self.projector, self.start = view, projector, start
        self.is_exact = is_exact
        self.store, self.model = store, view.problem.model
        self.x, self.hessian = store.point(start.active), self.model.hessian(start.image)
        self.vertex = store.best_answer(start.active, view.gaps.scores)
        self.value, self.loss_grad = self.model.evaluate(start.image)
        self.gradient = self.model.gradient(self.loss_grad)

    def take(self, rule: StepRule, is_last_resort: Array) -> Correction:
        """The point after the step, which is then the only active atom."""
        start = self.start
        target = self._target(is_last_resort)
        is_inside = jnp.all(jnp.isfinite(target.x))
        if self.projector.needs_check:
            feasible = self.store.atoms.is_feasible(self.store.layout.unflatten(target.x))
            is_inside &= True if feasible is None else feasible

        # Only a whole step has the zeros, or the rank, of the projection.
        is_whole = is_inside & accepts_whole_step(self.view, start.image, target.image)
        whole = start._replace(
            active=self.store.at(start.active, target.x),
            image=target.image,
            size=jnp.maximum(start.size, jnp.any(target.x != self.x)),
            within_budget=target.within_budget,
        )
        # If the Newton step is of no use here, a Frank-Wolfe step still makes progress.
        descends = is_inside & (dot(self.gradient, target.x - self.x) < 0)
        end = jnp.where(descends, target.x, self.vertex)
        return when(~is_whole, lambda old: self._searched(rule, end, old), whole)

    def _searched(self, rule: StepRule, end: Array, whole: Correction) -> Correction:
        view, model, start = self.view, self.model, self.start
        is_guarded, one = not model.facts.defined_everywhere, jnp.ones_like(self.value)

        def has_gradient(image: Image) -> Array:
            return jnp.all(jnp.isfinite(model.evaluate(image)[1]))

        if is_guarded:
            # Stay away from a boundary where f has no gradient, as interior-point methods do.
            inside = end + (1 - FRACTION_TO_BOUNDARY) * (self.x - end)
            end = jnp.where(has_gradient(model.image_of(end)), end, inside)

        def point_after(size: Array) -> Array:
            return (1 - size) * self.x + size * end

        def image_after(size: Array) -> Image:
            return model.image_of(point_after(size))

        line = Line(
            value=self.value,
            slope=dot(self.gradient, end - self.x),
            limit=one,
            step=view.step,
            gap=view.gaps.frank_wolfe,
            lower_bound=view.lower_bound,
            squared_length=lambda: jnp.sum((end - self.x) ** 2),
            _model=model,
            _image=start.image,
            _change=model.image_of(end - self.x, exact=False),
            _end=image_after(one) if is_guarded else None,
            _recomputed=image_after if is_guarded else None,
        )
        size, rule_memory = rule._safe_size(line, start.rule_memory)
        if is_guarded:  # an entry may underflow
            size = jnp.where(has_gradient(image_after(size)), size, 0)
        return whole._replace(
            active=self.store.at(start.active, point_after(size)),
            image=image_after(size),
            size=jnp.maximum(start.size, size * jnp.any(point_after(size) != self.x)),
            rule_memory=rule_memory,
        )

    def _target(self, is_last_resort: Array) -> _Target:
        nothing = _Target(self.x, self.start.image, self.start.within_budget)
        if not self.is_exact:
            return self._by_gradient_steps(is_last_resort, nothing)
        usual = when(~is_last_resort, lambda old: self._by_gradient_steps(False, old), nothing)
        return when(is_last_resort, lambda old: self._by_newton_steps(is_last_resort, old), usual)

    def _by_newton_steps(self, wanted: Array, old: _Target) -> _Target:
        x, layout, domain = self.x, self.store.layout, self.view.problem.domain
        matrix = self.hessian.of_axes(self.model, jnp.arange(x.size), jnp.ones_like(x), x.size)

        def project(y: Array) -> Array:
            return flatten(domain.project(layout.unflatten(y))).astype(y.dtype)

        curvatures = 1 / _steps(abs(jnp.diagonal(matrix)), x, self.vertex, self.gradient)
        wanted &= self.view.stepping
        target = minimise_semismooth(matrix, self.gradient, x, project, curvatures, wanted)
        return old._replace(x=target, image=self.model.image_of(target))

    def _by_gradient_steps(self, is_last_resort: Array | bool, nothing: _Target) -> _Target:
        """Minimise the model over a working set of groups if one will do, and else over the set."""
        model, groups = self.model, self.projector.groups

        def on_all(_: _Target) -> _Target:
            functions = model.image_of, model.gradient, self.hessian.equilibrated_diagonal
            variables = _Variables(self.x, self.vertex, self.gradient, self.projector, *functions)
            effort = usual_effort(self.view)
            if is_last_resort is not False:
                effort = select(jnp.asarray(is_last_resort), _maximum_effort(self.x), effort)
            return self._minimise(variables, effort)

        if groups is None or (capacity := self._capacity(groups.size)) == 0:
            return on_all(nothing)
        is_active = jnp.any(self.x.reshape(-1, groups.size) != 0, axis=1)
        has_room = jnp.sum(is_active) < capacity - capacity // 8
        suitable = groups.are_sparse & has_room & jnp.logical_not(is_last_resort)

        def on_working_set(_: _Target) -> _Target:
            slopes = jnp.sum(unit_scale(self.gradient).reshape(-1, groups.size) ** 2, axis=1)
            chosen = largest_entries(jnp.where(is_active, 2, unit_scale(slopes)), capacity)
            index = (chosen[:, None] * groups.size + jnp.arange(groups.size)).ravel()
            variables = self._restricted(index, groups.projector)
            own = self._minimise(variables, usual_effort(self.view, has_all_variables=False))
            return own._replace(x=jnp.zeros_like(self.x).at[index].set(own.x))

        return when(~suitable, on_all, when(suitable, on_working_set, nothing))

    def _capacity(self, group_size: int) -> int:
        """How many groups a working set holds; 0 if products with all of them cost little more."""
        problem, facts = self.view.problem, self.model.facts
        if not (facts.dense_hessian or isinstance(facts.matrix, Dense)):
            return 0
        # A solution rarely has more than twice as many entries as the data has rows.
        entries = min(self.x.size // 3, 2 * problem.image_size, most_images(problem))
        return entries // group_size if entries >= 8 * group_size else 0

    def _restricted(self, index: Array, projector: Projector) -> _Variables:
        ones = jnp.ones_like(self.x, shape=index.shape)
        images = self.model.images_of_axes(index, ones, self.x.size)

        def image_of(x: Array, exact: bool = True) -> Image:
            if exact and not self.model.facts.exact_axes:
                return self.model.image_of(jnp.zeros_like(self.x).at[index].set(x))
            return jax.tree.map(lambda rows: dot(x, rows), images)

        return _Variables(
            x=self.x[index],
            vertex=self.vertex[index],
            gradient=self.gradient[index],
            projector=projector,
            image_of=image_of,
            gradient_of=lambda loss_grad: dot(loss_input(images), loss_grad),
            diagonal=lambda: abs(jax.vmap(self.hessian.curvature)(images)),
        )

    def _minimise(self, variables: _Variables, effort: Effort) -> _Target:
        x, vertex, gradient, projector = variables[:4]
        diagonal = variables.diagonal() if projector.is_scaled else jnp.ones_like(x)
        to_vertex = variables.image_of(vertex - x, exact=False)
        curvature = safe_divide(self.hessian.curvature(to_vertex), dot(diagonal, (vertex - x) ** 2))
        steps = projector.admissible(_steps(curvature * diagonal, x, vertex, gradient))

        def advance(
            last: _Point, previous: _Point, momentum: Array, loss_grad: Array, factor: Array
        ) -> Trial:
            extrapolated = last.shift + momentum * (last.shift - previous.shift)
            has_moved = jnp.any(extrapolated != 0)
            slopes = when(has_moved, lambda _: variables.gradient_of(loss_grad), gradient)
            stepped = extrapolated - steps / factor * slopes
            projected, memory = projector.project(x + stepped, steps / factor, last.memory)
            shift = stepped + (projected - (x + stepped))
            move = shift - extrapolated
            sums = fused_reduce(sums=(move / steps * move, move / steps * (shift - last.shift)))
            change = variables.image_of(shift, exact=False)
            return Trial(_Point(shift, projected, memory), change, *sums)

        # Where f does not curve upwards on the way to the vertex, as if it is concave, go there.
        is_curved = (curvature > 0) & self.view.stepping
        end, within_budget = minimise_model(
            advance,
            _Point(jnp.zeros_like(x), x, projector.init(x, vertex)),
            jax.tree.map(jnp.zeros_like, to_vertex),
            self.loss_grad,
            self.hessian,
            is_curved.astype(x.dtype),
            effort._replace(least_move=effort.least_move * jnp.sqrt(dot(x / steps, x))),
        )
        target = jnp.where(is_curved, end.projected, vertex)
        return _Target(target, variables.image_of(target), within_budget)


def _steps(curvatures: Array, x: Array, vertex: Array, gradient: Array) -> Array:
    eps, tiny = epsilon(x), jnp.finfo(x.dtype).tiny
    curvatures = jnp.maximum(curvatures, safe_divide(abs(gradient), longest_step(x, vertex)))
    # The largest curvature is no measure of the others: an entropy has it at the smallest entry.
    shares = unit_scale(jnp.where(jnp.any(x != 0), x, vertex)) ** 2
    typical = safe_divide(dot(shares, curvatures), jnp.sum(shares))
    return 1 / jnp.clip(curvatures, jnp.maximum(typical * eps**4, tiny / eps), 1 / (16 * tiny))
