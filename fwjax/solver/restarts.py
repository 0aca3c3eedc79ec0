"""The restart scheme of Kerdreux, d'Aspremont and Pokutta, "Restarting Frank-Wolfe".

A run is divided into rounds. Each round ends once a gap has fallen to a threshold, which is e^−γ
times that gap at the round's start (Algorithm 2). The method sees the threshold and chooses its
steps by it (Algorithm 1). The paper shows that the number of steps then adapts to how sharp the
minimum is, for any γ and with no knowledge of the sharpness.
"""

import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number
from fwjax._support.module import Condition, Module, Number, is_traced, positive, require, static
from fwjax.methods.base import Method


class Round(NamedTuple):
    """Where a run stands in the restart scheme."""

    threshold: Array  # the gap at which this round ends; infinite before the first round
    restarts: Array  # how many rounds have ended


class Plan(Module):
    """A method with the settings of the `Restarted` and `Lazy` around it, in any order."""

    method: Method
    gamma: Any = None  # None without restarts
    max_restarts: Number | None = None
    lazy: bool = static(default=False)

    def _conditions(self) -> Iterable[Condition]:
        if self.gamma is not None:
            yield positive("gamma", self.gamma)
        if self.max_restarts is not None:
            yield require("max_restarts must be at least 1", lambda n: n >= 1, self.max_restarts)

    def threshold(self, restarts: Array, gap: Array) -> Array:
        """e^−γ · `gap`, for the round that follows so many restarts."""
        gamma = jnp.atleast_1d(self.gamma)
        return jnp.exp(-gamma[jnp.clip(restarts, 0, gamma.size - 1)]) * gap

    def next_round(self, current: Round, gap: Array, called_oracle: Array) -> Round:
        """Algorithm 2: begin a new round if `gap` has reached the threshold.

        A gap over the stored atoms alone may be too small, so only the oracle's can end a round.
        """
        if self.gamma is None:
            return current
        reached = called_oracle & (gap <= current.threshold)
        had_begun = (current.threshold < jnp.inf) & (current.threshold > 0)
        restarts = current.restarts + (reached & had_begun)
        return Round(jnp.where(reached, self.threshold(restarts, gap), current.threshold), restarts)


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
        if _is_restarted(self.method):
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


def _is_restarted(method: Any) -> bool:
    plan_of(method)  # raises if it is no method
    return (
        _is_restarted(method.method) if isinstance(method, Lazy) else isinstance(method, Restarted)
    )


def plan_of(method: Any) -> Plan:
    if isinstance(method, Method):
        return Plan(method)
    if isinstance(method, Restarted):
        return plan_of(method.method)._replace(gamma=method.gamma, max_restarts=method.max_restarts)
    if isinstance(method, Lazy):
        plan = plan_of(method.method)
        return plan._replace(lazy=True, gamma=Restarted.gamma if plan.gamma is None else plan.gamma)
    raise TypeError(f"method must be a method such as fw.AwayStep(), not {method!r}")
