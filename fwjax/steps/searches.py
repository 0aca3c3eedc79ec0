"""Step rules that examine f along the line. They read its slope, which outlasts its value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, safe_divide
from fwjax.steps.line import Line, StepRule

MOST_TRIALS = 200


class Bracket(NamedTuple):
    """The slope is negative at `low`. At `high` it is positive, or f is not finite."""

    low: Array
    high: Array
    last: Array
    last_slope: Array
    stride: Array  # the distance between the last two trials
    earlier_stride: Array
    trial: Array
    found: Array
    turns: Array


def _find_root(line: Line, tolerance: float, propose: Callable) -> Array:
    """Where the slope crosses zero, or `limit`. `propose(bracket, slope)` suggests each trial."""
    resolution, eps = line._resolution(), epsilon(line.slope)

    def searching(b: Bracket) -> Array:
        wide = b.high - b.low > jnp.maximum(2 * eps * b.high, resolution)
        return ~b.found & (wide | (b.turns == 0)) & (b.turns < MOST_TRIALS)

    def narrow(b: Bracket) -> Bracket:
        value, slope = line.at(b.trial)
        slope = jnp.where(jnp.isfinite(value) & jnp.isfinite(slope), slope, jnp.inf)
        found = abs(slope) <= -tolerance * line.slope
        low = jnp.where(found | (slope < 0), b.trial, b.low)
        high = jnp.where(slope < 0, b.high, b.trial)
        trial = propose(b, slope)
        # Brent's safeguard: bisect unless the trials are closing in.
        trusted = (low < trial) & (trial < high) & (2 * abs(trial - b.trial) < b.earlier_stride)
        trial = jnp.where(trusted, trial, (low + high) / 2)
        stride = abs(trial - b.trial)
        return Bracket(low, high, b.trial, slope, stride, b.stride, trial, found, b.turns + 1)

    zero, far = jnp.zeros_like(line.limit), jnp.full_like(line.limit, jnp.inf)
    start = Bracket(
        zero, line.limit, zero, line.slope, far, far, line.limit, ~(line.slope < 0), jnp.int32(0)
    )
    return loop(searching, narrow, start).low


class _Search(StepRule):
    _searches = True
    _responsive = True


class Bisection(_Search):
    """Halve a bracket around the zero of φ′(t) = ⟨∇f(x + t·d), d⟩ until rounding ends it.

    >>> method = fw.FrankWolfe(fw.steps.Bisection())
    >>> sol = fw.minimize(lambda x: x @ x, fw.Simplex(), jnp.array([1.0, 0.0]), method=method)
    >>> sol.x.round(4).tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return _find_root(line, 0.0, lambda bracket, slope: jnp.nan), memory


class Secant(_Search):
    """Secant steps on φ′(t) = ⟨∇f(x + t·d), d⟩ inside a bracket, bisecting when they stray.

    >>> method = fw.FrankWolfe(fw.steps.Secant())
    >>> sol = fw.minimize(lambda x: x @ x, fw.Simplex(), jnp.array([1.0, 0.0]), method=method)
    >>> sol.x.round(4).tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        def secant(b: Bracket, slope: Array) -> Array:
            # From the nearer point, so that a root close to zero keeps its digits.
            run = (b.trial - b.last) / (slope - b.last_slope)
            nearer = abs(slope) < abs(b.last_slope)
            return jnp.where(nearer, b.trial - slope * run, b.last - b.last_slope * run)

        return _find_root(line, epsilon(memory) ** 0.5, secant), memory


class Exact(_Search):
    """The t that minimises f(x + t·d): s / dᵀ∇²f d where f is known to be quadratic, else `Secant`.

    >>> f = fw.Quadratic(jnp.eye(2))
    >>> fw.minimize(f, fw.Simplex(), method=fw.FrankWolfe(fw.steps.Exact())).x.tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        if not line._model.quadratic:
            return Secant().size(line, memory)
        return jnp.where(
            line.slope < 0, safe_divide(-line.slope, line._curvature(), jnp.inf), 0
        ), memory


class Adaptive(_Search):
    """Backtracking: t = s / (L‖d‖²) with a local estimate L, doubled until f falls enough.

    After Pedregosa, Negiar, Askari and Jaggi, "Linearly Convergent Frank-Wolfe with Backtracking
    Line-Search". A step is also accepted if f is still falling at its end, a test that works after
    differences of f have vanished in rounding.

    >>> method = fw.AwayStep(fw.steps.Adaptive())
    >>> sol = fw.minimize(lambda x: x @ x, fw.Simplex(), jnp.array([1.0, 0.0]), method=method)
    >>> sol.x.round(4).tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        length, descent = line.squared_length(), -line.slope
        boldest = safe_divide(
            descent, length * line.limit
        )  # the estimate that gives the largest step

        def size_for(estimate: Array) -> Array:
            return jnp.minimum(safe_divide(descent, estimate * length), line.limit)

        def double(carry: tuple) -> tuple:
            estimate, _, count = carry
            size = size_for(estimate)
            value, slope = line.at(size)
            promised = size * (descent - size * estimate * length / 2)
            fell = (value <= line.value - promised) & (promised > line._allowance())
            accepted = (fell | (slope <= 0)) & jnp.isfinite(value)
            doubled = 2 * jnp.maximum(estimate, boldest)
            return (
                jnp.where(accepted, estimate, doubled),
                ~accepted & (count < MOST_TRIALS),
                count + 1,
            )

        first = jnp.where(memory > 0, 0.9 * memory, boldest)
        estimate = loop(lambda carry: carry[1], double, (first, descent > 0, 0))[0]
        return size_for(estimate), estimate
