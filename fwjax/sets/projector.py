"""The projection that a corrective step takes in each of its iterations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree


class Projector:
    """A set's projection for many nearby points in turn. All its vectors are flat.

    Unlike `Set.project` it needs no derivative, and hands a `memory` from each call to the next,
    such as multipliers to start from. Its answer lies in the set to rounding, or is NaN. It need
    not be the nearest point, if repeated calls on one `y` converge to that.
    """

    # Whether the steps may differ between entries. If not, they are all equal.
    is_scaled = False

    def admissible(self, steps: Array) -> Array:
        """The largest steps, up to these, in whose metric it can project."""
        return steps if self.is_scaled else jnp.full_like(steps, steps.min())

    def init(self, x: Array) -> PyTree:
        """The memory for a first call, whose answer is likely to be near the feasible `x`."""
        return ()

    def project(self, y: Array, steps: Array, memory: PyTree) -> tuple[Array, PyTree]:
        """The point of the set that minimises Σ (· − y)² / steps, and the next memory."""
        raise NotImplementedError


class PlainProjector(Projector):
    """A function from y and the steps, both shaped like `like`, to the projection."""

    def __init__(self, apply: Callable[[PyTree, PyTree], PyTree], like: Any, is_scaled: bool):
        self.apply, self.is_scaled = apply, is_scaled
        self.layout = Layout.of(like, flatten(like).dtype)

    def project(self, y: Array, steps: Array, memory: PyTree) -> tuple[Array, PyTree]:
        return flatten(self.apply(*map(self.layout.unflatten, (y, steps)))).astype(y.dtype), memory
