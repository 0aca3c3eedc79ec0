"""An objective as the solver sees it: f(x) = h(image), where the image is linear in x.

A step moves the image along with x, so the line search never touches the data. The derivative
of h is the *dual*; one pass over the data turns it into the gradient.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.control import when
from fwjax.hoist import Hoisted
from fwjax.module import Record, static
from fwjax.numerics import dot, epsilon, norm, scrambled, take_finite
from fwjax.objectives.matrices import Dense, Matrix, Sampling, Sparse
from fwjax.placement import varying, varying_axes
from fwjax.sparse import take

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

    def prepared(self) -> "Model":
        """The same model in the form that is fastest to use, which may not be differentiable."""
        return self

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
        # One product is exact for a sum over coordinates; otherwise only its mean is reliable.
        curve = self.curvature(image)
        probed, summed = (take_finite(curve(v) * v) for v in (signs, jnp.ones_like(signs)))
        return jnp.where(jnp.all(probed == summed), summed, jnp.mean(probed))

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
    """½ xᵀQx + cᵀx. With S = (Q + Qᵀ)/2 the image is (x, Sx), and the dual is the gradient."""

    matrix: Dense | Sparse
    linear: Array
    symmetric: Array | None = None  # whether Q passes for S, if that has been tried

    @property
    def quadratic(self) -> bool:
        return True

    def prepared(self) -> Model:
        matrix = self.matrix
        if isinstance(matrix, Dense) and len(self.linear) <= 256:
            return SymmetricForm(Dense((matrix.array + matrix.array.T) / 2), self.linear)
        # Forming S from a large Q could cost as much as the whole solve.
        probe = scrambled(len(self.linear), self.linear.dtype) - 0.5
        left, right = matrix.transposed_times(probe), matrix.times(probe)
        return self._replace(
            symmetric=jnp.max(abs(left - right)) <= epsilon(left) ** 0.8 * norm(left)
        )

    @property
    def lifts_exactly(self) -> bool:
        return self.symmetric is None

    def _mean(self, by_rows: Array, by_columns: Callable[[], Array]) -> Array:
        wanted = self.symmetric is None or ~self.symmetric
        return when(wanted, lambda value: (value + by_columns()) / 2, by_rows)

    def lift(self, x: Array) -> Image:
        return self._replace(symmetric=None).lift_change(x)

    def lift_change(self, change: Array) -> Image:
        by_rows = self.matrix.transposed_times(change)
        return change, self._mean(by_rows, lambda: self.matrix.times(change))

    def lift_axes(self, index: Array, scale: Array, size: int) -> Image:
        axes = super().lift_axes(index, scale, size)
        if not isinstance(self.matrix, Dense):
            return jax.lax.map(self.lift_change, axes)
        rows = scale[:, None] * take(self.matrix.array, index)
        return axes, self._mean(rows, lambda: self.matrix.columns(index, scale))

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        x, product = image
        return jnp.sum(x * (product / 2 + self.linear)), product + self.linear

    def primal(self, image: Image) -> Array:
        return image[0]

    def curvature(self, image: Image) -> Callable[[Image], Array]:
        return lambda change: change[1]

    def diagonal(self, image: Image) -> Array:
        return self.matrix.diagonal()

    def rounding(self, image: Image, dual: Array, change: Image) -> Array:
        (x, product), (step, bend) = jax.tree.map(abs, (image, change))
        terms = (product + abs(self.linear)) * (x + step) + x * bend
        return epsilon(dual) * jnp.sum(terms)


class SymmetricForm(QuadraticForm):
    """The same with S as its matrix."""

    @property
    def small_hessian(self) -> Array:
        return self.matrix.array  # type: ignore[union-attr]

    def _mean(self, by_rows: Array, by_columns: Callable[[], Array]) -> Array:
        return by_rows
