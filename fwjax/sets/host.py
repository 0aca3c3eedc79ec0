"""A set given by a user's NumPy function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax.arrays import as_point, as_real
from fwjax.module import PyTree
from fwjax.sets.oracle import UserSet


def on_host(function: Callable, result: PyTree, *args: PyTree) -> PyTree:
    """`function` on NumPy copies of `args`, one instance at a time; it returns like `result`."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), result)

    def call(*args: PyTree) -> PyTree:
        return function(*jax.tree.map(np.array, args))

    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        return jax.tree.map(jnp.asarray, call(*args))  # so that an exception keeps its type
    return jax.pure_callback(call, shapes, *args, vmap_method="sequential")


def _is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _conformed(like: np.ndarray, answer: Any) -> np.ndarray:
    if answer is None:
        raise ValueError("lmo returned None instead of a point")
    answer = as_real("the point that lmo returns", answer)
    if answer.shape != like.shape:
        raise ValueError(f"lmo returned shape {answer.shape} for a direction of shape {like.shape}")
    return np.array(answer, like.dtype)  # a copy, as an oracle may reuse its buffer


class HostOracle(UserSet):
    """The set whose linear oracle is `lmo`, a NumPy function from a direction to a minimiser.

    `lmo` and `contains` run on the host, also under `jit`, and under `vmap` once for each instance.
    They must not use JAX, and the same argument must give the same answer. Neither is called on
    values that are not finite. If the first vertex looks optimal, one call beyond `oracle_calls`
    checks that `lmo` does not maximise. JAX leaves undefined what an exception in a compiled solve
    does; on a CPU it arrives as a runtime error, whose text ends with the original traceback.

    >>> cube = fw.HostOracle(lambda g: np.where(g > 0, -1.0, 1.0))
    >>> fw.minimize(jnp.sum, cube, jnp.zeros(2)).x.tolist()
    [-1.0, -1.0]
    """

    def lmo(self, direction: PyTree) -> PyTree:
        def call(direction: PyTree) -> PyTree:
            # One failed instance must not raise in the oracle and so end its whole batch.
            if not _is_finite(direction):
                return jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), direction)
            leaves, structure = jax.tree.flatten(direction)
            answer = self.oracle(direction)
            try:
                parts = structure.flatten_up_to(answer)
            except (TypeError, ValueError):
                raise ValueError(
                    f"lmo returned {jax.tree.structure(answer)} for a direction {structure}"
                ) from None
            return structure.unflatten(map(_conformed, leaves, parts))

        direction = as_point("direction", direction)
        return on_host(call, direction, direction)

    def contains(self, x: PyTree) -> Array:
        member = self.member
        if member is None:
            return super().contains(x)

        def call(x: PyTree) -> np.bool_:
            return np.all(_is_finite(x) and member(x))

        return on_host(call, np.True_, lax.stop_gradient(as_point("x", x)))
