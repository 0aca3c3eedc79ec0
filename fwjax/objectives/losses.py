"""The losses: functions of the image, which is A x or x itself, with their derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.bracketing import Interval
from fwjax._support.hoist import Hoisted, hoist
from fwjax._support.module import Record, cast, static
from fwjax._support.numerics import epsilon
from fwjax._support.precision import WIDE
from fwjax._support.widening import can_widen, widened
from fwjax.objectives.hessians import AutodiffHessian, Hessian, SeparableHessian
from fwjax.objectives.matrices import Matrix
from fwjax.objectives.models import Smoothness
from fwjax.objectives.structure import is_quadratic

MAX_BATCH_ELEMENTS = 2**23  # the size of any one array in a batch of Hessian-vector products


class Loss(Record):
    """A function of a vector, the image."""

    @property
    def smoothness(self) -> Smoothness:
        raise NotImplementedError

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        """The loss and its gradient."""
        raise NotImplementedError

    def hessian(self, image: Array, matrix: Matrix) -> Hessian:
        """The Hessian of x ↦ loss(matrix · x)."""
        raise NotImplementedError

    def can_widen(self) -> bool:
        return True

    def widened(self) -> "Loss":
        """This float32 loss, for float64 images."""
        raise NotImplementedError


class RowLoss(Loss):
    """A sum or mean of one term for each row of A x, and of its column if x has several."""

    target: Array
    weights: Array | None  # of the terms; None if all are 1
    # What rounding to float32 took from the caller's target.
    remainder: Array | None = dataclasses.field(default=None, kw_only=True)

    def widened(self) -> "RowLoss":
        wide = cast(self, WIDE)
        if wide.remainder is None:
            return wide
        return wide._replace(target=wide.target + wide.remainder, remainder=None)

    def curvatures(self, image: Array) -> Array:
        """The second derivative of the loss in each entry of the image."""
        raise NotImplementedError

    def hessian(self, image: Array, matrix: Matrix) -> Hessian:
        return SeparableHessian(self.curvatures(image), matrix)

    def shift_bounds(self, image: Array) -> Interval:
        """An interval that holds the number c for which the loss of image + c is least."""
        return Interval(jnp.min(self.target - image), jnp.max(self.target - image))

    def _weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else self.weights * terms


class SquaredLoss(RowLoss):
    """½‖image − target‖²."""

    smoothness = Smoothness.QUADRATIC

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        residual = image - self.target
        return jnp.sum(self._weighted(residual**2)) / 2, self._weighted(residual)

    def curvatures(self, image: Array) -> Array:
        return self._weighted(jnp.ones_like(image))


class LogisticLoss(RowLoss):
    """The mean of log(1 + exp(−target · image)), for targets of ±1."""

    smoothness = Smoothness.EVERYWHERE

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        margin = self.target * image
        loss_grad = -self.target * jax.nn.sigmoid(-margin) / image.size
        return jnp.mean(self._weighted(jax.nn.softplus(-margin))), self._weighted(loss_grad)

    def curvatures(self, image: Array) -> Array:
        return self._weighted(jax.nn.sigmoid(image) * jax.nn.sigmoid(-image) / image.size)

    def shift_bounds(self, image: Array) -> Interval:
        # At the best shift the mean predicted probability equals the share of positive labels.
        positive, negative = (jnp.sum(self._weighted(self.target == sign)) for sign in (1, -1))
        log_odds = jnp.log(positive / negative).astype(image.dtype)
        return Interval(log_odds - jnp.max(image), log_odds - jnp.min(image))


class PowerOfResidual(RowLoss):
    """The mean of |image − target|^power / power."""

    power: Array

    smoothness = Smoothness.EVERYWHERE

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        residual = image - self.target
        # Zeros are masked, so that derivatives with respect to the power and the data stay finite.
        size = jnp.where(residual == 0, 1, abs(residual))
        slope = jnp.sign(residual) * size ** (self.power - 1)
        slope = self._weighted(jnp.where((residual == 0) & (self.power == 2), residual, slope))
        return jnp.mean(slope * residual) / self.power, slope / image.size

    def curvatures(self, image: Array) -> Array:
        size = abs(image - self.target)
        # Below power 2 the second derivative is infinite at a residual of zero, hence the floor.
        floor = epsilon(size) * jnp.max(size) + jnp.finfo(size.dtype).tiny
        second = (self.power - 1) * jnp.maximum(size, floor) ** (self.power - 2) / image.size
        return self._weighted(second)


class UserLoss(Loss):
    """A user's function, traced once."""

    function: Hoisted
    returns_gradient: bool = static(default=False)  # it returns (value, gradient), not the value
    smoothness: Smoothness = static(default=Smoothness.GRADIENT)
    is_widened: bool = static(default=False)
    inward: Array | None = None  # see `Model.from_inside`

    @classmethod
    def of(cls, name: str, function: Callable, example: Array) -> "UserLoss":
        """The loss `function(image)`, which errors call `name`, for images like `example`."""
        hoisted = hoist(lambda x: real_scalar(name, function(x)).astype(x.dtype), example)
        return cls(hoisted)

    @classmethod
    def with_gradient(cls, value_and_grad: Callable, example: Array) -> "UserLoss":
        """The loss whose value and gradient are `value_and_grad(image)`."""
        return cls(hoist(value_and_grad, example), returns_gradient=True)

    def with_smoothness(self) -> "UserLoss":
        """This loss, with the smoothness that its trace shows."""
        like = self.function.jaxpr.invars[-1].aval
        try:
            jax.make_jaxpr(lambda x: self.hessian(x, None).hvp(x))(like)
        except (TypeError, ValueError, NotImplementedError):
            return self  # JAX cannot differentiate the gradient, which may come from a callback
        quadratic = is_quadratic(self.function)
        return self._replace(smoothness=Smoothness.QUADRATIC if quadratic else Smoothness.HESSIAN)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        if self.inward is not None:
            kind = jnp.finfo(image.dtype)
            least = kind.tiny**0.4  # whose square is still a normal number
            image += self.inward * jax.lax.stop_gradient(jnp.maximum(kind.eps * abs(image), least))
        function = functools.partial(widened, self.function) if self.is_widened else self.function
        return function(image) if self.returns_gradient else jax.value_and_grad(function)(image)

    def can_widen(self) -> bool:
        return can_widen(self.function)

    def widened(self) -> "UserLoss":
        return self._replace(is_widened=True)

    def hessian(self, image: Array, matrix: Matrix | None) -> Hessian:
        # Each product in a batch holds its own copy of the function's intermediate values.
        max_batch = max(MAX_BATCH_ELEMENTS // self.function.largest_value, 1)
        return AutodiffHessian(lambda point: self.evaluate(point)[1], image, matrix, max_batch)


def real_scalar(name: str, value: Any) -> Array:
    """`value`, which the user's function `name` returned; raises unless it is one real number."""
    if isinstance(value, tuple | list | dict) or value is None:
        hint = "; pass has_aux=True if it returns (value, aux)" if name == "fun" else ""
        raise ValueError(f"{name} must return a scalar, not {type(value).__name__}{hint}")
    if jnp.shape(value) != ():
        raise ValueError(f"{name} must return a scalar, not shape {jnp.shape(value)}")
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must return a real scalar, not a complex one")
    return jnp.asarray(value)
