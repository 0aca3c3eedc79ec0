"""The leaves of a point that are not variables, such as the activation of an Equinox network.

`set_aside` hides them from JAX before a solve, and `restored` puts them back for the user's code.
"""

import dataclasses
import numbers
import sys
from typing import Any

import jax

from fwjax._support.keys import key_of
from fwjax._support.module import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Carried:
    """Wraps a value in a pytree without leaves, which the solver passes along unchanged."""

    value: Any

    def __hash__(self) -> int:
        return hash(key_of(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Carried) and key_of(self.value) == key_of(other.value)


def _is_carried(node: Any) -> bool:
    return isinstance(node, Carried)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") or isinstance(leaf, jax.Array)


def _is_equinox_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _is_setting(leaf: Any) -> bool:
    """Whether `leaf` cannot be a variable: it is a flag, a function, a string or the like."""
    return isinstance(leaf, bool) or not (_is_array(leaf) or isinstance(leaf, numbers.Number))


def set_aside(point: PyTree) -> PyTree:
    """`point` with its functions, and its strings under a key or attribute, in `Carried`."""
    if _is_array(point) or all(map(_is_array, jax.tree.leaves(point))):
        return point

    def wrap(path: tuple, node: Any) -> Any:
        if _is_equinox_module(node):
            if not any(map(_is_setting, jax.tree.leaves(node))):
                return node
            # For Equinox a Python number, such as a dropout rate, is a setting too.
            return jax.tree.map(lambda leaf: leaf if _is_array(leaf) else Carried(leaf), node)
        # A string in a list is more likely an unparsed number, so it is left to raise an error.
        is_named = bool(path) and not isinstance(path[-1], jax.tree_util.SequenceKey)
        is_carried = (bool(path) and callable(node)) or (is_named and isinstance(node, str))
        return Carried(node) if is_carried else node

    return jax.tree.map_with_path(wrap, point, is_leaf=_is_equinox_module)


def restored(point: PyTree) -> PyTree:
    """`point` as the user wrote it."""
    if isinstance(point, jax.Array):
        return point
    return jax.tree.map(lambda v: v.value if _is_carried(v) else v, point, is_leaf=_is_carried)


def variables_of(point: PyTree) -> PyTree:
    """`point` with None for all that is carried, as in a gradient that Equinox has filtered."""
    return jax.tree.map(lambda v: None if _is_carried(v) else v, point, is_leaf=_is_carried)
