"""A run's state between two calls from the host: exact, and in few arrays.

Each result of a compiled call costs microseconds, so the scalars travel in two vectors.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree, Record, static
from fwjax._support.precision import as_bits, from_bits


class Packed(Record):
    scalars: dict[str, Array]
    arrays: list[Array]
    kinds: tuple[tuple[str, bool], ...] = static()  # of each leaf, and whether it is in `scalars`
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Packed":
        """`dtype` is that of the run."""
        names = {jnp.dtype(dtype): "real", jnp.dtype("int32"): "count", jnp.dtype(bool): "flag"}
        leaves, structure = jax.tree.flatten(tree)
        scalars, arrays, kinds = dict[str, list](real=[], count=[]), [], []
        for leaf in map(jnp.asarray, leaves):
            kind = names.get(leaf.dtype, "other")
            is_scalar = leaf.ndim == 0 and kind != "other"
            kinds.append((kind, is_scalar))
            if is_scalar:
                scalars[_vector_of(kind)].append(leaf)
            else:
                arrays.append(as_bits(leaf) if kind == "real" else leaf)
        vectors = {name: jnp.stack(own) for name, own in scalars.items()}
        return cls(vectors | {"real": as_bits(vectors["real"])}, arrays, tuple(kinds), structure)

    def unpacked(self, dtype: Any) -> PyTree:
        vectors = self.scalars | {"real": from_bits(self.scalars["real"], dtype)}
        scalars = {name: iter(jnp.unstack(own)) for name, own in vectors.items()}
        arrays = iter(self.arrays)

        def leaf(kind: str, is_scalar: bool) -> Array:
            if not is_scalar:
                return from_bits(next(arrays), dtype) if kind == "real" else next(arrays)
            value = next(scalars[_vector_of(kind)])
            return value != 0 if kind == "flag" else value

        return self.structure.unflatten(leaf(*own) for own in self.kinds)


def _vector_of(kind: str) -> str:
    return "real" if kind == "real" else "count"
