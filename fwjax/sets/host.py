"""A set given by a user's NumPy function."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_point, as_real
from fwjax._support.module import PyTree, is_traced, static
from fwjax.sets.oracle import UserSet


def on_host(function: Callable, result: PyTree, *args: PyTree) -> PyTree:
    """`function` on NumPy copies of `args`, one instance at a time, shaped like `result`."""
    if not is_traced(args):  # a direct call, so that an exception keeps its type
        return jax.tree.map(jnp.asarray, function(*jax.tree.map(np.array, args)))
    args = jax.tree.map(jnp.asarray, args)
    given, wanted = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (args, result))

    def call(words: PyTree) -> PyTree:
        arrays = jax.tree.map(_host_array, words, given)
        return jax.tree.map(_host_words, function(*arrays), wanted)

    @jax.custom_jvp
    def called(args: PyTree) -> PyTree:
        shapes, words = jax.eval_shape(_to_words, wanted), _to_words(args)
        answer = jax.pure_callback(call, shapes, words, vmap_method="sequential")
        return jax.tree.map(_from_words, answer, wanted)

    called.defjvp(_refuse_derivative)
    return called(args)


# A callback may run on a thread that does not see `with jax.enable_x64()`, where JAX would round
# 64-bit arguments and results. So those travel as pairs of 32-bit words.


def _is_wide(leaf: Any) -> bool:
    return leaf.dtype.itemsize == 8


def _to_words(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: lax.bitcast_convert_type(a, np.uint32) if _is_wide(a) else a, tree
    )


def _from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if _is_wide(like) else words


def _host_array(words: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.array(words).ravel().view(like.dtype).reshape(like.shape)


def _host_words(value: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
    value = np.asarray(value, like.dtype)
    return value.ravel().view(np.uint32).reshape(*like.shape, 2) if _is_wide(like) else value


def _refuse_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "an oracle that runs on the host cannot be differentiated: neither a HostOracle in its "
        "direction, nor the lmo of a Polytope or Transport in its fields. Write it in JAX as an "
        "Oracle, or use lax.stop_gradient where the answer does not change"
    )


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

    A warm start keeps the earlier atoms only if `contains` confirms them, or the set is `fixed`:
    that promises that it never changes.

    >>> cube = fw.HostOracle(lambda g: np.where(g > 0, -1.0, 1.0))
    >>> fw.minimize(jnp.sum, cube, jnp.zeros(2)).x.tolist()
    [-1.0, -1.0]
    """

    fixed: bool = static(default=False)

    def __init__(
        self, lmo: Callable, contains: Callable | None = None, fixed: bool = False
    ) -> None:
        super().__init__(lmo, contains)
        self.__dict__["fixed"] = bool(fixed)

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
