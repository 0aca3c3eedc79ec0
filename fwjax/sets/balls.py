"""The ℓ2 and ℓp balls."""

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.module import Number, non_negative
from fwjax._support.numerics import feasibility_tol, norm, normalised
from fwjax.sets.algorithms.l2_projection import project_l2
from fwjax.sets.algorithms.p_norm import (
    exponent,
    is_on_round_sphere,
    largest_l2_norm,
    lp_norm,
    project_lp,
    steepest,
)
from fwjax.sets.array_set import ArraySet
from fwjax.sets.base import Metric
from fwjax.sets.centred import CentredBall


def _weights(steps: Array) -> Array:
    """1 / steps, times a factor that centres their range on 1 and so avoids overflow."""
    return jnp.sqrt(steps.min()) * jnp.sqrt(steps.max()) / steps.ravel()


class L2Ball(CentredBall):
    """{x : ‖x − center‖₂ ≤ radius}. `center` broadcasts to x, and is the origin by default.

    >>> fw.L2Ball(10.0).lmo([3, -4]).round().tolist()
    [-6.0, 8.0]
    """

    _metric = Metric.DIAGONAL_CURVED

    def _lmo(self, direction: Array) -> Array:
        vertex = -self.radius * normalised(direction)
        return vertex if self.center is None else self.center + vertex

    def _norm(self, offset: Array) -> Array:
        return norm(offset)

    def _is_extreme(self, x: Array) -> Array:
        return is_on_round_sphere(norm(x if self.center is None else x - self.center), self.radius)

    def _project_offset(self, y: Array, steps: Array | None) -> Array:
        if steps is not None:
            return project_l2(y.ravel(), self.radius, _weights(steps)).reshape(y.shape)
        length = norm(lax.stop_gradient(y))
        inside = length <= self.radius
        # Constants stand in where this branch is unused, so that its derivative stays finite.
        unit = jnp.where(inside, 1, y) / jnp.where(inside, 1, length)
        return jnp.where(inside, y, self.radius * unit / jnp.sqrt(jnp.sum(unit**2)))

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius


class LpBall(ArraySet):
    """{x : ‖x‖ₚ ≤ radius} for 1 ≤ p ≤ ∞.

    `L1Ball` and `Box` are the same sets as p = 1 and p = ∞, and are solved faster.

    >>> fw.LpBall(2.0, p=float("inf")).lmo([3, -4]).tolist()
    [-2.0, 2.0]
    """

    radius: Number = 1.0
    p: Number = 2.0

    _scalars = {"radius": non_negative, "p": exponent}
    _metric = Metric.DIAGONAL_CURVED

    def _lmo(self, direction: Array) -> Array:
        return -self.radius * steepest(direction.ravel(), self.p).reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        return lp_norm(x.ravel(), self.p)[0] <= self.radius * (1 + feasibility_tol(x))

    def _is_extreme(self, x: Array) -> Array:
        return is_on_round_sphere(lp_norm(x.ravel(), self.p)[0], self.radius, self.p)

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        if steps is not None:
            return project_lp(y.ravel(), self.radius, self.p, _weights(steps)).reshape(y.shape)
        return project_lp(y.ravel(), self.radius, self.p, jnp.ones((), y.dtype)).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius * largest_l2_norm(like.size, self.p)
