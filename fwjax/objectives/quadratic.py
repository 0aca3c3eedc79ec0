"""The model of a quadratic whose matrix is given."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.module import static
from fwjax._support.numerics import dot, epsilon, given_epsilon, norm, pseudo_random
from fwjax._support.precision import WIDE
from fwjax._support.row_sums import sum_of_rows
from fwjax._support.sparse import take
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.images import Image
from fwjax.objectives.matrices import Dense, Sparse
from fwjax.objectives.models import Facts, Model, Smoothness

MAX_SYMMETRISED = 256  # for a larger Q, forming (Q + Qᵀ)/2 could cost as much as the whole solve
MAX_DATA_ERROR = 0.03  # beyond this share of its terms, f has hardly one correct digit


class _QuadraticHessian(Hessian):
    def __init__(self, matrix: Dense | Sparse) -> None:
        self._matrix = matrix

    def hvp(self, change: Image) -> Array:
        _, product = change  # the image of a direction d holds S d already
        return product

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def of_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        if not isinstance(self._matrix, Dense):
            return super().of_axes(model, index, scale, size)
        block = take(self._matrix.rows(index).T, index)
        return scale[:, None] * scale * (block + block.T) / 2


class QuadraticForm(Model):
    """½ xᵀQx + cᵀx, whose Hessian is S = (Q + Qᵀ)/2.

    The image is the pair (x, Sx), and `loss_grad` is the gradient itself, Sx + c. Sx takes two
    passes over Q, for Qᵀx and for Qx. Most Q are symmetric up to rounding, so `prepared` tests
    that, and the images that need not be exact then skip the second pass.
    """

    matrix: Dense | Sparse
    linear: Array
    nearly_symmetric: Array | None = None  # None until it has been tested
    remainder: Array | None = None  # what rounding to float32 took from the caller's c
    is_rounded: bool = static(default=False)  # Q has fewer digits than the arithmetic

    @property
    def facts(self) -> Facts:
        return Facts(
            Smoothness.QUADRATIC,
            caches_image=True,
            dense_hessian=isinstance(self.matrix, Dense),
            exact_axes=self.nearly_symmetric is None,
        )

    def prepared(self) -> Model:
        matrix = self.matrix
        if isinstance(matrix, Dense) and len(self.linear) <= MAX_SYMMETRISED:
            symmetric = Dense((matrix.whole() + matrix.whole().T) / 2)
            return SymmetricForm(symmetric, self.linear, is_rounded=self.is_rounded)
        probe = pseudo_random(len(self.linear), self.linear.dtype) - 0.5
        left, right = matrix.transposed_times(probe), matrix.times(probe)
        return self._replace(
            nearly_symmetric=jnp.max(abs(left - right)) <= epsilon(left) ** 0.8 * norm(left)
        )

    def can_widen(self) -> bool:
        return True

    def widened(self) -> Model:
        linear = self.linear.astype(WIDE) + (0 if self.remainder is None else self.remainder)
        return QuadraticForm(
            self.matrix.widened(), linear, is_rounded=self.matrix.remainder is None
        )

    def _symmetrised(self, by_rows: Array, by_columns: Callable[[], Array], exact: bool) -> Array:
        """A product with S, from that with Qᵀ and, only if it is needed, that with Q."""
        needed = exact or self.nearly_symmetric is None or ~self.nearly_symmetric
        return when(needed, lambda value: (value + by_columns()) / 2, by_rows)

    def image_of(self, x: Array, exact: bool = True) -> Image:
        # JAX cannot differentiate `sum_of_rows`, so only a prepared model may use it.
        matrix, is_prepared = self.matrix, self.nearly_symmetric is not None
        if is_prepared and isinstance(matrix, Dense) and matrix.remainder is None:
            by_rows = sum_of_rows(x, matrix.array)
        else:
            by_rows = self.matrix.transposed_times(x)
        return x, self._symmetrised(by_rows, lambda: self.matrix.times(x), exact)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Image:
        axes = super().images_of_axes(index, scale, size)
        if not isinstance(self.matrix, Dense):
            return jax.lax.map(lambda axis: self.image_of(axis, exact=False), axes)
        rows = scale[:, None] * self.matrix.rows(index)
        return axes, self._symmetrised(rows, lambda: self.matrix.columns(index, scale), exact=False)

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        x, product = image
        return jnp.sum(x * (product / 2 + self.linear)), product + self.linear

    def hessian(self, image: Image) -> Hessian:
        return _QuadraticHessian(self.matrix)

    def is_artefact(self, image: Image) -> Array | bool:
        """Rounding makes a singular Q indefinite, and f then falls far out where its terms cancel.

        Without a linear term the minimum of a singular Q is zero, and so any such x attains it.
        """
        if not self.is_rounded:
            return False
        x, product = image
        error = given_epsilon(x) * dot(abs(self.matrix.diagonal()) * x, x)
        size = abs(dot(x, product)) + abs(dot(x, self.linear))
        return (error > MAX_DATA_ERROR * size) & jnp.any(self.linear != 0)

    def slope_error(self, image: Image, loss_grad: Array, change: Image) -> Array:
        (x, product), (direction, hvp) = jax.tree.map(abs, (image, change))
        terms = (product + abs(self.linear)) * (x + direction) + x * hvp
        return jnp.sum(epsilon(loss_grad) * terms)


class SymmetricForm(QuadraticForm):
    """A small quadratic whose `matrix` is S itself."""

    matrix: Dense

    @property
    def facts(self) -> Facts:
        return super().facts._replace(small_hessian=self.matrix.array)

    def _symmetrised(self, by_rows: Array, by_columns: Callable[[], Array], exact: bool) -> Array:
        return by_rows
