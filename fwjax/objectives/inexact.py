"""Objectives known only through an inexact oracle (Freund and Grigas, section 5.2)."""

from collections.abc import Callable, Iterable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, check_scalar
from fwjax._support.carried import restored, set_aside, variables_of
from fwjax._support.hoist import Hoisted, Partial, hoist
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import Condition, Number, PyTree, non_negative
from fwjax.objectives.base import Objective
from fwjax.objectives.models import Model


class Inexact(Model):
    cached = False

    oracle: Hoisted  # (x, δ) to (an upper bound on f, an approximate gradient)
    schedule: Hoisted
    delta: Array

    @property
    def has_hessian(self) -> bool:
        return False

    def at_step(self, step: Array) -> tuple[Model, Array]:
        delta = self.schedule(step)
        return self._replace(delta=delta), jnp.where(delta >= 0, delta, jnp.nan)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.oracle(image, self.delta)

    def curvature(self, image: Array) -> Callable:
        raise NotImplementedError("an inexact objective has no Hessian")


def _check_gradient(gradient: PyTree, point: PyTree) -> None:
    try:
        chex.assert_trees_all_equal_shapes(jax.tree.map(jnp.asarray, gradient), point)
    except AssertionError as error:
        raise ValueError(f"the inexact gradient must be shaped like x: {error}") from None


class _InexactObjective(Objective):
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

    def _answer(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
        raise NotImplementedError

    def _model(self, layout: Layout) -> Model:
        def schedule(step: Array) -> Array:
            delta = self.__dict__["delta"]
            delta = delta(step) if callable(delta) else delta
            check_scalar("delta", delta)
            return jnp.asarray(delta, layout.dtype)

        def oracle(x: Array, delta: Array) -> tuple[Array, Array]:
            point = layout.unflatten(x)
            value, gradient = self._answer(restored(point), delta)
            check_scalar("the objective's value", value)
            gradient = variables_of(set_aside(gradient))
            _check_gradient(gradient, variables_of(point))
            return jnp.asarray(value, x.dtype), flatten(gradient).astype(x.dtype)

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

    def _answer(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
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

    def _answer(self, x: PyTree, delta: Array) -> tuple[Array, PyTree]:
        value, gradient = self.oracle(x, delta)
        return value + delta, gradient
