"""The base of the balls that may have a centre."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.labels import LIKE_X
from fwjax._support.module import Number, PyTree, finite, non_negative
from fwjax._support.numerics import feasibility_tol, given_epsilon
from fwjax.sets.array_set import ArraySet, full_like, joined


class CentredBall(ArraySet):
    """{x : ‖x − center‖ ≤ radius}. Its hooks see an offset, which is x − center."""

    radius: Number = 1.0
    center: Any = None

    _axes = {"center": LIKE_X}
    _scalars = {"radius": non_negative}
    _arrays = {"center": finite}

    def _norm(self, offset: Array) -> Array:
        raise NotImplementedError

    def _project_offset(self, y: Array, steps: Array | None) -> Array:
        """`_project` for the same ball about the origin."""
        raise NotImplementedError

    def _start(self, like: PyTree) -> PyTree:
        return self._centre(like)

    def _centre(self, like: PyTree) -> PyTree:
        center = 0 if self.center is None else jnp.broadcast_to(self.center, joined(like)[0].shape)
        return full_like(like, center)

    def _contains(self, x: Array) -> Array:
        if self.center is not None:  # a far centre leaves x few digits for its offset
            x = jnp.maximum(abs(x - self.center) - 8 * given_epsilon(x) * abs(self.center), 0)
        return self._norm(x) <= self.radius * (1 + feasibility_tol(x))

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        if self.center is None:
            return self._project_offset(y, steps)
        offset = self._project_offset(y - self.center, steps)
        # A point inside keeps the digits that the way to the centre and back would round off.
        return jnp.where(self._norm(y - self.center) < self.radius, y, self.center + offset)
