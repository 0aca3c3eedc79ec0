"""What a step rule sees, and what it must do."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.module import Module
from fwjax._support.numerics import dot, epsilon, safe_divide
from fwjax.objectives.models import Image, Model, along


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
    _image: Image
    _change: Image
    _end: Array | None  # the image at `limit`, if f may be undefined just beyond it
    _recomputed: Callable[[Array], Image] | None  # the image after a step, if made from the weights

    def at(self, size: Array) -> tuple[Array, Array]:
        if self._model.quadratic:
            hvp = size * self._curvature()
            return self.value + size * (self.slope + hvp / 2), self.slope + hvp
        return self._on(self._image_at(size))

    def _on(self, image: Image) -> tuple[Array, Array]:
        value, loss_grad = self._model.evaluate(image)
        return value, dot(loss_grad, self._model.primal(self._change))

    def _image_at(self, size: Array) -> Image:
        image = along(self._image, size, self._change)
        if self._end is None:
            return image
        # Rounding must not take f outside the set, where it may be undefined.
        low, high = jnp.minimum(self._image, self._end), jnp.maximum(self._image, self._end)
        return jnp.where(size >= self.limit, self._end, jnp.clip(image, low, high))

    def _landing(self, size: Array) -> Image:
        """The image that a step will leave, rounding and all."""
        return (self._recomputed or self._image_at)(size)

    def _curvature(self) -> Array:
        model = self._model
        return jnp.sum(model.curvature(self._image)(self._change) * model.primal(self._change))

    def _resolution(self) -> Array:
        """A step below this changes nothing."""
        image, change = (abs(self._model.primal(part)) for part in (self._image, self._change))
        return epsilon(image) * jnp.min(safe_divide(image, change, jnp.inf))

    def _allowance(self) -> Array:
        """A rise in f that rounding can explain."""
        return 16 * epsilon(self.value) * abs(self.value)

    def _retreat(self, size: Array, descend: bool) -> Array:
        """Halve `size` until f and its slope are finite and, if asked, f has not risen."""
        if self._model.quadratic:
            return size
        image, change = (jnp.max(abs(part)) for part in (self._image, self._change))

        def halve(carry: tuple) -> tuple:
            size, _, tries = carry
            value, slope = self._on(self._landing(size))
            bad = ~(jnp.isfinite(value) & jnp.isfinite(slope))
            if descend:
                # Over a short step the slope is the better witness, as f may be all rounding.
                long = size * change > 1e-3 * image
                bad |= long & (value > self.value + self._allowance())
            shorter = jnp.where(tries < 60, size / 2, 0)
            return jnp.where(bad, shorter, size), bad & (tries < 60), tries + 1

        return loop(lambda carry: carry[1], halve, (size, size > 0, 0))[0]


class StepRule(Module):
    """Subclass this and write `size` to add a rule. Annotated attributes become its fields.

    >>> class Half(fw.steps.StepRule):
    ...     def size(self, line, memory):
    ...         return line.limit / 2, memory
    >>> method = fw.FrankWolfe(Half())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    # It examines f along the line, and so never lets f rise.
    _searches: ClassVar[bool] = False
    # Its step shrinks with the slope, so a long run without progress has stalled.
    _responsive: ClassVar[bool] = False
    # Its formula holds for Frank-Wolfe directions alone.
    _frank_wolfe_only: ClassVar[bool] = False

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        """The step size, and a scalar to be handed to the next call. The first gets zero."""
        raise NotImplementedError(f"{type(self).__name__} must define size(line, memory)")

    def _safe_size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        size, remembered = self.size(line, memory)
        if jnp.ndim(size):
            raise ValueError(f"step must give one size, not an array of shape {jnp.shape(size)}")
        size = jnp.asarray(size).astype(memory.dtype)
        size = jnp.where(size > 0, jnp.minimum(size, line.limit), 0)  # NaN stalls the run
        return line._retreat(size, self._searches), jnp.asarray(remembered).astype(memory.dtype)
