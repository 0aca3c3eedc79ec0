"""An objective as the solver sees it: f(x) = h(image), where the image is linear in x.

A step moves the image along with x, so the line search never touches the data. The derivative
of h is the *dual*; one pass over the data turns it into the gradient.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.module import Record
from fwjax._support.numerics import (
    dot,
    epsilon,
    finite_or_zero,
    fused_reduce,
    pseudo_random,
    safe_divide,
)
from fwjax._support.sharding import varying, varying_axes
from fwjax.objectives.matrices import Sampling, Sparse

Image: TypeAlias = Any  # an array or a tuple of arrays


def along(image: Image, size: Any, change: Image) -> Image:
    return jax.tree.map(lambda a, b: a + size * b, image, change)


class Model(Record):
    # The image is worth keeping from step to step; if not, it is x itself.
    cached: ClassVar[bool] = True

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def has_hessian(self) -> bool:
        return True

    @property
    def defined_everywhere(self) -> bool:
        """Whether f is known to have a value outside the set too."""
        return True

    @property
    def sparse_data(self) -> Sparse | None:
        """The data, if the image is a sparse matrix times x."""
        return None

    @property
    def sampling(self) -> Sampling | None:
        """The entries that f reads, if x is a matrix and f reads only some."""
        return None

    def prepared(self) -> "Model":
        """The same model in the form that is fastest to use, which may not be differentiable."""
        return self

    def rounded(self) -> "Model | None":
        """A model for rough products with the Hessian, if it makes them much faster."""
        return None

    @property
    def small_hessian(self) -> Array | None:
        """The Hessian in x, if it is at hand as a small matrix."""
        return None

    @property
    def axes_are_exact(self) -> bool:
        """Whether `images_of_axes` is as exact as `image_of`."""
        return True

    def at_step(self, step: Array) -> tuple["Model", Any]:
        """The model to use at this step, and what its inexactness adds to the gap."""
        return self, 0.0

    def image_of(self, x: Array) -> Image:
        return x

    def image_of_direction(self, change: Array) -> Image:
        """`image_of` for a direction, where a little more than rounding error does no harm."""
        return self.image_of(change)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Image:
        """The stacked images of scale[k] · e[index[k]]."""
        return jnp.where(index[:, None] == jnp.arange(size), scale[:, None], 0)

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        """f and the dual."""
        raise NotImplementedError

    def gradient(self, loss_grad: Array) -> Array:
        return loss_grad

    def primal(self, image: Image) -> Array:
        """The part of an image, or of a stack of them, that a dual multiplies."""
        return image

    def curvature(self, image: Image) -> Callable[[Image], Array]:
        """The map from a change of the image to the change of the dual."""
        product = self._hessian_product(image)
        # An entry that does not change may meet an infinite second derivative, and give NaN.
        return lambda change: finite_or_zero(product(change))

    def has_finite_hessian(self, image: Image) -> Array:
        return jnp.all(jnp.isfinite(self._hessian_product(image)(jnp.ones_like(image))))

    def _hessian_product(self, image: Image) -> Callable[[Image], Array]:
        # Reverse mode twice, as it also passes through a user's custom_vjp.
        pullback = jax.vjp(lambda point: self.evaluate(point)[1], image)[1]
        return lambda change: pullback(varying(change, varying_axes(image)))[0]

    def gram(self, image: Image, changes: Image) -> Array:
        """The Hessian between a stack of changes."""
        return dot(jax.vmap(self.curvature(image))(changes), self.primal(changes).T)

    def diagonal(self, image: Image) -> Array:
        """An estimate of the Hessian's diagonal in x. It only preconditions."""
        signs = jnp.where(pseudo_random(image.size, image.dtype) < 0.5, -1, 1).astype(image.dtype)
        curve = self.curvature(image)
        probed, summed = (finite_or_zero(curve(v) * v) for v in (signs, jnp.ones_like(signs)))
        # Two products agree where the diagonal dominates. Elsewhere only their mean is reliable.
        spread = abs(probed - summed)
        agreed = 4 * spread <= abs(probed)
        trusted = agreed & (abs(probed) >= 4 * _mean(spread, ~agreed))
        return jnp.where(trusted, probed, _mean(probed, ~trusted))

    def rounding(self, image: Image, loss_grad: Array, change: Image) -> Array:
        """The rounding error to expect in the slope along `change`."""
        eps = epsilon(loss_grad)
        # Shrinking stays inside the usual domains of f, and needs no second derivative.
        nudged = image * (1 - 4 * eps * pseudo_random(image.size, image.dtype))
        jitter = finite_or_zero(abs(self.evaluate(nudged)[1] - loss_grad))
        return jnp.sum(jitter * abs(change) + eps * abs(loss_grad) * (abs(image) + abs(change)))


def _mean(values: Array, chosen: Array) -> Array:
    return safe_divide(
        *fused_reduce(sums=(jnp.where(chosen, values, 0), chosen.astype(values.dtype)))
    )
