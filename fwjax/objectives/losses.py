"""The losses of the linear models, each with its first and second derivative."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.hoist import Hoisted
from fwjax.module import static
from fwjax.numerics import epsilon
from fwjax.objectives.models import Loss


class SquaredLoss(Loss):
    quadratic = True

    target: Array

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        residual = image - self.target
        return jnp.sum(residual**2) / 2, residual

    def second_derivative(self, image: Array) -> Array:
        return jnp.ones_like(image)


class LogisticLoss(Loss):
    signs: Array

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        margin = self.signs * image
        dual = -self.signs * jax.nn.sigmoid(-margin) / image.size
        return jnp.mean(jax.nn.softplus(-margin)), dual

    def second_derivative(self, image: Array) -> Array:
        return jax.nn.sigmoid(image) * jax.nn.sigmoid(-image) / image.size


class PowerOfResidual(Loss):
    target: Array
    power: Array

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        residual = image - self.target
        # Masked so that a residual of zero has a finite derivative in the power and the data.
        size = jnp.where(residual == 0, 1, abs(residual))
        slope = jnp.sign(residual) * size ** (self.power - 1)
        slope = jnp.where((residual == 0) & (self.power == 2), residual, slope)
        return jnp.mean(slope * residual) / self.power, slope / image.size

    def second_derivative(self, image: Array) -> Array:
        size = abs(image - self.target)
        # Below power 2 this is infinite at a residual of zero.
        floor = epsilon(size) * jnp.max(size) + jnp.finfo(size.dtype).tiny
        return (self.power - 1) * jnp.maximum(size, floor) ** (self.power - 2) / image.size


class UserLoss(Loss):
    function: Hoisted
    smooth: bool = static()

    @property
    def has_hessian(self) -> bool:
        return self.smooth

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.function)(image)
