"""The ball of a mixed norm, whose groups are the rows of a matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.control import loop, when
from fwjax._support.custom_derivatives import once_differentiable
from fwjax._support.module import Number, PyTree, is_traced, non_negative
from fwjax._support.numerics import epsilon, feasibility_tol, safe_divide, unit_scale
from fwjax.sets.algorithms.group_projection import Shrinkage, project_groups, row_norms
from fwjax.sets.algorithms.p_norm import (
    MAX_ITERATIONS,
    exponent,
    is_on_round_sphere,
    largest_l2_norm,
    lp_norm,
    project_lp,
    steepest,
)
from fwjax.sets.array_set import ArraySet, joined
from fwjax.sets.base import Set
from fwjax.sets.projector import Groups, Projector

WHOLE_STEPS = 20  # Newton's method can cycle around a kink, so any later steps are halved


class _NormSearch(NamedTuple):
    norms: Array
    change: Array  # the largest entry of the last Newton step
    iteration: Any


class GroupBall(ArraySet):
    """{X : ‖(‖X[0]‖_q, ‖X[1]‖_q, …)‖ₚ ≤ radius} for 1 ≤ p, q ≤ ∞.

    Each row of the matrix X is a group: q acts within a row and p across the rows, so the default
    p = 1, q = 2 is the group Lasso. That is chop's `GroupL1Ball`, with rows in place of its lists
    of indices; pad shorter groups with entries that the objective ignores.

    >>> fw.GroupBall(10.0, p=1, q=2).lmo([[-3, 4], [-1, -1]]).round().tolist()
    [[6.0, -8.0], [0.0, 0.0]]
    """

    radius: Number = 1.0
    p: Number = 1.0
    q: Number = 2.0

    _scalars = {"radius": non_negative, "p": exponent, "q": exponent}

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2:
            raise ValueError(f"x must be a matrix with one group per row, not shape {shape}")

    def _lmo(self, direction: Array) -> Array:
        within = steepest(-direction, self.q)
        gains = abs(jnp.sum(within * unit_scale(direction), axis=1))
        return self.radius * steepest(gains, self.p)[:, None] * within

    def _contains(self, x: Array) -> Array:
        return self._norm(x) <= self.radius * (1 + feasibility_tol(x))

    def _is_extreme(self, x: Array) -> Array:
        return is_on_round_sphere(self._norm(x), self.radius, self.p, self.q)

    def _diameter(self, like: Array) -> Array:
        return (
            2
            * self.radius
            * largest_l2_norm(like.shape[0], self.p)
            * largest_l2_norm(like.shape[1], self.q)
        )

    def _projector(self, like: PyTree) -> Projector:
        return GroupProjector(self, joined(like)[0].shape[1])

    def _norm(self, x: Array) -> Array:
        return lp_norm(lp_norm(x, self.q)[:, 0], self.p)[0]

    def _project(self, y: Array) -> Array:
        """Find each row's norm by Newton's method, then project each row on its own ℓq ball."""
        top = lax.stop_gradient(jnp.max(abs(y)))
        top = jnp.where(top > 0, top, 1)
        scaled, domain = y / top, self._replace(radius=self.radius / top)
        fixed, fixed_domain = lax.stop_gradient((scaled, domain))
        norms, converged = fixed_domain._row_norms(fixed)
        # A Newton step from the root stays there, and has the derivative of the root.
        norms = jnp.where(self.p < jnp.inf, domain._newton(norms, scaled), domain.radius)
        x = top * project_lp(scaled, norms, self.q, jnp.ones((), y.dtype))
        # A row's norm has no derivative at zero, but for p ≥ 2 the row's projection has one.
        zero_row = jnp.all(y == 0, axis=1, keepdims=True)
        x = jnp.where(
            zero_row, fixed_domain._slope_at_zero(fixed, lax.stop_gradient(x / top)) * y, x
        )
        x = jnp.where(fixed_domain._norm(fixed) <= fixed_domain.radius, y, x)
        reason = "the projection on a GroupBall has no second derivative"
        return once_differentiable(x * jnp.where(converged, 1, jnp.nan), reason)

    def _slope_at_zero(self, y: Array, x: Array) -> Array:
        """The derivative of a zero row of x in its row of y, which is a multiple of I."""
        multiplier = jnp.sum((y - x) * safe_divide(x, self.radius))
        slope = (self.p > 2) & (self.radius > 0)
        return jnp.where(self.p == 2, safe_divide(self.radius, self.radius + multiplier), slope)

    def _row_norms(self, y: Array) -> tuple[Array, Array]:
        """The norms of the projection's rows, as a column, and whether the search converged."""
        limit = lp_norm(y, self.q)
        noise = 16 * epsilon(y) * jnp.max(limit)

        def advance(search: _NormSearch) -> _NormSearch:
            step = self._newton(search.norms, y) - search.norms
            norms = search.norms + jnp.where(search.iteration < WHOLE_STEPS, step, step / 2)
            return _NormSearch(norms, jnp.max(abs(step)), search.iteration + 1)

        start = limit * jnp.minimum(safe_divide(self.radius, self._norm(y)), 1)
        end = loop(
            lambda search: (search.change > noise) & (search.iteration < MAX_ITERATIONS),
            advance,
            _NormSearch(start, jnp.full((), jnp.inf, y.dtype), 0),
        )
        return end.norms, end.change <= feasibility_tol(y) * jnp.max(limit)

    def _newton(self, norms: Array, y: Array) -> Array:
        """Minimise, over the ℓp ball, a quadratic model of Σ ½ dist(y[i], norms[i] · ℓq ball)²."""
        one = jnp.ones((), y.dtype)
        fixed, q = lax.stop_gradient((y, self.q))
        limit = lp_norm(fixed, q)
        # The distance is differentiated from outside the ball, and away from radius 0.
        norms = jnp.clip(norms, 64 * epsilon(y) * limit, (1 - 16 * epsilon(y)) * limit)

        # The slope of ½ dist² is minus the dual norm of y - x, whose gradient is x / norms.
        x = project_lp(y, norms, self.q, one)
        descent = jnp.sum((y - x) * safe_divide(x, norms), axis=1, keepdims=True)
        x, x_change = jax.jvp(lambda t: project_lp(fixed, t, q, one), (norms,), (norms,))
        curvature = jnp.sum(
            safe_divide(x, norms) * safe_divide(x_change, norms), axis=1, keepdims=True
        )
        curvature = jnp.where(curvature > 0, curvature, 1)
        target = norms + descent / curvature
        return project_lp(target[:, 0], self.radius, self.p, curvature[:, 0])[:, None]


