"""The models that are a loss of x itself, or of A x."""

import jax.numpy as jnp
from jax import Array

from fwjax._support.hoist import Hoisted
from fwjax._support.sharding import in_shard_map
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.losses import Loss, UserLoss
from fwjax.objectives.matrices import Dense, LowPrecision, Matrix, WideSums
from fwjax.objectives.models import Facts, Model
from fwjax.objectives.structure import as_linear_model

# The numbers of entries between which a float32 copy of a float64 matrix pays. A smaller matrix
# stays in the cache, so its bytes cost little to read. The copy of a larger one exceeds a gigabyte.
MIN_FLOAT32_COPY = 2**21
MAX_FLOAT32_COPY = 2**28


class Plain(Model):
    """A user's function of x. Its image is x itself."""

    loss: UserLoss
    line_search: Hoisted | None = None

    @property
    def facts(self) -> Facts:
        return Facts(self.loss.smoothness, line_search=self.line_search)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.loss.evaluate(image)

    def hessian(self, image: Array) -> Hessian:
        return self.loss.hessian(image, None)

    def prepared(self) -> Model:
        """A `Linear` model, if the function turns out to use x only in a product A x."""
        # A user's own gradient and line search are written in terms of x, so they need x itself.
        if in_shard_map() or self.loss.returns_gradient or self.line_search is not None:
            return self
        if (found := as_linear_model(self.loss.function)) is None:
            return self
        loss, matrix = found
        operator = Dense(matrix).widened() if self.loss.is_widened else Dense(matrix)
        return Linear(self.loss._replace(function=loss), operator)

    def from_inside(self, inward: Array) -> Model:
        return self._replace(loss=self.loss._replace(inward=inward))

    def can_widen(self) -> bool:
        return self.line_search is None and self.loss.can_widen()

    def widened(self) -> Model:
        return Plain(self.loss.widened())


class Linear(Model):
    """loss(A x), whose image is A x."""

    loss: Loss
    matrix: Matrix

    @property
    def facts(self) -> Facts:
        convex = not isinstance(self.loss, UserLoss)
        return Facts(self.loss.smoothness, caches_image=True, matrix=self.matrix, convex=convex)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return self.loss.evaluate(image)

    def hessian(self, image: Array) -> Hessian:
        return self.loss.hessian(image, self.matrix)

    def image_of(self, x: Array, exact: bool = True) -> Array:
        return self.matrix.times(x)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Array:
        return self.matrix.columns(index, scale)

    def gradient(self, loss_grad: Array) -> Array:
        return self.matrix.transposed_times(loss_grad)

    def from_inside(self, inward: Array) -> Model:
        return self._replace(loss=self.loss._replace(inward=inward))

    def can_widen(self) -> bool:
        return self.loss.can_widen()

    def widened(self) -> Model:
        return Linear(self.loss.widened(), self.matrix.widened())


def with_float32_data(model: Model) -> Model | None:
    """`model` with products in float32, if those are much faster than its own in float64."""
    matrix = model.facts.matrix
    if not isinstance(matrix, Dense):
        return None
    array = matrix.array
    if isinstance(matrix, WideSums):
        return model._replace(matrix=LowPrecision(array))
    if array.dtype != jnp.float64 or not MIN_FLOAT32_COPY <= array.size <= MAX_FLOAT32_COPY:
        return None
    return model._replace(matrix=LowPrecision(array.astype(jnp.float32)))
