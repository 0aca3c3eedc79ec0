"""A checksum of a set, by which a warm start can tell whether the set has changed.

Stored solutions hold it, so `api/format_1.py` must recognise every value that a set has had.
"""

import zlib

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.hoist import Hoisted
from fwjax._support.module import PyTree, Record
from fwjax._support.precision import given_dtype


class Derived(Record):
    """A value computed from a set's other fields. Its rounding differs between devices."""

    value: Array


def checksum(tree: PyTree, with_derived: bool = False) -> Array:
    """A hash of the numbers and the traced functions in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Hoisted))
    programs = "".join(str(node.jaxpr) for node in nodes if isinstance(node, Hoisted))
    total = jnp.uint32(zlib.crc32(programs.encode()))
    for leaf in jax.tree.leaves(tree) if with_derived else _given_leaves(tree):
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        leaf = jnp.asarray(leaf, given_dtype(leaf))
        leaf = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.float32)
        words = lax.bitcast_convert_type(leaf, jnp.uint32).ravel()
        places = 2 * jnp.arange(words.size, dtype=jnp.uint32) + 0x2545F491
        mixed = (words ^ (words >> 16)) * places
        total = total * 31 + jnp.sum(mixed ^ (mixed >> 13), dtype=jnp.uint32)
    return total


def _given_leaves(tree: PyTree) -> list:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Derived))
    return [node for node in nodes if not isinstance(node, Derived)]


def full_checksum(tree: PyTree) -> Array:
    """`checksum`, with the classes and static fields too. It may differ between processes."""
    structure = jax.tree.structure(tree, is_leaf=lambda node: isinstance(node, Hoisted))
    return checksum(tree) + jnp.uint32(zlib.crc32(str(structure).encode()))
