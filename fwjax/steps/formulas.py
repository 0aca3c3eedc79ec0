"""Step rules given by a formula.

`ShortStep` and `Curvature` follow Pedregosa, "Notes on the Frank-Wolfe Algorithm". The others are
analysed in Freund and Grigas, "New Analysis and Results for the Frank-Wolfe Method".
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number
from fwjax._support.hoist import Partial
from fwjax._support.module import Condition, Number, positive, require
from fwjax._support.numerics import safe_divide
from fwjax.steps.doubling import first_accepted
from fwjax.steps.line import Line, StepRule


class _Positive(StepRule):
    """A rule whose fields are positive numbers, or None."""

    def _converted(self) -> dict[str, Any]:
        return {name: as_number(name, v) for name, v in vars(self).items() if v is not None}

    def _conditions(self) -> Iterable[Condition]:
        return [positive(name, value) for name, value in vars(self).items() if value is not None]


class ShortStep(_Positive):
    """t = s / (L‖d‖²) for a gradient that is L-Lipschitz; given a `diameter` D, t = s / (L·D²).

    >>> method = fw.FrankWolfe(fw.steps.ShortStep(2.0))
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.75, 0.25]
    """

    _follows_slope = True

    lipschitz: Number
    diameter: Number | None = None

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        length = line.squared_length() if self.diameter is None else self.diameter**2
        return safe_divide(-line.slope, self.lipschitz * length), memory


class Curvature(_Positive):
    """t = s / C, for the curvature constant C of f on the set; C ≤ L·diameter².

    >>> method = fw.FrankWolfe(fw.steps.Curvature(4.0))
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.75, 0.25]
    """

    _follows_slope = True

    constant: Number

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return -line.slope / self.constant, memory


class OpenLoop(StepRule):
    """t = 2 / (k + 2).

    >>> method = fw.FrankWolfe(fw.steps.OpenLoop())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.0, 1.0]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return 2 / (line.step.astype(memory.dtype) + 2), memory


class Averaging(StepRule):
    """t = 1 / (k + 1), so that x is the mean of the oracle's answers.

    >>> method = fw.FrankWolfe(fw.steps.Averaging())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=2).x.tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return 1 / (line.step.astype(memory.dtype) + 1), memory


class Constant(StepRule):
    """t = `size`, in (0, 1].

    >>> round(fw.steps.Constant.for_budget(3).constant, 4)
    0.37
    """

    constant: Number

    def __init__(self, size: Number) -> None:
        self.__dict__["constant"] = as_number("size", size)
        self.__post_init__()

    @classmethod
    def for_budget(cls, steps: Number) -> "Constant":
        """The constant with the best guarantee after K = `steps` steps: 1 − (K + 1)^(−1/K)."""
        steps = as_number("steps", steps)
        positive("steps", steps).enforce()
        return cls(1 - (steps + 1) ** (-1 / steps))

    def _conditions(self) -> Iterable[Condition]:
        yield require("size must lie in (0, 1]", lambda t: (t > 0) & (t <= 1), self.constant)

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return self.constant, memory


class Schedule(StepRule):
    """t = fn(k), for a JAX function such as an optax schedule.

    >>> method = fw.FrankWolfe(fw.steps.Schedule(lambda k: 0.25 / (k + 1)))
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.75, 0.25]
    """

    fn: Partial

    def __init__(self, fn: Callable) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of the step, not {type(fn).__name__}")
        self.__dict__["fn"] = Partial.of(fn, ())

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return self.fn(line.step), memory


def _excess(line: Line) -> Array:
    """An upper bound on f(x) − min f: f(x) minus the best lower bound so far.

    Once that difference is lost to rounding, the gap takes its place, so that the steps go on.
    """
    return jnp.maximum(line.value - line.lower_bound, jnp.minimum(line.gap, line._value_error()))


class WarmStart(_Positive):
    """t = 2 / (2C/e₀ + k + 2), for an estimate C of the curvature and e₀ = f(x₀) − lower bound.

    Unlike `OpenLoop`, it keeps the advantage of a good start.

    >>> method = fw.FrankWolfe(fw.steps.WarmStart(3.0))
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.75, 0.25]
    """

    _frank_wolfe_only = True

    curvature: Number

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        # 2C/e₀ is computed at the first step, and remembered from then on.
        offset = jnp.where(memory > 0, memory, safe_divide(2 * self.curvature, _excess(line)))
        return 2 / (offset + line.step + 2), offset


class Dynamic(_Positive):
    """t = 2 / (2C/e + 2) with e = f(x) − lower bound: a warm start at every step.

    C starts at `curvature`, and doubles until f(x + t·d) ≤ f(x) − t·e + C·t²/2.

    >>> method = fw.FrankWolfe(fw.steps.Dynamic(3.0))
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method, max_steps=1).x.tolist()
    [0.75, 0.25]
    """

    _frank_wolfe_only = True
    _follows_slope = True

    curvature: Number

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        excess = _excess(line)

        def accepts(curvature: Array) -> Array:
            size = excess / (curvature + excess)
            value, slope = line.at(size)
            predicted = size * (excess - curvature * size / 2)  # the fall in f
            # If rounding would hide so small a fall, ask instead that f be still falling.
            visible = predicted > line._value_error()
            return jnp.where(visible, value <= line.value - predicted, slope <= 0)

        curvature = first_accepted(accepts, jnp.maximum(memory, self.curvature), excess > 0)
        return excess / (curvature + excess), curvature
