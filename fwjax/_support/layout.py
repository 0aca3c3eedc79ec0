"""Conversion between the user's array or pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.module import PyTree
from fwjax._support.sharding import varying


def flatten(tree: PyTree) -> Array:
    """All the entries of `tree` as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The pytree structure, the shapes and the dtype of x."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    axes: frozenset = frozenset()  # the axes of a `shard_map` along which x differs by device

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves), np.dtype(dtype))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Array) -> PyTree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(vector, ends[:-1]) if len(ends) > 1 else [vector]
        return jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))

    def zeros(self) -> PyTree:
        zeros = [jnp.zeros(shape, self.dtype) for shape in self.shapes]
        return varying(jax.tree.unflatten(self.structure, zeros), self.axes)

    def vector(self, size: int | None = None) -> Array:
        """A vector of zeros with the type of the flat x, and its size unless `size` is given."""
        return varying(jnp.zeros(size or self.size, self.dtype), self.axes)
