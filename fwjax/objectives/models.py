"""An objective as the solver sees it: f(x) = h(image), where the image is linear in x.

A step moves the image along with x, so the line search never touches the data. The derivative
of h is the *dual*; one pass over the data turns it into the gradient.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.hoist import Hoisted
from fwjax.module import Record, static
from fwjax.numerics import dot, epsilon, scrambled, take_finite
from fwjax.objectives.matrices import Dense, Matrix, Sampling, Sparse
from fwjax.sparse import SparseMatrix, take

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
    def sparse_data(self) -> Sparse | None:
        """The data, if the image is a sparse matrix times x."""
        return None

    @property
    def sampling(self) -> Sampling | None:
        """The entries that f reads, if x is a matrix and f reads only some."""
        return None

    def at_step(self, step: Array) -> tuple["Model", Any]:
        """The model to use at this step, and what its inexactness adds to the gap."""
        return self, 0.0

    def lift(self, x: Array) -> Image:
        return x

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
        return lambda change: pullback(change)[0]

    def gram(self, image: Image, changes: Image) -> Array:
        """The Hessian between a stack of changes."""
        return dot(jax.vmap(self.curvature(image))(changes), self.primal(changes).T)

    def diagonal(self, image: Image) -> Array | None:
        """An estimate of the Hessian's diagonal in x, if one is cheap."""
        return None

    def rounding(self, image: Image, dual: Array, change: Image) -> Array:
        """The rounding error to expect in the slope along `change`."""
        eps = epsilon(dual)
        # Shrinking stays inside the usual domains of f, and needs no second derivative.
        nudged = image * (1 - 4 * eps * scrambled(image.size, image.dtype))
        jitter = take_finite(abs(self.evaluate(nudged)[1] - dual))
        return dot(jitter, abs(change)) + eps * dot(abs(dual), abs(image) + abs(change))


def can_differentiate_twice(function: Callable, example: Array) -> bool:
    try:
        jax.eval_shape(lambda x: jax.vjp(jax.grad(function), x)[1](x), example)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class Plain(Model):
    """Any function of the flat x."""

    cached = False

    function: Hoisted
    smooth: bool = static()

    @property
    def has_hessian(self) -> bool:
        return self.smooth

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.function)(image)

    def gram(self, image: Array, changes: Array) -> Array:
        # Each product holds its own copy of f's intermediate values.
        batch = max(2**23 // self.function.largest_value, 1)
        curve = self.curvature(image)
        if batch >= len(changes):
            return super().gram(image, changes)
        return dot(jax.lax.map(curve, changes, batch_size=batch), changes.T)


class Loss(Record):
    """A function of A x."""

    quadratic: ClassVar[bool] = False

    @property
    def has_hessian(self) -> bool:
        return True

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def second_derivative(self, image: Array) -> Array | None:
        """The Hessian's diagonal, if the loss is a sum over rows."""
        return None


class Linear(Model):
    """loss(A x), whose image is A x."""

    loss: Loss
    matrix: Matrix

    @property
    def quadratic(self) -> bool:
        return self.loss.quadratic

    @property
    def has_hessian(self) -> bool:
        return self.loss.has_hessian

    @property
    def sparse_data(self) -> Sparse | None:
        return self.matrix if isinstance(self.matrix, Sparse) else None

    @property
    def sampling(self) -> Sampling | None:
        return self.matrix if isinstance(self.matrix, Sampling) else None

    def lift(self, x: Array) -> Array:
        return self.matrix.times(x)

    def lift_axes(self, index: Array, scale: Array, size: int) -> Array:
        return self.matrix.columns(index, scale)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.loss.evaluate(image)

    def gradient(self, dual: Array) -> Array:
        return self.matrix.transposed_times(dual)

    def curvature(self, image: Array) -> Callable[[Array], Array]:
        weights = self.loss.second_derivative(image)
        return super().curvature(image) if weights is None else lambda change: weights * change

    def diagonal(self, image: Array) -> Array:
        weights = self.loss.second_derivative(image)
        return self.matrix.squared_norms(jnp.ones_like(image) if weights is None else weights)


class QuadraticForm(Model):
    """½ xᵀQx + cᵀx with Q symmetric. The image is (x, Qx), and the dual is the gradient."""

    matrix: Dense | Sparse
    linear: Array

    @classmethod
    def of(cls, matrix: Dense | Sparse, linear: Array) -> "QuadraticForm":
        if isinstance(matrix, Dense):
            return cls(Dense((matrix.array + matrix.array.T) / 2), linear)
        return SparseQuadraticForm(matrix, linear)

    @property
    def quadratic(self) -> bool:
        return True

    def lift(self, x: Array) -> Image:
        return x, self.matrix.times(x)

    def lift_axes(self, index: Array, scale: Array, size: int) -> Image:
        rows = take(self.matrix.array, index)  # type: ignore[union-attr]
        return super().lift_axes(index, scale, size), scale[:, None] * rows

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        x, product = image
        return jnp.sum(x * (product / 2 + self.linear)), product + self.linear

    def primal(self, image: Image) -> Array:
        return image[0]

    def curvature(self, image: Image) -> Callable[[Image], Array]:
        return lambda change: change[1]

    def diagonal(self, image: Image) -> Array:
        return jnp.diagonal(self.matrix.array)  # type: ignore[union-attr]

    def rounding(self, image: Image, dual: Array, change: Image) -> Array:
        (x, product), (step, bend) = jax.tree.map(abs, (image, change))
        terms = (product + abs(self.linear)) * (x + step) + x * bend
        return epsilon(dual) * jnp.sum(terms)


class SparseQuadraticForm(QuadraticForm):
    """The same for a sparse Q, which is made symmetric in each product instead of in storage."""

    @property
    def _entries(self) -> SparseMatrix:
        return self.matrix.entries  # type: ignore[union-attr]

    def lift(self, x: Array) -> Image:
        return x, (self._entries @ x + x @ self._entries) / 2

    def lift_axes(self, index: Array, scale: Array, size: int) -> Image:
        return jax.lax.map(self.lift, Model.lift_axes(self, index, scale, size))

    def diagonal(self, image: Image) -> Array:
        entries = self._entries
        on_diagonal = jnp.where(entries.rows == entries.cols, entries.values, 0)
        return entries._replace(values=on_diagonal) @ jnp.ones_like(self.linear)
