"""Parameters and their sets, leaf by leaf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.arrays import as_array
from fwjax.control import repeat, when
from fwjax.module import PyTree, positive
from fwjax.sets.base import Set


def _stops(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def check_domain(domain: PyTree) -> None:
    for path, node in jax.tree.leaves_with_path(domain, is_leaf=_stops):
        if not _stops(node):
            place = jax.tree_util.keystr(path)
            raise TypeError(f"domain{place} must be a set or None, not {node!r}")


def per_leaf(name: str, prefix: PyTree, params: PyTree) -> list:
    """For each leaf of `params`, the node of `prefix` that lies above it."""
    nodes, structure = jax.tree.flatten(prefix, is_leaf=_stops)
    try:
        parts = structure.flatten_up_to(params)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} does not match the structure of params: {error}") from None
    return [node for node, part in zip(nodes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _each(action: Callable, name: str, prefix: PyTree, params: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(params)
    return structure.unflatten(map(action, per_leaf(name, prefix, params), leaves))


def moved_inside(domain: Set, x: Array, wanted: Any = True) -> Array:
    """`x` if the set vouches for it, else its projection, else the vertex that it points to."""

    def move(x: Array) -> Array:
        try:
            return domain.project(x).astype(x.dtype)
        except NotImplementedError:
            return domain.lmo(-x).astype(x.dtype)

    def check(x: Array) -> Array:
        inside = domain._vouches_for(x)
        return move(x) if inside is None else when(~inside, move, x)

    return check(x) if wanted is True else when(wanted, check, x)


def feasible(domain: PyTree, params: PyTree) -> PyTree:
    """`params` with each leaf inside its set.

    A leaf that is inside stays. Any other is projected or, if the set has no projection, replaced
    by the vertex v that maximises ⟨leaf, v⟩.

    >>> fw.optim.feasible(fw.L1Ball(1.0), {"w": jnp.array([2.0, 0.5])})["w"].tolist()
    [1.0, 0.0]
    """
    check_domain(domain)

    def one(own: Set | None, leaf: Array) -> Array:
        if own is None:
            return leaf
        moved = moved_inside(own, as_array("params", leaf))
        return moved.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else moved

    return _each(one, "domain", domain, params)


def enclosing(ball: PyTree, params: PyTree, factor: float = 1.0) -> PyTree:
    """For each leaf, `ball(radius)` with `factor` times the least radius that holds the leaf.

    `ball` is a function from a radius to a set, such as `fw.L2Ball`, or a pytree prefix of such
    functions and `None`. A leaf of zeros, as biases often start, is sized as the constant leaf of
    Euclidean norm 1.

    >>> sets = fw.optim.enclosing(fw.L1Ball, {"w": jnp.array([2.0, -1.0])}, factor=10)
    >>> round(float(sets["w"].radius), 3)
    30.0
    """
    positive("factor", factor).enforce()

    def one(build: Callable | None, leaf: Array) -> Set | None:
        if build is None:
            return None
        if not callable(build):
            raise TypeError(f"ball must be a function from a radius to a set, not {build!r}")
        x = as_array("params", leaf)
        x = jnp.where(jnp.any(x != 0), x, x.size**-0.5)
        radius = _least_radius(jax.tree_util.Partial(build), x)
        if not isinstance(radius, jax.core.Tracer) and not jnp.isfinite(radius):
            raise ValueError(f"no radius makes ball hold the leaf of shape {x.shape}")
        return build(factor * radius)

    return _each(one, "ball", ball, params)


@jax.jit
def _least_radius(build: Callable, x: Array) -> Array:
    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        holds = jnp.all(build(middle).contains(x))
        return jnp.where(holds, low, middle), jnp.where(holds, middle, high)

    size = jnp.max(abs(x))
    radius = repeat(28, halve, (size * 2.0**-40, size * 2.0**40))[1]
    return jnp.where(jnp.all(build(radius).contains(x)), radius, jnp.nan)
