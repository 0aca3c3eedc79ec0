"""Second derivatives of a model at one point. None of them forms the whole Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import repeat
from fwjax._support.numerics import dot, finite_or_zero, fused_reduce, pseudo_random, safe_divide
from fwjax._support.sharding import varying, varying_axes
from fwjax.objectives.images import Image, loss_input
from fwjax.objectives.matrices import Matrix

EQUILIBRATION_ROUNDS = 8  # each halves the exponent of the error
PROBES = 4  # products with the Hessian in each round


class Hessian:
    """A subclass defines `hvp` and `diagonal`."""

    def hvp(self, change: Image) -> Array:
        """The Hessian-vector product of the loss: how its gradient moves along `change`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of the Hessian of f in x. It only preconditions, so an estimate will do."""
        raise NotImplementedError

    def equilibrated_diagonal(self) -> Array:
        """A non-negative `diagonal` that follows the scale of each variable, at a higher cost."""
        return finite_or_zero(abs(self.diagonal()))

    def unguarded_hvp(self, change: Image) -> Array:
        """`hvp`, with any infinite or NaN entries left as they are."""
        return self.hvp(change)

    def gram(self, changes: Image) -> Array:
        """The matrix of dᵢᵀ ∇²f dⱼ, given the stacked images of the directions dᵢ."""
        return dot(jax.vmap(self.hvp)(changes), loss_input(changes).T)

    def of_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        """`gram` for the directions scale[k] · e[index[k]], as in `Model.images_of_axes`."""
        return self.gram(model.images_of_axes(index, scale, size))

    def of_own_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        """`of_axes` where the image is x, so that a product with an axis only picks an entry."""
        return jax.vmap(self.hvp)(model.images_of_axes(index, scale, size))[:, index] * scale

    def curvature(self, change: Image) -> Array:
        """dᵀ ∇²f d, given the image of the direction d."""
        return jnp.sum(self.hvp(change) * loss_input(change))

    def row_weights(self, image: Array) -> Array:
        """The diagonal of the loss's own Hessian, or an estimate: it only preconditions."""
        return abs(self.hvp(jnp.ones_like(image)))

    def is_finite(self) -> Array:
        """False where the second derivative is infinite or NaN, as that of x^1.5 is at zero."""
        return jnp.bool_(True)


class SeparableHessian(Hessian):
    """Aᵀ diag(weights) A, the Hessian of a loss that is a sum over the rows of A x."""

    def __init__(self, weights: Array, matrix: Matrix) -> None:
        self._weights, self._matrix = weights, matrix

    def hvp(self, change: Array) -> Array:
        return self._weights * change

    def diagonal(self) -> Array:
        return self._matrix.squared_norms(self._weights)


class AutodiffHessian(Hessian):
    """The Hessian of any loss, by differentiating its gradient.

    Args:
        loss_grad: the function from an image to the gradient of the loss.
        image: the point.
        matrix: A if the image is A x, or None if it is x.
        max_batch: how many Hessian-vector products fit in memory together.
    """

    def __init__(
        self, loss_grad: Callable, image: Array, matrix: Matrix | None, max_batch: int
    ) -> None:
        self._image, self._matrix, self._max_batch = image, matrix, max_batch
        # Reverse mode over reverse mode, as forward mode cannot pass through a user's custom_vjp.
        self._pullback = jax.vjp(loss_grad, image)[1]

    def unguarded_hvp(self, change: Array) -> Array:
        return self._pullback(varying(change, varying_axes(self._image)))[0]

    def hvp(self, change: Array) -> Array:
        # An entry that does not change may meet an infinite second derivative, and give NaN.
        return finite_or_zero(self.unguarded_hvp(change))

    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.unguarded_hvp(jnp.ones_like(self._image))))

    def gram(self, changes: Array) -> Array:
        if self._max_batch >= len(changes):
            return super().gram(changes)
        return dot(jax.lax.map(self.hvp, changes, batch_size=self._max_batch), changes.T)

    def of_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        if self._matrix is not None or self._max_batch < len(index):
            return super().of_axes(model, index, scale, size)
        return self.of_own_axes(model, index, scale, size)

    def diagonal(self) -> Array:
        estimate = self._diagonal_of_loss()
        return estimate if self._matrix is None else self._matrix.squared_norms(estimate)

    def equilibrated_diagonal(self) -> Array:
        """The d for which H / √(d dᵀ) has rows of about unit norm, from products with H alone.

        This is Ruiz, "A Scaling Algorithm to Equilibrate Both Rows and Columns Norms in Matrices",
        with the row norms estimated from products with random signs.
        """
        if self._matrix is not None:
            return super().equilibrated_diagonal()
        x = self._image
        signs = jnp.where(pseudo_random(PROBES * x.size, x.dtype) < 0.5, -1, 1).astype(x.dtype)
        signs = varying(signs.reshape(PROBES, -1), varying_axes(x))

        def rescale(_: Array, diagonal: Array) -> Array:
            rows = jax.lax.map(self.hvp, signs * jnp.sqrt(safe_divide(1, diagonal)))
            return jnp.sqrt(diagonal) * jnp.mean(abs(rows), axis=0)

        return repeat(EQUILIBRATION_ROUNDS, rescale, jnp.ones_like(x))

    def _diagonal_of_loss(self) -> Array:
        """Estimates diag(H) by v · Hv, which is exact for a diagonal H and any vector v of signs.

        After Bekas, Kokiopoulou and Saad, "An Estimator for the Diagonal of a Matrix".
        """
        size, dtype = self._image.size, self._image.dtype
        signs = jnp.where(pseudo_random(size, dtype) < 0.5, -1, 1).astype(dtype)
        by_signs, by_ones = (finite_or_zero(self.hvp(v) * v) for v in (signs, jnp.ones_like(signs)))
        # The two estimates agree in the rows that their diagonal entry dominates. In the other rows
        # a single estimate is mostly noise, so those rows all get their mean.
        difference = abs(by_signs - by_ones)
        agree = 4 * difference <= abs(by_signs)
        reliable = agree & (abs(by_signs) >= 4 * _mean(difference, ~agree))
        return jnp.where(reliable, by_signs, _mean(by_signs, ~reliable))


def _mean(values: Array, chosen: Array) -> Array:
    return safe_divide(
        *fused_reduce(sums=(jnp.where(chosen, values, 0), chosen.astype(values.dtype)))
    )
