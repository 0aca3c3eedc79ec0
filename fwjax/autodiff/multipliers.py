"""The part of a derivative that comes from the change of the multipliers.

A solution x minimises the augmented Lagrangian, and the estimates y are their own update Y(x, y).
So ẋ is that of a minimiser whose gradient also moves with ẏ, and ẏ = Ẏ. Eliminating ẋ leaves a
symmetric positive semidefinite system in ẏ/√ρ, whose eigenvalues the weights ρ gather near 1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.numerics import epsilon, norm, safe_divide
from fwjax._support.sharding import varying, varying_axes
from fwjax.autodiff.fixed_point import conjugate_gradients
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.term import linearized


def next_estimates(model: Lagrangian, x: Array) -> Array:
    return jnp.concatenate([own.estimate for *_, own in model.updates(model.image_of(x))])


def slope_change(
    model: Lagrangian, x: Array, response: Callable[[Array], Array], change: Array, direct: Array
) -> Array:
    """How ẏ moves the gradient.

    `response` is ẋ for a change of the gradient. At fixed y, the parameters move x by `change`
    and the update by `direct`.
    """
    estimates, weights = (
        [getattr(t, name) for t in model.terms] for name in ("estimate", "weights")
    )
    y, roots = jnp.concatenate(estimates), jnp.sqrt(jnp.concatenate(weights))
    ends = np.cumsum(list(map(len, estimates)))[:-1]

    def of_y(own: Array) -> Array:
        return next_estimates(model.with_duals(jnp.split(own, ends), weights), x)

    by_x, by_y = linearized(lambda own: next_estimates(model, own), x), linearized(of_y, y)
    pull_back, eps = jax.vjp(lambda own: next_estimates(model, own), x)[1], epsilon(x)

    def slopes(scaled: Array) -> Array:
        return pull_back(varying(scaled / roots, varying_axes(y)))[0]

    def matrix(scaled: Array) -> Array:
        update = by_x(response(slopes(scaled))) + by_y(roots * scaled)
        return (1 + eps**0.8) * scaled - update / roots  # the ridge is for redundant rows

    def solve(_: Callable, right: Array) -> Array:
        unit = safe_divide(right, norm(right))
        found, error = conjugate_gradients(
            matrix, lambda r: r, unit, jnp.full_like(unit[0], eps**0.65)
        )
        return jnp.where(norm(error) < eps**0.25, found, jnp.nan) * norm(right)

    right = (direct + by_x(change)) / roots
    return slopes(lax.custom_linear_solve(matrix, right, solve, symmetric=True))
