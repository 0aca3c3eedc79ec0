"""What a method sees at an iterate, and how its move becomes the next iterate."""

import enum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.module import Module, Record
from fwjax._support.numerics import argmin, fused_reduce, safe_divide
from fwjax.active_set.base import ActiveSet, one_hot
from fwjax.objectives.images import Image, along
from fwjax.problem import Problem
from fwjax.steps import Exact, Line, StepRule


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
    """The part of the state that a step changes."""

    active: ActiveSet
    image: Image
    drift: Array  # grows with each update of a cached image; zero when it is freshly computed
    rule_memory: Array
    method_memory: Array


class Gaps(NamedTuple):
    """What the scores say about the weights."""

    scores: Array  # ⟨∇f(x), atom⟩, less the least in its block
    weights: Array
    support: Array  # how many weights are positive
    frank_wolfe: Array  # ⟨∇f(x), x − v⟩
    strong: Array  # the strong Wolfe gap ⟨∇f(x), s − v⟩

    @classmethod
    def of(cls, scores: Array, weights: Array) -> "Gaps":
        active = weights > 0
        low, minus_high = fused_reduce(minima=(scores, jnp.where(active, -scores, jnp.inf)), axis=1)
        # Sums of non-negative terms: no gap is a small difference of large numbers.
        scores = jnp.where(scores <= low[:, None], 0 * scores, abs(scores - low[:, None]))
        gap, support = fused_reduce(sums=(weights * scores, active))
        return cls(scores, weights, support, gap, -jnp.sum(minus_high + low))

    @property
    def toward(self) -> Array:
        """In each block, the Frank-Wolfe vertex v."""
        return argmin(self.scores)

    @property
    def away(self) -> Array:
        """In each block, the active vertex s with the worst score."""
        return argmin(jnp.where(self.weights > 0, -self.scores, jnp.inf))

    @property
    def best_active(self) -> Array:
        return argmin(jnp.where(self.weights > 0, self.scores, jnp.inf))


class View(NamedTuple):
    """All that a method may base its move on."""

    iterate: Iterate
    gaps: Gaps
    value: Array
    lower_bound: Array
    step: Array
    threshold: Array | None  # e^−γ times the gap at the last restart; None without restarts
    tolerance: Array  # the gap that ends the run
    reference: Array  # the gap at the start
    idle: Array  # how many steps in a row have improved neither f nor the gap
    live: Array  # false for an instance of a batch whose step will be discarded


class Move(NamedTuple):
    shift: Array  # the direction in the weights
    change: Image  # the direction in the image
    limit: Array  # the largest feasible step
    kind: Any


class Step(NamedTuple):
    iterate: Iterate
    size: Array
    kind: Array


class Method(Module):
    """The base of the methods, which choose the direction; `step` chooses how far to go."""

    # It moves between the atoms of the active set, which must therefore be kept apart.
    _keeps_atoms: ClassVar[bool] = True
    # So many steps without progress are nothing unusual.
    _patience: ClassVar[int] = 16
    # Its Newton steps find the directions in which f is nearly flat, so a stall is a minimum.
    _second_order: ClassVar[bool] = False
    _default_max_steps: ClassVar[int] = 200_000

    step: StepRule = Exact()

    def _converted(self) -> dict[str, Any]:
        name, rule = type(self).__name__, type(self.step).__name__
        if not isinstance(self.step, StepRule):
            raise TypeError(f"step must be a rule such as fw.steps.Exact(), not {self.step!r}")
        if self.step._frank_wolfe_only and self._keeps_atoms:
            raise ValueError(
                f"{name} cannot use step={rule}, whose formula holds only for FrankWolfe"
            )
        return {}

    def _check(self, problem: Problem) -> None:
        """Raise ValueError if the method cannot work on this problem."""

    def _measure(self, gaps: Gaps) -> Array:
        """The gap that each restart cuts."""
        return gaps.strong

    def _move(self, problem: Problem, view: View) -> Move:
        raise NotImplementedError

    def _advance(self, problem: Problem, view: View) -> Step:
        return take_move(problem, view, self._move(problem, view), self.step)


def between(
    problem: Problem, iterate: Iterate, toward: Array, away: Array, gain: Any, lose: Any
) -> Move:
    """The direction gain·(v − x) + lose·(x − s), with `gain` and `lose` each 0 or 1."""
    active, image = iterate.active, iterate.image
    weights = active.weights
    gain, lose = (jnp.asarray(flag).astype(weights.dtype) for flag in (gain, lose))
    v, s = one_hot(toward, weights), one_hot(away, weights)
    shift = gain * v - lose * s + (lose - gain) * weights

    held = jnp.take_along_axis(weights, away[:, None], axis=1, mode="promise_in_bounds")[:, 0]
    outflow = 1 - (1 - gain) * held - gain * (toward == away)
    limit = jnp.min(safe_divide(held, outflow, jnp.inf))
    limit = jnp.where(lose == 0, 1, jnp.where(limit < jnp.inf, limit, 0))

    if len(weights) == 1:
        ends = problem.store.images(problem.model, active, jnp.concatenate([toward, away]))
        change = jax.tree.map(
            lambda end, here: gain * end[0] - lose * end[1] + (lose - gain) * here, ends, image
        )
    else:
        change = problem.model.image_of(problem.store.displacement(active, shift), exact=False)
    away_kind = jnp.where(gain == 0, StepKind.AWAY, StepKind.PAIRWISE)
    return Move(shift, change, limit, jnp.where(lose == 0, StepKind.FRANK_WOLFE, away_kind))


def line_of(problem: Problem, view: View, move: Move) -> Line:
    model, store, active = problem.model, problem.store, view.iterate.active

    def image_at(size: Array) -> Image:
        return model.image_of(store.point(store.moved(active, move.shift, size)))

    end = None
    if not model.facts.caches_image:
        end = image_at(move.limit)
    elif not model.facts.defined_everywhere:
        # Rounding may take a cached image just past the edge of f's domain.
        end = along(view.iterate.image, move.limit, move.change)
        value, loss_grad = model.evaluate(end)
        end = when(jnp.isnan(value + jnp.sum(abs(loss_grad))), lambda _: image_at(move.limit), end)
    return Line(
        value=view.value,
        slope=jnp.sum(move.shift * view.gaps.scores),
        limit=move.limit,
        step=view.step,
        gap=view.gaps.frank_wolfe,
        lower_bound=view.lower_bound,
        squared_length=lambda: jnp.sum(store.displacement(active, move.shift) ** 2),
        _model=model,
        _image=view.iterate.image,
        _change=move.change,
        _end=end,
        _recomputed=None if model.facts.caches_image else image_at,
    )


def take_move(problem: Problem, view: View, move: Move, rule: StepRule) -> Step:
    iterate, line = view.iterate, line_of(problem, view, move)
    size, memory = rule._safe_size(line, iterate.rule_memory)
    moved = iterate._replace(
        active=problem.store.moved(iterate.active, move.shift, size),
        image=line._image_after(size),
        # A long away step multiplies the error in a cached image by its size.
        drift=iterate.drift + 1 + size if problem.model.facts.caches_image else iterate.drift,
        rule_memory=memory,
    )
    dropped = (move.kind != StepKind.FRANK_WOLFE) & (size >= move.limit)
    return Step(moved, size, jnp.where(dropped, StepKind.DROP, move.kind).astype(jnp.int32))
