"""Objectives known only through an inexact oracle.

See Freund and Grigas, "New Analysis and Results for the Frank-Wolfe Method", section 5.2.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, check_scalar
from fwjax._support.carried import restored, variables_of
from fwjax._support.hoist import Hoisted, Partial, hoist
from fwjax._support.layout import Layout
from fwjax._support.module import Condition, Number, PyTree, non_negative
from fwjax.objectives.base import BuiltIn, flat_like
from fwjax.objectives.models import Facts, Model, Smoothness


class Inexact(Model):
    """A model whose oracle is accurate to `delta`, which the schedule sets anew at each step."""

    oracle: Hoisted  # (x, δ) to (an upper bound on f, an approximate gradient)
    schedule: Hoisted  # the step counter to δ
    delta: Array

    @property
    def facts(self) -> Facts:
        return Facts(Smoothness.GRADIENT, has_exact_values=False)

    def at_step(self, step: Array) -> tuple[Model, Array]:
        delta = self.schedule(step)
        return self._replace(delta=delta), jnp.where(delta >= 0, delta, jnp.nan)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.oracle(image, self.delta)


class _InexactObjective(BuiltIn):
    """Subclasses have a field `delta`: a number, or a `Partial` of the step."""

    def _set(self, delta: Any, **functions: Callable) -> None:
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
            self.__dict__[name] = Partial.of(function, ())
        scheduled = callable(delta)
        self.__dict__["delta"] = Partial.of(delta, ()) if scheduled else as_number("delta", delta)
        self.__post_init__()

    def _conditions(self) -> Iterable[Condition]:
        if not callable(self.__dict__["delta"]):
            yield non_negative("delta", self.__dict__["delta"])

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        """The oracle's value and gradient, for the δ of the first step."""
        value, gradient, layout = self._evaluated(x)
        return value, variables_of(layout.unflatten(gradient))

    def _call_oracle(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
        """An upper bound on f(x), and a gradient that is accurate to `delta`."""
        raise NotImplementedError

    def _model(self, layout: Layout) -> Model:
        def schedule(step: Array) -> Array:
            delta = self.__dict__["delta"]
            delta = delta(step) if callable(delta) else delta
            check_scalar("delta", delta)
            return jnp.asarray(delta, layout.dtype)

        def oracle(x: Array, delta: Array) -> tuple[Array, Array]:
            value, gradient = self._call_oracle(restored(layout.unflatten(x)), delta)
            check_scalar("the objective's value", value)
            return jnp.asarray(value, x.dtype), flat_like("the inexact gradient", gradient, layout)

        first, x = jnp.int32(0), layout.vector()
        delta = schedule(first)
        return Inexact(hoist(oracle, x, delta), hoist(schedule, first), delta)


class InexactGradient(_InexactObjective):
    """`fun(x)` with a δ-gradient: g = gradient(x, δ) has |⟨∇f(x) − g, y − x⟩| ≤ δ on the set.

    `delta` is a number or a function of the step k. The solver adds δ to the gap, so `gap` and
    `lower_bound` stay valid, and a run converges only once δ is below its tolerance.

    >>> f = fw.InexactGradient(lambda x: x @ x, lambda x, delta: 2 * x + delta / 4, 0.01)
    >>> sol = fw.minimize(f, fw.Simplex(), jnp.array([1.0, 0.0]), atol=0.02)
    >>> round(float(sol.fun), 3), round(float(sol.gap), 3)
    (0.5, 0.01)
    """

    fun: Partial
    gradient: Partial
    delta: Any

    def __init__(self, fun: Callable, gradient: Callable, delta: Number | Callable) -> None:
        self._set(delta, fun=fun, gradient=gradient)

    def _call_oracle(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
        return self.fun(x), self.gradient(x, delta)


class InexactObjective(_InexactObjective):
    """A (δ, L)-oracle: (h, g) = oracle(x, δ) satisfies, for all y in the set,

        0 ≤ f(y) − h − ⟨g, y − x⟩ ≤ (L/2)‖y − x‖² + δ.

    `delta` is a number or a function of the step k. The solution's `fun` is h + δ, an upper bound
    on f(x), and δ is added to the gap. The solver does not need L; `ShortStep(L)` can use it.

    >>> f = fw.InexactObjective(lambda x, delta: (x @ x - delta / 2, 2 * x), 0.01)
    >>> sol = fw.minimize(f, fw.Simplex(), jnp.array([1.0, 0.0]), atol=0.02)
    >>> round(float(sol.lower_bound), 3), round(float(sol.fun), 3)
    (0.495, 0.505)
    """

    oracle: Partial
    delta: Any

    def __init__(self, oracle: Callable, delta: Number | Callable) -> None:
        self._set(delta, oracle=oracle)

    def _call_oracle(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
        value, gradient = self.oracle(x, delta)
        return value + delta, gradient
