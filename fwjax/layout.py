"""Between the user's array or pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax.module import PyTree


def flatten(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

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
        return jax.tree.unflatten(self.structure, [jnp.zeros(s, self.dtype) for s in self.shapes])
