"""`Method`, the interface of the built-in methods and of a user's own."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from fwjax._support.module import Module, PyTree
from fwjax.geometry.gaps import Gaps
from fwjax.methods.view import Step, View
from fwjax.problem import Problem
from fwjax.steps import StepRule


class Method(Module):
    """A rule for the next iterate. Subclass it and write `update`; all else is optional.

    The solver evaluates f, calls the oracle, restarts, stops and certifies. The method only moves.
    Annotated attributes become the fields of a frozen dataclass and the leaves of a pytree.

    Attributes:
        keeps_atoms: whether the method needs x as a combination of separate vertices, as away and
            pairwise steps do. If not, a set without numbered vertices stores only x.
        patience: how many steps without progress are nothing unusual for this method.
        default_max_steps: used where the caller gives no `max_steps`.

    >>> class Plain(fw.Method):
    ...     def update(self, view, state):
    ...         return view.move(view.direction(), fw.steps.Exact()), state
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=Plain()).x.tolist()
    [0.5, 0.5]
    """

    keeps_atoms: ClassVar[bool] = True
    patience: ClassVar[int] = 16
    default_max_steps: ClassVar[int] = 200_000

    # Newton steps find the directions in which f is nearly flat. So if they stall, the stopping
    # rule need not search those directions itself.
    _takes_newton_steps: ClassVar[bool] = False
    # Its step is so cheap that the driver would rather discard one than branch around it.
    _is_first_order: ClassVar[bool] = False

    def init(self, x: PyTree) -> PyTree:
        """The method's first state, which may be any pytree of arrays. `x` is the start."""
        return None

    def update(self, view: View, state: PyTree) -> tuple[Step, PyTree]:
        """One step from the iterate in `view`, usually by `view.move`, and the next state."""
        raise NotImplementedError(f"{type(self).__name__} must define update(view, state)")

    def restart_gap(self, gaps: Gaps) -> Array:
        """The gap that each round of `Restarted` has to reduce."""
        return gaps.strong if self.keeps_atoms else gaps.frank_wolfe

    def _first_state(self, problem: Problem, x: PyTree) -> PyTree:
        return self.init(x)

    def _converted(self) -> dict[str, Any]:
        for field in dataclasses.fields(self):
            # The annotation is a string under `from __future__ import annotations`.
            if field.type is not StepRule and not str(field.type).endswith("StepRule"):
                continue
            rule = getattr(self, field.name)
            if not isinstance(rule, StepRule):
                raise TypeError(
                    f"{field.name} must be a rule such as fw.steps.Exact(), not {rule!r}"
                )
            if rule._frank_wolfe_only and self.keeps_atoms:
                raise ValueError(
                    f"{type(self).__name__} cannot use {field.name}={type(rule).__name__}, whose "
                    "formula holds only for FrankWolfe"
                )
        return {}

    @property
    def _may_stall(self) -> bool:
        """Whether many steps without progress mean a stall. A fixed schedule may still recover."""
        rule = getattr(self, "step", None)
        return isinstance(rule, StepRule) and rule._follows_slope
