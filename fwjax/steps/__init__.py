"""Step rules. A method chooses a direction d and a largest step; its rule chooses the size t.

In the formulas, k counts steps from 0, and s = −⟨∇f(x), d⟩ is the Frank-Wolfe gap when d is the
Frank-Wolfe direction. Every size is clipped to the largest feasible step.
"""

from fwjax.steps.formulas import (
    Averaging,
    Constant,
    Curvature,
    Dynamic,
    OpenLoop,
    Schedule,
    ShortStep,
    WarmStart,
)
from fwjax.steps.line import Line, StepRule
from fwjax.steps.searches import Adaptive, Bisection, Exact, Secant

__all__ = [
    "Adaptive",
    "Averaging",
    "Bisection",
    "Constant",
    "Curvature",
    "Dynamic",
    "Exact",
    "Line",
    "OpenLoop",
    "Schedule",
    "Secant",
    "ShortStep",
    "StepRule",
    "WarmStart",
]
