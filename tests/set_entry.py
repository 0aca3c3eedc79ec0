"""The description of one set for the contract suites."""

from collections.abc import Callable
from typing import NamedTuple


class Entry(NamedTuple):
    name: str
    # The set, from keyword arguments: `build(**params)`. They may be traced.
    build: Callable
    # Floats and float64 NumPy arrays, all differentiable, and not at a kink of the projection.
    params: dict
    # The shape of x.
    shape: tuple
    # `constraints(x, **params)`: the same set as CVXPY constraints on a variable of that shape.
    constraints: Callable
    # Whether a projection, and so a derivative through a solve, is offered.
    derivatives: bool = True
    # Changes to `params` that shrink the set to a single point, if any do.
    collapse: dict | None = None
    # Whether the set has a version with one variable that `params` also describe.
    any_size: bool = False

    def make(self, **changes):
        return self.build(**{**self.params, **changes})
