"""The image of x: the linear function of x from which f can be computed without the data."""

from typing import Any, TypeAlias

import jax
from jax import Array

from fwjax._support.numerics import dot, epsilon

# An array, or a tuple of arrays. The first is the input of the loss. Any others are further linear
# functions of x that save work, as Qx does for a quadratic.
Image: TypeAlias = Any


def loss_input(image: Image) -> Array:
    """The part of an image, or of a stack of images, that the loss's gradient multiplies."""
    return jax.tree.leaves(image)[0]


def along(image: Image, size: Any, change: Image) -> Image:
    """The image of x + size · d, from the image of x and the image `change` of d."""
    return jax.tree.map(lambda a, b: a + size * b, image, change)


def value_error(image: Image, value: Array, loss_grad: Array) -> Array:
    """The error to expect in f from rounding the image and the loss."""
    return epsilon(value) * (abs(value) + dot(abs(loss_grad), abs(loss_input(image))))
