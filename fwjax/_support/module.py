"""The base of every objective, set, method and step rule: a frozen dataclass that is a pytree."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._support.labels import Axis, axes_of, check_aligned

PyTree: TypeAlias = Any
Number: TypeAlias = Any  # a Python number or a scalar array, perhaps traced
_KEPT_ASIDE = ("_labels", "_remainders", "_verdict")  # attributes that are no fields


def static(default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """Marks a field of a set, objective, method or step rule as a constant of the compiled program.

    Other fields are traced. A static one stays a Python value, so it can set a shape or decide an
    `if`. It must be hashable, and each new value compiles anew. Options go to `dataclasses.field`.

    >>> class Moment(fw.Objective):
    ...     center: float
    ...     order: int = fw.static(default=2)
    ...     def value(self, x):
    ...         return jnp.mean((x - self.center) ** self.order)
    >>> jax.tree.leaves(Moment(0.5, order=4))
    [0.5]
    """
    return dataclasses.field(default=default, metadata={"static": True}, **options)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Condition(NamedTuple):
    """What some values must satisfy. `test` uses only operators, so NumPy and JAX can run it."""

    message: str
    test: Callable[..., Any]
    values: tuple

    def enforce(self) -> None:
        """Raise if the values are known and fail."""
        if all(type(value) in (int, float) for value in self.values) and self.test(*self.values):
            return  # the usual case, which need not pay for the conversions below
        if is_traced(self.values):
            return
        # An array spread over several processes cannot be read here; the solve checks it.
        if not all(getattr(value, "is_fully_addressable", True) for value in self.values):
            return
        values = [np.asarray(value) for value in self.values]
        with np.errstate(all="ignore"):
            if not np.all(self.test(*values)):
                seen = f", not {values[0]}" if len(values) == 1 and values[0].ndim == 0 else ""
                raise ValueError(self.message + seen)


def require(message: str, test: Callable[..., Any], *values: Any) -> Condition:
    return Condition(message, test, values)


def non_negative(name: str, value: Number) -> Condition:
    return require(
        f"{name} must be finite and at least 0", lambda v: (v >= 0) & (v < np.inf), value
    )


def positive(name: str, value: Number) -> Condition:
    return require(f"{name} must be finite and above 0", lambda v: (v > 0) & (v < np.inf), value)


def finite(name: str, value: Any) -> Condition:
    return require(f"{name} must be finite", lambda v: abs(v) < np.inf, value)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Subclasses are frozen dataclasses whose fields, unless `static`, are pytree children."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A class that adds no field keeps the constructor it inherits.
        init = "__init__" not in cls.__dict__ and (
            any("ClassVar" not in str(kind) for kind in inspect.get_annotations(cls).values())
            or cls.__init__ is object.__init__
        )
        dataclasses.dataclass(init=init, frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, traced))

        def flatten(self: Record) -> tuple[list, tuple]:
            values = self.__dict__
            return [values[name] for name in traced], tuple([values[name] for name in fixed])

        def flatten_with_keys(self: Record) -> tuple[list, tuple]:
            children, constants = flatten(self)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: tuple, children: Iterable) -> Record:
            # JAX rebuilds pytrees around placeholders, which __init__ would reject.
            self = object.__new__(cls)
            self.__dict__.update(zip(fixed + traced, (*constants, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if getattr(value, "ndim", 0):
                return f"{value.dtype}{list(value.shape)}"
            return repr(value)

        shown = (item for item in self.__dict__.items() if item[0] not in _KEPT_ASIDE)
        fields = ", ".join(f"{name}={brief(value)}" for name, value in shown)
        return f"{type(self).__name__}({fields})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle lacks the fields that were added after it was written. They take their defaults.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        self.__dict__.update(state, **{k: v for k, v in defaults.items() if k not in state})

    def _replace(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy


class Module(Record):
    """A record that a user builds, and so one that converts and checks what it is given."""

    # What each axis of a field counts, for the fields that may come with pandas labels.
    _axes: ClassVar[dict[str, tuple[str, ...]]] = {}
    # The labels that the fields came with. They stay out of the pytree, so they never recompile.
    _labels: ClassVar[tuple[Axis, ...]] = ()

    def __post_init__(self) -> None:
        labels = [a for k, roles in self._axes.items() for a in axes_of(k, vars(self)[k], roles)]
        self.__dict__.update(self._converted())
        self._keep_labels(labels)
        for condition in self._conditions():
            condition.enforce()

    def _keep_labels(self, labels: list[Axis]) -> None:
        if labels:
            check_aligned(labels)
            self.__dict__["_labels"] = tuple(labels)

    def _converted(self) -> dict[str, Any]:
        """The fields that the constructor should replace, with their converted values."""
        return {}

    def _conditions(self) -> Iterable[Condition]:
        """What the fields must satisfy.

        The constructor raises ValueError for concrete values. For traced ones it cannot, so the
        solve checks them and ends as `INVALID_INPUT`.
        """
        return ()


def is_valid(tree: PyTree) -> jax.Array:
    """Whether every module in `tree`, however deep, meets its conditions."""
    valid = jnp.bool_(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            for condition in node._conditions():
                valid &= jnp.all(condition.test(*map(jnp.asarray, condition.values)))
            valid &= is_valid(list(node.__dict__.values()))
    return valid


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """`tree` with its floating-point leaves in `dtype`."""

    def convert(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def is_alike(tree: PyTree, other: PyTree) -> bool:
    """Whether two pytrees of arrays have the same structure, shapes and dtypes."""
    return jax.tree.structure(tree) == jax.tree.structure(other) and all(
        (a.shape, a.dtype) == (b.shape, b.dtype)
        for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(other), strict=True)
    )
