"""The model of a quadratic whose matrix is given."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.cpu import sum_of_rows
from fwjax._support.numerics import epsilon, norm, pseudo_random
from fwjax._support.sparse import take
from fwjax.objectives.matrices import Dense, Sparse
from fwjax.objectives.models import Image, Model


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
        probe = pseudo_random(len(self.linear), self.linear.dtype) - 0.5
        left, right = matrix.transposed_times(probe), matrix.times(probe)
        return self._replace(
            symmetric=jnp.max(abs(left - right)) <= epsilon(left) ** 0.8 * norm(left)
        )

    @property
    def axes_are_exact(self) -> bool:
        return self.symmetric is None

    def _mean(self, by_rows: Array, by_columns: Callable[[], Array]) -> Array:
        wanted = self.symmetric is None or ~self.symmetric
        return when(wanted, lambda value: (value + by_columns()) / 2, by_rows)

    def _by_rows(self, x: Array) -> Array:
        if self.symmetric is not None and isinstance(self.matrix, Dense):
            return sum_of_rows(x, self.matrix.array)
        return self.matrix.transposed_times(x)

    def image_of(self, x: Array) -> Image:
        untried = self._replace(symmetric=None)
        return x, untried._mean(self._by_rows(x), lambda: self.matrix.times(x))

    def image_of_direction(self, change: Array) -> Image:
        return change, self._mean(self._by_rows(change), lambda: self.matrix.times(change))

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Image:
        axes = super().images_of_axes(index, scale, size)
        if not isinstance(self.matrix, Dense):
            return jax.lax.map(self.image_of_direction, axes)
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

    def rounding(self, image: Image, loss_grad: Array, change: Image) -> Array:
        (x, product), (step, hvp) = jax.tree.map(abs, (image, change))
        terms = (product + abs(self.linear)) * (x + step) + x * hvp
        return jnp.sum(epsilon(loss_grad) * terms)


class SymmetricForm(QuadraticForm):
    """The same with S as its matrix."""

    @property
    def small_hessian(self) -> Array:
        return self.matrix.array  # type: ignore[union-attr]

    def _mean(self, by_rows: Array, by_columns: Callable[[], Array]) -> Array:
        return by_rows
