"""The losses of the linear models, each with its first and second derivative."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.hoist import Hoisted, hoist
from fwjax._support.module import Record, static
from fwjax._support.numerics import epsilon
from fwjax.objectives.structure import is_quadratic


class Loss(Record):
    """A function of a vector: A x, or x itself."""

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def has_hessian(self) -> bool:
        return True

    @property
    def products_at_once(self) -> int:
        """How many products with the Hessian fit in memory together."""
        return sys.maxsize

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def second_derivative(self, image: Array) -> Array | None:
        """The Hessian's diagonal, if the loss is a sum over rows."""
        return None


class SquaredLoss(Loss):
    target: Array

    @property
    def quadratic(self) -> bool:
        return True

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        residual = image - self.target
        return jnp.sum(residual**2) / 2, residual

    def second_derivative(self, image: Array) -> Array:
        return jnp.ones_like(image)


class LogisticLoss(Loss):
    signs: Array

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        margin = self.signs * image
        loss_grad = -self.signs * jax.nn.sigmoid(-margin) / image.size
        return jnp.mean(jax.nn.softplus(-margin)), loss_grad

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
    polynomial: bool = static()  # of degree at most two

    @classmethod
    def of(cls, name: str, function: Callable, example: Array) -> "UserLoss":
        """`function`, traced and checked to give one real number."""
        hoisted = hoist(lambda x: _real_scalar(name, function(x)).astype(x.dtype), example)
        return cls(hoisted, _can_differentiate_twice(hoisted, example), is_quadratic(hoisted))

    @property
    def quadratic(self) -> bool:
        return self.polynomial

    @property
    def has_hessian(self) -> bool:
        return self.smooth

    @property
    def products_at_once(self) -> int:
        # Each product holds its own copy of the function's intermediate values.
        return max(2**23 // self.function.largest_value, 1)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.function)(image)


def _real_scalar(name: str, value: Any) -> Array:
    if isinstance(value, tuple | list | dict) or value is None:
        hint = "; pass has_aux=True if it returns (value, aux)" if name == "fun" else ""
        raise ValueError(f"{name} must return a scalar, not {type(value).__name__}{hint}")
    if jnp.shape(value) != ():
        raise ValueError(f"{name} must return a scalar, not shape {jnp.shape(value)}")
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must return a real scalar, not a complex one")
    return jnp.asarray(value)


def _can_differentiate_twice(function: Callable, example: Array) -> bool:
    try:
        jax.eval_shape(lambda x: jax.vjp(jax.grad(function), x)[1](x), example)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