class GroupLassoBall(GroupBall):
    """A `GroupBall` whose exponents are known before tracing, which halves the code to compile."""

    def _projector(self, like: PyTree) -> Projector:
        projector = GroupLassoProjector(self, joined(like)[0].shape[1])
        projector.groups = Groups(projector.width, True, projector)
        return projector


def specialised(domain: Set) -> Set:
    """`domain`, as a `GroupLassoBall` if it is one."""
    if type(domain) is not GroupBall or is_traced((domain.p, domain.q)):
        return domain
    is_lasso = all(np.ndim(e) == 0 and e == v for e, v in ((domain.p, 1), (domain.q, 2)))
    return GroupLassoBall(domain.radius, domain.p, domain.q) if is_lasso else domain


class GroupLassoProjector(Projector):
    """For p = 1 and q = 2, and any number of rows of this `width`."""

    is_scaled = True

    def __init__(self, domain: GroupBall, width: int) -> None:
        self.domain, self.width = domain, width

    def init(self, x: Array, vertex: Array) -> Shrinkage:
        return Shrinkage(row_norms(x.reshape(-1, self.width)), jnp.zeros_like(x[0]))

    def project(self, y: Array, steps: Array, memory: Shrinkage) -> tuple[Array, Shrinkage]:
        y, steps = y.reshape(-1, self.width), steps.reshape(-1, self.width)
        x, memory = project_groups(y, jnp.asarray(self.domain.radius), steps, memory)
        return x.ravel(), memory


class GroupProjector(GroupLassoProjector):
    """For traced p and q. The metric is Euclidean unless they turn out to be 1 and 2."""

    needs_check = True

    def __init__(self, domain: GroupBall, width: int) -> None:
        super().__init__(domain, width)
        self.is_lasso = jnp.asarray((domain.p == 1) & (domain.q == 2))
        self.groups = Groups(width, self.is_lasso, GroupLassoProjector(domain, width))

    def admissible(self, steps: Array) -> Array:
        return jnp.where(self.is_lasso, steps, steps.min())

    def project(self, y: Array, steps: Array, memory: Shrinkage) -> tuple[Array, Shrinkage]:
        def general(y: Array) -> Array:
            return self.domain._project(y.reshape(-1, self.width)).ravel()

        lasso = super().project
        x, memory = when(self.is_lasso, lambda old: lasso(y, steps, old[1]), (y, memory))
        return when(~self.is_lasso, general, x), memory
