"""Parameters and their sets, leaf by leaf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.arrays import as_array, as_real
from fwjax._support.bracketing import bisect
from fwjax._support.control import when
from fwjax._support.module import PyTree, is_traced, positive
from fwjax._support.numerics import own_conventions
from fwjax.optim.trees import Leaf, check_domain, match
from fwjax.sets.base import Set


def _constant(tree: PyTree) -> PyTree:
    """`tree` without derivatives. Plain numbers stay plain, as a user's set may need them so."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@own_conventions()
def moved_inside(domain: Set, x: Array, wanted: Any = True) -> Array:
    """`x` if it is known to be feasible, else its projection, else the v that maximises ⟨x, v⟩."""

    def move(x: Array) -> Array:
        try:
            return domain.project(x).astype(x.dtype)
        except NotImplementedError:
            return domain.lmo(-x).astype(x.dtype)

    def check(x: Array) -> Array:
        inside = _constant(domain)._atoms().is_feasible(_constant(x))
        return move(x) if inside is None else when(~inside, move, x, differentiable=True)

    return check(x) if wanted is True else when(wanted, check, x, differentiable=True)


def feasible(domain: PyTree, params: PyTree) -> PyTree:
    """`params` with each leaf inside its set.

    A leaf that is inside stays. Any other is projected or, if the set has no projection, replaced
    by the vertex v that maximises ⟨leaf, v⟩. Leaves that are no parameters, such as a model's
    functions, stay as they are.

    >>> fw.optim.feasible(fw.L1Ball(1.0), {"w": jnp.array([2.0, 0.5])})["w"].tolist()
    [1.0, 0.0]
    """
    check_domain(domain)

    def one(leaf: Leaf) -> Any:
        if leaf.node is None or not leaf.is_parameter:
            return leaf.value
        x = as_real(leaf.name, leaf.value)
        moved = moved_inside(leaf.node, as_array(leaf.name, x))
        return moved.astype(jnp.result_type(x)) if jnp.issubdtype(x.dtype, jnp.floating) else moved

    leaves, structure = match("domain", domain, params)
    return structure.unflatten(map(one, leaves))


def enclosing(ball: PyTree, params: PyTree, factor: float = 1.0) -> PyTree:
    """For each leaf, `ball(radius)` with `factor` times the least radius that holds the leaf.

    `ball` is a function from a radius to a set, such as `fw.L2Ball`, or a pytree prefix of such
    functions and `None`. A leaf of zeros, as biases often start, is sized as the constant leaf of
    Euclidean norm 1. A leaf that is no parameter gets `None`.

    >>> sets = fw.optim.enclosing(fw.L1Ball, {"w": jnp.array([2.0, -1.0])}, factor=10)
    >>> round(float(sets["w"].radius), 3)
    30.0
    """
    positive("factor", factor).enforce()

    def one(leaf: Leaf) -> Set | None:
        build = leaf.node
        if build is None or not leaf.is_parameter:
            return None
        if not callable(build):
            raise TypeError(f"ball must be a function from a radius to a set, not {build!r}")
        x = as_array(leaf.name, leaf.value)
        x = jnp.where(jnp.any(x != 0), x, x.size**-0.5)
        radius = _least_radius(jax.tree_util.Partial(build), x)
        if not isinstance(radius, jax.core.Tracer) and not jnp.isfinite(radius):
            raise ValueError(f"no radius makes ball hold {leaf.name}, of shape {x.shape}")
        return build(factor * radius)

    leaves, structure = match("ball", ball, params)
    return structure.unflatten(map(one, leaves))


@jax.jit
@own_conventions()
def _least_radius(build: Callable, x: Array) -> Array:
    def contains(radius: Array) -> Array:
        return jnp.all(build(radius).contains(x))

    size = jnp.max(abs(x))
    radius = bisect(
        lambda r: ~contains(r), size * 2.0**-40, size * 2.0**40, 28, geometric=True
    ).high
    return jnp.where(contains(radius), radius, jnp.nan)
