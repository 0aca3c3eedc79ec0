"""An objective as the solver sees it: f(x) = h(image), where the image is linear in x.

A step moves the image along with x, so the line search never touches the data. The derivative
of h is the *dual*; one pass over the data turns it into the gradient.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.module import Record
from fwjax.numerics import dot, epsilon, in_one_pass, ratio, scrambled, take_finite
from fwjax.objectives.matrices import Sampling, Sparse
from fwjax.placement import varying, varying_axes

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
    def lifts_exactly(self) -> bool:
        """Whether `lift_axes` is as exact as `lift`."""
        return True

    def at_step(self, step: Array) -> tuple["Model", Any]:
        """The model to use at this step, and what its inexactness adds to the gap."""
        return self, 0.0

    def lift(self, x: Array) -> Image:
        return x

    def lift_change(self, change: Array) -> Image:
        """`lift` for a direction, where a little more than rounding error does no harm."""
        return self.lift(change)

    def lift_axes(self, index: Array, scale: Array, size: int) -> Image:
        """The stacked images of scale[k] · e[index[k]]."""
        return jnp.where(index[:, None] == jnp.arange(size), scale[:, None], 0)

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        """f and the dual."""
        raise NotImplementedError

    def gradient(self, dual: Array) -> Array:
        return dual

    def primal(self, image: Image) -> Array:
        """The part of an image, or of a stack of them, that a dual multiplies."""
        return image

    def curvature(self, image: Image) -> Callable[[Image], Array]:
        """The map from a change of the image to the change of the dual."""
        # Reverse mode twice, as it also passes through a user's custom_vjp.
        pullback = jax.vjp(lambda point: self.evaluate(point)[1], image)[1]
        return lambda change: pullback(varying(change, varying_axes(image)))[0]

    def gram(self, image: Image, changes: Image) -> Array:
        """The Hessian between a stack of changes."""
        return dot(jax.vmap(self.curvature(image))(changes), self.primal(changes).T)

    def diagonal(self, image: Image) -> Array:
        """An estimate of the Hessian's diagonal in x. It only preconditions."""
        signs = jnp.where(scrambled(image.size, image.dtype) < 0.5, -1, 1).astype(image.dtype)
        curve = self.curvature(image)
        probed, summed = (take_finite(curve(v) * v) for v in (signs, jnp.ones_like(signs)))
        # Two products agree where the diagonal dominates. Elsewhere only their mean is reliable.
        spread = abs(probed - summed)
        agreed = 4 * spread <= abs(probed)
        trusted = agreed & (abs(probed) >= 4 * _mean(spread, ~agreed))
        return jnp.where(trusted, probed, _mean(probed, ~trusted))

    def blur(self, x: Array) -> Image:
        """How far the last digits of x move the image: much, where the terms of a row cancel."""
        return self.lift_change(4 * epsilon(x) * (scrambled(x.size, x.dtype) - 0.5) * x)

    def rounding(self, image: Image, blur: Image, dual: Array, change: Image) -> Array:
        """The rounding error to expect in the slope along `change`."""
        eps = epsilon(dual)
        # Shrinking stays inside the usual domains of f, and needs no second derivative.
        nudged = image * (1 - 4 * eps * scrambled(image.size, image.dtype)) + blur
        jitter = take_finite(abs(self.evaluate(nudged)[1] - dual))
        return jnp.sum(jitter * abs(change) + eps * abs(dual) * (abs(image) + abs(change)))


def _mean(values: Array, chosen: Array) -> Array:
    return ratio(*in_one_pass(sums=(jnp.where(chosen, values, 0), chosen.astype(values.dtype))))
