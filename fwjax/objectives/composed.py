"""The models that are a loss of x itself, or of A x."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.cpu import on_single_cpu
from fwjax._support.numerics import dot
from fwjax._support.sharding import in_shard_map
from fwjax.objectives.losses import Loss, UserLoss
from fwjax.objectives.matrices import Dense, Matrix, Rounded, Sampling, Sparse
from fwjax.objectives.models import Model
from fwjax.objectives.structure import as_linear_model

BEYOND_CACHE = 2**21  # from this many entries, a product takes as long as reading them
MOST_COPIED = 2**28  # a gigabyte in float32


class OfLoss(Model):
    """A loss of the image."""

    loss: Loss

    @property
    def quadratic(self) -> bool:
        return self.loss.quadratic

    @property
    def has_hessian(self) -> bool:
        return self.loss.has_hessian

    @property
    def defined_everywhere(self) -> bool:
        return self.quadratic or not isinstance(self.loss, UserLoss)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.loss.evaluate(image)

    def gram(self, image: Array, changes: Array) -> Array:
        batch = self.loss.products_at_once
        if batch >= len(changes):
            return super().gram(image, changes)
        return dot(jax.lax.map(self.curvature(image), changes, batch_size=batch), changes.T)


class Plain(OfLoss):
    """Any function of the flat x."""

    cached = False

    loss: UserLoss

    def prepared(self) -> Model:
        found = None if in_shard_map() else as_linear_model(self.loss.function)
        if found is None:
            return self
        return Linear(self.loss._replace(function=found[0]), Dense(found[1]))


class Linear(OfLoss):
    """loss(A x), whose image is A x."""

    matrix: Matrix

    @property
    def sparse_data(self) -> Sparse | None:
        return self.matrix if isinstance(self.matrix, Sparse) else None

    @property
    def sampling(self) -> Sampling | None:
        return self.matrix if isinstance(self.matrix, Sampling) else None

    def rounded(self) -> Model | None:
        # Only on a CPU does the room for the copy take no memory until it is used.
        if not (isinstance(self.matrix, Dense) and on_single_cpu()):
            return None
        array = self.matrix.array
        if array.dtype != jnp.float64 or not BEYOND_CACHE <= array.size <= MOST_COPIED:
            return None
        return self._replace(matrix=Rounded(array.astype(jnp.float32)))

    def image_of(self, x: Array) -> Array:
        return self.matrix.times(x)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Array:
        return self.matrix.columns(index, scale)

    def gradient(self, loss_grad: Array) -> Array:
        return self.matrix.transposed_times(loss_grad)

    def curvature(self, image: Array) -> Callable[[Array], Array]:
        weights = self.loss.second_derivative(image)
        return super().curvature(image) if weights is None else lambda change: weights * change

    def diagonal(self, image: Array) -> Array:
        weights = self.loss.second_derivative(image)
        return self.matrix.squared_norms(super().diagonal(image) if weights is None else weights)
