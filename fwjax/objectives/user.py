"""A user's function, or a user's subclass of `Objective`, in the form that the solver takes."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import working_dtype
from fwjax._support.carried import restored, variables_of
from fwjax._support.hoist import Partial, hoist, labelled_axes
from fwjax._support.layout import Layout
from fwjax._support.module import Condition, PyTree, static
from fwjax._support.sharding import varying
from fwjax.objectives.base import BuiltIn, Objective, flat_like, overrides, value_of
from fwjax.objectives.composed import Plain
from fwjax.objectives.inexact import InexactGradient, InexactObjective
from fwjax.objectives.losses import UserLoss, real_scalar
from fwjax.objectives.models import Model

_PUBLIC_METHODS = ("__call__", "value", "value_and_grad", "line_search")


def as_objective(fun: Any, args: Any, has_aux: bool) -> BuiltIn:
    """The arguments `fun`, `args` and `has_aux` of `minimize` as one objective."""
    args = args if isinstance(args, tuple) else (args,)
    if not isinstance(fun, Objective):
        if isinstance(fun, type) and issubclass(fun, Objective):
            raise TypeError(f"fun is the class {fun.__name__}; pass an instance of it")
        if not callable(fun):
            raise TypeError(f"fun must be a function or an objective, not {type(fun).__name__}")
        function = Function(Partial.of(fun, args), bool(has_aux))
        function._keep_labels(labelled_axes(args))
        return function
    if args or has_aux:
        raise ValueError(f"args and has_aux are for plain functions, not {type(fun).__name__}")
    if isinstance(fun, BuiltIn) and not any(overrides(fun, name) for name in _PUBLIC_METHODS):
        return fun
    if isinstance(fun, InexactGradient | InexactObjective):
        return fun  # only its own model adds δ to the gap
    subclass = Subclass(Partial.of(fun, ()))
    subclass._keep_labels(list(fun._labels))
    return subclass


class Function(BuiltIn):
    """A user's `fun(x, *args)`."""

    function: Partial
    has_aux: bool = static()

    def _value_and_aux(self, x: PyTree) -> tuple[Any, PyTree]:
        result = self.function(restored(x))
        if not self.has_aux:
            return result, None
        return _pair(result, "with has_aux=True, fun must return a pair (value, aux)")

    def _model(self, layout: Layout) -> Model:
        def value(x: Array) -> Any:
            return self._value_and_aux(layout.unflatten(x))[0]

        return Plain(UserLoss.of("fun", value, layout.vector()))

    def _in_dtype(self, dtype: Any) -> "Function":
        return self  # `args` keep the dtypes that the user gave them

    def _aux(self, x: PyTree) -> PyTree:
        return self._value_and_aux(x)[1]

    @property
    def _has_aux(self) -> bool:  # type: ignore[override]
        return self.has_aux


class Subclass(BuiltIn):
    """A user's `Objective`, of which the solver calls only the public methods."""

    # A `Partial` lets the fields that are not arrays, such as functions, pass through `jit`.
    packed: Partial

    @property
    def _objective(self) -> Objective:
        return self.packed.unpacked()[0]

    @property
    def _parent(self) -> BuiltIn:
        """The objective if it extends a built-in one, whose data then says what x must be."""
        objective = self._objective
        return objective if isinstance(objective, BuiltIn) else BuiltIn()

    def _conditions(self) -> Iterable[Condition]:
        return self._parent._conditions()

    def _shape(self) -> tuple[int, ...] | None:
        return self._parent._shape()

    def _check(self, layout: Layout) -> None:
        self._parent._check(layout)

    def _dtype(self) -> Any:
        # Python numbers are weakly typed, and leave the choice to the arrays.
        kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(self.packed)]
        floats = [k for k in kinds if jnp.issubdtype(k.dtype, jnp.floating) and not k.weak_type]
        return jnp.result_type(*(working_dtype(kind.dtype) for kind in floats)) if floats else None

    def _model(self, layout: Layout) -> Model:
        objective, example = self._objective, layout.vector()
        name = type(objective).__name__

        def point(x: Array) -> PyTree:
            return restored(layout.unflatten(x))

        def value_and_grad(x: Array) -> tuple[Array, Array]:
            message = f"{name}.value_and_grad must return a pair (value, gradient)"
            value, gradient = _pair(objective.value_and_grad(point(x)), message)
            gradient = flat_like(f"the gradient of {name}", gradient, layout)
            value = real_scalar(f"{name}.value_and_grad", value).astype(layout.dtype)
            return value, varying(gradient, layout.axes)

        def line_search(x: Array, direction: Array, max_step: Array) -> Array:
            size = objective.line_search(
                point(x), variables_of(layout.unflatten(direction)), max_step
            )
            return real_scalar(f"{name}.line_search", size).astype(layout.dtype)

        if overrides(objective, "value_and_grad"):
            loss = UserLoss.with_gradient(value_and_grad, example)
        else:
            loss = UserLoss.of(name, lambda x: value_of(objective, point(x)), example)
        if not overrides(objective, "line_search"):
            return Plain(loss)
        return Plain(loss, hoist(line_search, example, example, example[0]))


def _pair(result: Any, message: str) -> tuple[Any, Any]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError(message)
    return result[0], result[1]
