"""Keys that are equal for two jaxprs, or two functions, that compute the same thing."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fwjax._support.hoist import ByIdentity
from fwjax._support.jaxprs import applied

# The primitives of `jax.custom_jvp` and `jax.custom_vjp`, whose rules JAX has not traced yet.
_WITH_RULE = ("custom_jvp_call", "custom_vjp_call")
_of_cached_jaxprs: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def jaxpr_key(
    jaxpr: Any, is_lifted: Callable[[Any, int], bool] = lambda *_: False, with_rules: bool = True
) -> Hashable:
    """The key of a jaxpr. It leaves out operand k of an equation if `is_lifted(equation, k)`."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict = {variable: number for number, variable in enumerate(inputs)}

    def operand(atom: Any, lifted: bool = False) -> Hashable:
        if not isinstance(atom, core.Literal):
            return numbers[atom]
        return atom.aval if lifted else (atom.aval, _contents(atom.val))

    parts: list = [tuple(variable.aval for variable in inputs)]
    for equation in jaxpr.eqns:
        operands = (operand(atom, is_lifted(equation, k)) for k, atom in enumerate(equation.invars))
        parts.append((equation.primitive, *operands, _parameters(equation, with_rules)))
        for variable in equation.outvars:
            numbers[variable] = len(parts), len(numbers)
    return (*parts, *map(operand, jaxpr.outvars))


def traced_key(function: Callable, *args: Any, with_rules: bool = True) -> Hashable:
    """The key of what `function` computes now, for any arguments of these types."""
    return _closed_key(jax.make_jaxpr(lambda *own: function(*own))(*args), with_rules)


def _closed_key(closed: Any, with_rules: bool) -> Hashable:
    return jaxpr_key(closed.jaxpr, with_rules=with_rules), *map(_contents, closed.consts)


def _parameters(equation: Any, with_rules: bool) -> Hashable:
    name, params = equation.primitive.name, equation.params
    if name in _WITH_RULE:
        primal = key_of(params["call_jaxpr"])
        return (primal, _rule_key(equation)) if with_rules else primal
    if name == "jit":  # JAX hands out the same jaxpr again, so it need be read only once
        inner = params["jaxpr"]
        if inner not in _of_cached_jaxprs:
            _of_cached_jaxprs[inner] = _Hashed(key_of(params, with_rules))
        return _of_cached_jaxprs[inner]
    return key_of(params, with_rules)


def _rule_key(equation: Any) -> Hashable:
    """The key of the equation's derivative. A rule within that rule is known by its primal."""
    kinds = [atom.aval for atom in equation.invars]
    fixed = equation.params["num_consts"]
    varies = [
        k >= fixed and jnp.issubdtype(kind.dtype, jnp.inexact) for k, kind in enumerate(kinds)
    ]

    def derivative(*operands: Any) -> Any:
        def function(chosen: dict) -> list:
            results = applied(equation, [chosen.get(k, own) for k, own in enumerate(operands)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(function, {k: v for k, v in enumerate(operands) if varies[k]})
        return pull_back(results)

    try:
        return traced_key(derivative, *kinds, with_rules=False)
    except (TypeError, ValueError, NotImplementedError):
        return None  # it has no derivative, and the solve may never ask for one


def _contents(value: Any) -> Hashable:
    """A JAX array cannot change, so its identity will do. Anything else is read."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and (value.ndim or not jnp.issubdtype(value.dtype, np.number)):
        return ByIdentity(value)
    array = np.ascontiguousarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.view(np.uint8).data).digest()


class _Hashed:
    """A large key, whose hash is computed once."""

    def __init__(self, key: Hashable) -> None:
        self.key, self.hash = key, hash(key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self.key == other.key


def key_of(value: Any, with_rules: bool = False, ancestors: tuple[int, ...] = ()) -> Hashable:
    """The key of a primitive's parameter. A function is known by its code and its closure."""

    def of_parts(*parts: Any) -> Hashable:
        return type(value), *(key_of(part, with_rules, (*ancestors, id(value))) for part in parts)

    if id(value) in ancestors:
        return ancestors.index(id(value))
    if isinstance(value, core.ClosedJaxpr):
        return _closed_key(value, with_rules)
    if isinstance(value, core.Jaxpr):
        return jaxpr_key(value, with_rules=with_rules)
    if isinstance(value, tuple):
        return of_parts(*value)
    if isinstance(value, dict) and len(ancestors) == 0:  # the parameters themselves
        return of_parts(*value.items())
    if isinstance(value, functools.partial):
        return of_parts(value.func, value.args, *value.keywords.items())
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return value.__code__, id(value.__globals__), of_parts(*defaults, *cells)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return of_parts(*(getattr(value, field.name) for field in dataclasses.fields(value)))
    try:
        return (type(value), hash(value), value)  # type: ignore[return-value]
    except TypeError:
        return ByIdentity(value)
