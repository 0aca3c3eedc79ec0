"""Which leaves of a model are parameters, and which set lies above each."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import FlattenedIndexKey, GetAttrKey, keystr

from fwjax._support.module import PyTree
from fwjax.sets.base import Set


class Leaf(NamedTuple):
    name: str  # its place in `params`, for errors
    value: Any
    node: Any  # what the prefix tree has above this leaf, such as its set or None
    is_parameter: bool


def _is_none(node: Any) -> bool:
    return node is None


def _is_set_or_none(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def check_domain(domain: PyTree) -> None:
    for path, node in jax.tree.leaves_with_path(domain, is_leaf=_is_set_or_none):
        if not _is_set_or_none(node):
            raise TypeError(f"domain{keystr(path)} must be a set or None, not {node!r}")


def _is_parameter(value: Any, in_dataclass: bool) -> bool:
    """Whether a leaf is trained. In a dataclass, as in Equinox, plain numbers are settings."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return jnp.issubdtype(value.dtype, jnp.inexact if in_dataclass else jnp.number)
    is_number = isinstance(value, numbers.Number) and not isinstance(value, bool)
    return (is_number and not in_dataclass) or hasattr(value, "__array__")


def _children(tree: PyTree) -> dict[Any, Any] | None:
    """The children by their keys, or None for a leaf."""
    if tree is None:
        return None
    pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return None if pairs and not pairs[0][0] else {path[0]: child for path, child in pairs}


def _label(key: Any, parent: Any) -> str:
    """A key, index or attribute as plain text. A bare position means nothing in another type."""
    text = keystr((key,), simple=True)
    return f"{type(parent).__name__}[{text}]" if isinstance(key, FlattenedIndexKey) else text


def match(name: str, prefix: PyTree, params: PyTree) -> tuple[list[Leaf], Any]:
    """The leaves of `params`, None included, with the nodes of `prefix`; and their structure.

    Children are paired by name, whatever holds them. Flax NNX needs that: it shows an optimiser
    its own mappings, with each array boxed in a `Param` in `init` and bare in `update`.
    """

    def walk(node: Any, part: Any, place: str, in_dataclass: bool) -> Iterator[Leaf]:
        parts, nodes = _children(part), None if _is_set_or_none(node) else _children(node)
        if parts is None:
            if nodes is None or part is None:
                is_parameter = _is_parameter(part, in_dataclass)
                yield Leaf(f"params{place}", part, node if nodes is None else None, is_parameter)
            elif list(nodes) == [GetAttrKey("value")]:
                yield from walk(nodes[GetAttrKey("value")], part, place, in_dataclass)
            else:
                raise mismatch(f"params{place} is a leaf, but {name}{place} is not")
            return
        in_dataclass |= dataclasses.is_dataclass(part)
        labels = {key: _label(key, part) for key in parts}
        given = {_label(key, node): child for key, child in (nodes or {}).items()}
        # optax puts an empty node in place of masked parameters, so an empty part matches anything.
        if parts and (unknown := given.keys() - labels.values()):
            raise mismatch(
                f"{name}{place} has {sorted(unknown)}, but params{place} has {[*labels.values()]}"
            )
        for key, child in parts.items():
            above = node if nodes is None else given.get(labels[key])
            for leaf in walk(above, child, f"{place}{key}", in_dataclass):
                if leaf.is_parameter and nodes is not None and labels[key] not in given:
                    raise mismatch(f"it has nothing for {leaf.name}; None leaves that free")
                yield leaf

    def mismatch(reason: str) -> ValueError:
        return ValueError(f"{name} does not match the structure of params: {reason}")

    return list(walk(prefix, params, "", False)), jax.tree.structure(params, is_leaf=_is_none)
