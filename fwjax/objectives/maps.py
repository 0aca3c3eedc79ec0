"""The G of a constraint or a penalty: a matrix, or a user's function of x."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._support.arrays import as_point, as_real
from fwjax._support.carried import restored, set_aside
from fwjax._support.hoist import Hoisted, Partial, hoist
from fwjax._support.layout import flatten
from fwjax._support.module import Condition, PyTree, cast, finite
from fwjax.objectives.matrix_input import as_matrix, as_operator, is_sparse


def as_map(name: str, value: Any) -> Any:
    """A function as a `Partial`, a single row as a vector, and else as `as_matrix`."""
    if isinstance(value, Partial | Hoisted):
        return value
    if callable(value) and not hasattr(value, "matvec"):
        return Partial.of(value, ())
    if not is_sparse(value) and (row := as_real(name, value)).ndim == 1:
        return as_matrix(name, row[None])[0]
    return as_matrix(name, value)


def is_function(G: Any) -> bool:
    return isinstance(G, Partial | Hoisted)


def conditions(name: str, G: Any) -> Iterable[Condition]:
    if not is_function(G):
        yield from (finite(name, leaf) for leaf in jax.tree.leaves(G))


def applied(G: Any, x: PyTree) -> PyTree:
    """G(x) in the dtype of x. A matrix multiplies the flat x, and None leaves it as it is."""
    if G is None:
        return x
    if isinstance(G, Hoisted):
        return G(x)
    flat = flatten(x)
    if isinstance(G, Partial):
        return cast(as_point("the function's result", set_aside(G(restored(x)))), flat.dtype)
    return operator_of(G).times(flat).reshape(G.shape[:-1]).astype(flat.dtype)


def operator_of(G: Any) -> Any:
    return as_operator(G[None] if len(G.shape) == 1 else G)


def result_of(name: str, G: Any, like: PyTree) -> PyTree:
    """Zeros shaped like G(x); raises ValueError unless G suits an x like `like`."""
    size = sum(map(jnp.size, jax.tree.leaves(like)))
    if not (G is None or is_function(G)) and G.shape[-1] != size:
        raise ValueError(
            f"{name} has {G.shape[-1]} columns but x has {size} entries. A matrix multiplies the "
            "flattened x; for any other product, pass a function"
        )
    shapes = jax.eval_shape(lambda x: applied(G, x), like)
    if not sum(leaf.size for leaf in jax.tree.leaves(shapes)):
        raise ValueError(f"{name} returns no numbers")
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def traced(G: Any, like: PyTree) -> Any:
    """G, as a function that has been traced on an x like `like`; a matrix stays as it is."""
    return hoist(lambda x: applied(G, x), like) if isinstance(G, Partial) else G


def template(G: Any, dtype: Any) -> PyTree | None:
    """Zeros shaped like x, if G is a matrix."""
    return None if G is None or is_function(G) else jnp.zeros(G.shape[-1], dtype)
