"""`Restarted` and `Lazy`, and the plan that the driver reads from any nest of them."""

import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number
from fwjax._support.module import Condition, Module, Number, is_traced, positive, require, static
from fwjax.methods.base import Method


class Plan(Module):
    method: Method
    gamma: Any = None  # None without restarts
    max_restarts: Number | None = None
    lazy: bool = static(default=False)

    def _conditions(self) -> Iterable[Condition]:
        if self.gamma is not None:
            yield positive("gamma", self.gamma)
        if self.max_restarts is not None:
            yield require("max_restarts must be at least 1", lambda n: n >= 1, self.max_restarts)

    def shrink(self, restarts: Array) -> Array:
        """e^−γ for the round that follows so many restarts."""
        gamma = jnp.atleast_1d(self.gamma)
        return jnp.exp(-gamma[jnp.clip(restarts, 0, gamma.size - 1)])


class Restarted(Module):
    """Run `method` in rounds, each ending once its gap has fallen by e^−γ (Algorithms 2 and 4).

    The gap is the strong Wolfe gap, or the Frank-Wolfe gap for `FrankWolfe`. `gamma` is a number,
    or a sequence whose last value repeats. `max_restarts` rounds end the run as `MAX_STEPS`, so 1
    gives Algorithm 1 or 3 alone.

    >>> method = fw.Restarted(fw.AwayStep(), gamma=[1.0, 0.5])
    >>> bool(fw.minimize(fw.Quadratic(jnp.eye(5)), fw.Simplex(), method=method).converged)
    True
    """

    method: Any
    gamma: Number = 0.5
    max_restarts: Number | None = None

    def _converted(self) -> dict[str, Any]:
        if _restarts(self.method):
            raise ValueError("Restarted cannot wrap a method that is already Restarted")
        gamma = as_number("gamma", self.gamma)
        if jnp.ndim(gamma) > 1 or jnp.size(gamma) == 0:
            raise ValueError(f"gamma must be a number or a sequence, not shape {jnp.shape(gamma)}")
        if self.max_restarts is None or is_traced(self.max_restarts):
            return {"gamma": gamma}
        try:
            return {"gamma": gamma, "max_restarts": operator.index(self.max_restarts)}
        except TypeError:
            raise TypeError(f"max_restarts must be an integer, not {self.max_restarts}") from None

    def _conditions(self) -> Iterable[Condition]:
        return plan_of(self)._conditions()


class Lazy(Module):
    """Call the oracle only when no stored atom shows a gap above the restart threshold.

    After Braun, Pokutta and Zink, "Lazifying Conditional Gradient Algorithms". It implies
    `Restarted`, and goes inside or outside it. The final gap always comes from the oracle. On a
    set with numbered vertices, where the oracle costs nothing extra, it only adds the restarts.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(9)), fw.Birkhoff(), method=fw.Lazy(fw.AwayStep()))
    >>> bool(sol.converged)
    True
    """

    method: Any

    def _converted(self) -> dict[str, Any]:
        if plan_of(self.method).lazy:
            raise ValueError("Lazy cannot wrap a method that is already Lazy")
        return {}


def _restarts(method: Any) -> bool:
    plan_of(method)
    return _restarts(method.method) if isinstance(method, Lazy) else isinstance(method, Restarted)


def plan_of(method: Any) -> Plan:
    if isinstance(method, Method):
        return Plan(method)
    if isinstance(method, Restarted):
        return plan_of(method.method)._replace(gamma=method.gamma, max_restarts=method.max_restarts)
    if isinstance(method, Lazy):
        plan = plan_of(method.method)
        return plan._replace(lazy=True, gamma=Restarted.gamma if plan.gamma is None else plan.gamma)
    raise TypeError(f"method must be a method such as fw.AwayStep(), not {method!r}")
