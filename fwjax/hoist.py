"""A user's function as a pytree, with its arguments and closed-over values as leaves."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, subjaxprs

from fwjax.module import PyTree, Record, static


class Hoisted(Record):
    """A traced function. Derivatives and `vmap` reach its closed-over values like any argument."""

    constants: list
    jaxpr: Any = static()
    outputs: Any = static()

    @property
    def largest_value(self) -> int:
        """The number of elements in the largest array that the function computes."""

        def largest(jaxpr: Any) -> int:
            sizes = [getattr(v.aval, "size", 1) for eqn in jaxpr.eqns for v in eqn.outvars]
            return max(1, *sizes, *map(largest, subjaxprs(jaxpr)), 1)

        return largest(self.jaxpr)

    def __call__(self, *args: PyTree) -> PyTree:
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))
        return jax.tree.unflatten(self.outputs, function(*self.constants, *jax.tree.leaves(args)))


def hoist(function: Callable, *example: PyTree) -> Hoisted:
    """Trace `function` once, on arguments shaped like `example`."""
    # The lambda defeats JAX's cache of traces, which would hand back values of an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    constants = list(closed.consts)

    def with_constants(constants: list, leaves: list) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    opened = jax.make_jaxpr(with_constants)(constants, jax.tree.leaves(example))
    return Hoisted(constants, opened.jaxpr, jax.tree.structure(shapes))


class ByIdentity:
    """Lets an unhashable object be part of a compiled program's key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Partial(Record):
    """`x ↦ function(x, *args)`. Numbers and arrays in either are traced, all else is static."""

    traced: list
    fixed: tuple = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable, args: tuple) -> "Partial":
        leaves, structure = jax.tree.flatten((function, args))
        traced, fixed = zip(*map(_sort_leaf, leaves), strict=True) if leaves else ((), ())
        return cls(list(traced), fixed, structure)

    def __call__(self, *leading: PyTree) -> PyTree:
        fixed = (leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in self.fixed)
        leaves = [a if b is None else b for a, b in zip(self.traced, fixed, strict=True)]
        function, args = jax.tree.unflatten(self.structure, leaves)
        return function(*leading, *args)


def _sort_leaf(leaf: Any) -> tuple[Any, Any]:
    """(leaf, None) if it is to be traced, else (None, a hashable stand-in)."""
    if isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool):
        return leaf, None
    if hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind in "biufc":
        return np.asarray(leaf), None
    if scipy.sparse.issparse(leaf):
        raise TypeError(
            "args holds a SciPy sparse matrix, which JAX cannot trace; "
            "use fw.LinearModel(loss, A) or convert it to BCOO"
        )
    try:
        hash(leaf)
    except TypeError:
        return None, ByIdentity(leaf)
    return None, leaf
