"""What a method sees at an iterate, and the directions and steps that it can take from there."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.carried import restored
from fwjax._support.control import when
from fwjax._support.layout import flatten
from fwjax._support.module import PyTree, Record
from fwjax._support.numerics import safe_divide
from fwjax.geometry.active_set import ActiveSet, one_hot
from fwjax.geometry.gaps import Gaps
from fwjax.objectives.images import Image, along
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.steps import Line, StepRule


class StepKind(enum.IntEnum):
    """The kinds of step in `History.kind`. A drop step is an away or pairwise step cut short.

    >>> fw.StepKind(1).name
    'FRANK_WOLFE'
    """

    NONE = 0
    FRANK_WOLFE = 1
    AWAY = 2
    PAIRWISE = 3
    DROP = 4
    CORRECTIVE = 5


class Iterate(Record):
    """The point x, in the forms that a step updates."""

    active: ActiveSet
    image: Image
    # How much rounding error the image has gathered, counted in updates. It is zero if the image
    # was computed from x itself.
    drift: Array
    rule_memory: Array  # what the step rule handed on from its last call


class Direction(NamedTuple):
    """A feasible direction d from x."""

    active: ActiveSet  # of x
    shift: Array  # d as a change of its weights
    change: Image  # the image of d
    limit: Array  # the largest feasible step
    kind: Any


class Step(NamedTuple):
    """A step that has been taken."""

    iterate: Iterate
    size: Array
    kind: Array
    oracle_calls: Array  # beyond the one that the solver makes at every iterate


@dataclasses.dataclass(frozen=True)
class View:
    """The iterate as `Method.update` sees it. f and the oracle have been evaluated there already.

    Attributes:
        value: f(x). The point itself is `x`, and ∇f(x) is `gradient`.
        gaps: `gaps.frank_wolfe` is ⟨∇f(x), x − v⟩ and `gaps.strong` is ⟨∇f(x), s − v⟩, for the
            oracle's vertex v and the active vertex s with the largest ⟨∇f(x), s⟩.
        step: the number of steps so far.
        threshold: the gap at which this round of `Restarted` ends; None without restarts.
        lower_bound: the best lower bound on min f so far.
    """

    value: Array
    gaps: Gaps
    step: Array
    threshold: Array | None
    lower_bound: Array

    # The rest serves the methods below, and the corrective method.
    problem: Problem
    iterate: Iterate
    loss_grad: Array
    tolerance: Array  # about the gap that would end the run
    first_gap: Array
    idle_steps: Array  # how many steps in a row have improved neither f nor the gap
    is_at_start: Array  # x is still where this call began
    stepping: Array  # false for an instance of a batch whose step will be discarded
    vertex: Array | None = None  # the index of v, if it is not `gaps.toward`
    oracle_calls: int = 0

    @property
    def x(self) -> PyTree:
        """The iterate, shaped like `x0`."""
        return restored(
            self.problem.layout.unflatten(self.problem.geometry.point(self.iterate.active))
        )

    @property
    def gradient(self) -> PyTree:
        """∇f(x), shaped like `x`."""
        return self.problem.layout.unflatten(self.problem.model.gradient(self.loss_grad))

    def call_oracle(self, costs: PyTree) -> "View":
        """This view with v replaced by the vertex that minimises ⟨costs, v⟩. The gaps stay."""
        geometry, layout = self.problem.geometry, self.problem.layout
        costs = flatten(costs).astype(layout.dtype)
        if costs.size != layout.size:
            raise ValueError(f"costs has {costs.size} entries, but x has {layout.size}")
        query = Query(None, self.step, jnp.bool_(False))
        result = geometry.call_oracle(self.iterate.active, geometry.as_gradient(costs), query)
        scores = geometry.scores(
            result.active, geometry.gradient(self.problem.model, self.loss_grad)
        )
        gaps = Gaps.of(scores, result.active.weights)
        return dataclasses.replace(
            self,
            gaps=gaps._replace(frank_wolfe=self.gaps.frank_wolfe, strong=self.gaps.strong),
            iterate=self.iterate._replace(active=result.active),
            vertex=result.vertex,
            oracle_calls=self.oracle_calls + 1,
        )

    def direction(self, toward: Any = True, away: Any = False) -> Direction:
        """The direction v − x if `toward`, x − s if `away`, and their sum v − s if both.

        The two flags may be traced.
        """
        vertex = self.gaps.toward if self.vertex is None else self.vertex
        return direction_of(self.problem, self.iterate, vertex, self.gaps.away, toward, away)

    def move(self, direction: Direction, rule: StepRule) -> Step:
        """Step along `direction`, as far as `rule` says."""
        if direction.active is not self.iterate.active:
            # In this view's buffer, the same slot may hold another atom or none.
            raise ValueError(
                "move needs a direction from the same view; call_oracle gives a new one"
            )
        problem, iterate, line = self.problem, self.iterate, self._line(direction)
        size, memory = rule._safe_size(line, iterate.rule_memory)
        caches_image = problem.model.facts.caches_image
        moved = Iterate(
            active=problem.geometry.moved(iterate.active, direction.shift, size),
            image=line._image_after(size),
            # An away step may be far longer than one, and multiplies the image's error by its size.
            drift=iterate.drift + 1 + size if caches_image else iterate.drift,
            rule_memory=memory,
        )
        dropped = (direction.kind != StepKind.FRANK_WOLFE) & (size >= direction.limit)
        kind = jnp.where(dropped, StepKind.DROP, direction.kind).astype(jnp.int32)
        return Step(moved, size, kind, jnp.int32(self.oracle_calls))

    def _line(self, direction: Direction) -> Line:
        model, geometry, active = self.problem.model, self.problem.geometry, self.iterate.active

        def image_at(size: Array) -> Image:
            return model.image_of(geometry.point(geometry.moved(active, direction.shift, size)))

        end = None
        if not model.facts.caches_image:
            end = image_at(direction.limit)
        elif not model.facts.defined_everywhere:
            # Rounding may take an updated image just outside the domain of f. Then recompute it.
            end = along(self.iterate.image, direction.limit, direction.change)
            value, loss_grad = model.evaluate(end)
            undefined = jnp.isnan(value + jnp.sum(abs(loss_grad)))
            end = when(undefined, lambda _: image_at(direction.limit), end)
        return Line(
            value=self.value,
            # With no slope, a step that will be discarded costs no search.
            slope=jnp.where(self.stepping, jnp.sum(direction.shift * self.gaps.scores), 0),
            limit=direction.limit,
            step=self.step,
            gap=self.gaps.frank_wolfe,
            lower_bound=self.lower_bound,
            squared_length=lambda: jnp.sum(geometry.displacement(active, direction.shift) ** 2),
            _model=model,
            _image=self.iterate.image,
            _change=direction.change,
            _end=end,
            _recomputed=None if model.facts.caches_image else image_at,
        )


def direction_of(
    problem: Problem, iterate: Iterate, v_index: Array, s_index: Array, toward: Any, away: Any
) -> Direction:
    """The direction toward·(v − x) + away·(x − s), where `toward` and `away` are each 0 or 1."""
    active, weights = iterate.active, iterate.active.weights
    toward, away = (jnp.asarray(flag).astype(weights.dtype) for flag in (toward, away))
    v, s = one_hot(v_index, weights), one_hot(s_index, weights)
    shift = toward * v - away * s + (away - toward) * weights

    # A step away from s must end when the weight of s reaches zero, in whichever block is first.
    weight = jnp.take_along_axis(weights, s_index[:, None], axis=1, mode="promise_in_bounds")[:, 0]
    loss_rate = 1 - (1 - toward) * weight - toward * (v_index == s_index)
    limit = jnp.min(safe_divide(weight, loss_rate, jnp.inf))
    limit = jnp.where(away == 0, 1, jnp.where(limit < jnp.inf, limit, 0))

    if len(weights) == 1 and problem.geometry.center is None:
        ends = problem.geometry.images(problem.model, active, jnp.concatenate([v_index, s_index]))
        change = jax.tree.map(
            lambda end, here: toward * end[0] - away * end[1] + (away - toward) * here,
            ends,
            iterate.image,
        )
    else:
        change = problem.model.image_of(problem.geometry.displacement(active, shift), exact=False)
    away_kind = jnp.where(toward == 0, StepKind.AWAY, StepKind.PAIRWISE)
    kind = jnp.where(away == 0, StepKind.FRANK_WOLFE, away_kind)
    return Direction(active, shift, change, limit, kind)
