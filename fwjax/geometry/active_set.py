"""x as a convex combination, in the form that a solution stores."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree, Record
from fwjax._support.numerics import epsilon


class ActiveSet(Record):
    """x as a convex combination. `Solution.decomposition` lists its points.

    `weights` has a row for each block of the set (one, except for boxes and products of
    simplices) and a column for each numbered vertex or stored atom. Each row sums to one.

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex()).active_set.weights.round(4).tolist()
    [[0.5, 0.5]]
    """

    weights: Array
    point: Array | None = None  # a box's x, or a buffer's first atom, which is dense
    atoms: PyTree = None  # a buffer's other atoms, in the set's compact form
    filled: Array | None = None  # which of the buffer's slots hold an atom
    newest: Array | None = None  # the slot of the oracle's last answer


def one_hot(index: Array, like: Array) -> Array:
    return (index[:, None] == jnp.arange(like.shape[1], dtype=index.dtype)).astype(like.dtype)


def shifted(weights: Array, shift: Array, size: Any) -> Array:
    """`weights + size · shift`, with weights that cancel set to zero and rows that sum to one."""
    moved = weights + size * shift
    moved = jnp.where(moved > 4 * epsilon(weights) * weights, moved, 0)
    return moved / jnp.sum(moved, axis=1, keepdims=True)
