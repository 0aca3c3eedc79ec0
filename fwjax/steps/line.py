"""What a step rule sees, and what it must do."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.line_minimum import step_resolution
from fwjax._support.module import Module
from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.objectives.images import Image, along, loss_input
from fwjax.objectives.models import Model

MAX_HALVINGS = 60  # after so many, the step is zero
SHORT_STEP = 1e-3  # a step that changes the image by a smaller share may change f by mere rounding


class _Backtracking(NamedTuple):
    size: Array
    running: Array
    halvings: Array


@dataclasses.dataclass(frozen=True)
class Line:
    """The function φ(t) = f(x + t·d) for t between 0 and `limit`.

    `value` and `slope` are φ(0) and φ′(0), `at(t)` gives both at t, and `squared_length()` is ‖d‖².
    `step` counts from 0, `gap` is the Frank-Wolfe gap at x, and `lower_bound` the best so far.

    >>> class Parabola(fw.steps.StepRule):
    ...     def size(self, line, memory):
    ...         return line.limit * line.slope / (line.slope - line.at(line.limit)[1]), memory
    >>> method = fw.FrankWolfe(Parabola())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    value: Array
    slope: Array
    limit: Array
    step: Array
    gap: Array
    lower_bound: Array
    squared_length: Callable[[], Array]
    _model: Model
    _image: Image  # of x
    _change: Image  # the image of d
    # The image at `limit`, if f may be undefined just beyond that point.
    _end: Array | None
    # From a step size to the new image, if the method recomputes that from the new weights.
    _recomputed: Callable[[Array], Image] | None

    def at(self, size: Array) -> tuple[Array, Array]:
        """φ(size) and φ′(size)."""
        if self._model.facts.quadratic:
            growth = size * self._curvature()
            return self.value + size * (self.slope + growth / 2), self.slope + growth
        return self._evaluate(self._image_at(size))

    def _evaluate(self, image: Image) -> tuple[Array, Array]:
        """φ and φ′ at the point of the line that has this image."""
        value, loss_grad = self._model.evaluate(image)
        return value, dot(loss_grad, loss_input(self._change))

    def _image_at(self, size: Array) -> Image:
        image = along(self._image, size, self._change)
        if self._end is None:
            return image
        # Rounding must not take f outside the set, where it may be undefined.
        low, high = jnp.minimum(self._image, self._end), jnp.maximum(self._image, self._end)
        return jnp.where(size >= self.limit, self._end, jnp.clip(image, low, high))

    def _image_after(self, size: Array) -> Image:
        """The image that the method will hold after this step, with the same rounding errors."""
        return (self._recomputed or self._image_at)(size)

    def _curvature(self) -> Array:
        """φ″(0)."""
        return self._model.hessian(self._image).curvature(self._change)

    def _resolution(self) -> Array:
        """A step below this changes nothing."""
        return step_resolution(loss_input(self._image), loss_input(self._change))

    def _value_error(self) -> Array:
        """The largest change in f that rounding can explain."""
        return 16 * epsilon(self.value) * abs(self.value)

    def _backtrack(self, size: Array, descend: bool) -> Array:
        """Halve `size` until f and its slope are finite and, with `descend`, f has not risen."""
        facts = self._model.facts
        # A quadratic is finite everywhere, and the built-in searches never overshoot on it.
        if facts.quadratic and facts.line_search is None:
            return size
        image, change = abs(self._image), abs(self._change)
        # The steps that are long for the image as a whole, and for any one of its entries.
        long_step = SHORT_STEP * safe_divide(jnp.max(image), jnp.max(change), jnp.inf)
        long_for_entry = SHORT_STEP * jnp.min(safe_divide(image, change * (image > 0), jnp.inf))

        def halve(state: _Backtracking) -> _Backtracking:
            value, slope = self._evaluate(self._image_after(state.size))
            rejected = ~(jnp.isfinite(value) & jnp.isfinite(slope))
            if descend:
                # Where the terms of f cancel, a short step may raise it by rounding alone. So such
                # a rise is weighed against the gap, which keeps its digits.
                long = state.size > long_step
                share = jnp.where(state.size > long_for_entry, epsilon(value) ** 0.5, 1) * ~long
                rejected |= value > self.value + self._value_error() + share * self.gap
                # The built-in searches have tested the slope. For a user's, f has risen if the
                # mean slope is positive.
                if facts.line_search is not None:
                    rejected |= ~long & (self.slope + slope > 0)
            may_halve = state.halvings < MAX_HALVINGS
            size = jnp.where(rejected, jnp.where(may_halve, state.size / 2, 0), state.size)
            return _Backtracking(size, rejected & may_halve, state.halvings + 1)

        start = _Backtracking(size, size > 0, jnp.int32(0))
        return loop(lambda state: state.running, halve, start).size


class StepRule(Module):
    """Subclass this and write `size` to add a rule. Annotated attributes become its fields.

    >>> class Half(fw.steps.StepRule):
    ...     def size(self, line, memory):
    ...         return line.limit / 2, memory
    >>> method = fw.FrankWolfe(Half())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    # The rule examines f along the line, and so never lets f rise.
    _is_line_search: ClassVar[bool] = False
    # Its step shrinks with the slope. So if many steps make no progress, the run has stalled,
    # whereas a fixed schedule may still make progress later.
    _follows_slope: ClassVar[bool] = False
    # Its formula holds for Frank-Wolfe directions alone.
    _frank_wolfe_only: ClassVar[bool] = False

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        """The step size, and a scalar to be handed to the next call. The first gets zero."""
        raise NotImplementedError(f"{type(self).__name__} must define size(line, memory)")

    def _safe_size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        """`size`, clipped to the set and shortened until f is finite. Methods call this one."""
        size, remembered = self.size(line, memory)
        if jnp.ndim(size):
            raise ValueError(f"step must give one size, not an array of shape {jnp.shape(size)}")
        size = jnp.asarray(size).astype(memory.dtype)
        size = jnp.where(size > 0, jnp.minimum(size, line.limit), 0)  # NaN stalls the run
        size = line._backtrack(size, descend=self._is_line_search)
        return size, jnp.asarray(remembered).astype(memory.dtype)
