"""The ℓ2 and ℓp balls."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.arrays import as_number
from fwjax._support.module import Condition, Number
from fwjax._support.numerics import norm, normalised
from fwjax.sets.algorithms.p_norm import exponent, lp_norm, lp_reach, project_lp, steepest
from fwjax.sets.base import HasRadius, Metric, feasibility_tol


class HasExponent(HasRadius):
    """The conversion and check of the fields `radius` and `p`."""

    _scalars: ClassVar[tuple[str, ...]] = ("radius", "p")

    def _converted(self) -> dict[str, Any]:
        return super()._converted() | {"p": as_number("p", self.p)}  # type: ignore[attr-defined]

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield exponent("p", self.p)  # type: ignore[attr-defined]


def _onto_lp_ball(y: Array, steps: Array, radius: Any, p: Any) -> Array:
    weights = jnp.sqrt(steps.min()) * jnp.sqrt(steps.max()) / steps.ravel()
    return project_lp(y.ravel(), radius, p, weights).reshape(y.shape)


class L2Ball(HasRadius):
    """{x : ‖x‖₂ ≤ radius}.

    >>> fw.L2Ball(10.0).lmo([3, -4]).round().tolist()
    [-6.0, 8.0]
    """

    radius: Number = 1.0

    _metric = Metric.DIAGONAL_CURVED

    def _lmo(self, direction: Array) -> Array:
        return -self.radius * normalised(direction)

    def _contains(self, x: Array) -> Array:
        return norm(x) <= self.radius * (1 + feasibility_tol(x))

    def _project(self, y: Array) -> Array:
        length = norm(lax.stop_gradient(y))
        inside = length <= self.radius
        # Constants stand in where this branch is unused, so that its derivative stays finite.
        unit = jnp.where(inside, 1, y) / jnp.where(inside, 1, length)
        return jnp.where(inside, y, self.radius * unit / jnp.sqrt(jnp.sum(unit**2)))

    def _project_weighted(self, y: Array, steps: Array) -> Array:
        return _onto_lp_ball(y, steps, self.radius, jnp.asarray(2, y.dtype))

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius


class LpBall(HasExponent):
    """{x : ‖x‖ₚ ≤ radius} for 1 ≤ p ≤ ∞.

    `L1Ball` and `Box` are the same sets as p = 1 and p = ∞, and are solved faster.

    >>> fw.LpBall(2.0, p=float("inf")).lmo([3, -4]).tolist()
    [-2.0, 2.0]
    """

    radius: Number = 1.0
    p: Number = 2.0

    _metric = Metric.DIAGONAL_CURVED

    def _lmo(self, direction: Array) -> Array:
        return -self.radius * steepest(direction.ravel(), self.p).reshape(direction.shape)

    def _contains(self, x: Array) -> Array:
        return lp_norm(x.ravel(), self.p)[0] <= self.radius * (1 + feasibility_tol(x))

    def _project(self, y: Array) -> Array:
        return project_lp(y.ravel(), self.radius, self.p, jnp.ones((), y.dtype)).reshape(y.shape)

    def _project_weighted(self, y: Array, steps: Array) -> Array:
        return _onto_lp_ball(y, steps, self.radius, self.p)

    def _diameter(self, like: Array) -> Array:
        return 2 * self.radius * lp_reach(like.size, self.p)
