"""Line searches: step rules that examine f along the line.

They test the derivative, which stays accurate after differences in f are lost to rounding.
"""

import jax.numpy as jnp
from jax import Array

from fwjax._support.line_minimum import by_bisection, by_secants
from fwjax._support.numerics import safe_divide
from fwjax._support.sharding import varying, varying_axes
from fwjax.steps.doubling import first_accepted
from fwjax.steps.line import Line, StepRule


class _Search(StepRule):
    _is_line_search = True
    _follows_slope = True


class Bisection(_Search):
    """Halve a bracket around the zero of φ′(t) = ⟨∇f(x + t·d), d⟩ until rounding ends it.

    >>> method = fw.FrankWolfe(fw.steps.Bisection())
    >>> sol = fw.minimize(lambda x: x @ x, fw.Simplex(), jnp.array([1.0, 0.0]), method=method)
    >>> sol.x.round(4).tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return by_bisection(line.at, line.slope, line.limit, line._resolution()), memory


class Secant(_Search):
    """Secant steps on φ′(t) = ⟨∇f(x + t·d), d⟩ inside a bracket, bisecting when they stray.

    The safeguard is from Brent, "Algorithms for Minimization without Derivatives".

    >>> method = fw.FrankWolfe(fw.steps.Secant())
    >>> sol = fw.minimize(lambda x: x @ x, fw.Simplex(), jnp.array([1.0, 0.0]), method=method)
    >>> sol.x.round(4).tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        return by_secants(line.at, line.slope, line.limit, line._resolution()), memory


class Exact(_Search):
    """The t that minimises f(x + t·d).

    It is the answer of the objective's own `line_search` if a subclass of `fw.Objective` defines
    one, else s / dᵀ∇²f d where f is known to be quadratic, else that of `Secant`.

    >>> f = fw.Quadratic(jnp.eye(2))
    >>> fw.minimize(f, fw.Simplex(), method=fw.FrankWolfe(fw.steps.Exact())).x.tolist()
    [0.5, 0.5]
    """

    def size(self, line: Line, memory: Array) -> tuple[Array, Array]:
        facts = line._model.facts
        if facts.line_search is not None:
            # The image is x itself here. Under `shard_map` all three must have the type of x.
            inputs = varying((line._image, line._change, line.limit), varying_axes(line._image))
            size = facts.line_search(*inputs)
        elif facts.quadratic:
            size = safe_divide(-line.slope, line._curvature(), jnp.inf)
        else:
            return Secant().size(line, memory)
        return jnp.where(line.slope < 0, size, 0), memory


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
        # This L gives the largest feasible step, and so does any smaller one.
        smallest = safe_divide(descent, length * line.limit)

        def size_for(lipschitz: Array) -> Array:
            return jnp.minimum(safe_divide(descent, lipschitz * length), line.limit)

        def accepts(lipschitz: Array) -> Array:
            size = size_for(lipschitz)
            value, slope = line.at(size)
            predicted = size * (descent - size * lipschitz * length / 2)  # the fall in f
            fell = (value <= line.value - predicted) & (predicted > line._value_error())
            return (fell | (slope <= 0)) & jnp.isfinite(value)

        # `memory` is the last step's L. Starting a little below it lets the estimate fall too.
        first = jnp.where(memory > 0, 0.9 * memory, smallest)
        lipschitz = first_accepted(accepts, first, descent > 0, smallest)
        return size_for(lipschitz), lipschitz
