"""The working set: the atoms, variables or groups that one corrective step optimises.

Its capacity is fixed while the solve is traced. Whether a step uses it is decided at run time, by
the size of the support.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.layout import Layout
from fwjax.objectives.models import Model, image_size

MAX_ELEMENTS = 2**24  # how many numbers the images of a working set may take
CHEAP_GRAM = 2**22  # a Gram matrix of this many multiplications is never worth avoiding
USUAL_SIZE = 96  # the solves of a smaller Gram matrix cost less than the kernels that start them
MAX_SIZE = 1024  # beyond this a factorisation costs more than hundreds of products
SPARE = 32  # one place in so many is kept for newcomers


class WorkingSet(NamedTuple):
    members: Array
    has_room: Array | bool  # for the support of x, and some newcomers
    holds_all: bool = False
    # A start that is too dense may be thinned. Then these are its weights, and x has moved.
    is_thinned: Array | bool = False
    weights: Array | None = None

    @classmethod
    def of_all(cls, count: int) -> "WorkingSet":
        return cls(jnp.arange(count, dtype=jnp.int32), True, holds_all=True)


class Cost(enum.Enum):
    """What it takes to solve the model on k candidates."""

    GRAM = enum.auto()  # k² products of two images
    LOOK_UP = enum.auto()  # k² entries of a stored Hessian
    SPARSE_PRODUCTS = enum.auto()  # dozens of products with k sparse columns
    DENSE_PRODUCTS = enum.auto()  # the same with dense ones


def capacity_for(
    cost: Cost, model: Model, layout: Layout, count: int, at_least: int = 0, growth: int = 1
) -> int:
    """How many of `count` candidates it holds: so many that it costs a few passes over the data.

    If that is most of them, it holds all. A Gram matrix is `growth` times as large as suits a CPU.
    """
    rows, columns = image_size(model, layout), layout.size
    if cost is Cost.GRAM:
        wanted = max(USUAL_SIZE, min(USUAL_SIZE + math.isqrt(columns), rows // 2, MAX_SIZE))
        # With few columns and many rows even the usual size would cost many passes.
        affordable = max(math.isqrt(20 * columns), math.isqrt(CHEAP_GRAM // rows), USUAL_SIZE // 3)
        wanted = growth * min(wanted, affordable)
    elif cost is Cost.LOOK_UP:
        wanted = min(max(8 * math.isqrt(count), MAX_SIZE // 4), MAX_SIZE)
    elif cost is Cost.SPARSE_PRODUCTS:  # gathering sparse columns is slow beside one product
        return min(count, max(count // 128, MAX_SIZE // 4))
    else:  # a solution rarely has more than twice as many entries as the data has rows
        wanted = min(count // 3, 2 * rows)
    wanted = max(wanted, at_least, MAX_SIZE // 2 if model.facts.is_stiff else 0)
    return min(count if 2 * count <= 3 * wanted else wanted, most_images(model, layout))


def most_images(model: Model, layout: Layout) -> int:
    """How many images fit in the memory budget, or in an eighth of dense data."""
    in_data = layout.size // 8 if model.facts.has_dense_data else 0
    return max(MAX_ELEMENTS // image_size(model, layout), in_data, 8)


def has_room(support: Array, capacity: int) -> Array:
    return support <= capacity - max(capacity // SPARE, 1)


def largest_entries(priority: Array, count: int) -> Array:
    """The indices of the largest entries, of which none exceeds 2."""
    # XLA's top_k is fast only in float32, and only if both of its results are used.
    best, index = lax.top_k(priority.astype(jnp.float32), count)
    return jnp.where(best <= 2, index, 0)
