"""A user's function as a pytree, with its arguments and closed-over values as leaves."""

import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, subjaxprs

from fwjax._support.arrays import as_new, as_real, check_complete
from fwjax._support.labels import Axis, axes_of, is_labelled
from fwjax._support.module import PyTree, Record, static


class Hoisted(Record):
    """A traced function whose closed-over values have been lifted out (hoisted) as `constants`.

    They are leaves of the pytree, so derivatives and `vmap` reach them like any argument.
    """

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
    # A new lambda avoids JAX's cache of traces, which would return an earlier trace's constants.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    jaxpr = closed.jaxpr
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    opened = Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
    return Hoisted(list(closed.consts), opened, jax.tree.structure(shapes))


class ByIdentity:
    """Lets an unhashable object be part of a compiled program's key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __repr__(self) -> str:
        return f"ByIdentity({id(self.value)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Opaque(Record):
    """A user's function or object that is not an array. Each solve reads it afresh."""

    held: Any = static()  # pickles name this field; read it through `value`

    @classmethod
    def of(cls, value: Any) -> "Opaque":
        try:
            hash(value)
        except TypeError:
            return cls(ByIdentity(value))
        return cls(value)

    @property
    def value(self) -> Any:
        return self.held.value if isinstance(self.held, ByIdentity) else self.held

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


class _Applied(Record):
    """A `jax.tree_util.Partial` whose function is a leaf, rather than hidden in the structure."""

    function: Callable
    args: tuple
    keywords: dict

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.args, *args, **self.keywords)


class Partial(Record):
    """`x ↦ function(x, *args)`. Numbers and arrays in either are leaves, all else is `Opaque`."""

    leaves: list
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable, args: tuple) -> "Partial":
        if type(function) is jax.tree_util.Partial:
            function = _Applied(function.func, function.args, function.keywords)
        leaves, structure = jax.tree.flatten((function, args))
        if all(map(_is_ordinary, leaves)):
            return cls([_as_leaf("args", leaf) for leaf in leaves], structure)
        named = _named_leaves("fun", function) + _named_leaves("args", args)
        return cls([_as_leaf(name, leaf) for name, leaf in named], structure)

    def unpacked(self) -> tuple[Any, tuple]:
        """The function and its arguments, rebuilt around the present leaves."""
        leaves = [leaf.value if isinstance(leaf, Opaque) else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *leading: PyTree) -> PyTree:
        function, args = self.unpacked()
        try:
            return function(*leading, *args)
        except (TypeError, ValueError, AttributeError) as error:
            if not any(map(is_labelled, jax.tree.leaves(args))):
                _explain_lists(args, error)
                raise
            # The function failed with a pandas frame among its arguments, so try it with arrays.
            arrays = [
                as_real(name, leaf) if is_labelled(leaf) else leaf
                for name, leaf in _named_leaves("args", args)
            ]
        return function(*leading, *jax.tree.unflatten(jax.tree.structure(args), arrays))


def labelled_axes(args: tuple) -> list[Axis]:
    """The labels of the frames and series of numbers in `args`, which a function sees as arrays."""
    if not any(map(is_labelled, jax.tree.leaves(args))):
        return []

    def is_numeric(leaf: Any) -> bool:
        dtypes = leaf.infer_objects().dtypes
        dtypes = dtypes if leaf.ndim == 2 else [dtypes]
        return all(dtype.kind in "biufc" for dtype in dtypes)

    named = [(name, leaf) for name, leaf in _named_leaves("args", args) if is_labelled(leaf)]
    return [axis for name, v in named if is_numeric(v) for axis in axes_of(name, v, (None, None))]


def _named_leaves(name: str, tree: PyTree, is_leaf: Any = None) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in leaves]


def _is_ordinary(leaf: Any) -> bool:
    """Whether converting `leaf` cannot fail, so that no name is needed for an error message."""
    return type(leaf) in (np.ndarray, float, int, types.FunctionType) or isinstance(leaf, jax.Array)


def _as_leaf(name: str, leaf: Any) -> Any:
    """`leaf` as a number or an array if it is one, else wrapped in `Opaque`."""
    if type(leaf) is types.FunctionType:
        return Opaque(leaf)
    if type(leaf) is np.ndarray and leaf.dtype.kind in "biufc":
        return as_new(leaf)
    if isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool):
        return leaf
    if hasattr(leaf, "__array__") and (array := np.asarray(leaf)).dtype.kind in "biufc":
        check_complete(name, leaf, array)
        return as_new(array)
    if scipy.sparse.issparse(leaf):
        raise TypeError(
            "args holds a SciPy sparse matrix, which JAX cannot trace; "
            "use fw.LinearModel(loss, A) or convert it to BCOO"
        )
    return Opaque.of(leaf)


def _explain_lists(args: tuple, error: Exception) -> None:
    """Raise TypeError if `error` may be due to using a list of numbers as an array."""

    def is_numbers(node: Any) -> bool:
        if type(node) not in (list, tuple) or node is args or not node:
            return False
        return all(jnp.isscalar(v) or is_numbers(v) for v in node)

    for name, node in _named_leaves("args", args, is_numbers):
        if is_numbers(node) and isinstance(error, TypeError | AttributeError):
            raise TypeError(
                f"{name} is a {type(node).__name__}, which stays a pytree of separate numbers; "
                f"to compute with it as a whole, pass an array. The function raised: {error}"
            ) from error
