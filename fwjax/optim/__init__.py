"""Stochastic Frank-Wolfe as optax transformations, which keep parameters inside their sets.

`domain` is one set, which applies to each leaf of the parameters by itself, or a pytree prefix of
the parameters that holds sets and `None`. Leaves under `None` are not constrained. Its
containers need only have the same keys as those of the parameters, so plain dictionaries serve for
any model. Leaves that are no parameters, such as functions, are carried along.
"""

from fwjax.optim.parameters import enclosing, feasible
from fwjax.optim.transformations import FrankWolfeState, adagrad_frank_wolfe, frank_wolfe

__all__ = ["FrankWolfeState", "adagrad_frank_wolfe", "enclosing", "feasible", "frank_wolfe"]
